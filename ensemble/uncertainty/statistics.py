"""Moments, quantiles and exceedances of any number of draws, in constant memory.

Quantiles come from counts at fixed marks, which are order statistics of a leading sample. Counts are exact and add
up in any order, and a quantile is interpolated between the two marks that enclose it. So its error, as a rank, is
below the share of draws between those marks: that bound is computed, and is about 1 / MARKS.

NaN stands for a quantity that is undefined in a draw. It is counted, and the statistics are those of the other draws.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ensemble.arrays import Array, Namespace
from ensemble.solve.runner import Tally

MARKS = 1024
Z95 = 1.959963984540054
# An output whose standard deviation is below this share of its size varies by rounding error alone.
CONSTANT = {"float64": 1e-12, "float32": 1e-6}
_COUNTS = ("kept", "undefined", "passed", "below", "up_to")
_LARGEST = np.finfo(float).max

Thresholds = tuple[tuple[int, float], ...]  # a quantity's row, and a value that it may pass


def varies(values: np.ndarray, precision: str) -> bool:
    """Whether the values are all defined, and differ by more than rounding error."""
    return bool(values.size and values.std() > CONSTANT[precision] * abs(values.mean()))


def marks_of(sample: np.ndarray) -> np.ndarray:
    """For each row of a sample, evenly spaced order statistics, and closer ones in the tails."""
    if not (count := sample.shape[1]):
        return np.zeros((len(sample), 1))
    tails = np.geomspace(1 / count, min(1, 16 / MARKS), 32)
    levels = np.union1d(np.linspace(0, 1, MARKS + 1), np.r_[tails, 1 - tails])
    defined = count - np.isnan(sample).sum(axis=1, keepdims=True)  # NaN sorts last
    places = np.unique(np.round(levels * (count - 1)).astype(int)) * defined // count
    return np.nan_to_num(np.take_along_axis(np.sort(sample, axis=1), places, axis=1))


def tally_sample(sample: Array, marks: np.ndarray, thresholds: Thresholds = ()) -> Tally:
    """The statistics of a sample with one row for each quantity. Sums are taken about the middle mark."""
    if not sample.shape[1]:
        return {}
    xp = sample.__array_namespace__()
    ordered = xp.sort(sample, axis=1)
    centred = ordered - marks[:, [marks.shape[1] // 2]]
    tally = {"kept": sample.shape[1], "min_value": ordered[:, 0], "max_value": ordered[:, -1]}
    if xp.isnan(ordered[:, -1]).any():
        undefined = xp.isnan(ordered)
        centred = xp.where(undefined, 0, centred)
        tally |= {
            "undefined": undefined.sum(axis=1),
            "min_value": xp.where(undefined[:, 0], _LARGEST, ordered[:, 0]),
            "max_value": xp.where(undefined, -_LARGEST, ordered).max(axis=1),
        }
    tally |= {
        "passed": [(sample[row] > level).sum() for row, level in thresholds],
        "sum": centred.sum(axis=1),
        "squares": xp.einsum("ij,ij->i", centred, centred),
        "below": _ranks(ordered, marks, "left", xp),
        "up_to": _ranks(ordered, marks, "right", xp),  # the two differ where many draws share a value
    }
    return {name: np.array(value, np.int64 if name in _COUNTS else float) for name, value in tally.items()}


def _ranks(ordered: Array, marks: np.ndarray, side: Literal["left", "right"], xp: Namespace) -> "Array | list[Array]":
    if xp is np:
        return [row.searchsorted(at, side) for row, at in zip(ordered, marks, strict=True)]
    import jax

    return jax.vmap(lambda row, at: xp.searchsorted(row, at, side))(ordered, marks)


def tally_replicates(sample: Array, replicates: int, xp: Namespace) -> Tally:
    """Sums for the standard error of the mean, where draw i belongs to replicate i mod `replicates`."""
    padded = xp.pad(sample, ((0, 0), (0, -sample.shape[1] % replicates)), constant_values=np.nan)
    parts = padded.reshape(len(sample), -1, replicates)
    sums = {"replicate_sum": xp.nansum(parts, axis=1), "replicate_count": (~xp.isnan(parts)).sum(axis=1)}
    return {name: np.asarray(value) for name, value in sums.items()}


@dataclass(frozen=True, eq=False)
class Statistics:
    """Each result has one element, or row, for each quantity: NaN for one that is never defined."""

    tally: Tally
    marks: np.ndarray

    @property
    def count(self) -> int:
        return int(self.tally.get("kept", 0))

    @property
    def defined(self) -> np.ndarray:
        """The draws in which each quantity has a value."""
        return self.count - self.tally.get("undefined", np.zeros(len(self.marks), int))

    @property
    def mean(self) -> np.ndarray:
        return self.marks[:, self.marks.shape[1] // 2] + self.tally["sum"] / _or_nan(self.defined)

    @property
    def sd(self) -> np.ndarray:
        squares = np.maximum(self.tally["squares"] - self.tally["sum"] ** 2 / _or_nan(self.defined), 0)
        return np.sqrt(squares / _or_nan(self.defined - 1))

    @property
    def standard_error(self) -> np.ndarray:
        """Of the mean. With replicates it comes from their scatter, for the quantities that have their sums."""
        if "replicate_sum" not in self.tally:
            return self.sd / np.sqrt(_or_nan(self.defined))
        sums, counts = self.tally["replicate_sum"], self.tally["replicate_count"]
        total, used = _or_nan(counts.sum(axis=1)), np.count_nonzero(counts, axis=1)
        excess = sums - counts * (sums.sum(axis=1) / total)[:, None]
        return np.sqrt((excess**2).sum(axis=1) * used / _or_nan(used - 1)) / total

    @property
    def extremes(self) -> np.ndarray:
        """Rows of the least and the largest value."""
        return np.where(self.defined[:, None] > 0, np.c_[self.tally["min_value"], self.tally["max_value"]], np.nan)

    def quantiles(self, levels: Sequence[float]) -> tuple[np.ndarray, float]:
        """The quantiles, and the bound on their error as a share of the draws."""
        found, bound, counts = np.full((len(self.marks), len(levels)), np.nan), 0.0, self.defined
        for row in np.flatnonzero(counts).tolist():
            ranks, (known, values) = np.asarray(levels) * (counts[row] - 1), self._order_statistics(row, counts[row])
            found[row] = np.interp(ranks, known, values)
            after = np.searchsorted(known, ranks).clip(1, len(known) - 1)
            gaps = np.where(values[after] > values[after - 1], known[after] - known[after - 1] - 1, 0)
            bound = max(bound, gaps.max(initial=0) / counts[row])
        return found, bound

    def histogram(self, row: int, bins: int = 50, log: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Even edges over all but the outermost thousandths, and the share of all the draws between each pair.

        With `log`, they are even on a log axis if all are positive.
        """
        if not (count := self.defined[row]):
            return np.linspace(0, 1, bins + 1), np.zeros(bins)
        known, values = self._order_statistics(row, count)
        low, high = np.interp(np.array([0.001, 0.999]) * (count - 1), known, values)
        margin = 0.0 if high - low > 1e-9 * abs(high) else 0.05 * abs(high) or 0.5
        edges = (np.geomspace if log and low > 0 else np.linspace)(low - margin, high + margin, bins + 1)
        up_to = np.interp(np.r_[np.nextafter(edges[0], -np.inf), edges[1:]], values, known + 1, left=0)
        return edges, np.diff(up_to) / self.count

    def _order_statistics(self, row: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The ranks, from 0, whose values are known exactly, and those values."""
        tally, (least, largest) = self.tally, (self.tally[end][row] for end in ("min_value", "max_value"))
        ranks = np.r_[0, np.c_[tally["below"][row], tally["up_to"][row] - 1].ravel(), count - 1]
        values = np.r_[least, self.marks[row].repeat(2), largest]
        ranks, first = np.unique(ranks.clip(0, count - 1), return_index=True)
        return ranks, values[first].clip(least, largest)


def _or_nan(counts: np.ndarray) -> np.ndarray:
    return np.where(counts > 0, counts, np.nan)


def wilson_interval(successes: int, trials: int) -> tuple[float, float]:
    """The 95% score interval for a probability (Wilson, 1927), which stays sensible at 0 and 1."""
    from scipy.stats import binomtest

    low, high = binomtest(successes, trials).proportion_ci(method="wilson")
    return float(low), float(high)
