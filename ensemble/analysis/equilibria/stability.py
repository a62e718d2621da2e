"""Linear stability on the level set of the conserved totals: by eigenvalues for a few points, without them for many."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ensemble.analysis.conservation import constraints, healthy_mask, infected_mask
from ensemble.analysis.elimination import balanced, solve_any
from ensemble.analysis.equilibria.newton import AtPoint, finite
from ensemble.arrays import Tree
from ensemble.model.dynamics import TRACE_OF_INFECTION, Arrays, Dynamics
from ensemble.solve.backends.backend import Backend

Verdict = Literal["stable", "unstable", "marginal"]

MARGIN = 1e-11  # a real part below this share of the model's pace is 0
_MAX_SQUARINGS = 50  # enough to show growth or decay at a thousandth of MARGIN


@dataclass(frozen=True)
class Linearisation(AtPoint):
    """A program that gives the Jacobian on the level set, the constraints, each equation's turnover, and the pace."""

    def on_level_set(self, values: Arrays) -> tuple[jax.Array, ...]:
        """Bound states have rows and columns of zeros. The pace is a fast rate, whatever the states' units.

        The Jacobian is NaN if it depends on the direction of approach, as S·I/(S + I) makes it at S = I = 0.
        """
        x, (rows, bound) = self.point(values), constraints(self.dynamics, values)
        beside, elsewhere = self._approaches(x)
        jacobian, nearby = (self.linearised(p, beside)[1] for p in (values, self.nudged(values, 1e-3)))
        gross = jnp.abs(jacobian) + 1e3 * finite(jnp.abs(nearby - jacobian))
        pace = jnp.sqrt((gross * gross.T).sum())
        jumps = jnp.abs(self.linearised(values, elsewhere)[1] - jacobian) > 1e-9 * (gross + pace) + 1e-30
        reduced = jnp.where(bound[:, None] + bound > 0, 0.0, jacobian - jacobian @ rows)
        return jnp.where(jnp.any(jumps), jnp.nan, reduced), rows, bound, self.turnover(values, x, jacobian), pace

    def _approaches(self, x: jax.Array) -> list[jax.Array]:
        """`x` twice, with different traces of people in the empty uninfected states of an epidemic model."""
        traces = TRACE_OF_INFECTION * np.random.default_rng(0).uniform(1, 2, (2, len(x))) * [[0.1], [10]]
        return [jnp.where((x == 0) & healthy_mask(self.dynamics), trace, x) for trace in traces]

    def finish(self, values: Arrays, carry: Tree, t: jax.Array) -> list[jax.Array]:
        return [part.ravel() for part in self.on_level_set(values)]


@dataclass(frozen=True)
class Decay(Linearisation):
    """A program that gives 1 if every eigenvalue has a negative real part, 0 if not, and NaN if there is no Jacobian.

    The Cayley transform takes the left half-plane to the unit disc, so its powers, by repeated squaring, vanish exactly
    then. The margins, as shares of the pace, are first added to the diagonal of the infected and the other states.
    """

    @property
    def inputs(self) -> tuple[str, ...]:
        return (*super().inputs, "#infected margin", "#other margin")

    def start(self, values: Arrays) -> tuple[jax.Array, jax.Array, jax.Array]:
        reduced, _, bound, _, pace = self.on_level_set(values)
        margins = jnp.where(infected_mask(self.dynamics), values["#infected margin"], values["#other margin"])
        identity = jnp.eye(len(bound))
        matrix = balanced(reduced * (1.0 / jnp.where(pace > 0, pace, 1.0)))
        matrix = matrix + identity * jnp.where(bound > 0, -1.0, margins)
        cayley = solve_any(2 * identity - matrix, 2 * identity + matrix)
        return cayley, jnp.array(float(_MAX_SQUARINGS)), jnp.where(jnp.isfinite(jnp.abs(reduced).sum()), 1.0, jnp.nan)

    def advance(self, values: Arrays, carry: Tree, t0: jax.Array, t1: jax.Array) -> tuple[Tree, jax.Array]:
        power, turns_left, defined = carry
        norm = jnp.abs(power).sum()
        going = (norm >= 0.5) & (norm < 1e100) & (turns_left > 0)
        return (jnp.where(going, power @ power, power), turns_left - going, defined), going

    def finish(self, values: Arrays, carry: Tree, t: jax.Array) -> list[jax.Array]:
        power, _, defined = carry
        return [jnp.where(jnp.abs(power).sum() < 0.5, defined, defined - 1.0)]


def decays(
    dynamics: Dynamics, values: Arrays, points: np.ndarray, margins: tuple[float, float], backend: Backend
) -> np.ndarray:
    """`Decay` at `points`, over (state, draw), with the margins of the infected and of the other states."""
    given = {"#infected margin": margins[0], "#other margin": margins[1]}
    return Decay(dynamics).run(values | given, points, backend)[0]


class Spectra(NamedTuple):
    """The point is the first axis of each."""

    eigenvalues: np.ndarray  # with a 0 for each bound state; parts within rounding error of 0 are 0
    rows: np.ndarray  # see `Constraints`
    bound: np.ndarray
    defined: np.ndarray  # whether there is one finite Jacobian


def spectra(dynamics: Dynamics, values: Arrays, points: np.ndarray, backend: Backend) -> Spectra:
    """The eigenvalues at roots, given over (state, point)."""
    size = len(points)

    def linearised(x: np.ndarray) -> list[np.ndarray]:
        results = Linearisation(dynamics).run(values, x, backend).T
        matrix, rows, *rest = np.split(results, np.cumsum([size**2, size**2, size, size]), axis=1)
        return [matrix.reshape(-1, size, size), rows.reshape(-1, size, size), *rest]

    matrix, rows, bound, turnover, pace = linearised(points)
    defined = np.isfinite(matrix).all(axis=(1, 2))
    matrix[~defined] = 0
    # A double root is known to half the digits, and its zero eigenvalue no better: see how far the Jacobian can be off.
    limit = 1e-4 * np.abs(points)
    doubt = (np.linalg.pinv(matrix) @ (1e-14 * turnover * (1 - bound))[..., None])[..., 0].T.clip(-limit, limit)
    change = np.nan_to_num(np.abs(linearised(points + doubt)[0] - matrix), posinf=0)
    noise = MARGIN * np.nan_to_num(pace) + np.sqrt((change * change.swapaxes(1, 2)).sum(axis=(1, 2)))[:, None]
    eigenvalues = np.linalg.eigvals(matrix)
    real = np.where(np.abs(eigenvalues.real) <= noise, 0.0, eigenvalues.real)
    # Rounding splits a repeated real eigenvalue into a complex pair, by the square root of its size.
    imaginary = np.where(np.abs(eigenvalues.imag) <= noise + 1e-6 * np.abs(real), 0.0, eigenvalues.imag)
    return Spectra(real + 1j * imaginary, rows, bound > 0, defined)


def without_zeros(eigenvalues: np.ndarray, count: int) -> np.ndarray:
    """The eigenvalues but the `count` nearest to 0, by falling real part."""
    return np.sort_complex(eigenvalues[np.argsort(np.abs(eigenvalues))[count:]])[::-1]


def verdict(eigenvalues: np.ndarray) -> Verdict:
    if (eigenvalues.real > 0).any():
        return "unstable"
    return "stable" if eigenvalues.size and (eigenvalues.real < 0).all() else "marginal"


def point_type(eigenvalues: np.ndarray) -> str:
    """Node, saddle, spiral or centre; degenerate where an eigenvalue of 0 leaves it to the nonlinear terms."""
    real = eigenvalues.real
    if (real > 0).any() and (real < 0).any():
        return "saddle"
    if not eigenvalues.size or (eigenvalues == 0).any():
        return "degenerate"
    if (real == 0).any():
        return "centre"
    return "spiral" if eigenvalues.imag.any() else "node"
