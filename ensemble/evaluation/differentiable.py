"""One draw as a pure JAX function.

Reverse-mode autodiff needs a loop of known length. So this one takes RK4's steps on a grid, and a further turn for
each time at which the timeline can stop.
"""

import math
from collections.abc import Collection

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ensemble.errors import InputError, listed
from ensemble.evaluation.plan import Plan
from ensemble.model.dynamics import Arrays
from ensemble.model.expressions.tree import names
from ensemble.solve.adaptive import Adaptive
from ensemble.solve.integration import Carry, Integration
from ensemble.solve.methods.rk4 import RK4
from ensemble.solve.pieces import JUMP
from ensemble.solve.program import Grid
from ensemble.solve.status import classify
from ensemble.solve.stops import Listed, Repeated, Stop

_INSTEAD = "ensemble.evaluate gives its values, and ensemble.local its derivatives."


def require_differentiable(plan: Plan) -> None:
    """Refuse what needs a search, or a step that ends where the state says: a grid would get its derivative wrong."""
    program = plan.program
    if forms := [name.removeprefix("#") for name in (*plan.steady, *(name for name, _ in program.dynamics.derived))]:
        raise InputError(f"as_jax cannot give {listed(forms)}, which takes a search. {_INSTEAD}")
    if program.timeline.conditions or program.timeline.triggers:
        raise InputError(f"as_jax cannot locate the condition of `when`, `until`, first() or duration(). {_INSTEAD}")
    if not plan.integrates:
        return
    if (Adaptive(program, RK4()).system.smoothness == JUMP).any():
        raise InputError(
            "as_jax cannot locate a jump in the equations, such as a `where` on a state or a `floor` of the time. "
            f"Smooth it with tanh, or write an intervention. Otherwise {_INSTEAD}"
        )


def run_draw(plan: Plan, grid: Grid, draw: Arrays) -> Arrays:
    """The outputs and the series, in JAX's current precision. All are NaN if the run fails, and so are their slopes."""
    values = {name: jnp.asarray(value, float) for name, value in plan.inputs(draw, jnp).items()}
    probes, series, health = list[jax.Array](), list[jax.Array](), jnp.zeros(())
    if plan.integrates:
        turns = grid.steps + sum(_most_passes(stop, plan, grid, draw) for stop in plan.program.timeline.stops)
        (*probes, health), series = _integrated(plan.program, values, grid, turns)
    found = plan.outputs(values, probes, jnp) | dict(zip(plan.series, series, strict=True))
    defined = jnp.all(jnp.array([jnp.isfinite(value).all() for value in (*probes, *found.values())]))
    spoilt = jnp.where(classify(health, defined, health.dtype.name, jnp) == 0, 1.0, jnp.nan)
    return {name: value * spoilt for name, value in found.items()}


def _most_passes(stop: Stop, plan: Plan, grid: Grid, drawn: Collection[str]) -> int:
    if isinstance(stop, Listed):
        return len(np.frombuffer(stop.times.numbers))
    if not isinstance(stop, Repeated):
        return 1
    if moving := sorted(plan.scenario.sources(names(plan.extra_inputs[stop.every]), drawn) & set(drawn)):
        raise InputError(
            f"as_jax: {listed(moving)} sets an `every`, and so the length of the loop. Fix it in `params`."
        )
    return math.ceil(np.ptp(grid.edges) / plan.inputs({}, np)[stop.every]) + 2


def _integrated(
    program: Integration, values: Arrays, grid: Grid, turns: int
) -> tuple[list[jax.Array], list[jax.Array]]:
    edges = jnp.asarray(np.r_[grid.edges, grid.edges[-1]], float)  # the turns that are left over have no length

    def turn(
        state: tuple[Carry, jax.Array], _: None
    ) -> tuple[tuple[Carry, jax.Array], tuple[jax.Array, list[jax.Array]]]:
        carry, step = state
        carry, again = program.advance(values, carry, edges[step], edges[step + 1])
        done = jnp.minimum(step + (1 if again is None else ~again), grid.steps)
        return (carry, done), (done, program.observe(values, carry, edges[step + 1]))

    # Only each step's carry is kept for the way back, and its stages are computed again.
    first = program.start(values), jnp.zeros((), int)
    (carry, _), (done, seen) = lax.scan(jax.checkpoint(turn, prevent_cse=False), first, length=turns)
    saved = jnp.searchsorted(done, grid.saves + 1)
    return program.finish(values, carry, edges[-1]), [row[saved] for row in seen]
