"""A whole fit: the search, the sampler, and a step that is accurate where they lead."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ensemble.calibration.posterior import Posterior, RunCount
from ensemble.calibration.prediction import Predictor
from ensemble.calibration.priors import Prior
from ensemble.calibration.sampling import Chain, sample, scatter
from ensemble.calibration.search import Peak, climb, distinct, starting_points
from ensemble.errors import RunError
from ensemble.evaluation.pilots import Settled
from ensemble.evaluation.request import Request
from ensemble.model.dynamics import Arrays
from ensemble.uncertainty.distributions import Distribution

RIVAL_MARGIN = 5.0  # a peak this much lower in log density may still hold a share of the posterior
_PILOT_DRAWS = 256
_MOST_RESTARTS = 3


@dataclass(frozen=True)
class Budget:
    starts: int
    draws: int
    max_steps: int
    request: Request
    seed: int


@dataclass(frozen=True, eq=False)
class Fit:
    posterior: Posterior
    peaks: list[Peak]  # the best fit, then its rivals
    starts: int
    agreeing: int  # the starts that reached the best fit's height
    chain: Chain
    points: np.ndarray  # (draw, value), in free coordinates
    step: Settled
    failed_share: float  # of the sampler's proposals

    @property
    def estimate(self) -> dict[str, float]:
        return {name: float(value) for name, value in self.posterior.values(self.peaks[0].point).items()}

    @property
    def best(self) -> Arrays:
        """The estimate, as a batch of one draw."""
        return self.posterior.values(self.peaks[0].point[None])

    @property
    def draws(self) -> Arrays:
        return self.posterior.values(self.points)

    @property
    def effective_size(self) -> np.ndarray:
        return self.chain.effective_size.clip(max=len(self.points))


def calibrate(
    predictor: Predictor, priors: Mapping[str, Distribution], budget: Budget, progress: Callable[[int, int], None]
) -> Fit:
    random, count = np.random.default_rng(budget.seed), RunCount()
    posterior = Posterior(predictor, {name: Prior(distribution) for name, distribution in priors.items()}, count)
    request = budget.request
    with_room = dataclasses.replace(request, rtol=request.rtol if request.is_rk4 and request.dt else request.rtol / 8)

    # The priors' extremes may be wild, so the search takes a plain step, and the step is then set where it ended.
    climbs = [climb(posterior, start) for start in starting_points(posterior, budget.starts, random)]
    if not np.isfinite(top := max(peak.height for peak in climbs)):
        raise RunError("The likelihood has no finite gradient at any start. Narrow the priors in `uncertain`.")
    peaks = distinct(climbs, RIVAL_MARGIN)
    centres = distinct([climb(posterior, peak.point, free=True) for peak in peaks], RIVAL_MARGIN)
    walkers = scatter(posterior, centres, random)
    step = predictor.settle(posterior.values(walkers), with_room)  # for the tails

    for _ in range(_MOST_RESTARTS):
        posterior, used = dataclasses.replace(posterior, predictor=predictor.by(step.evaluator)), step.request
        before = dataclasses.replace(count)
        chain = sample(posterior, walkers, budget.draws, budget.max_steps, random, progress)
        failed_share = (count.failed - before.failed) / (count.runs - before.runs)
        points, walkers = chain.draws(budget.draws), chain.points[-1]
        pilot = posterior.values(pilot_of(np.concatenate([points, walkers])))
        if used.is_as_fine_as(predictor.settle(pilot, request).request):
            break
        step = predictor.settle(pilot, with_room)
    step = predictor.settle(pilot, dataclasses.replace(used, rtol=request.rtol))

    highest = walkers[posterior.log_density(walkers, free=False).argmax()]  # the sampler may have found a better hill
    polished = [climb(posterior, start) for start in (*(peak.point for peak in peaks), highest)]
    found = max(peak.height for peak in polished[:-1]) > polished[-1].height - 0.1
    agreeing = sum(peak.height > top - 0.1 for peak in climbs) if found else 0
    return Fit(posterior, distinct(polished, RIVAL_MARGIN), len(climbs), agreeing, chain, points, step, failed_share)


def pilot_of(points: np.ndarray) -> np.ndarray:
    """Some of the points, with those at which each value is least and greatest."""
    return points[np.r_[0 : len(points) : max(1, len(points) // _PILOT_DRAWS), points.argmin(0), points.argmax(0)]]
