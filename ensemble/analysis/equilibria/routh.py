"""The characteristic polynomial and its Routh table, in exact arithmetic on the numbers given."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

MAX_DEGREE = 30  # the fractions grow with it, and the entries leave the range of a float
_CANCELLED = Fraction(1, 10**13)  # a difference below this share of its terms is rounding error in the input


@dataclass(frozen=True)
class RouthTable:
    """`rows[k]` belongs to the power degree − k. `notes` says, by row, where a zero had to be worked around."""

    rows: list[list[float]]
    notes: dict[int, str]
    right: int  # the number of roots with a positive real part
    on_axis: int

    @property
    def first_column(self) -> list[float]:
        return [row[0] for row in self.rows]


def polynomial(roots: np.ndarray) -> list[Fraction]:
    """The monic polynomial with these roots, from the highest power down. Complex ones come in conjugate pairs."""
    product = np.array([Fraction(1)])
    for root in roots[roots.imag >= 0]:
        real, imaginary = Fraction(root.real), Fraction(root.imag)
        factor = np.array([1, -2 * real, real**2 + imaginary**2] if imaginary else [1, -real], object)
        product, terms = np.convolve(product, factor), np.convolve(abs(product), abs(factor))
        product[abs(product) <= _CANCELLED * terms] = Fraction(0)
    return list(product)


def routh_table(coefficients: Sequence[float | Fraction]) -> RouthTable:
    """The table of a polynomial, given from its highest power down.

    A row of zeros is replaced by the derivative of the polynomial in the row above. A row that only starts with k zeros
    has itself added to it, moved k places left and times (−1)^k. That multiplies its polynomial by 1 + ω^2k on the
    imaginary axis, which changes no count; a small ε in place of the zero can miscount roots on the axis.
    """
    exact, degree = [Fraction(value) for value in coefficients], len(coefficients) - 1
    rows, row, notes, symmetric = [exact[0::2]], exact[1::2], {}, None
    for index in range(1, degree + 1):
        above = rows[-1]
        if not any(row):
            row = [(degree - index + 1 - 2 * place) * above[place] for place in range(len(row))]
            notes[index] = "zero row: replaced by the derivative of the row above"
            symmetric = index - 1 if symmetric is None else symmetric
        elif shift := next(place for place, entry in enumerate(row) if entry):
            row = [a + (-1) ** shift * b for a, b in itertools.zip_longest(row, row[shift:], fillvalue=0)]
            notes[index] = f"zero pivot: the row, moved {shift} left, was {'subtracted' if shift % 2 else 'added'}"
        rows.append(row)
        ratio = above[0] / row[0]
        row = [_difference(a, ratio * b) for a, b in itertools.zip_longest(above[1:], row[1:], fillvalue=Fraction(0))]
    changes = [(upper[0] > 0) != (lower[0] > 0) for upper, lower in itertools.pairwise(rows)]
    # The row above the first zero row holds the roots that are symmetric about 0: as many on the left as on the right.
    on_axis = 0 if symmetric is None else degree - symmetric - 2 * sum(changes[symmetric:])
    return RouthTable([floats(row) for row in rows], notes, sum(changes), on_axis)


def floats(values: Sequence[Fraction]) -> list[float]:
    return [float(value) if abs(value) < 1e308 else np.inf if value > 0 else -np.inf for value in values]


def _difference(a: Fraction, b: Fraction) -> Fraction:
    return Fraction(0) if abs(a - b) <= _CANCELLED * abs(a) else a - b
