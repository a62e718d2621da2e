"""The chunk runner. A chunk's work is a pure function of its number, and results are taken in order.

So threads, devices, a cluster and resuming all give the same numbers.
"""

import collections
import itertools
import os
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

CHUNK_DRAWS = 2**15
CHUNK_VALUES = 2**21  # fewer draws go in a chunk when each keeps many numbers

# Statistics of some chunks. An entry merges by its name's first word: see `merge`.
Tally = dict[str, np.ndarray]


Progress = Callable[[int, int], None]  # told how many pieces of work are done, of how many


def ignore_progress(done: int, total: int) -> None:
    pass


class Store(Protocol):
    """Where a fold keeps its progress."""

    def load(self, work: Callable[[int], Tally]) -> tuple[int, Tally]:
        """The number of chunks that are done, and their tally. It may run a chunk to see that the work is the same."""

    def save(self, done: int, tally: Tally, *, now: bool = False) -> None:
        """Called after every chunk. It writes only now and then, unless told to."""


class Remote(Protocol):
    """Workers in other processes."""

    @property
    def threads(self) -> int: ...

    def submitter(self, work: Callable[[Any], Any]) -> Callable[[Any], Any]:
        """Send `work` once. The function returned starts it on an item, and gives something like a Future."""


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def chunk_draws(values_per_draw: int) -> int:
    """The draws in a chunk: a power of two that depends on the study alone."""
    return min(CHUNK_DRAWS, 1 << max(4, (CHUNK_VALUES // max(values_per_draw, 1)).bit_length() - 1))


def merge(total: Tally, part: Tally) -> Tally:
    """Entries named `min_…` and `max_…` keep the extreme, `first_…` the earliest that is there; the rest add."""
    rules: dict[str, Any] = {"min": np.minimum, "max": np.maximum, "first": lambda earlier, _: earlier}
    shared = {name: rules.get(name.partition("_")[0], np.add)(total[name], part[name]) for name in total.keys() & part}
    return total | part | shared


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
        self, work: Callable[[Any], Any], items: Iterable[Any], total: int, done: int = 0
    ) -> Generator[Any, None, None]:
        """`work(item)` for each item, in order. Only a few are ahead at any time, so memory stays flat."""
        pool = ThreadPoolExecutor(self.threads)
        submit = self.remote.submitter(work) if self.remote else lambda item: pool.submit(work, item)
        items, ahead = iter(items), collections.deque[Future[Any]]()
        try:
            ahead.extend(map(submit, itertools.islice(items, (4 if self.remote else 2) * self.threads)))
            while ahead:
                result = ahead.popleft().result()
                ahead.extend(map(submit, itertools.islice(items, 1)))
                self.progress(done := done + 1, total)
                yield result
        finally:
            for future in ahead:
                future.cancel()
            pool.shutdown()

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
