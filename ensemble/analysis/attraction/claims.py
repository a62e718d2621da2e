"""Claims about a whole region. Each is first attacked with samples; if it survives, a proof is sought."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ensemble.analysis.attraction.centre import shown
from ensemble.analysis.attraction.lyapunov import KEY
from ensemble.analysis.attraction.polynomial import Polynomial, coordinates, total
from ensemble.analysis.attraction.positivity import follows_by_squares, follows_exactly
from ensemble.analysis.attraction.region import FAR, Region, Samples
from ensemble.analysis.attraction.system import System
from ensemble.errors import InputError
from ensemble.model.expressions.tree import Expression

CERTIFICATE, NO_COUNTEREXAMPLE, COUNTEREXAMPLE = "certificate", "no_counterexample", "counterexample"
_NOISE = 1e-9  # of the terms that make up a value: a smaller breach may be rounding
_TINY = Fraction(1, 10**30)  # in exact arithmetic any positive margin makes an inequality strict
_SLAB = 2**12  # points whose Jacobians are held at once

# A quantity that a claim says is at most 0, at each point, and the size of the terms that it is made of.
Breach = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Verdict(NamedTuple):
    verdict: str
    samples: int
    state: dict[str, float] | None = None  # the counterexample
    detail: str | None = None  # what goes wrong there


@dataclass(frozen=True, eq=False)
class Claims:
    """`point` is the equilibrium. Sums of squares, which need the `sos` extra, are tried only `with_squares`."""

    region: Region
    point: Sequence[Fraction]
    seed: int
    with_squares: bool

    @property
    def system(self) -> System:
        return self.region.system

    @functools.cached_property
    def centre(self) -> np.ndarray:
        return np.array(self.point, float)

    @functools.cached_property
    def samples(self) -> Samples:
        return self.region.sample(self.centre, np.random.default_rng(self.seed))

    @functools.cached_property
    def stays_non_negative(self) -> Verdict:
        """Where a state is 0, its rate is not negative."""
        count, states = 0, self.system.states
        for index, state in enumerate(states):
            points = self.samples.points[index :: len(states)] * (np.arange(len(states)) != index)
            unit = -np.eye(len(states))[index]
            found = self._attack(points[self.region.holds(points)], functools.partial(self._motion, slopes=unit))
            count += found.samples
            if found.state:
                return found._replace(samples=count, detail=f"{state} is 0 and falling")
        for index, tie in enumerate(self.system.ties[: self.region.floors]):
            found = self._leaves_through(index)
            count += found.samples
            if found.state:
                return found._replace(samples=count, detail=f"{tie.state} is 0 and falling")
        faces = [*coordinates(len(states)), *(self._margins or [])[: self.region.floors]]
        return Verdict(CERTIFICATE if self._guarded(faces) else NO_COUNTEREXAMPLE, count)

    @functools.cached_property
    def stays_inside(self) -> Verdict:
        """On the boundary of each inequality, and where a compartment is empty, the flow does not point out."""
        floors = self.stays_non_negative if self.system.non_negative else Verdict(CERTIFICATE, 0)
        if floors.state:
            return floors
        count = floors.samples
        for index in range(self.region.floors, len(self.region.margins)):
            found = self._leaves_through(index)
            count += found.samples
            if found.state:
                return found._replace(samples=count, detail="the flow points out of the region")
        return Verdict(floors.verdict if self._guarded(self._margins or []) else NO_COUNTEREXAMPLE, count)

    def is_lowest(self, function: Expression) -> Verdict:
        """V is nowhere below its value at the equilibrium."""
        points = self.samples.points
        undefined = np.isnan(self.system.at(points, function)[:, 0]) & (points != 0).all(axis=1)
        if not np.isfinite(self.system.at(self.centre, function)).all() or undefined.any():
            state = self.system.named(points[undefined.argmax()] if undefined.any() else self.centre)
            raise InputError(f"{KEY}: V is undefined at {shown(state)}. Change V, or narrow `region`.")
        found = self._attack(points, functools.partial(self._depth, function), climb=True)
        if found.state:
            return found._replace(detail="V is lower than at the equilibrium")
        return found._replace(verdict=CERTIFICATE) if self._proved(self._excess(function)) else found

    def falls(self, function: Expression, equilibria: np.ndarray) -> Verdict:
        """V rises nowhere and falls somewhere, and no other of `equilibria` holds it above its lowest value."""
        change, points = functools.partial(self._change, function), self.samples.points
        found = self._attack(points, change, climb=True)
        if found.state:
            rate = change(np.array([[found.state[state] for state in self.system.states]]))[0][0]
            return found._replace(detail=f"V rises at the rate {rate:.3g}")
        for x in filter(self.region.nearly_holds, equilibria):
            if -np.inf < self._scores(functools.partial(self._depth, function), x[None])[0] < -_NOISE:
                return Verdict(
                    COUNTEREXAMPLE, found.samples, self.system.completed(x), "V rests at another equilibrium"
                )
        scores = self._scores(change, points)
        if not (np.isfinite(scores) & (scores < -_NOISE)).any():
            x = points[np.nan_to_num(self.system.at(points, function)[:, 0], posinf=0).argmax()]
            return Verdict(COUNTEREXAMPLE, found.samples, self.system.completed(x), "V stays constant")
        return found._replace(verdict=CERTIFICATE) if self._proved(self._fall(function)) else found

    def consequence(self, function: Expression) -> str | None:
        """What V proves of every start in the region, given certificates that none leaves it."""
        excess, fall = self._excess(function), self._fall(function)
        if excess is None or fall is None:
            return None
        infected = [self.system.states.index(state) for state in self.system.scenario.dynamics.infected]
        state = coordinates(len(self.centre))
        sick = total(state[index] for index in infected)
        is_free = bool(infected) and not self.centre[infected].any()
        if is_free and self._exactly(excess - sick * _TINY) and self._exactly(fall - excess * _TINY):
            return "global_stability" if self._settles_without(infected) else "extinction"
        return "global_stability" if self._by_squares(excess) and self._by_squares(fall) else None

    def lipschitz(self) -> float:
        """The largest spectral norm of the Jacobian that a search finds; NaN if the region seems to have no end."""
        points = self.samples.points
        if np.abs(points).max() > 0.1 * FAR * max(self.system.size(self.centre), self.region.size):
            return np.nan

        def norms(points: np.ndarray, order: object = 2) -> tuple[np.ndarray, np.ndarray]:
            jacobians = np.nan_to_num(self.system.jacobian(points), posinf=1e100, neginf=-1e100)
            return np.linalg.norm(jacobians, order, axis=(1, 2)), np.ones(len(points))  # type: ignore[call-overload]

        steepest = points[np.argsort(self._scores(functools.partial(norms, order="fro"), points))[-1024:]]
        return float(self._climb(steepest, norms)[1].max())

    def _leaves_through(self, face: int) -> Verdict:
        points = self.samples.points[self.samples.faces == face]
        return self._attack(points, functools.partial(self._change, self.region.margins[face], sign=-1))

    def _attack(self, points: np.ndarray, breach: Breach, climb: bool = False) -> Verdict:
        if not len(points):
            return Verdict(NO_COUNTEREXAMPLE, 0)
        scores = self._scores(breach, points)
        count = int((~np.isnan(scores)).sum())
        if climb and not (scores > _NOISE).any():
            points, scores = self._climb(points, breach)
        if not (scores > _NOISE).any():
            return Verdict(NO_COUNTEREXAMPLE, count)
        # Of the clear breaches, the one that is nearest to the states' usual size is the easiest to believe.
        clear = points[scores >= np.nanmax(scores) / 2]
        sizes = np.abs(np.log(np.abs(clear) / self.system.size(self.centre) + 1e-3)).sum(axis=1)
        return Verdict(COUNTEREXAMPLE, count, self.system.completed(clear[sizes.argmin()]))

    def _climb(self, points: np.ndarray, breach: Breach) -> tuple[np.ndarray, np.ndarray]:
        """Points with higher scores, by random moves from the highest, and those scores."""
        random, scores = np.random.default_rng(self.seed), self._scores(breach, points)
        for spread in np.geomspace(1, 0.01, 12):
            best = np.argsort(-scores)[:32]
            trials = self.region.near(points[best].repeat(16, axis=0), spread, random)
            points, scores = np.r_[points[best], trials], np.r_[scores[best], self._scores(breach, trials)]
        return points, scores

    def _scores(self, breach: Breach, points: np.ndarray) -> np.ndarray:
        """Each breach as a share of its terms: NaN where it is undefined, and −∞ where all the terms are 0."""
        with np.errstate(all="ignore"):
            slabs = [breach(points[first : first + _SLAB]) for first in range(0, len(points), _SLAB)]
            values, sizes = map(np.concatenate, zip(*slabs, strict=True))
            return np.where(sizes == 0, -np.inf, values / sizes)

    def _motion(self, points: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rates, jacobians = self.system.at(points), np.nan_to_num(self.system.jacobian(points), posinf=0, neginf=0)
        terms = np.abs(rates) + np.einsum("pij,pj->pi", np.abs(jacobians), np.abs(points))
        return (slopes * rates).sum(axis=1), (np.abs(slopes) * terms).sum(axis=1)

    def _change(self, function: Expression, points: np.ndarray, sign: int = 1) -> tuple[np.ndarray, np.ndarray]:
        return self._motion(points, sign * self.system.jacobian(points, function)[:, 0])

    def _depth(self, function: Expression, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lowest, values = self.system.at(self.centre, function)[0], self.system.at(points, function)[:, 0]
        terms = np.nan_to_num(np.abs(self.system.jacobian(points, function)[:, 0] * points)).sum(axis=1)
        # Beside the equilibrium V's own terms cancel unseen, so its size farther out sets a floor.
        return lowest - values, np.abs(values) + abs(lowest) + terms + 1e-3 * self._typical(function)

    def _typical(self, function: Expression) -> float:
        values = np.abs(self.system.at(self.samples.points[:_SLAB], function))
        return float(np.median(values[np.isfinite(values)]))

    @functools.cached_property
    def _margins(self) -> list[Polynomial] | None:
        """The region's margins, if they and the rates are all polynomials."""
        terms = self.system.terms(*self.region.margins) if self.region.margins else []
        margins = [term for term in terms if isinstance(term, Polynomial)]
        return margins if self.system.polynomials and len(margins) == len(terms) else None

    def _excess(self, function: Expression) -> Polynomial | None:
        (term,) = self.system.terms(function)
        return term - term(*self.point) if isinstance(term, Polynomial) and self._margins is not None else None

    def _fall(self, function: Expression) -> Polynomial | None:
        excess = self._excess(function)
        if excess is None:
            return None
        # What is left of the rates at `point`, which is the equilibrium to some thirty digits, is taken as 0.
        rates, size = self.system.polynomials, self.system.size(self.centre)
        left = [rate(*self.point).constant for rate in rates]
        at_rest = max(map(abs, left)) <= 1e-25 * size * np.abs(self.system.jacobian(self.centre)).max()
        return -excess.along([rate - rest * at_rest for rate, rest in zip(rates, left, strict=True)])

    def _guarded(self, faces: Sequence[Polynomial]) -> bool:
        rates = self.system.polynomials
        return self._margins is not None and all(self._exactly(face.along(rates), face) for face in faces)

    def _proved(self, claim: Polynomial | None) -> bool:
        return claim is not None and (self._exactly(claim) or self._by_squares(claim))

    def _exactly(self, claim: Polynomial, face: Polynomial | None = None) -> bool:
        return follows_exactly(claim, self._margins or [], len(self.centre), self.system.non_negative, face)

    def _by_squares(self, claim: Polynomial) -> bool:
        margins = [*(self._margins or []), *(coordinates(len(self.centre)) if self.system.non_negative else [])]
        return self.with_squares and follows_by_squares(claim, margins, self.point, self.system.size(self.centre))

    def _settles_without(self, infected: Sequence[int]) -> bool:
        """Whether the region is bounded and the model linear and stable once the infected are 0.

        Every solution then ends in a bounded invariant set of that linear system, which can only be its equilibrium.
        """
        state = [Polynomial() if index in infected else x for index, x in enumerate(coordinates(len(self.centre)))]
        others = np.delete(np.arange(len(state)), infected)
        eigenvalues = np.linalg.eigvals(self.system.jacobian(self.centre)[np.ix_(others, others)])
        return (
            all(rate(*state).degree <= 1 for rate in self.system.polynomials)
            and bool((eigenvalues.real < -1e-9 * np.abs(eigenvalues).max(initial=0)).all())
            and self._exactly(-total(coordinates(len(state))) + 1 / _TINY)
        )
