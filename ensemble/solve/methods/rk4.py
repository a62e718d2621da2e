"""The classical Runge–Kutta step, and the peak of a quantity inside one."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp

from ensemble.arrays import Tree
from ensemble.solve.methods.base import Control, Step
from ensemble.solve.system import Piece, System


def for_accuracy(rtol: float) -> "RK4":
    return RK4()


@dataclass(frozen=True)
class RK4:
    """It has no estimate of its error, so it takes the longest step that it is allowed: `time.dt`."""

    name = "rk4"
    title = "the fourth-order Runge–Kutta method"
    noise = 1.0
    is_implicit = False
    order = 4
    stability_limit = 2.78  # it follows a decay at rate r only while r * dt is below this

    def stride(self, tolerance: float) -> float:
        return (120 * tolerance) ** (1 / self.order)

    def operations(self, system: System) -> float:
        return 4 * system.operations + 7 * system.size

    def step(self, system: System, piece: Piece, control: Control) -> Step:
        h, t, z = control.fit(control.span), piece.t, piece.z
        slope = jax.jit(functools.partial(system.rates, piece))
        end, first, _ = rk4_step(slope, z, h, (t, t + 0.5 * h, t + h))
        course = jnp.stack([z, h * first, *_cubic(z, end, h * first, h * slope(t + h, end))])
        return Step(h, end, course, jnp.array(True), control.span)


def rk4_step(
    slope: Callable[[jax.Array, Tree], Tree], y: Tree, h: jax.Array, times: tuple[jax.Array, jax.Array, jax.Array]
) -> tuple[Tree, Tree, Tree]:
    """The pytree `y` a step `h` later, and the slopes of the first and last stage.

    `times` are the step's start, middle and end, as `slope(t, y)` is to see them.
    """

    def moved(length: jax.Array, direction: Tree) -> Tree:
        return jax.tree.map(lambda value, rate: value + length * rate, y, direction)

    start, middle, end = times
    k1 = slope(start, y)
    k2 = slope(middle, moved(0.5 * h, k1))
    k3 = slope(middle, moved(0.5 * h, k2))
    k4 = slope(end, moved(h, k3))
    total = jax.tree.map(lambda a, b, c, d: (a + 2.0 * (b + c)) + d, k1, k2, k3, k4)
    return moved(h * (1 / 6), total), k1, k4


def cubic_peak(x0: jax.Array, x1: jax.Array, rise0: jax.Array, rise1: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The top of the Hermite cubic on [0, 1] with these end values and slopes, and where it is. `rise0` is positive."""
    b, c = _cubic(x0, x1, rise0, rise1)
    # This form of the quadratic's root stays accurate as c vanishes. With no root in range, s goes to the end.
    real = (square := b * b - 3.0 * c * rise0) >= 0
    divisor = jnp.sqrt(jnp.where(real, square, 1.0)) - b  # even an unused NaN would spoil a gradient in reverse mode
    inside = real & (divisor > rise0)
    s = jnp.where(inside, rise0 / jnp.where(inside, divisor, 1.0), 1.0)
    return x0 + s * (rise0 + s * (b + s * c)), s


def _cubic(x0: jax.Array, x1: jax.Array, rise0: jax.Array, rise1: jax.Array) -> tuple[jax.Array, jax.Array]:
    """That cubic's coefficients of s² and s³."""
    return 3.0 * (x1 - x0) - 2.0 * rise0 - rise1, rise0 + rise1 - 2.0 * (x1 - x0)
