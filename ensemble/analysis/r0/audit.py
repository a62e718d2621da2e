"""Holding R0 against what it is taken to mean: the stability of the disease-free state, and growth from the start.

The next-generation method never looks at the uninfected states' columns of the Jacobian, nor at the initial state.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ensemble.analysis.conservation import infected_mask
from ensemble.analysis.r0.disease_free import SETTLED
from ensemble.analysis.r0.reproduction import disease_free_states, from_start
from ensemble.analysis.r0.slopes import Slopes, slopes_at
from ensemble.analysis.r0.susceptibles import cured
from ensemble.model.dynamics import TRACE_OF_INFECTION, Arrays
from ensemble.model.scenario import Scenario
from ensemble.solve.backends.backend import Backend

# Slopes are taken with a trace of people in empty states. What the traces or their ratio make is below `_NO_SLOPE`.
_TRACE_OF_PEOPLE, _NO_SLOPE = 1e-35, 1e-20
_LARGEST_SPECTRUM = 500  # in a larger model, only the eigenvalues of the infected and what feeds them are found


@dataclass(frozen=True, eq=False)
class Audit:
    """Of one draw, whose resolved `values` lead to `disease_free`. It is not `settled` if the state is only named."""

    scenario: Scenario
    values: dict[str, float]
    disease_free: dict[str, float]
    settled: bool = True

    @cached_property
    def R0(self) -> float:
        return self._number(self._at_rest)

    @cached_property
    def initial_number(self) -> float:
        """The next-generation number of the initial state, with its infected back among the susceptibles."""
        return self._number(self._at_start)

    @cached_property
    def feeders(self) -> list[str]:
        """Uninfected states that infection moves and that move it in turn, so that R0 misses a way of spreading."""
        links, infected = self._at_rest.whole != 0, self._infected
        return self._named(_reached(links, infected) & _reached(links.T, infected) & ~infected)

    @property
    def fed(self) -> list[str]:
        """The infected states that the `feeders` lead to."""
        return self._named(self._infected & self._at_rest.whole[:, self._mask(self.feeders)].any(axis=1))

    @property
    def feeders_are_empty(self) -> bool:
        """As the stages of an infection are, where there is none."""
        return not self._resting[self._mask(self.feeders)].any()

    @cached_property
    def growth(self) -> float:
        """The largest real part of the Jacobian's eigenvalues at the disease-free state, or 0 within rounding error."""
        kept = self._infected | self._mask(self.feeders) | (self.settled and len(self._infected) <= _LARGEST_SPECTRUM)
        if not np.isfinite(jacobian := self._at_rest.whole[np.ix_(kept, kept)]).all():
            return np.nan
        eigenvalues = np.linalg.eigvals(jacobian)
        growth = float(eigenvalues.real.max())
        return growth if abs(growth) > 1e-7 * np.abs(eigenvalues).max() else 0.0

    @cached_property
    def grows_when_common(self) -> bool:
        """Whether the initial infection grows, where a rare one would not, as with an incidence in I².

        Each person is weighted by the time that they and all whom they infect will spend infected. While infection is
        rare that sum can only fall, so a rise is the work of the nonlinear terms.
        """
        if not self.initial_number < 1 - 1e-6:
            return False
        infected, x = self._infected, self._vector(self.values)
        weights = np.linalg.lstsq(-self._at_start.whole[np.ix_(infected, infected)].T, np.ones(infected.sum()))[0]
        return bool(weights @ self._slopes(x).rates[infected] > 1e-3 * x[infected].sum() > 0)

    @cached_property
    def immune(self) -> list[str]:
        """States whose initial people nothing moves without infection, and infection cannot reach."""
        start, whole = self._vector(self.values), self._at_rest.whole
        kept = ~self._infected & (start > 0) & (start == self._resting) & ~whole[:, ~self._infected].any(axis=1)
        kept &= (whole[:, self._infected] >= 0).all(axis=1)
        # A total such as N holds no people of its own, and it shows: rates that divide by it cannot do without it.
        emptied = (self._slopes(np.where(np.arange(len(start)) == i, 0.0, self._resting)) for i in np.flatnonzero(kept))
        kept[kept] = [np.abs(slopes.new).sum() <= 1e9 * np.abs(self._at_rest.new).sum() for slopes in emptied]
        return self._named(kept)

    @cached_property
    def _infected(self) -> np.ndarray:
        return infected_mask(self.scenario.dynamics)

    @cached_property
    def _resting(self) -> np.ndarray:
        """A state that only counts has no disease-free value, and no rate asks for one."""
        x = np.nan_to_num(self._vector(self.disease_free))
        return np.where(np.abs(x) < 1e-15 * np.abs(x).sum(), 0.0, x)

    @cached_property
    def _at_rest(self) -> Slopes:
        return self._slopes(self._resting)

    @cached_property
    def _at_start(self) -> Slopes:
        return self._slopes(self._vector(cured(self.scenario, self.values, np)))

    def _slopes(self, x: np.ndarray) -> Slopes:
        x = np.where(x == 0, np.where(self._infected, TRACE_OF_INFECTION, _TRACE_OF_PEOPLE), x)
        found = slopes_at(self.scenario.dynamics, x, self.values)
        return Slopes(*(np.where(np.abs(part) < _NO_SLOPE, 0.0, part) for part in found))

    def _number(self, slopes: Slopes) -> float:
        block = np.ix_(self._infected, self._infected)
        rows = slopes.new[block].any(axis=1)
        try:
            matrix = np.linalg.solve(-slopes.transitions[block].T, slopes.new[block][rows].T)
            return float(np.abs(np.linalg.eigvals(matrix[rows])).max(initial=0.0))
        except np.linalg.LinAlgError:
            return np.nan

    def _vector(self, values: Arrays) -> np.ndarray:
        return np.array([values[state] for state in self.scenario.dynamics.states], float)

    def _mask(self, states: list[str]) -> np.ndarray:
        return np.isin(self.scenario.dynamics.states, states)

    def _named(self, mask: np.ndarray) -> list[str]:
        return np.array(self.scenario.dynamics.states)[mask].tolist()


@dataclass(frozen=True, eq=False, kw_only=True)
class PeriodicAudit(Audit):
    """Its numbers are given, since they take a run. They are thresholds of growth by their definition."""

    R0: float
    initial_number: float  # for a period that begins at the initial state
    repeats: bool  # whether the next period is like the one that was used
    growth: float = 0.0
    grows_when_common: bool = False


def audits(scenario: Scenario, draws: Arrays, backend: Backend) -> list[Audit | None]:
    """One for each draw, or for the nominal values. It is None where there is no disease-free state."""
    scenario, count = from_start(scenario), len(next(iter(draws.values()))) if draws else 1
    with backend.placed(0):
        values = scenario.resolve(draws)
        states, status = disease_free_states(scenario, values, backend)

    lanes = zip(by_draw(values, count), by_draw(states, count), np.broadcast_to(status, count), strict=True)
    return [Audit(scenario, own, x, bool(code == SETTLED)) if code <= SETTLED else None for own, x, code in lanes]


def by_draw(arrays: Arrays, count: int) -> list[dict[str, float]]:
    rows = np.array([np.broadcast_to(value, count) for value in arrays.values()], float)
    return [dict(zip(arrays, column, strict=True)) for column in rows.T.tolist()]


def _reached(links: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The states that `start` leads to, where `links[i, j]` says that j moves i."""
    reached = newest = start
    while (newest := links[:, newest].any(axis=1) & ~reached).any():
        reached = reached | newest
    return reached
