"""Tuning XLA for a CPU. Left alone, it makes a kernel of each state's update and passes them between threads."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata

from ensemble.arrays import Tree
from ensemble.model.graph.tracing import UnsupportedError
from ensemble.solve.codegen.lowering import lower
from ensemble.solve.program import Program

TILE = 128  # its arrays stay in a core's own cache
DRAWS = 16 * TILE  # in one call, to spread what a call costs

Batched = Callable[..., Sequence[jax.Array]]  # gives the results and the series of many draws


def suits(program: Program, carry: Tree) -> bool:
    """Whether the program is scalar, and keeps to the primitives that are tested with this tuning.

    Others are not safe: with 512-bit vectors JAX 0.10 gets arctan wrong, and gives no error.
    """
    leaves = jax.tree.leaves(carry)
    if len(leaves) < 2 or any(leaf.ndim for leaf in leaves):
        return False
    try:
        lower(program, (), np.dtype(np.float64))
    except UnsupportedError:
        return False
    return True


def tuned(function: Batched, plain: Batched) -> Batched:
    """The batched `function`, with each tile's whole loop as one kernel; or `plain`, if XLA cannot compile that.

    Both take the number of rows that are not padding as their second argument.
    """

    def by_tiles(
        rows: jax.Array, live: jax.Array, fixed: jax.Array, edges: jax.Array, bounds: jax.Array
    ) -> list[jax.Array]:
        def tile(part: tuple[jax.Array, jax.Array]) -> Sequence[jax.Array]:
            steps = jnp.where(part[1] < live, bounds, 0)
            with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
                return jax.jit(function)(part[0], fixed, edges, steps)

        count, width = rows.shape[1], min(TILE, rows.shape[1])
        tiles = jax.lax.map(tile, (rows.reshape(len(rows), -1, width).swapaxes(0, 1), jnp.arange(0, count, width)))
        return [jnp.moveaxis(part, 0, -2).reshape(*part.shape[1:-1], count) for part in tiles]

    compiled: Batched = jax.jit(by_tiles, compiler_options={"xla_cpu_prefer_vector_width": 512})

    def call(*args: object) -> Sequence[jax.Array]:
        nonlocal compiled
        try:
            return compiled(*args)
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" in str(error):
                raise
        compiled = plain  # XLA gave some part to a library or to threads, which one kernel cannot call
        return compiled(*args)

    return call
