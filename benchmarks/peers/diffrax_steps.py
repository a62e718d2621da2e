"""diffrax's adaptive solvers under `jit(vmap(…))`."""

import functools
from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix

from benchmarks.peers.common import FLOORS, Goal, Run, Setting, in_batches, smallest
from benchmarks.problem import Field, Problem
from ensemble.arrays import Numeric, Tree
from ensemble.solve.backends.backend import Backend

_PROBE_DRAWS, _PROBE_STEPS = 32, 4096
_DEGREES = {"Tsit5": 4, "Dopri8": 7, "Kvaerno5": 3}  # of the interpolants
_STIFF_CONTROL = {"pcoeff": 0.3, "icoeff": 0.3}  # as diffrax's manual advises for stiff problems


def settings(problem: Problem, goal: Goal, solver: str = "Tsit5", **options: object) -> list[Setting]:
    """Of the ways to control the step, the one that needs the fewest steps."""
    stiff, draws = problem.workload.stiff, problem.draws(_PROBE_DRAWS)
    variants = [{"floor": floor, **control} for floor in FLOORS for control in ({}, _STIFF_CONTROL)] if stiff else [{}]
    probe = functools.partial(build, problem, max_steps=_PROBE_STEPS, batch=_PROBE_DRAWS, solver=solver)
    counted = _compiled(problem, _PROBE_STEPS, solver)
    tried, control = min(
        ((counted(draws, _control(**each))[2], each) for each in goal.reached(variants, probe)),
        key=lambda pair: pair[0].mean(),
    )
    # Every allowed step has its row in a buffer, so a generous limit would slow diffrax down.
    max_steps = int(1.5 * tried.max()) + 8
    return [{**control, "max_steps": max_steps, "batch": batch} for batch in batches(few=stiff or not goal.error_of)]


def batches(few: bool) -> tuple[int, ...]:
    return (2**12, 2**15) if Backend().on_device else (256, 64) if few else (64, 256, 2048)


def build(
    problem: Problem,
    tolerance: float,
    max_steps: int,
    batch: int,
    solver: str = "Tsit5",
    threaded: bool = False,
    **control: float,
) -> Run:
    compiled, numbers = _compiled(problem, max_steps, solver), _control(tolerance, **control)
    run = in_batches(lambda draws: compiled(draws, numbers), batch, threaded)
    return lambda draws: run(draws)[:2]


def _control(tolerance: float, floor: float = 1.0, pcoeff: float = 0.0, icoeff: float = 1.0) -> np.ndarray:
    return np.array([tolerance, floor, pcoeff, icoeff])


@functools.cache
def _compiled(problem: Problem, max_steps: int, solver: str) -> Callable[[np.ndarray, np.ndarray], jax.Array]:
    def one(draw: jax.Array, control: jax.Array) -> jax.Array:
        initial, field = problem.jax_field(draw)
        tolerance, floor, pcoeff, icoeff = control
        gains = {"pcoeff": pcoeff, "icoeff": icoeff} if problem.workload.stiff else {}  # the defaults compile to less
        peak, last, tried = solve(
            field, initial, problem.end, problem.peak, tolerance, max_steps, solver, floor, **gains
        )
        return jnp.stack([peak, last[problem.final].sum(), tried])

    return jax.jit(jax.vmap(one, in_axes=(1, None), out_axes=1))


def solve(
    field: Field,
    initial: jax.Array,
    end: float,
    watched: slice,
    tolerance: Numeric,
    max_steps: int,
    name: str = "Tsit5",
    floor: Numeric = 1.0,
    **gains: Tree,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The peak of the `watched` states' sum, the last state (NaN if it failed), and the number of steps tried.

    Only the steps' ends are saved. The solver's interpolant gives the peak's time, and a step to there its height:
    that is an order more accurate than the interpolant, and so allows a looser tolerance.
    """
    term, solver = diffrax.ODETerm(lambda t, y, args: field(t, y)), getattr(diffrax, name)()
    tolerances: dict[str, Tree] = {"rtol": tolerance, "atol": tolerance * floor * smallest(initial, jnp)}
    if isinstance(solver, diffrax.AbstractImplicitSolver):  # its own default, spelt out for the single steps
        solver = type(solver)(root_finder=diffrax.VeryChord(**tolerances, norm=optimistix.rms_norm))
    solution = diffrax.diffeqsolve(
        term,
        solver,
        t0=0.0,
        t1=end,
        dt0=None,
        y0=initial,
        saveat=diffrax.SaveAt(t0=True, steps=True),
        stepsize_controller=diffrax.PIDController(**tolerances, **gains),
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
    # The interpolant is a polynomial, so a few values give it exactly.
    shares = np.linspace(0, 1, _DEGREES[name] + 1)
    values = jax.vmap(lambda share: path.evaluate(t0 + share * (t1 - t0))[watched].sum())(shares)
    curve, s = np.linalg.inv(np.vander(shares)) @ values, values.argmax() / _DEGREES[name]
    for _ in range(3):
        s = jnp.clip(s - jnp.polyval(jnp.polyder(curve), s) / jnp.polyval(jnp.polyder(curve, 2), s), 0, 1)
    at_peak = solver.step(term, t0, t0 + s * (t1 - t0), y0, None, state, False)[0]
    last = jnp.where(solution.result == diffrax.RESULTS.successful, ys[taken], jnp.nan)
    return jnp.fmax(ys[top, watched].sum(), at_peak[watched].sum()), last, solution.stats["num_steps"]
