"""From a study's `time` to an evaluator whose steps have been tried on pilot draws."""

from dataclasses import replace

import numpy as np

from ensemble.errors import InputError
from ensemble.evaluation.evaluator import Evaluator
from ensemble.evaluation.pilots import Pilots, Settled
from ensemble.evaluation.plan import Plan
from ensemble.evaluation.request import Request
from ensemble.evaluation.step_size import settle_step
from ensemble.evaluation.stepping import MAX_OWN_STEPS, Times
from ensemble.evaluation.tolerance import settle_tolerance
from ensemble.model.dynamics import Arrays
from ensemble.model.expressions.tree import evaluate
from ensemble.model.policy import Timing
from ensemble.solve.backends.backend import Backend
from ensemble.solve.program import Grid


def pilots_of(plan: Plan, backend: Backend, draws: Arrays, request: Request, save_at: Times = ()) -> Pilots:
    return Pilots(Evaluator(plan, Grid.regular(request.end, request.span, save_at, request.start), backend), draws)


def settle(plan: Plan, backend: Backend, pilot: Arrays, request: Request, save_at: Times = ()) -> Settled:
    late = _check_times(plan, pilot, request)
    pilots = pilots_of(plan, backend, pilot, request, save_at)
    settled = (settle_step if request.is_rk4 else settle_tolerance)(pilots, request)
    idle = (f"An intervention on {param} starts after t = {request.end:g}, so it has no effect." for param in late)
    settled = replace(settled, late=tuple(idle)).warned(
        *(f"{label} is zero but for rounding error, so its digits mean nothing." for label in sorted(pilots.ignored)),
    )
    if backend.precision == "float32":
        evaluator = settled.evaluator
        error = pilots.difference(evaluator.on_host(pilots.draws), pilots.run(evaluator.stepping, *evaluator.retries))
        if error.size > request.rtol:
            return settled.warned(
                f"float32 is not accurate enough for time.rtol = {request.rtol:g}: on the pilot draws it changes "
                f"{error.of} by {error.size:.1e} of its size. Use precision=float64, or raise time.rtol."
            )
    return settled


def _check_times(plan: Plan, pilot: Arrays, request: Request) -> list[str]:
    """Refuse times that make no sense, and give the parameters that have a window past the run's end."""
    start, end = request.start, request.end
    with np.errstate(all="ignore"):
        values = plan.inputs(pilot, np)
    for time, _ in plan.program.timeline.marks:
        if outside := [t for t in (np.min(values[time]), np.max(values[time])) if not start <= t <= end]:
            raise InputError(
                f"outputs: at() reads t = {outside[0]:g}, outside the run's {start:g} to {end:g}. Raise time.end."
            )
    scenario, late = plan.scenario, []
    named: list[tuple[str, Timing]] = [(window.param, window) for window in scenario.interventions]
    for name, entry in named + [(move.source or move.target or "", move) for move in scenario.moves]:
        first = evaluate(entry.start, values)
        if entry.end and not np.all(evaluate(entry.end, values) >= first):
            raise InputError(
                f"interventions: in some draws the window on {name} ends before it starts. "
                "Narrow the ranges, or write its end as start + duration."
            )
        if entry.every and not np.min(evaluate(entry.every, values)) > (least := 4 * request.span / MAX_OWN_STEPS):
            raise InputError(
                f"interventions: one on {name} repeats past the limit of {MAX_OWN_STEPS // 4:,} times in a run. "
                f"Keep `every` above {least:.3g}, or write a flow."
            )
        late += [name] if np.min(first) > end else []
    return list(dict.fromkeys(late))
