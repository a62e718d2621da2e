"""Where an ensemble's draws come from. A chunk's draws depend only on its number."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ensemble.arrays import Namespace
from ensemble.model.dynamics import Arrays
from ensemble.uncertainty.factors import Factors


class Source(Protocol):
    @property
    def names(self) -> tuple[str, ...]: ...

    @property
    def count(self) -> int: ...

    def draws(self, first: int, size: int, xp: Namespace) -> Arrays:
        """`size` draws from number `first` on, or as many as are left."""

    def pilot(self) -> Arrays:
        """Draws on which to try a step, extreme ones among them."""


@dataclass(frozen=True)
class RandomDraws:
    """Independent draws, so that the usual intervals hold. Draw i is the same whatever the chunks."""

    factors: Factors
    count: int
    seed: int

    @property
    def names(self) -> tuple[str, ...]:
        return self.factors.names

    def draws(self, first: int, size: int, xp: Namespace) -> Arrays:
        stream = np.random.PCG64(self.seed).advance(first * len(self.names))
        unit = np.random.Generator(stream).random((min(size, self.count - first), len(self.names)))
        return self.factors.transform(unit.T, xp)

    def pilot(self) -> Arrays:
        return self.factors.pilot()


@dataclass(frozen=True)
class GivenDraws:
    """The rows of a table, such as a posterior sample."""

    columns: Arrays

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.columns)

    @property
    def count(self) -> int:
        return len(next(iter(self.columns.values())))

    def draws(self, first: int, size: int, xp: Namespace) -> Arrays:
        return {name: xp.asarray(column[first : first + size]) for name, column in self.columns.items()}

    def pilot(self) -> Arrays:
        """Any NaN or infinity is among them, as a column's extreme."""
        ends = [end for column in self.columns.values() for end in (column.argmin(), column.argmax())]
        rows = np.union1d(ends, np.linspace(0, self.count - 1, np.clip(self.count // 512, 64, 1024)).astype(int))
        return {name: column[rows] for name, column in self.columns.items()}
