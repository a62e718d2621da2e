"""The classical Runge–Kutta step, and the peak of a quantity inside one."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp


def rk4_step(slope: Callable[[Any, Any], Any], y: Any, h: Any, times: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
    """The pytree `y` a step `h` later, and the slopes of the first and last stage.

    `times` are the step's start, middle and end, as `slope(t, y)` is to see them.
    """

    def moved(length: Any, direction: Any) -> Any:
        return jax.tree.map(lambda value, rate: value + length * rate, y, direction)

    start, middle, end = times
    k1 = slope(start, y)
    k2 = slope(middle, moved(0.5 * h, k1))
    k3 = slope(middle, moved(0.5 * h, k2))
    k4 = slope(end, moved(h, k3))
    total = jax.tree.map(lambda a, b, c, d: (a + 2.0 * (b + c)) + d, k1, k2, k3, k4)
    return moved(h * (1 / 6), total), k1, k4


def cubic_peak(x0: Any, x1: Any, rise0: Any, rise1: Any) -> tuple[Any, Any]:
    """The top of the Hermite cubic on [0, 1] with these end values and slopes, and where it is. `rise0` is positive."""
    b = 3.0 * (x1 - x0) - 2.0 * rise0 - rise1
    c = rise0 + rise1 - 2.0 * (x1 - x0)
    # This form of the quadratic's root stays accurate as c vanishes. With no root in range, s goes to the end.
    divisor = jnp.sqrt(b * b - 3.0 * c * rise0) - b
    s = jnp.where(divisor > rise0, rise0 / divisor, 1.0)
    return x0 + s * (rise0 + s * (b + s * c)), s
