"""One endemic state for each of many draws, and the stability of it and of the disease-free state."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from ensemble.analysis.conservation import infected_mask
from ensemble.analysis.equilibria.newton import INFECTED, POSITIVE, AtPoint, newton, population_scale, selected, stacked
from ensemble.analysis.equilibria.stability import MARGIN, decays
from ensemble.analysis.r0.disease_free import IMPORTS, SETTLED
from ensemble.analysis.r0.reproduction import disease_free_states
from ensemble.analysis.r0.susceptibles import transfers
from ensemble.arrays import Tree
from ensemble.model.dynamics import Arrays, Dynamics
from ensemble.model.expressions.tree import Expression, names
from ensemble.model.scenario import Scenario
from ensemble.solve.backends.backend import Backend

_BARELY_INVADES = 1e-6  # with slower growth than this share of the pace, the endemic state may be too small to see


class Endemic(NamedTuple):
    """The draw is the last axis of each. Both are NaN where the search cannot tell."""

    x: np.ndarray  # the disease-free state where there is no endemic one
    stable: np.ndarray


@dataclass(frozen=True, eq=False)
class SteadyStates:
    """The states at rest of the draws in the resolved `values`. Each is found when it is first asked for."""

    scenario: Scenario
    values: Arrays
    backend: Backend

    @functools.cached_property
    def count(self) -> int:
        return max(np.size(value) for value in self.values.values())

    @functools.cached_property
    def disease_free(self) -> tuple[np.ndarray, np.ndarray]:
        """Over (state, draw), and the status of `Settling`."""
        states, status = disease_free_states(self.scenario, self.values, self.backend)
        return stacked(self.scenario.dynamics, states, self.count), np.broadcast_to(status, self.count)

    def disease_free_is_stable(self) -> np.ndarray:
        """Infection must die out. The other states need only not run away, since they may lie on a line."""
        x, status = self.disease_free
        stable = self._decays(np.arange(self.count), np.nan_to_num(x), (MARGIN, -MARGIN))
        return np.select([status == SETTLED, status == IMPORTS], [stable, 0.0], np.nan)

    @functools.cached_property
    def endemic(self) -> Endemic:
        """The first stable endemic state that the starts lead to; failing that, the one with the most infected.

        The first start has everyone infected, and so comes down on the upper branch of a backward bifurcation.
        """
        dynamics, (free, status) = self.scenario.dynamics, self.disease_free
        infected, initial = infected_mask(dynamics), stacked(dynamics, self.values, self.count)
        home, scale = np.where(np.isnan(free), initial, free), population_scale(initial, free)
        x, stable, cases, burnt_out = (
            free.copy(),
            np.zeros(self.count),
            np.zeros(self.count),
            np.full_like(free, np.nan),
        )
        for healthy, sick, manner in _starts(dynamics):
            if not (draws := np.flatnonzero(stable != 1)).size:
                break
            start = healthy * home[:, draws] + sick[:, None] * scale[draws]
            roots = newton(dynamics, selected(self.values, draws), start, manner, scale[draws], self.backend)
            found = np.where(roots.found, roots.x[infected].sum(axis=0), np.nan)
            clear = (found == 0) & np.isnan(burnt_out[0, draws])
            burnt_out[:, draws[clear]] = roots.x[:, clear]
            new = np.flatnonzero(found > 0)
            verdicts = self._decays(draws[new], roots.x[:, new], (MARGIN, MARGIN))
            better = (verdicts == 1) | (found[new] > cases[draws[new]])
            new, chosen = new[better], draws[new[better]]
            x[:, chosen] = np.where(roots.growing[:, new], np.nan, roots.x[:, new])
            stable[chosen], cases[chosen] = verdicts[better], found[new]

        # To find none is credible only beside a disease-free state that infection cannot invade. In a closed population
        # that is not the one of R0, but the one left by an epidemic. That may have left nobody, and so no Jacobian,
        # which passes only for a population that does not grow without bound when it is healthy.
        doubtful, settled = cases == 0, status == SETTLED
        for points, may_be_empty in ((np.where(settled, home, np.nan), False), (burnt_out, True)):
            draws = np.flatnonzero(doubtful & ~np.isnan(points[0]))
            resists = self._decays(draws, points[:, draws], (-_BARELY_INVADES, -_BARELY_INVADES))
            doubtful[draws] = (resists != 1) & ~(np.isnan(resists) & settled[draws] & may_be_empty)
        return Endemic(np.where(doubtful, np.nan, x), np.where(doubtful, np.nan, stable))

    def at_endemic(self, quantity: Expression) -> np.ndarray:
        x, stable = self.endemic
        value = Measure(
            self.scenario.dynamics, quantity, tuple(name for name in names(quantity) if name in self.values)
        )
        return np.where(np.isnan(stable), np.nan, value.run(self.values, x, self.backend)[0])

    def _decays(self, draws: np.ndarray, points: np.ndarray, margins: tuple[float, float]) -> np.ndarray:
        if not draws.size:
            return np.zeros(0)
        return decays(self.scenario.dynamics, selected(self.values, draws), points, margins, self.backend)


@dataclass(frozen=True)
class Measure(AtPoint):
    """A program that gives an expression of the state. `constants` are the values that it names."""

    quantity: Expression
    constants: tuple[str, ...]

    @property
    def inputs(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*super().inputs, *self.constants]))

    def finish(self, values: Arrays, carry: Tree, t: jax.Array) -> list[jax.Array]:
        constants = {name: value for name, value in values.items() if name not in self.dynamics.states}
        return [self.dynamics.measure(self.quantity, 0.0, self.dynamics.split(self.point(values)), constants)]


@functools.lru_cache(maxsize=64)
def _starts(dynamics: Dynamics) -> list[tuple[float, np.ndarray, float]]:
    """Each start's share of the disease-free state, its infected as shares of the population, and its manner."""
    everyone, *strains = (mask / mask.sum() for mask in (infected_mask(dynamics), *_strains(dynamics)))
    return [
        *((1e-3, shares, POSITIVE) for shares in (everyone, *strains)),
        (0.3, 0.3 * everyone, INFECTED),
        (0.5, 1e-3 * everyone, INFECTED),
        (1e-3, 1e3 * everyone, POSITIVE),  # the infected may outlive the healthy, or be a pathogen's cells
    ]


def _strains(dynamics: Dynamics) -> list[np.ndarray]:
    """Masks of the sets of infected states between which nobody moves, if there are several."""
    strains = {block: {block} for block in dynamics.blocks if dynamics.is_infected(block)}
    for source, target in transfers(dynamics):
        if source in strains and target in strains:
            joined = strains[source] | strains[target]
            strains |= dict.fromkeys(joined, joined)
    masks = dict.fromkeys(tuple(block in strain for block in dynamics.blocks) for strain in strains.values())
    return [np.repeat(mask, len(dynamics.groups) or 1) for mask in masks] if len(masks) > 1 else []
