"""Posterior draws by emcee, whose walkers move half at a time: each half is one batch of runs."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import emcee
import numpy as np

from ensemble.calibration.posterior import Posterior
from ensemble.calibration.search import Peak

LEAST_WALKERS = 128
TRUSTED_LENGTH = 50  # autocorrelation times; emcee's rule for trusting their estimate
WORST_R_HAT = 1.05
_FIRST_ROUND = 100
_STORED_STEPS = 1000


@dataclass(frozen=True, eq=False)
class Chain:
    """The sampler's last round. Those before it are its burn-in."""

    points: np.ndarray  # (stored step, walker, value)
    heights: np.ndarray  # (stored step, walker)
    autocorrelation: np.ndarray  # each value's integrated autocorrelation time, in stored steps
    r_hat: np.ndarray
    steps: int
    burn_in: int
    acceptance: float

    @property
    def effective_size(self) -> np.ndarray:
        return self.heights.size / self.autocorrelation

    @property
    def converged(self) -> bool:
        long_enough = len(self.points) >= TRUSTED_LENGTH * self.autocorrelation.max()
        return bool(long_enough and self.r_hat.max() <= WORST_R_HAT)

    def draws(self, count: int) -> np.ndarray:
        """Up to `count` points, from steps as far apart as can be."""
        stored, walkers, size = self.points.shape
        steps = np.linspace(stored - 1, 0, min(stored, math.ceil(count / walkers))).round().astype(int)
        return self.points[steps].reshape(-1, size)[:count]


class _MoveInOwnUnits(emcee.moves.DEMove):
    """emcee's move on the values themselves, where a ridge such as beta - gamma is straight."""

    def __init__(self, posterior: Posterior, gamma0: float) -> None:
        super().__init__(gamma0=gamma0)
        self.priors = list(posterior.priors.values())

    @np.errstate(all="ignore")
    def get_proposal(
        self, s: np.ndarray, c: list[np.ndarray], random: np.random.RandomState
    ) -> tuple[np.ndarray, np.ndarray]:
        values, log_stretch = self._place(s)
        moved, _ = super().get_proposal(values, [self._place(others)[0] for others in c], random)
        proposal = np.transpose([prior.free(column) for prior, column in zip(self.priors, moved.T, strict=True)])
        inside = np.isfinite(proposal).all(axis=1)
        proposal[~inside] = s[~inside]
        return proposal, np.where(inside, log_stretch - self._place(proposal)[1], -np.inf)

    def _place(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        placed = [prior.place(z) for prior, z in zip(self.priors, points.T, strict=True)]
        return np.transpose([p.value for p in placed]), np.log(np.abs([p.stretch for p in placed])).sum(axis=0)


def scatter(posterior: Posterior, peaks: list[Peak], random: np.random.Generator) -> np.ndarray:
    """Walkers about the peaks, spread as the curvature there suggests, and drawn in where that overshoots."""
    size = len(posterior.priors)
    homes = np.arange(max(LEAST_WALKERS, 16 * math.ceil(size / 2))) % len(peaks)
    centres, offsets = np.array([peak.point for peak in peaks])[homes], random.normal(size=(len(homes), size))
    for index, peak in enumerate(peaks):
        stiffness, axes = np.linalg.eigh(peak.local.curvature)
        offsets[homes == index] = (offsets[homes == index] / np.sqrt(stiffness.clip(min=0) + 1)) @ axes.T
    floor = np.array([peak.height for peak in peaks])[homes] - _typical_drop(size)
    for _ in range(20):
        if not (low := posterior.log_density(centres + offsets) < floor).any():
            break
        offsets[low] /= 2
    return centres + offsets


def sample(
    posterior: Posterior,
    walkers: np.ndarray,
    count: int,
    max_steps: int,
    random: np.random.Generator,
    progress: Callable[[int, int], None],
) -> Chain:
    """Ever longer rounds, until one has converged and is worth a quarter of `count` independent draws."""
    # Differential evolution. Whole differences jump between modes, and short ones follow a curved ridge.
    usual = 2.38 / math.sqrt(2 * walkers.shape[1])
    weights = {usual: 0.7, 1.0: 0.1, usual / 4: 0.2}
    moves = [(emcee.moves.DEMove(gamma0=share), weight) for share, weight in weights.items()]
    moves += [(_MoveInOwnUnits(posterior, share), weight) for share, weight in weights.items()]
    done, steps = 0, min(_FIRST_ROUND, max_steps // 2)
    while True:
        sampler = emcee.EnsembleSampler(*walkers.shape, posterior.log_density, moves=moves, vectorize=True)
        state = emcee.State(walkers, random_state=np.random.RandomState(random.integers(2**32)).get_state())
        thin = max(1, steps // max(_STORED_STEPS, math.ceil(count / len(walkers))))
        rounds = sampler.sample(state, iterations=steps // thin, thin_by=thin, skip_initial_state_check=True)
        for stored, _ in enumerate(rounds, 1):
            progress(done + stored * thin, max_steps)
        points, heights = sampler.get_chain(), sampler.get_log_prob()
        acceptance = float(sampler.acceptance_fraction.mean())
        chain = Chain(points, heights, autocorrelation(points), r_hat(points), len(points) * thin, done, acceptance)
        done += steps
        enough = chain.converged and chain.effective_size.min() >= count / 4 and heights.size >= count
        if (enough and chain.burn_in) or max_steps - done < steps:
            return chain
        wanted = 1.3 * thin * chain.autocorrelation.max() * max(TRUSTED_LENGTH, count / 4 / len(walkers))
        steps = math.ceil(max(wanted, 2 * steps, count / len(walkers))) if chain.burn_in else 3 * steps
        if max_steps - done < 2 * steps:  # no longer round could follow, so this one takes what is left
            steps = max_steps - done
        walkers = _without_stragglers(chain, random)


def autocorrelation(points: np.ndarray) -> np.ndarray:
    """Sokal's integrated time. A walker that never moves makes it as long as the chain."""
    with np.errstate(all="ignore"):
        times = emcee.autocorr.integrated_time(points, tol=0)
    return np.nan_to_num(times, nan=len(points)).clip(min=1)


def r_hat(points: np.ndarray) -> np.ndarray:
    """Gelman and Rubin's ratio, with each half of each walker's path as a chain."""
    half = len(points) // 2
    chains = np.concatenate([points[:half], points[-half:]], axis=1)
    within = chains.var(axis=0, ddof=1).mean(axis=0)
    with np.errstate(all="ignore"):
        return np.sqrt((half - 1) / half + chains.mean(axis=0).var(axis=0, ddof=1) / within)


def _typical_drop(size: int) -> float:
    """Hardly any of a posterior lies this far below its peak in log density."""
    return 10.0 + size


def _without_stragglers(chain: Chain, random: np.random.Generator) -> np.ndarray:
    """The last positions. A walker caught on a far lower peak takes a place where another has been."""
    walkers, recent = chain.points[-1].copy(), len(chain.points) // 2
    best = chain.heights[recent:].max(axis=0)
    lost = best < np.quantile(best, 0.9) - _typical_drop(walkers.shape[1])
    steps = random.integers(recent, len(chain.points), lost.sum())
    walkers[lost] = chain.points[steps, random.choice(np.flatnonzero(~lost), lost.sum())]
    return walkers
