"""Work that few steps need, such as locating a peak, as a branch that the other steps skip."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

T = TypeVar("T")
_shared = contextvars.ContextVar("shared", default=False)


def rarely(condition: jax.Array, change: Callable[[T], T], value: T) -> T:
    """`change(value)` where the condition holds. On a CPU the work is skipped unless some lane needs it."""

    def where_needed(value: T) -> T:
        return lax.cond(condition, change, _same, value)

    return lax.cond(_any_lane(condition), where_needed, _same, value) if _shared.get() else where_needed(value)


@contextlib.contextmanager
def shared_branches(wanted: bool) -> Iterator[None]:
    """While tracing in here, `rarely` stays a branch under `vmap`, which otherwise computes both sides for all."""
    token = _shared.set(wanted)
    try:
        yield
    finally:
        _shared.reset(token)


def _same(value: T) -> T:
    return value


_any_lane = custom_vmap(_same)
_any_lane.def_vmap(lambda lanes, is_batched, condition: (jnp.any(condition), False))
