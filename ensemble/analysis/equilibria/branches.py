"""The equilibria along one parameter, joined into the branches of a bifurcation diagram."""

import itertools
from typing import NamedTuple

import numpy as np

from ensemble.analysis.equilibria.search import Equilibria, Equilibrium, search
from ensemble.model.scenario import Scenario
from ensemble.solve.backends.backend import Backend

MAX_STATES = 32
_MOST_VALUES, _MOST_REFINED, _MOST_WARNINGS = 201, 10, 5

Branch = list[tuple[float, Equilibrium]]


class Diagram(NamedTuple):
    branches: list[Branch]
    warnings: list[str]


def bifurcation_diagram(scenario: Scenario, name: str, values: np.ndarray, backend: Backend) -> Diagram:
    """A whole search is made at each value, so branches that touch no other are found too.

    Values are added twice over where the equilibria change in number or verdict, which closes the tip of a fold.
    """
    starts = int(np.clip(2**17 // len(scenario.dynamics.states) ** 3, 32, 256))
    values = values[np.linspace(0, len(values) - 1, min(len(values), _MOST_VALUES)).round().astype(int)]
    found: dict[float, Equilibria] = {}
    for _ in range(3):
        found |= zip(values.tolist(), search(scenario, {name: values}, starts, backend), strict=True)
        found = {value: found[value] for value in sorted(found)}
        changes = [pair for pair in itertools.pairwise(found) if _verdicts(found[pair[0]]) != _verdicts(found[pair[1]])]
        if not 0 < len(changes) <= _MOST_REFINED:
            break
        values = np.concatenate([np.linspace(*pair, 11)[1:-1] for pair in changes])
    warnings: dict[str, list[float]] = {}
    for value, equilibria in found.items():
        for sentence in equilibria.warnings:
            warnings.setdefault(sentence, []).append(value)
    placed = [_placed(name, at, len(found)) + sentence for sentence, at in warnings.items()]
    return Diagram(_joined(found), placed[:_MOST_WARNINGS])


def _verdicts(equilibria: Equilibria) -> list[tuple[str, str]]:
    return sorted((point.kind, point.stability) for point in equilibria.points)


def _joined(found: dict[float, Equilibria]) -> list[Branch]:
    branches: list[Branch] = []
    ends: list[Branch] = []
    for value, equilibria in found.items():
        continued = _pairs([branch[-1][1] for branch in ends], equilibria.points)
        ends = [ends[continued[index]] if index in continued else [] for index in range(len(equilibria.points))]
        branches += [branch for branch in ends if not branch]
        for branch, point in zip(ends, equilibria.points, strict=True):
            branch.append((value, point))
    return branches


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
