"""`time.method: auto`. It counts operations, and never looks at a clock, so a study always gets the same method."""

import numpy as np

from ensemble.errors import InputError
from ensemble.evaluation.failures import sturdiest
from ensemble.evaluation.pilots import Pilots, Trial
from ensemble.evaluation.request import Request
from ensemble.evaluation.stepping import FEWEST_STEPS, MAX_OWN_STEPS, OwnSteps
from ensemble.model.graph.tracing import UnsupportedError
from ensemble.solve.adaptive import SETTINGS, Adaptive
from ensemble.solve.codegen.lowering import MAX_INPUTS
from ensemble.solve.methods import method_for
from ensemble.solve.methods.base import Method
from ensemble.solve.methods.rk4 import RK4
from ensemble.solve.status import Status
from ensemble.solve.system import GraphSystem, System

_FEW = 1 / 8  # of the pilots: up to this share may be left to a second method
_COMPILING = 2e7  # compiling a step takes about as long as this many draws take to make it
_FIRST_LIMITS = (300, 4096)
_SHALLOWER = (1e-10, 1e-4)  # depths for a model in which some state is nothing but rounding error
_FEWEST_STIFF_STEPS = 100
_STALL = 8192  # steps, after which a model with no graph is suspected of being stuck on a switch
_CLOSE_STEPS = 1618  # an offbeat number, for a run that looks for what others could step over
_GPU_STATES, _GPU_OPERATIONS = 7, 800  # a thread has registers for the pair's stages of so many, or so short a series


def choose(pilots: Pilots, request: Request) -> tuple[OwnSteps, OwnSteps]:
    """How to step a draw, and how to step it again if that fails. Their tolerances are yet to be calibrated."""
    stiff = _steps(method_for("stiff", request.rtol), request)
    if request.method != "auto" or request.earlier == "stiff":
        named = stiff if request.method == "auto" else _steps(_named(pilots, request), request)
        patient, trial = _finishing(pilots, named)
        return _impatient(patient, trial), patient
    limit = int(np.clip(_COMPILING / request.draws, *_FIRST_LIMITS))
    explicit = _steps(_explicit(pilots, request), request).but(limit=limit)
    trial = pilots.run(explicit)
    if explicit.method.name == "taylor" and _undefined(trial) > _FEW:  # a root of 0, say, has no series
        other = explicit.but(method=method_for("runge_kutta", request.rtol))
        if _undefined(other_trial := pilots.run(other)) < _undefined(trial):
            explicit, trial = other, other_trial

    def finishes_for_the_work_of(stiff_steps: float) -> bool:
        nonlocal explicit, trial
        ratio = _operations(pilots, stiff.method) / _operations(pilots, explicit.method)
        if (limit := min(int(stiff_steps * ratio), MAX_OWN_STEPS)) > explicit.limit:
            trial = pilots.run(explicit := explicit.but(limit=limit))
        return _unfinished(trial) <= _FEW

    again = stiff.but(method=sturdiest(pilots.evaluator, request.rtol))
    if _unfinished(trial) > _FEW and not finishes_for_the_work_of(_FEWEST_STIFF_STEPS):
        again, stiff_trial = _finishing(pilots, stiff)
        if not finishes_for_the_work_of(float(stiff_trial.effort.steps.max())):
            return _impatient(again, stiff_trial), again
    return _impatient(explicit, trial), again


def may_be_stuck(pilots: Pilots, request: Request) -> bool:
    """With no graph a switch is not located, and a solution that slides along one would use up any number of steps."""
    if isinstance(_system(pilots), GraphSystem):
        return False
    methods = dict.fromkeys([_explicit(pilots, request), sturdiest(pilots.evaluator, request.rtol)])
    close = (closely(pilots, request, _steps(method, request)).but(limit=_STALL) for method in methods)
    return _unfinished(pilots.run(*close)) > 0


def untried(pilots: Pilots, request: Request) -> tuple[OwnSteps, OwnSteps]:
    """The same with no run of the pilots, for a search that may stray anywhere and must not linger there."""
    auto = request.method == "auto"
    first = OwnSteps(_explicit(pilots, request) if auto else _named(pilots, request), 1e-7, request.span / FEWEST_STEPS)
    again = first.but(method=sturdiest(pilots.evaluator, request.rtol)) if auto else first
    return first.but(limit=_FIRST_LIMITS[1]), again.but(limit=4 * _FIRST_LIMITS[1])


def reference_steps(pilots: Pilots, request: Request) -> OwnSteps:
    """Steps so short that their error does not count, by which to judge RK4's."""
    return closely(pilots, request, OwnSteps(_explicit(pilots, request), min(request.rtol, 1e-6)))


def closely(pilots: Pilots, request: Request, steps: OwnSteps) -> OwnSteps:
    """Steps that see more than these do. Even without `t`, a state may count the time until a pulse."""
    longest = min(steps.longest / 2.618, request.span / (_CLOSE_STEPS if pilots.timed else _CLOSE_STEPS // 8))
    limit = 4 * steps.limit + int(request.span / longest)
    return steps.but(tolerance=steps.tolerance / 256, longest=longest, limit=limit)


def _steps(method: Method, request: Request) -> OwnSteps:
    return OwnSteps(method, request.rtol, min(request.dt or request.span, request.span / FEWEST_STEPS))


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
    backend, inputs = pilots.evaluator.backend, len(pilots.evaluator.plan.program.inputs) + len(SETTINGS)
    if request.earlier in (taylor.name, pair.name):
        return method_for(request.earlier, request.rtol)
    if not backend.compiles_graphs(request.draws) or inputs > MAX_INPUTS:
        return pair
    try:
        operations = _operations(pilots, taylor)
    except UnsupportedError:
        return pair
    if backend.on_gpu(request.draws) and _system(pilots).size <= _GPU_STATES and operations > _GPU_OPERATIONS:
        return pair
    return min(taylor, pair, key=lambda method: _operations(pilots, method) / method.stride(request.rtol))


def _system(pilots: Pilots) -> System:
    return Adaptive(pilots.evaluator.plan.program, RK4()).system


def _operations(pilots: Pilots, method: Method) -> float:
    return method.operations(_system(pilots))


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
