"""Ending a step where it first crosses a fence, just far enough past that the next step begins on the other side."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ensemble.solve import course as polynomial
from ensemble.solve.branching import rarely
from ensemble.solve.pieces import SMOOTH
from ensemble.solve.system import Piece, System

_BRIEF = 1e-7  # of the run: so many steps in a row that are cut shorter than this are chatter
_MOST_BRIEF = 64


class Crossings(NamedTuple):
    arrived: jax.Array  # for each surface that can be slid along, whether the solution is on it
    longest: jax.Array  # for the next step, while a crossing is being closed in on
    brief: jax.Array  # steps in a row
    smoothness: jax.Array  # the least so far: see `pieces`

    @classmethod
    def none_yet(cls, system: System) -> "Crossings":
        zero = jnp.zeros(())
        return cls(jnp.zeros(len(system.slides)), zero + jnp.inf, zero, zero + SMOOTH)

    def chatter(self, system: System) -> jax.Array:
        return self.brief > _MOST_BRIEF + 2 * len(system.smoothness)


class Cut(NamedTuple):
    """What is left of a step: its length, the carried rows at its end, and the course of the rows that are read."""

    length: jax.Array
    end: jax.Array
    course: jax.Array


class Scales(NamedTuple):
    eps: jax.Array  # of the precision in use
    tiny: jax.Array
    span: jax.Array
    least: jax.Array  # the shortest step that moves the time


def cut_at_fence(
    system: System, piece: Piece, course: jax.Array, whole: Cut, before: Crossings, scales: Scales
) -> tuple[Cut, Crossings]:
    # A step that was allowed no length is as brief as one that is cut short.
    clear = Crossings(
        piece.sliding, jnp.array(np.inf), jnp.where(before.longest > 0, 0.0, before.brief + 1), before.smoothness
    )
    if system.size == system.first_fence:
        return whole, clear
    fences, (low, high, size) = course[:, system.first_fence :], piece.fences
    margin = 8 * scales.eps * size + scales.tiny
    low, high = low - margin, high + margin

    def locate(uncut: tuple[Cut, Crossings]) -> tuple[Cut, Crossings]:
        inside, outside = polynomial.first_exit(fences, low, high, jnp.sqrt(scales.eps) / 16)
        found = (outside - inside) * whole.length <= 16 * scales.eps * scales.span
        shares = jnp.where(found, outside, inside)
        first = shares.min()
        crosses, overshoot = first <= 1, scales.least / jnp.where(whole.length > 0, whole.length, 1.0)
        s = jnp.where(first + overshoot < 1, first + overshoot, 1.0)
        cut = Cut(
            s * whole.length, polynomial.value_at(course[:, : system.carried], s), polynomial.until(whole.course, s)
        )
        crossed = found & (shares <= s)
        return cut, Crossings(
            _arrivals(system, piece, crossed),
            jnp.where(~found & (inside == 0), outside * whole.length, jnp.inf).min(),
            jnp.where(crosses & (cut.length < _BRIEF * scales.span + 8 * scales.least), before.brief + 1, clear.brief),
            jnp.minimum(before.smoothness, jnp.where(crossed, system.smoothness, SMOOTH).min()),
        )

    near = polynomial.may_pass(fences, high) | polynomial.may_pass(-fences, -low)
    return rarely(near.any(), locate, (whole, clear))


def _arrivals(system: System, piece: Piece, crossed: jax.Array) -> jax.Array:
    """Crossing a surface puts the solution on it. Whether it stays there is for the next step to find."""
    slides = system.slides
    if not slides:
        return piece.sliding
    moved = crossed.any() & np.array([slide.is_nested for slide in slides])
    return jnp.where(jnp.stack([crossed[slide.fence] for slide in slides]), 1.0, jnp.where(moved, 0.0, piece.sliding))
