"""A model at its nominal values, or a closed part of it: as numbers at many points, and as polynomials."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np

from ensemble.analysis.attraction.level_set import Tie, find_ties
from ensemble.analysis.attraction.polynomial import Polynomial, as_typed
from ensemble.analysis.attraction.reading import Opaque, Term, read_terms
from ensemble.analysis.conservation import written_total
from ensemble.analysis.equilibria.newton import NEGLIGIBLE
from ensemble.arrays import Numeric, Tree
from ensemble.errors import InputError, listed
from ensemble.model.dynamics import Arrays, Dynamics
from ensemble.model.expressions.tree import Expression
from ensemble.model.graph.nodes import Graph
from ensemble.model.graph.tracing import UnsupportedError, trace
from ensemble.model.scenario import Scenario
from ensemble.model.structure import structure
from ensemble.solve.backends.backend import Backend
from ensemble.solve.program import ONE_STEP, Loopless

MAX_STATES = 40


@dataclass(frozen=True)
class Equations:
    """The rates of some `states`, or the values of `expressions`. jax.Array other untied state is an input."""

    dynamics: Dynamics
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    expressions: tuple[Expression, ...] = ()
    ties: tuple[Tie, ...] = ()

    def __call__(self, values: Arrays, x: jax.Array, t: Numeric = 0.0) -> jax.Array:
        dynamics = self.dynamics
        free = values | dict(zip(self.states, x, strict=True))
        y = dynamics.gather(free | {tie.state: tie.value(free) for tie in self.ties})
        if self.expressions:
            p = {name: value for name, value in values.items() if name not in dynamics.states}
            return jnp.stack([dynamics.measure(expression, t, y, p) for expression in self.expressions])
        rates = dynamics.join(dynamics.derivatives(t, y, values))
        return jnp.stack([rates[dynamics.states.index(state)] for state in self.states]).astype(float)

    def state(self, values: Arrays) -> jax.Array:
        return jnp.stack([values[state] for state in self.states])


@dataclass(frozen=True)
class _AtPoints(Loopless):
    """A program that gives the equations' values, or their Jacobian."""

    equations: Equations
    differentiated: bool

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.equations.inputs

    def finish(self, values: Arrays, carry: Tree, t: jax.Array) -> list[jax.Array]:
        function: Callable[..., jax.Array] = functools.partial(self.equations, values)
        x, dynamics = self.equations.state(values), self.equations.dynamics
        if self.differentiated and not self.equations.expressions:
            x = dynamics.with_trace_of_infection(x, self.equations.states)
        return [(jax.jacfwd(function) if self.differentiated else function)(x).ravel()]


@dataclass(frozen=True, eq=False)
class System:
    """Points are rows, with a column for each of `states`. `constants` are further names that expressions may use.

    A state in `ties` is not among `states`: it follows from them.
    """

    scenario: Scenario
    states: tuple[str, ...]
    backend: Backend
    ties: tuple[Tie, ...] = ()
    constants: Mapping[str, Fraction] = field(default_factory=dict)

    @classmethod
    def of(cls, scenario: Scenario, states: Sequence[str], backend: Backend) -> "System":
        """The system of these states, or of all if none is named. It must depend on no other, nor on the time."""
        every = scenario.dynamics.states
        if len(every) > MAX_STATES:
            raise InputError(
                f"model: {len(every)} states are more than task=attraction's limit of {MAX_STATES}. Merge some."
            )
        wanted, backend = tuple(states or every), backend.in_float64
        ties = find_ties(scenario, wanted, backend)
        system = cls(scenario, _untied(wanted, ties), backend, ties)
        needs = {system._variables[index] for term in system.field for index in term.variables}
        if "t" in needs:
            raise InputError(
                "model: its rates depend on t, and a domain of attraction needs rates that do not. "
                "Set the forcing's amplitude to 0, or take it out."
            )
        if missing := [state for state in every if state in needs and state not in system.states]:
            raise InputError(
                f"attraction.states: the rates of {listed(system.states)} depend on {listed(missing)}, which the list "
                f"leaves out. Add {'it' if len(missing) == 1 else 'them'}."
            )
        return system

    @property
    def whole(self) -> "System":
        """The whole model, on the same level set."""
        return replace(self, states=_untied(self.scenario.dynamics.states, self.ties))

    @functools.cached_property
    def values(self) -> dict[str, float]:
        totals = {tie.total: tie.total_at(self.scenario.nominal) for tie in self.ties}
        return self.scenario.nominal | totals | {name: float(value) for name, value in self.constants.items()}

    @property
    def own_ties(self) -> list[Tie]:
        """Those that `states` alone decide."""
        return [tie for tie in self.ties if all(name in self.states for name, _ in tie.others)]

    @property
    def non_negative(self) -> bool:
        return structure(self.scenario.dynamics).non_negative

    def size(self, x: np.ndarray) -> float:
        """A typical size of the states, from a point and the initial values."""
        return float(np.abs([*x, *(self.values[state] for state in self.completed(x))]).max()) or 1.0

    def named(self, x: np.ndarray) -> dict[str, float]:
        return dict(zip(self.states, map(float, x), strict=True))

    def completed(self, x: np.ndarray) -> dict[str, float]:
        """`named`, with the tied states that follow from it."""
        known = self.named(x)
        for tie in self.own_ties:
            value = float(tie.value(self.values | known))
            known[tie.state] = value if abs(value) > NEGLIGIBLE * abs(self.values[tie.total]) else 0.0
        order = self.scenario.dynamics.states if self.own_ties else self.states
        return {state: known[state] for state in order if state in known}

    def law(self, tie: Tie) -> str:
        """Such as `S + I = 1000`."""
        states = self.scenario.dynamics.states
        return f"{written_total(states, [tie.weights.get(state, 0) for state in states])} = {self.values[tie.total]:g}"

    def equations(self, *expressions: Expression) -> Equations:
        return Equations(self.scenario.dynamics, self.states, tuple(sorted(self.values)), expressions, self.ties)

    def at(self, points: np.ndarray, *expressions: Expression) -> np.ndarray:
        """The rates at each point, or the values of `expressions`."""
        return self._run(_AtPoints(self.equations(*expressions), False), points).reshape(*points.shape[:-1], -1)

    def jacobian(self, points: np.ndarray, *expressions: Expression) -> np.ndarray:
        """The derivatives of what `at` gives, by state along the last axis."""
        entries = self._run(_AtPoints(self.equations(*expressions), True), points)
        return entries.reshape(*points.shape[:-1], -1, len(self.states))

    @functools.cached_property
    def field(self) -> list[Term]:
        """The rates. Variable i is `states[i]`."""
        return self.terms()

    @property
    def polynomials(self) -> list[Polynomial]:
        """The rates if all are polynomials, or else nothing."""
        return [] if self.obstacle else [term for term in self.field if isinstance(term, Polynomial)]

    @property
    def obstacle(self) -> str | None:
        """Why the rates are not polynomials."""
        return next((term.reason for term in self.field if isinstance(term, Opaque)), None)

    def terms(self, *expressions: Expression) -> list[Term]:
        """What `at` computes, as polynomials where it can be."""
        equations, graph = self.equations(*expressions), Graph()
        nodes = {name: graph.input(name) for name in (*self.values, "t")}
        try:
            roots = trace(lambda values: equations(values, equations.state(values), values["t"]), nodes)
        except UnsupportedError as reason:
            timed = structure(self.scenario.dynamics).depends_on_time
            unknown = Opaque(
                f"cannot be read as formulas: {reason}", frozenset(range(len(self._variables) - 1 + timed))
            )
            return [unknown] * len(expressions or self.states)
        numbers = {name: as_typed(value) for name, value in self.values.items()} | dict(self.constants)
        inputs = {name: Polynomial.of(number) for name, number in numbers.items()}
        return read_terms(
            list(roots), inputs | {name: Polynomial.monomial(i) for i, name in enumerate(self._variables)}
        )

    @functools.cached_property
    def _variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.states, *self.scenario.dynamics.states, "t"]))

    def _run(self, program: _AtPoints, points: np.ndarray) -> np.ndarray:
        columns = dict(zip(self.states, points.reshape(-1, len(self.states)).T, strict=True))
        return np.asarray(self.backend.run(program, self.values | columns, ONE_STEP)[0]).T


def _untied(states: Sequence[str], ties: Sequence[Tie]) -> tuple[str, ...]:
    return tuple(state for state in states if all(state != tie.state for tie in ties))
