"""A distribution that is fitted to given draws, such as a posterior's, and checks of how well it describes them.

A sample cannot say what else would have been drawn with some values held fixed. A Gaussian copula can: each value
keeps exactly the sample's distribution, and their normal scores keep the sample's correlations.
"""

import numpy as np

from ensemble.model.dynamics import Arrays
from ensemble.uncertainty.copula import Copula
from ensemble.uncertainty.distributions import Sample, normal_quantile
from ensemble.uncertainty.factors import Factors

_SLICES = 5
_CHANCE = 3.0  # standard errors
_LEAST_DEPENDENCE = 0.05  # χ² for each draw; a correlation of 0.25 gives about this much
_LEAST_SPREAD, _LEAST_SHIFT = 0.1, 0.15  # as shares of an output's standard deviation
_MOST_ROWS_CHECKED = 2**16


def untied_ranks(values: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Ranks from 0. Ties are broken at random, so that the order of the rows tells nothing."""
    return np.lexsort((random.random(len(values)), values)).argsort()


def normal_scores(values: np.ndarray, random: np.random.Generator) -> np.ndarray:
    return np.asarray(normal_quantile((untied_ranks(values, random) + 0.5) / len(values), np))


def fitted(columns: Arrays, seed: int) -> tuple[Factors, list[tuple[str, str]]]:
    """The distribution, and the pairs of values whose dependence it misses, the worst first."""
    random, names = np.random.default_rng(seed), tuple(columns)
    distributions = {name: Sample.of(np.asarray(column)) for name, column in columns.items()}
    varying = tuple(name for name in names if np.ptp(distributions[name].support) > 0)
    groups = {name: (name,) for name in names}
    if len(varying) < 2:
        return Factors(distributions, groups), []
    scores = np.array([normal_scores(np.asarray(columns[name]), random) for name in varying])
    # A value that is a function of another has the same scores, which would leave nothing to regress on.
    matrix = (1 - 1e-9) * np.corrcoef(scores) + 1e-9 * np.eye(len(varying))
    missed = _missed_dependence(scores[:, :: -(-scores.shape[1] // _MOST_ROWS_CHECKED)], matrix, random)
    return Factors(distributions, groups, copula=Copula(varying, matrix)), [(varying[j], varying[k]) for j, k in missed]


def _missed_dependence(scores: np.ndarray, matrix: np.ndarray, random: np.random.Generator) -> list[tuple[int, int]]:
    """Under a Gaussian copula, what the other scores leave unexplained of one is independent of each of them.

    So a bend, a fan or a second mode shows in the table of counts over slices of the two.
    """
    from scipy.special import chdtri

    size, count = scores.shape
    precision = np.linalg.inv(matrix)
    # The noise hides residuals that are only rounding error.
    residuals = precision @ scores / precision.diagonal()[:, None] + 1e-4 * random.normal(size=scores.shape)
    unexplained, own = ([untied_ranks(row, random) * _SLICES // count for row in rows] for rows in (residuals, scores))
    strength, even = np.zeros((size, size)), count / _SLICES**2
    for j, k in np.argwhere(~np.eye(size, dtype=bool)):
        table = np.bincount(unexplained[j] * _SLICES + own[k], minlength=_SLICES**2)
        strength[j, k] = ((table - even) ** 2).sum() / even / count
    strength = np.triu(np.maximum(strength, strength.T))
    chance = chdtri((_SLICES - 1) ** 2, 0.001 / size**2) / count
    pairs = [(int(j), int(k)) for j, k in np.argwhere(strength > _LEAST_DEPENDENCE + chance)]
    return sorted(pairs, key=lambda pair: -strength[pair])


def describes(sample: np.ndarray, mean: float, variance: float) -> bool:
    """Whether an output's mean and variance over the fitted distribution are those that it has over the given draws."""
    squares, root = (sample - sample.mean()) ** 2, np.sqrt(len(sample))
    shift = abs(mean - sample.mean()) - _CHANCE * sample.std() / root
    spread = abs(variance - squares.mean()) - _CHANCE * squares.std() / root
    return bool(shift <= _LEAST_SHIFT * sample.std() and spread <= 2 * _LEAST_SPREAD * squares.mean())
