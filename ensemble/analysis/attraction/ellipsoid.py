"""Level sets of V = (x − x*)ᵀP(x − x*), and the search for the largest inside which V falls."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ensemble.analysis.attraction.system import System

_FARTHEST = 1e12  # times the size of the states
_RAYS, _ELITE, _ROUNDS = 192, 8, 36


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """The set V < `level`."""

    centre: np.ndarray
    P: np.ndarray
    level: float

    def at_level(self, level: float) -> "Ellipsoid":
        return dataclasses.replace(self, level=float(level))

    def section(self, places: Sequence[int]) -> "Ellipsoid":
        """Its slice in these states, with the others at the centre. That may be far narrower than its shadow."""
        return Ellipsoid(self.centre[list(places)], self.P[np.ix_(places, places)], self.level)

    def value(self, points: np.ndarray) -> np.ndarray:
        offsets = points - self.centre
        return np.einsum("...i,...i", offsets @ self.P, offsets)

    @property
    def half_widths(self) -> np.ndarray:
        return np.sqrt(self.level * np.diag(np.linalg.inv(self.P)))

    @property
    def log_volume(self) -> float:
        half = len(self.P) / 2
        return half * math.log(math.pi * self.level) - math.lgamma(half + 1) - np.linalg.slogdet(self.P)[1] / 2

    def frame(self, jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """T and q such that, with x = x* + Tu, the set is |u| < 1 and V/level falls at Σ qᵢuᵢ² near its centre."""
        from scipy import linalg

        decay, axes = linalg.eigh(-(jacobian.T @ self.P + self.P @ jacobian), self.P)
        return axes * math.sqrt(self.level), decay

    def sample(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Points spread evenly inside."""
        ball = _unit(random.normal(size=(count, len(self.P) + 2)))[:, 2:]
        return self.centre + ball @ np.linalg.inv(np.linalg.cholesky(self.P / self.level))


def lyapunov_ellipsoid(system: System, centre: np.ndarray) -> Ellipsoid:
    """The ellipsoid of AᵀP + PA = −I at a stable equilibrium, with its level found by `search_level`."""
    from scipy import linalg

    P = linalg.solve_continuous_lyapunov(system.jacobian(centre).T, -np.eye(len(centre)))
    return search_level(system, Ellipsoid(centre, (P + P.T) / 2, 1.0))


def search_level(system: System, shape: Ellipsoid) -> Ellipsoid:
    """The lowest level at which a search finds a state where V does not fall, or infinity.

    It is an upper bound on the largest valid level, and no proof of anything below it. Rays go out from the centre,
    and each round scatters new ones, ever closer, about those that met such a state soonest.
    """
    random, centre, jacobian = np.random.default_rng(0), shape.centre, system.jacobian(shape.centre)
    axes, decay = shape.at_level(1).frame(jacobian)
    rounding = 2e-15 * np.abs(jacobian) @ np.abs(centre) + 2 * np.abs(system.at(centre))

    def first_rise(rays: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """The index of each ray's first radius at which V does not fall; the number of radii if there is none."""
        steps = rays @ axes.T
        slopes = steps @ shape.P
        rates = system.at(centre + radii[..., None] * steps[:, None])
        falls = np.einsum("rki,ri->rk", rates, slopes) < (np.abs(slopes) @ rounding)[:, None]
        return np.c_[falls, np.zeros(len(rays), bool)].argmin(axis=1)

    def reach(rays: np.ndarray, marks: np.ndarray) -> np.ndarray:
        index = first_rise(rays, marks[None, 1:])
        low, width = marks[index], np.diff(marks, append=marks[-1])[index]
        for _ in range(7):
            width = width / 8
            low = low + width * first_rise(rays, low[:, None] + width[:, None] * np.arange(1, 8))
        return np.where(index < len(marks) - 1, low + width, np.inf)

    def scatter(count: int) -> np.ndarray:
        # Where rates differ widely V first rises close to the slow directions, which even scatter would miss.
        squeeze = (decay[0] / decay).clip(1e-16) ** random.uniform(0, 0.6, (count, 1))
        return _unit(random.normal(size=(count, len(centre))) * squeeze)

    farthest = _FARTHEST * system.size(centre) / np.linalg.norm(axes, axis=0).min()
    with np.errstate(all="ignore"):
        rays = scatter(4 * _RAYS)
        radii = reach(rays, np.r_[0, np.geomspace(1e-30 * farthest, farthest, 128)])
        for spread in np.geomspace(1, 1e-3, _ROUNDS) if np.isfinite(radii.min()) else ():
            best = np.argsort(radii)[:_ELITE]
            moves = scatter(_RAYS) * spread * random.uniform(0, 2, (_RAYS, 1))
            trials = np.r_[_unit(rays[random.choice(best, _RAYS)] + moves), scatter(_RAYS // 4)]
            found = reach(trials, np.linspace(0, 1.1 * radii.min(), 24))
            rays, radii = np.r_[rays[best], trials], np.r_[radii[best], found]
    return shape.at_level(radii.min() ** 2)


def within_reach(system: System, found: Ellipsoid) -> Ellipsoid:
    """`found`, or if its level is infinite, one that holds every state up to ten times the states' size away."""
    if math.isfinite(found.level):
        return found
    return found.at_level(np.linalg.eigvalsh(found.P)[-1] * (10 * system.size(found.centre)) ** 2)


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)
