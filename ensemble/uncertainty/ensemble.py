"""Running an ensemble: a study, and any scenarios on the very same draws."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ensemble.arrays import Array, Namespace
from ensemble.evaluation.evaluator import OK, Evaluator, Runs
from ensemble.evaluation.failures import check_failures, count_failures, should_stop
from ensemble.model.dynamics import Arrays
from ensemble.solve.runner import Runner, Tally
from ensemble.uncertainty.replicates import labelled, part_of
from ensemble.uncertainty.sampling import Source
from ensemble.uncertainty.statistics import Statistics, Thresholds, marks_of, tally_replicates, tally_sample

# The leading draws are kept whole, and place the marks for the quantiles of all the rest.
MOST_KEPT_DRAWS, MOST_KEPT_VALUES = 2**16, 2**23

Run = Callable[[Evaluator, Arrays], Runs]


@dataclass(frozen=True, eq=False)
class Alternative:
    """A scenario. Its quantities are its outputs, and then their differences from the study's."""

    evaluator: Evaluator
    drawn: tuple[str, ...]  # the drawn values that it does not set itself
    accuracy: float  # outputs that differ by less than this share of their size count as equal

    def sample(self, draws: Arrays, base: Runs, run: Run, xp: Namespace) -> tuple[Tally, Array, Array]:
        """The counts of its runs, its quantities, and the draws in which neither it nor the study failed."""
        runs = run(self.evaluator, own := {name: draws[name] for name in self.drawn})
        status, outputs = (
            xp.where(base.status == OK, runs.status, OK),
            xp.broadcast_to(runs.outputs, base.outputs.shape),
        )
        kept, difference = (base.status == OK) & (status == OK), outputs - base.outputs
        least = self.accuracy * xp.maximum(abs(outputs), abs(base.outputs))
        signs = {"lower": difference < -least, "higher": difference > least}
        counts = {name: np.asarray((holds & kept).sum(axis=1)) for name, holds in signs.items()}
        return count_failures(own, status) | counts, xp.concatenate([outputs, difference]), kept


@dataclass(frozen=True, eq=False)
class Described:
    statistics: Statistics
    quantiles: np.ndarray  # (quantity, level)
    rank_error: float


@dataclass(frozen=True, eq=False)
class EnsembleOutcome:
    study: Described
    alternatives: list[Described]
    draws: Arrays  # the leading ones
    outputs: np.ndarray  # the study's for those; NaN where a run failed


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Called with a chunk's number, it does that chunk's work."""

    evaluator: Evaluator
    source: Source
    thresholds: Thresholds = ()
    alternatives: Sequence[Alternative] = ()
    marks: Sequence[np.ndarray] = ()  # the study's, and then each alternative's; `run` places them

    def __call__(self, chunk: int) -> Tally:
        size = min(self.evaluator.chunk_draws, self.source.count - chunk * self.evaluator.chunk_draws)
        return self.evaluator.backend.resident(chunk, size, partial(self._tally, chunk))

    def run(self, levels: Sequence[float], runner: Runner, on_failure: str) -> EnsembleOutcome:
        draws = self.source.draws(0, min(MOST_KEPT_DRAWS, MOST_KEPT_VALUES // self.evaluator.width), np)
        runs = self.evaluator.in_chunks(draws, runner)
        if (runs.status != OK).all():
            check_failures(self.evaluator, self.source.names, count_failures(draws, runs.status), on_failure)
        samples = self._samples(draws, runs, lambda evaluator, own: evaluator.in_chunks(own, runner), np)
        with np.errstate(all="ignore"):
            if len(runs.status) == self.source.count:
                found = [self._exact(index, *pair, levels) for index, pair in enumerate(samples)]
            else:
                marks = [marks_of(np.asarray(sample)) for _, sample in samples]
                found = replace(self, marks=marks)._streamed(levels, runner, on_failure)
        return EnsembleOutcome(found[0], found[1:], draws, np.where(runs.status == OK, runs.outputs, np.nan))

    def _tally(self, chunk: int, xp: Namespace) -> Tally:
        size, total = self.evaluator.chunk_draws, Tally()
        draws = self.source.draws(chunk * size, size, xp)
        for index, (tally, sample) in enumerate(self._samples(draws, self.evaluator(draws), Evaluator.__call__, xp)):
            tally |= tally_sample(sample, self.marks[index], () if index else self.thresholds)
            total |= labelled(tally, index) if index else tally
        return total

    def _samples(self, draws: Arrays, runs: Runs, run: Run, xp: Namespace) -> Iterator[tuple[Tally, Array]]:
        """The counts and the quantities of the study, and then of each alternative, without the failed draws."""

        def screened(tally: Tally, sample: Array, kept: Array, leading: int) -> tuple[Tally, Array]:
            if self.source.replicates > 1:
                tally |= tally_replicates(xp.where(kept, sample[:leading], np.nan), self.source.replicates, xp)
            # Failed draws are left out on the host, since JAX would compile again for each new shape.
            return tally, sample if kept.all() else np.asarray(sample)[:, np.asarray(kept)]

        yield screened(count_failures(draws, runs.status), runs.columns(xp), runs.status == OK, len(runs.outputs))
        for alternative in self.alternatives:
            yield screened(*alternative.sample(draws, runs, run, xp), 2 * len(runs.outputs))

    def _exact(self, index: int, tally: Tally, sample: Array, levels: Sequence[float]) -> Described:
        marks = marks_of(sample := np.asarray(sample))
        statistics = Statistics(tally | tally_sample(sample, marks, () if index else self.thresholds), marks)
        quantile = np.quantile if (statistics.defined == statistics.count).all() and sample.size else np.nanquantile
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of a quantity that is never defined
            return Described(statistics, quantile(sample, levels, axis=1).T, 0.0)

    def _streamed(self, levels: Sequence[float], runner: Runner, on_failure: str) -> list[Described]:
        chunks = -(-self.source.count // self.evaluator.chunk_draws)
        tally = runner.fold(self, chunks, lambda _, total: should_stop(total, on_failure))
        found = [Statistics(part_of(tally, index) if index else tally, marks) for index, marks in enumerate(self.marks)]
        return [Described(statistics, *statistics.quantiles(levels)) for statistics in found]
