"""Dependence between uncertain values, as a Gaussian copula.

A value's *normal score* is the standard normal variable with the same quantile. The scores are jointly normal, and
each value keeps its own distribution.
"""

import functools
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from ensemble.arrays import Array, Namespace, Raw
from ensemble.errors import InputError, shortened
from ensemble.files import fields
from ensemble.model.expressions.parser import constant
from ensemble.uncertainty.distributions import normal_probability, normal_quantile

_SINGULAR = 1e-10  # an eigenvalue below this leaves nothing to draw once the other values are known
_MOST_PAIRS_SHOWN = 45

Pairs = dict[tuple[str, str], float]  # Spearman's rank correlations


@dataclass(frozen=True, eq=False)
class Copula:
    names: tuple[str, ...]  # only those that are correlated with another
    matrix: np.ndarray  # the correlations of their normal scores

    @classmethod
    def read(cls, given: Raw, uncertain: Collection[str]) -> "Copula | None":
        """From a study's `correlations`. A pair that is not listed is uncorrelated."""
        pairs = _pairs(given, uncertain)
        correlated = {name for pair, value in pairs.items() if value for name in pair}
        if not (names := tuple(name for name in uncertain if name in correlated)):
            return None
        place, ranks = {name: index for index, name in enumerate(names)}, np.eye(len(names))
        for (first, second), value in pairs.items():
            if value:
                ranks[place[first], place[second]] = ranks[place[second], place[first]] = value
        if not _is_possible(ranks):
            raise _impossible(names, ranks)
        return cls(names, _of_scores(ranks))

    @property
    def pairs(self) -> Pairs:
        return _as_pairs(self.names, _of_ranks(self.matrix))

    @functools.cached_property
    def root(self) -> np.ndarray:
        return np.linalg.cholesky(self.matrix)

    def scores(self, unit: Array, xp: Namespace) -> Array:
        """Correlated normal scores from independent uniform numbers, with a row for each name."""
        return xp.asarray(self.root) @ normal_quantile(unit, xp)

    def correlate(self, unit: Array, xp: Namespace) -> Array:
        return normal_probability(self.scores(unit, xp), xp)


def _pairs(given: Raw, uncertain: Collection[str]) -> Pairs:
    pairs: Pairs = {}
    for index, entry in enumerate(fields.sequence(given, "correlations")):
        if not isinstance(entry, list | tuple) or len(entry) != 3:
            raise InputError(f"correlations: expected a list such as [[beta, gamma, 0.6]], not {shortened(given)}.")
        key = f"correlations.{index}"
        first, second = (fields.choice(name, key, uncertain, "uncertain value") for name in entry[:2])
        value = fields.number(constant(entry[2], key), key, -1, 1)
        if first == second:
            raise InputError(f"{key}: names {first} twice. Name two different values.")
        if abs(value) == 1:
            raise InputError(f"{key}: at {value:g}, {second} is a function of {first}. Write that in `params` instead.")
        if pairs.setdefault((min(first, second), max(first, second)), value) != value:
            raise InputError(f"{key}: {first} and {second} already have another correlation. Keep one.")
    return pairs


def _of_scores(ranks: np.ndarray) -> np.ndarray:
    """The correlation of normal scores that gives each rank correlation."""
    return 2 * np.sin(np.pi / 6 * ranks)


def _of_ranks(scores: np.ndarray) -> np.ndarray:
    return 6 / np.pi * np.arcsin(scores / 2)


def _is_possible(ranks: np.ndarray) -> bool:
    return bool(np.linalg.eigvalsh(_of_scores(ranks))[0] > _SINGULAR)


def _as_pairs(names: Sequence[str], ranks: np.ndarray) -> Pairs:
    return {(names[j], names[k]): float(ranks[j, k]) for j, k in np.argwhere(np.triu(ranks, 1))}


def _impossible(names: Sequence[str], ranks: np.ndarray) -> InputError:
    nearest = _of_ranks(_nearest_correlations(_of_scores(ranks)))
    while not _is_possible(rounded := nearest.round(3)):  # the nearest set lies on the edge, so rounding may pass it
        nearest = 0.9995 * nearest + 0.0005 * np.eye(len(names))
    pairs = [f"[{first}, {second}, {value:g}]" for (first, second), value in _as_pairs(names, rounded).items()]
    rest = f" and {len(pairs) - _MOST_PAIRS_SHOWN} more" if len(pairs) > _MOST_PAIRS_SHOWN else ""
    what = "distribution" if np.linalg.eigvalsh(ranks)[0] < -_SINGULAR else "Gaussian copula"
    return InputError(
        f"correlations: no {what} has all of these; a pair that is not listed counts as 0. The nearest set that is "
        f"possible is [{', '.join(pairs[:_MOST_PAIRS_SHOWN])}]{rest}."
    )


def _nearest_correlations(matrix: np.ndarray) -> np.ndarray:
    """Higham's (2002) alternating projections: onto the matrices with no negative eigenvalue, and a diagonal of 1."""
    correction = np.zeros_like(matrix)
    for _ in range(int(np.clip(1e10 / len(matrix) ** 3, 10, 200))):
        values, vectors = np.linalg.eigh(shifted := matrix - correction)
        definite = vectors * values.clip(0) @ vectors.T
        correction, matrix = definite - shifted, definite.copy()
        np.fill_diagonal(matrix, 1)
    scale = np.sqrt(definite.diagonal())
    return definite / scale / scale[:, None]
