"""Newton's method for dx/dt = 0 on the initial state's level set, with one start in each lane."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ensemble.analysis.conservation import (
    Constraints,
    constraints,
    counters,
    healthy_mask,
    infected_mask,
    initial_state,
)
from ensemble.analysis.elimination import matrix_backend, solve_any
from ensemble.arrays import Numeric, Tree
from ensemble.errors import InputError
from ensemble.model.dynamics import Arrays, Dynamics
from ensemble.model.structure import structure
from ensemble.solve.backends.backend import Backend
from ensemble.solve.program import ONE_STEP, Loopless

MAX_STATES = 300
NEGLIGIBLE = 1e-13  # a state below this share of the population is 0
_FAINT = 1e-8  # and so are states below this share of its usual size, if the equations cannot tell them from 0
_MAX_TURNS = 100

# How a start is followed. Each finds roots that the others miss.
FREE = 0.0
POSITIVE = 1.0  # no step takes a state below zero
INFECTED = 2.0  # also divides the infected equations by the number infected, which removes the disease-free roots


def require_equilibria(dynamics: Dynamics, key: str) -> None:
    """Refuse a model whose equilibria cannot be looked for, and say why."""
    if structure(dynamics).depends_on_time:
        raise InputError(
            f"{key}: the model's rates depend on `t`, so a state at rest now need not stay at rest, and eigenvalues do "
            "not decide stability. Replace what varies with t by a parameter, or study the model by integrating it."
        )
    if len(dynamics.states) > MAX_STATES:
        raise InputError(
            f"{key}: equilibria are found for up to {MAX_STATES} states, not {len(dynamics.states):,}. Merge groups."
        )


@dataclass(frozen=True)
class AtPoint(Loopless):
    """What programs share that take a point of the state space beside a draw's parameters and initial values."""

    dynamics: Dynamics

    @functools.cached_property
    def coordinates(self) -> tuple[str, ...]:
        return tuple(f"#at {state}" for state in self.dynamics.states)

    @property
    def inputs(self) -> tuple[str, ...]:
        return (*self.dynamics.params, *self.dynamics.states, *self.coordinates)

    def run(self, values: Arrays, points: np.ndarray, backend: Backend) -> np.ndarray:
        """The results over (result, draw) for `points` over (state, draw), always in float64."""
        inputs = values | dict(zip(self.coordinates, points, strict=True))
        return np.array(matrix_backend(self.dynamics, backend).run(self, inputs, ONE_STEP)[0])

    def backend_used(self, values: Arrays, backend: Backend) -> str:
        return matrix_backend(self.dynamics, backend).used(self, dict.fromkeys(self.inputs, np.zeros(1)) | values)

    def point(self, values: Arrays) -> jax.Array:
        return jnp.stack([values[name] for name in self.coordinates])

    def linearised(self, values: Arrays, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The rates and their Jacobian."""
        field = functools.partial(self.dynamics.vector_field, 0.0, p=values)
        return field(x), jax.jacfwd(field)(self.dynamics.with_trace_of_infection(x))

    def nudged(self, values: Arrays, share: float) -> Arrays:
        """The parameters, each moved by its own part of `share`, so that terms which cancel no longer do."""
        parts = np.cos(2.4 * np.arange(len(self.dynamics.params)))
        return {name: values[name] * (1 + share * part) for name, part in zip(self.dynamics.params, parts, strict=True)}

    def turnover(self, values: Arrays, x: jax.Array, jacobian: jax.Array) -> jax.Array:
        """The size of the terms in each equation, and so of its rounding error.

        Where terms cancel in the Jacobian too, as at a double root, the curvature and the parameters still show them.
        """
        field, shift = functools.partial(self.dynamics.vector_field, 0.0), 0.02
        bend = field((1 - shift) * x, self.nudged(values, shift**2)) - field(x, values) + shift * (jacobian @ x)
        # Births of μN and deaths of μS cancel in all three where nobody is infected. The least slope stands in for μ.
        slopes = jnp.abs(jacobian)
        nothing = 1e-13 * slopes.sum(axis=1)
        least = jnp.where(slopes > nothing[:, None], slopes, jnp.inf).min(axis=1)
        hidden = jnp.where(healthy_mask(self.dynamics) & (_own_pace(jacobian) <= nothing), least * jnp.abs(x), 0.0)
        return finite(slopes @ jnp.abs(x)) + finite(hidden) + finite(jnp.abs(bend)) / shift**2

    def finish(self, values: Arrays, carry: Tree, t: jax.Array) -> list[jax.Array]:
        raise NotImplementedError


class _Iterate(NamedTuple):
    x: jax.Array
    turns_left: jax.Array
    constraints: Constraints


@dataclass(frozen=True)
class Newton(AtPoint):
    """A program that gives where the iteration ends, which counters still grow there, and whether it is a root.

    Rows and columns are scaled at each step, so that units do not matter. `#scale` is a typical population.
    """

    @property
    def inputs(self) -> tuple[str, ...]:
        return (*super().inputs, "#manner", "#scale")

    def start(self, values: Arrays) -> _Iterate:
        return _Iterate(self.point(values), jnp.array(float(_MAX_TURNS)), constraints(self.dynamics, values))

    def advance(self, values: Arrays, iterate: _Iterate, t0: jax.Array, t1: jax.Array) -> tuple[_Iterate, jax.Array]:
        x, infected = iterate.x, jnp.asarray(infected_mask(self.dynamics), float)
        residual, matrix, turnover = self._system(values, iterate)
        # Rounding error would be blown up by a singular matrix into a long step along a line of equilibria.
        residual = jnp.where(jnp.abs(residual) <= 2e-15 * turnover, 0.0, residual)
        population, cases = self._population(values, x), infected @ x
        deflates = values["#manner"] == INFECTED
        matrix = matrix - jnp.outer(infected * residual * jnp.where(deflates, 1.0 / cases, 0.0), infected)

        sizes = jnp.abs(x) + 1e-6 * population
        lengths = jnp.abs(matrix) @ sizes
        weights = jnp.where(lengths > 0, 1.0 / lengths, 1.0)
        scaled = weights[:, None] * matrix * sizes - 3e-15 * np.eye(len(x))
        step = -solve_any(scaled, (weights * residual)[:, None])[:, 0]
        moved = x + sizes * step
        moved = jnp.where(values["#manner"] == FREE, moved, jnp.maximum(moved, 0.02 * x))

        length = jnp.abs(step).sum()
        moves = (iterate.turns_left > 0) & jnp.isfinite(length)
        going = moves & (length > 1e-11) & ~(deflates & (cases < 0.01 * NEGLIGIBLE * population))
        turns_left = jnp.where(going, iterate.turns_left - 1, 0.0)
        return _Iterate(jnp.where(moves, moved, x), turns_left, iterate.constraints), going

    def finish(self, values: Arrays, iterate: _Iterate, t: jax.Array) -> list[jax.Array]:
        x, scale = iterate.x, values["#scale"]
        residual, matrix, turnover = self._system(values, iterate)
        population = self._population(values, x)
        floor = 1e-18 * population * finite(jnp.abs(matrix).sum(axis=1))
        at_rest = jnp.abs(residual) <= 1e-12 * turnover + floor
        # Far away, rates that underflow or are lost in rounding look like rest.
        is_root = jnp.all(at_rest & ((turnover > 0) | (jnp.abs(x) < 100 * scale))) & (population < 1e11 * scale)
        # Where a branch ends in an empty population, a whole ray of tiny states is at rest to within rounding.
        faint = jnp.where(jnp.abs(x) < _FAINT * scale, x, 0.0)
        x = jnp.where(jnp.all(jnp.abs(matrix @ faint) <= 1e-9 * turnover + floor), x - faint, x)
        x = jnp.where(jnp.abs(x) < NEGLIGIBLE * population, 0.0, x)
        if structure(self.dynamics).non_negative:
            is_root &= jnp.all(x >= 0)
        moves, counts = self._moving(values, x, iterate.constraints.rows), counters(self.dynamics)
        return [x, (moves & counts).astype(float), (is_root & ~jnp.any(moves & ~counts)).astype(float)]

    def _moving(self, values: Arrays, x: jax.Array, rows: jax.Array) -> jax.Array:
        """Which states are not at rest by the model's own rates, those that a constraint replaced among them."""
        rates, jacobian = self.linearised(values, x)
        dropped = NEGLIGIBLE * self._population(values, x) * finite(_own_pace(jacobian))
        noise = 1e-9 * self.turnover(values, x, jacobian) + dropped
        # A bound state inherits the error of the others in its total.
        return jnp.abs(rates) > noise + jnp.abs(rows) @ noise

    def _system(self, values: Arrays, iterate: _Iterate) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The residual, its Jacobian and its terms' sizes, with each constraint in place of its state's equation."""
        x, (rows, bound), start = iterate.x, iterate.constraints, initial_state(self.dynamics, values)
        rates, jacobian = self.linearised(values, x)
        return (
            jnp.where(bound > 0, rows @ (x - start), rates),
            jnp.where(bound[:, None] > 0, rows, jacobian),
            jnp.where(bound > 0, jnp.abs(rows) @ (jnp.abs(x) + jnp.abs(start)), self.turnover(values, x, jacobian)),
        )

    def _population(self, values: Arrays, x: jax.Array) -> jax.Array:
        return jnp.maximum(jnp.abs(x).sum(), 1e-2 * values["#scale"])


class Roots(NamedTuple):
    """The draw is the last axis of each."""

    x: np.ndarray
    growing: np.ndarray  # the counters that are not at rest
    found: np.ndarray


def newton(
    dynamics: Dynamics, values: Arrays, starts: np.ndarray, manner: Numeric, scale: Numeric, backend: Backend
) -> Roots:
    """Follow `starts`, over (state, draw). Roots with a negative compartment do not count as found."""
    count, size = starts.shape[1], len(starts)
    settings = {"#manner": np.broadcast_to(manner, count), "#scale": np.broadcast_to(scale, count)}
    results = Newton(dynamics).run(values | settings, starts, backend)
    return Roots(results[:size], results[size:-1] > 0, results[-1] > 0)


def stacked(dynamics: Dynamics, states: Arrays, count: int) -> np.ndarray:
    """Values by state name as an array over (state, draw)."""
    return np.array([np.broadcast_to(states[state], count) for state in dynamics.states], float)


def population_scale(*states: np.ndarray) -> np.ndarray:
    """Each draw's largest total among arrays over (state, draw), or 1 where all are empty."""
    total = np.max([np.nansum(np.abs(x), axis=0) for x in states], axis=0)
    return np.where(total > 0, total, 1.0)


def selected(values: Arrays, draws: np.ndarray) -> Arrays:
    """The values of some draws. What all draws share stays a scalar."""
    return {name: np.asarray(value)[draws] if np.ndim(value) else value for name, value in values.items()}


def finite(value: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(value), value, 0.0)


def _own_pace(jacobian: jax.Array) -> jax.Array:
    return jnp.abs(jacobian * np.eye(len(jacobian))).sum(axis=1)
