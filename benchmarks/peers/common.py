"""What several contenders share."""

import math
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from ensemble.model.graph.tracing import UnsupportedError
from ensemble.solve.runner import available_cores

Run = Callable[[np.ndarray], Any]  # from draws (value, draw) to the outputs (peak or final, draw)
Accurate = Callable[[Run], bool]
Setting = dict[str, Any]

TOLERANCES = [float(f"{10 ** (-third / 3):.0e}") for third in range(6, 40)]  # 1e-2, 5e-3, 2e-3, 1e-3, … 1e-13


def loosest(tolerances: Iterable[float], accurate: Callable[[float], bool]) -> float:
    for tolerance in tolerances:
        if accurate(tolerance):
            return tolerance
    raise UnsupportedError("no tolerance brings it to our error")


def smallest(initial: Any, xp: Any) -> Any:
    """The size that an absolute tolerance is a share of: the smallest initial value that is not 0."""
    return xp.where(initial.any(), xp.where(initial == 0, xp.inf, xp.abs(initial)).min(), 1.0)


def padded(draws: np.ndarray, multiple: int) -> np.ndarray:
    spare = -draws.shape[1] % multiple
    return np.pad(draws, ((0, 0), (0, spare)), "edge") if spare else draws


def in_batches(compiled: Callable[[np.ndarray], Any], batch: int, threaded: bool) -> Run:
    """Run a jitted function on batches of one shape, from one thread or from one for each core."""

    def started(part: np.ndarray) -> Any:
        with jax.enable_x64(True):
            return compiled(part)

    def run(draws: np.ndarray) -> np.ndarray:
        whole = padded(draws, batch)
        batches = np.split(whole, whole.shape[1] // batch, axis=1)
        if threaded:
            with ThreadPoolExecutor(available_cores()) as pool:
                parts = list(pool.map(lambda part: np.asarray(started(part)), batches))
        else:
            parts = [started(part) for part in batches]
        return np.concatenate(parts, axis=1)[:, : draws.shape[1]]

    return run


def hermite_peak(x0: float, x1: float, rise0: float, rise1: float) -> float:
    """The top of the cubic with these values and slopes at the ends of a step, where rise0 > 0 >= rise1."""
    b, c = 3 * (x1 - x0) - 2 * rise0 - rise1, rise0 + rise1 - 2 * (x1 - x0)
    s = rise0 / max(math.sqrt(max(b * b - 3 * c * rise0, 0.0)) - b, rise0)
    return x0 + s * (rise0 + s * (b + s * c))
