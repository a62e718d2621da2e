"""What keeps an equilibrium's Jacobian singular whatever the state: conserved totals, and states that only count."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ensemble.model.dynamics import Arrays, Dynamics

_DEPENDENT = 1e-11  # a slower leak than this, relative to the rates in the total, passes for rounding error


class Constraints(NamedTuple):
    """Where `bound[i]` is 1, state i has no equation of its own: `rows[i] @ x` stays at its initial value.

    That row has a 1 for state i and a 0 for every other bound state. The rows of free states are zero.
    """

    rows: Any
    bound: Any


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


def initial_state(dynamics: Dynamics, values: Arrays) -> Any:
    return jnp.stack([values[state] for state in dynamics.states])


def constraints(dynamics: Dynamics, values: Arrays) -> Constraints:
    """The linear conservation laws at one draw's values: births of 0 close a model that is otherwise open.

    A law is a linear dependence among the equations, which Gram–Schmidt finds from the rates at scattered states.
    Infected states come first, so that they keep their equations. A counter that no law binds is held where it starts.
    """
    size, counts = len(dynamics.states), counters(dynamics)
    order = np.argsort(counts.astype(int) - infected_mask(dynamics), kind="stable")
    rates = _scattered_rates(dynamics, values)[order]
    norms = jnp.sqrt((rates**2).sum(axis=1))

    def orthogonalise(k: Any, state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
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
    back = np.argsort(order)
    rows = jnp.where(dependent[:, None] > 0, weights, np.diag(counts[order].astype(float)))
    return Constraints(rows[back][:, back], jnp.where(counts, 1.0, dependent[back]))


def _scattered_rates(dynamics: Dynamics, values: Arrays) -> Any:
    """dx/dt over (state, sample), at states between the initial values and the whole population."""
    start = initial_state(dynamics, values)
    total = jnp.abs(start).sum()
    total = jnp.where(total > 0, total, 1.0)
    own, shared = np.random.default_rng(0).uniform(0.1, 1, (2, len(start) + 6, len(start)))
    shared = shared * np.geomspace(1, 1e-3, len(shared))[:, None]
    points = own * start + shared * jnp.where(start < 0, -total, total)
    rates = jax.vmap(lambda x: dynamics.vector_field(0.0, x, values), out_axes=1)(points)
    lengths = jnp.abs(rates).sum(axis=0)
    return jnp.where(jnp.isfinite(lengths) & (lengths > 0), rates * (1.0 / lengths), 0.0)
