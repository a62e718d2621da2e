"""Finding the tolerance of one step at which the outputs of a whole run meet `rtol`."""

import math
from dataclasses import replace

import numpy as np

from ensemble.evaluation.choice import choose, closely
from ensemble.evaluation.pilots import CONVERGES_SLOWLY, Error, Pilots, Settled, Trial, judge
from ensemble.evaluation.request import Request
from ensemble.evaluation.step_size import round_down
from ensemble.evaluation.stepping import FEWEST_STEPS, OwnSteps
from ensemble.solve.methods.rk4 import RK4
from ensemble.solve.pieces import SMOOTH
from ensemble.solve.program import MAX_STEPS

_MARGIN = 0.5  # of rtol, for the draws between the pilots
_UNCALIBRATED = 1 / 64  # of the tolerance, for a second method that no pilot may have needed


def settle_tolerance(pilots: Pilots, request: Request) -> Settled:
    """It is never looser than `rtol` itself, so a draw that is unlike all the pilots is still in hand."""
    steps, again = choose(pilots, request)
    steps, goal = steps.but(tolerance=request.tolerance or min(request.rtol, 1e-3)), _MARGIN * min(request.rtol, 1e-2)

    def with_retry(first: OwnSteps) -> tuple[OwnSteps, OwnSteps]:
        """The limit was set at the loosest tolerance. The number of steps goes with about its fifth root."""
        share = 1.0 if again.method == first.method else _UNCALIBRATED
        limit = min(
            again.limit, int(first.limit * (request.rtol / first.tolerance) ** 0.2 + request.span / first.longest)
        )
        return first.but(limit=limit), again.but(tolerance=first.tolerance * share, longest=first.longest)

    tried: list[tuple[Error, OwnSteps, Trial]] = []
    reference, reference_tolerance = None, math.inf
    while True:
        if reference is None or steps.tolerance < 32 * reference_tolerance:
            close = [closely(pilots, request, each) for each in with_retry(steps)]
            reference, reference_tolerance = _reference(pilots, close), close[0].tolerance
        trial = pilots.run(*with_retry(steps))
        tried.append((error := pilots.difference(trial.runs, reference), steps, trial))
        if error.size <= goal or request.tolerance or steps.tolerance <= 64 * steps.least_tolerance():
            break
        if len(tried) > 1 and error.size > 0.9 * tried[-2][0].size and steps.longest > 4 * close[0].longest:
            steps = steps.but(longest=4 * close[0].longest)  # something lies between the steps
        else:
            shrink = np.clip(0.7 * goal / error.size, 1 / 32, 0.7)
            steps = steps.but(tolerance=max(steps.tolerance * shrink, 64 * steps.least_tolerance()))
    if error.size > goal:  # then tighter steps that gained nothing are not worth their time
        error, steps, trial = next(each for each in tried if each[0].size <= 2 * min(other[0].size for other in tried))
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


def _reference(pilots: Pilots, close: list[OwnSteps]) -> Trial:
    if not (failed := (trial := pilots.run(*close)).runs.status != 0).any():
        return trial
    pilots.set_aside(failed, *close)
    return pilots.run(*close)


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
