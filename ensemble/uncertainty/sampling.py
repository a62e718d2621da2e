"""Where an ensemble's draws come from. A chunk's draws depend only on its number."""

import functools
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ensemble.arrays import Namespace
from ensemble.model.dynamics import Arrays
from ensemble.uncertainty.factors import Factors
from ensemble.uncertainty.replicates import REPLICATES, replicate_seeds
from ensemble.uncertainty.sequence import SobolSequence

_ROUNDS = 4  # of `_shuffled`


class Source(Protocol):
    @property
    def names(self) -> tuple[str, ...]: ...

    @property
    def count(self) -> int: ...

    @property
    def replicates(self) -> int:
        """Independent copies of a design, among which the draws take turns; 1 where there is no design."""

    def draws(self, first: int, size: int, xp: Namespace) -> Arrays:
        """`size` draws from number `first` on, or as many as are left. A later chunk's size is a power of two."""

    def pilot(self) -> Arrays:
        """Draws on which to try a step, extreme ones among them."""


@dataclass(frozen=True)
class RandomDraws:
    """Independent draws, so that the usual intervals hold. Draw i is the same whatever the chunks."""

    factors: Factors
    count: int
    seed: int

    replicates = 1

    @property
    def names(self) -> tuple[str, ...]:
        return self.factors.names

    def draws(self, first: int, size: int, xp: Namespace) -> Arrays:
        return self.factors.transform(self._unit(first, min(size, self.count - first)), xp)

    def pilot(self) -> Arrays:
        return self.factors.pilot()

    def _unit(self, first: int, size: int) -> np.ndarray:
        stream = np.random.PCG64(self.seed).advance(first * len(self.names))
        return np.random.Generator(stream).random((size, len(self.names))).T


class SobolDraws(RandomDraws):
    """Independent scramblings of the Sobol sequence."""

    replicates = REPLICATES

    @functools.cached_property
    def _sequences(self) -> list[SobolSequence]:
        each = -(-self.count // REPLICATES)
        return [SobolSequence.scrambled(len(self.names), each, seed) for seed in replicate_seeds(self.seed)]

    def _unit(self, first: int, size: int) -> np.ndarray:
        blocks = [sequence.points(first // REPLICATES, -(-size // REPLICATES)) for sequence in self._sequences]
        return np.stack(blocks, axis=-1).reshape(len(self.names), -1)[:, :size]


class LatinDraws(RandomDraws):
    """Independent Latin hypercubes: in each, every value falls once in each of as many slices as it has draws."""

    replicates = REPLICATES

    def _unit(self, first: int, size: int) -> np.ndarray:
        place, replicate = np.divmod(np.arange(first, first + size), REPLICATES)
        slices = -((replicate - self.count) // REPLICATES)
        keys = np.random.default_rng([self.seed, 1]).integers(2**62, size=(len(self.names), _ROUNDS + 1, REPLICATES))
        strata = [(_shuffled(place, slices, own[1:, replicate]) + own[0, replicate]) % slices for own in keys]
        return (strata + super()._unit(first, size)) / slices


def _shuffled(places: np.ndarray, counts: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Where a random permutation of `counts` things sends each of `places`, with no table of it in memory.

    Each round permutes the integers below a power of two. One that lands past its count goes through them again.
    """
    digits = np.frexp(counts - 1)[1].astype(np.int64)
    mask, shift = (1 << digits) - 1, (digits + 1) // 2 + (digits == 0)
    for key in keys:
        places = (places + (key >> 26)) * (key | 1) & mask
        places ^= places >> shift
    if (outside := places >= counts).any():
        places[outside] = _shuffled(places[outside], counts[outside], keys[:, outside])
    return places


DESIGNS = {"random": RandomDraws, "sobol": SobolDraws, "latin": LatinDraws}


@dataclass(frozen=True)
class GivenDraws:
    """The rows of a table, such as a posterior sample."""

    columns: Arrays

    replicates = 1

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
