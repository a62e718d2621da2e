"""What the model predicts for each observation."""

import dataclasses
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ensemble.calibration.noise import LEAST_MEAN
from ensemble.calibration.observations import Observations, Observed
from ensemble.calibration.slopes import run_with_slopes
from ensemble.evaluation.choice import untried
from ensemble.evaluation.evaluator import Evaluator, Runs
from ensemble.evaluation.pilots import Settled
from ensemble.evaluation.plan import Plan
from ensemble.evaluation.request import Request
from ensemble.evaluation.settle import pilots_of, settle
from ensemble.evaluation.stepping import FixedSteps
from ensemble.model.dynamics import Arrays
from ensemble.solve.backends.backend import Backend
from ensemble.solve.program import MAX_STEPS

RETRIES = (8, 64)  # a run that fails is tried again with steps this many times shorter
_CURVE_POINTS = 300


class Prediction(NamedTuple):
    entry: Observed
    mean: np.ndarray  # (observation, draw)
    scale: np.ndarray  # (draw,)


@dataclass(frozen=True, eq=False)
class Predictor:
    """Runs the model up to the last observation. The plan's outputs are the noises' parameters."""

    observations: Observations
    evaluator: Evaluator

    @classmethod
    def of(cls, observations: Observations, drawn: tuple[str, ...], backend: Backend, request: Request) -> "Predictor":
        """Its steps are tried on nothing yet, since the priors' extremes may be wild. See `settle`."""
        scales = {f"scale{index}": entry.scale for index, entry in enumerate(observations.entries)}
        series = {entry.name: entry.quantity for entry in observations.entries}
        plan = Plan.of(observations.scenario, scales, drawn, series, "observe")
        pilots = pilots_of(plan, backend, {}, request, observations.times)
        steps = (FixedSteps(request.span / 200),) if request.is_rk4 else untried(pilots, request)
        return cls(observations, pilots.evaluator).by(pilots.evaluator.by(*steps))

    def by(self, evaluator: Evaluator) -> "Predictor":
        """Retries keep RK4's step, which suits the posterior, from ruling out faster rates before the data can."""
        if isinstance(steps := evaluator.stepping, FixedSteps):
            cuts = [cut for cut in RETRIES if evaluator.grid.steps * cut <= MAX_STEPS]
            evaluator = evaluator.by(steps, *(FixedSteps(steps.dt / cut) for cut in cuts))
        return dataclasses.replace(self, evaluator=evaluator)

    def settle(self, pilot: Arrays, request: Request) -> Settled:
        return settle(self.evaluator.plan, self.evaluator.backend, pilot, request, self.observations.times)

    def run(self, draws: Arrays) -> Runs:
        return self.evaluator.on_host(draws)

    def derivatives(self, point: Arrays) -> tuple[Runs, Runs]:
        return run_with_slopes(self.evaluator, point)

    def changes(self, runs: Runs) -> Iterator[Prediction]:
        """Each entry's part of some runs. This is linear, so it serves for their derivatives too."""
        for index, (entry, (ends, starts)) in enumerate(zip(self.observations.entries, self._rows, strict=True)):
            course = runs.series[:, index]
            yield Prediction(
                entry, course[ends] if starts is None else course[ends] - course[starts], runs.outputs[index]
            )

    def predictions(self, runs: Runs) -> list[Prediction]:
        """The same, as the means of the noise."""
        return [p._replace(mean=p.mean.clip(min=LEAST_MEAN)) if p.entry.noise.counts else p for p in self.changes(runs)]

    def curves(self, draw: Arrays) -> list[tuple[np.ndarray, np.ndarray]]:
        """One run's line for each entry: a level at many times, and a count for each of its intervals."""
        times = np.linspace(self.evaluator.grid.edges[0], self.observations.end, _CURVE_POINTS)
        dense = self.evaluator.saving(times).on_host(draw).series[..., 0].T
        return [
            (times, course) if entry.column.since is None else (entry.column.times, mean[:, 0])
            for (entry, mean, _), course in zip(self.changes(self.run(draw)), dense, strict=True)
        ]

    @functools.cached_property
    def _rows(self) -> list[tuple[np.ndarray, np.ndarray | None]]:
        find, columns = self.observations.times.searchsorted, [entry.column for entry in self.observations.entries]
        return [(find(column.times), None if column.since is None else find(column.since)) for column in columns]
