"""Shapley effects (Owen, 2014; Song, Nelson and Staum, 2016): shares of the variance that add up to 1.

The cost of a subset of the inputs is the variance that remains once they are known. An input's effect is the fall in
that cost when it becomes known, averaged over every order in which the inputs could be learnt.

A base point is two independent draws, A and B. A subset's run takes the subset from A and draws the rest given it, so
half its squared distance from A's result estimates the cost. Independent inputs simply keep B's values. Correlated ones
take B's normal scores, moved by their regression on the gap between A and B in the known ones, which is an exact draw
from the conditional distribution.
"""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ensemble.arrays import Array, Namespace
from ensemble.evaluation.evaluator import Evaluator
from ensemble.model.dynamics import Arrays
from ensemble.solve.runner import Runner, Tally
from ensemble.uncertainty.copula import Copula
from ensemble.uncertainty.distributions import normal_probability
from ensemble.uncertainty.factors import Factors
from ensemble.uncertainty.refinement import Outcome, Refinement, run_points
from ensemble.uncertainty.replicates import REPLICATES, Indices, labelled, pooled, replicate_seeds, total_of
from ensemble.uncertainty.sequence import SobolSequence
from ensemble.uncertainty.statistics import CONSTANT


@dataclass(frozen=True, eq=False)
class ShapleyDesign(ABC):
    """The subsets of the groups that a base point runs. The first is empty, which is B, and the last is A.

    A point's coordinates are those of A, those of B, and any `spare` ones that choose its subsets.
    """

    factors: Factors

    @property
    @abstractmethod
    def runs_each(self) -> int: ...

    @property
    @abstractmethod
    def spare(self) -> int: ...

    @abstractmethod
    def known(self, spare: Array, xp: Namespace) -> Array:
        """Over (group, run, point or 1): whether the run takes the group from A."""

    @abstractmethod
    def moves(self, copula: Copula, gap: Array, spare: Array, xp: Namespace) -> tuple[Array, "np.ndarray | slice"]:
        """What knowing each subset adds to B's scores, over (name, case, point), and each run's case."""

    @abstractmethod
    def falls(self, cost: Array, spare: Array, xp: Namespace) -> Array:
        """Each group's fall in `cost`, which is over (output, run, point), summed over the points."""

    def draws(self, unit: Array, xp: Namespace) -> Arrays:
        factors, size = self.factors, len(self.factors.names)
        unit_a, unit_b, spare = unit[:size], unit[size : 2 * size], unit[2 * size :]
        a, b, known = factors.transform(unit_a, xp), factors.transform(unit_b, xp), self.known(spare, xp)
        if copula := factors.copula:
            scores_a, scores_b = (copula.scores(half[factors.correlated], xp) for half in (unit_a, unit_b))
            moves, cases = self.moves(copula, scores_a - scores_b, spare, xp)
            for name, levels in zip(copula.names, normal_probability(scores_b[:, None] + moves, xp), strict=True):
                b[name] = factors.distributions[name].draw(levels, xp)[cases]
        groups = zip(factors.names, factors.group_numbers, strict=True)
        return {name: xp.where(known[group], a[name], b[name]).ravel() for name, group in groups}


class AllSubsets(ShapleyDesign):
    """Run r knows the groups whose binary digit of r is 1."""

    @property
    def runs_each(self) -> int:
        return 2 ** len(self.factors.groups)

    @property
    def spare(self) -> int:
        return 0

    def known(self, spare: Array, xp: Namespace) -> Array:
        return self._members[..., None]

    def moves(self, copula: Copula, gap: Array, spare: Array, xp: Namespace) -> tuple[Array, np.ndarray]:
        slopes, cases = self._regressions
        return xp.asarray(slopes) @ gap, cases

    def falls(self, cost: Array, spare: Array, xp: Namespace) -> Array:
        return cost.sum(axis=2) @ self._weights

    @functools.cached_property
    def _members(self) -> np.ndarray:
        return np.arange(self.runs_each) >> np.arange(len(self.factors.groups))[:, None] & 1 == 1

    @functools.cached_property
    def _weights(self) -> np.ndarray:
        """Over (run, group): a subset's cost counts for the groups that it lacks, and against those that it has."""
        groups, sizes = len(self._members), self._members.sum(axis=0)
        share = np.array([1 / (groups * math.comb(groups - 1, size)) for size in range(groups)] + [0])
        return np.where(self._members, -share[sizes - 1], share[sizes]).T

    @functools.cached_property
    def _regressions(self) -> tuple[np.ndarray, np.ndarray]:
        """Slopes over (name, case, known name). Subsets that differ only in independent groups are one case."""
        assert self.factors.copula
        matrix, members = self.factors.copula.matrix, self._members[self.factors.group_numbers[self.factors.correlated]]
        subsets, cases = np.unique(members.T, axis=0, return_inverse=True)
        slopes = np.zeros((len(matrix), len(subsets), len(matrix)))
        for case, known in enumerate(subsets):
            slopes[:, case, known] = np.linalg.solve(matrix[np.ix_(known, known)], matrix[known]).T
        return slopes, cases.ravel()


class SampledOrders(ShapleyDesign):
    """A point learns the groups one by one, in a random order of its own and then in the reverse order.

    The two together get every interaction of two groups right. Their runs are B, the two orders' others, and A.
    """

    @property
    def runs_each(self) -> int:
        return 2 * len(self.factors.groups)

    @property
    def spare(self) -> int:
        return len(self.factors.groups)

    def known(self, spare: Array, xp: Namespace) -> Array:
        steps = np.arange(len(spare) + 1)[:, None]
        return _joined([place[:, None] < steps for place in _places(spare, xp)], xp)

    def moves(self, copula: Copula, gap: Array, spare: Array, xp: Namespace) -> tuple[Array, slice]:
        groups = self.factors.group_numbers[self.factors.correlated]
        chains = [_moves_in_order(copula.matrix, gap, place[groups], len(spare), xp) for place in _places(spare, xp)]
        return _joined(chains, xp), slice(None)

    def falls(self, cost: Array, spare: Array, xp: Namespace) -> Array:
        forward, backward = np.r_[: len(spare), -1], np.r_[0, len(spare) : self.runs_each]
        first, second = (
            xp.take_along_axis(-xp.diff(cost[:, runs], axis=1), place[None], axis=1).sum(axis=2)
            for runs, place in zip((forward, backward), _places(spare, xp), strict=True)
        )
        return (first + second) / 2


def _places(spare: Array, xp: Namespace) -> tuple[Array, Array]:
    """Over (group, point): the group's place in the point's order, and in its reverse."""
    place = xp.argsort(spare, axis=0)
    return place, len(spare) - 1 - place


def _joined(chains: Sequence[Array], xp: Namespace) -> Array:
    """Two chains from B to A along axis 1, with the ends that they share only once."""
    return xp.concatenate([chains[0][:, :-1], chains[1][:, 1:]], axis=1)


def _moves_in_order(matrix: np.ndarray, gap: Array, place: Array, groups: int, xp: Namespace) -> Array:
    """The moves as 0, 1, … `groups` become known, over (name, step, point).

    In the point's order, column k of the Cholesky factor is what the k-th name tells of all, beyond those before it.
    """
    order = xp.argsort(place.T, axis=1)
    root = xp.linalg.cholesky(xp.asarray(matrix)[order[:, :, None], order[:, None, :]])
    news = xp.linalg.solve(root, xp.take_along_axis(gap.T, order, axis=1)[..., None])
    told = xp.take_along_axis(root * news.swapaxes(1, 2), xp.argsort(order, axis=1)[..., None], axis=1)
    is_known = xp.take_along_axis(place.T, order, axis=1)[..., None] < np.arange(groups + 1)
    return (told @ is_known.astype(float)).transpose(1, 2, 0)


@dataclass(frozen=True, eq=False)
class ShapleyChunks:
    """The work of one chunk. The scramblings take turns."""

    evaluator: Evaluator
    design: ShapleyDesign
    sequences: Sequence[SobolSequence]
    block: int

    def __call__(self, chunk: int) -> Tally:
        return self.evaluator.backend.resident(chunk, self.block * self.design.runs_each, partial(self._tally, chunk))

    def _tally(self, chunk: int, xp: Namespace) -> Tally:
        number, replicate = divmod(chunk, REPLICATES)
        unit = self.sequences[replicate].points(number * self.block, self.block, xp)
        tally, y, kept = run_points(self.evaluator, self.design.draws(unit, xp), self.block)
        xp = y.__array_namespace__()
        spare = xp.asarray(unit[2 * len(self.design.factors.names) :])[:, kept]
        sums = {
            "points": y.shape[2],
            "total": (y[:, 0] + y[:, -1]).sum(axis=1) / 2,
            "falls": self.design.falls((y - y[:, -1:]) ** 2, spare, xp) / 2,
        }
        return tally | labelled({name: np.asarray(value) for name, value in sums.items()}, replicate)


@dataclass(frozen=True, eq=False)
class ShapleyOutcome(Outcome):
    mean: np.ndarray  # of each output
    variance: np.ndarray


def shapley_effects(
    evaluator: Evaluator, design: ShapleyDesign, seed: int, refinement: Refinement, runner: Runner
) -> ShapleyOutcome:
    """The indices are `effect` and `effect_conf`, over (output, group), and NaN for an output that is constant."""
    block, dimensions = refinement.block(evaluator.chunk_draws, design.runs_each), 2 * len(design.factors.names)
    each = refinement.n // REPLICATES
    sequences = [SobolSequence.scrambled(dimensions + design.spare, each, own) for own in replicate_seeds(seed)]
    estimate = partial(pooled, estimate=partial(_effects, precision=evaluator.backend.precision))
    indices, tally = refinement.stream(runner, ShapleyChunks(evaluator, design, sequences, block), block, estimate)
    sums, points = total_of(tally), int(tally["runs"]) // design.runs_each
    return ShapleyOutcome(indices, points, int(sums["points"]), tally, *_moments(sums))


def _moments(sums: Tally) -> tuple[np.ndarray, np.ndarray]:
    """The falls of all groups add up to the cost of knowing nothing, which is the variance."""
    count = max(int(sums["points"]), 1)
    return sums["total"] / count, sums["falls"].sum(axis=1) / count


def _effects(sums: Tally, precision: str) -> Indices:
    mean, variance = _moments(sums)
    variance = np.where(variance > (CONSTANT[precision] * mean) ** 2, variance, np.nan)
    return {"effect": sums["falls"] / (sums["points"] * variance[:, None])}
