"""Linear systems in plain arithmetic, so that the simd back end can solve one in each lane."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from ensemble.model.dynamics import Dynamics
from ensemble.solve.backends.backend import Backend

LARGEST_IN_LANES = 16  # the code grows as the cube of the size; past this LAPACK, on xla, compiles sooner
_BALANCING_SWEEPS = 8  # each about halves the exponent of a large entry


def matrix_backend(dynamics: Dynamics, wish: Backend) -> Backend:
    """The back end, in float64, for a program that works on the model's Jacobian.

    Most such calls are for a few points, one after another, so even `cuda` leaves those to the CPU.
    """
    if len(dynamics.states) > LARGEST_IN_LANES:
        return wish.in_float64.preferring("xla")
    return wish.in_float64.preferring("auto" if wish.name == "cuda" else wish.name)


def invert(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The inverse, held constant for autodiff, and the pivots of Gauss–Jordan elimination without row exchanges.

    That is stable for the matrices of compartment models, whose off-diagonal entries are not positive. Such a matrix
    describes decay exactly when all its pivots are positive.
    """
    size = len(matrix)

    def eliminate(k: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        both, pivots = state
        column = lax.dynamic_slice_in_dim(both, k, 1, axis=1)
        pivot = lax.dynamic_slice_in_dim(column, k, 1)
        row = lax.dynamic_slice_in_dim(both, k, 1) * (1.0 / pivot)
        both = lax.dynamic_update_slice_in_dim(both - column * row, row, k, 0)
        return both, lax.dynamic_update_slice_in_dim(pivots, pivot[0], k, 0)

    augmented = jnp.concatenate([lax.stop_gradient(matrix), jnp.eye(size)], axis=1)
    both, pivots = lax.fori_loop(0, size, eliminate, (augmented, jnp.zeros(size)))
    return both[:, size:], pivots


def solve(inverse: jax.Array, times: Callable[[jax.Array], jax.Array], right: jax.Array) -> jax.Array:
    """x with `times(x) = right`. One round of refinement gives x its derivative without differentiating `inverse`."""
    guess = lax.stop_gradient(inverse @ right)
    return guess + inverse @ (right - times(guess))


def balanced(matrix: jax.Array) -> jax.Array:
    """The matrix in units that bring its large entries down towards 1, with the same eigenvalues (Osborne's method)."""

    def rescale(_: jax.Array, matrix: jax.Array) -> jax.Array:
        sizes = jnp.abs(matrix)
        units = jnp.sqrt(jnp.sqrt((1 + sizes.sum(axis=1)) / (1 + sizes.sum(axis=0))))
        return matrix * jnp.outer(1.0 / units, units)

    return lax.fori_loop(0, _BALANCING_SWEEPS, rescale, matrix)


def solve_any(matrix: jax.Array, right: jax.Array) -> jax.Array:
    """X with `matrix @ X = right`, for any regular matrix. Householder's reflections need no row exchanges."""
    size = len(matrix)
    if size > LARGEST_IN_LANES:
        return jnp.linalg.solve(matrix, right)
    index = jnp.arange(size)

    def reflect(k: jax.Array, both: jax.Array) -> jax.Array:
        column = jnp.where(index >= k, lax.dynamic_slice_in_dim(both, k, 1, axis=1)[:, 0], 0.0)
        length = jnp.sqrt(column @ column)
        normal = column + jnp.where(index == k, jnp.where(column < 0, -length, length), 0.0)
        return both - jnp.outer(normal, (normal @ both) * (2.0 / (normal @ normal)))

    both = lax.fori_loop(0, size - 1, reflect, jnp.concatenate([matrix, right], axis=1))

    def substitute(turn: jax.Array, solution: jax.Array) -> jax.Array:
        k = size - 1 - turn
        row = lax.dynamic_slice_in_dim(both, k, 1)
        found = (row[:, size:] - row[:, :size] @ solution) * (1.0 / lax.dynamic_slice_in_dim(row, k, 1, axis=1))
        return lax.dynamic_update_slice_in_dim(solution, found, k, 0)

    return lax.fori_loop(0, size, substitute, jnp.zeros(right.shape))
