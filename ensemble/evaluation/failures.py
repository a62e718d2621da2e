"""Counting the draws that fail, and finding out why one did."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from ensemble.arrays import Array
from ensemble.errors import InputError, RunError, listed
from ensemble.evaluation.evaluator import Evaluator
from ensemble.evaluation.periodic import nominal_r0
from ensemble.evaluation.plan import Plan
from ensemble.evaluation.steady import unsettled_equilibrium
from ensemble.evaluation.stepping import MAX_OWN_STEPS, OwnSteps
from ensemble.model.dynamics import Arrays
from ensemble.model.structure import structure
from ensemble.solve.adaptive import Effort
from ensemble.solve.methods import method_for
from ensemble.solve.methods.base import Method
from ensemble.solve.methods.rk4 import RK4
from ensemble.solve.runner import Tally
from ensemble.solve.status import ROUNDING, Status
from ensemble.solve.system import MAX_GRAPH_STATES

_WATCHED_TIMES = 2049


def count_failures(draws: Arrays, status: Array) -> Tally:
    """`runs`, `failed`, and the values of the first failed draw, in the order of `draws`."""
    failed = np.flatnonzero(np.asarray(status))
    tally = {"runs": np.array(len(status)), "failed": np.array(len(failed))}
    if len(failed):
        tally["first_failure"] = np.array([float(row[failed[0]]) for row in draws.values()])
    return tally


def failure_report(evaluator: Evaluator, names: tuple[str, ...], tally: Tally) -> str:
    """The count, one failed draw and its likely cause, as sentences."""
    draw = dict(zip(names, tally["first_failure"].tolist(), strict=True))
    if not draw:
        return f"The run failed: {explain(evaluator, draw)}"
    values = listed(f"{name} = {value:.6g}" for name, value in draw.items())
    return f"{tally['failed']:,} of {tally['runs']:,} runs failed. With {values}: {explain(evaluator, draw)}"


def explain(evaluator: Evaluator, draw: Mapping[str, float]) -> str:
    """Why this draw fails, and what to do. It runs the draw again, more closely watched."""
    draws = {name: np.array([value]) for name, value in draw.items()}
    runs = evaluator.on_host(draws)
    exact = dataclasses.replace(evaluator, backend=evaluator.backend.in_float64)
    if evaluator.backend.precision == "float32" and exact.on_host(draws).status[0] == Status.OK:
        return "float32 is not accurate enough for it. Use precision=float64."
    if not evaluator.plan.integrates:
        return _undefined_output(evaluator, draw, runs.outputs[:, 0])
    # Where the method that can take any model fails too, the fault is the model's.
    span = evaluator.grid.edges[-1] - evaluator.grid.edges[0]
    robust = exact.by(OwnSteps(sturdiest(evaluator, 1e-7), 1e-7, span / 1024))
    with exact.backend.placed(0):
        closer, results = robust.with_results(draws)
    if closer.status[0] == Status.OK:
        fastest = Effort(*np.asarray(results)[-1 - len(Effort._fields) : -1, 0]).fastest
        return _method_at_fault(evaluator, Status(runs.status[0]), float(fastest), span)
    if closer.status[0] == Status.UNDEFINED:
        return _undefined_output(evaluator, draw, closer.outputs[:, 0])
    return _broken_state(robust, draw, Status(closer.status[0]))


def sturdiest(evaluator: Evaluator, rtol: float) -> Method:
    """The method for a draw that another has failed. Without a graph, `stiff` costs the cube of the states a step."""
    is_small = len(evaluator.plan.scenario.dynamics.states) <= MAX_GRAPH_STATES
    return method_for("stiff" if is_small or evaluator.stepping.method.name == "stiff" else "runge_kutta", rtol)


def _method_at_fault(evaluator: Evaluator, status: Status, fastest: float, span: float) -> str:
    name = evaluator.stepping.method.name
    if fastest * span > RK4.stability_limit * MAX_OWN_STEPS / 4 and name != "stiff":
        return (
            f"the model is too stiff for {name}: a rate of {fastest:.3g} needs steps below "
            f"{RK4.stability_limit / fastest:.2g}. Set time.method=stiff, or leave time.method and time.dt at auto."
        )
    if name == RK4.name:
        return "the step is too long for its fastest rate. Lower time.dt, or leave time.method and time.dt at auto."
    if status == Status.TOO_MANY_STEPS:
        return f"it needs more than the limit of {MAX_OWN_STEPS:,} steps. Raise time.rtol, or shorten time.end."
    if name == "taylor" and status != Status.NEGATIVE:
        return "its rates have no Taylor series at some point, as a root has none at 0. Set time.method=auto."
    return "the steps are too rough for it. Lower time.rtol."


def _undefined_output(evaluator: Evaluator, draw: Mapping[str, float], outputs: np.ndarray) -> str:
    plan = evaluator.plan
    if any(form.function == "r0" for form in plan.steady.values()):
        try:
            nominal_r0(plan.scenario.with_values(draw), evaluator.backend)
        except InputError as reason:
            return f"r0() is undefined. {reason}"
    if doubt := unsettled_equilibrium(plan, draw, evaluator.backend):
        return doubt
    undefined = [
        f"outputs.{name}" for name, value in zip(plan.formulas, outputs, strict=True) if not np.isfinite(value)
    ]
    return (
        f"{listed(undefined) or 'a quantity that is read from the run'} is NaN or infinite. Look for a division "
        "by zero, the log or root of a negative number, or a time past time.end."
    )


def _broken_state(evaluator: Evaluator, draw: Mapping[str, float], status: Status) -> str:
    scenario, (start, end) = evaluator.plan.scenario.with_values(draw), evaluator.grid.edges[[0, -1]]
    states, times = scenario.dynamics.states, np.linspace(start, end, _WATCHED_TIMES)
    watch = dataclasses.replace(evaluator, plan=Plan.of(scenario, {}, series={state: state for state in states}))
    path = watch.saving(times).on_host({}).series[..., 0]
    floor = -ROUNDING["float64"] * np.abs(path[0]).sum() if structure(scenario.dynamics).non_negative else -np.inf
    broken = ~np.isfinite(path) | (path < floor)
    first = int(broken.any(axis=1).argmax()) if broken.any() else -1
    culprits, t = listed(f"`{state}`" for state in np.array(states)[broken[first]]), times[first]
    if status == Status.CHATTERS:
        return (
            f"a switch goes back and forth without end by t = {t:.4g}. For an intervention, leave a gap between `when` "
            "and `until`. In a rate, smooth the switch with tanh."
        )
    if status == Status.TOO_MANY_STEPS:
        return (
            f"it reaches the limit of {MAX_OWN_STEPS:,} steps by t = {t:.4g}. Something changes very fast for its "
            "length, such as a forcing or a switch. Shorten time.end, or raise time.rtol."
        )
    if not broken.any():
        return "a state dips below zero for a moment. Check that each outflow vanishes when its source is empty."
    if not np.isfinite(path[first]).all():
        return (
            f"{culprits} became NaN or infinite by t = {t:.4g}, whatever the step. Look for 0/0, the log, root or "
            "power of a negative number, or growth without bound."
        )
    negative = [name for name in scenario.params if scenario.nominal[name] < 0]
    remedy = "Check that each outflow vanishes when its source is empty."
    if negative:
        remedy = f"A negative {listed(negative)} is the likely cause. Check its sign; a distribution may need `low: 0`."
    if first == 0:
        return f"{culprits} starts below zero. Check the initial values and their ranges."
    return f"{culprits} went negative by t = {t:.4g}, whatever the step. {remedy}"


def should_stop(tally: Tally, on_failure: str) -> bool:
    """Whether a long run is past saving. A short one goes on to its end, so that its failures are all counted."""
    return on_failure != "drop" and bool(tally["failed"] and tally["runs"] >= 2**20)


def check_failures(evaluator: Evaluator, names: tuple[str, ...], tally: Tally, on_failure: str) -> list[str]:
    """Stop if a draw failed, unless failures are to be dropped: then give the warning."""
    if not tally["failed"]:
        return []
    report = failure_report(evaluator, names, tally)
    if tally["failed"] == tally["runs"]:
        raise RunError(report)
    if on_failure != "drop":
        raise RunError(f"{report} To go on without such runs, set on_failure=drop.")
    return [f"{report} They were dropped, which biases the results towards the values that do not fail."]
