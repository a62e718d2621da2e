"""The equilibria along one parameter, as the branches and the points of a bifurcation diagram.

A search at many values finds a point of each branch, also of one that touches no other. Continuation does the rest.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ensemble.analysis.equilibria.axis import Axis
from ensemble.analysis.equilibria.bifurcations import Bifurcation, with_bifurcations
from ensemble.analysis.equilibria.continuation import Node, Path
from ensemble.analysis.equilibria.family import Family
from ensemble.analysis.equilibria.search import Equilibria, Equilibrium, Kind, search
from ensemble.analysis.equilibria.stability import Verdict, verdict
from ensemble.model.scenario import Scenario
from ensemble.solve.backends.backend import Backend

MAX_STATES = 32
_FEWEST_VALUES, _MOST_VALUES, _MOST_REFINED, _MOST_WARNINGS, _MOST_CURVES = 41, 201, 10, 5, 64
_SAME = 1e-4  # in `Family.units`; between two nodes, a curve may bulge further than this from its chord


class Point(NamedTuple):
    value: float
    kind: Kind
    stability: Verdict
    state: np.ndarray  # NaN for a counter that grows for ever


Branch = list[Point]  # by rising value; a fold ends two of them


class Diagram(NamedTuple):
    branches: list[Branch]
    bifurcations: list[tuple[Point, Bifurcation]]
    warnings: list[str]


def bifurcation_diagram(scenario: Scenario, axis: Axis, backend: Backend) -> Diagram:
    found = _searched(scenario, axis, backend)
    warnings: dict[str, list[float]] = {}
    for value, equilibria in found.items():
        for sentence in equilibria.warnings:
            warnings.setdefault(sentence, []).append(value)
    placed = [_placed(axis.name, at, len(found)) + sentence for sentence, at in warnings.items()][:_MOST_WARNINGS]
    if not (known := states_of(list(found.values()))).size:
        return Diagram([], [], placed)
    tracing = Tracing(Family(scenario, [axis], known), axis.values[:1], axis.values[-1:], np.array(list(found)))
    tracing.start_from({(value,): equilibria for value, equilibria in found.items()})
    # A short branch between two bifurcations may lie between two of the values.
    places = np.unique([point.value for point, _ in tracing.bifurcations])
    if (between := (places[1:] + places[:-1]) / 2).size:
        more = search(scenario, {axis.name: between}, starts_for(scenario), backend)
        tracing.start_from(dict(zip(zip(between), more, strict=True)))
    rest = {value: [x for x in found[value].points if not tracing.covers((value,), x)] for value in found}
    branches = sorted([*tracing.branches, *_joined(rest)], key=lambda branch: (branch[0].kind, branch[0].value))
    if tracing.curves == _MOST_CURVES:
        placed.append(f"Only {_MOST_CURVES} branches were followed, so the others' bifurcations are missing.")
    return Diagram(branches, sorted(tracing.bifurcations, key=lambda pair: pair[0].value), placed)


def starts_for(scenario: Scenario) -> int:
    return int(np.clip(2**17 // len(scenario.dynamics.states) ** 3, 32, 256))


def states_of(found: list[Equilibria]) -> np.ndarray:
    return np.array([list(point.state.values()) for equilibria in found for point in equilibria.points])


def signature(equilibria: Equilibria) -> list[tuple[str, int]]:
    """What a bifurcation changes: how many equilibria there are, and how many unstable directions each has."""
    return sorted((point.kind, int((point.eigenvalues.real > 0).sum())) for point in equilibria.points)


def stretches(branch: Branch) -> Iterator[tuple[Verdict, list[Point]]]:
    """Each part with one verdict. A single marginal point is where a verdict changes, and ends the parts beside it."""
    parts = [list(part) for _, part in itertools.groupby(branch, lambda point: point.stability)]
    joints = [len(part) == 1 < len(parts) and part[0].stability == "marginal" for part in parts]
    ends = [[], *(part * is_joint for part, is_joint in zip(parts, joints, strict=True)), []]
    for index, part in enumerate(parts):
        if not joints[index]:
            yield part[0].stability, [*ends[index], *part, *ends[index + 2]]


class Tracing:
    """The curves through known equilibria, along the one swept value whose bounds differ. Each has every `sample`."""

    def __init__(self, family: Family, low: np.ndarray, high: np.ndarray, samples: np.ndarray) -> None:
        self.family, self.low, self.high, self.samples = family, low, high, samples
        self.swept = family.size + int(np.argmax(low < high))
        self.branches: list[Branch] = []
        self.bifurcations: list[tuple[Point, Bifurcation]] = []
        self.curves = 0
        self._lines: list[np.ndarray] = []  # each curve's z

    def start_from(self, found: dict[tuple[float, ...], Equilibria]) -> None:
        """From the middle outwards, since an end of the range is often special, as a rate of 0 is."""
        places = list(found)
        for index in np.argsort(np.abs(np.arange(len(places)) - len(places) / 2), kind="stable"):
            for point in found[places[index]].points:
                is_regular = not point.family and point.level_set_eigenvalues.all()
                if is_regular and self.curves < _MOST_CURVES and not self.covers(places[index], point):
                    self._add(places[index], point)

    def covers(self, place: tuple[float, ...], point: Equilibrium) -> bool:
        z = np.array([*point.state.values(), *place])
        units = self.family.units(np.nan_to_num(z))
        for line in self._lines:
            offsets, chords = np.nan_to_num((z - line[:-1]) / units), np.diff(line, axis=0) / units
            shares = ((offsets * chords).sum(axis=1) / np.maximum((chords**2).sum(axis=1), 1e-300)).clip(0, 1)
            gaps = np.linalg.norm(offsets - shares[:, None] * chords, axis=1)
            if (gaps <= _SAME + 0.15 * np.linalg.norm(chords, axis=1) * shares * (1 - shares)).any():
                return True
        return False

    def _add(self, place: tuple[float, ...], seed: Equilibrium) -> None:
        state = np.array(list(seed.state.values()))
        path = Path(self.family, self.family.infected & (state == 0), self.low, self.high)
        with np.errstate(all="ignore"):
            if len(nodes := path.follow(np.array([*np.nan_to_num(state), *place]))) < 2:
                return
            nodes, bifurcations = with_bifurcations(path, nodes)
            nodes = [nodes[0], *(node for pair in itertools.pairwise(nodes) for node in self._sampled(path, *pair))]

        def point(node: Node) -> Point:
            x = np.where(np.isnan(state), np.nan, node.z[: len(state)])
            return Point(float(node.z[self.swept]), seed.kind, verdict(node.eigenvalues), x)

        self.curves += 1
        self._lines.append(np.array([node.z for node in nodes]))
        self.branches += _monotone([point(node) for node in nodes])
        self.bifurcations += [(point(new.node), new) for new in bifurcations if not self._is_known(new)]

    def _sampled(self, path: Path, a: Node, b: Node) -> Iterator[Node]:
        """The nodes at the samples between two others, and then the second."""
        first, last = a.z[self.swept], b.z[self.swept]
        for share in np.sort(shares := (self.samples - first) / (last - first)):
            if 1e-9 < share < 1 - 1e-9:
                guess = a.z + share * (b.z - a.z)
                guess[self.swept] = self.samples[shares == share][0]
                yield from filter(None, [path.node(guess, b.z - a.z, self.swept)])
        yield b

    def _is_known(self, new: Bifurcation) -> bool:
        """Two curves that cross both show the crossing."""
        units = self.family.units(new.node.z)
        return any(
            old.kind == new.kind and np.abs((old.node.z - new.node.z) / units).max() < 1e-5
            for _, old in self.bifurcations
        )


def _monotone(points: list[Point]) -> list[Branch]:
    """A curve, cut where it turns back."""
    branches, rising = [points[:1]], 0.0
    for before, point in itertools.pairwise(points):
        if (change := point.value - before.value) * rising < 0:
            branches.append([before])
        if change:
            branches[-1].append(point)
        elif point.stability == "marginal":
            branches[-1][-1] = point
        rising = np.sign(change) or rising
    return [sorted(branch, key=lambda point: point.value) for branch in branches]


def _searched(scenario: Scenario, axis: Axis, backend: Backend) -> dict[float, Equilibria]:
    """Values are added twice over where the equilibria change, since those that are not isolated cannot be followed."""
    values = axis.values[np.linspace(0, len(axis.values) - 1, min(len(axis.values), _MOST_VALUES)).round().astype(int)]
    if len(values) < _FEWEST_VALUES:
        more = axis.evenly(_FEWEST_VALUES)
        values = np.concatenate([values, more[~np.isclose(more[:, None], values, 1e-9, 0).any(axis=1)]])
    found: dict[float, Equilibria] = {}
    for _ in range(3):
        found |= zip(values.tolist(), search(scenario, {axis.name: values}, starts_for(scenario), backend), strict=True)
        found = {value: found[value] for value in sorted(found)}
        changes = [pair for pair in itertools.pairwise(found) if signature(found[pair[0]]) != signature(found[pair[1]])]
        if not 0 < len(changes) <= _MOST_REFINED:
            break
        values = np.concatenate([np.linspace(*pair, 11)[1:-1] for pair in changes])
    return found


def _joined(found: dict[float, list[Equilibrium]]) -> list[Branch]:
    """Equilibria that continuation cannot follow, such as a line of them, each joined to the nearest before it."""
    branches: list[Branch] = []
    ends: list[Branch] = []
    for value, equilibria in found.items():
        points = [Point(value, x.kind, x.stability, np.array(list(x.state.values()))) for x in equilibria]
        continued = _pairs([branch[-1] for branch in ends], points)
        ends = [ends[continued[index]] if index in continued else [] for index in range(len(points))]
        branches += [branch for branch in ends if not branch]
        for branch, point in zip(ends, points, strict=True):
            branch.append(point)
    return branches


def _pairs(before: list[Point], after: list[Point]) -> dict[int, int]:
    """For points of `after`, the point of `before` that each continues: one of its kind, and the nearest overall."""
    from scipy.optimize import linear_sum_assignment
    from scipy.spatial.distance import cdist

    if not before or not after:
        return {}
    old, new = (np.nan_to_num([point.state for point in points]) for points in (before, after))
    distances = cdist(new, old, "sqeuclidean")
    unlike = np.array([[point.kind != other.kind for other in before] for point in after])
    rows, columns = linear_sum_assignment(distances / (distances.max() or 1.0) + len(after) * unlike)
    return {row: column for row, column in zip(rows, columns, strict=True) if not unlike[row, column]}


def _placed(name: str, values: list[float], count: int) -> str:
    if len(values) == count:
        return ""
    return f"At {name} = {values[0]:g}{f' and {len(values) - 1} more values' * (len(values) > 1)}: "
