"""Saltelli's design, chunk by chunk: the same points as `SALib.sample.sobol`, without ever holding them all."""

import warnings
from dataclasses import dataclass

import numpy as np

from ensemble.arrays import Namespace
from ensemble.model.dynamics import Arrays
from ensemble.uncertainty.factors import Factors

BITS = 30  # of SciPy's Sobol points, and so also the most base points


@dataclass(frozen=True, eq=False)
class SaltelliDesign:
    """Each base point gives the runs A, AB_1 … AB_G, for second order BA_1 … BA_G, and B.

    As integers, an aligned block of Sobol points is the first block XOR an offset, and the offset of block k is the
    XOR of those of k's binary digits. So the first block and a few offsets give every chunk at once.
    """

    factors: Factors
    second_order: bool
    first_block: np.ndarray  # (2 × factors, points in a chunk)
    offsets: np.ndarray  # of the blocks 1, 2, 4, …

    @classmethod
    def of(cls, factors: Factors, second_order: bool, n: int, block: int, seed: int) -> "SaltelliDesign":
        from scipy.stats import qmc

        # `seed` and `rng` give different points, and SALib uses `seed`.
        engine = qmc.Sobol(2 * len(factors.names), scramble=True, bits=BITS, seed=seed)

        def integers(count: int) -> np.ndarray:
            with warnings.catch_warnings(
                action="ignore", category=UserWarning
            ):  # about counts that are not powers of two
                return (engine.random(count).T * 2**BITS).astype(np.uint32, order="C")

        first, offsets = integers(block), []
        for digit in range((n // block).bit_length() - 1):
            if skipped := (block << digit) - engine.num_generated:
                engine.fast_forward(skipped)
            offsets.append(integers(1) ^ first[:, :1])
        return cls(factors, second_order, first, np.array(offsets, np.uint32))

    @property
    def block(self) -> int:
        return self.first_block.shape[1]

    def draws(self, chunk: int, xp: Namespace = np) -> Arrays:
        """The chunk's runs: first A for all its base points, then AB_1 for all, and so on."""
        points = xp.asarray(self.first_block)
        for digit, offset in enumerate(self.offsets):
            if chunk >> digit & 1:
                points = points ^ offset
        a, b = (self.factors.transform(half * 2.0**-BITS, xp) for half in xp.split(points.astype(float), 2))
        draws = {}
        for name in self.factors.names:
            swapped = [name in members for members in self.factors.groups.values()]
            from_b = [False, *swapped, *(not swap for swap in swapped if self.second_order), True]
            draws[name] = xp.concatenate([b[name] if take else a[name] for take in from_b])
        return draws


def runs_per_point(factors: Factors, second_order: bool) -> int:
    return (2 if second_order else 1) * len(factors.groups) + 2
