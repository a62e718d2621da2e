"""Checking a GPU's answer against the CPU's, on a few draws.

The two round differently, and some results magnify that: a chaotic run, or the time of a flat peak. So the CPU also
runs the draws with their last digits changed, which shows how far apart two right answers can be.
"""

import numpy as np

from ensemble.arrays import Array
from ensemble.solve.backends.devices import DeviceError, on_cpu
from ensemble.solve.program import Grid, Kernel

DRAWS = 32
_NUDGE = 16  # units in the last place


def require_agreement(cpu: Kernel, rows: Array, fixed: np.ndarray, grid: Grid, answer: tuple[Array, Array]) -> None:
    """`rows` and the GPU's `answer` have a draw in each column. Those compared run from the first to the last."""
    chosen = np.unique(np.linspace(0, rows.shape[1] - 1, DRAWS).astype(int))
    sample, found = np.asarray(rows[:, chosen]), _table([part[..., chosen] for part in answer])
    eps, random = float(np.finfo(sample.dtype).eps), np.random.default_rng(0)

    def run(rows: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        with on_cpu():
            return _table(list(cpu(list(rows), fixed, grid, len(chosen))))

    def nudged_both_ways(values: np.ndarray) -> list[np.ndarray]:
        # Whole numbers may be counts or flags, and a time on the grid may be a run's end.
        stays = (values == np.rint(values)) | np.isin(values, grid.edges)
        change = _NUDGE * eps * random.uniform(-1, 1, values.shape) * np.where(stays, 0, values)
        return [values + change, values - change]

    with np.errstate(all="ignore"):
        exact = run(sample, fixed)
        nearby = [run(*pair) for _ in range(2) for pair in zip(*map(nudged_both_ways, (sample, fixed)), strict=True)]
        spread = np.nan_to_num(np.abs(np.array(nearby) - exact), posinf=0).max(axis=0)
        allowed = eps**0.6 * np.abs(exact) + 64 * eps + 10 * (spread + np.quantile(spread, 0.9, axis=1, keepdims=True))
        agrees = np.abs(found - exact) <= np.where(np.isfinite(exact), allowed, 0)
    # A run that overflows may end in NaN on one device and in infinity on the other.
    agrees |= ~np.isfinite(found) & ~np.isfinite([exact, *nearby]).all(axis=0)
    if not agrees.all():
        raise DeviceError(f"it gave {found[~agrees][0]:.12g} where the CPU gives {exact[~agrees][0]:.12g}")


def _table(parts: list[Array]) -> np.ndarray:
    return np.concatenate([np.asarray(part, float).reshape(-1, part.shape[-1]) for part in parts])
