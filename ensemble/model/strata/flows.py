"""The flows of a model with groups.

A group with the share w of the population has w times the flows of a whole population like it: w f(y / w). That needs
no knowledge of which parameters are head counts, and makes identical groups add up to the plain model.
"""

import functools
import operator
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from ensemble.arrays import Array, Numeric
from ensemble.errors import InputError, listed
from ensemble.model.dynamics import Arrays, Dynamics, Flow, Values, stack
from ensemble.model.expressions.products import Roles
from ensemble.model.expressions.tree import Expression, Name, evaluate, names, walk
from ensemble.model.graph.tracing import UnsupportedError
from ensemble.model.groups import SIZE, TOTAL_SIZE
from ensemble.model.strata.mixing import Term, contact_terms, is_linear
from ensemble.model.structure import formulas, scalar_graph, structure

CONTACTS, TRAVEL = "contacts", "travel"  # parameters that multiply the matrices


@dataclass(frozen=True)
class GroupFlows:
    """A model's function, with one array for each block. The matrices are bytes, so that it can be hashed."""

    plain: Dynamics
    groups: tuple[str, ...]
    varying: tuple[str, ...]  # the parameters that have a value for each group
    linear: tuple[str, ...]  # the flows for which w cancels
    mixed: tuple[tuple[str, tuple[Term, ...]], ...]
    contacts: bytes
    travel: bytes
    travellers: tuple[str, ...]
    blocks: tuple[tuple[str, bytes], ...]  # a parameter, and a matrix that is 1 for the contacts that it multiplies

    def __call__(self, t: Numeric, y: Values, p: Values) -> dict[str, Flow]:
        share = self._by_group(p, SIZE) / p[TOTAL_SIZE]
        empty = share == 0
        people = {state: y[state] for state in self.plain.states}
        # An empty group is looked at with one person in each state, where the model's own formulas meet no 0/0.
        per_share = jnp.where(empty, 0.0, 1 / (share + empty))
        whole = {state: count * per_share + empty for state, count in people.items()}
        params = {name: self._by_group(p, name) if name in self.varying else p[name] for name in self.plain.params}
        direct, scaled = (self._rates(t, states, params) for states in (people, whole))
        flows, mixed = {}, dict(self.mixed)
        meet = functools.partial(self._meet, p)
        for name, flow in structure(self.plain).flows.items():
            if name in mixed and flow.source:
                scope, at_risk = {"t": t} | params | whole, (1.0 - empty) * people[flow.source]
                rate = sum(self._term(term, flow.source, at_risk, scope, share, meet) for term in mixed[name])
            elif name in self.linear:
                rate = direct[name]
            elif flow.source is None or flow.new_infection:
                rate = share * scaled[name]
            else:  # a state of an empty group must still drain, or there would be no R0
                rate = jnp.where(empty, people[flow.source], share) * scaled[name]
            flows[name] = flow._replace(rate=rate)
        return flows | dict(self._journeys(people, p))

    def _by_group(self, p: Values, name: str) -> jax.Array:
        return stack([p[f"{name}_{group}"] for group in self.groups])

    def _matrix(self, entries: bytes) -> np.ndarray:
        return np.frombuffer(entries).reshape(len(self.groups), -1)

    def _rates(self, t: Numeric, y: Arrays, p: Arrays) -> Arrays:
        axes = {name: 0 if name in self.varying else None for name in p}
        return jax.vmap(lambda y, p: _rates(self.plain, t, y, p), (0, axes))(y, p)

    def _meet(self, p: Values, met: Numeric) -> jax.Array:
        """For each group, the sum over its contacts. A factor of them all stays out of the constant matrix."""
        contacts: Array = self._matrix(self.contacts)
        factors = []
        for name, entries in self.blocks:
            if (inside := self._matrix(entries) != 0).all():
                factors.append(p[name])
            else:
                contacts = contacts * jnp.where(inside, p[name], 1.0)
        return functools.reduce(operator.mul, factors, _times(contacts, met))

    def _term(
        self,
        term: Term,
        source: str,
        at_risk: jax.Array,
        scope: Arrays,
        share: jax.Array,
        meet: Callable[[Numeric], jax.Array],
    ) -> Numeric:
        if term.met is None:
            return share * evaluate(term.own, scope, jnp)
        met = (share != 0) * evaluate(term.met, scope, jnp)
        if list(walk(term.own)).count(Name(source)) == 1:  # it is proportional to its source, for which w cancels
            own = evaluate(term.own, scope | {source: at_risk}, jnp)
        else:
            own = share * evaluate(term.own, scope, jnp)
        return own * meet(met)

    def _journeys(self, people: Arrays, p: Values) -> Iterator[tuple[str, Flow]]:
        for state in self.travellers:
            travel, moving = self._matrix(self.travel), p[TRAVEL] * people[state]
            yield f"departures_{state}", Flow(state, None, travel.sum(axis=1) * moving, False)
            yield f"arrivals_{state}", Flow(None, state, _times(travel.T, moving), False)


def _times(matrix: Array, vector: Numeric) -> jax.Array:
    return jnp.matmul(matrix, vector, precision="highest")  # a GPU would otherwise round float32 to 3 digits


def _rates(plain: Dynamics, t: Numeric, y: Arrays, p: Arrays) -> Arrays:
    return {name: jnp.asarray(flow.rate, float) for name, flow in plain.terms(t, y, p).items()}


def require_flows(plain: Dynamics) -> dict[str, Flow]:
    """The model's flows, which must be all that there is to it."""
    flows = structure(plain).flows
    kinds: list[bool] = []
    with jax.enable_x64(True):
        jax.eval_shape(
            lambda *point: kinds.extend(isinstance(term, Flow) for term in plain.terms(*point).values()),
            *(0.0, dict.fromkeys(plain.states, 0.0), dict.fromkeys(plain.params, 0.0)),
        )
    if not all(kinds) or plain.infections or plain.events:
        raise InputError("strata: the model must consist of flows, with no equations or events. Write it with `flows`.")
    return flows


def sort_flows(
    plain: Dynamics, has_contacts: bool, infectiousness: Collection[str]
) -> tuple[tuple[str, ...], dict[str, tuple[Term, ...]], list[str]]:
    """The flows that are linear, those that contacts drive with their terms, and warnings about the others."""
    try:
        nodes = scalar_graph(plain, lambda t, y, p: _rates(plain, t, y, p))
    except UnsupportedError as reason:
        if has_contacts:
            raise InputError(
                f"strata.contacts: the model's force of infection cannot be read, because {reason}. "
                "Write its rates with arithmetic and jnp.where."
            ) from None
        return (), {}, []
    rates = dict(zip(nodes, formulas(list(nodes.values())), strict=True))
    linear = tuple(name for name, rate in rates.items() if is_linear(rate, plain.states))
    return (linear, *_mixed_flows(plain, rates, infectiousness)) if has_contacts else (linear, {}, [])


def read_in_group_met(mixed: dict[str, tuple[Term, ...]]) -> set[str]:
    return {name for terms in mixed.values() for term in terms if term.met for name in names(term.met)}


def _mixed_flows(
    plain: Dynamics, rates: dict[str, Expression], infectiousness: Collection[str]
) -> tuple[dict[str, tuple[Term, ...]], list[str]]:
    mixed, local = {}, []
    for name, flow in structure(plain).flows.items():
        if flow.source is None:
            continue  # a child is infected by its own mother
        roles = Roles(flow.source, plain.infected, {*plain.states, *infectiousness})
        terms = contact_terms(rates[name], plain.states, roles)
        if terms is None and flow.new_infection:
            raise InputError(
                f"strata.contacts: the rate of `{name}` is not {flow.source} times a force of infection, so contacts "
                f"have no clear place in it. Write it as {flow.source} * (...)."
            )
        if terms and any(term.met for term in terms):
            if flow.new_infection:
                mixed[name] = terms
            else:
                local.append(name)
    if not mixed:
        raise InputError(
            "strata.contacts: no flow of the model is an infection by contact. List the `infected` states, "
            "or mark the flow with `new_infection: true`."
        )
    if idle := [name for name in infectiousness if name not in read_in_group_met(mixed)]:
        raise InputError(
            f"strata.infectiousness: no infection by contact has {listed(idle)} in its rate. "
            "Name a parameter that multiplies an infected state there."
        )
    note = f"strata.contacts applies to new infections only, so {listed(local)} sees just its own group's infected."
    return mixed, [note] if local else []
