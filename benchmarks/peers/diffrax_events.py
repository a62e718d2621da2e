"""A trigger through diffrax's events: each switch ends a solve by Tsit5, and the next starts from there."""

import functools
from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix

from benchmarks.peers.common import TOLERANCES, Goal, Run, Setting, in_batches, smallest
from benchmarks.peers.diffrax_steps import batches
from benchmarks.problem import Problem
from ensemble.arrays import Tree


def settings(problem: Problem, goal: Goal, **options: object) -> list[Setting]:
    sizes = batches(few=False)
    tolerance = goal.loosest(TOLERANCES, lambda tolerance: build(problem, tolerance, sizes[0]))
    return [{"tolerance": tolerance, "batch": batch} for batch in sizes]


def build(problem: Problem, tolerance: float, batch: int, peak: bool = False) -> Run:
    return in_batches(lambda draws: _compiled(problem)(draws, tolerance), batch, threaded=True)


@functools.cache
def _compiled(problem: Problem) -> Callable[[np.ndarray, float], jax.Array]:
    trigger = problem.workload.trigger
    assert trigger
    watched = problem.span(trigger.state)

    def gap(t: jax.Array, y: jax.Array, args: jax.Array, **unused: object) -> jax.Array:
        level = y[watched].sum()
        return jnp.where(args, 1 - level / trigger.low, level / trigger.high - 1)

    def one(draw: jax.Array, tolerance: Tree) -> jax.Array:
        initial, _ = problem.jax_field(draw)

        def until_switch(carry: Tree) -> Tree:
            t, y, on, _ = carry
            _, field = problem.jax_field(jnp.where(on, problem.triggered(draw), draw))
            solution: Tree = diffrax.diffeqsolve(
                diffrax.ODETerm(lambda t, y, args: field(t, y)),
                diffrax.Tsit5(),
                t0=t,
                t1=problem.end,
                dt0=None,
                y0=y,
                args=on,
                stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance * smallest(initial, jnp)),
                event=diffrax.Event(gap, optimistix.Newton(tolerance, tolerance), direction=True),
                adjoint=diffrax.ForwardMode(),
                throw=False,
            )
            return solution.ts[0], solution.ys[0], ~on, solution.result == diffrax.RESULTS.event_occurred

        start = jnp.zeros(()), initial, jnp.array(False), jnp.array(True)
        t, last, _, _ = jax.lax.while_loop(lambda carry: carry[-1], until_switch, start)
        return jnp.stack([jnp.nan, jnp.where(t >= problem.end, last[problem.final].sum(), jnp.nan)])

    return jax.jit(jax.vmap(one, in_axes=(1, None), out_axes=1))
