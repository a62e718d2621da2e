"""R0 of a periodic system (Bacaër and Guernaoui, 2006; Wang and Zhao, 2008).

It is the number by which transmission must be divided for a rare infection to neither grow nor fall from one period to
the next, along the periodic disease-free solution. Nothing here integrates: a `Period` does, for many draws at once.
Each draw stops iterating when it has converged, so its result depends on no other.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

_MOST_TURNS = 80
_ACCURACY = 1e-9
_NUDGE = 1e-5  # of a state, for the period map's Jacobian
_LONGEST_STRIDE = 1e7  # in periods; a longer one would let rounding error leak out of a conserved total
_RANGE = 1e9  # an R0 below 1 / this is 0; past this, the infected do not leave


class Passage(NamedTuple):
    """What one period makes of a start. The lane is the first axis of each, and all is NaN if its run failed."""

    free: np.ndarray  # the uninfected states
    spread: np.ndarray  # the infected states of the linearised system, apart from a factor of exp(growth)
    growth: np.ndarray
    generations: np.ndarray  # the part of `growth` that new infections make


# From each lane's draw, uninfected states, infected states, and factor on new infections.
Period: TypeAlias = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], Passage]


def periodic_states(period: Period, start: np.ndarray, counts: np.ndarray, infected: int) -> np.ndarray:
    """Over (draw, state): where the periodic solution that `start` leads to begins, or NaN if there is none.

    As in the search for a steady state, implicit steps of growing length end as Newton's method and keep conserved
    totals. States that only count, marked in `counts`, are NaN if they grow for ever.
    """

    def mapped(draws: np.ndarray, x: np.ndarray) -> np.ndarray:
        return period(draws, x, np.ones((len(x), infected)), np.zeros(len(x))).free

    found, draws, x = np.full_like(start, np.nan), np.arange(len(start)), start
    floors, arrived = 1e-4 * np.abs(start).sum(axis=1, keepdims=True) + 1e-100, np.zeros(len(start), bool)
    for turn in range(_MOST_TURNS):
        change, sizes = mapped(draws, x) - x, np.abs(x) + floors[draws]
        done = arrived | (np.abs(change) <= 1e-13 * sizes)[:, ~counts].all(axis=1)
        found[draws[done]] = np.where(counts & (np.abs(change) > 1e-7 * floors[draws]), np.nan, x)[done]
        going = ~done & np.isfinite(change).all(axis=1)
        draws, x, change, sizes = draws[going], x[going], change[going], sizes[going]
        if not draws.size:
            break
        nudged = x[:, None] + _NUDGE * sizes[:, None] * np.eye(x.shape[1])
        moved = mapped(np.repeat(draws, x.shape[1]), nudged.reshape(-1, x.shape[1])).reshape(nudged.shape) - nudged
        slopes = np.nan_to_num(moved - change[:, None]).swapaxes(1, 2) / (_NUDGE * sizes[:, None])
        stride = min(100.0 ** (turn + 1), _LONGEST_STRIDE)
        move = np.linalg.solve(np.eye(x.shape[1]) / stride - slopes, change[..., None])[..., 0]
        # A long step would run against growth, to an unstable state such as a world with no mosquitoes.
        sound = (np.linalg.eigvals(slopes).real.max(axis=1) < 1e-6) & (x + move >= -1e-6 * sizes).all(axis=1)
        arrived = sound & (stride == _LONGEST_STRIDE) & (np.abs(move) <= 10 * _ACCURACY * sizes)[:, ~counts].all(axis=1)
        x = np.maximum(x + np.where(sound[:, None], move, change), 0.0)
    return found


def thresholds(period: Period, free: np.ndarray, infected: int) -> np.ndarray:
    """R0 for each draw, whose period begins with the uninfected at `free`; NaN where there is none.

    The growth over a period rises with the factor on new infections, and with one infected state is linear in it. So
    the secant method seeks that factor, and a bracket catches it where it strays.
    """
    found, draws = np.full(len(free), np.nan), np.flatnonzero(np.isfinite(free).all(axis=1))
    factor, low, high = np.ones(len(draws)), np.zeros(len(draws)), np.full(len(draws), np.inf)
    before = None
    for _ in range(_MOST_TURNS):
        if not draws.size:
            break
        growth, generations = _growth(period, draws, free[draws], factor, infected)
        low, high = np.where(growth <= 0, factor, low), np.where(growth > 0, factor, high)
        slope = generations / factor if before is None else (growth - before[1]) / (factor - before[0])
        guess = np.clip(factor - growth / slope, factor / 64, factor * 64)
        middle = np.where(low == 0, high / 8, np.where(high == np.inf, 8 * low, np.sqrt(low * high)))
        guess = np.where(np.isfinite(slope) & (slope > 0) & (low <= guess) & (guess <= high), guess, middle)
        settled, harmless = np.abs(guess - factor) <= _ACCURACY * factor, (guess > _RANGE) & ~np.isnan(growth)
        found[draws] = np.select([np.isnan(growth), settled, harmless], [np.nan, 1 / guess, 0.0], np.nan)
        going = ~(settled | np.isnan(growth)) & (guess <= _RANGE) & (guess >= 1 / _RANGE)
        before = factor[going], growth[going]
        draws, factor, low, high = draws[going], guess[going], low[going], high[going]
    return found


def _growth(
    period: Period, draws: np.ndarray, free: np.ndarray, factor: np.ndarray, infected: int
) -> tuple[np.ndarray, np.ndarray]:
    """The logarithm of the largest Floquet multiplier, and about how much of it new infections make."""
    lanes = np.repeat(np.arange(len(draws)), infected)
    passage = period(draws[lanes], free[lanes], np.tile(np.eye(infected), (len(draws), 1)), factor[lanes])
    growth = passage.growth.reshape(-1, infected)
    most = growth.max(axis=1)
    monodromy = passage.spread.reshape(-1, infected, infected) * np.exp(growth - most[:, None])[..., None]
    radius = np.abs(np.linalg.eigvals(np.nan_to_num(monodromy))).max(axis=1)
    return most + np.log(radius), passage.generations.reshape(-1, infected).max(axis=1)
