"""Two ways through a Sobol study, with the same points and estimators: SALib, and the streaming sums."""

import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np

from ensemble.evaluation.evaluator import OK, Evaluator
from ensemble.evaluation.failures import count_failures
from ensemble.solve.runner import Runner, Tally, merge
from ensemble.uncertainty.factors import Factors
from ensemble.uncertainty.refinement import Outcome, Refinement
from ensemble.uncertainty.replicates import Indices, jackknife, pooled, replicate_seeds
from ensemble.uncertainty.saltelli import SaltelliDesign, runs_per_point
from ensemble.uncertainty.sobol import SobolChunks, indices_of
from ensemble.uncertainty.statistics import varies

SALIB_DEFAULT_UP_TO = 2**14
SALIB_MAX_VALUES = 2**27  # in its design, its outputs or its bootstrap, all of which it holds at once


@dataclass(frozen=True, eq=False)
class SobolStudy:
    evaluator: Evaluator
    factors: Factors
    second_order: bool
    seed: int
    refinement: Refinement

    @property
    def seeds(self) -> list[int]:
        """One for each scrambling of the sequence."""
        return [self.seed] if self.refinement.replicates == 1 else replicate_seeds(self.seed)

    @property
    def runs_each(self) -> int:
        return runs_per_point(self.factors, self.second_order)

    def streaming(self, runner: Runner) -> Outcome:
        refinement, seeds = self.refinement, self.seeds
        block, each = refinement.block(self.evaluator.chunk_draws, self.runs_each), refinement.n // len(seeds)
        designs = [SaltelliDesign.of(self.factors, self.second_order, each, block, seed) for seed in seeds]
        pilot = self.evaluator.on_host(self.factors.pilot())
        centre = np.nan_to_num(np.median(pilot.columns()[:, pilot.status == OK], axis=1))
        of_sums = partial(indices_of, centre=centre, precision=self.evaluator.backend.precision)
        estimate = of_sums if len(seeds) == 1 else partial(pooled, estimate=of_sums)
        indices, tally = refinement.stream(runner, SobolChunks(self.evaluator, designs, centre), block, estimate)
        kept = sum(sums[0, 0, 0] for name, sums in tally.items() if name.startswith("moments"))
        return Outcome(indices, int(tally["runs"]) // self.runs_each, int(kept), tally)

    def with_salib(self, runner: Runner) -> Outcome:
        refinement, unit = self.refinement, np.stack([self._sample(seed) for seed in self.seeds], axis=1)
        done, points, history = 0, refinement.first_points, []
        tally: Tally = {}
        y, replicates = np.empty((self.evaluator.width, 0, self.runs_each)), np.empty(0, int)
        while True:
            draws = self.factors.transform(unit[done:points].reshape(-1, len(self.factors.names)).T)
            runs = self.evaluator.in_chunks(draws, runner)
            kept = np.flatnonzero(~runs.status.reshape(-1, self.runs_each).any(axis=1))
            y = np.concatenate([y, runs.columns().reshape(len(y), -1, self.runs_each)[:, kept]], axis=1)
            replicates = np.r_[replicates, kept % refinement.replicates]
            tally = merge(tally, count_failures(draws, runs.status)) | {"undefined": np.isnan(y).sum(axis=(1, 2))}
            indices, total = self._estimate(y, replicates), points * refinement.replicates
            history.append(refinement.history_row(total, indices))
            has_failed = tally["failed"] and refinement.on_failure != "drop"
            if total == refinement.n or refinement.is_narrow(history[-1]) or has_failed:
                return Outcome(indices, total, y.shape[1], tally | {"first_history": np.array(history)})
            done, points = points, 2 * points

    def _sample(self, seed: int) -> np.ndarray:
        """One scrambling's design, over (base point, run of a point, factor)."""
        from SALib.sample import sobol

        count, size = self.refinement.n // self.refinement.replicates, len(self.factors.names)
        unit = sobol.sample(self.factors.salib_problem, count, calc_second_order=self.second_order, seed=seed)
        unit = unit.reshape(count, -1, size)
        if len(self.factors.groups) == 1 < size:  # SALib samples one group as none; its AB is B and its BA is A
            return unit[:, [0, -1, 0, -1] if self.second_order else [0, -1, -1]]
        return unit

    def _estimate(self, y: np.ndarray, replicates: np.ndarray) -> Indices:
        if self.refinement.replicates == 1:
            return self._analyse(y, resamples=100)
        without_each = [self._analyse(y[:, replicates != left_out]) for left_out in range(self.refinement.replicates)]
        return jackknife(self._analyse(y), without_each)

    def _analyse(self, y: np.ndarray, resamples: int = 2) -> Indices:
        """From results over (quantity, base point, run of a point). SALib always bootstraps, at least twice."""
        from SALib.analyze import sobol

        size, problem = len(self.factors.groups), self.factors.salib_problem
        pairs = np.triu_indices(size, 1)
        shapes = {"S1": size, "ST": size} | ({"S2": len(pairs[0])} if self.second_order and size > 1 else {})
        indices = {
            name + end: np.full((len(y), shape), np.nan) for name, shape in shapes.items() for end in ("", "_conf")
        }
        for quantity, values in enumerate(y):
            if np.isnan(values).any() or not varies(values[:, [0, -1]], self.evaluator.backend.precision):
                continue
            with warnings.catch_warnings(action="ignore"):
                # SALib's analyser takes a seed of 0 for no seed at all.
                found = sobol.analyze(problem, values.ravel(), self.second_order, resamples, seed=self.seed + 1)
            for name, array in indices.items():
                array[quantity] = found[name][pairs] if name.startswith("S2") else found[name]
        return indices
