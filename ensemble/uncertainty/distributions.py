"""The distributions of uncertain values, each drawn through its quantile function."""

import importlib
import math
from collections.abc import Callable, Collection, Mapping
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
    "integer": ("low", "high"),
    "choice": ("values",),
}
DISCRETE = ("integer", "choice")
_OPTIONAL = {"normal": ("low", "high"), "choice": ("weights",)}
_POSITIVE = ("sd", "median", "sigma", "a", "b", "shape", "scale")
_TAIL = 2.0**-53  # quantiles 0 and 1 of an unbounded distribution are infinite


@dataclass(frozen=True)
class Distribution:
    """`numbers` has the kind's `FIELDS`; a normal may also have `low` and `high`. A choice is a `Choice`."""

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
        if self.kind == "integer":
            return xp.minimum(low + xp.floor((high - low + 1) * u), high)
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
            return n["median"] * xp.exp(n["sigma"] * normal_quantile(u, xp))
        # Probabilities near 1 have lost their digits, so a range in the upper tail is mirrored into the lower one.
        sign = -1.0 if low > n["mean"] else 1.0
        first, last = (float(special.ndtr(sign * (bound - n["mean"]) / n["sd"])) for bound in (low, high))
        return xp.clip(n["mean"] + sign * n["sd"] * _special(xp).ndtri(first * (1 - u) + last * u), low, high)


@dataclass(frozen=True, eq=False)
class Choice(Distribution):
    values: np.ndarray  # in rising order, so that ranks and correlations mean what they do for any other kind
    chances: np.ndarray

    def __str__(self) -> str:
        pairs = zip(self.values, self.chances, strict=True)
        return f"choice({listed(f'{value:.4g} with probability {chance:.3g}' for value, chance in pairs)})"

    def draw(self, u: Array, xp: Namespace) -> Array:
        return xp.asarray(self.values)[xp.searchsorted(xp.asarray(self.chances.cumsum()[:-1]), u, "right")]


@dataclass(frozen=True, eq=False)
class Sample(Distribution):
    """The distribution of given draws."""

    values: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "Sample":
        return cls("sample", {"low": values.min(), "high": values.max()}, np.sort(values))

    def draw(self, u: Array, xp: Namespace) -> Array:
        return xp.take(xp.asarray(self.values), (u * len(self.values)).astype(int), mode="clip")


def normal_quantile(u: Array, xp: Namespace) -> Array:
    return _special(xp).ndtri(xp.clip(u, _TAIL, 1 - _TAIL))


def normal_probability(score: Array, xp: Namespace) -> Array:
    return _special(xp).ndtr(score)


def _special(xp: Namespace) -> Namespace:
    return importlib.import_module("scipy.special" if xp is np else "jax.scipy.special")


def read_distribution(
    spec: Raw, key: str, nominal: Mapping[str, float], moving: Collection[str] = (), own: str = ""
) -> Distribution:
    """From `[low, high]` or named fields.

    A field may be an expression of `nominal` values that are not `moving`, and of `own`, the name of the uncertain
    value that this is for. With no such name it is the prior of a noise, which cannot be discrete.
    """

    def number(text: Raw, place: str) -> float:
        tree = parse(text, place, nominal)
        if drawn := [used for used in names(tree) if used in moving and used != own]:
            raise InputError(
                f"{place}: {listed(drawn)} differs between draws, but a distribution is fixed. Draw a ratio from "
                "`define` instead, and derive this value from it in `params`."
            )
        with np.errstate(all="ignore"):
            return fields.number(float(evaluate(tree, nominal)), place)

    kind, given = _kind_and_fields(spec, key, [kind for kind in FIELDS if own or kind not in DISCRETE])
    if kind == "choice":
        return _choice(given, key, number)
    numbers = {name: number(text, f"{key}.{name}") for name, text in given.items()}
    for name, value in numbers.items():
        if name in _POSITIVE or kind == "loguniform":
            fields.positive(value, f"{key}.{name}")
        elif kind == "integer":
            fields.whole(value, f"{key}.{name}", -(2**53))
    _check_range(distribution := Distribution(kind, numbers), key)
    return distribution


def _kind_and_fields(spec: Raw, key: str, kinds: Collection[str]) -> tuple[str, dict[str, Raw]]:
    if isinstance(spec, list | tuple) and len(spec) == 2:
        spec = {"low": spec[0], "high": spec[1]}
    if not isinstance(spec, Mapping):
        raise InputError(f"{key}: expected [low, high], {{spread: 0.25}} or {{dist: …}}, not {shortened(spec)}.")
    given = {name: value for name, value in spec.items() if value is not None}
    kind = fields.choice(given.pop("dist", "uniform"), f"{key}.dist", kinds, "distribution")
    needed, optional = FIELDS[kind], _OPTIONAL.get(kind, ())
    if not set(needed) <= given.keys() <= {*needed, *optional}:
        also = f" ({' and '.join(optional)} are optional)" if optional else ""
        article = "an" if kind == "integer" else "a"
        raise InputError(
            f"{key}: {article} {kind} distribution takes {listed(needed)}{also}, not {listed(given) or 'nothing'}."
        )
    return kind, {name: given[name] for name in (*needed, *optional) if name in given}


def _choice(given: Mapping[str, Raw], key: str, number: Callable[[Raw, str], float]) -> Choice:
    lists = {
        name: [number(text, f"{key}.{name}") for text in fields.sequence(given[name], f"{key}.{name}")]
        for name in given
    }
    values, weights = np.array(lists["values"]), np.array(lists.get("weights", [1.0] * len(lists["values"])))
    if len(weights) != len(values) or (weights < 0).any():
        raise InputError(f"{key}.weights: give one weight of 0 or more for each of the {len(values)} values.")
    values, places = np.unique(values[weights > 0], return_inverse=True)
    if len(values) < 2:
        raise InputError(f"{key}: a choice needs two different values with weights above 0. Fix one value in `params`.")
    chances = np.bincount(places, weights[weights > 0] / weights.max())
    return Choice("choice", {"low": values[0], "high": values[-1]}, values, chances / chances.sum())


def _check_range(distribution: Distribution, key: str) -> None:
    kind, numbers, (low, high) = distribution.kind, distribution.numbers, distribution.support
    if low >= high:
        raise InputError(
            f"{key}: low ({low:g}) must be below high ({high:g}). Swap them, or fix the value in `params`."
        )
    if kind == "triangular" and not low <= numbers["mode"] <= high:
        raise InputError(f"{key}.mode: must lie between low and high, not at {numbers['mode']:g}.")
    if kind == "normal" and max(low - numbers["mean"], numbers["mean"] - high) > 30 * numbers["sd"]:
        raise InputError(f"{key}: low to high holds none of this normal's probability. Move its mean, or widen sd.")
