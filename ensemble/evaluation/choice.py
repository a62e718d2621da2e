"""`time.method: auto`. It counts operations, and never looks at a clock, so a study always gets the same method."""

import numpy as np

from ensemble.errors import InputError
from ensemble.evaluation.pilots import Pilots, Trial
from ensemble.evaluation.request import Request
from ensemble.evaluation.stepping import FEWEST_STEPS, MAX_OWN_STEPS, OwnSteps
from ensemble.model.graph.tracing import UnsupportedError
from ensemble.solve.adaptive import SETTINGS, Adaptive
from ensemble.solve.codegen.lowering import MAX_INPUTS
from ensemble.solve.methods import method_for
from ensemble.solve.methods.base import Method
from ensemble.solve.status import Status

_FEW = 1 / 8  # of the pilots: up to this share may be left to a second method
_COMPILING = 2e7  # compiling a step takes about as long as this many draws take to make it
_FIRST_LIMITS = (300, 4096)
_SHALLOWER = (1e-10, 1e-4)  # depths for a model in which some state is nothing but rounding error
_CLOSE_STEPS = 1618  # an offbeat number, for a run that looks for what others could step over


def choose(pilots: Pilots, request: Request) -> tuple[OwnSteps, OwnSteps]:
    """How to step a draw, and how to step it again if that fails. Their tolerances are yet to be calibrated."""
    longest = min(request.dt or request.span, request.span / FEWEST_STEPS)

    def steps(method: Method) -> OwnSteps:
        return OwnSteps(method, request.rtol, longest)

    if request.method != "auto":
        patient, trial = _finishing(pilots, steps(_named(pilots, request)))
        return _impatient(patient, trial), patient
    stiff = steps(method_for("stiff", request.rtol))
    limit = int(np.clip(_COMPILING / request.draws, *_FIRST_LIMITS))
    explicit = steps(_explicit(pilots, request)).but(limit=limit)
    trial = pilots.run(explicit)
    if explicit.method.name == "taylor" and _undefined(trial) > _FEW:  # a root of 0, say, has no series
        other = explicit.but(method=method_for("runge_kutta", request.rtol))
        if _undefined(other_trial := pilots.run(other)) < _undefined(trial):
            explicit, trial = other, other_trial
    if _unfinished(trial) > _FEW:
        stiff, stiff_trial = _finishing(pilots, stiff)
        cost = stiff_trial.effort.steps.max() * _operations(pilots, stiff.method) / _operations(pilots, explicit.method)
        explicit = explicit.but(limit=min(int(cost), MAX_OWN_STEPS))
        if explicit.limit <= limit or _unfinished(trial := pilots.run(explicit)) > _FEW:
            return _impatient(stiff, stiff_trial), stiff
    return _impatient(explicit, trial), stiff


def untried(pilots: Pilots, request: Request) -> tuple[OwnSteps, OwnSteps]:
    """The same with no run of the pilots, for a search that may stray anywhere and must not linger there."""
    auto = request.method == "auto"
    first = OwnSteps(_explicit(pilots, request) if auto else _named(pilots, request), 1e-7, request.span / FEWEST_STEPS)
    again = first.but(method=method_for("stiff", request.rtol)) if auto else first
    return first.but(limit=_FIRST_LIMITS[1]), again.but(limit=4 * _FIRST_LIMITS[1])


def reference_steps(pilots: Pilots, request: Request) -> OwnSteps:
    """Steps so short that their error does not count, by which to judge RK4's."""
    return closely(pilots, request, OwnSteps(_explicit(pilots, request), min(request.rtol, 1e-6)))


def closely(pilots: Pilots, request: Request, steps: OwnSteps) -> OwnSteps:
    longest = min(steps.longest, request.span / (_CLOSE_STEPS if pilots.timed else 2 * FEWEST_STEPS))
    return steps.but(tolerance=steps.tolerance / 256, longest=longest, limit=4 * steps.limit + _CLOSE_STEPS)


def _named(pilots: Pilots, request: Request) -> Method:
    method = method_for(request.method, request.rtol)
    try:
        _operations(pilots, method)
    except UnsupportedError as reason:
        raise InputError(
            f"time.method: {method.name} cannot be used, since {reason}. Use runge_kutta, or auto."
        ) from None
    return method


def _explicit(pilots: Pilots, request: Request) -> Method:
    """The one with the fewest operations for its stride. XLA is slow to compile a series, and no faster to run it."""
    taylor, pair = (method_for(name, request.rtol) for name in ("taylor", "runge_kutta"))
    evaluator = pilots.evaluator
    on_xla = evaluator.backend.name == "xla" or len(evaluator.plan.program.inputs) + len(SETTINGS) > MAX_INPUTS
    if on_xla or request.earlier == pair.name:
        return pair
    try:
        return min(taylor, pair, key=lambda method: _operations(pilots, method) / method.stride(request.rtol))
    except UnsupportedError:
        return pair


def _operations(pilots: Pilots, method: Method) -> float:
    return method.operations(Adaptive(pilots.evaluator.plan.program, method).system)


def _finishing(pilots: Pilots, steps: OwnSteps) -> tuple[OwnSteps, Trial]:
    """These steps, or else the same with less care for the smallest states, if only those finish."""
    first = pilots.run(steps)
    for depth in _SHALLOWER if _unfinished(first) > _FEW else ():
        if _unfinished(trial := pilots.run(shallower := steps.but(depth=depth))) <= _FEW:
            return shallower, trial
    return steps, first


def _impatient(steps: OwnSteps, trial: Trial) -> OwnSteps:
    """A draw that needs far more steps than the pilots is left for later, so that its vector need not wait for it."""
    usual = trial.effort.steps[trial.runs.status != Status.TOO_MANY_STEPS].max(initial=0)
    return steps.but(limit=int(np.clip(8 * usual, _FIRST_LIMITS[0], MAX_OWN_STEPS)))


def _unfinished(trial: Trial) -> float:
    return np.mean(trial.runs.status == Status.TOO_MANY_STEPS)


def _undefined(trial: Trial) -> float:
    return np.mean(np.isnan(trial.results).any(0) | np.isnan(trial.runs.series).any((0, 1)))
