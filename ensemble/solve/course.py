"""Reading a step's interpolant: polynomials on [0, 1], with their coefficients along the first axis."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ensemble.arrays import Numeric
from ensemble.solve.branching import rarely

_SAMPLES = 8
_ROOT_TURNS = 3  # of Newton's method


@jax.jit  # so that it is traced once
def value_at(course: jax.Array, s: Numeric) -> jax.Array:
    """The odd and the even terms are summed apart, which halves the chain that must wait on itself."""
    terms, square = jnp.unstack(course), s * s
    even, odd = (functools.reduce(lambda total, term: total * square + term, terms[k::2][::-1]) for k in (0, 1))
    return odd * s + even


def slope_of(course: jax.Array) -> jax.Array:
    return course[1:] * _powers(course)[1:]


def until(course: jax.Array, s: jax.Array) -> jax.Array:
    """The part from 0 to s, stretched to [0, 1]."""
    powers = [jnp.ones_like(s)]
    for _ in course[1:]:
        powers.append(powers[-1] * s)
    return course * jnp.stack(powers).reshape(_powers(course).shape)


def may_pass(course: jax.Array, level: jax.Array) -> jax.Array:
    """False only if the course surely stays below `level`. It costs little, and holds for most steps."""
    return course[0] + course[1] + jnp.where(course[2:] > 0, course[2:], 0.0).sum(0) > level


def may_turn_down(course: jax.Array) -> jax.Array:
    """False only if it surely rises all the way."""
    return course[1] + (jnp.where(course[2:] < 0, course[2:], 0.0) * _powers(course)[2:]).sum(0) < 0


def highest(course: jax.Array, timed: bool = False) -> tuple[jax.Array, jax.Array]:
    """The greatest value, and the first s at which it is reached; but that has all its digits only if `timed`."""
    best, s = course[0], jnp.zeros_like(course[0])
    for point, value in zip(_points(), _sampled(course), strict=True):
        best, s = jnp.where(value > best, value, best), jnp.where(value > best, point, s)
    low, high, slope = _at_least(s - 1 / _SAMPLES, 0.0), -_at_least(-s - 1 / _SAMPLES, -1.0), slope_of(course)

    def turn(_: jax.Array, s: jax.Array) -> jax.Array:
        bend = value_at(slope_of(slope), s := lax.stop_gradient(s))
        moved = s - value_at(slope, s) / jnp.where(bend < 0, bend, -1.0)
        return jnp.where(bend < 0, -_at_least(-_at_least(moved, low), -high), s)

    top = lax.fori_loop(0, 2 + 2 * timed, turn, s)
    value = value_at(course, lax.stop_gradient(top))  # at a peak, moving s changes nothing
    return jnp.where(value >= best, value, best), jnp.where(value >= best, top, s)


def first_exit(course: jax.Array, low: jax.Array, high: jax.Array, close: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Two values of s between which the course first leaves the range; both infinite if it never does.

    They are equal if that was found to within `close`, and then they move with the course under differentiation.
    """
    plain = lax.stop_gradient(course)
    samples = _sampled(plain)

    def earlier(known: tuple[jax.Array, jax.Array], s: Numeric, value: jax.Array) -> tuple[jax.Array, jax.Array]:
        leaves = ((value < low) | (value > high)) & (s < known[0])
        return jnp.where(leaves, s, known[0]), jnp.where(leaves, value, known[1])

    def graze(known: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        """It may leave and return between two samples."""
        s = highest(jnp.where(high - samples.max(0) < samples.min(0) - low, plain, -plain))[1]
        return earlier(known, s, value_at(plain, s))

    known = jnp.full_like(low, jnp.inf), plain[0]
    for s, value in zip(_points(), samples, strict=True):
        known = earlier(known, s, value)
    after, beyond = rarely((may_turn_down(plain) & may_turn_down(-plain)).any(), graze, known)
    leaves, after, falls = after <= 1, jnp.where(after <= 1, after, 1.0), beyond < low
    bound, sign = jnp.where(leaves, jnp.where(falls, low, high), 0.0), jnp.where(falls, 1.0, -1.0)
    gap = jnp.concatenate([course[:1] - bound, course[1:]]) * sign
    before, after = _root(gap, _at_least(jnp.ceil(after * _SAMPLES) - 1, 0.0) / _SAMPLES, after, close)
    return jnp.where(leaves, before, jnp.inf), jnp.where(leaves, after, jnp.inf)


def _root(gap: jax.Array, before: jax.Array, after: jax.Array, close: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Newton's method for a gap that falls through 0, with bisection wherever it would leave the bracket."""
    plain, slope = lax.stop_gradient(gap), lax.stop_gradient(slope_of(gap))

    def turn(_: jax.Array, known: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        before, s, after = known
        value = value_at(plain, s)
        before, after = jnp.where(value < 0, before, s), jnp.where(value < 0, s, after)
        moved = s - value / value_at(slope, s)
        return before, jnp.where((before <= moved) & (moved <= after), moved, 0.5 * (before + after)), after

    inside, outside = value_at(plain, before), value_at(plain, after)
    secant = before + (after - before) * jnp.where(inside > 0, inside / (inside - outside), 0.0)
    before, s, after = lax.fori_loop(0, _ROOT_TURNS, turn, (before, secant, after))
    fall = value_at(slope, s)
    change = value_at(gap, s) / jnp.where(fall < 0, fall, -1.0)
    found = (fall < 0) & (jnp.abs(change) < close)
    root = _at_least(s - change, 0.0)
    return jnp.where(found, root, before), jnp.where(found, root, after)


def _points() -> np.ndarray:
    return np.arange(1, _SAMPLES + 1) / _SAMPLES


def _sampled(course: jax.Array) -> jax.Array:
    return value_at(course[:, None], _points().reshape(-1, *[1] * (course.ndim - 1)))


def _powers(course: jax.Array) -> np.ndarray:
    return np.arange(len(course), dtype=float).reshape(-1, *[1] * (course.ndim - 1))


def _at_least(value: jax.Array, least: Numeric) -> jax.Array:
    return jnp.where(value > least, value, least)
