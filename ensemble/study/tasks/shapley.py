"""task=shapley: shares of each output's variance that add up to 1, also where the uncertain values are dependent."""

from dataclasses import dataclass
from functools import partial
from typing import TypedDict

import numpy as np

from ensemble.errors import InputError, listed
from ensemble.evaluation.evaluator import OK, Evaluator
from ensemble.files import fields
from ensemble.report.plots import index_plots
from ensemble.report.result import Chart, Table
from ensemble.study.job import Job
from ensemble.study.study import Study
from ensemble.study.tasks.given_draws import read_draws
from ensemble.study.tasks.indices import ByOutput, count_points, report_convergence, tabulate, with_indices
from ensemble.uncertainty import given
from ensemble.uncertainty.factors import Factors
from ensemble.uncertainty.refinement import Refinement
from ensemble.uncertainty.replicates import REPLICATES
from ensemble.uncertainty.sampling import GivenDraws
from ensemble.uncertainty.sequence import BITS
from ensemble.uncertainty.shapley import AllSubsets, SampledOrders, ShapleyDesign, ShapleyOutcome, shapley_effects

ALL_SUBSETS_UP_TO, MAX_FOR_ALL_SUBSETS = 8, 12  # groups
MAX_CORRELATED = 200
FEWEST_GIVEN, ENOUGH_GIVEN = 10, 500  # rows, beyond one for each value
_MOST_GIVEN_RUNS = 2**14
_TOO_WIDE = 0.05
_BADLY_DESCRIBED = "The effects are those of that distribution, so they may mislead. task=importance needs no such fit."


@dataclass(frozen=True)
class Options:
    n: int  # rounded up to a power of two
    subsets: str
    tolerance: float | None

    @classmethod
    def read(cls, study: Study) -> "Options":
        keys, n = study.settings["shapley"], fields.whole(study.n, "n", 1, 2**BITS)
        return cls(
            max(REPLICATES, 1 << (n - 1).bit_length()),
            fields.choice(keys["subsets"], "shapley.subsets", ("auto", "all", "sampled")),
            None if keys["tolerance"] is None else fields.positive(keys["tolerance"], "shapley.tolerance"),
        )


class Summary(TypedDict):
    n: int  # the base points reached
    subsets: str  # all or sampled
    shapley: ByOutput


def run(job: Job) -> Summary:
    study, options, sample = job.study, Options.read(job.study), read_draws(job)
    factors = _fitted(job, sample) if sample else job.factors()
    design = _design(factors, options.subsets)
    evaluator = job.evaluator(sample.pilot() if sample else factors.pilot(), draws=options.n * design.runs_each)

    refinement = Refinement(options.n, REPLICATES, options.tolerance, study.on_failure, "effect", len(study.outputs))
    outcome = shapley_effects(evaluator, design, study.seed, refinement, job.runner)
    count_points(job, evaluator, factors.names, outcome)
    if sample:
        _compare_with_sample(job, evaluator, sample, outcome)
    is_exact = isinstance(design, AllSubsets)
    job.result.methods.append(
        f"Shapley effects (Owen, 2014) were estimated from {outcome.tally['runs']:,} runs: "
        f"{'every subset of the values' if is_exact else 'a random order of the values and its reverse'} at each of "
        f"{outcome.points:,} points from {REPLICATES} independent scramblings of the Sobol sequence "
        f"(seed {study.seed}). The 95% intervals come from the jackknife over the scramblings."
    )
    effects = _report(job, list(factors.groups), outcome)
    if options.tolerance:
        report_convergence(job, outcome, list(factors.groups), options.tolerance, "Shapley effect")
    return Summary(n=outcome.points, subsets="all" if is_exact else "sampled", shapley=effects)


def _design(factors: Factors, subsets: str) -> ShapleyDesign:
    groups = len(factors.groups)
    if subsets == "all" and groups > MAX_FOR_ALL_SUBSETS:
        raise InputError(
            f"shapley.subsets: `all` takes up to {MAX_FOR_ALL_SUBSETS} values or groups, not {groups}. Use `sampled`."
        )
    _check_correlated(len(factors.correlated))
    is_exact = subsets == "all" or (subsets == "auto" and groups <= ALL_SUBSETS_UP_TO)
    return AllSubsets(factors) if is_exact else SampledOrders(factors)


def _check_correlated(count: int) -> None:
    if count > MAX_CORRELATED:
        raise InputError(
            f"task=shapley takes up to {MAX_CORRELATED} correlated values, not {count}. Screen with task=importance."
        )


def _fitted(job: Job, sample: GivenDraws) -> Factors:
    _check_correlated(size := len(sample.names))
    if sample.count < size + FEWEST_GIVEN:
        raise InputError(
            f"draws: {sample.count} rows are too few to tell how the values depend on one another. Give at least "
            f"{size + FEWEST_GIVEN}, and better some thousands."
        )
    factors, missed = given.fitted(sample.columns, job.study.seed)
    job.result.methods.append(
        "To draw some values given the others, a Gaussian copula was fitted to the sample: each value kept the "
        "sample's own distribution, and their normal scores its correlations. The intervals leave out the error of "
        "that fit."
    )
    if sample.count < size + ENOUGH_GIVEN:
        job.result.warn(
            f"`draws` has only {sample.count} rows, so other rows could give effects well outside these intervals. "
            "Give some thousands."
        )
    if missed:
        pairs = listed((f"{first} and {second}" for first, second in missed), 3)
        job.result.warn(
            f"A Gaussian copula describes the given draws badly: it misses how {pairs} depend on each other, as with "
            f"a bend or several modes. {_BADLY_DESCRIBED}"
        )
    return factors


def _compare_with_sample(job: Job, evaluator: Evaluator, sample: GivenDraws, outcome: ShapleyOutcome) -> None:
    """Warn of outputs that the fitted distribution spreads otherwise than the given draws do."""
    rows = np.random.default_rng(job.study.seed).permutation(sample.count)[:_MOST_GIVEN_RUNS]
    runs = evaluator.in_chunks({name: column[rows] for name, column in sample.columns.items()}, job.runner)
    for row, (output, y) in enumerate(zip(job.study.outputs, runs.outputs[:, runs.status == OK], strict=True)):
        mean, variance = outcome.mean[row], outcome.variance[row]
        if y.size and np.isfinite(outcome.indices["effect"][row]).all() and not given.describes(y, mean, variance):
            job.result.warn(
                f"A Gaussian copula describes the given draws badly: with it {output} has the mean {mean:.4g} and the "
                f"sd {np.sqrt(variance):.4g}, and with them {y.mean():.4g} and {y.std():.4g}. {_BADLY_DESCRIBED}"
            )


def _report(job: Job, groups: list[str], outcome: ShapleyOutcome) -> ByOutput:
    result, outputs = job.result, list(job.study.outputs)
    effects, errors = outcome.indices["effect"], outcome.indices["effect_conf"]
    summary, rows = tabulate(result, outputs, groups, outcome.indices, effects)
    for row, output in with_indices(job, effects, outcome.tally, "Shapley effects"):
        if errors[row].max() > _TOO_WIDE:
            result.warn(f"n is too small for the effects on {output}: their intervals are wide. Raise n.")
        leaders = (
            f"{groups[i]} ({effects[row, i]:.1%} ± {errors[row, i]:.1%})" for i in index_plots.largest(effects[row], 3)
        )
        result.findings.append(f"The largest shares of the variance of {output} are those of {listed(leaders)}.")
    title = "Shapley effects: shares of the variance that add up to 1, with the half-widths of their 95% intervals"
    result.tables["shapley"] = Table(title, ["output", "parameter", *outcome.indices], rows, decimals=4)
    draw = partial(index_plots.bars, outputs=outputs, names=groups, indices=outcome.indices, kinds={"effect": ""})
    result.charts["shapley"] = Chart("Shapley effects on each output, with 95% intervals.", draw)
    return summary
