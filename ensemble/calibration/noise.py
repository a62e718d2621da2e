"""How observations scatter about the model's value. `scale` is the noise's own parameter, where it has one."""

from typing import Protocol

import numpy as np
from scipy.special import digamma, gammaln

LEAST_MEAN = 1e-9  # keeps a count's likelihood finite where the model predicts none
_LEAST_OVERDISPERSION = 1e-8  # below this, differences of gammaln have lost their digits


class Noise(Protocol):
    name: str
    parameter: str | None  # the key under `observe` that gives `scale`
    counts: bool

    def log_density(self, y: np.ndarray, mean: np.ndarray, scale: np.ndarray) -> np.ndarray: ...

    def variance(self, mean: np.ndarray, scale: np.ndarray) -> np.ndarray: ...

    def by_scale(self, y: np.ndarray, mean: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log density's slope in `scale`, and about its expected curvature."""

    def sample(self, random: np.random.Generator, mean: np.ndarray, scale: np.ndarray) -> np.ndarray: ...


class Gaussian:
    name, counts = "gaussian", False
    parameter: str | None = "sd"

    def log_density(self, y: np.ndarray, mean: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return -0.5 * ((y - mean) / scale) ** 2 - np.log(scale * np.sqrt(2 * np.pi))

    def variance(self, mean: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return np.full_like(mean, scale**2)

    def by_scale(self, y: np.ndarray, mean: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (((y - mean) / scale) ** 2 - 1) / scale, np.full_like(mean, 2 / scale**2)

    def sample(self, random: np.random.Generator, mean: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return random.normal(mean, scale)


class Poisson:
    name, counts = "poisson", True
    parameter: str | None = None

    def log_density(self, y: np.ndarray, mean: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return y * np.log(mean) - mean - gammaln(y + 1)

    def variance(self, mean: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return mean

    def by_scale(self, y: np.ndarray, mean: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros_like(mean), np.zeros_like(mean)

    def sample(self, random: np.random.Generator, mean: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return random.poisson(np.minimum(mean, 1e18))  # NumPy's limit


class NegativeBinomial:
    """The variance is mean + overdispersion * mean²."""

    name, counts = "negative_binomial", True
    parameter: str | None = "overdispersion"

    def log_density(self, y: np.ndarray, mean: np.ndarray, scale: np.ndarray) -> np.ndarray:
        k = _size(scale)
        return gammaln(y + k) - gammaln(k) - gammaln(y + 1) + y * np.log(mean / k) - (y + k) * np.log1p(mean / k)

    def variance(self, mean: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return mean + mean**2 / _size(scale)

    def by_scale(self, y: np.ndarray, mean: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        k = _size(scale)
        by_size = digamma(y + k) - digamma(k) - np.log1p(mean / k) + (mean - y) / (k + mean)
        return -(k**2) * by_size, 0.5 * (mean**2 / self.variance(mean, scale)) ** 2

    def sample(self, random: np.random.Generator, mean: np.ndarray, scale: np.ndarray) -> np.ndarray:
        k = _size(scale)
        return Poisson().sample(random, random.gamma(k, mean / k), scale)


def _size(overdispersion: np.ndarray) -> np.ndarray:
    return np.where(overdispersion >= 0, 1 / (overdispersion + _LEAST_OVERDISPERSION), np.nan)


NOISES: dict[str, Noise] = {noise.name: noise for noise in (NegativeBinomial(), Poisson(), Gaussian())}
