"""A rate as a sum of products, in a form that depends as little as possible on how it is written."""

import functools
import itertools
import operator
from collections import Counter
from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np

from ensemble.model.expressions.tree import Call, Expression, Name, Number, call, evaluate, names, rewrite

ZERO = Number(0.0)


class Roles(NamedTuple):
    """What the names in a rate stand for."""

    source: str | None = None
    infected: Collection[str] = ()
    met: Collection[str] = ()  # read in the group that is met: the states, and the parameters of infectiousness


class Product(NamedTuple):
    above: tuple[Expression, ...] = ()
    below: tuple[Expression, ...] = ()
    conditions: tuple[Expression, ...] = ()  # it is 0 unless all hold, even where a factor is undefined

    @classmethod
    def of(cls, parts: Iterable["Product"]) -> "Product":
        return cls(*(sum(sides, ()) for sides in zip(*parts, strict=True)))

    @property
    def expression(self) -> Expression:
        value = Call("*", self.above) if self.above else Number(1.0)
        value = call("/", value, Call("*", self.below)) if self.below else value
        for condition in self.conditions:
            value = call("where", condition, value, ZERO)
        return value

    def split(self, wanted: Collection[str]) -> tuple["Product", "Product"]:
        """The factors that use a wanted name, and the others."""
        using = Product(*(tuple(factor for factor in side if uses(factor, wanted)) for side in self))
        return using, self.without(using)

    def without(self, other: "Product") -> "Product":
        return Product(*(tuple((Counter(a) - Counter(b)).elements()) for a, b in zip(self, other, strict=True)))

    def source_factor(self, roles: Roles) -> "Product":
        """The source state, if that is a factor, or else 1."""
        source = Name(roles.source or "")
        return Product((source,) if source in self.above else ())

    def is_infectious(self, roles: Roles) -> bool:
        return any(uses(factor, roles.infected) for factor in self.above)


def uses(expression: Expression, wanted: Collection[str]) -> bool:
    return any(name in wanted for name in names(expression))


def without_infection(expression: Expression, roles: Roles) -> Expression:
    return rewrite(expression, lambda node: ZERO if isinstance(node, Name) and node.name in roles.infected else None)


def vanishes(expression: Expression, roles: Roles) -> bool:
    """Whether it is 0 without infection, whatever the values of the parts that hold no infected state."""
    unknowns: dict[Expression, Name] = {}

    def masked(part: Expression) -> Expression | None:  # a short pulse of imports would slip between sampled times
        if isinstance(part, Number) or uses(part, roles.infected):
            return None
        return unknowns.setdefault(part, Name(f"#{len(unknowns)}"))

    random, rest = np.random.default_rng(0), without_infection(rewrite(expression, masked), roles)
    samples = {name: 10 ** random.uniform(-6, 9, 256) * random.choice([-1, 0, 1, 1], 256) for name in names(rest)}
    with np.errstate(all="ignore"):
        values = evaluate(rest, samples)
    return not np.any(np.isfinite(values) & (values != 0))


def products(expression: Expression, roles: Roles) -> list[Product]:
    """The expression as a sum of products. Only what holds an infected state is opened further than its factors."""
    match expression:
        case Call("*", factors):
            return [Product.of(parts) for parts in itertools.product(*(products(f, roles) for f in factors))]
        case Call("/", (top, bottom)):
            divisors = bottom.args if isinstance(bottom, Call) and bottom.function == "*" else (bottom,)
            return [Product.of([part, Product(below=divisors)]) for part in products(top, roles)]
        case Call("neg", (inner,)):
            return products(call("*", Number(-1.0), inner), roles)
        case Call("+", addends) if uses(expression, roles.infected):
            return _sum([part for addend in addends for part in products(addend, roles)], roles)
        case Call("where", (condition, yes, no)) if uses(yes, roles.infected) or uses(no, roles.infected):
            cases = ((condition, yes), (call("==", condition, ZERO), no))
            return [
                Product.of([part, Product(conditions=(holds,))])
                for holds, branch in cases
                if branch != ZERO
                for part in products(branch, roles)
            ]
        case Call("max", (inner, Number(0)) | (Number(0), inner)) if uses(inner, roles.infected):
            if len(parts := products(inner, roles)) == 1:
                return _positive_part(parts[0], roles)
    return [Product((expression,))]


def _sum(parts: list[Product], roles: Roles) -> list[Product]:
    """A sum that is all infection, as `I + k * A` and `1 - exp(-I)` are, stays one factor, less what is common."""
    is_force = all(part.is_infectious(roles) for part in parts) or vanishes(_added(parts), roles)
    is_one_kind = len({part.split(roles.met)[0] for part in parts}) == 1  # a * I + b * I is (a + b) * I
    if not is_force or is_one_kind or any(part.source_factor(roles).above for part in parts):
        return parts
    sides = zip(*(part.split(roles.met)[1] for part in parts), strict=True)
    common = Product(*(tuple(functools.reduce(operator.and_, map(Counter, side)).elements()) for side in sides))
    return [Product.of([common, Product((_added(part.without(common) for part in parts),))])]


def _added(parts: Iterable[Product]) -> Expression:
    return Call("+", tuple(part.expression for part in parts))


def _positive_part(product: Product, roles: Roles) -> list[Product]:
    """max(S a b, 0) is S (a⁺ b⁺ + a⁻ b⁻), since a state is not negative."""
    kept = product.source_factor(roles)._replace(conditions=product.conditions)
    met, own = product.without(kept).split(roles.met)
    if not own.above and not own.below:
        return [Product.of([kept, Product((call("max", met.expression, ZERO),))])]
    return [
        Product.of([kept, Product(tuple(call("max", call("*", sign, p.expression), ZERO) for p in (own, met)))])
        for sign in (Number(1.0), Number(-1.0))
    ]
