"""The times at which a draw must end a step: one, a repeating one, or a table of them.

A table is a constant of the compiled code, and is read by index, so its length costs no compiling.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from ensemble.arrays import Numeric
from ensemble.model.dynamics import NEVER, Arrays
from ensemble.model.graph.formula import Formula
from ensemble.model.graph.nodes import lookup


class Count(NamedTuple):
    due: jax.Array  # the next time, or infinity
    passed: jax.Array | None  # how many came before it, where `due` does not tell


@dataclass(frozen=True)
class Column:
    """Numbers by row. A row whose entry in `slots` is k > 0 has the value of the k-th of `inputs` instead."""

    numbers: bytes
    slots: bytes = b""
    inputs: tuple[str, ...] = ()

    @classmethod
    def of(cls, entries: Sequence[float | str] | np.ndarray) -> "Column":
        inputs = dict.fromkeys(entry for entry in entries if isinstance(entry, str))
        slots: dict[object, int] = {name: slot for slot, name in enumerate(inputs, 1)}
        numbers = np.array([0.0 if entry in slots else entry for entry in entries], np.float64).tobytes()
        chosen = np.array([slots.get(entry, 0) for entry in entries], np.float64).tobytes()
        return cls(numbers, chosen if inputs else b"", tuple(inputs))

    def read(self, values: Arrays, row: Numeric) -> jax.Array:
        value = _reader(self.numbers)(row)[0]
        for slot, name in enumerate(self.inputs, 1):
            value = jnp.where(_reader(self.slots)(row)[0] == slot, values[name], value)
        return value


@functools.lru_cache(maxsize=256)
def _reader(table: bytes) -> Formula:
    return Formula.of(lambda row: [lookup(table, row[0])], 1)


@dataclass(frozen=True)
class Once:
    """Times are the names of inputs. One that is before the start is passed at the start, unless it is then `over`."""

    time: str
    over: bool = False

    def first(self, values: Arrays, start: jax.Array) -> Count:
        time = values[self.time]
        early = jnp.inf if self.over else start
        return Count(jnp.where(time < NEVER, jnp.where(time < start, early, time), NEVER), None)

    def next(self, values: Arrays, count: Count) -> Count:
        return Count(jnp.full_like(count.due, jnp.inf), None)


@dataclass(frozen=True)
class Repeated:
    time: str
    every: str
    before: str | None = None  # none comes at or after this

    def first(self, values: Arrays, start: jax.Array) -> Count:
        missed = jnp.ceil((start - values[self.time]) / values[self.every])
        return self._after(values, jnp.where(missed > 0, missed, 0.0))

    def next(self, values: Arrays, count: Count) -> Count:
        return self._after(values, passed(count) + 1)

    def _after(self, values: Arrays, rounds: jax.Array) -> Count:
        due = values[self.time] + rounds * values[self.every]
        return Count(jnp.where(due < values[self.before], due, jnp.inf) if self.before else due, rounds)


@dataclass(frozen=True)
class Listed:
    name: str  # which tells it from another with the same times
    times: Column  # not falling, and then infinity

    @classmethod
    def of(cls, name: str, times: Sequence[float] | np.ndarray) -> "Listed":
        return cls(name, Column.of(np.r_[times, np.inf]))

    def first(self, values: Arrays, start: jax.Array) -> Count:
        rows, missed = len(self.times.numbers) // 8 - 1, jnp.zeros(())
        for bit in reversed(range(rows.bit_length())):  # a binary search; a row past the end reads the last
            missed += jnp.where(self.times.read(values, missed + (2**bit - 1)) < start, 2.0**bit, 0.0)
        return Count(self.times.read(values, missed), missed)

    def next(self, values: Arrays, count: Count) -> Count:
        return Count(self.times.read(values, passed(count) + 1), passed(count) + 1)


Stop: TypeAlias = Once | Repeated | Listed


def passed(count: Count) -> jax.Array:
    return jnp.where(count.due == jnp.inf, 1.0, 0.0) if count.passed is None else count.passed
