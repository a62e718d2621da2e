"""Reasons to doubt a fit, as sentences."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy.stats import rankdata

from ensemble.calibration.calibrate import Fit
from ensemble.calibration.noise import LEAST_MEAN
from ensemble.calibration.sampling import TRUSTED_LENGTH, WORST_R_HAT
from ensemble.errors import listed

LEAST_EFFECTIVE_SIZE = 400
_VALLEY = 3.0  # in log density, between two peaks that count as separate


def doubts(fit: Fit) -> list[str]:
    checks = (_poor_sampling, _other_peaks, _on_bounds, _not_identified, _misfits)
    return [sentence for check in checks for sentence in check(fit)]


def rank_correlations(points: np.ndarray) -> np.ndarray:
    return np.atleast_2d(np.corrcoef(rankdata(points, axis=0), rowvar=False))


def _poor_sampling(fit: Fit) -> Iterator[str]:
    chain, names = fit.chain, list(fit.estimate)
    if not chain.converged:
        yield (
            f"The sampler has not converged, so the intervals are unreliable: R-hat reaches {chain.r_hat.max():.3f} "
            f"(wanted: {WORST_R_HAT}), and the chain is {len(chain.points) / chain.autocorrelation.max():.0f} "
            f"autocorrelation times long for {names[chain.autocorrelation.argmax()]} (wanted: {TRUSTED_LENGTH}). "
            "Raise fit.max_steps, narrow the priors, or fix a parameter."
        )
    if (size := fit.effective_size.min()) < LEAST_EFFECTIVE_SIZE:
        yield (
            f"The effective sample size is only {size:.0f}, too few for the 5% and 95% quantiles. "
            f"Raise {'n' if size == len(fit.points) else 'fit.max_steps'}."
        )
    if fit.failed_share > 0.01:
        yield (
            f"{fit.failed_share:.0%} of the sampler's runs went negative or were not finite, even with a shorter step. "
            "Their values count as impossible, which cuts the priors short. Check the priors' ranges."
        )


def _other_peaks(fit: Fit) -> Iterator[str]:
    best, *rivals = fit.peaks
    for rival in rivals:
        between = np.linspace(best.point, rival.point, 9)
        if fit.posterior.log_density(between, free=False).min() < rival.height - _VALLEY:
            values = listed(f"{name} = {value:.4g}" for name, value in fit.posterior.values(rival.point).items())
            yield f"Other values fit about as well as the estimate: {values}. See the pair plot."
            break
    if not rivals and fit.agreeing < min(2, fit.starts):
        yield f"{fit.agreeing} of {fit.starts} starts reached the best fit; a better one may exist. Raise fit.starts."


def _on_bounds(fit: Fit) -> Iterator[str]:
    noise_priors = fit.posterior.predictor.observations.noise_priors
    for (name, estimate), draws in zip(fit.estimate.items(), fit.draws.values(), strict=True):
        for side, bound in zip(("lower", "upper"), fit.posterior.priors[name].distribution.support, strict=True):
            no_extra_noise = name in noise_priors and bound == 0
            if abs(estimate - bound) < 1e-3 * abs(np.median(draws) - bound) and not no_extra_noise:
                yield (
                    f"The estimate of {name} sits on its prior's {side} bound, {bound:g}. Widen the prior, unless that "
                    "is a true limit."
                )


def _not_identified(fit: Fit) -> Iterator[str]:
    names, priors = np.array(list(fit.estimate)), fit.posterior.priors
    # How much of its prior each 90% interval still covers: 0.9 if the data say nothing.
    covered = np.array([priors[name].share_between(*np.quantile(row, [0.05, 0.95])) for name, row in fit.draws.items()])
    low, median, high = np.quantile(list(fit.draws.values()), [0.05, 0.5, 0.95], axis=1)
    # The correlation that is too strong for each value. Precise data correlate values closely, and still fix each.
    limits = np.select([covered > 0.25, high - low > 0.5 * np.abs(median)], [0.9, 0.99], np.inf)
    correlations, paired = rank_correlations(fit.points), set()
    for i, j in itertools.combinations(range(len(names)), 2):
        if abs(correlations[i, j]) > min(limits[i], limits[j]):
            paired |= {names[i], names[j]}
            yield (
                f"{names[i]} and {names[j]} cannot be told apart: their posterior correlation is "
                f"{correlations[i, j]:.3f}. The data fix a combination of them; fix one, or narrow its prior."
            )
    tied = set(names[_flat_directions(fit.peaks[0].local.information)])
    if tied - paired:
        yield (
            f"{listed(name for name in names if name in tied)} cannot be told apart: some change to them together "
            "leaves every prediction the same. Fix one, or observe something more."
        )
    noise_priors = fit.posterior.predictor.observations.noise_priors
    if vague := [name for name in names[covered > 0.8] if name not in {*paired, *tied, *noise_priors}]:
        yield f"The data say little about {listed(vague)}: the posterior is about as wide as the prior."


def _flat_directions(information: np.ndarray) -> np.ndarray:
    """Which values take part in a direction that the data do not see, though each has an effect alone."""
    size = np.sqrt(information.diagonal())
    size = np.where(size > 0, size, 1.0)
    scaled = information / np.outer(size, size)
    np.fill_diagonal(scaled, 1.0)
    strengths, directions = np.linalg.eigh(scaled)
    return (np.abs(directions[:, strengths < 1e-10]) > 0.05).any(axis=1)


def _misfits(fit: Fit) -> Iterator[str]:
    predictor, drifting = fit.posterior.predictor, []
    start = predictor.observations.scenario.start
    for entry, means, (scale,) in predictor.predictions(predictor.run(fit.best)):
        y, mean, first = entry.column.values, means[:, 0], entry.column.times[0]
        if entry.noise.counts and (impossible := (mean <= LEAST_MEAN) & (y > 0)).any():
            yield (
                f"observe.{entry.name}: the model predicts none on {entry.column.named(impossible)}, which distorts "
                "the fit. Check `initial` and data.start."
            )
        elif entry.noise.counts and first == start and max(y[0], mean[0]) > 3 * min(y[0], mean[0]) + 10:
            yield (
                f"observe.{entry.name}: the model starts at {mean[0]:.6g}, but {y[0]:.10g} were observed at "
                f"t = {start:g}. Check `initial` and data.start, or add the initial value to `uncertain`."
            )
        residuals = (y - mean) / np.sqrt(entry.noise.variance(mean, scale))
        if (spread := np.sqrt(np.mean(residuals**2))) > 1.5 + 3 / np.sqrt(len(y)):
            yield (
                f"observe.{entry.name}: the data scatter {spread:.3g} times as widely as its {entry.noise.name} noise "
                "allows, so the intervals are too narrow. Try a wider noise, or another model."
            )
        if residuals[1:] @ residuals[:-1] > max(0.5, 3 / np.sqrt(len(y))) * max(residuals @ residuals, 1e-2 * len(y)):
            drifting.append(entry.name)
    if drifting:
        yield (
            f"The errors in {listed(drifting)} run in streaks, but the likelihood takes them as independent. The model "
            "misses part of the data's shape, and the intervals are too narrow."
        )
