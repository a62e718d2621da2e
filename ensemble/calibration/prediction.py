"""What the model predicts for each observation."""

import dataclasses
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ensemble.calibration.noise import LEAST_MEAN
from ensemble.calibration.observations import Observations, Observed
from ensemble.calibration.slopes import run_with_slopes
from ensemble.evaluation.evaluator import OK, Evaluator, Runs
from ensemble.evaluation.plan import Plan
from ensemble.evaluation.step_size import Step, settle_step
from ensemble.model.dynamics import Arrays
from ensemble.solve.backends.backend import Backend
from ensemble.solve.program import MAX_STEPS, Grid

RETRIES = (8, 64)  # a run that fails is tried again with steps this many times shorter
_CURVE_POINTS = 300


class Prediction(NamedTuple):
    entry: Observed
    mean: np.ndarray  # (observation, draw)
    scale: np.ndarray  # (draw,)


@dataclass(frozen=True, eq=False)
class Predictor:
    """Runs the model from t = 0 to the last observation. The plan's outputs are the noises' parameters."""

    observations: Observations
    plan: Plan
    backend: Backend
    dt: float

    @classmethod
    def of(cls, observations: Observations, drawn: tuple[str, ...], backend: Backend) -> "Predictor":
        scales = {f"scale{index}": entry.scale for index, entry in enumerate(observations.entries)}
        series = {entry.name: entry.quantity for entry in observations.entries}
        plan = Plan.of(observations.scenario, scales, drawn, series, "observe")
        return cls(observations, plan, backend, observations.end / 200)

    def with_step(self, dt: float) -> "Predictor":
        return dataclasses.replace(self, dt=dt)

    def settle(self, pilot: Arrays, dt: float | None, rtol: float) -> Step:
        return settle_step(self.plan, self.backend, pilot, self.observations.end, dt, rtol, self.observations.times)

    @functools.cached_property
    def evaluators(self) -> list[Evaluator]:
        end, times = self.observations.end, self.observations.times
        steps = [self.dt, *(self.dt / cut for cut in RETRIES if end * cut / self.dt <= MAX_STEPS)]
        return [Evaluator(self.plan, Grid.regular(end, dt, times), self.backend) for dt in steps]

    def run(self, draws: Arrays) -> Runs:
        """Retries keep the step, which suits the posterior, from ruling out faster rates before the data can."""
        runs = self.evaluators[0].on_host(draws)
        for finer in self.evaluators[1:]:
            if not (failed := runs.status != OK).any():
                break
            runs = Runs(*map(np.array, runs))
            retried = finer.on_host({name: row[failed] for name, row in draws.items()})
            for whole, part in zip(runs, retried, strict=True):
                whole[..., failed] = part
        return runs

    def derivatives(self, point: Arrays) -> tuple[Runs, Runs]:
        for evaluator in self.evaluators:
            run, slopes = run_with_slopes(evaluator, point)
            if run.status[0] == OK:
                break
        return run, slopes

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
        end = self.observations.end
        times = np.linspace(0, end, _CURVE_POINTS)
        dense = self.evaluators[0].on(Grid.regular(end, self.dt, times)).on_host(draw).series[..., 0].T
        return [
            (times, course) if entry.column.since is None else (entry.column.times, mean[:, 0])
            for (entry, mean, _), course in zip(self.changes(self.run(draw)), dense, strict=True)
        ]

    @functools.cached_property
    def _rows(self) -> list[tuple[Any, Any]]:
        find, columns = self.observations.times.searchsorted, [entry.column for entry in self.observations.entries]
        return [(find(column.times), None if column.since is None else find(column.since)) for column in columns]
