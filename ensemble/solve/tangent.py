"""Forward-mode autodiff of a program, as another program: each direction of change is a draw on either back end."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np

from ensemble.arrays import Tree
from ensemble.model.dynamics import Arrays
from ensemble.solve.backends.backend import Backend
from ensemble.solve.program import Grid, Program


@dataclass(frozen=True)
class Tangent:
    """Takes `#d name` beside each input `name`, and gives each list of scalars followed by their derivatives."""

    program: Program

    @functools.cached_property
    def inputs(self) -> tuple[str, ...]:
        return (*self.program.inputs, *(f"#d {name}" for name in self.program.inputs))

    def start(self, values: Arrays) -> Tree:
        point, direction = self._apart(values)
        return jax.jvp(self.program.start, (point,), (direction,))

    def advance(self, values: Arrays, carry: Tree, t0: jax.Array, t1: jax.Array) -> tuple[Tree, jax.Array | None]:
        *carry, again = self._jvp(self.program.advance, values, carry, t0, t1, has_aux=True)
        return tuple(carry), again

    def observe(self, values: Arrays, carry: Tree, t: jax.Array) -> list[jax.Array]:
        return jax.tree.leaves(self._jvp(self.program.observe, values, carry, t))

    def finish(self, values: Arrays, carry: Tree, t: jax.Array) -> list[jax.Array]:
        return jax.tree.leaves(self._jvp(self.program.finish, values, carry, t))

    def _jvp(
        self, part: Callable[..., Tree], values: Arrays, carry: Tree, *times: jax.Array, has_aux: bool = False
    ) -> Tree:
        point, direction = self._apart(values)
        return jax.jvp(lambda v, c: part(v, c, *times), (point, carry[0]), (direction, carry[1]), has_aux=has_aux)

    def _apart(self, values: Arrays) -> tuple[Arrays, Arrays]:
        names = self.program.inputs
        return {name: values[name] for name in names}, {name: values[f"#d {name}"] for name in names}


Dual = tuple[Tree, Tree]  # values, and their derivatives along each direction


def run_tangents(backend: Backend, program: Program, values: Arrays, tangents: Arrays, grid: Grid) -> tuple[Dual, Dual]:
    """`Backend.run`'s results and series, each with its derivatives. A tangent has one element for each direction."""
    directions = {f"#d {name}": tangents[name] for name in program.inputs}
    results, series = map(np.asarray, backend.run(Tangent(program), values | directions, grid))
    (results, d_results), (series, d_series) = np.split(results, 2), np.split(series, 2, axis=1)
    return (results, d_results), (series, d_series)


def push_forward(function: Callable[[Arrays], Arrays], point: Arrays, tangents: Arrays) -> tuple[Arrays, Arrays]:
    """A JAX function from named numbers to named numbers, and its tangents: for the arithmetic around a program.

    Everything has one element for each direction, or is a scalar that they share.
    """
    shape = np.broadcast_shapes(*map(np.shape, tangents.values()))

    def full(arrays: Arrays) -> Arrays:
        return {name: np.broadcast_to(np.asarray(value, float), shape) for name, value in arrays.items()}

    with jax.enable_x64(True):
        values, derivatives = jax.jvp(function, (full(point),), (full(tangents),))
    return full(values), full(derivatives)
