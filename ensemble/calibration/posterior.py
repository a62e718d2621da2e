"""The posterior density, for batches of points and with derivatives at one. Points are in free coordinates."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ensemble.calibration.noise import LEAST_MEAN
from ensemble.calibration.prediction import Predictor
from ensemble.calibration.priors import Prior
from ensemble.evaluation.evaluator import OK, Runs
from ensemble.model.dynamics import Arrays


class Local(NamedTuple):
    """The log density about a point. `curvature` is Fisher's information and the priors', so it is never negative."""

    height: float
    slope: np.ndarray
    curvature: np.ndarray
    information: np.ndarray  # the data's part of it


@dataclass
class RunCount:
    runs: int = 0
    failed: int = 0


@dataclass(frozen=True, eq=False)
class Posterior:
    """With `free`, a density is that of the free coordinates, as a sampler needs; without, that of the values.

    A value whose prior has a pole always counts by its free coordinate, in which it has a finite mode.
    """

    predictor: Predictor
    priors: Mapping[str, Prior]
    count: RunCount

    def values(self, points: np.ndarray) -> Arrays:
        """The values by name. The last axis of `points` is over the priors."""
        return {name: prior.place(z).value for (name, prior), z in zip(self.priors.items(), points.T, strict=True)}

    def within_reach(self, point: np.ndarray) -> np.ndarray:
        return np.array([prior.within_reach(z) for prior, z in zip(self.priors.values(), point, strict=True)])

    @np.errstate(all="ignore")
    def log_density(self, points: np.ndarray, free: bool = True) -> np.ndarray:
        """One number for each row, but for a constant. A point whose run fails is impossible."""
        if len(points) > (size := self.predictor.evaluator.chunk_draws):
            return np.concatenate([self.log_density(points[i : i + size], free) for i in range(0, len(points), size)])
        draws, total = {}, np.zeros(len(points))
        for (name, prior), z in zip(self.priors.items(), points.T, strict=True):
            draws[name], stretch, _ = prior.place(z)
            total += prior.density(draws[name]).log + (np.log(np.abs(stretch)) if free or prior.has_pole else 0)
        runs = self.predictor.run(draws)
        self.count.runs += len(points)
        self.count.failed += int(np.count_nonzero(runs.status))
        total += self.log_likelihood(runs)
        return np.where((runs.status == OK) & np.isfinite(total), total, -np.inf)

    def log_likelihood(self, runs: Runs) -> np.ndarray:
        terms = [
            entry.noise.log_density(entry.column.values[:, None], mean, scale).sum(axis=0)
            for entry, mean, scale in self.predictor.predictions(runs)
        ]
        return np.sum(terms, axis=0)

    @np.errstate(all="ignore")
    def about(self, point: np.ndarray, free: bool) -> Local:
        """The model's derivatives come from forward autodiff through the integration."""
        value, stretch, bend = np.array([p.place(z) for p, z in zip(self.priors.values(), point, strict=True)]).T
        log_prior, prior_slope, prior_curvature = np.array(
            [prior.density(x) for prior, x in zip(self.priors.values(), value, strict=True)]
        ).T
        run, tangents = self.predictor.derivatives(dict(zip(self.priors, value, strict=True)))
        self.count.runs += 1
        tangents = Runs(tangents.outputs * stretch, tangents.series * stretch, tangents.status)
        if run.status[0] == OK and not np.isfinite(tangents.series).all():  # as for the root of an empty state
            tangents = self._differences(point)
        slope, information = self._score(run, tangents)
        freed = np.array([free or prior.has_pole for prior in self.priors.values()])
        height = self.log_likelihood(run)[0] + log_prior.sum() + np.log(np.abs(stretch[freed])).sum()
        slope += prior_slope * stretch + bend * freed
        curvature = information + np.diag(prior_curvature * stretch**2)
        if run.status[0] != OK or not np.isfinite([height, *slope, *curvature.flat]).all():
            return Local(-np.inf, np.zeros(len(point)), np.eye(len(point)), np.eye(len(point)))
        return Local(float(height), slope, curvature, information)

    def _score(self, run: Runs, tangents: Runs) -> tuple[np.ndarray, np.ndarray]:
        """The log likelihood's gradient, and Fisher's information."""
        size = len(self.priors)
        slope, information = np.zeros(size), np.zeros((size, size))
        pairs = zip(self.predictor.predictions(run), self.predictor.changes(tangents), strict=True)
        for (entry, means, (scale,)), (_, d_mean, d_scale) in pairs:
            noise, y, mean = entry.noise, entry.column.values, means[:, 0]
            weight = np.where(noise.counts & (mean <= LEAST_MEAN), 0, 1 / noise.variance(mean, scale))
            by_scale, scale_weight = noise.by_scale(y, mean, scale)
            slope += (weight * (y - mean)) @ d_mean + by_scale.sum() * d_scale
            information += (weight * d_mean.T) @ d_mean + scale_weight.sum() * np.outer(d_scale, d_scale)
        return slope, information

    def _differences(self, point: np.ndarray, step: float = 1e-5) -> Runs:
        above, below = (self.predictor.run(self.values(point + h * np.eye(len(point)))) for h in (step, -step))
        return Runs(
            (above.outputs - below.outputs) / (2 * step), (above.series - below.series) / (2 * step), above.status
        )
