"""What a method is, and the control of its step's length."""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ensemble.arrays import Array, Numeric
from ensemble.model.graph.formula import Formula
from ensemble.model.graph.nodes import Scalar, apply
from ensemble.solve.system import Piece, System

_SAFETY, _MOST_SHRINK, _MOST_GROWTH = 0.85, 0.1, 6.0


class Control(NamedTuple):
    """A step's error in z[i] may be `tolerance * weights()[i]`."""

    tolerance: jax.Array
    weights: Callable[[], jax.Array]  # computed when asked for, so that they hold no registers until then
    proposal: jax.Array  # the length that the last step proposed
    fit: Callable[[jax.Array], jax.Array]  # a length, cut short so as to end on the next stop
    span: jax.Array  # of the whole run
    read: np.ndarray  # for each row, whether anything looks at its course inside the step


class Step(NamedTuple):
    length: jax.Array
    end: jax.Array  # z there
    course: jax.Array  # (power, row): z(t + s * length), as a polynomial in s
    accurate: jax.Array
    proposal: jax.Array
    fastest: Numeric = 0.0  # decay rate, from an implicit method


class Method(Protocol):
    """Hashable, since it is part of a program. Its module has `for_accuracy(rtol)`, which makes one."""

    @property
    def name(self) -> str: ...

    @property
    def title(self) -> str:
        """As it goes in a paper's methods."""

    @property
    def noise(self) -> float:
        """The rounding error of its error estimate, in units in the last place. No tolerance can be less."""

    @property
    def is_implicit(self) -> bool:
        """Then its steps may be far longer than the fastest decay, and they report that."""

    def stride(self, tolerance: float) -> float:
        """The step that it takes on z' = z."""

    def operations(self, system: System) -> float:
        """About those of one step. It raises `UnsupportedError` for a system that the method cannot take."""

    def step(self, system: System, piece: Piece, control: Control) -> Step: ...


def largest_error(system: System, errors: jax.Array, end: jax.Array, control: Control) -> jax.Array:
    """As a share of what is allowed. An undefined state spoils the step, and an undefined passenger does not."""
    shares = lax.stop_gradient(jnp.abs(errors) / jnp.maximum(control.weights(), jnp.abs(end)))
    largest = jnp.where(shares > 0, shares, 0.0).max() / control.tolerance
    return jnp.where(jnp.isfinite(shares[: system.states].sum()), largest, jnp.inf)


def next_length(length: jax.Array, error: jax.Array, order: int, control: Control) -> jax.Array:
    """For an `error` that goes with the length to the power `order`. A step cut short says little of a longer one."""
    factor = jnp.clip(_SAFETY * _root(order)(jnp.clip(error, 1e-30, 1e30))[0], _MOST_SHRINK, _MOST_GROWTH)
    proposal = lax.stop_gradient(length * factor)
    return jnp.where(
        (error <= 1) & (length < 0.99 * control.proposal), jnp.maximum(proposal, control.proposal), proposal
    )


@functools.cache
def _root(order: int) -> Formula:
    return Formula.of(lambda x: [rough_exp2(rough_log2(x[0]) * (-1 / order))], 1)


def rough_log2(x: Scalar) -> Scalar:
    """Within 0.09, from the bits of a positive number. A step's length needs few digits, and waits for them."""
    return apply("exponent", x) + (apply("mantissa", x) - 1.0)


def rough_exp2(x: Scalar) -> Scalar:
    part = x - (whole := apply("floor", x))
    return apply("two_to", whole) * apply("mul_add", part, apply("mul_add", part, 0.34, 0.66), 1.0)


def greatest(values: Iterable[Scalar], least: Scalar) -> Scalar:
    """A NaN is passed over. A comparison and a choice make one instruction; `max` takes several, to pass it on."""
    for value in sorted(values, key=lambda value: getattr(value, "depth", 0)):
        least = apply("select", apply("lt", least, value), value, least)
    return least


def combination(weights: Array, rows: jax.Array) -> jax.Array:
    """`weights @ rows`, which a GPU would compute in fewer digits."""
    return (jnp.asarray(weights, rows.dtype)[..., None] * rows).sum(-2)
