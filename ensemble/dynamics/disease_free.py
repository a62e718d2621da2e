"""The disease-free state: return the infected to the susceptibles, and see where the rest settles."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ensemble.dynamics.elimination import invert, solve
from ensemble.errors import InputError
from ensemble.model.dynamics import Arrays, Dynamics, stack
from ensemble.model.structure import structure

SETTLED, UNSETTLED, IMPORTS = 0.0, 1.0, 2.0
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


def vector(dynamics: Dynamics, y: Arrays, blocks: list[str]) -> Any:
    """The states of some blocks as one vector."""
    width = len(dynamics.groups) or 1
    return jnp.concatenate([jnp.zeros(0), *(jnp.broadcast_to(y[block], width) for block in blocks)])


def unvector(dynamics: Dynamics, x: Any, blocks: list[str]) -> Arrays:
    rows = x.reshape(len(blocks), len(dynamics.groups)) if dynamics.groups else x
    return {block: rows[index] for index, block in enumerate(blocks)}


def cured(dynamics: Dynamics, values: Arrays, xp: Any) -> Arrays:
    """`values` with the infected back among the susceptibles, shared out as those are."""
    result = dict(values)
    for block, origins in _susceptibles(dynamics).items():
        for index, state in enumerate(dynamics.blocks[block]):
            homes = [dynamics.blocks[origin][index] for origin in origins]
            total = sum(values[home] for home in homes)
            for home in homes:
                share = xp.where(total > 0, values[home] / xp.where(total > 0, total, 1.0), float(home == homes[0]))
                result[home] = result[home] + (share if len(homes) > 1 else 1.0) * values[state]
            result[state] = 0.0
    return result


@functools.lru_cache(maxsize=64)
def transfers(dynamics: Dynamics) -> list[tuple[str, str]]:
    """The pairs of blocks from and to which people move."""
    links = [(flow.source, flow.target) for flow in structure(dynamics).flows.values() if flow.source and flow.target]
    return links or _links_of_equations(dynamics)


@functools.lru_cache(maxsize=64)
def _susceptibles(dynamics: Dynamics) -> dict[str, list[str]]:
    """For each infected block, the uninfected ones that its people came from by the shortest way."""
    links = transfers(dynamics)

    def origins(block: str) -> list[str]:
        reached = [block]
        for _ in dynamics.blocks:
            reached = list(dict.fromkeys(source for source, target in links if target in reached))
            if found := [source for source in reached if not dynamics.is_infected(source)]:
                return found
        return []

    return {block: origins(block) for block in dynamics.blocks if dynamics.is_infected(block)}


def _links_of_equations(dynamics: Dynamics) -> list[tuple[str, str]]:
    """Equations name no flows, so read them off the Jacobians at an ordinary point with little infection."""
    states, infected = dynamics.states, np.isin(dynamics.states, dynamics.infected)
    random = np.random.default_rng(0)
    x = random.uniform(0.5, 1, len(states)) * np.where(infected, 1e-6, 1)
    p = dict(zip(dynamics.params, random.uniform(0.2, 0.4, len(dynamics.params)), strict=True))

    def rates(x: Any) -> tuple[Any, Any]:
        return dynamics.vector_field(0.0, x, p), dynamics.join(dynamics.new_infections(0.0, dynamics.split(x), p))

    with jax.enable_x64(True):
        whole, new = map(np.asarray, jax.jit(jax.jacfwd(rates))(x))
    depleted = ~infected & (whole[:, infected] < -1e-4 * np.abs(new).max()).any(axis=1)
    linked = ((new > 0) & depleted) | ((whole - new > 0) & infected & infected[:, None])
    return [(states[source], states[target]) for target, source in np.argwhere(linked)]


class _Search(NamedTuple):
    x: Any
    stride: Any  # the step, in units of the fastest time scale
    turns: Any


@dataclass(frozen=True)
class Settling:
    """A program that gives each uninfected state where it comes to rest at t = 0's rates, and then a status.

    It takes implicit Euler steps of growing length, which end as Newton's method. Unlike Newton's they keep conserved
    totals and follow the flow, so they reach the equilibrium that this start leads to. A state that only counts, and
    grows for ever, is NaN. With `for_tangents`, derivatives settle too when the state was at rest from the start.
    """

    dynamics: Dynamics
    for_tangents: bool = False

    @property
    def inputs(self) -> tuple[str, ...]:
        return (*self.dynamics.params, *self.outputs)

    @property
    def outputs(self) -> tuple[str, ...]:
        return tuple(state for block in uninfected(self.dynamics) for state in self.dynamics.blocks[block])

    def start(self, values: Arrays) -> _Search:
        return _Search(stack([values[state] for state in self.outputs]), jnp.array(10.0), jnp.zeros(()))

    def advance(self, values: Arrays, search: _Search, t0: Any, t1: Any) -> tuple[_Search, Any]:
        x = search.x
        if not x.size:
            return search, None
        field = functools.partial(self._field, values)
        rates, jacobian, still, counts = self._survey(field, x, 1e-14)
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

    def observe(self, values: Arrays, search: _Search, t: Any) -> list[Any]:
        return []

    def finish(self, values: Arrays, search: _Search, t: Any) -> list[Any]:
        x, status = search.x, jnp.where(search.turns < _MAX_TURNS, SETTLED, UNSETTLED)
        infected = [block for block in self.dynamics.blocks if self.dynamics.is_infected(block)]
        status = jnp.where(jnp.any(jnp.abs(self._field(values, x, infected)) > 0), IMPORTS, status)
        if not x.size:
            return [status]
        field = functools.partial(self._field, values)
        _, jacobian, still, _ = self._survey(field, x, 1e-9)
        if self.for_tangents:
            tau = 3e7 / _fastest(jacobian)  # long enough for slow modes, short enough to keep conserved totals
            inverse = invert(jnp.eye(len(x)) - tau * jacobian)[0]
            x = lax.fori_loop(0, 16, lambda _, x: x + inverse @ (tau * (field(x) - lax.stop_gradient(field(x)))), x)
        return [jnp.where(still & (status == SETTLED), x, jnp.nan), status]

    def _field(self, values: Arrays, x: Any, blocks: list[str] | None = None) -> Any:
        dynamics, free = self.dynamics, uninfected(self.dynamics)
        y = dynamics.split(jnp.zeros(len(dynamics.states))) | unvector(dynamics, x, free)
        return vector(dynamics, dynamics.derivatives(0.0, y, values), free if blocks is None else blocks)

    def _survey(self, field: Any, x: Any, tolerance: float) -> tuple[Any, Any, Any, Any]:
        """The rates, their Jacobian, which states are at rest, and which only count what the others do."""
        rates, jacobian = field(x), lax.stop_gradient(jax.jacfwd(field)(lax.stop_gradient(x)))
        counts = jnp.all(jacobian == 0, axis=0) & jnp.any(jacobian != 0, axis=1)
        still = jnp.abs(rates) <= tolerance * (jnp.abs(jacobian) @ _sizes(jnp.where(counts, 0.0, x)))
        return rates, jacobian, still, counts


def _sizes(x: Any) -> Any:
    """What each state's error is measured against. A state that dies out is compared with the population."""
    return jnp.abs(x) + 1e-6 * jnp.abs(x).sum() + 1e-200


def _fastest(jacobian: Any) -> Any:
    rate = jnp.abs(jacobian).sum()
    return jnp.where(rate > 0, rate, 1.0)
