"""Solving for an equilibrium by elimination, as by hand: the linear equations first, and the infected states last.

A numerical solution is the *guide*. Where an equation has several factors or roots, it says which one is meant.
"""

import itertools
from dataclasses import dataclass, field

import sympy
from sympy import Expr, S

from ensemble.analysis.formulas.algebra import Algebra, zeros_of
from ensemble.analysis.formulas.budget import NoFormulaError
from ensemble.analysis.formulas.point import Point
from ensemble.analysis.formulas.polynomials import collected, powers


@dataclass(frozen=True)
class Root:
    """An unknown that solves a polynomial of degree 2 or more. It is a state, or the ratio of two."""

    symbol: Expr
    meaning: Expr
    coefficients: list[Expr]


@dataclass
class Elimination:
    algebra: Algebra
    guide: Point
    unknowns: list[Expr]
    last: list[Expr]  # the unknowns to keep for longest
    roots: list[Root] = field(default_factory=list)
    _steps: dict[Expr, Expr] = field(default_factory=dict)
    _tangled: set[Expr] = field(default_factory=set)  # the unknowns in terms that are not linear
    _ratios: dict[Expr, Expr] = field(default_factory=dict)

    def solve(self, equations: list[Expr]) -> dict[Expr, Expr]:
        """Each unknown in terms of the parameters and the `roots`. Earlier equations are more likely to stay whole."""
        wanted = list(self.unknowns)
        self._tangled = {x for e in equations for term in collected(e, wanted) if term.args for x in term.free_symbols}
        if not all(equation.is_polynomial(*wanted) for equation in equations):  # denominators would raise the degrees
            equations = self._combined(equations)
        for one, other in itertools.combinations(wanted, 2):  # as in two cities that are alike
            if one in self.unknowns and other in self.unknowns and self.guide(one - other) == 0:
                equations = self._replace(equations, other, one)
        while self.unknowns:
            equations = list(dict.fromkeys(factor for e in equations for factor in self._vanishing(e)))
            if not equations:
                raise NoFormulaError("the equilibria form a continuum, so the equations do not fix one")
            attempts = (step(equations) for step in (self._linear, self._single, self._by_ratio, self._remainder))
            if (simpler := next((found for found in attempts if found is not None), None)) is None:
                raise NoFormulaError("its equations are not polynomials in the states")
            equations = simpler
        solved: dict[Expr, Expr] = {}
        for unknown, value in reversed(self._steps.items()):
            solved[unknown] = self.algebra.tidy(value.xreplace(solved))
        return {unknown: solved.get(unknown, unknown) for unknown in wanted}

    def _combined(self, equations: list[Expr]) -> list[Expr]:
        """An equation becomes linear if adding earlier ones cancels its other terms, as in that of the population."""
        pivots: dict[Expr, dict[Expr, Expr]] = {}
        combined = []
        for equation in equations:
            row = collected(equation, self.unknowns)
            for term, pivot in pivots.items():
                if (share := row.get(term, S.Zero) / pivot[term]) != 0:
                    row = {x: self.algebra.tidy(row.get(x, 0) - share * pivot.get(x, 0)) for x in row | pivot}
            if tangled := [term for term, coefficient in row.items() if term.args and coefficient != 0]:
                pivots[tangled[0]] = row
            combined.append(equation if tangled else sympy.Add(*(c * term for term, c in row.items())))
        return combined

    def _vanishing(self, equation: Expr) -> list[Expr]:
        """The factor that is 0 at the guide, if any unknown is left in the equation."""
        factors = zeros_of(self.algebra, equation, self.unknowns)
        factors = [piece for factor in factors for piece in zeros_of(self.algebra, self._sorted(factor), self.unknowns)]
        return sorted(factors, key=self._residual)[:1]

    def _sorted(self, e: Expr) -> Expr:
        return sympy.Add(*(self.algebra.tidy(c) * term for term, c in collected(e, self.unknowns).items()))

    def _residual(self, e: Expr) -> float:
        terms = [self.guide(c) * self.guide(term) for term, c in collected(e, self.unknowns).items()]
        return float(abs(sum(terms)) / (sum(map(abs, terms)) or 1))

    def _replace(self, equations: list[Expr], unknown: Expr, value: Expr) -> list[Expr]:
        self.unknowns = [other for other in self.unknowns if other != unknown]
        if value != unknown:
            self._steps[unknown] = value
        return [equation.xreplace({unknown: value}) for equation in equations]

    def _polynomials(self, equations: list[Expr]) -> list[tuple[Expr, Expr, list[Expr]]]:
        pairs = ((e, x) for e in equations for x in self.unknowns if e.has(x))
        return [(e, x, found) for e, x in pairs if len(found := self.algebra.polynomial(e, x) or []) > 1]

    def _linear(self, equations: list[Expr]) -> list[Expr] | None:
        terms = {e: list(collected(e, self.unknowns)) for e in equations}

        def cost(option: tuple[Expr, Expr, list[Expr]]) -> tuple[object, ...]:
            e, x, (slope, _) = option
            degree = max(sum(powers(term).values()) for term in terms[e])
            alone = len(e.free_symbols.intersection(self.unknowns)) == 1
            return (
                not alone,
                x in self._tangled,
                degree,
                x in self._tangled and x in self.last,
                slope.has(*self.unknowns),
                len(terms[e]),
            )

        options = [
            option for option in self._polynomials(equations) if len(option[2]) == 2 and self.guide(option[2][0])
        ]
        if not options:
            return None
        equation, unknown, (slope, rest) = min(options, key=cost)
        return self._replace([e for e in equations if e != equation], unknown, self.algebra.tidy(-rest / slope))

    def _single(self, equations: list[Expr]) -> list[Expr] | None:
        alone = [e for e in equations if len(e.free_symbols.intersection(self.unknowns)) == 1]
        for _, unknown, found in sorted(self._polynomials(alone), key=lambda option: len(option[2]))[:1]:
            self.roots.append(Root(unknown, self._ratios.get(unknown, unknown), found))
            return self._replace(equations, unknown, unknown)
        return None

    def _by_ratio(self, equations: list[Expr]) -> list[Expr] | None:
        """With y = u·x, an equation may lose a power of x, or x itself."""
        ratio = sympy.Symbol(f"u{'′' * len(self._ratios)}*")
        for x, y in itertools.combinations([x for x in self.unknowns if x not in self._ratios], 2):
            for equation in (e for e in equations if e.has(x) and e.has(y)):
                degrees = [sum(powers(term).get(z, 0) for z in (x, y)) for term in collected(equation, self.unknowns)]
                if max(degrees) - min(degrees) <= 1 and equation.is_polynomial(x, y):
                    self._ratios[ratio], self.guide[ratio] = y / x, self.guide(y / x)
                    self.unknowns.append(ratio)
                    return self._replace(equations, y, ratio * x)
        return None

    def _remainder(self, equations: list[Expr]) -> list[Expr] | None:
        """A step of Euclid's algorithm: one equation takes the highest power of an unknown out of another."""
        pairs = itertools.permutations(self._polynomials(equations), 2)
        options = [(a, b) for a, b in pairs if a[1] == b[1] and len(a[2]) >= len(b[2])]
        if not options:
            return None
        (high, x, above), (low, _, below) = min(options, key=lambda pair: (len(pair[1][2]), len(pair[0][2])))
        rest = self._sorted(below[0] * high - above[0] * x ** (len(above) - len(below)) * low)
        return [rest if equation == high else equation for equation in equations]


def quadratic_roots(algebra: Algebra, a: Expr, b: Expr, c: Expr) -> list[Expr]:
    """Of a x² + b x + c."""
    if b == 0:
        return [sign * sympy.sqrt(algebra.tidy(-c / a)) for sign in (S.One, S.NegativeOne)]
    return [(sign * sympy.sqrt(b**2 - 4 * a * c) - b) / (2 * a) for sign in (S.One, S.NegativeOne)]
