"""Choosing and checking RK4's one step on the pilot draws, by halving it."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ensemble.evaluation.choice import reference_steps
from ensemble.evaluation.pilots import CONVERGES_SLOWLY, USELESS_ERROR, Error, Pilots, Settled, Trial, judge
from ensemble.evaluation.request import Request
from ensemble.evaluation.stepping import Stepping, has_switches, rk4_steps
from ensemble.model.switches import has_hidden_jumps
from ensemble.solve.methods.rk4 import RK4

FINEST_STEPS = 2**18  # a draw that fails with this many steps is taken to fail with any number
STIFF_STEPS = 2000
_ROUND_STEPS = (1.0, 1.25, 1.6, 2.0, 2.5, 10 / 3, 4.0, 5.0, 6.25, 8.0)


class _Measured(NamedTuple):
    dt: float
    error: Error  # infinite if some draw fails that a shorter step would save
    by_halving: bool = True


def settle_step(pilots: Pilots, request: Request) -> Settled:
    """The request's `dt`, checked; or, with None, about the longest that meets its `rtol`."""
    search, chosen = _Search(pilots, request), request.dt is None
    found = search.longest() if request.dt is None else search.measure(request.dt)
    found = search.longest(against_reference=True, first=found) if search.is_free else search.against_reference(found)
    dt, error = found.dt, found.error
    change = f"halving time.dt = {dt:g}" if found.by_halving else f"an adaptive method in place of time.dt = {dt:g}"
    finding = f"{change} changes {error.of} by {error.size:.1e} of its size"
    if math.isinf(error.size):
        finding = f"with time.dt = {dt:g}, runs blow up or go negative that a shorter step completes"
    remedy = f"A shorter step helps little: {CONVERGES_SLOWLY}" if chosen else "Lower time.dt, or set time.dt=auto."
    warnings = judge(error, request.rtol, finding, remedy)
    if chosen and request.span / dt > STIFF_STEPS and math.isinf(search.measure(2.5 * dt).error.size):
        warnings.append(
            f"The model is stiff: stability holds time.dt at {dt:g}, or {request.span / dt:,.0f} steps a run. The "
            "result is right, but time.method=stiff would be faster."
        )
    if chosen and request.method == "auto":
        warnings.append(
            f"RK4 took the place of an adaptive method, so all draws share time.dt = {dt:g}, which was checked on the "
            "pilot draws only. A switch that goes back and forth is the usual cause; smoothing it with tanh may help."
        )
    evaluator = pilots.evaluator.by(search.steps(dt))
    description = (
        f"by {RK4.title} with a step of {dt:g}; shorter steps changed no result of the pilot runs by more than "
        f"{error.size:.1e} of its size"
    )
    again = replace(request, method="rk4", dt=dt)
    return Settled(
        evaluator,
        again,
        dt,
        max(evaluator.grid.steps - 1, math.ceil(request.span / dt - 1e-9)),
        error.size,
        description,
        tuple(warnings),
    )


def round_down(dt: float) -> float:
    decade = 10.0 ** math.floor(math.log10(dt))
    return float(f"{decade * max(step for step in (0.8, *_ROUND_STEPS) if step * decade <= dt * (1 + 1e-9)):.15g}")


class _Search:
    def __init__(self, pilots: Pilots, request: Request) -> None:
        self.pilots, self.request, self.span = pilots, request, request.span
        # A given step keeps its plain grid. So does `auto`, in an old checkpoint or where locating a switch has failed.
        self.is_free = request.dt is None and request.method == RK4.name
        self.located = self.is_free and has_switches(pilots.evaluator.plan.program)
        self.sifted = False
        self.offbeat: dict[float, Trial] = {}  # by its step
        self.reference: Trial | None = None

    def steps(self, dt: float) -> Stepping:
        return rk4_steps(dt, self.span, self.located)

    def longest(self, against_reference: bool = False, first: _Measured | None = None) -> _Measured:
        def checked(found: _Measured) -> _Measured:
            return self.against_reference(found) if against_reference else found

        rtol, shortest = self.request.rtol, self.span / FINEST_STEPS
        trials = [checked(first or self.measure(round_down(self.span / 100), sift=False))]
        if first and first.error.size > rtol:
            return trials[0]
        while (size := (last := trials[-1]).error.size) > min(rtol, USELESS_ERROR) and last.dt > shortest:
            shrink = 0.25 if math.isinf(size) else np.clip(0.97 * (rtol / size) ** (1 / RK4.order), 0.2, 0.95)
            trials.append(checked(self.measure(max(round_down(last.dt * shrink), shortest), sift=len(trials) > 1)))
        if size > rtol:  # then shorter steps that gained nothing are not worth their time
            return next(trial for trial in trials if trial.error.size <= 2 * min(t.error.size for t in trials))
        if len(trials) > 1 and math.isinf(trials[-2].error.size):  # stable steps may reach further than the last jump
            longer = checked(self.measure(round_down(2 * last.dt)))
            return longer if longer.error.size <= rtol else last
        return last

    def measure(self, dt: float, sift: bool = True) -> _Measured:
        pilots = self.pilots
        runs = pilots.run(self.steps(dt)).runs
        if sift and runs.status.any() and not self.sifted:
            self._set_aside_hopeless(dt, runs.status != 0)
            runs = pilots.run(self.steps(dt)).runs
        error = pilots.difference(runs, pilots.run(self.steps(dt).finer()))
        if pilots.timed and error.size < math.inf:
            # Halving cannot see a forcing whose period divides the step.
            longest = 0.0 if has_hidden_jumps(pilots.evaluator.plan.scenario.dynamics) else min(dt, self.span / 1000)
            offbeat = max(longest, 2 * self.span / FINEST_STEPS) / 1.618034
            if offbeat < dt:
                if offbeat not in self.offbeat:
                    self.offbeat = {offbeat: pilots.run(self.steps(offbeat))}
                error = max(error, pilots.difference(runs, self.offbeat[offbeat]))
        return _Measured(dt, error)

    def against_reference(self, found: _Measured) -> _Measured:
        """Halving never divides a window that is shorter than half a step, and may miss a pulse both times."""
        pilots, plan = self.pilots, self.pilots.evaluator.plan
        if math.isinf(found.error.size) or not (pilots.timed or plan.program.timeline.changes_the_run):
            return found
        if self.reference is None:
            self.reference = pilots.run(reference_steps(pilots, self.request))
        if self.reference.runs.status.any():  # then it has no opinion
            return found
        error = pilots.difference(pilots.run(self.steps(found.dt)).runs, self.reference)
        # Halving finds 15/16 of a smooth error, and that is no discovery.
        return _Measured(found.dt, error, by_halving=False) if error.size > 1.5 * found.error.size else found

    def _set_aside_hopeless(self, dt: float, failed: np.ndarray) -> None:
        self.sifted, self.offbeat, self.reference = True, {}, None
        pilots, finest = self.pilots, self.steps(min(dt, self.span / FINEST_STEPS))
        for closer in (self.steps(dt).finer().finer().finer(), finest):
            suspects = {name: row[failed] for name, row in pilots.draws.items()}
            failed[failed] = pilots.exact.by(closer).on_host(suspects).status != 0
            if not failed.any():
                return
        pilots.set_aside(failed, finest)
