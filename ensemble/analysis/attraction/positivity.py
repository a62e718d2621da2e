"""Proofs that a polynomial is non-negative wherever some others are."""

import itertools
import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from ensemble.analysis.attraction.certificate import MAX_REPEATED_BASIS, basis_size
from ensemble.analysis.attraction.polynomial import Monomial, Polynomial, coordinates, monomials, product, total
from ensemble.analysis.attraction.squares import SumOfSquares, solver

_MOST_MONOMIALS, _MOST_PIVOTS = 1_500, 400
_CONSTANT = -1  # its place in a row of the simplex tableau

Row = dict[int, Fraction]


def follows_exactly(
    claim: Polynomial, margins: Sequence[Polynomial], count: int, non_negative: bool, face: Polynomial | None = None
) -> bool:
    """Whether `claim` ≥ 0 is proved where all `margins` are ≥ 0, and `face`, if given, is 0.

    The proof writes it as a sum of monomials that cannot be negative, times products of margins, plus any multiple of
    `face` (after Handelman, 1988). Such claims are usually tight somewhere, so the arithmetic has to be exact.
    """
    degree = max(polynomial.degree for polynomial in (claim, *margins))
    if math.comb(count + degree, count) > _MOST_MONOMIALS:
        return False

    def is_signed(monomial: Monomial) -> bool:
        return not non_negative and monomial[::2] != monomial[1::2]

    def multiples(factor: Polynomial, signed: bool) -> list[Polynomial]:
        powers = monomials(count, 0, degree - factor.degree)
        return [Polynomial.monomial(*power) * factor for power in powers if signed or not is_signed(power)]

    parts = [part for side in ((face, -face) if face else ()) for part in multiples(side, True)]
    parts += [part for factor in (*margins, *_pairs(margins)) for part in multiples(factor, False)]
    rows: dict[Monomial, Row] = {monomial: {_CONSTANT: value} for monomial, value in claim.terms.items()}
    for column, part in enumerate(parts):
        for monomial, value in part.terms.items():
            rows.setdefault(monomial, {})[column] = -value
    opposites = [{column: -value for column, value in row.items()} for m, row in rows.items() if is_signed(m)]
    weights = _feasible([*rows.values(), *opposites], len(parts))
    if weights is None:
        return False
    rest = claim - total(parts[column] * weight for column, weight in weights.items())
    return all(value > 0 and not is_signed(monomial) for monomial, value in rest.terms.items())


def follows_by_squares(
    claim: Polynomial, margins: Sequence[Polynomial], centre: Sequence[Fraction], size: float
) -> bool:
    """Whether `claim` ≥ c·|x − centre|², for some c > 0, is proved where all `margins` are ≥ 0."""
    count, half = len(centre), (claim.degree + 1) // 2
    if basis_size(count, half) > MAX_REPEATED_BASIS:
        return False
    state = [u * size + value for u, value in zip(coordinates(count), centre, strict=True)]
    claim, *margins = (_normalised(polynomial(*state)) for polynomial in (claim, *margins))
    if not claim.terms or claim.part(0, 1).terms:
        return False
    factors = [*margins, *_pairs(margins)]
    parts = [
        -factor * Polynomial.monomial(*power, *power)
        for factor in factors
        for power in monomials(count, 1, half - (factor.degree + 1) // 2)
    ]
    # A monomial whose square appears nowhere would make every Gram matrix singular.
    present = {monomial for part in (claim, *parts) for monomial in part.terms}
    basis = [m for m in monomials(count, 1, half) if len(m) == 1 or product(m, m) in present]
    spanned = {product(*pair) for pair in itertools.product(basis, repeat=2)}
    parts = [part for part in parts if part.terms.keys() <= spanned] or [Polynomial()]
    program = SumOfSquares(claim, parts, basis, np.ones(len(basis)))
    if not program.solve(solver().sum(program.unknowns), 1e-6, program.unknowns >= 0):
        return False
    return program.check(program.unknowns.value.clip(0), program.gram.value) is not None


def _pairs(margins: Sequence[Polynomial]) -> list[Polynomial]:
    return [first * second for first, second in itertools.combinations(margins, 2)]


def _normalised(polynomial: Polynomial) -> Polynomial:
    return polynomial * (1 / max(map(abs, polynomial.terms.values()), default=Fraction(1)))


def _feasible(rows: list[Row], unknowns: int) -> Row | None:
    """Non-negative unknowns that make every row non-negative, by the dual simplex method with Bland's rule."""
    tableau = dict(enumerate(rows, unknowns))
    for _ in range(_MOST_PIVOTS):
        leaving = min((name for name, row in tableau.items() if row.get(_CONSTANT, 0) < 0), default=None)
        if leaving is None:
            return {name: row.get(_CONSTANT, Fraction(0)) for name, row in tableau.items() if name < unknowns}
        row = tableau.pop(leaving)
        entering = min((name for name, value in row.items() if value > 0), default=None)
        if entering is None:
            return None
        pivot = row.pop(entering)
        solved = {name: -value / pivot for name, value in row.items()} | {leaving: 1 / pivot}
        for other in tableau.values():
            if factor := other.pop(entering, None):
                for name, value in solved.items():
                    other[name] = other.get(name, 0) + factor * value
        tableau[entering] = solved
    return None
