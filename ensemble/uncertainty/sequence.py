"""SciPy's scrambled Sobol sequence, with two things that its class lacks: any block at once, and a quick import.

`scipy.stats` takes longer to import than a million runs do, so only its table (Joe and Kuo, 2008) is read.
"""

import functools
import importlib.resources
from dataclasses import dataclass

import numpy as np

from ensemble.arrays import Array, Namespace

BITS = 30  # of a coordinate; a sequence has 2^BITS points
_TABLE = "stats/_sobol_direction_numbers.npz"


@dataclass(frozen=True, eq=False)
class SobolSequence:
    """As integers, point i is `start` XOR one row of `steps` for each binary digit of i that is 1."""

    start: np.ndarray  # (dimension,)
    steps: np.ndarray  # (digit, dimension)

    @classmethod
    def scrambled(cls, dimensions: int, count: int, seed: int) -> "SobolSequence":
        """The first `count` points of `qmc.Sobol(dimensions, seed=seed)`: Matoušek's scrambling, and a random shift."""
        random, powers = np.random.default_rng(seed), 1 << np.arange(BITS, dtype=np.uint32)
        start = random.integers(2, size=(dimensions, BITS), dtype=np.uint32) @ powers
        mixing = np.tril(random.integers(2, size=(dimensions, BITS, BITS), dtype=np.uint32), -1) + np.eye(BITS)
        digits = _plain_steps(dimensions, (count - 1).bit_length()).T[:, None] & powers[::-1, None] > 0
        return cls(start, (powers[::-1] @ (mixing @ digits % 2)).T.astype(np.uint32))

    def points(self, first: int, count: int, xp: Namespace = np) -> Array:
        """Points of the unit cube, one row for each dimension. `first` is a multiple of a power of two ≥ `count`."""
        block = np.empty((len(self.start), 1 << (count - 1).bit_length()), np.uint32)
        offsets = self.steps[[digit for digit in range(first.bit_length()) if first >> digit & 1]]
        block[:, 0] = self.start ^ np.bitwise_xor.reduce(offsets)
        for digit in range((count - 1).bit_length()):
            np.bitwise_xor(block[:, : 1 << digit], self.steps[digit, :, None], out=block[:, 1 << digit : 2 << digit])
        return xp.asarray(block[:, :count]).astype(float) * 2.0**-BITS


@functools.lru_cache(maxsize=4)
def _plain_steps(dimensions: int, digits: int) -> np.ndarray:
    """The points 1, 2, 4, … of the sequence before it is scrambled."""
    try:
        with (importlib.resources.files("scipy") / _TABLE).open("rb") as file, np.load(file) as table:
            rows = zip(table["poly"][:dimensions].tolist(), table["vinit"][:dimensions].tolist(), strict=True)
    except (OSError, KeyError):  # the table's place is no promise of SciPy's
        return _steps_from_engine(dimensions, digits)
    directions = np.array([_directions(*row) for row in rows], np.uint32).T << np.arange(BITS)[::-1, None]
    directions[1:] ^= directions[:-1].copy()  # SciPy gives the points in the order of a Gray code
    return directions[:digits].astype(np.uint32)


def _directions(polynomial: int, initial: list[int]) -> list[int]:
    """One dimension's direction numbers, by the recurrence of its primitive polynomial."""
    degree = polynomial.bit_length() - 1
    numbers = initial[:degree] or [1] * BITS
    lags = [lag for lag in range(1, degree + 1) if polynomial >> (degree - lag) & 1]
    while len(numbers) < BITS:
        numbers.append(functools.reduce(lambda value, lag: value ^ numbers[-lag] << lag, lags, numbers[-degree]))
    return numbers


def _steps_from_engine(dimensions: int, digits: int) -> np.ndarray:
    from scipy.stats import qmc

    engine = qmc.Sobol(dimensions, scramble=False, bits=BITS)
    steps = [engine.reset().fast_forward(1 << digit).random(1) * 2**BITS for digit in range(digits)]
    return np.array(steps, np.uint32).reshape(digits, dimensions)
