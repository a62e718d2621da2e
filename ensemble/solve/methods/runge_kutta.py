"""DOP853: Dormand and Prince's pair of order 8, with an interpolant of order 7 (Hairer, Nørsett and Wanner, 1993).

It needs nothing of a model but its rates. The tableau is SciPy's.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import Polynomial

from ensemble.solve.methods.base import Control, Step, combination, largest_error, next_length
from ensemble.solve.system import Piece, System

_STAGES = 16  # twelve for the step, one at its end, and three for the interpolant
# The pair's estimates leave out the interpolant's own stages, one of which may land on a pulse.
_LAST_TERM = 1e-3


def for_accuracy(rtol: float) -> "RungeKutta":
    return RungeKutta()


@dataclass(frozen=True)
class RungeKutta:
    name = "runge_kutta"
    title = "the Runge–Kutta pair DOP853"
    noise = 4.0
    is_implicit = False

    def stride(self, tolerance: float) -> float:
        return (tolerance * 2e6) ** (1 / 8)

    def operations(self, system: System) -> float:
        return _STAGES * system.operations + 140 * system.size

    def step(self, system: System, piece: Piece, control: Control) -> Step:
        h, tableau = control.fit(control.proposal), _tableau()

        def stage(index: jax.Array, slopes: jax.Array) -> jax.Array:
            weights, when = (_row(part, index) for part in (tableau.stages, tableau.times))
            slope = system.rates(piece, piece.t + when * h, piece.z + h * combination(weights, slopes))
            return lax.dynamic_update_index_in_dim(slopes, slope, index, 0)

        slopes = lax.fori_loop(0, 12, stage, jnp.zeros((_STAGES, system.size)))
        end = piece.z + h * combination(tableau.stages[12], slopes)
        fifth, third = (largest_error(system, row, end, control) for row in h * combination(tableau.errors, slopes))
        error = jnp.where(fifth < 1e9, fifth * fifth / jnp.sqrt(fifth * fifth + 0.01 * third * third + 1e-30), fifth)
        slopes = lax.fori_loop(12, _STAGES, stage, slopes)
        last_term = jnp.where(control.read, _LAST_TERM * h * combination(tableau.dense[-1], slopes), 0.0)
        error = jnp.maximum(error, largest_error(system, last_term, end, control))
        course = jnp.concatenate([piece.z[None], h * combination(tableau.powers, combination(tableau.dense, slopes))])
        return Step(h, end, course, error <= 1, next_length(h, error, 8, control))


def _row(table: np.ndarray, index: jax.Array) -> jax.Array:
    return lax.dynamic_index_in_dim(jnp.asarray(table), index, keepdims=False)


class _Tableau(NamedTuple):
    stages: np.ndarray
    times: np.ndarray
    errors: np.ndarray  # of order 5, and of order 3
    dense: np.ndarray  # the interpolant, in the basis s, s(1 - s), s²(1 - s), s²(1 - s)², …
    powers: np.ndarray  # from that basis to s, s², …


@functools.cache
def _tableau() -> _Tableau:
    from scipy.integrate import DOP853

    def padded(rows: np.ndarray) -> np.ndarray:
        return np.pad(rows := np.atleast_2d(rows), ((0, 0), (0, _STAGES - rows.shape[1])))

    stages = np.vstack([padded(DOP853.A), padded(DOP853.B), DOP853.A_EXTRA])
    whole, (first, last) = stages[12], np.eye(_STAGES)[[0, 12]]
    basis = [Polynomial([0, 1]) ** (k // 2 + 1) * Polynomial([1, -1]) ** ((k + 1) // 2) for k in range(7)]
    dense = np.vstack([whole, first - whole, 2 * whole - first - last, DOP853.D])
    return _Tableau(
        stages,
        np.r_[DOP853.C, 1.0, DOP853.C_EXTRA],
        padded(np.array([DOP853.E5, DOP853.E3])),
        dense,
        np.array([np.pad(term.coef[1:], (0, 7 - term.degree())) for term in basis]).T,
    )
