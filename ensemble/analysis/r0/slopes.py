"""A model's rates and their derivatives at single points, for checks that NumPy then makes."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ensemble.arrays import Array
from ensemble.model.dynamics import Arrays, Dynamics
from ensemble.model.graph.nodes import OPERATIONS, Graph, reachable, rebuild
from ensemble.model.graph.tracing import UnsupportedError, trace

_LARGEST_WALKED = 40


class Slopes(NamedTuple):
    whole: np.ndarray  # the Jacobian of the equations
    new: np.ndarray  # that of the new infections
    rates: np.ndarray

    @property
    def transitions(self) -> np.ndarray:
        """The Jacobian of all other movement."""
        return self.whole - self.new


def slopes_at(dynamics: Dynamics, x: np.ndarray, values: Arrays) -> Slopes:
    """At the state `x`, with the rates of t = 0."""
    with jax.enable_x64(True), np.errstate(all="ignore"):
        rates, slopes = _linearisation(dynamics)(x, np.array([values[name] for name in dynamics.params], float))
    whole, new = np.split(np.asarray(slopes), 2)
    return Slopes(whole, new, np.asarray(rates)[: len(x)])


@functools.lru_cache(maxsize=64)
def _linearisation(dynamics: Dynamics) -> Callable[[np.ndarray, np.ndarray], tuple[Array, Array]]:
    """A few points do not repay compiling, so NumPy walks the graph of a small model, in all directions at once."""
    size = len(dynamics.states)

    def both(x: jax.Array, numbers: jax.Array) -> jax.Array:
        p = {name: numbers[index] for index, name in enumerate(dynamics.params)}
        new = dynamics.join(dynamics.new_infections(0.0, dynamics.split(x), p))
        return jnp.concatenate([dynamics.vector_field(0.0, x, p), new])

    def along(x: jax.Array, numbers: jax.Array, direction: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.jvp(lambda x: both(x, numbers), (x,), (direction,))

    compiled = jax.jit(lambda x, numbers: (both(x, numbers), jax.jacfwd(both)(x, numbers)))
    if size > _LARGEST_WALKED:
        return compiled
    graph, counts = Graph(), (size, len(dynamics.params), size)
    inputs = [np.array([graph.input((part, i)) for i in range(count)], object) for part, count in enumerate(counts)]
    try:
        roots = list(np.concatenate(trace(along, *inputs)))
    except UnsupportedError:
        return compiled

    def walked(x: np.ndarray, numbers: np.ndarray) -> tuple[Array, Array]:
        given = dict(zip(np.concatenate(inputs), [*x, *numbers, *np.eye(size)], strict=True))
        found = rebuild(roots, lambda node, args: given[node] if node in given else OPERATIONS[node.op](*args))
        return np.array(found[: 2 * size], float), np.array([row + np.zeros(size) for row in found[2 * size :]])

    return walked if all(node.op in (*OPERATIONS, "input") for node in reachable(roots)) else compiled
