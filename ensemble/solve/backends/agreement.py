"""Checking a GPU's answer against the CPU's, on a few draws.

The two round differently, and some results magnify that: a chaotic run, the time of a flat peak, or a step that is only
just accepted. So where they differ, the CPU runs the draws with their last digits changed, to see how far apart two
right answers can be.
"""

import numpy as np

from ensemble.arrays import Array
from ensemble.solve.backends.devices import DeviceError, on_cpu
from ensemble.solve.program import Grid, Kernel

DRAWS = 32
_NUDGE = 16  # units in the last place
_MOST_NUDGES = 128


def require_agreement(cpu: Kernel, rows: Array, fixed: np.ndarray, grid: Grid, answer: tuple[Array, Array]) -> None:
    """`rows` and the GPU's `answer` have a draw in each column. Those compared run from the first to the last."""
    chosen = np.unique(np.linspace(0, rows.shape[1] - 1, DRAWS).astype(int))
    sample, found = np.asarray(rows[:, chosen]), _table([part[..., chosen] for part in answer])
    eps, random = float(np.finfo(sample.dtype).eps), np.random.default_rng(0)

    def run(rows: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        return _table(list(cpu(list(rows), fixed, grid, len(chosen))))

    def nudged(values: np.ndarray) -> np.ndarray:
        # A whole number may be a count or a flag, and a time on the grid may be a run's end.
        stays = (values == np.rint(values)) | np.isin(values, grid.edges)
        return np.where(stays, values, values * (1 + _NUDGE * eps * random.uniform(-1, 1, values.shape)))

    with on_cpu(), np.errstate(all="ignore"):
        exact = run(sample, fixed)
        # A run that overflows may end in NaN on one device and in infinity on the other.
        spread, excused = np.zeros_like(exact), ~np.isfinite(exact) & ~np.isfinite(found)
        for _ in range(_MOST_NUDGES):
            agrees = excused | (np.abs(found - exact) <= _allowed(exact, spread, eps))
            if agrees.all():
                return
            nearby = run(nudged(sample), nudged(fixed))
            spread = np.maximum(spread, np.nan_to_num(np.abs(nearby - exact), posinf=0))
            excused |= np.isfinite(nearby) != np.isfinite(exact)
    raise DeviceError(f"it gave {found[~agrees][0]:.12g} where the CPU gives {exact[~agrees][0]:.12g}")


def _allowed(exact: np.ndarray, spread: np.ndarray, eps: float) -> np.ndarray:
    """What rounding has done to a result of one draw, it may do to the same result of another."""
    size = np.nan_to_num(np.abs(exact), posinf=0)
    share = np.nan_to_num(spread / size).clip(max=1).max(axis=1, keepdims=True)
    return (eps**0.6 + 4 * share) * size + 4 * spread + 64 * eps


def _table(parts: list[Array]) -> np.ndarray:
    return np.concatenate([np.asarray(part, float).reshape(-1, part.shape[-1]) for part in parts])
