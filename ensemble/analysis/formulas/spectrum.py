"""Characteristic polynomials in factors, for a next-generation matrix or a Jacobian."""

import itertools
import random
from collections.abc import Sequence

import mpmath
import sympy
from sympy import Expr, S, Symbol

from ensemble.analysis.formulas.algebra import Algebra
from ensemble.analysis.formulas.budget import NoFormulaError
from ensemble.analysis.formulas.point import DIGITS
from ensemble.analysis.formulas.polynomials import factor_list, is_polynomial
from ensemble.analysis.formulas.system import System

_MOST_TERMS = 5000
_LAMBDA = Symbol("#lambda")


def slopes_at_rest(system: System, rates: Sequence[Expr], states: Sequence[Expr]) -> sympy.Matrix:
    """The Jacobian of some rates in some states, at the disease-free state."""

    def slope(rate: Expr, state: Expr) -> Expr:
        value = rate.diff(state).xreplace(system.at_rest)
        if value.has(S.NaN, S.ComplexInfinity):
            raise NoFormulaError("the rates' derivatives are 0/0 or infinite at the disease-free state")
        return system.algebra.neat(value)

    return sympy.Matrix([[slope(rate, state) for state in states] for rate in rates])


def characteristic(algebra: Algebra, matrix: sympy.Matrix) -> list[Expr]:
    """The coefficients of det(λ − matrix), as sums of principal minors. Those past the matrix's rank are 0."""
    size, matrix = matrix.rows, matrix.applyfunc(algebra.tidy)
    with mpmath.workdps(DIGITS):
        values = mpmath.svd(
            mpmath.matrix([[algebra.witness(x) for x in row] for row in matrix.tolist()]), compute_uv=False
        )
        rank = sum(value > max(values) * mpmath.mpf(10) ** (30 - DIGITS) for value in values)
    found = [S.One]
    for order in range(1, rank + 1):
        minors = (matrix.extract(rows, rows) for rows in itertools.combinations(range(size), order))
        found.append(algebra.neat(sympy.Add(*((-1) ** order * algebra.determinant(minor) for minor in minors))))
    return found + [S.Zero] * (size - rank)


def factored(algebra: Algebra, polynomial: list[Expr]) -> list[list[Expr]]:
    """The factors of a polynomial that starts with 1, each of which does too."""
    if len(polynomial) > 2 and polynomial[-1] == 0:
        return [[S.One, S.Zero], *factored(algebra, polynomial[:-1])]
    whole = sympy.Add(*(c * _LAMBDA**power for power, c in enumerate(reversed(polynomial))))
    if len(polynomial) == 2 or not _may_split(plain := algebra.opened_sums(whole)):
        return [polynomial]
    # With the shorthand left in, factoring is far quicker, but may miss what cancels.
    for form in (whole, plain):
        above = sympy.together(form).as_numer_denom()[0]
        _, factors = (is_polynomial(above) and factor_list(above, _MOST_TERMS)) or (1, [])
        found = [algebra.polynomial(f, _LAMBDA) or [] for f, power in factors if f.has(_LAMBDA) for _ in range(power)]
        if len(found) > 1:
            return [part for f in found for part in factored(algebra, [algebra.neat(c / f[0]) for c in f])]
    return [polynomial]


def _may_split(polynomial: Expr) -> bool:
    """A polynomial that has factors still has them when whole numbers replace its parameters."""
    numbers = random.Random(0)
    params = sympy.ordered(polynomial.free_symbols - {_LAMBDA})
    special = polynomial.xreplace({symbol: sympy.Integer(numbers.randrange(10**3, 10**6)) for symbol in params})
    poly = special.as_poly(_LAMBDA)
    return poly is not None and (poly.domain.is_QQ or poly.domain.is_ZZ) and not poly.is_irreducible
