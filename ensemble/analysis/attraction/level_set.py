"""Conserved totals as ties: each gives one state in terms of the others, on the initial state's level set."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from ensemble.analysis.attraction.polynomial import as_typed
from ensemble.analysis.conservation import counters, infected_mask
from ensemble.analysis.equilibria.newton import stacked
from ensemble.analysis.equilibria.stability import spectra
from ensemble.arrays import Numeric
from ensemble.model.scenario import Scenario
from ensemble.solve.backends.backend import Backend


class Tie(NamedTuple):
    """`state` plus the weighted `others` is constant. None of the others is tied itself."""

    state: str
    others: tuple[tuple[str, float], ...]

    @property
    def total(self) -> str:
        """The name of that constant among a system's values."""
        return f"#total {self.state}"

    @property
    def weights(self) -> dict[str, float]:
        return dict(self.others) | {self.state: 1.0}

    def total_at(self, values: Mapping[str, float]) -> float:
        return float(sum(as_typed(weight) * as_typed(values[name]) for name, weight in self.weights.items()))

    def value(self, values: Mapping[str, Numeric]) -> Numeric:
        return values[self.total] - sum(weight * values[name] for name, weight in self.others)


def find_ties(scenario: Scenario, wanted: Collection[str], backend: Backend) -> tuple[Tie, ...]:
    """Each total ties one of its uninfected states: one that is not `wanted` or only counts, or else the last."""
    dynamics, states = scenario.dynamics, scenario.dynamics.states
    found = spectra(dynamics, scenario.nominal, stacked(dynamics, scenario.nominal, 1), backend)
    counts, rows = counters(dynamics), found.rows[0, found.bound[0]]
    rows = rows[np.count_nonzero(rows[:, ~counts], axis=1) > 0]  # a lone counter is held, and not conserved
    candidates = np.flatnonzero(~infected_mask(dynamics)).tolist()
    tied: dict[int, int] = {}
    for column in sorted(candidates, key=lambda i: (states[i] not in wanted, counts[i], i), reverse=True):
        if open_rows := [row for row in np.flatnonzero(rows[:, column]).tolist() if row not in tied]:
            pivot = rows[open_rows[0]] / rows[open_rows[0], column]
            change = np.outer(rows[:, column], pivot)
            rows = np.where(np.isclose(rows, change, rtol=1e-9, atol=0), 0.0, rows - change)
            rows[open_rows[0]], tied[open_rows[0]] = pivot, column
    ties = tuple(_tie(states, rows[row], states[column]) for row, column in sorted(tied.items()))
    return ties if set(wanted) - {tie.state for tie in ties} else ()


def _tie(states: tuple[str, ...], weights: np.ndarray, tied: str) -> Tie:
    pairs = zip(states, weights, strict=True)
    return Tie(tied, tuple((name, float(f"{weight:.14g}")) for name, weight in pairs if weight and name != tied))
