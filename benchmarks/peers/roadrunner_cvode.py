"""libRoadRunner's CVODE on one core: the model is compiled once, and a Python loop sets each draw's values."""

import functools

import libsbml
import numpy as np
import roadrunner

from benchmarks.peers.common import FLOORS, Goal, Run, Setting, hermite_peak, smallest
from benchmarks.problem import Problem
from benchmarks.source import ARITHMETIC, evaluated, formulas
from ensemble.model.graph.nodes import Node

_SPELLINGS = {
    **ARITHMETIC,
    **{name: f"{name}({{}})" for name in ("sqrt", "sin", "cos", "tanh", "exp", "abs")},
    "log": "ln({})",
    "pow": "{} ^ {}",
}

roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)  # the search for a tolerance tries some that fail


def settings(problem: Problem, goal: Goal, peak: bool = True) -> list[Setting]:
    reached = goal.reached([{"floor": floor} for floor in FLOORS], functools.partial(build, problem, peak=peak))
    known = "linear_solver" in _compiled(problem, peak, None).integrator.getSettings()  # older releases have one
    return reached + [setting | {"linear_solver": "dense"} for setting in reached if known]


def build(problem: Problem, tolerance: float, floor: float, peak: bool = True, linear_solver: str | None = None) -> Run:
    """For the peak, it returns each of its own steps, between two of which a cubic finds the top."""
    s, runner = problem.scalars, _compiled(problem, peak, linear_solver)
    model = runner.model
    assert model is not None
    states, known = _states(problem), list(model.getGlobalParameterIds())
    places = np.array([known.index(name) for name in _names(problem).values()], np.int32)
    watched, kept = states[problem.peak], states[problem.final]

    def one(values: np.ndarray) -> tuple[float, float]:
        model.setGlobalParameterValues(places, values)
        try:
            path = np.asarray(runner.simulate(0, problem.end) if peak else runner.simulate(0, problem.end, 2))
        except RuntimeError:
            return np.nan, np.nan
        return _top(path, len(watched)) if peak else np.nan, path[-1, -len(kept) :].sum()

    def run(draws: np.ndarray) -> np.ndarray:
        inputs = evaluated([*s.initial, *s.constants], dict(zip(s.drawn, draws, strict=True))).T.copy()
        runner.timeCourseSelections = ["time", *watched, *(f"{name}'" for name in watched), *kept] if peak else kept
        runner.integrator.relative_tolerance = tolerance
        runner.integrator.absolute_tolerance = tolerance * floor * float(smallest(inputs[0, : problem.size], np))
        return np.transpose([one(values) for values in inputs])

    return run


def _top(path: np.ndarray, width: int) -> float:
    t, x, rate = path[:, 0], path[:, 1 : 1 + width].sum(axis=1), path[:, 1 + width : 1 + 2 * width].sum(axis=1)
    top = int(x.argmax())
    left = top if rate[top] > 0 else top - 1
    if 0 <= left < len(t) - 1 and rate[left] > 0 >= rate[left + 1]:
        h = t[left + 1] - t[left]
        return hermite_peak(x[left], x[left + 1], h * rate[left], h * rate[left + 1])
    return x[top]


def _states(problem: Problem) -> list[str]:
    return [f"y{i}" for i in range(problem.size)]


def _names(problem: Problem) -> dict[Node, str]:
    s = problem.scalars
    return dict(zip(s.y, _states(problem), strict=True)) | {node: f"c{i}" for i, node in enumerate(s.constants)}


@functools.cache
def _compiled(problem: Problem, peak: bool, linear_solver: str | None) -> roadrunner.RoadRunner:
    s, states, document = problem.scalars, _states(problem), libsbml.SBMLDocument(3, 2)
    names, model = _names(problem), document.createModel()
    for name in names.values():
        parameter = model.createParameter()
        parameter.setId(name)
        parameter.setValue(1.0)
        parameter.setConstant(name not in states)
    for name, formula in zip(states, formulas(s.rates, names | {s.t: "time"}, _SPELLINGS), strict=True):
        rule = model.createRateRule()
        rule.setVariable(name)
        rule.setMath(libsbml.parseL3Formula(formula))
    runner = roadrunner.RoadRunner(libsbml.writeSBMLToString(document))
    runner.integrator.variable_step_size = peak
    if linear_solver:
        runner.integrator.linear_solver = linear_solver
    return runner
