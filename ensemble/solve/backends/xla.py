"""The back end for any model and any device: the program under `jit` and `vmap`."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ensemble.arrays import Array, Tree
from ensemble.model.dynamics import Arrays
from ensemble.solve.backends import devices, xla_cpu
from ensemble.solve.backends.devices import DeviceError
from ensemble.solve.branching import shared_branches
from ensemble.solve.program import Grid, Program

CPU_DRAWS = 64  # with larger arrays XLA hands each small kernel to its thread pool, which costs more than the work
LARGE_CARRY, LARGE_CPU_DRAWS = 256, 16  # a large model is as fast on fewer, and wastes less on padding
GPU_UNROLL = 4  # each turn of a loop on a GPU costs a kernel launch


def run_one(
    program: Program, values: Arrays, edges: jax.Array, bounds: jax.Array, unroll: int = 1
) -> tuple[jax.Array, jax.Array]:
    """One draw, observed after each of the step counts in `bounds`; see `pack`. Forward-mode autodiff works on it."""

    def joined(parts: list[jax.Array]) -> jax.Array:
        return jnp.hstack([jnp.zeros(0), *parts], dtype=edges.dtype)

    def step(carry: Tree, t0: jax.Array, t1: jax.Array) -> Tree:
        def advance(state: tuple[Tree, jax.Array | None]) -> tuple[Tree, Tree]:
            return program.advance(values, state[0], t0, t1)

        if not repeats:
            return advance((carry, None))[0]
        return lax.while_loop(lambda state: state[1], advance, (carry, jnp.array(True)))[0]

    def segment(carry: Tree, span: tuple[jax.Array, jax.Array]) -> tuple[Tree, jax.Array]:
        first, last = span

        def turn(index: jax.Array, carry: Tree) -> Tree:
            for offset in range(unroll):  # steps past the last have no length
                k = first + index * unroll + offset
                carry = step(carry, edges[jnp.minimum(k, last)], edges[jnp.minimum(k + 1, last)])
            return carry

        carry = lax.fori_loop(0, (last - first + unroll - 1) // unroll, turn, carry)
        return carry, joined(program.observe(values, carry, edges[last]))

    carry = program.start(values)
    repeats = jax.eval_shape(program.advance, values, carry, edges[0], edges[0])[1] is not None
    unroll = 1 if repeats else unroll  # a step that is itself a loop gains nothing
    carry, series = lax.scan(segment, carry, (bounds[:-1], bounds[1:]))
    return joined(program.finish(values, carry, edges[-1])), series


def pack(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The grid's edges and bounds, padded to one of a few lengths so that another step compiles nothing new."""
    edges = np.pad(grid.edges, (0, _rounded_up(len(grid.edges), 2**14, 16) - len(grid.edges)), "edge")
    bounds = np.full(1 + _rounded_up(len(grid.saves) + 1, 1, 2), grid.steps, np.int32)
    bounds[: len(grid.saves) + 1] = np.r_[0, grid.saves + 1]
    return edges, bounds


def _rounded_up(length: int, size: int, factor: int) -> int:
    while size < length:
        size *= factor
    return size


def batched(program: Program, drawn: tuple[str, ...], on_cpu: bool) -> xla_cpu.Batched:
    """The function of (drawn rows, fixed values, edges, bounds) that XLA compiles."""
    shared = [name for name in program.inputs if name not in drawn]

    def one(draw: jax.Array, fixed: jax.Array, edges: jax.Array, bounds: jax.Array) -> tuple[jax.Array, jax.Array]:
        values = dict(zip(drawn, draw, strict=True)) | dict(zip(shared, fixed, strict=True))
        # A GPU would wait for the host at each branch, and would keep three digits of a float32 in a matrix product.
        with shared_branches(on_cpu), jax.default_matmul_precision("highest"):
            return run_one(program, values, edges, bounds, 1 if on_cpu else GPU_UNROLL)

    return jax.vmap(one, in_axes=(1, None, None, None), out_axes=-1)


class _Sizes(NamedTuple):
    carry: Tree  # of shapes
    carried: int
    observed: int

    @classmethod
    def of(cls, program: Program) -> "_Sizes":
        with jax.enable_x64(True):
            values = dict.fromkeys(program.inputs, jax.ShapeDtypeStruct((), np.float64))
            carry = jax.eval_shape(program.start, values)
            observed = len(jax.eval_shape(program.observe, values, carry, 0.0))
        return cls(carry, sum(leaf.size for leaf in jax.tree.leaves(carry)), observed)


class XlaKernel:
    """Runs on the CPU, a fixed number of draws at a time."""

    def __init__(self, program: Program, drawn: tuple[str, ...], precision: str) -> None:
        self.dtype, sizes = np.dtype(precision), _Sizes.of(program)
        function = batched(program, drawn, on_cpu=True)
        self.compiled: xla_cpu.Batched = jax.jit(lambda rows, live, *shared: function(rows, *shared))
        self.lanes = 1 if not drawn else LARGE_CPU_DRAWS if sizes.carried > LARGE_CARRY else CPU_DRAWS
        if drawn and not sizes.observed and xla_cpu.suits(program, sizes.carry):
            self.compiled, self.lanes = xla_cpu.tuned(function, self.compiled), xla_cpu.DRAWS

    def __call__(self, drawn: Sequence[Array], fixed: np.ndarray, grid: Grid, count: int) -> tuple[Array, Array]:
        lanes, rows = self.lanes, np.asarray(drawn, self.dtype).reshape(len(drawn), count)
        rows = np.pad(rows, ((0, 0), (0, -count % lanes)), "edge")
        with devices.on_cpu(), jax.enable_x64(self.dtype == np.float64):
            shared = jax.device_put(_shared(fixed, grid, self.dtype))
            parts = [self.compiled(rows[:, at : at + lanes], count - at, *shared) for at in range(0, count, lanes)]
        results, series = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
        return results[:, :count], series[: len(grid.saves), :, :count]


class XlaLaunch:
    """Runs on a GPU, which takes several kernels for each step."""

    joins_calls = False  # XLA may order a sum differently for each shape

    def __init__(self, program: Program, drawn: tuple[str, ...], precision: str, device: jax.Device) -> None:
        self.sizes, self.compiled = _Sizes.of(program), jax.jit(batched(program, drawn, on_cpu=False))

    def numbers_per_draw(self, grid: Grid) -> int:
        return 16 * max(self.sizes.carried, 1) + 4 * len(grid.saves) * self.sizes.observed

    def __call__(self, rows: jax.Array, count: int, fixed: np.ndarray, grid: Grid) -> tuple[jax.Array, jax.Array]:
        try:
            with jax.enable_x64(rows.dtype == np.float64):
                results, series = self.compiled(rows, *_shared(fixed, grid, rows.dtype))
        except NotImplementedError as error:  # as for `schur` and some other linear algebra
            raise DeviceError(f"JAX has part of the model for a CPU only: {error}") from error
        return results, series[: len(grid.saves)]


def _shared(fixed: np.ndarray, grid: Grid, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    edges, bounds = pack(grid)
    return fixed.astype(dtype), edges.astype(dtype), bounds
