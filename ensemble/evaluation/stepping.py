"""How an integration is stepped: RK4 on one grid for all draws, or each draw with steps of its own."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ensemble.model.dynamics import Arrays
from ensemble.solve.adaptive import Adaptive
from ensemble.solve.integration import Integration
from ensemble.solve.methods.base import Method
from ensemble.solve.methods.rk4 import RK4
from ensemble.solve.pieces import SMOOTH
from ensemble.solve.program import Grid, Program

MAX_OWN_STEPS = 2**18
FEWEST_STEPS = 8  # so that a state's sign is looked at now and then, even where one step would be exact
_TINY = {"float64": 1e-280, "float32": 1e-30}

Times: TypeAlias = Sequence[float] | np.ndarray


@dataclass(frozen=True)
class FixedSteps:
    dt: float = math.inf
    halvings: int = 0
    method = RK4()

    def grid(self, start: float, end: float, save_at: Times) -> Grid:
        grid = Grid.regular(end, self.dt, save_at, start)
        for _ in range(self.halvings):
            grid = grid.halved()
        return grid

    def finer(self) -> "FixedSteps":
        return dataclasses.replace(self, halvings=self.halvings + 1)

    def program(self, integration: Integration) -> Program:
        return integration

    def settings(self, grid: Grid, precision: str) -> Arrays:
        return {"#start": grid.edges[0]}


@dataclass(frozen=True)
class OwnSteps:
    """A state keeps its relative accuracy down to `depth` of its first size. None ties that to the tolerance."""

    method: Method
    tolerance: float
    longest: float = math.inf
    limit: int = MAX_OWN_STEPS
    depth: float | None = None

    def grid(self, start: float, end: float, save_at: Times) -> Grid:
        return Grid.regular(end, end - start, save_at, start)

    def finer(self) -> "OwnSteps":
        cut = 2 if isinstance(self.method, RK4) else 4
        return self.but(tolerance=self.tolerance / 64, longest=self.longest / cut, limit=cut * self.limit)

    def but(self, **changes: float | Method | None) -> "OwnSteps":
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    def program(self, integration: Integration) -> Program:
        return Adaptive(integration, self.method)

    def least_tolerance(self, precision: str = "float64") -> float:
        return self.method.noise * float(np.finfo(precision).eps)

    def settings(self, grid: Grid, precision: str) -> Arrays:
        start, end, tolerance = grid.edges[0], grid.edges[-1], max(self.tolerance, self.least_tolerance(precision))
        return {
            "#start": start,
            "#end": end,
            "#tolerance": tolerance,
            "#depth": self.depth or tolerance ** (10 / 3),
            "#longest": min(self.longest, end - start),
            "#limit": self.limit,
            "#eps": np.finfo(precision).eps,
            "#tiny": _TINY[precision],
        }


Stepping: TypeAlias = FixedSteps | OwnSteps


def rk4_steps(dt: float, span: float, located: bool) -> Stepping:
    """With `located`, a draw also ends a step on each switch that it meets, and so leaves the common grid."""
    if not located:
        return FixedSteps(dt)
    Grid.regular(span, dt)  # which refuses too many steps
    return OwnSteps(RK4(), 1.0, dt, limit=int(span / dt) + MAX_OWN_STEPS)


def suited(stepping: Stepping, integration: Integration, span: float) -> Stepping:
    """The same, unless it is on a grid and the integration cannot be."""
    if isinstance(stepping, FixedSteps) and integration.timeline.needs_own_steps:
        return rk4_steps(min(stepping.dt, span) / 2**stepping.halvings, span, located=True)
    return stepping


def has_switches(integration: Integration) -> bool:
    """Whether the rates jump or kink somewhere that a grid cannot be told of beforehand."""
    return bool((Adaptive(integration, RK4()).system.smoothness < SMOOTH).any())
