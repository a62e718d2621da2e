"""Finding the posterior's maxima: a wide look at many points, then climbs from the best of them."""

import functools
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from ensemble.calibration.posterior import Local, Posterior
from ensemble.errors import RunError
from ensemble.evaluation.failures import explain

CANDIDATES_PER_START = 512
_MOST_ITERATIONS = 200
_FLAT = 1e-9  # a gain in log density that is not worth another step


class Peak(NamedTuple):
    point: np.ndarray
    local: Local

    @property
    def height(self) -> float:
        return self.local.height


@np.errstate(divide="ignore")  # the low quantiles of a vague gamma prior round to 0
def starting_points(posterior: Posterior, count: int, random: np.random.Generator) -> np.ndarray:
    """The best point of each of `count` separate samples, so that the starts are good and still differ."""
    nominal, columns = posterior.predictor.evaluator.plan.scenario.nominal, []
    shape = (count, CANDIDATES_PER_START)
    for name, prior in posterior.priors.items():
        z = prior.free(prior.distribution.quantile(random.uniform(1e-3, 1 - 1e-3, shape)))
        if name in posterior.predictor.observations.noise_priors:
            # One wide noise for all, so that the points are ranked by their fit and not by their luck with it.
            columns.append(np.full(shape, prior.free(prior.distribution.quantile(0.99 if prior.has_pole else 0.9))))
            continue
        if prior.distribution.support[0] == 0 or prior.distribution.kind == "uniform":
            # A vague prior such as [0, 1000] seldom draws the small values at which rates usually lie.
            z[1::2] -= random.uniform(-4, 10, z[1::2].shape).clip(min=0)
        with np.errstate(all="ignore"):
            if np.isfinite(own := prior.free(np.array(nominal[name]))):
                z[0, 0] = own
        columns.append(z)
    points = np.stack(columns, axis=-1)
    heights = posterior.log_density(points.reshape(-1, len(columns)), free=False).reshape(shape)
    if np.isinf(heights).all():
        draw = posterior.values(points[0, :1])
        cause = "a noise's sd or overdispersion is not above 0. Check it, and its prior."
        if posterior.predictor.run(draw).status[0]:
            cause = explain(posterior.predictor.evaluator, {name: row[0] for name, row in draw.items()})
        raise RunError(f"None of {heights.size:,} draws from the priors gives a likelihood. In the first, {cause}")
    return points[np.arange(count), heights.argmax(axis=1)][np.isfinite(heights).any(axis=1)]


def climb(posterior: Posterior, start: np.ndarray, free: bool = False) -> Peak:
    """The nearest maximum, by Fisher scoring in a trust region."""

    @functools.lru_cache(maxsize=4)
    def about(*point: float) -> Local:
        inside = posterior.within_reach(np.array(point))
        local = posterior.about(inside, free)
        return local._replace(slope=np.where(inside == point, local.slope, 0))

    def curvature(point: np.ndarray) -> np.ndarray:
        matrix = about(*point).curvature
        return matrix + np.diag(1e-10 * matrix.diagonal() + (0.25 if free else 1e-10))

    heights: list[float] = []

    def stop_when_flat(point: np.ndarray) -> None:
        if not heights or about(*point).height > heights[-1]:  # a refused step says nothing of the slope
            heights.append(about(*point).height)
        if len(heights) > 3 and heights[-1] - heights[-4] < _FLAT:
            raise StopIteration

    found = minimize(
        lambda point: -about(*point).height,
        start,
        jac=lambda point: -about(*point).slope,
        hess=curvature,
        method="trust-exact",
        callback=stop_when_flat,
        options={"gtol": 1e-7, "maxiter": _MOST_ITERATIONS, "max_trust_radius": 4.0},
    )
    return Peak(posterior.within_reach(found.x), about(*found.x))


def distinct(peaks: list[Peak], margin: float) -> list[Peak]:
    """The peaks within `margin` of the highest, highest first, without those that lie on a higher one's top."""
    kept: list[Peak] = []
    for peak in sorted(peaks, key=lambda peak: -peak.height):
        gaps = [(peak.point - other.point, other.local.curvature) for other in kept]
        if not kept or (peak.height > kept[0].height - margin and all(gap @ c @ gap > 1 for gap, c in gaps)):
            kept.append(peak)
    return kept
