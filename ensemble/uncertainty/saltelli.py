"""Saltelli's design, chunk by chunk: the same points as `SALib.sample.sobol`, without ever holding them all."""

from dataclasses import dataclass

import numpy as np

from ensemble.arrays import Namespace
from ensemble.model.dynamics import Arrays
from ensemble.uncertainty.factors import Factors
from ensemble.uncertainty.sequence import SobolSequence


@dataclass(frozen=True, eq=False)
class SaltelliDesign:
    """Each base point gives the runs A, AB_1 … AB_G, for second order BA_1 … BA_G, and B."""

    factors: Factors
    second_order: bool
    sequence: SobolSequence
    block: int  # base points in a chunk

    @classmethod
    def of(cls, factors: Factors, second_order: bool, n: int, block: int, seed: int) -> "SaltelliDesign":
        return cls(factors, second_order, SobolSequence.scrambled(2 * len(factors.names), n, seed), block)

    def draws(self, chunk: int, xp: Namespace = np) -> Arrays:
        """The chunk's runs: first A for all its base points, then AB_1 for all, and so on."""
        unit, size = self.sequence.points(chunk * self.block, self.block, xp), len(self.factors.names)
        a, b = self.factors.transform(unit[:size], xp), self.factors.transform(unit[size:], xp)
        swapped = self.factors.group_numbers[:, None] == np.arange(len(self.factors.groups))
        never = np.zeros((size, 1), int)
        from_b = np.hstack([never, swapped, *([~swapped] if self.second_order else []), never + 1])
        return {name: xp.stack([a[name], b[name]])[rows].ravel() for name, rows in zip(a, from_b, strict=True)}


def runs_per_point(factors: Factors, second_order: bool) -> int:
    return (2 if second_order else 1) * len(factors.groups) + 2
