"""Splitting a rate of infection into what belongs to the group at risk, and what to the group that it meets."""

import itertools
from collections.abc import Collection
from typing import NamedTuple

from ensemble.model.expression import Call, Expression, Name, Number, call, names


class Product(NamedTuple):
    above: tuple[Expression, ...]
    below: tuple[Expression, ...] = ()

    @property
    def expression(self) -> Expression:
        above = Call("*", self.above) if self.above else Number(1.0)
        return call("/", above, Call("*", self.below)) if self.below else above

    def split(self, wanted: Collection[str]) -> tuple["Product", "Product"]:
        """The factors that use a wanted name, and the others."""
        using = Product(*(tuple(factor for factor in side if uses(factor, wanted)) for side in self))
        return using, Product(*(tuple(factor for factor in side if not uses(factor, wanted)) for side in self))


class Term(NamedTuple):
    """`own` in the group at risk, times the contact-weighted sum of `met` over all groups. No `met`, no contact."""

    own: Expression
    met: Expression | None


def uses(expression: Expression, wanted: Collection[str]) -> bool:
    return any(name in wanted for name in names(expression))


def products(expression: Expression, source: str | None, infected: Collection[str]) -> list[Product]:
    """The expression as a sum of products. A sum of infectious terms, as in `I + k * A`, stays one factor."""
    match expression:
        case Call("*", factors):
            choices = itertools.product(*(products(factor, source, infected) for factor in factors))
            return [Product(sum((p.above for p in parts), ()), sum((p.below for p in parts), ())) for parts in choices]
        case Call("/", (top, bottom)):
            divisors = bottom.args if isinstance(bottom, Call) and bottom.function == "*" else (bottom,)
            return [Product(part.above, part.below + divisors) for part in products(top, source, infected)]
        case Call("neg", (inner,)):
            return products(call("*", Number(-1.0), inner), source, infected)
        case Call("+", addends) if uses(expression, infected):
            parts = [part for addend in addends for part in products(addend, source, infected)]
            if any(Name(source or "") in part.above or not _is_infectious(part, infected) for part in parts):
                return parts
    return [Product((expression,))]


def contact_terms(
    rate: Expression, source: str | None, states: Collection[str], infected: Collection[str]
) -> tuple[Term, ...] | None:
    """The rate's terms, or None if one with infection in it is not `source` times a force. A force has no source."""
    terms = []
    for product in products(rate, source, infected):
        above = list(product.above)
        at_risk = (above.pop(above.index(Name(source))),) if source and Name(source) in above else ()
        rest = Product(tuple(above), product.below)
        if not _is_infectious(rest, infected):
            terms.append(Term(product.expression, None))
        elif source and (not at_risk or Name(source) in above):
            return None
        else:
            met, own = rest.split(states)
            terms.append(Term(call("*", own.expression, *at_risk), met.expression))
    return tuple(terms)


def is_linear(rate: Expression, states: Collection[str]) -> bool:
    """Whether the rate is a sum of states, each times something that no state changes."""
    moving = [product.split(states)[0] for product in products(rate, None, ())]
    return all(not part.below and len(part.above) == 1 and _is_sum_of_states(part.above[0], states) for part in moving)


def _is_sum_of_states(factor: Expression, states: Collection[str]) -> bool:
    if isinstance(factor, Call):
        return factor.function == "+" and all(is_linear(addend, states) for addend in factor.args)
    return True


def _is_infectious(product: Product, infected: Collection[str]) -> bool:
    return any(uses(factor, infected) for factor in product.above)
