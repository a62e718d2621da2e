"""What keeps an equilibrium's Jacobian singular whatever the state: conserved totals, and states that only count."""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ensemble.model.dynamics import Arrays, Dynamics

_DEPENDENT = 1e-11  # a slower leak than this, relative to the rates in the total, passes for rounding error
_PATHOGEN_STAGES = 2  # how long a chain of states in their own units gets its own sizes


class Constraints(NamedTuple):
    """Where `bound[i]` is 1, state i has no equation of its own: `rows[i] @ x` stays at its initial value.

    That row has a 1 for state i and a 0 for every other bound state. The rows of free states are zero.
    """

    rows: jax.Array
    bound: jax.Array


@functools.lru_cache(maxsize=64)
def counters(dynamics: Dynamics) -> np.ndarray:
    """Which uninfected states of an epidemic model no rate depends on, such as the dead."""
    with jax.enable_x64(True):
        y = [np.zeros(len(dynamics.groups) or ())] * len(dynamics.blocks)
        p = dict.fromkeys(dynamics.params, 1.0)
        traced = jax.make_jaxpr(lambda y, p: dynamics.derivatives(0.0, dict(zip(dynamics.blocks, y, strict=True)), p))(
            y, p
        )
    used = {id(var) for var in (*traced.jaxpr.outvars, *(var for step in traced.eqns for var in step.invars))}
    idle = [
        bool(dynamics.infected) and id(var) not in used and not dynamics.is_infected(block)
        for block, var in zip(dynamics.blocks, traced.jaxpr.invars, strict=False)
    ]
    return np.repeat(idle, len(dynamics.groups) or 1)


def infected_mask(dynamics: Dynamics) -> np.ndarray:
    return np.array([state in dynamics.infected for state in dynamics.states])


def healthy_mask(dynamics: Dynamics) -> np.ndarray:
    """The uninfected states of an epidemic model. Other models have none."""
    return ~infected_mask(dynamics) & bool(dynamics.infected)


def initial_state(dynamics: Dynamics, values: Arrays) -> jax.Array:
    return jnp.stack([values[state] for state in dynamics.states])


def constraints(dynamics: Dynamics, values: Arrays) -> Constraints:
    """The linear conservation laws at one draw's values: births of 0 close a model that is otherwise open.

    A law is a linear dependence among the equations, which Gram–Schmidt finds from the rates at scattered states.
    Infected states come first, so that they keep their equations. A counter that no law binds is held where it starts.

    A large term can hide a small one in the rates, so a law must also hold in each column of the Jacobian. That test
    is the same in any units.
    """
    size, counts = len(dynamics.states), counters(dynamics)
    order = np.argsort(counts.astype(int) - infected_mask(dynamics), kind="stable")
    points = _scattered_states(dynamics, values)
    rates = _unit_rates(dynamics, values, points)[order]
    norms = jnp.sqrt((rates**2).sum(axis=1))

    def orthogonalise(k: int, state: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array, jax.Array]:
        rest, weights, dependent = state
        row, weight = (lax.dynamic_slice_in_dim(matrix, k, 1)[0] for matrix in (rest, weights))
        vanishes = row @ row <= (_DEPENDENT * (jnp.abs(weight) @ norms)) ** 2
        shares = jnp.where(jnp.arange(size) > k, rest @ row, 0.0) * jnp.where(vanishes, 0.0, 1.0 / (row @ row))
        dependent = jnp.where(jnp.arange(size) == k, vanishes.astype(float), dependent)
        return rest - jnp.outer(shares, row), weights - jnp.outer(shares, weight), dependent

    _, weights, dependent = lax.fori_loop(0, size, orthogonalise, (rates, jnp.eye(size), jnp.zeros(size)))
    whole = jnp.floor(weights + 0.5)
    error = jnp.abs(weights - whole)
    weights = jnp.where((error < 1e-9) & (error * norms <= 1e-9 * norms[:, None]), whole, weights)
    slopes = jax.jacfwd(dynamics.vector_field, 1)(0.0, points[0], values)[order]
    leaks = jnp.abs(weights @ slopes) > 1e-8 * (jnp.abs(weights) @ jnp.abs(slopes))
    dependent = jnp.where(jnp.any(leaks, axis=1), 0.0, dependent)
    back = np.argsort(order)
    rows = jnp.where(dependent[:, None] > 0, weights, np.diag(counts[order].astype(float)))
    return Constraints(rows[back][:, back], jnp.where(counts, 1.0, dependent[back]))


def written_total(states: Iterable[str], weights: Iterable[float]) -> str:
    """Such as `S + 2·I`."""
    terms = [
        f"{'−' if weight < 0 else '+'} {f'{abs(weight):.6g}·' * bool(abs(weight) != 1)}{state}"
        for state, weight in zip(states, weights, strict=True)
        if weight
    ]
    return " ".join(terms).removeprefix("+ ")


def _scattered_states(dynamics: Dynamics, values: Arrays) -> jax.Array:
    """Over (sample, state): between the initial values and the whole population, or a pathogen's far greater number."""
    start = initial_state(dynamics, values)
    total = jnp.abs(start).sum()
    total = jnp.where(total > 0, total, 1.0)
    own, shared = np.random.default_rng(0).uniform(0.1, 1, (2, len(start) + 6, len(start)))
    shared = shared * np.geomspace(1, 1e-3, len(shared))[:, None]
    reach = jnp.where(start < 0, -total, total)
    for _ in range(_PATHOGEN_STAGES if dynamics.infected else 0):
        x = own[0] * start + shared[0] * reach
        losses = (jax.jacfwd(dynamics.vector_field, 1)(0.0, x, values) * -np.eye(len(x))).sum(axis=1)
        balance = dynamics.vector_field(0.0, x, values) / losses  # the size at which its losses meet its gains
        reach = jnp.where(infected_mask(dynamics) & (losses > 0) & (balance > 1e3 * jnp.abs(reach)), balance, reach)
    return own * start + shared * reach


def _unit_rates(dynamics: Dynamics, values: Arrays, points: jax.Array) -> jax.Array:
    """dx/dt over (state, sample), scaled so that each sample has the same say."""
    rates = jax.vmap(lambda x: dynamics.vector_field(0.0, x, values), out_axes=1)(points)
    lengths = jnp.abs(rates).sum(axis=0)
    return jnp.where(jnp.isfinite(lengths) & (lengths > 0), rates * (1.0 / lengths), 0.0)
