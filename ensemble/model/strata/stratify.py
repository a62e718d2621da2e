"""From a flow model, one for several age groups or patches."""

import dataclasses
import functools
import math
from collections import Counter
from collections.abc import Collection, Iterator, Mapping

import numpy as np

from ensemble.arrays import Raw
from ensemble.errors import InputError, listed
from ensemble.model.dynamics import Flow
from ensemble.model.expressions.definitions import needed
from ensemble.model.expressions.parser import parse
from ensemble.model.expressions.products import Roles, uses
from ensemble.model.expressions.tree import Call, Expression, Name, Number, call, evaluate, names, show
from ensemble.model.from_yaml import Formulas
from ensemble.model.groups import SIZE, TOTAL_SIZE, as_whole, replaced, share, with_own
from ensemble.model.model import MAX_STATES, Model
from ensemble.model.scenario import Scenario
from ensemble.model.strata.flows import (
    CONTACTS,
    TRAVEL,
    GroupFlows,
    read_in_group_met,
    require_flows,
    sort_flows,
)
from ensemble.model.strata.mixing import Term, contact_terms
from ensemble.model.strata.spec import Strata
from ensemble.model.strata.study import Usage
from ensemble.model.structure import structure

_SHARES_UP_TO = 1.05  # sizes that add up to more are head counts


def stratify(model: Model, spec: Raw, usage: Usage | None = None) -> Model:
    """The model for the groups in `spec`. A parameter differs by group if `spec` or a flat name in use says so."""
    if model.groups:
        raise InputError("strata: the model has groups already. List every combination as a group of the plain model.")
    usage = usage or Usage()
    strata = Strata.read(spec, model, usage.define)
    groups = tuple(strata.sizes)
    if len(groups) * len(model.states) > MAX_STATES:
        raise InputError(f"strata.groups: they make more than the limit of {MAX_STATES:,} states. Merge some groups.")
    flows = require_flows(model.dynamics)
    linear, mixed, doubts = sort_flows(model.dynamics, strata.contacts is not None, strata.infectiousness)
    grouping = _Grouping(model, strata, usage)
    grouping.check_names(flows)
    contacts, travel = (b"" if matrix is None else matrix.tobytes() for matrix in (strata.contacts, strata.travel))
    travellers = strata.travellers if travel else ()
    blocks = tuple((name, inside.tobytes()) for name, inside in grouping.blocks.items())
    grouped = dataclasses.replace(
        model,
        function=GroupFlows(
            model.dynamics, groups, grouping.varying, linear, tuple(mixed.items()), contacts, travel, travellers, blocks
        ),
        groups=groups,
        params={**model.params, **dict(grouping.params())},
        states={f"{state}_{group}": show(grouping.initial(state, group)) for state in model.states for group in groups},
        totals=model.states,
        members={name: grouping.flat(name) for name in grouping.varying},
        relative={f"{name}_{g}": k for name, factors in strata.relative.items() for g, k in factors.items()},
        read_only=dict(grouping.read_only()),
        infected=[state for block in model.infected for state in grouping.flat(block)],
        let=dict(grouping.let(mixed)),
        region=[show(bound) for bound in grouping.region()],
        meanings={**model.meanings, **dict(grouping.meanings())},
        notes=(*model.notes, *strata.notes, *doubts, *grouping.notes(read_in_group_met(mixed))),
    )
    grouped.require_settable(usage.assigned)
    return grouped


def _reached(first: Collection[str], sources: Mapping[str, set[str]]) -> set[str]:
    """These names and all their sources. There may be cycles: an intervention can set beta to beta / 2."""
    found, latest = set(first), set(first)
    while latest:
        latest = {source for name in latest for source in sources.get(name, ())} - found
        found |= latest
    return found


class _Grouping:
    """The plain model's definitions, written again for each group."""

    def __init__(self, model: Model, strata: Strata, usage: Usage) -> None:
        self.model, self.strata, self.usage, self.groups = model, strata, usage, tuple(strata.sizes)
        self.plain = Scenario.of(model)
        self.people = sum(strata.sizes.values())
        values = [*self.plain.definitions, *usage.define]
        self.known = {*values, TOTAL_SIZE, TRAVEL, *(flat for name in (*values, SIZE) for flat in self.flat(name))}
        self.known |= {CONTACTS, *strata.blocks}
        tables = dict.fromkeys(model.inputs, Number(1.0))  # their formulas hold only for a while
        self.definitions = usage.definitions({**self.plain.definitions, **tables}, self.population, self.known)
        self.changes = usage.used_by_changes(self.known)
        self.blocks = strata.blocks | self._all_contacts({*values, *model.let, *strata.blocks})
        wanted = set(usage.mentioned) - {*model.params, *model.states, *model.let}
        self.varying = self._varying(wanted)
        # Only those in use, since each is one more input of every run and one more row of every table.
        flat = zip(self.flat(self.population), self.groups, strict=True) if self.population else ()
        self.head_counts = {name: group for name, group in flat if name in wanted}

    def _all_contacts(self, taken: Collection[str]) -> dict[str, np.ndarray]:
        """The block `contacts`, if the study changes it and has nothing else of that name."""
        if CONTACTS in taken or CONTACTS not in {*self.usage.assigned, *self.changes}:
            return {}
        if self.strata.contacts is None:
            raise InputError(f"{CONTACTS}: there is no matrix for it to multiply. Give strata.contacts.")
        return {CONTACTS: np.ones_like(self.strata.contacts)}

    def _varying(self, wanted: set[str]) -> tuple[str, ...]:
        """The parameters that the study tells apart by group, and those derived from them or changed by them."""
        model = self.model
        params = [name for name in dict.fromkeys([*model.params, *self.usage.define]) if name != self.population]
        asked = {name for name in params if wanted.intersection(self.flat(name))} | self.strata.relative.keys()
        for name in asked:
            if name == self.population:
                raise InputError(f"strata: {name} is the whole population. Set {SIZE}_{self.groups[0]} and so on.")
            for state in model.states:
                if self.definitions[state] == Name(name) and self.usage.define.keys().isdisjoint(self.flat(name)):
                    raise InputError(f"strata: {name} is for all groups. Set initial.{self.flat(state)[0]} and so on.")
        sources = {name: {*names(tree), *self.changes.get(name, ())} for name, tree in self.definitions.items()}
        in_use = _reached([*model.params, *model.states, *asked, *self.usage.moved], sources)
        return tuple(name for name in params if name in in_use and asked & _reached([name], sources))

    def flat(self, name: str) -> tuple[str, ...]:
        return tuple(f"{name}_{group}" for group in self.groups)

    @functools.cached_property
    def population(self) -> str | None:
        """The parameter that the initial values add up to, whatever its value."""

        def is_total(name: str, value: float) -> bool:
            values = self.plain.resolve({name: value})
            return math.isclose(sum(values[state] for state in self.model.states), value)

        nominal = self.plain.nominal
        found = (name for name in self.model.params if all(is_total(name, k * nominal[name] + k) for k in (1, 2)))
        return next(found, None)

    def check_names(self, flows: Collection[str]) -> None:
        model = self.model
        added = [TOTAL_SIZE, *self.blocks, *([] if self.strata.travel is None else [TRAVEL])]
        added += [flat for name in {SIZE, *self.varying, *model.states, *model.let, *flows} for flat in self.flat(name)]
        declared = Counter([*{*model.params, *model.states, *model.let, *flows}, *added])
        if repeated := [name for name, count in declared.items() if count > 1]:
            raise InputError(
                f"strata: {listed(repeated)} would name two things. Rename a group, a block, or that in the model."
            )

    def params(self) -> Iterator[tuple[str, float | str]]:
        for name in self.varying:
            for group in self.groups:
                if name in self.model.params or f"{name}_{group}" not in self.usage.define:
                    yield f"{name}_{group}", show(self._param(name, group))
        yield from zip(self.flat(SIZE), self.strata.sizes.values(), strict=True)
        yield TOTAL_SIZE, " + ".join(self.flat(SIZE))
        if self.population and self.people > _SHARES_UP_TO:
            yield self.population, TOTAL_SIZE
        for name, group in self.head_counts.items():
            yield name, f"{self.population} * {SIZE}_{group} / {TOTAL_SIZE}"
        if self.strata.travel is not None:
            yield TRAVEL, 1.0
        yield from ((name, 1.0) for name in self.blocks)

    def read_only(self) -> Iterator[tuple[str, str]]:
        yield TOTAL_SIZE, f"Change the groups' sizes instead, such as {self.flat(SIZE)[0]}."
        yield from ((name, f"Change {SIZE}_{group} instead.") for name, group in self.head_counts.items())

    def _param(self, name: str, group: str) -> Expression:
        factor, formula = self.strata.relative.get(name, {}).get(group, 1.0), self.definitions[name]
        value: Expression = Name(name) if factor == 1 else call("*", Number(factor), Name(name))
        if not uses(formula, self.varying):
            return value
        # The formula gives the group's ratio to the plain value, so that setting the plain value still moves all.
        own, is_zero = with_own(formula, self.varying, group), call("==", formula, Number(0))
        ratio = call("/", own, call("+", formula, is_zero))
        return call("*", call("+", value, call("*", Number(factor), is_zero)), ratio)

    def initial(self, state: str, group: str) -> Expression:
        """The group's share of the total, corrected by the formula: with S = N - I, its own cases come out of its S."""
        formula, value = self.definitions[state], Name(state)
        if (own := self._as_whole(formula, group)) == formula:
            return call("*", share(group), value)
        return call("*", share(group), call("+", value, call("neg", formula), own))

    def let(self, mixed: Collection[str]) -> Iterator[tuple[str, Expression]]:
        """Each name for each group, and for all: counts add up, and rates that differ are averaged by size."""
        spelt_out: dict[str, Expression] = {}
        in_infection = self._used_by(mixed)
        for name, definition in self.model.dynamics.let:
            formula = spelt_out[name] = replaced(definition, spelt_out)
            terms, source = self._force(formula, mixed) if name in in_infection else ((), None)
            is_count = source is not None if terms else self._is_count(formula)
            if terms:
                yield from self._mixed_let(name, terms, is_count)
            else:
                yield from ((f"{name}_{group}", self._within(formula, group)) for group in self.groups)
            if is_count:
                yield name, Call("+", tuple(map(Name, self.flat(name))))
            elif terms or uses(formula, self.varying):
                yield name, Call("+", tuple(call("*", share(g), Name(f"{name}_{g}")) for g in self.groups))
            else:
                yield name, formula

    def _used_by(self, flows: Collection[str]) -> set[str]:
        if not isinstance(function := self.model.function, Formulas):
            return set()
        rates = [term.rate for name, term in function.terms if name in flows and isinstance(term, Flow)]
        return needed((name for rate in rates for name in names(rate)), dict(function.let))

    def _force(self, formula: Expression, mixed: Collection[str]) -> tuple[tuple[Term, ...], str | None]:
        """The terms of a force, or of a rate of infection with its source. A count or a share has no rate in it."""
        model, flows = self.model, structure(self.model.dynamics).flows
        rates, met = model.params.keys() - {self.population}, {*model.states, *self.strata.infectiousness}
        for source in (*(flows[name].source for name in mixed), None):
            terms = contact_terms(formula, model.states, Roles(source, model.infected, met)) or ()
            if any(term.met and uses(term.own, rates) for term in terms):
                return terms, source
            if any(term.met and uses(term.met, rates) for term in terms) and not self._is_count(formula):
                return terms, source
        return (), None

    def _mixed_let(self, name: str, terms: tuple[Term, ...], is_count: bool) -> Iterator[tuple[str, Expression]]:
        for index, term in enumerate(terms):
            for group in self.groups if term.met else ():
                met = call("where", Name(f"{SIZE}_{group}"), self._as_whole(term.met or Number(0), group), Number(0))
                yield f"_{name}_{index}_{group}", met
        for i, group in enumerate(self.groups):
            parts, row = [], [self._contacts(i, j) for j in range(len(self.groups))]
            for index, term in enumerate(terms):
                sums = [call("*", *c, Name(m)) for c, m in zip(row, self.flat(f"_{name}_{index}"), strict=True)]
                parts.append(call("*", self._as_whole(term.own, group), call("+", *sums) if term.met else Number(1)))
            yield f"{name}_{group}", call("*", share(group) if is_count else Number(1), call("+", *parts))

    def _contacts(self, i: int, j: int) -> list[Expression]:
        """The factors of one entry of the matrix."""
        assert self.strata.contacts is not None
        return [
            Number(float(self.strata.contacts[i, j])),
            *(Name(n) for n, inside in self.blocks.items() if inside[i, j]),
        ]

    def _is_count(self, formula: Expression) -> bool:
        """Whether it doubles with the population."""
        counts = [*self.model.states, *filter(None, [self.population])]
        point = np.random.default_rng(0).uniform(1, 2, len(counts))
        once, twice = (self._evaluate(formula, dict(zip(counts, k * point, strict=True))) for k in (1, 2))
        return once != 0 and math.isclose(twice, 2 * once)

    def _evaluate(self, formula: Expression, counts: Mapping[str, float]) -> float:
        """At parameters of no special value: one that is 0 by default would hide its term."""
        generic = np.random.default_rng(1).uniform(0.2, 0.4, len(self.model.params))
        with np.errstate(all="ignore"):
            return float(evaluate(formula, {"t": 1.0, **dict(zip(self.model.params, generic, strict=True)), **counts}))

    def region(self) -> Iterator[Expression]:
        """Each group keeps to the plain bounds, unless people travel: then only the sums do."""
        model = self.model
        sums = {state: Call("+", tuple(map(Name, self.flat(state)))) for state in model.states}
        for text in model.region:
            bound = parse(text, "region", [*model.params, *model.states, *model.let])
            for name, definition in reversed(model.dynamics.let):
                bound = replaced(bound, {name: definition})
            if self.strata.travel is None:
                yield from (self._as_whole(bound, group) for group in self.groups)
            else:
                yield replaced(bound, sums)

    def meanings(self) -> Iterator[tuple[str, str]]:
        for name in self.model.meanings.keys() & {*self.varying, *self.model.states}:
            yield from ((f"{name}_{group}", f"{self.model.meanings[name]}, in {group}") for group in self.groups)

    def notes(self, met: Collection[str]) -> Iterator[str]:
        if unasked := [name for name in self.varying if name in met and name not in self.strata.infectiousness]:
            yield (
                f"In the rate of infection, {listed(unasked)} is read in the infected person's group: it is "
                "infectiousness, not susceptibility. If that is meant, list it in strata.infectiousness. "
                "If not, make it a factor of the whole rate."
            )
        for name in [name for name in (*self.blocks, TRAVEL) if name in self.changes and name not in self.varying]:
            if common := sorted(self.changes[name].intersection(self.varying)):
                yield f"{name} is one number for all groups, so a change to it takes the common {listed(common)}."
        yield from self._doubts_of_sizes()

    def _doubts_of_sizes(self) -> Iterator[str]:
        """Where a size could be mistaken for the group's population."""
        whole, usage, are_counts = self.population, self.usage, self.people > _SHARES_UP_TO
        remedy = f"A group's population is {whole}_{self.groups[0]}, not {SIZE}_{self.groups[0]}."
        read = {*self.flat(SIZE)}.intersection(usage.mentioned).difference(usage.assigned)
        held = sum(self.plain.nominal[state] for state in self.model.states)
        if whole and are_counts and whole in usage.assigned:
            yield f"{whole} is set or drawn, so the head counts in strata.groups only share it out. {remedy}"
        elif whole and not are_counts and read and TOTAL_SIZE not in usage.mentioned:
            yield f"The sizes in strata.groups are shares. {remedy}"
        elif not whole and are_counts and not math.isclose(held, self.people, rel_tol=1e-3):
            yield (
                f"The sizes in strata.groups add up to {self.people:g}, but no parameter sets the model's population. "
                f"They only share out its initial values, which by default add up to {held:g}."
            )

    def _as_whole(self, formula: Expression, group: str) -> Expression:
        return as_whole(formula, self.model.states, self.varying, group)

    def _within(self, formula: Expression, group: str) -> Expression:
        """The formula with the group's own people and parameters, or 0 if it is empty."""
        own = with_own(formula, {*self.model.states, *self.varying}, group)
        if self.population:
            own = replaced(own, {self.population: call("*", share(group), Name(self.population))})
        return call("where", Name(f"{SIZE}_{group}"), own, Number(0))
