"""The region over which global claims are checked, and samples of it that reach its faces and corners."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ensemble.analysis.attraction.system import System
from ensemble.arrays import Raw
from ensemble.errors import InputError, shortened
from ensemble.model.expressions.parser import parse
from ensemble.model.expressions.tree import Call, Expression, Name, call, names
from ensemble.model.structure import structure

MAX_INEQUALITIES = 100
FAR = 1e4  # samples go out to this many times the states' size
_ROUNDS, _BATCH = 4, 2**12


class Samples(NamedTuple):
    points: np.ndarray
    faces: np.ndarray  # the inequality on whose boundary each point lies, or -1


def state_expression(system: System, text: Raw, key: str, forms: dict[str, int] | None = None) -> Expression:
    """An expression of the state and the parameters, but not of the time."""
    scenario = system.scenario
    tree = parse(text, key, dict.fromkeys([*structure(scenario.dynamics).names, *scenario.params, "t"]), forms)
    if "t" in names(tree):
        raise InputError(f"{key}: it cannot depend on `t`. Use states and parameters.")
    return tree


@dataclass(frozen=True)
class Region:
    """The states at which every one of `margins` is at least 0. In a compartment model they are non-negative too.

    The first `floors` margins say that of the tied states.
    """

    system: System
    texts: tuple[str, ...]
    margins: tuple[Expression, ...]
    floors: int

    @classmethod
    def read(cls, system: System, texts: Sequence[Raw]) -> "Region":
        margins: list[Expression] = [Name(tie.state) for tie in system.ties if system.non_negative]
        floors = len(margins)
        for index, text in enumerate(texts):
            tree = state_expression(system, text, f"region.{index}")
            for test in tree.args if isinstance(tree, Call) and tree.function == "*" else (tree,):
                if not isinstance(test, Call) or test.function not in ("<", "<=", ">", ">="):
                    raise InputError(
                        f"region.{index}: {shortened(text)} is not an inequality. Write one with <= or >=, "
                        f"such as {system.states[0]} <= 10."
                    )
                small, large = test.args if "<" in test.function else test.args[::-1]
                margins.append(call("+", large, call("neg", small)))
        if len(margins) - floors > MAX_INEQUALITIES:
            raise InputError(f"region: more than the limit of {MAX_INEQUALITIES} inequalities. Drop some.")
        return cls(system, tuple(map(str, texts)), tuple(margins), floors)

    def __str__(self) -> str:
        states = "non-negative states" if self.system.non_negative else "states"
        conditions = [*self.texts, *(self.system.law(tie) for tie in self.system.ties)]
        return f"the {states} with {' and '.join(conditions)}" if conditions else f"all {states}"

    @functools.cached_property
    def size(self) -> float:
        """How far out its inequalities lie: the farthest change in them along the axes and the diagonal, or 0."""
        count = len(self.system.states)
        rays = np.r_[np.eye(count), np.ones((1, count))]
        distances = self.system.size(np.zeros(count)) * 2.0 ** np.arange(50)
        met = self._met(self._clipped(distances[:, None, None] * np.r_[rays, -rays]))
        return float(distances[:-1][(met[1:] != met[:-1]).any(axis=(1, 2))].max(initial=0))

    def holds(self, points: np.ndarray) -> np.ndarray:
        return self._met(points).all(axis=-1) & (self._clipped(points) == points).all(axis=-1)

    def nearly_holds(self, x: np.ndarray) -> bool:
        """For an equilibrium, which often lies on the boundary but for rounding."""
        if self.system.non_negative and x.min() < -1e-9 * np.abs(x).max():
            return False
        if not self.margins:
            return True
        noise = 1e-9 * np.abs(self.system.jacobian(x, *self.margins)) @ np.abs(x)
        return bool((self.system.at(x, *self.margins) >= -noise).all())

    def towards(self, anchors: np.ndarray, targets: np.ndarray) -> Samples:
        """Each target, or if it is outside, a point of the boundary between it and its anchor, which is inside."""
        points = self._clipped(targets)
        faces, strays = np.full(len(points), -1), ~self._met(points).all(axis=1)
        if strays.any():
            inner, outer = anchors[strays], points[strays]
            for _ in range(64):
                middle = (inner + outer) / 2
                is_inside = self._met(middle).all(axis=1, keepdims=True)
                inner, outer = np.where(is_inside, middle, inner), np.where(is_inside, outer, middle)
            points[strays], faces[strays] = inner, self._met(outer).argmin(axis=1)
        return Samples(points, faces)

    def sample(self, centre: np.ndarray, random: np.random.Generator) -> Samples:
        """Points of every scale. They are not uniform, since claims mostly fail where some states are tiny or 0."""
        origin, initial = np.zeros_like(centre), [self.system.values[state] for state in self.system.states]
        anchors = np.vstack([origin, centre, initial, self._scatter(centre, 8 * _BATCH, random)])
        anchors = anchors[self.holds(anchors)]
        if not len(anchors):
            raise InputError(f"region: none of {self} was found. Check that the inequalities leave some room.")
        found = []
        for _ in range(_ROUNDS):
            # The first anchor is the origin if it can be, from which the corners are seen.
            starts = anchors[random.integers(len(anchors), size=_BATCH) * (random.random(_BATCH) < 0.7)]
            ends = self.towards(starts, self._scatter(centre, _BATCH, random))
            between = self.towards(starts, starts + random.random((_BATCH, 1)) * (ends.points - starts))
            anchors = np.r_[anchors[:1], between.points]
            found += [ends, between]
        return Samples(*map(np.concatenate, zip(*found, strict=True)))

    def near(self, points: np.ndarray, spread: float, random: np.random.Generator) -> np.ndarray:
        """Points of the region about these, moved in a few states each."""
        sizes = np.abs(points) + np.abs(points).max(axis=1, keepdims=True) * 10 ** random.uniform(-8, 0, points.shape)
        moves = spread * sizes * random.normal(size=points.shape) * (random.random(points.shape) < 0.5)
        return self.towards(points, points + moves).points

    def _scatter(self, centre: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
        shape, column = (count, len(centre)), (count, 1)
        shares = np.exp(-random.exponential(size=shape) * random.choice([1, 3, 10], column))
        shares *= random.random(shape) >= random.choice([0, 0, 0.3, 0.8], column)
        exponents = random.uniform(
            *np.array([(-5, -1), (-1, 1), (-1, 1), (1, np.log10(FAR))])[random.integers(4, size=count)].T
        )
        about_centre = random.random(column) < 0.4
        signs = np.where(about_centre | (not self.system.non_negative), random.choice([-1, 1], shape), 1)
        # The region may be far larger than the states that the model names. Half the points go by each.
        sizes = np.maximum(self.system.size(centre), self.size * (np.arange(count) % 2))
        return self._clipped(about_centre * centre + (sizes * 10**exponents)[:, None] * signs * shares)

    def _met(self, points: np.ndarray) -> np.ndarray:
        return self.system.at(points, *self.margins) >= 0 if self.margins else np.ones((*points.shape[:-1], 0), bool)

    def _clipped(self, points: np.ndarray) -> np.ndarray:
        return points.clip(0 if self.system.non_negative else -np.inf)
