"""Sparse polynomials with rational coefficients, so that checking a certificate involves no rounding."""

import functools
import itertools
import math
import operator
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction

Monomial = tuple[int, ...]  # the variables multiplied, in rising order: x₀²x₂ is (0, 0, 2)


def as_typed(value: float) -> Fraction:
    """The simple fraction or short decimal that rounds to `value`: 1/7 and 0.1, not their binary neighbours."""
    simple = Fraction(value).limit_denominator(10**4)
    return simple if float(simple) == value else Fraction(repr(float(value)))


def monomials(variables: int, lowest: int, highest: int) -> list[Monomial]:
    degrees = range(lowest, highest + 1)
    return [m for degree in degrees for m in itertools.combinations_with_replacement(range(variables), degree)]


def product(first: Monomial, second: Monomial) -> Monomial:
    return tuple(sorted(first + second))


class Polynomial:
    """A float that meets one in arithmetic counts as the binary fraction that it is."""

    __slots__ = ("terms",)

    def __init__(self, terms: Iterable[tuple[Monomial, Fraction]] = ()) -> None:
        sums: dict[Monomial, Fraction] = {}
        for monomial, coefficient in terms:
            sums[monomial] = sums[monomial] + coefficient if monomial in sums else coefficient
        self.terms: Mapping[Monomial, Fraction] = {monomial: value for monomial, value in sums.items() if value}

    @classmethod
    def of(cls, value: "Operand") -> "Polynomial":
        return value if isinstance(value, Polynomial) else cls([((), Fraction(value))])

    @classmethod
    def monomial(cls, *variables: int) -> "Polynomial":
        return cls([(tuple(sorted(variables)), Fraction(1))])

    @property
    def degree(self) -> int:
        return max(map(len, self.terms), default=0)

    @property
    def constant(self) -> Fraction:
        return self.terms.get((), Fraction(0))

    @property
    def variables(self) -> frozenset[int]:
        return frozenset(itertools.chain(*self.terms))

    def __add__(self, other: "Operand") -> "Polynomial":
        return total([self, other])

    def __sub__(self, other: "Operand") -> "Polynomial":
        return self + -other

    def __neg__(self) -> "Polynomial":
        return self * -1

    def __mul__(self, other: "Operand") -> "Polynomial":
        pairs = itertools.product(self.terms.items(), Polynomial.of(other).terms.items())
        return Polynomial((product(first, second), a * b) for (first, a), (second, b) in pairs)

    def __pow__(self, exponent: int) -> "Polynomial":
        return functools.reduce(operator.mul, [self] * exponent, Polynomial.of(1))

    def __call__(self, *values: "Operand") -> "Polynomial":
        """With each variable replaced by a number or a polynomial."""
        return total(
            functools.reduce(operator.mul, (values[variable] for variable in monomial), Polynomial.of(coefficient))
            for monomial, coefficient in self.terms.items()
        )

    def part(self, lowest: int, highest: float = math.inf) -> "Polynomial":
        """The terms of these degrees."""
        return Polynomial(term for term in self.terms.items() if lowest <= len(term[0]) <= highest)

    def derivative(self, variable: int) -> "Polynomial":
        return Polynomial(
            (monomial[:place] + monomial[place + 1 :], coefficient)
            for monomial, coefficient in self.terms.items()
            for place, factor in enumerate(monomial)
            if factor == variable
        )

    def along(self, field: Sequence["Polynomial"]) -> "Polynomial":
        """The rate of change along the solutions of x' = field(x)."""
        return total(self.derivative(variable) * field[variable] for variable in self.variables)


Operand = Polynomial | Fraction | float


def total(parts: Iterable[Operand]) -> Polynomial:
    return Polynomial(term for part in parts for term in Polynomial.of(part).terms.items())


def combination(weights: Iterable[float], parts: Iterable[Polynomial]) -> Polynomial:
    return total(part * float(weight) for weight, part in zip(weights, parts, strict=True))


def coordinates(count: int) -> list[Polynomial]:
    return [Polynomial.monomial(variable) for variable in range(count)]
