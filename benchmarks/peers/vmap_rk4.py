"""RK4 as it is usually written in JAX: `jit(vmap(scan))` on a state vector."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.peers.common import Goal, Run, Setting, in_batches
from benchmarks.problem import Problem
from ensemble.arrays import Tree
from ensemble.solve.backends.backend import Backend
from ensemble.solve.methods.rk4 import cubic_peak


def settings(problem: Problem, goal: Goal, **options: object) -> list[Setting]:
    batches = (2**12, 2**15, 2**17) if Backend().on_device else (64, 16, 256, 1024, 4096)
    return [{"steps": goal.steps, "batch": batch} for batch in batches]


def build(problem: Problem, steps: int, batch: int, threaded: bool = False) -> Run:
    return in_batches(_compiled(problem, steps), batch, threaded)


@functools.cache
def _compiled(problem: Problem, steps: int) -> Callable[[np.ndarray], jax.Array]:
    h = problem.end / steps

    def one(draw: jax.Array) -> jax.Array:
        initial, field = problem.jax_field(draw)

        def step(carry: Tree, t: jax.Array) -> tuple[Tree, None]:
            y, k1, peak = carry
            k2 = field(t + h / 2, y + h / 2 * k1)
            k3 = field(t + h / 2, y + h / 2 * k2)
            k4 = field(t + h, y + h * k3)
            after = y + h / 6 * (k1 + 2 * (k2 + k3) + k4)
            slope = field(t + h, after)
            x0, x1, rise0, rise1 = (vector[problem.peak].sum() for vector in (y, after, h * k1, h * slope))
            top = jnp.where((rise0 > 0) & (rise1 <= 0), cubic_peak(x0, x1, rise0, rise1)[0], x1)
            return (after, slope, jnp.maximum(peak, top)), None

        start = initial, field(0.0, initial), initial[problem.peak].sum()
        (y, _, peak), _ = jax.lax.scan(step, start, h * jnp.arange(steps), unroll=4 if Backend().on_device else 1)
        return jnp.stack([peak, y[problem.final].sum()])

    return jax.jit(jax.vmap(one, in_axes=1, out_axes=1))
