"""Proving that V falls inside an ellipsoid, and reshaping the ellipsoid to hold more.

With m positive and λ any polynomial, m·(V − ρ) − λ·V' being a sum of squares shows that V' = 0 nowhere in
0 < V < ρ. V' is negative near the centre, and so throughout. This is linear in ρ and λ, so one program finds the level.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ensemble.analysis.attraction.ellipsoid import Ellipsoid, search_level, within_reach
from ensemble.analysis.attraction.polynomial import Polynomial, as_typed, combination, coordinates, monomials, total
from ensemble.analysis.attraction.squares import MAX_BASIS, SumOfSquares, solver
from ensemble.analysis.attraction.system import System
from ensemble.errors import InputError

MAX_REPEATED_BASIS = 35  # for work that takes several programs
_CLOSE = 5e-4  # to the search's upper bound: no higher degree is tried
_MARGINS = (1e-6, 1e-4)
_ENLARGING_ROUNDS = 30


class Certificate(NamedTuple):
    ellipsoid: Ellipsoid
    gram: dict[str, float]  # what `SumOfSquares.check` found


def basis_size(states: int, half_degree: int) -> int:
    return math.comb(states + half_degree, states) - 1


def require_tractable(system: System, enlarging: bool) -> None:
    """Refuse a polynomial system whose program would be too large, or whose solver is missing."""
    states, degree = len(system.states), max(rate.degree for rate in system.polynomials)
    size = basis_size(states, _half_degree(system))
    limits = [("certify", MAX_BASIS), *[("enlarge", MAX_REPEATED_BASIS)] * enlarging]
    for key, limit in limits:
        if size > limit:
            raise InputError(
                f"attraction.{key}: {states} states with rates of degree {degree} need a sum-of-squares program of "
                f"{size:,} monomials, past the limit of {limit}. Pick a subsystem with attraction.states, or set "
                f"attraction.{key}=false."
            )
    solver()


def exact_centre(system: System, centre: np.ndarray) -> list[Fraction]:
    """A polynomial system's equilibrium to far beyond float64, by Newton's method on exact residuals."""
    point, jacobian = [as_typed(value) for value in centre], system.jacobian(centre)
    for _ in range(2):
        rates = np.array([float(rate(*point).constant) for rate in system.polynomials])
        empty = (centre == 0) & (rates == 0) & system.non_negative  # such a compartment stays exactly empty
        moves = np.where(empty, 0, np.linalg.lstsq(jacobian, rates, rcond=0)[0])
        if not np.abs(moves).max() < 1e-8 * system.size(centre):
            break  # no isolated equilibrium is near, as when a counter grows for ever
        point = [value - Fraction(move) for value, move in zip(point, moves, strict=True)]
    return point


def certify(system: System, bound: Ellipsoid) -> Certificate | None:
    """The highest level that can be proved, up to that of `bound`, which also scales the program."""
    if not (frame := _Frame.of(system, bound)):
        return None
    best, lowest = None, _half_degree(system)
    higher = [half for half in (lowest + 1, lowest + 2) if basis_size(len(bound.P), half) <= MAX_REPEATED_BASIS]
    for half in (lowest, *higher):
        found = frame.prove(half)
        if found and (not best or found.ellipsoid.level > best.ellipsoid.level):
            best = found
        if best and best.ellipsoid.level > (1 - _CLOSE) * bound.level:
            break
    return best


def enlarge(system: System, start: Certificate) -> Certificate:
    """A certified ellipsoid of at least the same volume, found by choosing λ and P in turn. It is a local optimum."""
    shape = best = start.ellipsoid
    half = _half_degree(system)
    half += basis_size(len(shape.P), half + 1) <= 10
    for _ in range(_ENLARGING_ROUNDS):
        frame = _Frame.of(system, shape)
        if not frame or not (reshaped := frame.reshape(half)):
            break
        shape = within_reach(system, search_level(system, reshaped))
        gain = shape.log_volume - best.log_volume
        best = shape if gain > 0 else best
        if gain < 2e-3:
            break
    found = certify(system, best)
    return found if found and found.ellipsoid.log_volume > start.ellipsoid.log_volume else start


def _half_degree(system: System) -> int:
    return max(2, *(rate.degree // 2 + 1 for rate in system.polynomials))


@dataclass(frozen=True)
class _Frame:
    """The problem in coordinates u that make the ellipsoid the unit ball, whatever the model's units.

    Time is scaled too, so that V falls at about Σ decayᵢ·uᵢ² near the centre, and the largest `decay` is 1.
    """

    ellipsoid: Ellipsoid
    axes: np.ndarray
    decay: np.ndarray
    offsets: list[Polynomial]  # x − x*
    rates: list[Polynomial]  # x'
    slack: float  # how far, in u, the centre in float64 is from the equilibrium

    @classmethod
    def of(cls, system: System, ellipsoid: Ellipsoid) -> "_Frame | None":
        """None if the centre cannot be told from the equilibrium, as at a root that is nearly double."""
        jacobian, centre = system.jacobian(ellipsoid.centre), exact_centre(system, ellipsoid.centre)
        axes, decay = ellipsoid.frame(jacobian)
        offsets = [combination(row, coordinates(len(axes))) for row in axes]
        state = [offset + value for offset, value in zip(offsets, centre, strict=True)]
        rates = [rate(*state) for rate in system.polynomials]
        left = np.linalg.solve(jacobian @ axes, [float(rate.constant) for rate in rates])
        rounded = [float(value - Fraction(near)) for value, near in zip(centre, ellipsoid.centre, strict=True)]
        if not (decay[0] > 0 and np.linalg.norm(left) < 1e-15):
            return None
        slack = float(np.linalg.norm(np.linalg.solve(axes, rounded))) + 1e-12
        return cls(ellipsoid, axes, decay / decay[-1], offsets, [r.part(1) * (1 / decay[-1]) for r in rates], slack)

    def prove(self, half: int) -> Certificate | None:
        value, change = self._lyapunov(self.ellipsoid.P)
        if not (self._is_definite(value, np.ones_like(self.decay)) and self._is_definite(-change, self.decay)):
            return None
        program = self._level_program(value, change, half)
        level = program.unknowns[0]
        for margin in _MARGINS:
            if not program.solve(-level, margin, level <= 1) or level.value <= 4 * self.slack**2:
                return None
            if gram := program.check(program.unknowns.value, program.gram.value):
                radius = math.sqrt(level.value) - self.slack
                return Certificate(self.ellipsoid.at_level(self.ellipsoid.level * radius**2), gram)
        return None

    def reshape(self, half: int) -> Ellipsoid | None:
        """The ellipsoid with the least trace in u, which is volume to first order, that the present λ vouches for."""
        cp, count = solver(), len(self.axes)
        value, change = self._lyapunov(self.ellipsoid.P)
        first = self._level_program(value, change, half)
        # A λ from well inside the feasible set leaves P room to move.
        if not first.solve(-first.unknowns[0], 1e-3, first.unknowns[0] <= 1):
            return None
        multiplier, weight = combination(first.unknowns.value[1:], self._powers(change, half)), self._weight(half)
        inverse, pairs = np.linalg.inv(self.axes), monomials(count, 2, 2)
        field = [combination(row, self.rates) for row in inverse]
        squares = [Polynomial.monomial(*pair) for pair in pairs]
        terms = [weight * square - multiplier * square.along(field) for square in squares]
        second = self._program(-weight, terms, half)
        units = np.eye(count)
        shape = cp.sum(
            [
                second.unknowns[k] * (np.outer(units[i], units[j]) + np.outer(units[j], units[i])) / 2
                for k, (i, j) in enumerate(pairs)
            ]
        )
        if not second.solve(cp.trace(shape), 1e-6, shape >> 0.25 * units):
            return None
        P = inverse.T @ shape.value @ inverse * self.ellipsoid.level
        return Ellipsoid(self.ellipsoid.centre, (P + P.T) / 2, self.ellipsoid.level)

    def _lyapunov(self, P: np.ndarray) -> tuple[Polynomial, Polynomial]:
        """V and V', as shares of the ellipsoid's level."""
        slopes = [combination(row, self.offsets) * (1 / Fraction(self.ellipsoid.level)) for row in P]
        value = total(slope * offset for slope, offset in zip(slopes, self.offsets, strict=True))
        return value, total(slope * rate for slope, rate in zip(slopes, self.rates, strict=True)) * 2

    def _weight(self, half: int) -> Polynomial:
        """m, which matches V' near the centre, so that slow and fast directions keep their proportions."""
        squares = [u * u for u in coordinates(len(self.axes))]
        return combination(self.decay, squares) * (total(squares) + 1) ** (half - 2)

    def _powers(self, change: Polynomial, half: int) -> list[Polynomial]:
        """The monomials of λ."""
        return [Polynomial.monomial(*m) for m in monomials(len(self.axes), 0, 2 * half - change.degree)]

    def _level_program(self, value: Polynomial, change: Polynomial, half: int) -> SumOfSquares:
        """Its unknowns are ρ and then λ's coefficients."""
        weight = self._weight(half)
        return self._program(
            weight * value, [-weight, *(-power * change for power in self._powers(change, half))], half
        )

    def _program(self, fixed: Polynomial, terms: Sequence[Polynomial], half: int) -> SumOfSquares:
        basis = monomials(len(self.axes), 1, half)
        return SumOfSquares(fixed, terms, basis, np.sqrt([self.decay[list(monomial)].max() for monomial in basis]))

    @staticmethod
    def _is_definite(polynomial: Polynomial, diagonal: np.ndarray) -> bool:
        """Whether the quadratic part is close enough to Σ diagonalᵢ·uᵢ² to be positive definite like it."""
        error = polynomial.part(2, 2) - combination(diagonal, [u * u for u in coordinates(len(diagonal))])
        return sum(abs(size) / math.sqrt(diagonal[i] * diagonal[j]) for (i, j), size in error.terms.items()) < 0.5
