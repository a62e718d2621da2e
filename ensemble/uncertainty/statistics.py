"""Moments, quantiles and exceedances of any number of draws, in constant memory.

Quantiles come from counts at fixed marks, which are order statistics of a leading sample. Counts are exact and add
up in any order, and a quantile is interpolated between the two marks that enclose it. So its error, as a rank, is
below the share of draws between those marks: that bound is computed, and is about 1 / MARKS.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ensemble.arrays import Array, Namespace
from ensemble.evaluation.evaluator import OK, Evaluator
from ensemble.evaluation.failures import check_failures, count_failures, should_stop
from ensemble.model.dynamics import Arrays
from ensemble.solve.runner import Runner, Tally
from ensemble.uncertainty.sampling import Source

MARKS = 1024
# The leading draws are kept whole, and place the marks for the quantiles of all the rest.
MOST_KEPT_DRAWS, MOST_KEPT_VALUES = 2**16, 2**23
Z95 = 1.959963984540054

Thresholds = tuple[tuple[int, float], ...]  # a quantity's row, and a value that it may pass


def marks_of(sample: np.ndarray) -> np.ndarray:
    """For each row of a sample, evenly spaced order statistics, and closer ones in the tails."""
    count = sample.shape[1]
    tails = np.geomspace(1 / count, min(1, 16 / MARKS), 32)
    levels = np.union1d(np.linspace(0, 1, MARKS + 1), np.r_[tails, 1 - tails])
    return np.sort(sample, axis=1)[:, np.unique(np.round(levels * (count - 1)).astype(int))]


def tally_sample(sample: Array, marks: np.ndarray, thresholds: Thresholds = (), xp: Namespace = np) -> Tally:
    """The statistics of a sample with one row for each quantity. Sums are taken about the middle mark."""
    if not sample.shape[1]:
        return {}
    ordered = xp.sort(sample, axis=1)
    centred = ordered - marks[:, [marks.shape[1] // 2]]
    tally = {
        "kept": sample.shape[1],
        "passed": [(sample[row] > level).sum() for row, level in thresholds],
        "sum": centred.sum(axis=1),
        "squares": xp.einsum("ij,ij->i", centred, centred),
        "min_value": ordered[:, 0],
        "max_value": ordered[:, -1],
        "below": _ranks(ordered, marks, "left", xp),
        "up_to": _ranks(ordered, marks, "right", xp),  # the two differ where many draws share a value
    }
    return {
        name: np.array(value, np.int64 if name in ("kept", "passed", "below", "up_to") else float)
        for name, value in tally.items()
    }


def _ranks(ordered: Array, marks: np.ndarray, side: Literal["left", "right"], xp: Namespace) -> "Array | list[Array]":
    if xp is np:
        return [row.searchsorted(at, side) for row, at in zip(ordered, marks, strict=True)]
    import jax

    return jax.vmap(lambda row, at: xp.searchsorted(row, at, side))(ordered, marks)


@dataclass(frozen=True, eq=False)
class EnsembleChunks:
    """The work of one chunk."""

    evaluator: Evaluator
    source: Source
    marks: np.ndarray
    thresholds: Thresholds

    @property
    def count(self) -> int:
        return -(-self.source.count // self.evaluator.chunk_draws)

    def __call__(self, chunk: int) -> Tally:
        size, xp = self.evaluator.chunk_draws, self.evaluator.backend.xp
        with self.evaluator.backend.placed(chunk):
            draws = self.source.draws(chunk * size, size, xp)
            runs = self.evaluator(draws)
            tally = count_failures(draws, runs.status)
            sample = runs.columns(xp)[:, runs.status == OK] if tally["failed"] else runs.columns(xp)
            return tally | tally_sample(sample, self.marks, self.thresholds, xp)


@dataclass(frozen=True, eq=False)
class Statistics:
    """Each result has one element, or row, for each quantity."""

    tally: Tally
    marks: np.ndarray

    @property
    def count(self) -> int:
        return int(self.tally["kept"])

    @property
    def mean(self) -> np.ndarray:
        return self.marks[:, self.marks.shape[1] // 2] + self.tally["sum"] / self.count

    @property
    def sd(self) -> np.ndarray:
        squares = np.maximum(self.tally["squares"] - self.tally["sum"] ** 2 / self.count, 0)
        return np.sqrt(squares / (self.count - 1 or np.nan))

    def quantiles(self, levels: Sequence[float]) -> tuple[np.ndarray, float]:
        """The quantiles, and the bound on their error as a share of the draws."""
        ranks = np.asarray(levels) * (self.count - 1)
        found, bound = [], 0.0
        for row in range(len(self.marks)):
            known, values = self._order_statistics(row)
            found.append(np.interp(ranks, known, values))
            after = np.searchsorted(known, ranks).clip(1, len(known) - 1)
            gaps = np.where(values[after] > values[after - 1], known[after] - known[after - 1] - 1, 0)
            bound = max(bound, gaps.max(initial=0) / self.count)
        return np.array(found), bound

    def histogram(self, row: int, bins: int = 50) -> tuple[np.ndarray, np.ndarray]:
        """Even edges over all but the outermost thousandths, and the share of the draws between each pair."""
        known, values = self._order_statistics(row)
        low, high = np.interp(np.array([0.001, 0.999]) * (self.count - 1), known, values)
        margin = 0.0 if high - low > 1e-9 * abs(high) else 0.05 * abs(high) or 0.5
        edges = np.linspace(low - margin, high + margin, bins + 1)
        up_to = np.interp(np.r_[np.nextafter(edges[0], -np.inf), edges[1:]], values, known + 1, left=0)
        return edges, np.diff(up_to) / self.count

    def _order_statistics(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        """The ranks, from 0, whose values are known exactly, and those values."""
        tally = self.tally
        ranks = np.r_[0, np.c_[tally["below"][row], tally["up_to"][row] - 1].ravel(), self.count - 1]
        values = np.r_[tally["min_value"][row], self.marks[row].repeat(2), tally["max_value"][row]]
        ranks, first = np.unique(ranks, return_index=True)
        return ranks, values[first]


@dataclass(frozen=True, eq=False)
class EnsembleOutcome:
    statistics: Statistics
    quantiles: np.ndarray  # (quantity, level)
    rank_error: float
    draws: Arrays  # the leading ones
    outputs: np.ndarray  # theirs; NaN where a run failed


def run_ensemble(
    evaluator: Evaluator,
    source: Source,
    thresholds: Thresholds,
    levels: Sequence[float],
    runner: Runner,
    on_failure: str,
) -> EnsembleOutcome:
    draws = source.draws(0, min(MOST_KEPT_DRAWS, MOST_KEPT_VALUES // evaluator.width), np)
    runs = evaluator.in_chunks(draws, runner)
    tally, sample = count_failures(draws, runs.status), runs.columns()[:, runs.status == OK]
    if not sample.size:
        check_failures(evaluator, source.names, tally, on_failure)
    marks, kept = marks_of(sample), np.where(runs.status == OK, runs.outputs, np.nan)
    if len(runs.status) == source.count:
        statistics = Statistics(tally | tally_sample(sample, marks, thresholds), marks)
        return EnsembleOutcome(statistics, np.quantile(sample, levels, axis=1).T, 0.0, draws, kept)
    chunks = EnsembleChunks(evaluator, source, marks, thresholds)
    statistics = Statistics(runner.fold(chunks, chunks.count, lambda _, total: should_stop(total, on_failure)), marks)
    return EnsembleOutcome(statistics, *statistics.quantiles(levels), draws, kept)


def wilson_interval(successes: int, trials: int) -> tuple[float, float]:
    """The 95% score interval for a probability (Wilson, 1927), which stays sensible at 0 and 1."""
    from scipy.stats import binomtest

    low, high = binomtest(successes, trials).proportion_ci(method="wilson")
    return float(low), float(high)
