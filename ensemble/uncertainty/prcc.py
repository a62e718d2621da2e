"""Partial rank correlation coefficients, which measure monotone effects of inputs."""

from typing import NamedTuple

import numpy as np
from scipy import stats

SPARE_DRAWS = 10  # beyond one for each input; with fewer, a coefficient is nearly all chance
_FALSE_ALARMS = 0.001  # the chance that an output which is monotone in every input is said not to be
_SMALLEST_TURN = 0.05  # in standard deviations of the output's rank


class Correlations(NamedTuple):
    """The arrays are by input."""

    coefficient: np.ndarray
    p_value: np.ndarray
    turns: np.ndarray  # whether the output both rises and falls along the input
    explained: float  # the share of the variance of the output's rank that the inputs' ranks explain


def latin_hypercube(inputs: int, draws: int, seed: int) -> np.ndarray:
    """Points of the unit cube, with one row for each input."""
    return stats.qmc.LatinHypercube(inputs, seed=seed).random(draws).T


def ranks(values: np.ndarray) -> np.ndarray:
    """Along the last axis, with mean 0 and variance 1. Ties share a rank."""
    return stats.zscore(stats.rankdata(values, axis=-1), axis=-1)


def coefficients(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and their p-values over (quantity, input), from the `ranks` of both, one row each.

    One regression on all inputs gives every partial correlation, and its t statistic is the two-sided test of each.
    """
    precision, slopes = _regression(x, y)
    # Where one input fixes the quantity's rank, the others' slopes and the residuals are both rounding error.
    noise = np.sqrt(np.maximum((y - slopes @ x).var(axis=1, keepdims=True), 1e-30) * precision.diagonal())
    slopes[np.abs(slopes) < 1e-12] = 0.0
    freedom = x.shape[1] - len(x) - 1
    return slopes / np.hypot(slopes, noise), 2 * stats.t.sf(np.abs(slopes) / noise * np.sqrt(freedom), freedom)


def critical_coefficient(x: np.ndarray, level: float) -> float:
    """The size of a coefficient whose p-value is `level`."""
    freedom = x.shape[1] - len(x) - 1
    t = stats.t.isf(level / 2, freedom)
    return float(t / np.sqrt(freedom + t**2))


def partial_correlations(x: np.ndarray, y: np.ndarray) -> Correlations:
    """The same for one output, with signs that they may mislead."""
    (coefficient,), (p_value,) = coefficients(x, y[None])
    _, slopes = _regression(x, y)
    residuals, level = y - slopes @ x, _FALSE_ALARMS / len(x)
    turns = [_turns(row, residuals + slope * row, level) for row, slope in zip(x, slopes, strict=True)]
    return Correlations(coefficient, p_value, np.array(turns), 1 - residuals.var())


def rank_residuals(x: np.ndarray, y: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """What the other inputs leave unexplained of each one's rank, and of the output's, in the first `count` draws.

    Both are over (input, draw). PRCC is their correlation.
    """
    (precision, slopes), x, y = _regression(x, y), x[:, :count], y[:count]
    of_inputs = precision @ x / precision.diagonal()[:, None]
    return of_inputs, y - slopes @ x + slopes[:, None] * of_inputs


def _regression(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    precision = np.linalg.inv(x @ x.T / x.shape[1])
    return precision, y @ x.T / x.shape[1] @ precision


def _turns(x: np.ndarray, y: np.ndarray, level: float) -> bool:
    """Whether the means of y over slices of x show both a rise and a fall that chance does not explain."""
    slices = np.array_split(y[np.argsort(x)], np.clip(len(x) // 20, 3, 10))
    means, variances = np.array([(part.mean(), part.var(ddof=1) / len(part)) for part in slices]).T
    early, late = np.triu_indices(len(slices), 1)
    chance = stats.t.isf(level / len(early), len(slices[-1]) - 1) * np.sqrt(variances[early] + variances[late])
    change, least = means[late] - means[early], np.maximum(chance, _SMALLEST_TURN)
    return bool((change > least).any() and (change < -least).any())
