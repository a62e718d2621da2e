"""What Sobol indices and Shapley effects share: base points of several runs each, which double until they suffice."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ensemble.arrays import Array
from ensemble.evaluation.evaluator import Evaluator
from ensemble.evaluation.failures import count_failures, should_stop
from ensemble.model.dynamics import Arrays
from ensemble.solve.runner import Runner, Tally
from ensemble.uncertainty.replicates import Indices, widest_interval

FIRST_CHECK = 256  # in each replicate; fewer points than this give intervals too unsure to stop on


@dataclass(frozen=True, eq=False)
class Outcome:
    indices: Indices
    points: int  # base points that were run
    kept: int  # those without a failed run
    tally: Tally  # with the entries of `count_failures`, and `undefined` if any quantity ever was

    @property
    def history(self) -> np.ndarray:
        """Rows of the base points, the widest interval, and then the watched index of each output and group."""
        return self.tally["first_history"]


@dataclass(frozen=True)
class Refinement:
    """With a `tolerance`, the base points double until no interval's half-width is larger, or `n` is reached."""

    n: int
    replicates: int  # which share the n points, and take turns chunk by chunk
    tolerance: float | None
    on_failure: str
    watched: str  # the index whose history is kept
    outputs: int

    @property
    def first_points(self) -> int:
        """Those of each replicate when the intervals are first held against the tolerance."""
        return min(self.n // self.replicates, FIRST_CHECK if self.tolerance else self.n)

    def block(self, chunk_draws: int, runs_each: int) -> int:
        """The base points in a chunk: a power of two."""
        return min(self.first_points, 1 << max(1, chunk_draws // runs_each).bit_length() - 1)

    def stream(
        self, runner: Runner, work: Callable[[int], Tally], block: int, estimate: Callable[[Tally], Indices]
    ) -> tuple[Indices, Tally]:
        def indices(tally: Tally) -> Indices:
            with np.errstate(all="ignore"):  # no point may be left when failures are dropped
                return without_undefined(estimate(tally), tally)

        def until(done: int, tally: Tally) -> bool:
            if done.bit_count() > 1 or done < self.replicates:
                return should_stop(tally, self.on_failure)
            row = self.history_row(done * block, indices(tally))
            tally["first_history"] = np.vstack([*tally.get("first_history", ()), row])
            return should_stop(tally, self.on_failure) or self.is_narrow(row)

        tally = runner.fold(work, self.n // block, until)
        return indices(tally), tally

    def history_row(self, points: int, indices: Indices) -> np.ndarray:
        return np.r_[points, widest_interval(indices), indices[self.watched][: self.outputs].ravel()]

    def is_narrow(self, row: np.ndarray) -> bool:
        # A width of 0 means that nothing has varied yet, which more points may change.
        return self.tolerance is not None and row[0] >= FIRST_CHECK * self.replicates and 0 < row[1] <= self.tolerance


def run_points(evaluator: Evaluator, draws: Arrays, points: int) -> tuple[Tally, Array, np.ndarray | slice]:
    """The counts of runs, the results over (quantity, run of a point, base point), and the points that those are.

    A base point with a failed run is left out whole. An undefined result is counted, and stands as 0.
    """
    runs = evaluator(draws)
    tally, y = (
        count_failures(draws, runs.status),
        runs.columns(evaluator.backend.xp).reshape(evaluator.width, -1, points),
    )
    kept: np.ndarray | slice = slice(None)
    if tally["failed"]:  # on the host, since JAX would compile again for each new shape
        kept = np.flatnonzero(~np.asarray(runs.status).reshape(-1, points).any(axis=0))
        y = np.asarray(y)[..., kept]
    xp = y.__array_namespace__()
    if xp.isnan(y.sum()):
        tally["undefined"] = np.asarray(xp.isnan(y).sum(axis=(1, 2)))
        y = xp.nan_to_num(y)
    return tally, y, kept


def without_undefined(indices: Indices, tally: Tally) -> Indices:
    """A quantity that was undefined in any run has no indices."""
    undefined = np.reshape(tally.get("undefined", 0), (-1, 1)) > 0
    return {name: np.where(undefined, np.nan, values) for name, values in indices.items()}
