"""Following a curve of equilibria by its arclength, so that a fold is a point like any other (Keller, 1977).

Lengths are in `Family.units`, so a step is a relative change. Steps also shorten as an eigenvalue nears the imaginary
axis, which keeps two bifurcations from hiding each other within one step.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ensemble.analysis.equilibria.family import Family, Local

_LONGEST, _FINE, _SHORTEST = 0.15, 1e-4, 1e-7  # steps; a fine one may cross a bifurcation, a corner or a boundary
_MOST_STEPS, _MOST_TURNS = 5000, 10
_STRAIGHT = 0.97  # the cosine of the sharpest bend in one step
_FARTHEST = 1e4  # times the largest state known, where a curve that runs off to infinity is left

Test = Callable[[Family, np.ndarray, Local], tuple[float, np.ndarray]]  # a further equation: its value and gradient


class Node(NamedTuple):
    z: np.ndarray
    local: Local
    eigenvalues: np.ndarray
    tangent: np.ndarray  # of length 1


@dataclass(frozen=True)
class Path:
    """A curve within the box from `low` to `high`. A swept value whose two bounds are equal is held.

    `absent` infected states stay at 0. A disease-free curve then has no singular point where an endemic one meets it.
    """

    family: Family
    absent: np.ndarray
    low: np.ndarray
    high: np.ndarray
    test: Test | None = None

    def follow(self, z: np.ndarray) -> list[Node]:
        """The whole curve through a point that is near it, or nothing if it cannot be followed from there."""
        if not (first := self.node(z, np.zeros_like(z))):
            return []
        onward = self._walk(first)
        if len(onward) > 1 and onward[-1] is first:
            return onward
        back = self._walk(first._replace(tangent=-first.tangent))
        return [*(node._replace(tangent=-node.tangent) for node in back[:0:-1]), *onward]

    def between(self, a: Node, b: Node, share: float) -> Node | None:
        """The point of the curve that lies this share of the way from one node to the next."""
        return a if share == 0 else b if share == 1 else self.node(a.z + share * (b.z - a.z), b.z - a.z)

    def node(self, z: np.ndarray, heading: np.ndarray, held: int | None = None) -> Node | None:
        """By Newton's method: across the `heading`, with one coordinate `held`, or else by the shortest way."""
        moving = np.concatenate([~self.absent, self.low < self.high])
        z, units = z.copy(), self.family.units(z)[moving]
        across = heading[moving] / units if held is None else np.eye(len(z))[held, moving]
        across = across / (np.linalg.norm(across) or 1.0)
        stride = np.inf
        for _ in range(_MOST_TURNS):
            local = self.family.at(z)
            residual, matrix = self._equations(z, local, moving, units)
            if not all(np.isfinite(part).all() for part in (residual, matrix, local.jacobian)):
                return None
            if stride < 1e-9 and np.abs(residual).max(initial=0) < 1e-9:  # after so short a step, only rounding is left
                z[moving] *= np.abs(z[moving]) > 1e-14 * units
                tangent = np.zeros_like(z)
                tangent[moving] = np.linalg.svd(np.vstack([matrix, 0 * across]))[2][-1] * units
                turned = tangent[moving] / units @ (heading[moving] / units) < 0
                return Node(z, local, local.eigenvalues(), -tangent if turned else tangent)
            residual[np.abs(residual) < 2e-16] = 0.0  # a singular matrix would make a long step of rounding error
            step = np.linalg.lstsq(np.vstack([matrix, across]), np.append(-residual, 0.0), 1e-15)[0]
            z[moving] += step * units * (np.flatnonzero(moving) != held)
            stride = np.abs(step).max()
        return None

    def _equations(
        self, z: np.ndarray, local: Local, moving: np.ndarray, units: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each is scaled by its own slopes, so that the units of the states do not matter."""
        residual, slopes = local.residual[~self.absent], local.slopes[~self.absent]
        if self.test and np.isfinite(local.jacobian).all():
            value, gradient = self.test(self.family, z, local)
            residual, slopes = np.append(residual, value), np.vstack([slopes, gradient])
        matrix = slopes[:, moving] * units
        lengths = np.abs(matrix).sum(axis=1)
        lengths[~(lengths > 0) | np.isinf(lengths)] = 1.0
        return residual / lengths, matrix / lengths[:, None]

    def _walk(self, first: Node) -> list[Node]:
        nodes, length, size = [first], _LONGEST / 16, self.family.size
        while length > _SHORTEST and len(nodes) < _MOST_STEPS:
            last = nodes[-1]
            guess, edge = self._guess(last, length)
            if edge is not None and guess[edge] == last.z[edge]:
                break
            node = self.node(guess, last.tangent, edge)
            if node is None or not self._follows(last, node, guess, length):
                length /= 2
                continue
            if (below := self._emptied(last, node)).any():
                if length > _FINE:
                    length /= 2
                    continue
                return [*nodes, _at_zero(last, node, np.flatnonzero(below))]
            if len(nodes) > 8 and self._passes(first, last, node):
                return [*nodes, first]
            nodes.append(node)
            if np.abs(node.z[:size]).max() > _FARTHEST * self.family.largest:
                break
            length = min(1.4 * length, _LONGEST)
        return nodes

    def _emptied(self, last: Node, node: Node) -> np.ndarray:
        """The states that a step makes negative, or rids of infection: it has then slipped onto another curve."""
        family = self.family
        before, after = ((end.z / family.units(end.z))[: family.size] for end in (last, node))
        faint = _FINE if self.test else _SHORTEST  # a curve of folds is lost in rounding sooner than a branch is
        return (family.non_negative & (after < -1e-9)) | (family.infected & (after < faint) & (before >= faint))

    def _guess(self, last: Node, length: float) -> tuple[np.ndarray, int | None]:
        """A step along the tangent. If that leaves the box, it ends on the edge, whose coordinate is given too."""
        size, guess = self.family.size, last.z + length * last.tangent
        inside = np.clip(guess[size:], self.low, self.high)
        if not (outside := size + np.flatnonzero(inside != guess[size:])).size:
            return guess, None
        shares = (inside[outside - size] - last.z[outside]) / (guess - last.z)[outside]
        guess, edge = last.z + shares.min() * (guess - last.z), int(outside[shares.argmin()])
        guess[edge] = inside[edge - size]
        return guess, edge

    def _follows(self, last: Node, node: Node, guess: np.ndarray, length: float) -> bool:
        """Whether the step stayed on its curve, and was short enough to show what the eigenvalues do."""
        units, size = self.family.units(last.z), self.family.size
        if (node.local.free != last.local.free).any() or (
            np.clip(node.z[size:], self.low, self.high) != node.z[size:]
        ).any():
            return False
        drift = np.linalg.norm((node.z - guess) / units)
        if length <= _FINE:
            return bool(drift <= 10 * length)
        onward = node.tangent / units
        before, after = last.eigenvalues.real, node.eigenvalues.real
        calm = self.test or (np.abs(after - before) <= 0.5 * np.maximum(np.abs(before), np.abs(after))).all()
        return bool(
            calm and drift <= 0.2 * length and onward @ (last.tangent / units) >= _STRAIGHT * np.linalg.norm(onward)
        )

    def _passes(self, first: Node, last: Node, node: Node) -> bool:
        """Whether a step comes back through the first node, which closes the curve."""
        units = self.family.units(first.z)
        chord, offset = (node.z - last.z) / units, (first.z - last.z) / units
        share = offset @ chord / (chord @ chord)
        is_near = np.linalg.norm(offset - share * chord) < 0.05 * np.linalg.norm(chord)
        return bool(0 < share <= 1 and is_near and chord @ (first.tangent / units) > 0)


def _at_zero(last: Node, node: Node, below: np.ndarray) -> Node:
    """Where a fine step meets the boundary. The curve may cross another there, so Newton's method is no help."""
    z = last.z + (last.z[below] / (last.z - node.z)[below]).min().clip(0, 2) * (node.z - last.z)
    z[below] = 0.0
    return last._replace(z=z)
