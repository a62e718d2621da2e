"""The equilibria along one parameter, joined into the branches of a bifurcation diagram."""

import itertools
from typing import NamedTuple

import numpy as np

from ensemble.dynamics.equilibria import Equilibrium, search
from ensemble.model.scenario import Scenario
from ensemble.solve.backend import Backend

MAX_STATES = 32
_MOST_VALUES = 201

Branch = list[tuple[float, Equilibrium]]


class Diagram(NamedTuple):
    branches: list[Branch]
    warnings: list[str]


def bifurcation_diagram(scenario: Scenario, name: str, values: np.ndarray, backend: Backend) -> Diagram:
    """A whole search is made at each value, so branches that touch no other are found too."""
    values = values[np.linspace(0, len(values) - 1, min(len(values), _MOST_VALUES)).round().astype(int)]
    starts = int(np.clip(2**17 // len(scenario.dynamics.states) ** 3, 32, 256))
    found = search(scenario, {name: values}, starts, backend)
    branches: list[Branch] = []
    ends: list[Branch] = []
    for value, equilibria in zip(values.tolist(), found, strict=True):
        continued = _pairs([branch[-1][1] for branch in ends], equilibria.points)
        ends = [ends[continued[index]] if index in continued else [] for index in range(len(equilibria.points))]
        branches += [branch for branch in ends if not branch]
        for branch, point in zip(ends, equilibria.points, strict=True):
            branch.append((value, point))
    warnings: dict[str, list[float]] = {}
    for value, equilibria in zip(values, found, strict=True):
        for sentence in equilibria.warnings:
            warnings.setdefault(sentence, []).append(value)
    return Diagram(branches, [_placed(name, at, len(values)) + sentence for sentence, at in warnings.items()][:5])


def stretches(branches: list[Branch]) -> list[tuple[int, str, str, float, float]]:
    """Each part of a branch with one verdict: its number, its kind, the verdict, and the first and last value."""
    found = []
    for number, branch in enumerate(branches, 1):
        for stability, part in itertools.groupby(branch, lambda entry: entry[1].stability):
            values = [value for value, _ in part]
            found.append((number, str(branch[0][1].kind), str(stability), values[0], values[-1]))
    return found


def _pairs(before: list[Equilibrium], after: list[Equilibrium]) -> dict[int, int]:
    """For points of `after`, the point of `before` that each continues: one of its kind, and the nearest overall."""
    from scipy.optimize import linear_sum_assignment
    from scipy.spatial.distance import cdist

    if not before or not after:
        return {}
    old, new = (np.nan_to_num([list(point.state.values()) for point in points]) for points in (before, after))
    distances = cdist(new, old, "sqeuclidean")
    unlike = np.array([[point.kind != other.kind for other in before] for point in after])
    rows, columns = linear_sum_assignment(distances / (distances.max() or 1.0) + len(after) * unlike)
    return {row: column for row, column in zip(rows, columns, strict=True) if not unlike[row, column]}


def _placed(name: str, values: list[float], count: int) -> str:
    if len(values) == count:
        return ""
    return f"At {name} = {values[0]:g}{f' and {len(values) - 1} more values' * (len(values) > 1)}: "
