"""The disease-free state: where the system without infection settles."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ensemble.analysis.elimination import invert, solve
from ensemble.arrays import Numeric
from ensemble.errors import InputError
from ensemble.model.dynamics import Arrays, Dynamics, stack
from ensemble.model.structure import structure

AS_NAMED, SETTLED, UNSETTLED, IMPORTS = -1.0, 0.0, 1.0, 2.0  # R0 can use the first two
_MAX_TURNS = 400


def require_infection(dynamics: Dynamics) -> None:
    """Refuse a model that has no R0, and say why."""
    if not dynamics.infected:
        raise InputError("infected: the model has no infected states, so it has no R0. List them under `infected`.")
    if not structure(dynamics).infection_targets:
        raise InputError(
            "model: nothing counts as a new infection, so there is no R0. Mark a flow with `new_infection: true`, "
            "or give `new_infections` beside the equations."
        )


def uninfected(dynamics: Dynamics) -> list[str]:
    return [block for block in dynamics.blocks if not dynamics.is_infected(block)]


def vector(dynamics: Dynamics, y: Arrays, blocks: list[str]) -> jax.Array:
    """The states of some blocks as one vector."""
    width = len(dynamics.groups) or 1
    return jnp.concatenate([jnp.zeros(0), *(jnp.broadcast_to(y[block], width) for block in blocks)])


def unvector(dynamics: Dynamics, x: jax.Array, blocks: list[str]) -> Arrays:
    rows = x.reshape(len(blocks), len(dynamics.groups)) if dynamics.groups else x
    return {block: rows[index] for index, block in enumerate(blocks)}


class _Search(NamedTuple):
    x: jax.Array
    stride: jax.Array  # the step, in units of the fastest time scale
    turns: jax.Array


@dataclass(frozen=True)
class Settling:
    """A program that gives each uninfected state where it comes to rest at t = 0's rates, and then a status.

    It takes implicit Euler steps of growing length, which end as Newton's method. Unlike Newton's they keep conserved
    totals and follow the flow, so they reach the equilibrium that this start leads to. A state that only counts, and
    grows for ever, is NaN. A start that the study has `named` is used as it is, if it never settles.

    With `for_tangents`, derivatives settle too when the state was at rest from the start. The states then come twice,
    a step apart, which shows a derivative that never settles.
    """

    dynamics: Dynamics
    named: bool = False
    for_tangents: bool = False

    @property
    def inputs(self) -> tuple[str, ...]:
        return (*self.dynamics.params, *self.outputs)

    @property
    def outputs(self) -> tuple[str, ...]:
        return tuple(state for block in uninfected(self.dynamics) for state in self.dynamics.blocks[block])

    def start(self, values: Arrays) -> _Search:
        return _Search(stack([values[state] for state in self.outputs]), jnp.array(10.0), jnp.zeros(()))

    def advance(
        self, values: Arrays, search: _Search, t0: jax.Array, t1: jax.Array
    ) -> tuple[_Search, jax.Array | None]:
        x = search.x
        if not x.size:
            return search, None
        field = functools.partial(self._field, values)
        rates, jacobian, still, counts = self._survey(values, x, 1e-14)
        tau = lax.stop_gradient(search.stride) / _fastest(jacobian)
        inverse, pivots = invert(jnp.eye(len(x)) - tau * jacobian)
        # A rate that is only rounding error would be multiplied by a long step, and leak out of a conserved total.
        push = tau * (rates - lax.stop_gradient(jnp.where(still, rates, 0.0)))
        move = solve(inverse, lambda v: v - tau * jax.jvp(field, (x,), (v,))[1], push)
        size = _sizes(jnp.abs(x) + jnp.abs(move))
        error = inverse @ (tau * field(x + move) - move)
        sound = (
            jnp.all((pivots >= 0.5) | (move == 0))  # or the step would run against growth, to an unstable point
            & (jnp.max(jnp.abs(error) / size) <= 0.25 * jnp.max(jnp.abs(move) / size) + 1e-9)
            & jnp.all(x + move >= -1e-9 * size)
        )
        going = jnp.any(~(still | counts)) & (search.turns < _MAX_TURNS)
        stride = jnp.where(sound, jnp.minimum(10 * search.stride, 1e13), search.stride / 4)
        return _Search(jnp.where(going & sound, x + move, x), stride, search.turns + going), going

    def observe(self, values: Arrays, search: _Search, t: jax.Array) -> list[jax.Array]:
        return []

    def finish(self, values: Arrays, search: _Search, t: jax.Array) -> list[jax.Array]:
        x, lost = search.x, search.turns >= _MAX_TURNS
        status = jnp.where(lost, AS_NAMED if self.named else UNSETTLED, SETTLED)
        infected = [block for block in self.dynamics.blocks if self.dynamics.is_infected(block)]
        status = jnp.where(jnp.any(jnp.abs(self._field(values, x, blocks=infected)) > 0), IMPORTS, status)
        if not x.size:
            return [status]
        _, jacobian, still, _ = self._survey(values, x, 1e-9)
        found = [x]
        if self.for_tangents:
            field = functools.partial(self._field, values)
            tau = 3e7 / _fastest(jacobian)  # long enough for slow modes, short enough to keep conserved totals
            inverse = invert(jnp.eye(len(x)) - tau * jacobian)[0]

            def relax(_: int, x: jax.Array) -> jax.Array:
                return x + inverse @ (tau * (field(x) - lax.stop_gradient(field(x))))

            found = [later := lax.fori_loop(0, 16, relax, x), relax(0, later)]
        otherwise = jnp.where(status == AS_NAMED, self.start(values).x, jnp.nan)
        return [*(jnp.where(still & (status == SETTLED), x, otherwise) for x in found), status]

    def _field(
        self, values: Arrays, x: jax.Array, infection: Numeric = 0.0, blocks: list[str] | None = None
    ) -> jax.Array:
        dynamics, free = self.dynamics, uninfected(self.dynamics)
        y = dynamics.split(jnp.full(len(dynamics.states), infection)) | unvector(dynamics, x, free)
        return vector(dynamics, dynamics.derivatives(0.0, y, values), free if blocks is None else blocks)

    def _survey(
        self, values: Arrays, x: jax.Array, tolerance: float
    ) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
        """The rates, their Jacobian, which states are at rest, and which only count what the others do."""
        rates = self._field(values, x)
        values, x = lax.stop_gradient((values, x))
        jacobian, first = jax.jacfwd(self._field, 1)(values, x), self.start(values).x
        counts = jnp.all(jacobian == 0, axis=0) & jnp.any(jacobian != 0, axis=1)
        people = jnp.where(counts, first, x)
        # Where a state's own terms cancel, as births of μN do its deaths, the Jacobian hides their rounding error.
        by_infection = jax.jacfwd(self._field, 2)(values, first, jnp.zeros(()))
        pace = jnp.abs(jacobian).sum(axis=1) + jnp.where(jnp.isfinite(by_infection), jnp.abs(by_infection), 0.0)
        cancels = jnp.abs((jacobian * jnp.eye(len(x))).sum(axis=1)) <= 1e-13 * pace
        hidden = jnp.where(cancels, 0.1 * pace * jnp.abs(first).sum(), 0.0)
        still = jnp.abs(rates) <= tolerance * (jnp.abs(jacobian) @ _sizes(people) + hidden)
        return rates, jacobian, still, counts


def _sizes(x: jax.Array) -> jax.Array:
    """What each state's error is measured against. A state that dies out is compared with the population."""
    return jnp.abs(x) + 1e-6 * jnp.abs(x).sum() + 1e-200


def _fastest(jacobian: jax.Array) -> jax.Array:
    rate = jnp.abs(jacobian).sum()
    return jnp.where(rate > 0, rate, 1.0)
