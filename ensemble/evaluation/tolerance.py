"""Finding the tolerance of one step at which the outputs of a whole run meet `rtol`."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ensemble.errors import RunError
from ensemble.evaluation.choice import choose, closely, may_be_stuck
from ensemble.evaluation.pilots import CONVERGES_SLOWLY, USELESS_ERROR, Error, Pilots, Settled, Trial, judge
from ensemble.evaluation.request import Request
from ensemble.evaluation.step_size import round_down, settle_step
from ensemble.evaluation.stepping import FEWEST_STEPS, FixedSteps, OwnSteps
from ensemble.solve.methods.rk4 import RK4
from ensemble.solve.pieces import SMOOTH
from ensemble.solve.program import MAX_STEPS
from ensemble.solve.status import Status

# Of rtol, for the draws between the pilots. The pair's estimate is a difference, which in some draws all but cancels.
_MARGINS = {"taylor": 0.5, "stiff": 0.5, "runge_kutta": 0.125}
_UNCALIBRATED = 1 / 64  # of the tolerance, for a second method that no pilot may have needed
_MOST_SEARCHING_STEPS = 4096  # in a run, of steps that are kept short so as to find a pulse
_TRIAL_STEPS = 2**14  # of RK4, to see whether it gets through where no other method does
_STUCK = (Status.NOT_FINITE, Status.TOO_MANY_STEPS, Status.CHATTERS)


def settle_tolerance(pilots: Pilots, request: Request) -> Settled:
    """It is never looser than `rtol` itself, so a draw that is unlike all the pilots is still in hand.

    `auto` ends with RK4 if only that can run the pilots.
    """
    may_fall_back = request.method == "auto" and request.earlier is None
    by_rk4 = functools.cache(functools.partial(_by_rk4, Pilots(pilots.evaluator, pilots.draws), request))
    if may_fall_back and may_be_stuck(pilots, request) and (settled := by_rk4()):
        return settled
    steps, again = choose(pilots, request)
    steps = steps.but(tolerance=request.tolerance or min(2 * _MARGINS[steps.method.name] * request.rtol, 1e-3))

    def with_retry(first: OwnSteps) -> tuple[OwnSteps, OwnSteps]:
        """The limit was set at the loosest tolerance. The number of steps goes with about its fifth root."""
        share = 1.0 if again.method == first.method else _UNCALIBRATED
        limit = min(
            again.limit, int(first.limit * (request.rtol / first.tolerance) ** 0.2 + request.span / first.longest)
        )
        return first.but(limit=limit), again.but(tolerance=first.tolerance * share, longest=first.longest)

    reference = pilots.run(*(close := [closely(pilots, request, each) for each in with_retry(steps)]))
    if may_fall_back and _rk4_gets_further(pilots, request, reference) and (settled := by_rk4()):
        return settled
    error, steps, trial = _tightened(pilots, request, steps, with_retry, _sound(pilots, close, reference))
    if may_fall_back and error.size > USELESS_ERROR and (settled := by_rk4()):
        return settled
    finding = f"a tighter tolerance changes {error.of} by {error.size:.1e} of its size"
    if math.isinf(error.size):
        pilots.give_up(trial.runs.status != 0, *with_retry(steps))
    warnings = judge(error, request.rtol, finding, f"Tightening it helps little: {CONVERGES_SLOWLY}")
    description = (
        f"by {steps.method.title}, each draw with its own steps to a tolerance of {steps.tolerance:.1e}; a far tighter "
        f"one changed no result of the pilot runs by more than {error.size:.1e} of its size"
    )
    return Settled(
        pilots.evaluator.by(*with_retry(steps)),
        replace(request, earlier=steps.method.name, tolerance=steps.tolerance),
        _cautious_dt(steps, trial, request),
        float(trial.effort.steps.mean()),
        error.size,
        description,
        tuple(warnings),
    )


def _tightened(
    pilots: Pilots,
    request: Request,
    steps: OwnSteps,
    with_retry: Callable[[OwnSteps], tuple[OwnSteps, OwnSteps]],
    reference: Trial,
) -> tuple[Error, OwnSteps, Trial]:
    """The first steps that meet `rtol` with a margin, or else the best. `reference` is `closely` to the given ones."""
    tried: list[tuple[Error, OwnSteps, Trial]] = []
    goal = _MARGINS[steps.method.name] * min(request.rtol, USELESS_ERROR)
    close, tightest = closely(pilots, request, steps), 64 * steps.least_tolerance()
    while True:
        if steps.tolerance < 32 * close.tolerance or steps.longest < 2 * close.longest:
            close, *_ = both = [closely(pilots, request, each) for each in with_retry(steps)]
            reference = _sound(pilots, both, pilots.run(*both))
        trial = pilots.run(*with_retry(steps))
        tried.append((error := pilots.difference(trial.runs, reference), steps, trial))
        if error.size <= goal or request.tolerance:
            return tried[-1]
        # Where a tighter tolerance gains nothing, something may lie between the steps.
        gained = len(tried) == 1 or error.size <= 0.9 * tried[-2][0].size or tried[-2][1].longest > steps.longest
        if (not gained or steps.tolerance <= tightest) and request.span < _MOST_SEARCHING_STEPS * steps.longest:
            steps = steps.but(longest=min(steps.longest / 4, 4 * close.longest))
        elif steps.tolerance > tightest:
            shrink = np.clip(0.7 * goal / error.size, 1 / 32, 0.7)
            steps = steps.but(tolerance=max(steps.tolerance * shrink, tightest))
        else:  # tighter steps that gained nothing are not worth their time
            return next(each for each in tried if each[0].size <= 2 * min(other[0].size for other in tried))


def _sound(pilots: Pilots, close: list[OwnSteps], trial: Trial) -> Trial:
    """The trial, without the pilots that fail even at these steps."""
    if not (failed := trial.runs.status != 0).any():
        return trial
    pilots.set_aside(failed, *close)
    return pilots.run(*close)


def _rk4_gets_further(pilots: Pilots, request: Request, trial: Trial) -> bool:
    if not (stuck := np.isin(trial.runs.status, _STUCK)).any():
        return False
    suspects = {name: row[stuck] for name, row in pilots.draws.items()}
    return not pilots.exact.by(FixedSteps(request.span / _TRIAL_STEPS)).on_host(suspects).status.all()


def _by_rk4(pilots: Pilots, request: Request) -> Settled | None:
    """As for a run that is carried on, so that a resume finds the same step."""
    try:
        return settle_step(pilots, replace(request, earlier=RK4.name))
    except RunError:
        return None


def _cautious_dt(steps: OwnSteps, trial: Trial, request: Request) -> float | None:
    """A step at which RK4 would meet `rtol`, judged from the time scales that the pilots' steps have shown."""
    effort, tolerance = trial.effort, steps.tolerance
    pace, order = float(effort.pace.min()), float(effort.smoothness.min())
    most_steps, fastest = float(effort.steps.max()), float(effort.fastest.max())
    scale = min(pace / steps.method.stride(tolerance), request.span / FEWEST_STEPS, steps.longest)
    # Over a kink or a jump that it cannot see coming, RK4 loses its order.
    share = RK4().stride(tolerance / most_steps) if order == SMOOTH else (tolerance / 4) ** (1 / order)
    dt = min(scale * share, request.span / 100, 1 / max(fastest, 1e-300))
    return round_down(dt) if request.span < MAX_STEPS / 2 * dt else None
