"""A digest of all that a value means, which is the same in another process."""

import dataclasses
import enum
import hashlib
import types
from collections.abc import Callable, Iterator, Mapping
from fractions import Fraction

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

_PLAIN = (types.NoneType, bool, int, float, str, bytes, Fraction, enum.Enum, np.dtype)


class OpaqueError(Exception):
    """The value holds something whose meaning cannot be read, such as a user's function."""


def digest(value: object, stand_in: Callable[[object], object] = lambda value: value) -> str:
    """`stand_in` may give something readable in place of any part."""
    return hashlib.sha256("\0".join(_words(value, stand_in)).encode(errors="backslashreplace")).hexdigest()


def _words(value: object, stand_in: Callable[[object], object]) -> Iterator[str]:
    if isinstance(value := stand_in(value), _PLAIN):
        yield repr(value)
        return
    yield f"{type(value).__module__}.{type(value).__qualname__}("
    for part in _parts(value):
        yield from _words(part, stand_in)
    yield ")"


def _parts(value: object) -> list[object]:
    match value:
        case tuple() | list():
            return list(value)
        case Mapping():
            return list(value.items())
        case np.ndarray() | np.generic() | jax.Array() if value.dtype != object:
            return [value.dtype.str, value.shape, np.asarray(value).tobytes()]
        case Jaxpr() | ClosedJaxpr():
            return [*getattr(value, "consts", ()), *_equations(value if isinstance(value, Jaxpr) else value.jaxpr)]
        case types.FunctionType() if _is_ours(value) and value.__closure__ is None and "<" not in value.__qualname__:
            return [value.__module__, value.__qualname__]
    if dataclasses.is_dataclass(value) and _is_ours(type(value)):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    raise OpaqueError(type(value).__name__)


def _is_ours(definition: type | types.FunctionType) -> bool:
    """Then its meaning changes only with our own source."""
    return definition.__module__.startswith("ensemble.")


def _equations(jaxpr: Jaxpr) -> Iterator[object]:
    numbers: dict[object, int] = {}

    def name(var: object) -> object:
        if isinstance(var, Literal):
            return np.asarray(var.val)
        return numbers.setdefault(var, len(numbers))

    yield [(name(var), str(var.aval)) for var in (*jaxpr.constvars, *jaxpr.invars)]
    for equation in jaxpr.eqns:
        # What only places arrays on devices has no bearing on their values.
        params = {k: v for k, v in equation.params.items() if not any(w in k for w in ("shard", "mesh", "layout"))}
        yield equation.primitive.name, params, [*map(name, equation.invars)], [*map(name, equation.outvars)]
    yield [*map(name, jaxpr.outvars)]
