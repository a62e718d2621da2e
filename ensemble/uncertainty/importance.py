"""Importance from one plain sample, with SALib's estimators: each compares the output over slices of one input.

They are called one by one, since `SALib.analyze.delta.analyze` reseeds NumPy, changes the process's warning filters,
and names its results differently from release to release.
"""

import warnings

import numpy as np

from ensemble.uncertainty.given import normal_scores, untied_ranks

KINDS = ("S1", "delta", "pawn")
FEWEST_DRAWS = 100
_GRID = 100  # points at which SALib compares densities
_PAWN_SLICES = 10


def importance(x: np.ndarray, y: np.ndarray, seed: int) -> np.ndarray:
    """Each of `KINDS`, for one input and one output."""
    from SALib.analyze import delta, pawn

    random = np.random.default_rng(seed)
    rank, edges = untied_ranks(x, random), _edges(x)  # SALib slices tied values by their rows, or leaves some out
    with warnings.catch_warnings(action="ignore"):  # about p-values that are not used
        distances = pawn.analyze({"num_vars": 1, "names": ["x"]}, rank[:, None], y, S=_PAWN_SLICES)
        found = _delta(rank, y if _has_density(y) else normal_scores(y, random), edges, random)
    return np.array([delta.sobol_first(y, rank, edges), found, distances["median"][0]])


def _edges(x: np.ndarray) -> np.ndarray:
    """The ranks between slices: as many equal ones as SALib takes, or one for each of a few distinct values."""
    slices = min(int(np.ceil(len(x) ** (2 / (7 + np.tanh((1500 - len(x)) / 500))))), 48)
    _, counts = np.unique(x, return_counts=True)
    return np.r_[0, counts.cumsum()] if len(counts) <= slices else np.linspace(0, len(x), slices + 1)


def _has_density(y: np.ndarray) -> bool:
    """Whether the grid resolves the output: not with a long tail, or a value that many draws share.

    Delta is the same for any increasing function of the output, so its normal scores can stand in.
    """
    deciles = np.quantile(y, np.linspace(0, 1, 11))
    return bool(np.diff(deciles).min() > np.ptp(y) / _GRID)


def _delta(rank: np.ndarray, y: np.ndarray, edges: np.ndarray, random: np.random.Generator) -> float:
    """Borgonovo's delta, less the bias that a bootstrap shows. A larger sample needs fewer resamples."""
    from SALib.analyze.delta import calc_delta

    grid = np.linspace(y.min(), y.max(), _GRID)
    resamples = random.integers(len(y), size=(np.clip(2**15 // len(y), 1, 16), len(y)))
    again = np.mean([calc_delta(y[rows], grid, rank[rows], edges) for rows in resamples])
    return float(2 * calc_delta(y, grid, rank, edges) - again)
