"""The shapes of an expression: its factors, its terms and its length. Little is multiplied out on the way."""

import itertools
import math
import random
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable

import numpy as np
import sympy
from sympy import Expr, S
from sympy.polys.rings import PolyElement, PolyRing


def powers(e: Expr) -> dict[Expr, Expr]:
    """The factors of a product, each with its exponent."""
    pairs = (f.args if f.is_Pow and f.exp.is_Rational else (f, S.One) for f in sympy.Mul.make_args(e))
    return dict(pairs)


def numerator(e: Expr) -> list[Expr]:
    """The factors of a product that can make it 0."""
    return [base for base, exponent in powers(e).items() if exponent > 0 and not base.is_number]


def collected(e: Expr, variables: Collection[Expr]) -> dict[Expr, Expr]:
    """`e` as a coefficient for each product of the variables, or of functions of them. Coefficients keep their form."""
    if e.free_symbols.isdisjoint(variables):
        return {S.One: e}
    terms: Iterable[tuple[Expr, Expr]]
    if e.is_Add:
        terms = (term for arg in e.args for term in collected(arg, variables).items())
    elif e.is_Mul or (e.is_Pow and e.exp.is_Integer and e.exp > 1):
        parts = [collected(arg, variables).items() for arg in (e.args if e.is_Mul else [e.base] * e.exp)]
        terms = (tuple(sympy.Mul(*side) for side in zip(*one, strict=True)) for one in itertools.product(*parts))
    else:
        return {e: S.One}
    sums = defaultdict(list)
    for product, coefficient in terms:
        sums[product].append(coefficient)
    return {product: sympy.Add(*coefficients) for product, coefficients in sums.items()}


def coefficients(e: Expr, variable: Expr) -> list[Expr] | None:
    """From the highest power down, or None if `e` is no polynomial in the variable."""
    terms = {}
    for product, coefficient in collected(e, [variable]).items():
        base, exponent = (variable, S.Zero) if product == 1 else product.as_base_exp()
        if base != variable or not exponent.is_Integer or exponent < 0:
            return None
        terms[int(exponent)] = coefficient
    return [terms.get(power, S.Zero) for power in range(max(terms), -1, -1)]


def terms_of(e: Expr) -> list[Expr]:
    """The terms of a sum, also those within a bracket that only a number multiplies."""
    number, rest = e.as_coeff_Mul()
    return [number * term for arg in rest.args for term in terms_of(arg)] if rest.is_Add else [e]


def nested(polynomial: Expr, shortened: Callable[[Expr], Expr]) -> Expr:
    """A multiplied-out polynomial, with the commonest factor taken out of its terms, and so on for the other terms."""
    terms = sorted(sympy.Add.make_args(polynomial), key=sympy.default_sort_key)
    uses = Counter(base for term in terms for base in numerator(term))
    if max(uses.values(), default=0) < 2:
        return polynomial
    ((common, _),) = uses.most_common(1)
    inside = sympy.Add(*(term / common for term in terms if term.has(common)))
    return common * shortened(inside) + shortened(sympy.Add(*(term for term in terms if not term.has(common))))


def is_polynomial(e: Expr) -> bool:
    if e.is_Add or e.is_Mul:
        return all(map(is_polynomial, e.args))
    return is_polynomial(e.base) and e.exp.is_Integer and e.exp > 0 if e.is_Pow else e.is_Symbol or e.is_Rational


def factor_list(polynomial: Expr, most_terms: int) -> tuple[Expr, list[tuple[Expr, int]]] | None:
    """A number and the factors with their powers, or None for a polynomial that has too many terms to try."""
    ring = PolyRing(list(sympy.ordered(polynomial.free_symbols)) or "x", sympy.QQ)
    if len(whole := ring.from_expr(polynomial)) > most_terms:
        return None
    lowest = tuple(map(min, zip(*whole.monoms(), strict=True)))
    factors = [(x, power) for x, power in zip(ring.gens, lowest, strict=True) if power]
    factors += _irreducible(whole.quo_term((lowest, 1)))
    number = whole.LC / math.prod(factor.LC**power for factor, power in factors)
    return ring.domain.to_sympy(number), [(factor.as_expr(), power) for factor, power in factors]


def _irreducible(polynomial: PolyElement) -> list[tuple[PolyElement, int]]:
    """Factoring in many variables is slow, and a model's polynomials seldom need it.

    Most are a·x + b in some variable, and then their only other factors are those that a and b share. They share none
    if their values at large whole numbers share no large divisor.
    """
    if polynomial.is_ground:
        return []
    polynomial = polynomial.primitive()[1]
    if (x := next((x for x in polynomial.ring.gens if polynomial.degree(x) == 1), None)) is None:
        return polynomial.factor_list()[1]
    a, numbers = polynomial.diff(x), random.Random(0)
    at, b = [numbers.randrange(10**12, 10**13) for _ in polynomial.ring.gens], polynomial - a * x
    values = (sum(int(c) * math.prod(map(pow, at, term)) for term, c in part.terms()) for part in (a, b))
    if math.gcd(*values) < 10**8:
        return [(polynomial, 1)]
    shared = a.gcd(b)
    return [(polynomial.exquo(shared).primitive()[1], 1), *_irreducible(shared)]


def expanded_terms(e: Expr) -> int:
    """At most how many terms `e` has once it is multiplied out."""
    if e.is_Pow and e.exp.is_Integer and e.exp > 0:
        return math.comb(expanded_terms(e.base) + int(e.exp) - 1, int(e.exp))
    counts = map(expanded_terms, e.args)
    return sum(counts) if e.is_Add else math.prod(counts) if e.is_Mul else 1


def blocks(matrix: sympy.Matrix) -> list[list[int]]:
    """The sets of indices in which the matrix is block triangular, so that its eigenvalues are those of the blocks."""
    links = [(i, j) for i, j in np.ndindex(matrix.shape) if matrix[i, j] != 0]
    return sorted(map(sorted, sympy.utilities.iterables.strongly_connected_components((range(matrix.rows), links))))
