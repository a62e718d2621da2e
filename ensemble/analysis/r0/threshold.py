"""The values of one parameter at which R0 = 1."""

from collections.abc import Callable

import numpy as np

_MOST = 10


def thresholds(r0_at: Callable[[float], float], values: np.ndarray, radius: np.ndarray) -> list[float]:
    """Where R0, which is `radius` on the grid of `values`, crosses 1: to rounding error, and not only to the grid."""
    from scipy.optimize import brentq

    def crossing(low: float, high: float) -> float:
        return brentq(lambda value: np.nan_to_num(r0_at(value) - 1), low, high, xtol=1e-14 * (high - low))

    side = np.where(np.abs(radius - 1) < 1e-12, 0.0, np.sign(radius - 1))
    between = [crossing(*values[i : i + 2]) for i in np.flatnonzero(side[:-1] * side[1:] < 0)[:_MOST]]
    return sorted([*between, *values[side == 0]])[:_MOST] if side.any() else []
