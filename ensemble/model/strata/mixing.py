"""Splitting a rate of infection into what belongs to the group at risk, and what to the group that it meets."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

from ensemble.model.expressions.products import Product, Roles, products, vanishes, without_infection
from ensemble.model.expressions.tree import Call, Expression, Name, call, names


class Term(NamedTuple):
    """`own` in the group at risk, times the contact-weighted sum of `met` over all groups. No `met`, no contact."""

    own: Expression
    met: Expression | None


def contact_terms(rate: Expression, states: Collection[str], roles: Roles) -> tuple[Term, ...] | None:
    """The rate's terms, or None if one with infection in it is not the source times a force. A force has no source."""
    terms: list[Term] = []
    for product in products(rate, roles):
        at_risk = product.source_factor(roles)
        force = product.without(at_risk)
        if not force.is_infectious(roles):
            terms.append(Term(product.expression, None))
        elif roles.source and (not at_risk.above or Name(roles.source) in force.above):
            return None
        else:
            met, own = _sides(force, states, roles)
            # The source comes last, so that beta / N is computed once and not at every step.
            terms += _by_contact(call("*", own.expression, *at_risk.above), met.expression, roles)
    return tuple(sorted(terms, key=lambda term: term.met is not None))  # local terms may cancel, so they go first


def _sides(force: Product, states: Collection[str], roles: Roles) -> tuple[Product, Product]:
    """The factors of the group that is met, and those of the group at risk."""
    met, own = force._replace(conditions=()).split(roles.met)
    infectious = set(roles.met).difference(states).union(roles.infected)
    theirs, ours = Product(conditions=force.conditions).split(infectious)
    # A condition on a parameter of the met factors may be what keeps them from 0/0, so it holds there too.
    guards, _ = ours.split(set(names(met.expression)) - {"t", *states})
    return Product.of([met, theirs, guards]), Product.of([own, ours])


def _by_contact(own: Expression, met: Expression, roles: Roles) -> Iterator[Term]:
    """Contacts carry only what the infected add, so without them each group has the plain model's rate."""
    if vanishes(met, roles):
        yield Term(own, met)
    else:
        background = without_infection(met, roles)
        yield Term(call("*", own, background), None)
        yield Term(own, call("+", met, call("neg", background)))


def is_linear(rate: Expression, states: Collection[str]) -> bool:
    """Whether the rate is a sum of states, each times something that no state changes."""
    moving = [product.split(states)[0] for product in products(rate, Roles())]
    return all(not part.below and len(part.above) == 1 and _is_sum_of_states(part.above[0], states) for part in moving)


def _is_sum_of_states(factor: Expression, states: Collection[str]) -> bool:
    if isinstance(factor, Call):
        return factor.function == "+" and all(is_linear(addend, states) for addend in factor.args)
    return True
