"""The points of a curve of equilibria at which an eigenvalue crosses the imaginary axis."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ensemble.analysis.equilibria.continuation import Node, Path, Test
from ensemble.analysis.equilibria.family import Family, Local

Kind = Literal["transcritical", "pitchfork", "fold", "hopf"]


@dataclass(frozen=True, eq=False)
class Bifurcation:
    """`a` and `b` are Castillo-Chavez and Song's (2004), for a transcritical point."""

    kind: Kind
    node: Node
    a: float = np.nan
    b: float = np.nan
    period: float = np.nan  # of the cycles that are born at a Hopf point

    @property
    def test(self) -> Test:
        """The equation that holds along a curve of such points."""
        return _oscillating if self.kind == "hopf" else _singular


def with_bifurcations(path: Path, nodes: list[Node]) -> tuple[list[Node], list[Bifurcation]]:
    """The nodes, with one more wherever an eigenvalue crosses, and the bifurcations among those."""
    filled, found = nodes[:1], list[Bifurcation]()
    for a, b in itertools.pairwise(nodes):
        for node in _crossings(path, a, b):
            filled.append(node)
            found += filter(None, [_classified(path, a, b, node)])
        filled.append(b)
    return filled, found


def _crossings(path: Path, a: Node, b: Node) -> Iterator[Node]:
    """The eigenvalues are in order, so those that cross have the places between the two counts of unstable ones."""
    from scipy.optimize import brentq

    def growth(share: float, place: int) -> float:
        node = path.between(a, b, share)
        return node.eigenvalues[place].real if node else 0.0  # only a singular point defeats Newton's method

    places = range(*sorted(int((node.eigenvalues.real > 0).sum()) for node in (a, b)))
    shares = {round(share := brentq(growth, 0, 1, (place,), 1e-10, disp=False), 6): (share, place) for place in places}
    for share, place in sorted(shares.values()):
        node = path.between(a, b, share) or a._replace(z=a.z + share * (b.z - a.z))
        # At a corner of the rates an eigenvalue can jump across the axis.
        if abs(growth(share, place)) <= 1e-3 * abs(a.eigenvalues[place].real - b.eigenvalues[place].real):
            eigenvalues = node.eigenvalues.copy()
            eigenvalues.real[eigenvalues.real == eigenvalues[place].real] = 0.0
            yield node._replace(eigenvalues=eigenvalues, tangent=a.tangent + share * (b.tangent - a.tangent))


def _classified(path: Path, before: Node, after: Node, node: Node) -> Bifurcation | None:
    """None where the curve that crosses this one has negative states on both sides, and so means nothing."""
    family, local = path.family, node.local
    swept = family.size + int(np.argmax(path.low < path.high))
    frequency = np.abs(node.eigenvalues.imag[node.eigenvalues.real == 0]).max()
    if frequency > 1e-7 * np.abs(node.eigenvalues).max():
        return Bifurcation("hopf", node, period=2 * np.pi / frequency)
    if before.tangent[swept] * after.tangent[swept] <= 0:
        return Bifurcation("fold", node)
    left, right = (vector.real for vector in _eigenvectors(local.matrix, 0.0))
    direction = np.zeros(family.size)
    direction[local.free] = right
    direction -= local.totals @ direction
    units = family.units(node.z)[: family.size]
    invading = np.where(
        path.absent & (np.abs(direction / units) > 1e-9 * np.abs(direction / units).max()), direction, 0.0
    )
    if invading.min() < 0 < invading.max():
        return None
    gradient = family.bend(node.z, local, np.outer(left, right))  # of the eigenvalue, whatever the vectors' lengths
    direction /= invading.sum() or direction[np.abs(direction).argmax()]
    a, b = gradient[: family.size] @ direction, gradient @ node.tangent / node.tangent[swept]
    # Over one unit of the states, against over one unit of the parameter.
    is_flat = abs(a) <= 1e-6 * np.abs(direction / units).max() * abs(b) * family.units(node.z)[swept]
    return (
        Bifurcation("pitchfork", node) if is_flat and not invading.any() else Bifurcation("transcritical", node, a, b)
    )


def _eigenvectors(matrix: np.ndarray, near: complex) -> tuple[np.ndarray, np.ndarray]:
    """The left and right ones of the eigenvalue nearest to a number. Their product is 1."""
    from scipy.linalg import eig

    values, left, right = eig(matrix, left=True)
    v, w = (vectors[:, np.abs(values - near).argmin()] for vectors in (left.conj(), right))
    return v / (v @ w), w


def _singular(family: Family, z: np.ndarray, local: Local) -> tuple[float, np.ndarray]:
    """The determinant, over all singular values but the least. Unlike an eigenvalue, it is smooth where two meet."""
    units = family.units(z)[: family.size][local.free]
    balance = units / units[:, None]
    left, sizes, right = np.linalg.svd(local.matrix * balance)
    shares = np.append(sizes[-1] / np.maximum(sizes[:-1], 1e-300), 1.0)
    return sizes[-1], family.bend(z, local, (left * shares) @ right * balance)


def _oscillating(family: Family, z: np.ndarray, local: Local) -> tuple[float, np.ndarray]:
    """The real part of the least damped pair of eigenvalues."""
    pairs = [value for value in np.linalg.eigvals(local.matrix) if value.imag > 0]
    if not pairs:
        return np.nan, np.full(len(z), np.nan)
    value = min(pairs, key=lambda value: abs(value.real) / value.imag)
    return value.real, family.bend(z, local, np.outer(*_eigenvectors(local.matrix, value)).real)
