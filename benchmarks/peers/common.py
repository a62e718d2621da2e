"""What several contenders share."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np

from ensemble.arrays import Array, Namespace, Tree
from ensemble.model.graph.tracing import UnsupportedError
from ensemble.solve.runner import available_cores

Run = Callable[[np.ndarray], Sequence[np.ndarray] | np.ndarray]  # from draws (value, draw) to the peaks and the finals
Setting = dict[str, Tree]

TOLERANCES = [float(f"{10 ** (-third / 3):.0e}") for third in range(6, 40)]  # 1e-2, 5e-3, 2e-3, 1e-3, … 1e-13
FLOORS = (1.0, 1e-3, 1e-6)  # a stiff solver's absolute tolerance, as a share of the usual one


class Goal(NamedTuple):
    """What a contender must reach: an error; or, with no way to measure one, the tolerance `error` itself."""

    error: float
    steps: int | None = None  # RK4's
    error_of: Callable[[Run], float] | None = None
    batch: int | None = None  # the fastest, where an earlier race has found it

    def loosest(self, tolerances: Iterable[float], build: Callable[[float], Run]) -> float:
        if self.error_of is None:
            return self.error
        for tolerance in tolerances:
            if self.error_of(build(tolerance)) <= self.error:
                return tolerance
        raise UnsupportedError(f"no tolerance brings its error down to {self.error:.1e}")

    def reached(self, variants: Iterable[Setting], build: Callable[..., Run]) -> list[Setting]:
        """Each variant that can reach the goal, with its loosest tolerance."""
        found, reason = [], UnsupportedError()
        for variant in variants:
            try:
                found.append({"tolerance": self.loosest(TOLERANCES, functools.partial(build, **variant)), **variant})
            except UnsupportedError as error:
                reason = error
        if not found:
            raise reason
        return found


def smallest(initial: Array, xp: Namespace) -> Array:
    """The size that an absolute tolerance is a share of: the smallest initial value that is not 0."""
    return xp.where(initial.any(), xp.where(initial == 0, xp.inf, xp.abs(initial)).min(), 1.0)


def padded(draws: np.ndarray, multiple: int) -> np.ndarray:
    spare = -draws.shape[1] % multiple
    return np.pad(draws, ((0, 0), (0, spare)), "edge") if spare else draws


def in_batches(compiled: Callable[[np.ndarray], jax.Array], batch: int, threaded: bool) -> Run:
    """Run a jitted function on batches of one shape, from one thread or from one for each core."""

    def started(part: np.ndarray) -> jax.Array:
        with jax.enable_x64(True):
            return compiled(part)

    def run(draws: np.ndarray) -> np.ndarray:
        whole = padded(draws, batch)
        batches = np.split(whole, whole.shape[1] // batch, axis=1)
        if threaded:
            with ThreadPoolExecutor(available_cores()) as pool:
                parts: list[Array] = list(pool.map(lambda part: np.asarray(started(part)), batches))
        else:
            parts = [started(part) for part in batches]
        return np.concatenate(parts, axis=1)[:, : draws.shape[1]]

    return run


def hermite_peak(x0: float, x1: float, rise0: float, rise1: float) -> float:
    """The top of the cubic with these values and slopes at the ends of a step, where rise0 > 0 >= rise1."""
    b, c = 3 * (x1 - x0) - 2 * rise0 - rise1, rise0 + rise1 - 2 * (x1 - x0)
    s = rise0 / max(math.sqrt(max(b * b - 3 * c * rise0, 0.0)) - b, rise0)
    return x0 + s * (rise0 + s * (b + s * c))
