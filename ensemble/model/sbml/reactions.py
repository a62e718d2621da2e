"""SBML's reactions as flows, and which of those are new infections."""

import dataclasses
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from ensemble.errors import listed
from ensemble.model.dynamics import Flow
from ensemble.model.expressions.tree import Call, Expression, Number, call
from ensemble.model.from_yaml import Formulas
from ensemble.model.model import Model
from ensemble.model.sbml.mathml import ZERO, chain, operands_of, quotient


class Reaction(NamedTuple):
    """`change` is each species' net stoichiometry, so a catalyst is not in it: S + I -> 2 I is {S: -1, I: 1}."""

    name: str
    change: Mapping[str, float]
    rate: Expression

    def side(self, sign: int) -> list[str]:
        return [species for species, count in self.change.items() if count * sign > 0]


class Gain(NamedTuple):
    """What lies behind a term that may add to a state."""

    term: str
    consumed: frozenset[str]
    read: frozenset[str]  # the states that its rate depends on


@dataclass(frozen=True)
class Reactions(Formulas):
    """Formulas that remember their reactions, since only a study says which species are infected."""

    gains: tuple[Gain, ...] = ()


def directions(reaction: Reaction, reads: Callable[[Expression], set[str]]) -> Iterator[Reaction]:
    """The reaction, or its two directions if its law is `forward - backward`. R0 must not net one against the other."""
    reactants, products = set(reaction.side(-1)), set(reaction.side(1))
    forward: list[Expression] = []
    backward: list[Expression] = []
    for negative, term in _signed_terms(reaction.rate, lambda factor: bool(reads(factor) & products)):
        if negative and reads(term) & products and not reads(term) & reactants:
            backward.append(term)
        else:
            forward.append(call("neg", term) if negative else term)
    if not backward:
        yield reaction
        return
    yield reaction._replace(rate=chain("+", *forward))
    undone = {species: -count for species, count in reaction.change.items()}
    yield Reaction(f"{reaction.name}_reverse", undone, chain("+", *backward))


def _signed_terms(rate: Expression, matters: Callable[[Expression], bool]) -> list[tuple[bool, Expression]]:
    """The terms of a sum, and whether each is subtracted. A denominator or a common factor is shared out."""
    match rate:
        case Call("neg", (inner,)):
            return [(not negative, term) for negative, term in _signed_terms(inner, matters)]
        case Call("*", (Number(value), *rest)) if value < 0:
            return _signed_terms(call("neg", chain("*", Number(-value), *rest)), matters)
        case Call("+", terms):
            return [signed for term in terms for signed in _signed_terms(term, matters)]
        case Call("/", (top, bottom)):
            return [(negative, call("/", term, bottom)) for negative, term in _signed_terms(top, matters)]
        case Call("*", factors):
            # Only one factor is opened, or the terms could multiply without bound.
            for index, factor in enumerate(factors):
                parts = _signed_terms(factor, matters)
                if any(negative and matters(part) for negative, part in parts):
                    return [(sign, chain("*", *factors[:index], part, *factors[index + 1 :])) for sign, part in parts]
    return [(False, rate)]


def flows(reaction: Reaction, sizes: Mapping[str, Expression], spent: Collection[str]) -> Iterator[tuple[str, Flow]]:
    """`sizes` has the species that reactions move, each with what turns its amount into its value.

    Where a reactant's loss is a product's gain they share a flow. Every other change is a flow with one end.
    Products that some reaction uses up, the `spent`, are paired first: one that none does may only be a counter.
    """
    rates = {
        species: chain("*", Number(abs(count)), *operands_of("*", quotient(reaction.rate, sizes[species])))
        for species, count in reaction.change.items()
        if species in sizes
    }
    sources, targets = ([species for species in reaction.side(sign) if species in rates] for sign in (-1, 1))
    targets.sort(key=lambda target: target not in spent)
    found = []
    for source in sources:
        if target := next((target for target in targets if rates[target] == rates[source]), None):
            targets.remove(target)
        found.append(Flow(source, target, rates[source]))
    found += [Flow(None, target, rates[target]) for target in targets]
    for flow in found:
        yield reaction.name if len(found) == 1 else f"{reaction.name}_{flow.target or flow.source}", flow


def with_infections_marked(model: Model) -> Model:
    """Settle which flows of an SBML model are new infections, now that `infected` is known, and warn of doubts.

    A gain of an infected species is one if its reaction uses up an uninfected species; or if it uses up nothing, and
    its rate depends on an uninfected species, as when S + I -> 2 I is written as `-> I` and `S ->`.
    """
    if not isinstance(model.function, Reactions):
        return model
    terms, infected = dict(model.function.terms), set(model.infected)
    doubts: dict[str, list[str]] = {"counts": [], "does not count": []}
    drained, uneven = {flow.source for flow in terms.values() if isinstance(flow, Flow)}, []
    for name, consumed, read in model.function.gains:
        if not isinstance(flow := terms[name], Flow):
            if name in infected and flow != ZERO:
                doubts["does not count"].append(f"the rate rule for {name}")
        elif flow.target in infected:
            new = bool((consumed or read) - infected)
            terms[name] = flow._replace(new_infection=new)
            if flow.source is None and consumed & drained:
                uneven.append(flow.target)
            if not consumed or _is_mixed(consumed, infected):
                doubts["counts" if new else "does not count"].append(name)
        elif flow.source in infected and flow.target in read and _subtracts(flow.rate):
            doubts["does not count"].append(f"what {name} subtracts")  # perhaps infection, written backwards
    notes = [
        f"R0 {verb} {listed(doubtful)} as new infection. If that is wrong, give `new_infections` in the study."
        for verb, doubtful in doubts.items()
        if doubtful
    ]
    if uneven:
        notes.append(
            f"Reactions do not fill {listed(sorted(set(uneven)))} one for one, as between unequal compartments. The "
            "disease-free state may then miscount the initially infected. Check it, or give `disease_free`."
        )
    function = dataclasses.replace(model.function, terms=tuple(terms.items()))
    return dataclasses.replace(model, function=function, notes=(*model.notes, *notes))


def _subtracts(rate: Expression) -> bool:
    return any(negative for negative, _ in _signed_terms(rate, lambda factor: True))


def _is_mixed(species: Collection[str], infected: Collection[str]) -> bool:
    return len({name in infected for name in species}) > 1
