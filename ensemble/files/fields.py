"""Checks on single values of a study or a model. Each takes the value and its key, and names the key if it refuses."""

import math
import numbers
from collections.abc import Collection, Mapping

from ensemble.arrays import Raw
from ensemble.errors import InputError, listed, shortened, unknown

_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def mapping(
    value: Raw, key: str, known: Collection[str] | None = None, required: Collection[str] = ()
) -> dict[str, Raw]:
    """A mapping whose keys are all `known`. Null stands for an empty one."""
    if value is None:
        value = {}
    if not isinstance(value, Mapping):
        raise InputError(f"{key}: expected `name: value` pairs, not {shortened(value)}.")
    for name in value:
        if known is not None and name not in known:
            raise unknown(key, "key", name, known)
    if missing := [name for name in required if value.get(name) is None]:
        raise InputError(f"{key}: {listed(missing)} must be given. It needs {listed(required)}.")
    return dict(value)


def sequence(value: Raw, key: str) -> list[Raw]:
    """A list. Null stands for an empty one, and a lone value for a list of one."""
    if value is None:
        return []
    if isinstance(value, str | Mapping | numbers.Real):
        return [value]
    try:
        return list(value)
    except TypeError:
        raise InputError(f"{key}: expected a list, not {shortened(value)}.") from None


def number(value: Raw, key: str, low: float = -math.inf, high: float = math.inf) -> float:
    """A finite number in [low, high]."""
    try:
        result = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        result = math.nan
    if not math.isfinite(result):
        raise InputError(f"{key}: expected a finite number, not {shortened(value)}.")
    if not low <= result <= high:
        bound = f"at least {low:,.15g}" if result < low else f"at most {high:,.15g}"
        raise InputError(f"{key}: must be {bound}, not {result:,.15g}.")
    return result


def positive(value: Raw, key: str) -> float:
    result = number(value, key)
    if result <= 0:
        raise InputError(f"{key}: must be above 0, not {result:g}.")
    return result


def whole(value: Raw, key: str, low: float = 0, high: float = 2**53) -> int:
    """A whole number, however it is spelt: 1000000, 1e6 or 1_000_000."""
    result = number(value, key, low, high)
    if not result.is_integer():
        raise InputError(f"{key}: must be a whole number, not {result:g}.")
    return int(result)


def flag(value: Raw, key: str) -> bool:
    if str(value).lower() not in _FLAGS:
        raise InputError(f"{key}: expected true or false, not {shortened(value)}.")
    return _FLAGS[str(value).lower()]


def choice(value: Raw, key: str, known: Collection[str], what: str = "value") -> str:
    if not isinstance(value, str) or value not in known:
        raise unknown(key, what, value, known)
    return value
