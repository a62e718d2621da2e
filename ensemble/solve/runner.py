"""The chunk runner. A chunk's work is a pure function of its number, and results are taken in order.

So threads, devices, a cluster and resuming all give the same numbers.
"""

import collections
import itertools
import os
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

CHUNK_DRAWS = 2**15
CHUNK_VALUES = 2**21  # fewer draws go in a chunk when each keeps many numbers

# Statistics of some chunks. An entry merges by its name's first word: see `merge`.
Tally = dict[str, np.ndarray]


Item = TypeVar("Item")
Done = TypeVar("Done", covariant=True)
Progress = Callable[[int, int], None]  # told how many pieces of work are done, of how many


def ignore_progress(done: int, total: int) -> None:
    pass


class Store(Protocol):
    """Where a fold keeps its progress."""

    def recall(self) -> Mapping[str, str | float] | None:
        """The solver's settings in the unfinished run, which must be kept. None unless one is being resumed."""

    def remember(self, settings: Mapping[str, str | float]) -> None:
        """Keep the solver's settings with the progress."""

    def load(self, work: Callable[[int], Tally]) -> tuple[int, Tally]:
        """The number of chunks that are done, and their tally. It may run a chunk to see that the work is the same."""

    def save(self, done: int, tally: Tally, *, now: bool = False) -> None:
        """Called after every chunk. It writes only now and then, unless told to."""


class Pending(Protocol[Done]):
    def result(self) -> Done: ...

    def cancel(self) -> object: ...


class Remote(Protocol):
    """Workers in other processes."""

    @property
    def threads(self) -> int: ...

    def map(self, work: Callable[[Item], Done], items: Iterable[Item], count: int) -> Generator[Done, None, None]:
        """`work(item)` for each of the `count` items, in order."""


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def chunk_draws(values_per_draw: int) -> int:
    """The draws in a chunk: a power of two that depends on the study alone."""
    return min(CHUNK_DRAWS, 1 << max(4, (CHUNK_VALUES // max(values_per_draw, 1)).bit_length() - 1))


def merge(total: Tally, part: Tally) -> Tally:
    """Entries named `min_…` and `max_…` keep the extreme, `first_…` the earliest that is there; the rest add."""
    rules: dict[str, Callable] = {"min": np.minimum, "max": np.maximum, "first": lambda earlier, _: earlier}
    shared = {name: rules.get(name.partition("_")[0], np.add)(total[name], part[name]) for name in total.keys() & part}
    return total | part | shared


def in_order(futures: Iterator[Pending[Done]], most_ahead: Callable[[], int]) -> Generator[Done, None, None]:
    """The results of futures that start as they are asked for. Only a few are ahead, so memory stays flat."""
    ahead = collections.deque(itertools.islice(futures, most_ahead()))
    try:
        while ahead:
            result = ahead.popleft().result()
            ahead.extend(itertools.islice(futures, max(0, most_ahead() - len(ahead))))
            yield result
    finally:
        for future in ahead:
            future.cancel()


@dataclass(frozen=True)
class Runner:
    workers: int = 0  # 0: one for each core
    progress: Progress = ignore_progress
    store: Store | None = None
    remote: Remote | None = None

    @property
    def threads(self) -> int:
        return self.remote.threads if self.remote else self.workers or available_cores()

    def map(
        self, work: Callable[[Item], Done], items: Iterable[Item], total: int, done: int = 0
    ) -> Generator[Done, None, None]:
        """`work(item)` for each item, in order. `done` of the `total` came before these items."""
        with closing(self.remote.map(work, items, total - done) if self.remote else self._map(work, items)) as results:
            for result in results:
                self.progress(done := done + 1, total)
                yield result

    def fold(
        self, work: Callable[[int], Tally], chunks: int, until: Callable[[int, Tally], bool] = lambda done, total: False
    ) -> Tally:
        """The merged tallies of the chunks. `until` sees the running total, may add entries, and may end the run."""
        state = self.store.load(work) if self.store else (0, {})
        try:
            with closing(self.map(work, range(state[0], chunks), chunks, state[0])) as parts:
                for done, part in enumerate(parts, state[0] + 1):
                    total = merge(state[1], part)
                    if until(done, total):
                        return total
                    state = done, total
                    if self.store:
                        self.store.save(*state)
        except KeyboardInterrupt:
            if self.store:
                self.store.save(*state, now=True)
            raise
        return state[1]

    def _map(self, work: Callable[[Item], Done], items: Iterable[Item]) -> Generator[Done, None, None]:
        most_ahead = 2 * self.threads
        with ThreadPoolExecutor(self.threads) as pool:
            yield from in_order((pool.submit(work, item) for item in items), lambda: most_ahead)
