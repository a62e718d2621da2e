"""The numerical results that formulas are held against. They come from the model's own function, and not from SymPy."""

import functools
from collections.abc import Mapping

import jax
import numpy as np

from ensemble.analysis.conservation import infected_mask
from ensemble.analysis.equilibria.search import search
from ensemble.analysis.r0.disease_free import SETTLED
from ensemble.analysis.r0.reproduction import disease_free_states, reproduction_numbers
from ensemble.arrays import Numeric, Tree
from ensemble.model.dynamics import Arrays
from ensemble.model.expressions.tree import Expression, evaluate, names
from ensemble.model.scenario import Scenario
from ensemble.solve.backends.backend import Backend

NEAR, COUNT = 16, 64  # the first draw is the nominal one; those past NEAR are far enough for R0 to cross 1
_STARTS = 48


class Reference:
    """In every array, the draw is the last axis. `ties` gives the values that cannot be drawn freely."""

    def __init__(self, scenario: Scenario, ties: Mapping[str, Expression], backend: Backend) -> None:
        self.scenario, self.backend, self.states = scenario, backend, scenario.dynamics.states
        self.infected = infected_mask(scenario.dynamics)
        self.draws, self.generic = _draws(scenario, ties)
        self.values = self._resolved(self.draws)
        random = np.random.default_rng(1)
        self.times = random.uniform(0, 100, COUNT) * (np.arange(COUNT) > 0)
        start = np.abs([self.values[state] for state in self.states])
        self.anywhere = (start + (start.mean(axis=0) + 0.1 * ~start.any(axis=0))) * random.uniform(0.1, 1, start.shape)

    @functools.cached_property
    def rates(self) -> tuple[np.ndarray, np.ndarray]:
        """The rates and their Jacobian, at the states `anywhere` and the `times`."""
        return self._linearised(self.times, self.anywhere, self.values)[:2]

    @functools.cached_property
    def disease_free(self) -> np.ndarray:
        return self._disease_free(self.values)

    @functools.cached_property
    def matrices(self) -> dict[str, np.ndarray]:
        """The Jacobian, F, V and F V⁻¹ at the disease-free state."""
        jacobian, f, v = self._at_rest(self.values)
        return {"jacobian": jacobian, "F": f, "V": v, "next_generation": np.moveaxis(_generation(f, v), 0, -1)}

    def gap_to_one(self, changes: Arrays) -> np.ndarray:
        """How far the nearest eigenvalue of F V⁻¹ is from 1."""
        _, f, v = self._at_rest(self._resolved(self.draws | changes))
        return np.abs(np.linalg.eigvals(_generation(np.nan_to_num(f, posinf=0, neginf=0), v)) - 1).min(axis=1)

    def r0(self, changes: Arrays | None = None, shifts: Arrays | None = None) -> np.ndarray:
        """NaN for a draw that has a negative flow where the nominal values have none, as when shares add up past 1."""
        values = self._resolved(self.draws | (changes or {}), shifts)
        radius = np.asarray(reproduction_numbers(self.scenario, values, self.backend))
        return np.where(_is_sound(*self._at_rest(values)[1:]) | self._is_odd, radius, np.nan)

    @functools.cached_property
    def _is_odd(self) -> bool:
        return not _is_sound(self.matrices["F"], self.matrices["V"])[0]

    def elasticity(self, name: str) -> np.ndarray:
        """By central differences, and NaN where R0 has a corner or a jump."""
        step = 1e-5
        down, up = (self.r0(shifts={name: sign * step * self.values[name]}) / self.nominal_r0 for sign in (-1, 1))
        return np.where(np.abs(up + down - 2) < 1e-8, (up - down) / (2 * step), np.nan)

    @functools.cached_property
    def nominal_r0(self) -> np.ndarray:
        return self.r0()

    @functools.cached_property
    def endemic(self) -> list[list[np.ndarray]]:
        """Each draw's endemic states, the stable ones first."""
        found = search(self.scenario, self.draws, _STARTS, self.backend)
        points = (sorted(draw.points, key=lambda point: point.stability != "stable") for draw in found)
        return [[np.array(list(p.state.values())) for p in own if p.kind == "endemic"] for own in points]

    def _resolved(self, draws: Arrays, shifts: Arrays | None = None) -> dict[str, np.ndarray]:
        return {name: x + np.zeros(COUNT) for name, x in self.scenario.resolve(draws, np, shifts).items()}

    def _disease_free(self, values: Arrays) -> np.ndarray:
        states, status = disease_free_states(self.scenario, values, self.backend)
        x = np.where(np.asarray(status) <= SETTLED, np.array([states[state] for state in self.states]), np.nan)
        return np.where(np.abs(x) < 1e-13 * np.nansum(np.abs(x), axis=0), 0.0, x)

    def _at_rest(self, values: Arrays) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        x = self._disease_free(values)
        x = np.where(np.isnan(x) & np.isfinite(x[self.infected]).all(axis=0), 0.0, x)  # no rate depends on a counter
        _, jacobian, new = self._linearised(np.zeros(COUNT), x, values)
        block = np.ix_(self.infected, self.infected)
        return jacobian, new[block], (new - jacobian)[block]

    def _linearised(self, t: np.ndarray, x: np.ndarray, values: Arrays) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        with jax.enable_x64(True):
            rates, jacobian, new = self._compiled(t, x, {name: values[name] for name in self.scenario.dynamics.params})
        return np.array(rates), np.array(jacobian), np.array(new)

    @functools.cached_property
    def _compiled(self) -> Tree:
        dynamics = self.scenario.dynamics

        def both(x: jax.Array, t: Numeric, p: Arrays) -> Tree:
            return dynamics.vector_field(t, x, p), dynamics.join(dynamics.new_infections(t, dynamics.split(x), p))

        def linearised(t: Numeric, x: jax.Array, p: Arrays) -> Tree:
            return dynamics.vector_field(t, x, p), *jax.jacfwd(both)(dynamics.with_trace_of_infection(x), t, p)

        return jax.jit(jax.vmap(linearised, -1, -1))


def _is_sound(f: np.ndarray, v: np.ndarray) -> np.ndarray:
    between = np.where(np.eye(len(v), dtype=bool)[..., None], 0.0, v)
    return (np.minimum(f, -between) >= -1e-12 * np.abs(v).sum(axis=0)).all(axis=(0, 1))


def _generation(f: np.ndarray, v: np.ndarray) -> np.ndarray:
    """F V⁻¹, over (draw, row, column)."""
    return np.moveaxis(f, -1, 0) @ np.linalg.pinv(np.moveaxis(np.where(np.isfinite(v), v, 0.0), -1, 0), 0.0)


def _draws(scenario: Scenario, ties: Mapping[str, Expression]) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The free values, and which draws have no special one. A value up to 1 may be a share, so it stays below 1."""
    random, index = np.random.default_rng(0), np.arange(COUNT)
    spread = np.where(index < NEAR, 0.3, np.linspace(0.3, 2, COUNT))
    generic = (index > 0) & (index % 4 > 0)
    small = 0.1 * min([1.0, *(abs(scenario.nominal[name]) for name in scenario.params if scenario.nominal[name])])
    draws = {}
    for name in (name for name, tree in scenario.definitions.items() if not names(tree)):
        value, is_param = scenario.nominal[name], name in scenario.params
        factor = np.exp(random.normal(0, spread if is_param else 0.02, COUNT))
        if is_param and 0 < value <= 1:
            drawn = (odds := min(value / (1 - value + 1e-9), 20) * factor) / (1 + odds)
        else:
            drawn = factor * (value or small * generic * is_param)
        draws[name] = np.where(index > 0, drawn, value)
    for name, tree in ties.items():
        draws[name] = np.full(COUNT, evaluate(tree, draws))
    return draws, generic
