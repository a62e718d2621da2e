"""The back end for any model and any device: the program under `jit` and `vmap`."""

import logging
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ensemble.errors import RunError
from ensemble.model.dynamics import Arrays
from ensemble.solve.backends import xla_cpu
from ensemble.solve.branching import shared_branches
from ensemble.solve.program import Grid, Program

log = logging.getLogger(__name__)

CPU_DRAWS = 64  # with larger arrays XLA hands each small kernel to its thread pool, which costs more than the work
LARGE_CARRY, LARGE_CPU_DRAWS = 256, 16  # a large model is as fast on fewer, and wastes less on padding
MOST_DRAWS_ON_DEVICE = 2**17
GPU_UNROLL = 4  # each turn of a loop on a GPU costs a kernel launch


def run_one(program: Program, values: Arrays, edges: Any, bounds: Any, unroll: int = 1) -> tuple[Any, Any]:
    """One draw, observed after each of the step counts in `bounds`; see `pack`. Forward-mode autodiff works on it."""

    def joined(parts: list[Any]) -> Any:
        return jnp.hstack([jnp.zeros(0), *parts], dtype=edges.dtype)

    def step(carry: Any, t0: Any, t1: Any) -> Any:
        def advance(state: tuple[Any, Any]) -> tuple[Any, Any]:
            return program.advance(values, state[0], t0, t1)

        if not repeats:
            return advance((carry, None))[0]
        return lax.while_loop(lambda state: state[1], advance, (carry, jnp.array(True)))[0]

    def segment(carry: Any, span: tuple[Any, Any]) -> tuple[Any, Any]:
        first, last = span

        def turn(index: Any, carry: Any) -> Any:
            for offset in range(unroll):  # steps past the last have no length
                k = first + index * unroll + offset
                carry = step(carry, edges[jnp.minimum(k, last)], edges[jnp.minimum(k + 1, last)])
            return carry

        carry = lax.fori_loop(0, (last - first + unroll - 1) // unroll, turn, carry)
        return carry, joined(program.observe(values, carry, edges[last]))

    carry = program.start(values)
    repeats = jax.eval_shape(program.advance, values, carry, edges[0], edges[0])[1] is not None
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


def batched(program: Program, drawn: tuple[str, ...], on_cpu: bool) -> Callable[..., Any]:
    """The function of (drawn rows, fixed values, edges, bounds) that XLA compiles."""
    shared = [name for name in program.inputs if name not in drawn]

    def one(draw: Any, fixed: Any, edges: Any, bounds: Any) -> tuple[Any, Any]:
        values = dict(zip(drawn, draw, strict=True)) | dict(zip(shared, fixed, strict=True))
        with shared_branches(on_cpu):  # a GPU would wait for the host at each branch
            return run_one(program, values, edges, bounds, 1 if on_cpu else GPU_UNROLL)

    return jax.vmap(one, in_axes=(1, None, None, None), out_axes=-1)


class XlaKernel:
    """Runs on JAX's default device. With `on_device`, draws and results are JAX arrays that stay there."""

    def __init__(self, program: Program, drawn: tuple[str, ...], precision: str, on_device: bool) -> None:
        self.dtype, self.xp = np.dtype(precision), jnp if on_device else np
        on_cpu = jax.default_backend() == "cpu"
        with jax.enable_x64(True):
            values = dict.fromkeys(program.inputs, jax.ShapeDtypeStruct((), np.float64))
            carry = jax.eval_shape(program.start, values)
            self.observed = len(jax.eval_shape(program.observe, values, carry, 0.0))
        self.carried = sum(leaf.size for leaf in jax.tree.leaves(carry))
        function = batched(program, drawn, on_cpu)
        self.compiled: Callable[..., Any] = jax.jit(lambda rows, live, *shared: function(rows, *shared))
        cpu_draws = LARGE_CPU_DRAWS if self.carried > LARGE_CARRY else CPU_DRAWS
        self.most = 1 if not drawn else cpu_draws if on_cpu else MOST_DRAWS_ON_DEVICE
        if on_cpu and drawn and not on_device and not self.observed and xla_cpu.suits(program, carry):
            self.compiled, self.most = xla_cpu.tuned(function, self.compiled), xla_cpu.DRAWS

    def __call__(self, drawn: Sequence[Any], fixed: np.ndarray, grid: Grid, count: int) -> tuple[Any, Any]:
        edges, bounds = pack(grid)
        while True:
            lanes = self._lanes(len(bounds))
            try:
                return self._run(
                    drawn, (fixed.astype(self.dtype), edges.astype(self.dtype), bounds), grid, count, lanes
                )
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error):
                    raise
                if lanes == 1:
                    raise RunError("The device has too little memory for one draw. Raise time.save_every.") from error
                self.most = min(self.most, lanes // 2)
                log.info("The device ran out of memory; now sending %d draws at once.", self.most)

    def _lanes(self, saves: int) -> int:
        """How many draws go at once. It changes no result."""
        each = self.dtype.itemsize * (16 * max(self.carried, 1) + 2 * saves * self.observed)
        return _power_of_two_below(min(self.most, device_memory() / 4 / each))

    def _run(self, drawn: Sequence[Any], shared: Any, grid: Grid, count: int, lanes: int) -> tuple[Any, Any]:
        xp = self.xp
        rows = xp.asarray(drawn, self.dtype).reshape(len(drawn), count)
        rows = xp.pad(rows, ((0, 0), (0, -count % lanes)), "edge")
        with jax.enable_x64(self.dtype == np.float64):
            shared = jax.device_put(shared)
            parts = [self.compiled(rows[:, at : at + lanes], count - at, *shared) for at in range(0, count, lanes)]
        # Waiting here brings an allocation's failure to light while the draws can still be sent again.
        results, series = (xp.concatenate(part, axis=-1) for part in zip(*jax.block_until_ready(parts), strict=True))
        return results[:, :count], series[: len(grid.saves), :, :count]


def device_memory() -> float:
    """In bytes; infinite for a device that tells none, as a CPU does."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", np.inf)


def _power_of_two_below(size: float) -> int:
    return 1 << max(int(size).bit_length() - 1, 0)
