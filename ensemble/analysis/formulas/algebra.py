"""Keeping formulas short while they are derived.

A general simplifier multiplies everything out, and takes minutes over what an author does in a line. As an author does,
we name each sum of rates, such as σ + μ, and keep every result a product of factors. Whether a sum is 0, or the same as
one met before, is read from its value at a random point, the *witness*, in 80 digits.
"""

import random
import re
from collections.abc import Iterable, Mapping, Sequence

import mpmath
import sympy
from sympy import Expr, S, Symbol

from ensemble.analysis.formulas.formula import ELASTICITY, ENDEMIC, INITIAL, R0, Formula, Key, Problem
from ensemble.analysis.formulas.point import DIGITS, Point
from ensemble.analysis.formulas.polynomials import (
    coefficients,
    expanded_terms,
    factor_list,
    is_polynomial,
    nested,
    numerator,
    powers,
    terms_of,
)
from ensemble.analysis.formulas.text import Spelling
from ensemble.model.expressions.tree import Expression, Name, call

_MOST_TERMS_EXPANDED, _MOST_TERMS_FACTORED = 1000, 60
_LONG = 12  # in symbols; a longer quantity is worth a name
_LONGEST_WRITTEN_OUT = 4000


class Algebra:
    """`sums` are shorthand, and are written out in the end. `named` quantities, such as R0, keep their names."""

    def __init__(self, problem: Problem) -> None:
        self.sums: dict[Expr, Expr] = {}
        self.named: dict[Expr, Expr] = {}
        self._definitions: dict[Expr, Expr] = {}
        self._order = {name: rank for rank, name in enumerate([*problem.nominal, "", "t", *problem.rates])}
        self._taken = set(self._order)
        self._order |= {state + ENDEMIC: self._order[state] for state in problem.rates}
        jitter = random.Random(1)
        near = {name: (x or 1e-3) * jitter.uniform(0.99, 1.01) for name, x in problem.nominal.items()}
        self.witness = self.point(near, 10.0 ** (20 - DIGITS))
        self._tidied: dict[Expr, Expr] = {}
        self._forms: dict[object, Expr] = {}
        self._minors: dict[sympy.ImmutableMatrix, Expr] = {}

    def point(self, values: Mapping[str, float], noise: float = 1e-9) -> Point:
        return Point(values, self._definitions, noise)

    def shorthand(self, e: Expr) -> Expr:
        """`e`, with a symbol for each of its factors that is not one already."""
        return sympy.Mul(*(self._symbol_for(base) ** exponent for base, exponent in powers(self.tidy(e)).items()))

    def _symbol_for(self, base: Expr) -> Expr:
        if base.is_Atom:
            return base
        if (key := self._fingerprint(base)) not in self._forms or not self._forms[key].is_Symbol:
            symbol = self._forms[key] = Symbol(f"#{len(self.sums)}")
            self.sums[symbol] = self._definitions[symbol] = base
            self._tidied.clear()
        known = self._forms[key]
        return known if (self.witness(known) * self.witness(base)).real >= 0 else -known

    def set_apart(self, e: Expr) -> Expr:
        """A name for a long expression that is no ratio of polynomials, since it would only be carried along."""
        if e.is_rational_function() or self.length(value := self.tidy(e)) < _LONG / 2:
            return e
        known = next((symbol for symbol, other in self.named.items() if other == value), None)
        return known or self.name(f"w_{len(self.named) + 1}", value)

    def name(self, label: str, e: Expr) -> Expr:
        while label in self._taken or Symbol(label) in self.named:
            label += "′"
        symbol = Symbol(label)
        self.named[symbol] = self._definitions[symbol] = e
        return symbol

    def numbered(self, letters: str, values: Mapping[int, Expr]) -> list[Expr]:
        """Names such as a_1 and a_2, with the first letter that no name has with a number. 0 needs no name."""
        taken = {found[1] for name in (*self._taken, *map(str, self.named)) if (found := re.match(r"(.)_?\d", name))}
        letter = next((letter for letter in letters if letter not in taken), letters[0])
        return [self.name(f"{letter}_{number}", value) if value != 0 else value for number, value in values.items()]

    def name_if_long(self, label: str, e: Expr) -> Expr:
        return self.name(label, e) if self.length(e) > _LONG else e

    def length(self, e: Expr, written_out: bool = False) -> float:
        """About how many symbols it takes to write."""
        if e in self.sums or (written_out and e in self.named):
            return self.length(self._definitions[e], written_out)
        if e.is_Atom:
            return 0.6 * (abs(e) != 1) + 0.3 * (e != -1) if e.is_number else 1
        inner_sums = sum(arg in self.sums for arg in e.args) if e.is_Add else 0  # their terms may belong with others
        return sum(self.length(arg, written_out) for arg in e.args) + 0.35 * inner_sums

    def tidy(self, e: Expr) -> Expr:
        """`e` as a product of powers of sums that have no denominators."""
        if e.is_Atom or not (e.is_Add or e.is_Mul or e.is_Pow):
            return e
        if e not in self._tidied:
            parts = [self.tidy(arg) for arg in e.args]
            self._tidied[e] = self._gathered(parts) if e.is_Add else e.func(*parts)
        return self._tidied[e]

    def neat(self, e: Expr) -> Expr:
        """The shortest of `e` as one product, as its own terms, and as the terms of that product: 1 − a/b."""
        terms = terms_of(e)
        rates = [term for term in terms if term.as_coeff_Mul()[1].is_Symbol]  # merged, since they may share a μ
        apart = sympy.Add(self.tidy(sympy.Add(*rates)), *(self.tidy(term) for term in terms if term not in rates))
        options = [product := self.tidy(e), apart]
        if len(sums := [factor for factor in product.args if factor.is_Add]) == 1 and product.is_Mul:
            options.append(sympy.Add(*(term * (product / sums[0]) for term in sums[0].args)))
        return min(options, key=self.length)

    def determinant(self, matrix: sympy.Matrix) -> Expr:
        """By the sparsest row or column, so that a triangular block stays a factor."""
        if not (matrix := matrix.as_immutable()).rows:
            return S.One
        if matrix not in self._minors:
            lines = [(side, i) for side in (matrix, matrix.T) for i in range(matrix.rows)]
            side, i = min(lines, key=lambda line: sum(x != 0 for x in line[0].row(line[1])))
            entries = [(j, x) for j, x in enumerate(side.row(i)) if x != 0]
            terms = ((-1) ** (i + j) * x * self.determinant(side.minor_submatrix(i, j)) for j, x in entries)
            self._minors[matrix] = self.tidy(sympy.Add(*terms))
        return self._minors[matrix]

    def polynomial(self, e: Expr, variable: Expr) -> list[Expr] | None:
        """The tidied coefficients from the highest power down, of which the first is not 0."""
        found = [self.tidy(coefficient) for coefficient in coefficients(e, variable) or ()]
        while found and found[0] == 0:
            del found[0]
        return found or None

    def opened(self, e: Expr, variable: Expr, more: Mapping[Expr, Expr]) -> Expr:
        """`e`, with the definition in place of each name that hides the variable. `more` has further definitions."""
        definitions = {**self._definitions, **more}
        inner = {
            s: self.opened(definitions[s], variable, more) for s in e.free_symbols - {variable} if s in definitions
        }
        return e.xreplace({symbol: value for symbol, value in inner.items() if value.has(variable)})

    def elasticity(self, e: Expr, variable: Expr, more: Mapping[Expr, Expr]) -> Expr:
        """Through every name. That of a product is the sum of those of its factors, which keeps it short."""
        if e in self.named:
            if (symbol := Symbol(ELASTICITY.format(e.name, variable.name))) in self.named:
                return symbol
            return self.name_if_long(symbol.name, self.elasticity(self.named[e], variable, more))
        if e.is_Mul or (e.is_Pow and e.exp.is_Rational):
            return self.neat(sympy.Add(*(n * self.elasticity(base, variable, more) for base, n in powers(e).items())))
        return self.neat(self.change(e, variable, more) / e)

    def change(self, e: Expr, variable: Expr, more: Mapping[Expr, Expr]) -> Expr:
        """The variable times the derivative in it."""
        terms = [variable * e.diff(variable)]
        for symbol in sympy.ordered(e.free_symbols - {variable}):
            if symbol in self.named:
                terms.append(self.tidy(e.diff(symbol)) * symbol * self.elasticity(symbol, variable, more))
            elif (definition := self.sums.get(symbol, more.get(symbol))) is not None:
                terms.append(e.diff(symbol) * self.change(definition, variable, more))
        return sympy.Add(*terms)

    def formula(self, key: Key, e: Expr, conditions: Iterable[Expr] = (), short: Expr | None = None) -> Formula:
        """`short` is the same as `e`, in fewer symbols."""
        short, conditions = e if short is None else short, list(dict.fromkeys(conditions))
        used = self._names_in([short, *conditions])
        return Formula(
            key,
            self.tree(e, True) if self.length(e, True) < _LONGEST_WRITTEN_OUT else None,
            self.tree(short),
            {symbol.name: self.tree(value) for symbol, value in self.named.items() if symbol in used},
            tuple(map(self.tree, conditions)),
        )

    def entries(self, part: str, matrix: sympy.Matrix, conditions: Iterable[Expr]) -> list[Formula]:
        return [
            self.formula((part, i, j), matrix[i, j], conditions) for i in range(matrix.rows) for j in range(matrix.cols)
        ]

    def tree(self, e: Expr, written_out: bool = False) -> Expression:
        def inner(symbol: Expr) -> Expression | None:
            if symbol in self.sums or (written_out and symbol in self.named):
                return self.tree(self._definitions[symbol], written_out)
            return Name(symbol.name.removesuffix(INITIAL)) if written_out else None

        if e.is_Relational:
            return call(e.rel_op, *(self.tree(side, written_out) for side in e.args))
        spelling = Spelling(self._order, inner)
        return spelling.product(self._without_minus(e.args)) if e.is_Mul else spelling(e)

    def _without_minus(self, factors: Sequence[Expr]) -> Sequence[Expr]:
        """−(1 − R0)·a reads better as (R0 − 1)·a."""
        turnable = [f for f in factors if f.is_Add and any(term.could_extract_minus_sign() for term in f.args)]
        if not turnable or not (factors[0].is_Rational and factors[0] < 0):
            return factors
        turned = max(turnable, key=lambda factor: (factor.has(Symbol(R0)), self.length(factor)))
        return [-factors[0], *(_negated(factor) if factor == turned else factor for factor in factors[1:])]

    def _names_in(self, expressions: Iterable[Expr]) -> set[Expr]:
        direct = {symbol for e in expressions for symbol in e.free_symbols if symbol in self._definitions}
        return direct | (self._names_in(self._definitions[symbol] for symbol in direct) if direct else set())

    def _gathered(self, terms: Sequence[Expr]) -> Expr:
        """A sum of products as one product: what they share, times what is left of the sum."""
        if self.witness(sympy.Add(*terms)) == 0:
            return S.Zero
        split = [powers(term.as_coeff_Mul()[1]) for term in terms if term != 0]
        bases = {base for factors in split for base in factors}
        shared = sympy.Mul(*(base ** min(factors.get(base, 0) for factors in split) for base in bases))
        number, rest = sympy.Add(*(part for term in terms for part in terms_of(term / shared))).primitive()
        return sympy.Mul(number, shared, *self._factors(rest))

    def _factors(self, total: Expr) -> list[Expr]:
        """Of a sum. Its shorthand is written out only where that shortens it, as (k + μ)(η + μ) − kη = μ(k + η + μ)."""
        if not total.is_Add or self._fingerprint(total) in self._forms:
            return self._usual(total)
        options = [(S.One, total)]
        for form in dict.fromkeys([total, self.opened_sums(total)]):
            feasible = is_polynomial(form) and expanded_terms(form) <= _MOST_TERMS_EXPANDED
            match factor_list(form, _MOST_TERMS_FACTORED) if feasible else None:
                case number, [(factor, 1)]:
                    if len(factor.args) <= 2 * self.length(total):
                        options.append((number, nested(factor, self._inner)))
                case number, factors:
                    product = sympy.Mul(*(self._inner(factor) ** power for factor, power in factors))
                    if form == total or self.length(product) <= self.length(total) + 2:  # factors may yet cancel
                        return [number, product]
        number, best = min(options, key=lambda option: self.length(option[1]))
        return [number, *self._usual(best)]

    def _inner(self, polynomial: Expr) -> Expr:
        return self._gathered(polynomial.args) if polynomial.is_Add else polynomial

    def opened_sums(self, e: Expr) -> Expr:
        """With the definition of each shorthand that is a polynomial."""
        inner = {s: self.opened_sums(self.sums[s]) for s in e.free_symbols if s in self.sums}
        return e.xreplace({symbol: value for symbol, value in inner.items() if is_polynomial(value)})

    def _usual(self, total: Expr) -> list[Expr]:
        """A sign, and the one form that this sum has everywhere, so that it cancels. That form is positive."""
        if not total.is_Add:
            return [total]
        sign = S.NegativeOne if self.witness(total).real < 0 else S.One
        return [sign, self._forms.setdefault(self._fingerprint(total), total if sign > 0 else _negated(total))]

    def _fingerprint(self, total: Expr) -> object:
        with mpmath.workdps(DIGITS):
            return mpmath.nstr(abs(self.witness(total)), 40), frozenset(total.free_symbols & self.named.keys())


def _negated(total: Expr) -> Expr:
    return sympy.Add(*(-term for term in total.args))


def zeros_of(algebra: Algebra, e: Expr, variables: Iterable[Expr]) -> list[Expr]:
    """The factors of `e` that some values of the variables can make 0."""
    wanted = set(variables)
    return [factor for factor in numerator(algebra.tidy(e)) if factor.free_symbols & wanted]
