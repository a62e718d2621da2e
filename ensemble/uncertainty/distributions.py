"""The distributions of uncertain values, each drawn through its quantile function."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from ensemble.arrays import Array, Namespace, Numeric, Raw
from ensemble.errors import InputError, listed, shortened
from ensemble.files import fields
from ensemble.model.expressions.parser import parse
from ensemble.model.expressions.tree import evaluate, names

FIELDS = {
    "uniform": ("low", "high"),
    "loguniform": ("low", "high"),
    "normal": ("mean", "sd"),
    "lognormal": ("median", "sigma"),
    "triangular": ("low", "mode", "high"),
    "beta": ("a", "b"),
    "gamma": ("shape", "scale"),
}
_POSITIVE = ("sd", "median", "sigma", "a", "b", "shape", "scale")
_TAIL = 2.0**-53  # quantiles 0 and 1 of an unbounded distribution are infinite


@dataclass(frozen=True)
class Distribution:
    """`numbers` has the kind's `FIELDS`; a normal may also have `low` and `high`."""

    kind: str
    numbers: Mapping[str, float]

    @property
    def support(self) -> tuple[float, float]:
        low = self.numbers.get("low", -math.inf if self.kind == "normal" else 0.0)
        return low, self.numbers.get("high", 1.0 if self.kind == "beta" else math.inf)

    def __str__(self) -> str:
        return f"{self.kind}({', '.join(f'{name} {value:.4g}' for name, value in self.numbers.items())})"

    def quantile(self, u: Numeric) -> np.ndarray:
        return np.asarray(self.draw(np.asarray(u), np))

    def draw(self, u: Array, xp: Namespace) -> Array:
        """The quantiles at `u`, on the host or on a device."""
        n, (low, high) = self.numbers, self.support
        if self.kind == "uniform":
            return low + (high - low) * u
        if self.kind == "loguniform":
            return low * xp.exp(math.log(high / low) * u)
        if self.kind == "triangular":
            left, right = (high - low) * (n["mode"] - low), (high - low) * (high - n["mode"])
            rising = u * (high - low) < n["mode"] - low
            return xp.where(rising, low + xp.sqrt(u * left), high - xp.sqrt((1 - u) * right))

        from scipy import special

        u = xp.clip(u, _TAIL, 1 - _TAIL)
        if self.kind == "beta":  # JAX has no inverse of this or of the next, so they are computed on the host
            return xp.asarray(special.betaincinv(n["a"], n["b"], np.asarray(u)))
        if self.kind == "gamma":
            return xp.asarray(n["scale"] * special.gammaincinv(n["shape"], np.asarray(u)))
        if self.kind == "lognormal":
            return n["median"] * xp.exp(n["sigma"] * _normal_quantile(u, xp))
        # Probabilities near 1 have lost their digits, so a range in the upper tail is mirrored into the lower one.
        sign = -1.0 if low > n["mean"] else 1.0
        first, last = (float(special.ndtr(sign * (bound - n["mean"]) / n["sd"])) for bound in (low, high))
        return xp.clip(n["mean"] + sign * n["sd"] * _normal_quantile(first * (1 - u) + last * u, xp), low, high)


def _normal_quantile(u: Array, xp: Namespace) -> Array:
    import jax.scipy.special
    import scipy.special

    return (scipy.special if xp is np else jax.scipy.special).ndtri(u)


def read_distribution(
    spec: Raw, key: str, nominal: Mapping[str, float], moving: Collection[str] = (), own: str = ""
) -> Distribution:
    """From `[low, high]` or named fields.

    A field may be an expression of `nominal` values that are not `moving`, and of the distribution's `own` name.
    """
    if isinstance(spec, list | tuple) and len(spec) == 2:
        spec = {"low": spec[0], "high": spec[1]}
    if not isinstance(spec, Mapping):
        raise InputError(f"{key}: expected [low, high], {{spread: 0.25}} or {{dist: …}}, not {shortened(spec)}.")
    given = {name: value for name, value in spec.items() if value is not None}
    kind = fields.choice(given.pop("dist", "uniform"), f"{key}.dist", FIELDS, "distribution")
    needed, optional = FIELDS[kind], ("low", "high") if kind == "normal" else ()
    if not set(needed) <= given.keys() <= {*needed, *optional}:
        also = " (low and high are optional)" if optional else ""
        raise InputError(
            f"{key}: a {kind} distribution takes {listed(needed)}{also}, not {listed(given) or 'nothing'}."
        )
    numbers = {}
    for name in (name for name in (*needed, *optional) if name in given):
        tree = parse(given[name], f"{key}.{name}", nominal)
        if drawn := [used for used in names(tree) if used in moving and used != own]:
            raise InputError(
                f"{key}.{name}: {listed(drawn)} differs between draws, but a distribution is fixed. Draw a ratio from "
                "`define` instead, and derive this value from it in `params`."
            )
        with np.errstate(all="ignore"):
            value = float(evaluate(tree, nominal))
        check = fields.positive if name in _POSITIVE or kind == "loguniform" else fields.number
        numbers[name] = check(value, f"{key}.{name}")
    distribution = Distribution(kind, numbers)
    low, high = distribution.support
    if low >= high:
        raise InputError(
            f"{key}: low ({low:g}) must be below high ({high:g}). Swap them, or fix the value in `params`."
        )
    if kind == "triangular" and not low <= numbers["mode"] <= high:
        raise InputError(f"{key}.mode: must lie between low and high, not at {numbers['mode']:g}.")
    if kind == "normal" and max(low - numbers["mean"], numbers["mean"] - high) > 30 * numbers["sd"]:
        raise InputError(f"{key}: low to high holds none of this normal's probability. Move its mean, or widen sd.")
    return distribution
