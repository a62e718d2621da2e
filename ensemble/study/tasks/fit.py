"""task=fit: the best fit to observations, and draws from the posterior."""

import importlib.metadata
from dataclasses import dataclass
from functools import partial
from typing import Literal, NotRequired, TypedDict

import numpy as np

from ensemble.calibration.calibrate import Budget, Fit, calibrate, pilot_of
from ensemble.calibration.diagnostics import doubts, rank_correlations
from ensemble.calibration.prediction import Predictor
from ensemble.errors import InputError, RunError, listed
from ensemble.evaluation.evaluator import OK, Evaluator
from ensemble.evaluation.failures import count_failures, failure_report
from ensemble.evaluation.plan import Plan
from ensemble.evaluation.settle import settle
from ensemble.files import fields
from ensemble.report.plots import fit_plots
from ensemble.report.plots.fit_plots import BAND_LEVELS
from ensemble.report.result import Chart, Table
from ensemble.report.tables import readable
from ensemble.solve.program import ONE_STEP
from ensemble.study import checks
from ensemble.study.job import Job
from ensemble.study.study import Study
from ensemble.study.tasks.observed import Errors, read_observations, report_comparison
from ensemble.study.undefined import never_held

MAX_FITTED, MAX_POSTERIOR_DRAWS = 50, 2**20
_BAND_VALUES = 2**21  # draws × observations behind the predictive bands
_LEVELS = {"q05": 0.05, "q50": 0.5, "q95": 0.95}


@dataclass(frozen=True)
class Options:
    starts: int
    draws: int
    max_steps: int

    @classmethod
    def read(cls, study: Study) -> "Options":
        if study.precision != "float64":
            raise InputError("precision: a likelihood needs more digits than float32 has. Use precision=float64.")
        given = study.settings["fit"]
        return cls(
            starts=fields.whole(given["starts"], "fit.starts", 1, 1000),
            draws=fields.whole(study.n, "n", 16, MAX_POSTERIOR_DRAWS),
            max_steps=fields.whole(given["max_steps"], "fit.max_steps", 20, 10**7),
        )


class Estimates(TypedDict):
    estimate: dict[str, float]
    interval: dict[str, np.ndarray]
    median: dict[str, float]
    ess: dict[str, float]
    r_hat: dict[str, float]
    converged: bool
    walkers: int
    log_likelihood: float


class Summary(TypedDict):
    engine: Literal["emcee"]
    fit: Estimates
    errors: dict[str, Errors]
    outputs: NotRequired[dict[str, dict[str, float]]]


def run(job: Job) -> Summary:
    study, result, options = job.study, job.result, Options.read(job.study)
    observations = read_observations(job)
    priors = {**job.factors().distributions, **observations.noise_priors}
    if len(priors) > MAX_FITTED:
        raise InputError(f"uncertain: {len(priors)} values pass a fit's limit of {MAX_FITTED}. Fix some in `params`.")
    outputs = Plan.of(study.scenario, study.outputs, study.factors.names)
    if outputs.integrates:
        study.time.required_end()

    request = study.time.request(options.draws, observations.end)
    budget = Budget(options.starts, options.draws, options.max_steps, request, study.seed)
    fit = calibrate(
        Predictor.of(observations, tuple(priors), job.backend, request), priors, budget, job.runner.progress
    )
    predictor, count = fit.posterior.predictor, fit.posterior.count
    job.note_steps(fit.step)
    result.warn(*doubts(fit), *(() if outputs.integrates else fit.step.late))
    job.effort["backend"] = predictor.evaluator.backend_used(fit.draws)
    job.effort |= {"draws": count.runs, "failed": count.failed}
    summary = Summary(
        engine="emcee",
        fit=_report_posterior(job, fit),
        errors=report_comparison(job, predictor, fit.best, _bands(fit, study.seed)),
    )
    result.charts["pairs"] = Chart(
        "The posterior of each value and of each pair. Red marks the best fit.",
        partial(fit_plots.pairs, draws=fit.draws, estimate=fit.estimate),
    )
    _describe(job, fit)
    if outputs.formulas:
        try:
            summary["outputs"] = _report_outputs(job, fit, outputs)
        except (InputError, RunError) as error:  # the fit itself stands
            result.warn(f"The outputs are left out. {error}")
    return summary


def _report_posterior(job: Job, fit: Fit) -> Estimates:
    result, chain, estimate, draws = job.result, fit.chain, fit.estimate, fit.draws
    names, quantiles = list(estimate), np.quantile(list(draws.values()), list(_LEVELS.values()), axis=1).T
    rows = list(zip(names, estimate.values(), *quantiles.T, fit.effective_size.astype(int), chain.r_hat, strict=True))
    title = f"The best fit and the posterior ({'converged' if chain.converged else 'not converged'})"
    result.tables["fit"] = Table(title, ["parameter", "estimate", *_LEVELS, "ess", "r_hat"], rows)
    correlations = [(name, *row) for name, row in zip(names, rank_correlations(fit.points), strict=True)]
    result.tables["correlations"] = Table("Rank correlations", ["parameter", *names], correlations, main=False)
    result.keep(("draw",), draws)
    result.coords["drawn"] = list(job.study.factors.names)  # a forecast has no use for the noise's own parameters
    for name, (low, _, high) in zip(job.study.factors.names, quantiles, strict=False):
        result.findings.append(
            f"{name} is estimated at {readable(estimate[name])}, and lies between {readable(low)} and "
            f"{readable(high)} with a posterior probability of 90%."
        )
    return Estimates(
        estimate=estimate,
        interval=dict(zip(names, quantiles[:, ::2], strict=True)),
        median=dict(zip(names, quantiles[:, 1], strict=True)),
        ess=dict(zip(names, fit.effective_size, strict=True)),
        r_hat=dict(zip(names, chain.r_hat, strict=True)),
        converged=chain.converged,
        walkers=chain.points.shape[1],
        log_likelihood=fit.posterior.log_likelihood(fit.posterior.predictor.run(fit.best))[0],
    )


def _bands(fit: Fit, seed: int) -> list[np.ndarray]:
    """Quantiles of simulated observations: the posterior's spread, and the noise on top of it."""
    predictor, random = fit.posterior.predictor, np.random.default_rng(seed)
    count = min(8192, _BAND_VALUES // predictor.evaluator.width)
    runs = predictor.run(fit.posterior.values(random.choice(fit.points, count)))
    return [
        np.quantile(entry.noise.sample(random, mean, scale), BAND_LEVELS, axis=1)
        for entry, mean, scale in predictor.predictions(runs)
    ]


def _report_outputs(job: Job, fit: Fit, plan: Plan) -> dict[str, dict[str, float]]:
    """The study's outputs, to `time.end`, at the best fit and over the posterior."""
    study, result, best = job.study, job.result, fit.peaks[0].point[None]

    def drawn(points: np.ndarray) -> dict[str, np.ndarray]:
        values = fit.posterior.values(np.concatenate([best, points]))
        return {name: values[name] for name in study.factors.names}

    evaluator, draws, time = Evaluator(plan, ONE_STEP, job.backend), drawn(fit.points), study.time
    if plan.integrates:
        step = settle(plan, job.backend, drawn(pilot_of(fit.points)), time.request(len(fit.points)))
        evaluator = step.evaluator
        result.warn(*step.warnings, *step.late)
    result.warn(*checks.of_steady_forms(job.study, plan, job.backend, draws))
    runs = evaluator.in_chunks(draws, job.runner)
    if (runs.status != OK).any():
        raise RunError(failure_report(evaluator, tuple(draws), count_failures(draws, runs.status)))
    samples = dict(zip(plan.formulas, runs.outputs[:, 1:], strict=True))
    rows = {name: _described(best, samples[name]) for name, best in zip(samples, runs.outputs[:, 0], strict=True)}
    result.warn(*never_held(samples, "Its quantiles are those of the other draws."))
    columns = ["estimate", *_LEVELS, *["undefined"] * any(row["undefined"] for row in rows.values())]
    title = f"Outputs to t = {time.end:g}" if plan.integrates else "Outputs"
    cells = [(name, *(row[column] for column in columns)) for name, row in rows.items()]
    result.tables["outputs"] = Table(title, ["output", *columns], cells)
    result.keep(("draw",), samples)
    return {name: {column: row[column] for column in columns} for name, row in rows.items()}


def _described(estimate: float, sample: np.ndarray) -> dict[str, float]:
    defined = sample[~np.isnan(sample)]
    quantiles = {name: np.quantile(defined, level) if len(defined) else np.nan for name, level in _LEVELS.items()}
    return {"estimate": estimate, **quantiles, "undefined": len(sample) - len(defined)}


def _describe(job: Job, fit: Fit) -> None:
    chain, observations = fit.chain, fit.posterior.predictor.observations
    noises = listed(f"{entry.name} {entry.noise.name.replace('_', ' ')}" for entry in observations.entries)
    estimated = "".join(f"; {name} had the prior {prior}" for name, prior in observations.noise_priors.items())
    job.result.methods += [
        f"Those distributions were the priors. The observations' noise was independent: {noises}{estimated}.",
        f"The best fit is the posterior's mode, found by Fisher scoring with automatic derivatives; {fit.agreeing} of "
        f"{fit.starts} starts reached it.",
        f"The {len(fit.points):,} posterior draws come from emcee {importlib.metadata.version('emcee')}: "
        f"{chain.points.shape[1]} walkers took {chain.steps:,} differential-evolution steps after {chain.burn_in:,} of "
        f"burn-in, and accepted {chain.acceptance:.0%} of them (seed {job.study.seed}).",
    ]
