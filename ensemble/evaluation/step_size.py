"""Choosing and checking the step on pilot draws, by halving it."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ensemble.errors import InputError, RunError
from ensemble.evaluation.evaluator import OK, Evaluator, Runs
from ensemble.evaluation.failures import FINEST_STEPS, count_failures, failure_report, finest
from ensemble.evaluation.plan import Plan
from ensemble.model.dynamics import Arrays
from ensemble.model.expressions.tree import Name, walk
from ensemble.model.structure import structure
from ensemble.model.switches import has_hidden_jumps
from ensemble.solve.backends.backend import Backend
from ensemble.solve.program import Grid

USELESS_ERROR = 1e-2
STIFF_STEPS = 2000
_ROUND_STEPS = (1.0, 1.25, 1.6, 2.0, 2.5, 10 / 3, 4.0, 5.0, 6.25, 8.0)


@dataclass(frozen=True)
class Step:
    evaluator: Evaluator
    dt: float
    error: float  # the largest change on halving, relative to the largest size of what changed
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Trial:
    dt: float
    error: float  # infinite if some draw fails that a shorter step would save
    worst: str


def settle_step(
    plan: Plan,
    backend: Backend,
    pilot: Arrays,
    end: float,
    dt: float | None,
    rtol: float,
    save_at: Sequence[float] | np.ndarray = (),
) -> Step:
    """The evaluator for `dt`, checked; or, with None, for about the longest step that meets `rtol`."""
    late = _check_times(plan, pilot, end)
    trials = _Trials(plan, backend.in_float64, pilot, end, np.asarray(save_at, float))
    trial = trials.search(rtol) if dt is None else trials.measure(dt)
    evaluator = Evaluator(plan, trials.grid(trial.dt), backend)
    warnings = _judge(trial, rtol, chosen=dt is None)
    warnings += [f"An intervention on {param} starts after t = {end:g}, so it has no effect." for param in late]
    warnings += [
        f"{label} is zero but for rounding error, so its digits mean nothing." for label in sorted(trials.ignored)
    ]
    if dt is None and end / trial.dt > STIFF_STEPS and math.isinf(trials.measure(2.5 * trial.dt).error):
        warnings.append(
            f"The model is stiff: stability holds time.dt at {trial.dt:g}, or {end / trial.dt:,.0f} steps a run. The "
            "result is right, but an implicit solver would be faster than fixed-step RK4."
        )
    if backend.precision == "float32":
        error, worst = trials.difference(evaluator.on_host(trials.draws), trials.run(evaluator.grid))
        if error > rtol:
            warnings.append(
                f"float32 is not accurate enough for time.rtol = {rtol:g}: on the pilot draws it changes {worst} by "
                f"{error:.1e} of its size. Use precision=float64, or raise time.rtol if that will do."
            )
    return Step(evaluator, trial.dt, trial.error, tuple(warnings))


def _judge(trial: _Trial, rtol: float, chosen: bool) -> list[str]:
    if trial.error <= min(rtol, USELESS_ERROR):
        return []
    finding = f"halving time.dt = {trial.dt:g} changes {trial.worst} by {trial.error:.1e} of its size"
    remedy = "Lower time.dt, or set time.dt=auto."
    if math.isinf(trial.error):
        finding = f"with time.dt = {trial.dt:g}, runs blow up or go negative that a shorter step completes"
    if chosen:
        remedy = (
            "A shorter step helps little: the model may be stiff or chaotic, or the output may jump, be the time of a "
            "flat peak, or be zero but for rounding. Change the output or time.end, or raise time.rtol."
        )
    if trial.error > USELESS_ERROR:
        raise RunError(f"The step is too inaccurate: {finding}. {remedy}")
    return [f"The step misses time.rtol = {rtol:g}: {finding}. {remedy}"]


def _check_times(plan: Plan, pilot: Arrays, end: float) -> list[str]:
    """Refuse times that make no sense, and give the parameters that have a window past the run's end."""
    with np.errstate(all="ignore"):
        values = plan.inputs(pilot, np)
    for time, _ in plan.program.timeline.marks:
        if outside := [t for t in (np.min(values[time]), np.max(values[time])) if not 0 <= t <= end]:
            raise InputError(f"outputs: at() reads t = {outside[0]:g}, outside the run's 0 to {end:g}. Raise time.end.")
    for schedule in plan.program.timeline.schedules:
        for window in schedule.windows:
            if window.end and not np.all(values[window.end] >= values[window.start]):
                raise InputError(
                    f"interventions: in some draws the window on {schedule.param} ends before it starts. "
                    "Narrow the ranges, or write its end as start + duration."
                )
    schedules = plan.program.timeline.schedules
    return [s.param for s in schedules if any(np.min(values[window.start]) > end for window in s.windows)]


def _round_down(dt: float) -> float:
    decade = 10.0 ** math.floor(math.log10(dt))
    return float(f"{decade * max(step for step in (0.8, *_ROUND_STEPS) if step * decade <= dt * (1 + 1e-9)):.15g}")


class _Trials:
    """Runs the pilot draws with different steps. Those that fail with any step are left for the study to report."""

    def __init__(self, plan: Plan, backend: Backend, pilot: Arrays, end: float, save_at: np.ndarray) -> None:
        self.draws, self.end, self.save_at = pilot, end, save_at
        self.evaluator = Evaluator(plan, self.grid(end), backend)
        quantities = [node for probe in plan.program.probes for node in walk(probe.quantity)]
        self.timed = structure(plan.scenario.dynamics).depends_on_time or Name("t") in quantities
        self.sifted, self.dt = False, end
        self.offbeat: dict[int, Runs] = {}  # by the number of steps
        self.ignored: set[str] = set()

    def grid(self, dt: float) -> Grid:
        return Grid.regular(self.end, dt, self.save_at)

    def run(self, grid: Grid) -> Runs:
        return self.evaluator.on(grid).on_host(self.draws)

    def search(self, rtol: float) -> _Trial:
        shortest = self.end / FINEST_STEPS
        trials = [self.measure(_round_down(self.end / 100), sift=False)]
        while (last := trials[-1]).error > min(rtol, USELESS_ERROR) and last.dt > shortest:
            shrink = 0.25 if math.isinf(last.error) else np.clip(0.97 * (rtol / last.error) ** 0.25, 0.2, 0.95)
            trials.append(self.measure(max(_round_down(last.dt * shrink), shortest), sift=len(trials) > 1))
        if last.error > rtol:  # then shorter steps that gained nothing are not worth their time
            return next(trial for trial in trials if trial.error <= 2 * min(other.error for other in trials))
        if len(trials) > 1 and math.isinf(trials[-2].error):  # the stable steps may reach further than the last jump
            longer = self.measure(_round_down(2 * last.dt))
            return longer if longer.error <= rtol else last
        return last

    def measure(self, dt: float, sift: bool = True) -> _Trial:
        self.dt, grid = dt, self.grid(dt)
        runs = self.run(grid)
        if sift and runs.status.any() and not self.sifted:
            self._set_aside_hopeless(grid, runs.status != OK)
            runs = self.run(grid)
        error, worst = self.difference(runs, self.run(grid.halved()))
        if self.timed and error < math.inf:
            # Halving cannot see a forcing whose period divides the step, nor a pulse between its stages.
            longest = 0.0 if has_hidden_jumps(self.evaluator.plan.scenario.dynamics) else min(dt, self.end / 1000)
            offbeat = self.grid(max(longest, 2 * self.end / FINEST_STEPS) / 1.618034)
            if offbeat.steps > grid.steps:
                if offbeat.steps not in self.offbeat:
                    self.offbeat = {offbeat.steps: self.run(offbeat)}
                error, worst = max((error, worst), self.difference(runs, self.offbeat[offbeat.steps]))
        return _Trial(dt, error, worst)

    def difference(self, rough: Runs, exact: Runs) -> tuple[float, str]:
        if rough.status.any() or exact.status.any():
            return math.inf, "the outcome"
        plan = self.evaluator.plan
        labels = [*(f"outputs.{name}" for name in plan.formulas), *(f"`{label}`" for label in plan.series)]
        changes = [
            (np.abs(a - b).max(initial=0.0) / max(np.abs(b).max(initial=0.0), 1e-300), label)
            for a, b, label in zip(_quantities(rough), _quantities(exact), labels, strict=True)
        ]
        # Rounding error never converges, so an output that is nothing else says nothing about the step.
        error, worst = max((c for c in changes if c[0] < USELESS_ERROR or c[1] not in self.noise), default=(0.0, ""))
        self.ignored |= {label for change, label in changes if change > error}
        return float(error), worst

    @functools.cached_property
    def noise(self) -> set[str]:
        """The outputs, such as `final(S + I + R) - N`, that are smaller than the rounding error of their parts."""
        plan, random = self.evaluator.plan, np.random.default_rng(0)
        with np.errstate(all="ignore"):
            values = plan.inputs(self.draws, np) | dict.fromkeys(plan.steady, 1.0)
            parts = np.asarray(self.evaluator.backend.run(plan.program, values, self.grid(self.dt))[0])[:-1]
            jittered = parts * (1 + 1e-11 * random.normal(size=parts.shape))
            exact, moved = (plan.outputs(values, probes, np) for probes in (parts, jittered))
        return {
            f"outputs.{name}"
            for name in exact
            if np.max(np.abs(moved[name] - exact[name])) > 10 * np.max(np.abs(exact[name]))
        }

    def _set_aside_hopeless(self, grid: Grid, failed: np.ndarray) -> None:
        self.sifted, self.offbeat = True, {}
        for closer in (grid.halved().halved().halved(), finest(grid)):
            suspects = {name: row[failed] for name, row in self.draws.items()}
            failed[failed] = self.evaluator.on(closer).on_host(suspects).status != OK
            if not failed.any():
                return
        if failed.all():
            report = failure_report(
                self.evaluator.on(finest(grid)), tuple(self.draws), count_failures(self.draws, failed)
            )
            raise RunError(report.replace(" runs failed", " pilot runs failed", 1))
        self.draws = {name: row[~failed] for name, row in self.draws.items()}


def _quantities(runs: Runs) -> list[np.ndarray]:
    return [*runs.outputs, *runs.series.swapaxes(0, 1)]
