"""diffrax's adaptive Tsit5 under `jit(vmap(…))`."""

import functools
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.peers.common import TOLERANCES, Accurate, Run, Setting, in_batches, loosest, smallest
from benchmarks.problem import Field, Problem
from ensemble.solve.backends.backend import Backend

_PROBE_DRAWS, _PROBE_STEPS = 32, 4096


def settings(problem: Problem, steps: int, accurate: Accurate) -> list[Setting]:
    tolerance = loosest(TOLERANCES, lambda tolerance: accurate(build(problem, tolerance, _PROBE_STEPS, _PROBE_DRAWS)))
    # Every allowed step has its row in a buffer, so a generous limit would slow diffrax down.
    tried = _compiled(problem, _PROBE_STEPS)(problem.draws(_PROBE_DRAWS), tolerance)[2]
    max_steps = int(1.5 * tried.max()) + 8
    batches = (2**12, 2**15) if Backend().on_device else (64, 256, 2048)
    return [{"tolerance": tolerance, "max_steps": max_steps, "batch": batch} for batch in batches]


def build(problem: Problem, tolerance: float, max_steps: int, batch: int, threaded: bool = False) -> Run:
    run = in_batches(lambda draws: _compiled(problem, max_steps)(draws, tolerance), batch, threaded)
    return lambda draws: run(draws)[:2]


@functools.cache
def _compiled(problem: Problem, max_steps: int) -> Any:
    def one(draw: Any, tolerance: Any) -> Any:
        initial, field = problem.jax_field(draw)
        peak, last, tried = solve(field, initial, problem.end, problem.peak, tolerance, max_steps)
        return jnp.stack([peak, last[problem.final].sum(), tried])

    return jax.jit(jax.vmap(one, in_axes=(1, None), out_axes=1))


def solve(field: Field, initial: Any, end: float, watched: slice, tolerance: Any, max_steps: int) -> tuple[Any, ...]:
    """The peak of the `watched` states' sum, the last state (NaN if it failed), and the number of steps tried.

    Only the steps' ends are saved. The solver's interpolant gives the peak's time, and a step to there its height:
    that is an order more accurate than the interpolant, and so allows a looser tolerance.
    """
    term, solver = diffrax.ODETerm(lambda t, y, args: field(t, y)), diffrax.Tsit5()
    solution = diffrax.diffeqsolve(
        term,
        solver,
        t0=0.0,
        t1=end,
        dt0=None,
        y0=initial,
        saveat=diffrax.SaveAt(t0=True, steps=True),
        stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance * smallest(initial, jnp)),
        adjoint=diffrax.ForwardMode(),  # a plain loop, without the checkpoints that reverse mode needs
        max_steps=max_steps,
        throw=False,
    )
    ts, ys, taken = jnp.asarray(solution.ts), solution.ys, solution.stats["num_accepted_steps"]
    top = jnp.where(jnp.isfinite(ts), ys[:, watched].sum(axis=1), -jnp.inf).argmax()
    left = jnp.clip(top - (field(ts[top], ys[top])[watched].sum() <= 0), 0, taken - 1)
    t0, t1, y0 = ts[left], ts[left + 1], ys[left]
    state = solver.init(term, t0, t1, y0, None)
    dense = solver.step(term, t0, t1, y0, None, state, False)[2]
    path = solver.interpolation_cls(t0=t0, t1=t1, **dense)
    # The interpolant is a quartic, so five values give it exactly.
    shares = np.linspace(0, 1, 5)
    values = jax.vmap(lambda share: path.evaluate(t0 + share * (t1 - t0))[watched].sum())(shares)
    quartic, s = np.linalg.inv(np.vander(shares)) @ values, values.argmax() / 4
    for _ in range(3):
        s = jnp.clip(s - jnp.polyval(jnp.polyder(quartic), s) / jnp.polyval(jnp.polyder(quartic, 2), s), 0, 1)
    at_peak = solver.step(term, t0, t0 + s * (t1 - t0), y0, None, state, False)[0]
    last = jnp.where(solution.result == diffrax.RESULTS.successful, ys[taken], jnp.nan)
    return jnp.fmax(ys[top, watched].sum(), at_peak[watched].sum()), last, solution.stats["num_steps"]
