"""Priors, and the free coordinates in which the optimiser and the sampler move without meeting a bound."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from ensemble.uncertainty.distributions import Distribution

REACH = 30.0  # a bounded value is on its bound, to 13 digits, when its free coordinate is this far out


class Placed(NamedTuple):
    value: np.ndarray
    stretch: np.ndarray  # d value / d z
    bend: np.ndarray  # d log(stretch) / d z


class Density(NamedTuple):
    log: np.ndarray  # but for a constant
    slope: np.ndarray
    curvature: np.ndarray  # a positive stand-in for minus the second derivative


@dataclass(frozen=True)
class Prior:
    """The free coordinate z is a logit between two bounds, a logarithm above or below one, and linear with none."""

    distribution: Distribution

    def place(self, z: np.ndarray) -> Placed:
        (low, high), numbers = self.distribution.support, self.distribution.numbers
        if math.isinf(low) and math.isinf(high):
            return Placed(numbers["mean"] + numbers["sd"] * z, numbers["sd"] + 0 * z, 0 * z)
        if math.isinf(low) or math.isinf(high):
            gap = np.exp(z)
            return Placed(low + gap, gap, 1 + 0 * z) if math.isinf(high) else Placed(high - gap, -gap, 1 + 0 * z)
        share, rest = expit(z), expit(-z)
        if self.distribution.kind != "loguniform":
            return Placed(low + (high - low) * share, (high - low) * share * rest, rest - share)
        value, rate = low * (high / low) ** share, math.log(high / low) * share * rest
        return Placed(value, value * rate, rate + rest - share)

    def free(self, value: np.ndarray) -> np.ndarray:
        """The inverse of `place`: NaN or infinite unless the value is inside the bounds."""
        (low, high), numbers = self.distribution.support, self.distribution.numbers
        if math.isinf(low) and math.isinf(high):
            return (value - numbers["mean"]) / numbers["sd"]
        if math.isinf(low) or math.isinf(high):
            return np.log(value - low if math.isinf(high) else high - value)
        if self.distribution.kind == "loguniform":
            return logit(np.log(value / low) / math.log(high / low))
        return logit((value - low) / (high - low))

    @property
    def has_pole(self) -> bool:
        """Whether the density is infinite on a bound. The value's own mode is then that bound, whatever the data."""
        exponents = {"gamma": ["shape"], "beta": ["a", "b"]}.get(self.distribution.kind, [])
        return any(self.distribution.numbers[name] < 1 for name in exponents)

    def within_reach(self, z: np.ndarray) -> np.ndarray:
        """A bound is infinitely far out, so the search for a maximum must stop just short of it."""
        low, high = self.distribution.support
        if math.isinf(low) and math.isinf(high):
            return z
        # A vague gamma prior has its median dozens of powers of ten below its mean.
        typical = self.distribution.quantile(0.999 if self.has_pole else 0.5)
        centre = self.free(typical) if math.isinf(high - low) else 0.0
        return np.clip(z, centre - REACH, centre + REACH)

    def density(self, x: np.ndarray) -> Density:
        n, zero = self.distribution.numbers, 0 * x
        match self.distribution.kind:
            case "uniform":
                return Density(zero, zero, zero)
            case "loguniform":
                return Density(-np.log(x), -1 / x, zero)
            case "normal":
                score = (x - n["mean"]) / n["sd"]
                return Density(-0.5 * score**2, -score / n["sd"], zero + n["sd"] ** -2)
            case "lognormal":
                score = np.log(x / n["median"]) / n["sigma"]
                return Density(-0.5 * score**2 - np.log(x), -(score / n["sigma"] + 1) / x, (n["sigma"] * x) ** -2)
            case "triangular":
                foot = np.where((x < n["mode"]) | (n["mode"] == n["high"]), n["low"], n["high"])
                return Density(np.log((x - foot) / (n["mode"] - foot)), 1 / (x - foot), (x - foot) ** -2)
            case "beta":
                a, b = n["a"] - 1, n["b"] - 1
                curvature = max(a, 0) / x**2 + max(b, 0) / (1 - x) ** 2
                return Density(a * np.log(x) + b * np.log1p(-x), a / x - b / (1 - x), curvature)
            case _:
                power = n["shape"] - 1
                return Density(power * np.log(x) - x / n["scale"], power / x - 1 / n["scale"], max(power, 0) / x**2)

    def share_between(self, low: float, high: float) -> float:
        """The prior's probability between two values, to about a thousandth."""
        quantiles = self.distribution.quantile(np.linspace(0, 1, 2001))
        return float(np.mean((low <= quantiles) & (quantiles <= high)))
