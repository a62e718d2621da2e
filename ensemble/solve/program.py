"""The contract between what is run for one draw and the back ends that run it for many."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import jax
import numpy as np

from ensemble.arrays import Array, Tree
from ensemble.errors import InputError
from ensemble.model.dynamics import Arrays

MAX_STEPS = 2**22


class Program(Protocol):
    """A loop over a time grid, written in JAX for one draw. It is hashable, and holds no numbers of a study.

    `values` has a scalar for each of `inputs`. The carry is a pytree of floats.
    """

    @property
    def inputs(self) -> tuple[str, ...]: ...

    def __hash__(self) -> int: ...

    def start(self, values: Arrays) -> Tree:
        """The first carry."""

    def advance(self, values: Arrays, carry: Tree, t0: jax.Array, t1: jax.Array) -> tuple[Tree, jax.Array | None]:
        """The next carry, and whether to advance over the same interval again (None: never).

        A draw that is done may be advanced again while its neighbours catch up, which must change nothing.
        """

    def observe(self, values: Arrays, carry: Tree, t: jax.Array) -> list[jax.Array]:
        """The scalars to keep at each of the grid's save times."""

    def finish(self, values: Arrays, carry: Tree, t: jax.Array) -> list[jax.Array]:
        """The scalars to keep at the end. A vector among them counts as its elements."""


class Loopless:
    """For programs whose work is all in `finish`."""

    def start(self, values: Arrays) -> Tree:
        return ()  # with no carry, no back end spends time tuning the loop

    def advance(self, values: Arrays, carry: Tree, t0: jax.Array, t1: jax.Array) -> tuple[Tree, jax.Array | None]:
        return carry, None

    def observe(self, values: Arrays, carry: Tree, t: jax.Array) -> list[jax.Array]:
        return []


@dataclass(frozen=True, eq=False)
class Grid:
    """Step k runs from `edges[k]` to `edges[k + 1]`. Step 0 has no length, so that the start can be saved."""

    edges: np.ndarray
    saves: np.ndarray  # the steps after which the program is observed, rising

    @classmethod
    def regular(cls, end: float, dt: float, save_at: Sequence[float] | np.ndarray = (), start: float = 0.0) -> "Grid":
        """Steps of `dt` from `start` to `end`, cut short to land on the rising times `save_at` and on `end`."""
        if (steps := (end - start) / dt) > MAX_STEPS:
            raise InputError(f"time.dt: {steps:.3g} steps are more than the limit of {MAX_STEPS:,}. Take a larger dt.")
        stops = np.union1d(save_at, [start, end])
        multiples = start + np.arange(1, np.ceil(steps)) * dt
        nearest = np.searchsorted(stops, multiples - 1e-9 * dt).clip(max=len(stops) - 1)
        times = np.union1d(stops, multiples[stops[nearest] > multiples + 1e-9 * dt])
        return cls(np.r_[start, times], np.searchsorted(times, save_at))

    def halved(self) -> "Grid":
        """Every step cut in two, those that save times had cut short as well."""
        doubled = np.repeat(self.edges[1:], 2)
        return Grid(np.r_[self.edges[0], (doubled[:-1] + doubled[1:]) / 2], 2 * self.saves)

    @property
    def steps(self) -> int:
        return len(self.edges) - 1

    @property
    def save_times(self) -> np.ndarray:
        return self.edges[self.saves + 1]


ONE_STEP = Grid(np.zeros(2), np.zeros(0, int))  # for programs that iterate, and know no time


class Kernel(Protocol):
    """A program compiled for one choice of the inputs that differ between draws."""

    def __call__(self, drawn: Sequence[Array], fixed: np.ndarray, grid: Grid, count: int) -> tuple[Array, Array]:
        """What `finish` gives, as (scalar, draw), and what `observe` gives, as (save time, scalar, draw)."""
