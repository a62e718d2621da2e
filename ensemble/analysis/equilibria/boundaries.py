"""The curves in the plane of two parameters on which a bifurcation happens."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ensemble.analysis.equilibria.axis import Axis
from ensemble.analysis.equilibria.bifurcations import Bifurcation, Kind
from ensemble.analysis.equilibria.branches import Tracing, signature, starts_for, states_of
from ensemble.analysis.equilibria.continuation import Path
from ensemble.analysis.equilibria.family import Family
from ensemble.analysis.equilibria.search import Equilibria, search
from ensemble.model.scenario import Scenario
from ensemble.solve.backends.backend import Backend

_SIDE, _MOST_CROSSINGS = 21, 24

Place = tuple[float, ...]


class Boundary(NamedTuple):
    kind: Kind
    values: np.ndarray  # over (point, axis), in order along the curve


class Plane(NamedTuple):
    boundaries: list[Boundary]
    persists: np.ndarray  # over (point, axis): those of the coarse grid that have a stable endemic state


def bifurcation_curves(scenario: Scenario, axes: Sequence[Axis], backend: Backend) -> Plane:
    """Where two neighbours on a coarse grid differ in their equilibria, a curve passes. It is found, and followed."""
    grid = np.stack(np.meshgrid(*(axis.evenly(_SIDE) for axis in axes), indexing="ij"), axis=-1)
    places = grid.reshape(-1, 2)
    draws = {axis.name: column for axis, column in zip(axes, places.T, strict=True)}
    found = dict(zip(map(tuple, places), search(scenario, draws, starts_for(scenario) // 2, backend), strict=True))
    persists = [any((x.kind, x.stability) == ("endemic", "stable") for x in one.points) for one in found.values()]
    if not (known := states_of(list(found.values()))).size:
        return Plane([], places[persists])
    family, boundaries, tried = Family(scenario, axes, known), list[Boundary](), 0
    for start, end in _changes(grid, found):
        if tried < _MOST_CROSSINGS and not any(_crosses(boundary, start, end) for boundary in boundaries):
            tried += 1
            tracing = Tracing(family, np.array(start), np.array(end), np.zeros(0))
            tracing.start_from({place: found[place] for place in (start, end)})
            boundaries += filter(None, (_followed(family, point) for _, point in tracing.bifurcations))
    return Plane(_distinct(boundaries, family), places[persists])


def _changes(grid: np.ndarray, found: dict[Place, Equilibria]) -> Iterator[tuple[Place, Place]]:
    """The neighbours that differ, from the middle outwards: a rate of 0 on an edge changes much, and shows nothing."""
    steps = [((i, j), (i + down, j + 1 - down)) for i, j in np.ndindex(_SIDE, _SIDE) for down in (0, 1)]
    for first, second in sorted(steps, key=lambda step: np.abs(np.array(step) - _SIDE // 2).max()):
        if max(second) < _SIDE:
            start, end = tuple(grid[first]), tuple(grid[second])
            if signature(found[start]) != signature(found[end]):
                yield start, end


def _crosses(boundary: Boundary, start: Place, end: Place) -> bool:
    along = int(start[0] == end[0])
    x, y = boundary.values[:, along], boundary.values[:, 1 - along] - start[1 - along]
    at = np.flatnonzero((y[:-1] * y[1:] <= 0) & (y[:-1] != y[1:]))
    meets, margin = x[at] + (x[at + 1] - x[at]) * y[at] / (y[at] - y[at + 1]), 0.02 * (end[along] - start[along])
    return bool(((start[along] - margin <= meets) & (meets <= end[along] + margin)).any())


def _followed(family: Family, point: Bifurcation) -> Boundary | None:
    z, (low, high) = point.node.z, (np.array([axis.values[end] for axis in family.axes]) for end in (0, -1))
    with np.errstate(all="ignore"):
        nodes = Path(family, family.infected & (z[: family.size] == 0), low, high, point.test).follow(z)
    return Boundary(point.kind, np.array([node.z[family.size :] for node in nodes])) if len(nodes) > 1 else None


def _distinct(boundaries: list[Boundary], family: Family) -> list[Boundary]:
    """A curve is found again when it passes between the same neighbours as a new one."""
    kept: list[Boundary] = []
    for new in sorted(boundaries, key=lambda boundary: -len(boundary.values)):
        samples = new.values[:: max(len(new.values) // 8, 1)]
        units = np.array([family.units(np.append(np.zeros(family.size), place))[family.size :] for place in samples])
        gaps = (
            np.abs((old.values[:, None] - samples) / units).max(axis=2).min(axis=0)
            for old in kept
            if old.kind == new.kind
        )
        if not any(gap.max() < 0.08 for gap in gaps):
            kept.append(new)
    return kept
