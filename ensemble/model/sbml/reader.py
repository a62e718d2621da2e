"""A model from an SBML file. Each id keeps the meaning that it has in the file's own formulas."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from ensemble.arrays import Raw
from ensemble.errors import InputError, listed, unknown
from ensemble.model.dynamics import Event, Flow
from ensemble.model.expressions.definitions import in_order, needed
from ensemble.model.expressions.tree import Expression, Name, Number, call, names, rewrite
from ensemble.model.model import Model
from ensemble.model.sbml.defaults import with_defaults
from ensemble.model.sbml.document import read_document, unsupported
from ensemble.model.sbml.events import Motion, firings
from ensemble.model.sbml.mathml import ONE, ZERO, Translator, chain, quotient
from ensemble.model.sbml.reactions import Gain, Reaction, Reactions, directions, flows
from ensemble.model.scenario import Scenario

if TYPE_CHECKING:
    import libsbml


def model_from_sbml(path: Path) -> Model:
    document = read_document(path)
    try:
        _refuse_unsupported(document.getModel())
        return _Reader(document.getModel()).model(path.stem)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _refuse_unsupported(sbml: "libsbml.Model") -> None:
    if sbml.getNumConstraints():
        raise unsupported(_place(sbml.getConstraint(0)), "a constraint", "Remove it.")
    for element in (sbml, *sbml.getListOfSpecies()):
        if element.isSetConversionFactor():
            raise unsupported(_place(element), "a conversionFactor", "Put it into the stoichiometries.")
    for rule in sbml.getListOfRules():
        if rule.isAlgebraic():
            raise unsupported(_place(rule), "an algebraic rule", "Solve it for one id, as an assignment rule.")
    for reaction in sbml.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            raise unsupported(_place(reaction), "a fast reaction", "Give it an ordinary kinetic law.")
        for part in (*reaction.getListOfReactants(), *reaction.getListOfProducts()):
            computed = part.isSetId() and (sbml.getRule(part.getId()) or sbml.getInitialAssignment(part.getId()))
            if part.isSetStoichiometryMath() or computed:
                raise unsupported(_place(reaction), "a computed stoichiometry (stoichiometryMath)", "Give a number.")


def _place(element: "libsbml.SBase") -> str:
    """An element as a message names it. The id of a rule or an assignment is what it sets."""
    name = element.getId() and f" `{element.getId()}`"
    return f"{element.getElementName()}{name} on line {element.getLine()}"


class _Reader:
    """Sorts ids into states, parameters, and `let` for what is computed from those during the run."""

    def __init__(self, sbml: "libsbml.Model") -> None:
        self.sbml = sbml
        self.notes: list[str] = []
        elements = [*sbml.getListOfSpecies(), *sbml.getListOfParameters(), *sbml.getListOfCompartments()]
        ids = [element.getId() for element in (*elements, *sbml.getListOfReactions())]
        _refuse_repeats(ids, "is the id of two things")
        self.taken = {"t", *ids}
        self.names = {id: self.fresh(id) if id == "t" else id for id in ids}
        if "t" in ids:
            self.notes.append(f"The file's `t` is called `{self.names['t']}` here, since `t` is always the time.")
        self.elements = {self.names[element.getId()]: element for element in elements}
        self.species = {name: e for name, e in self.elements.items() if e.getElementName() == "species"}
        self.meanings = {name: e.getName() for name, e in self.elements.items() if e.getName() not in ("", name)}
        self.translate = Translator(
            {id: Name(name) for id, name in self.names.items()},
            {function.getId(): function.getMath() for function in sbml.getListOfFunctionDefinitions()},
        )
        rules = list(sbml.getListOfRules())
        _refuse_repeats([rule.getId() for rule in rules], "has two rules")
        self.rates = self.assignments(rule for rule in rules if rule.isRate())
        self.ruled = self.assignments(rule for rule in rules if rule.isAssignment())
        self.locals: dict[str, Expression] = {}
        self.reactions = [self.reaction(reaction) for reaction in sbml.getListOfReactions()]
        self.jumps = [(e, self.assignments(e.getListOfEventAssignments())) for e in sbml.getListOfEvents()]

        self.states = [n for n in self.elements if n in self.rates or (n in self.species and n not in self.ruled)]
        self.moving = {"t", *self.states, *(name for _, jump in self.jumps for name in jump)}
        self.let: dict[str, Expression] = {}
        laws = {reaction.name: reaction.rate for reaction in self.reactions}
        for name, tree in in_order(self.ruled | laws, "rules").items():
            if name in laws or not self.moving.isdisjoint(names(tree)):
                self.let[name] = tree
                self.moving.add(name)

    def model(self, file_name: str) -> Model:
        values, formulas = self.starting_values(), self.formulas()
        plain: dict[str, Raw] = {n: tree.value if isinstance(tree, Number) else tree for n, tree in values.items()}
        model = Model(
            formulas,
            file_name,
            {name: value for name, value in plain.items() if name not in self.states},
            {state: plain[state] for state in self.states},
            let=self.let,
            events=tuple(firing for event, jump in self.jumps for firing in self.firings(event, jump)),
            source=f"SBML: {self.sbml.getName() or self.sbml.getId() or file_name}",
            meanings={name: meaning for name, meaning in self.meanings.items() if name in values},
            notes=tuple(self.notes),
        )
        compartments = [self.names[compartment.getId()] for compartment in self.sbml.getListOfCompartments()]
        return with_defaults(Scenario.of(model), formulas, compartments)

    def fresh(self, name: str) -> str:
        """The name, with underscores added until it is nobody else's."""
        while name in self.taken:
            name += "_"
        self.taken.add(name)
        return name

    def lookup(self, id: str, what: str, among: Collection[str], user: "libsbml.SBase") -> str:
        if self.names.get(id) not in among:
            raise unknown(_place(user), what, id, among)
        return self.names[id]

    def assignments(self, elements: Iterable["libsbml.SBase"]) -> dict[str, Expression]:
        """The formulas of rules, initial assignments or event assignments, by what they set."""
        found = [(self.lookup(e.getId(), "id", self.elements, e), self.translate(e, _place(e))) for e in elements]
        _refuse_repeats([name for name, _ in found], "is assigned twice")
        return dict(found)

    def reaction(self, reaction: "libsbml.Reaction") -> Reaction:
        name, law, local = self.names[reaction.getId()], reaction.getKineticLaw(), {}
        for param in () if law is None else map(law.getParameter, range(law.getNumParameters())):
            local[param.getId()] = Name(own := self.fresh(f"{name}_{param.getId()}"))
            self.locals[own] = self.declared_value(param)
            self.meanings[own] = f"{param.getId()} in the reaction {name}"
        change: dict[str, float] = defaultdict(float)
        for sign, parts in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
            for part in parts:
                if not math.isfinite(count := part.getStoichiometry() / part.getDenominator()):
                    raise InputError(f"{_place(reaction)}: `{part.getSpecies()}` has no stoichiometry. Give it one.")
                change[self.lookup(part.getSpecies(), "species", self.species, reaction)] += sign * count
        for species in change:
            if (species in self.rates or species in self.ruled) and not self.species[species].getBoundaryCondition():
                raise InputError(f"{_place(reaction)}: a rule also sets `{species}`. Make it a boundary species.")
        rate = self.translate(law, f"{_place(reaction)}, kinetic law", local)
        return Reaction(name, {species: count for species, count in change.items() if count}, rate)

    def compartment(self, species: "libsbml.Species") -> Expression:
        name = self.lookup(species.getCompartment(), "compartment", self.elements, species)
        if (home := self.sbml.getCompartment(id := species.getCompartment())) is None:
            return ONE
        # A point has no size in Level 2. In Level 3 it may have one, which then divides amounts like any other.
        has_size = home.isSetSize() or self.sbml.getInitialAssignment(id) or self.sbml.getRule(id)
        is_sized = home.getSpatialDimensionsAsDouble() != 0 or (self.sbml.getLevel() > 2 and has_size)
        return Name(name) if is_sized else ONE

    def size(self, name: str) -> Expression:
        """A species' amount over its value: its compartment if its id means a concentration, and otherwise 1."""
        return ONE if self.species[name].getHasOnlySubstanceUnits() else self.compartment(self.species[name])

    def declared_value(self, element: "libsbml.SBase") -> Expression:
        kind = element.getElementName()
        if kind == "compartment":
            if not element.isSetSize() and element.getSpatialDimensionsAsDouble() != 0:
                self.notes.append(f"The compartment {element.getId()} has no size in the file, so it is taken as 1.")
            return Number(element.getSize()) if element.isSetSize() else ONE
        if kind == "species" and element.isSetInitialAmount():
            return quotient(Number(element.getInitialAmount()), self.size(self.names[element.getId()]))
        if kind == "species" and element.isSetInitialConcentration():
            size = self.compartment(element) if element.getHasOnlySubstanceUnits() else ONE
            return chain("*", Number(element.getInitialConcentration()), size)
        if kind == "species" or not element.isSetValue():
            raise InputError(f"{_place(element)}: has no value. Give it one, or an initial assignment.")
        return Number(element.getValue())

    def starting_values(self) -> dict[str, Expression]:
        """Parameters and initial values. Where one uses a name in `let`, that gets a parameter NAME_at_start."""
        given = self.assignments(self.sbml.getListOfInitialAssignments())
        _refuse_repeats([*given, *self.ruled], "has both an initial assignment and an assignment rule")
        given |= self.ruled
        values = {n: given.get(n) or self.declared_value(e) for n, e in self.elements.items() if n not in self.let}
        wanted = needed((name for tree in values.values() for name in names(tree)), self.let)
        frozen = {name: self.fresh(f"{name}_at_start") for name in self.let if name in wanted}
        values |= self.locals | {new: self.let[name] for name, new in frozen.items()}
        at_start: dict[str, Expression] = {"t": ZERO, **{name: Name(new) for name, new in frozen.items()}}
        return {
            name: rewrite(tree, lambda node: at_start.get(node.name) if isinstance(node, Name) else None)
            for name, tree in values.items()
        }

    def diluted(self) -> dict[str, str]:
        """The concentrations that a change in their compartment's size changes, each with that compartment."""
        sizes = {name: self.size(name) for name in self.states if name in self.species and name not in self.rates}
        return {name: size.name for name, size in sizes.items() if isinstance(size, Name) and size.name in self.moving}

    def formulas(self) -> Reactions:
        states = set(self.states)
        reach: dict[str, set[str]] = {}

        def reads(tree: Expression) -> set[str]:
            return {state for name in names(tree) for state in reach.get(name, {name} & states)}

        for name, tree in self.let.items():
            reach[name] = reads(tree)
        free = [
            n for n, species in self.species.items() if not (species.getBoundaryCondition() or species.getConstant())
        ]
        sizes = {name: self.size(name) for name in free}
        spent = {species for reaction in self.reactions for species in reaction.side(-1)}
        terms: dict[str, Expression | Flow] = dict(self.rates)
        gains = [Gain(name, frozenset(), frozenset()) for name in self.rates]
        for whole in self.reactions:
            for reaction in directions(whole, reads):
                for label, flow in flows(reaction, sizes, spent):
                    terms[name := label if label == whole.name else self.fresh(label)] = flow
                    gains.append(Gain(name, frozenset(reaction.side(-1)), frozenset(reads(reaction.rate))))
        for name, size in self.diluted().items():
            if size in self.let:
                feature = f"an assignment rule that changes the size around the concentration `{name}`"
                raise unsupported(_place(self.elements[size]), feature, "Use a rate rule, or hasOnlySubstanceUnits.")
            if size in self.rates:
                dilution = call("/", chain("*", Name(name), self.rates[size]), Name(size))
                terms[self.fresh(f"dilution_{name}")] = Flow(name, None, dilution)
        if not any(isinstance(term, Flow) for term in terms.values()):
            terms = dict.fromkeys(self.states, ZERO) | terms
        return Reactions(tuple(terms.items()), tuple(self.let.items()), tuple(gains))

    def firings(self, event: "libsbml.Event", jump: dict[str, Expression]) -> list[Event]:
        place = _place(event)
        if ruled := [name for name in jump if name in self.ruled]:
            raise InputError(f"{place}: an assignment rule also sets {listed(ruled)}. Remove one of the two.")
        kept = {}
        for name in self.states:
            if name in self.species and isinstance(size := self.size(name), Name) and size.name in jump:
                if name in jump or name in self.rates:
                    feature = f"resizing `{size.name}` while a rule or the event sets the concentration `{name}`"
                    raise unsupported(place, feature, "Use hasOnlySubstanceUnits.")
                kept[name] = call("/", call("*", Name(name), size), jump[size.name])  # the amount stays
        return firings(event, place, jump | kept, self.translate, Motion(self.moving, self.states, self.let))


def _refuse_repeats(ids: list[str], fault: str) -> None:
    if repeated := [id for id, count in Counter(ids).items() if count > 1]:
        raise InputError(f"`{repeated[0]}` {fault}. Remove one of them.")
