"""task=prcc: the direction and strength of each uncertain value's monotone effect."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import TypedDict

import numpy as np

from ensemble.arrays import Raw
from ensemble.errors import InputError, RunError, listed
from ensemble.evaluation.evaluator import OK, Evaluator
from ensemble.evaluation.failures import count_failures
from ensemble.model.dynamics import Arrays
from ensemble.report.plots import screening_plots
from ensemble.report.plots.index_plots import largest
from ensemble.report.plots.screening_plots import SIGNIFICANCE
from ensemble.report.result import Chart, Table
from ensemble.solve.runner import Tally
from ensemble.study.job import Job, refuse_if_too_large
from ensemble.study.tasks.indices import ByOutput, tabulate, tabulate_over_time, with_indices
from ensemble.uncertainty.prcc import (
    SPARE_DRAWS,
    Correlations,
    coefficients,
    critical_coefficient,
    latin_hypercube,
    partial_correlations,
    rank_residuals,
    ranks,
)
from ensemble.uncertainty.statistics import varies

KINDS = ("coefficient", "p_value")
_POOR_FIT = 0.6
_MOST_DOTS = 1500


@dataclass(frozen=True)
class Options:
    series: Mapping[str, Raw]

    @classmethod
    def read(cls, job: Job) -> "Options":
        study, series = job.study, job.over_time(job.study.settings["prcc"]["over_time"], "prcc.over_time")
        if study.n < (fewest := len(study.factors.names) + SPARE_DRAWS):
            raise InputError(
                f"n: {study.n} draws are too few for task=prcc, which needs {SPARE_DRAWS} more than there are "
                f"uncertain values. Use at least {fewest}, and better 1000."
            )
        over_time = len(series) and len(series) * len(study.time.save_times())
        held = 6 * len(study.factors.names) + len(study.outputs) + over_time  # ranking makes copies
        refuse_if_too_large(study.n, held, f"n: {study.n:,} draws", "Lower n: a few thousand are enough.")
        return cls(series)


class Summary(TypedDict):
    prcc: ByOutput


def run(job: Job) -> Summary:
    study, factors, options, names = job.study, job.factors(), Options.read(job), list(job.study.factors.names)
    evaluator = job.evaluator(factors.pilot(), options.series, "prcc.over_time")

    runs = evaluator.in_chunks(draws := factors.transform(latin_hypercube(len(names), study.n, study.seed)), job.runner)
    job.count_runs(evaluator, names, tally := count_failures(draws, runs.status))
    kept = np.asarray(runs.status) == OK
    draws, y = {name: row[kept] for name, row in draws.items()}, np.asarray(runs.outputs)[:, kept]
    x = _ranks_of_inputs(draws)
    job.result.methods.append(
        f"Partial rank correlation coefficients were computed on {kept.sum():,} draws from a Latin hypercube "
        f"(seed {study.seed}). The p-values are from two-sided t tests, not adjusted for multiple testing."
    )
    if options.series:
        _report_over_time(job, evaluator, x, np.asarray(runs.series), kept)
    if not study.outputs:
        return Summary(prcc={})
    nothing = np.full(len(names), np.nan)
    undefined = Correlations(nothing, nothing, np.zeros(len(names), bool), np.nan)
    ranked = {name: ranks(row) for name, row in zip(study.outputs, y, strict=True) if varies(row, study.precision)}
    found = {name: partial_correlations(x, ranked[name]) if name in ranked else undefined for name in study.outputs}
    summary = _report(job, names, found, tally | {"undefined": np.isnan(y).sum(axis=1)})
    _add_scatters(job, found, draws, y, {name: rank_residuals(x, row, _MOST_DOTS) for name, row in ranked.items()})
    return Summary(prcc=summary)


def _ranks_of_inputs(draws: Arrays) -> np.ndarray:
    values = np.array(list(draws.values()))
    if values.shape[1] < len(values) + SPARE_DRAWS:
        raise RunError(f"Only {values.shape[1]} runs are left, too few for PRCC. Narrow the ranges in `uncertain`.")
    if fixed := [name for name, row in zip(draws, values, strict=True) if not np.ptp(row)]:
        raise RunError(f"{listed(fixed)} has the same value in every run, so it has no ranks. Raise n.")
    if np.linalg.matrix_rank((x := ranks(values)) @ x.T, hermitian=True) < len(x):
        raise RunError("The ranks of one value follow from the others' in these draws, so there is no PRCC. Raise n.")
    return x


def _report(job: Job, names: list[str], found: Mapping[str, Correlations], tally: Tally) -> ByOutput:
    result = job.result
    values = {kind: np.array([getattr(own, kind) for own in found.values()]) for kind in KINDS}
    summary, rows = tabulate(result, list(found), names, values, np.abs(values["coefficient"]))
    for _, output in with_indices(job, values["coefficient"], tally, "rank correlations"):
        _judge(job, output, names, found[output])
    result.tables["prcc"] = Table("Partial rank correlation coefficients", ["output", "parameter", *KINDS], rows)
    draw = partial(
        screening_plots.correlations,
        outputs=list(found),
        names=names,
        values=values["coefficient"],
        p_values=values["p_value"],
    )
    result.charts["prcc"] = Chart("Partial rank correlation of each output with each uncertain value.", draw)
    return summary


def _judge(job: Job, output: str, names: list[str], own: Correlations) -> None:
    result, order = job.result, largest(np.abs(own.coefficient))
    instead = "task=shapley" if job.study.factors.copula else "task=sobol"
    if own.turns.any():
        result.warn(
            f"{output} is not monotone in {listed(np.array(names)[own.turns])}: it both rises and falls, so PRCC "
            f"understates the effect. Use {instead}."
        )
    elif own.explained < _POOR_FIT:
        result.warn(
            f"Monotone effects explain only {own.explained:.0%} of the variance in the rank of {output}, so PRCC "
            f"may miss what drives it. Use {instead}."
        )
    if leaders := [f"{names[i]} ({own.coefficient[i]:+.2f})" for i in order[:3] if own.p_value[i] < SIGNIFICANCE]:
        result.findings.append(f"The strongest partial rank correlations of {output} are with {listed(leaders)}.")


def _add_scatters(
    job: Job,
    found: Mapping[str, Correlations],
    draws: Arrays,
    y: np.ndarray,
    residuals: Mapping[str, tuple[np.ndarray, np.ndarray]],
) -> None:
    priorities = {output: np.abs(own.coefficient) + own.turns for output, own in found.items()}
    draw = partial(screening_plots.scatters, names=list(draws), priorities=priorities)
    x = np.array([row[:_MOST_DOTS] for row in draws.values()])
    values = {output: (x, np.broadcast_to(row[:_MOST_DOTS], x.shape)) for output, row in zip(found, y, strict=True)}
    job.result.charts["prcc_scatter"] = Chart(
        "Each output against the values in which it is not monotone, and then those that it follows most closely. "
        "At most six outputs are shown.",
        partial(draw, dots=values),
    )
    if residuals:
        job.result.charts["prcc_residuals"] = Chart(
            "The same as ranks, less what the other values explain of each. PRCC is the correlation of these dots. The "
            "line follows their mean: where it both rises and falls, the relation is not monotone.",
            partial(draw, dots=residuals, are_residuals=True),
        )


def _report_over_time(job: Job, evaluator: Evaluator, x: np.ndarray, courses: np.ndarray, kept: np.ndarray) -> None:
    result, names = job.result, list(job.study.factors.names)
    series, times = list(evaluator.plan.series), evaluator.grid.save_times
    found = np.full((len(KINDS), len(times), len(series), len(names)), np.nan)
    for time, values in enumerate(courses):
        if varying := [row for row, y in enumerate(values[:, kept]) if varies(y, job.study.precision)]:
            found[:, time, varying] = coefficients(x, ranks(values[varying][:, kept]))
    over_time = dict(zip(KINDS, found, strict=True))
    result.tables["prcc_over_time"] = tabulate_over_time(job, evaluator, names, over_time, "Partial rank correlations")
    critical = critical_coefficient(x, SIGNIFICANCE)
    draw = partial(
        screening_plots.correlations_over_time,
        series=series,
        names=names,
        times=times,
        values=found[0],
        critical=critical,
    )
    result.charts["prcc_over_time"] = Chart(
        f"Partial rank correlations over time. Those in the grey band are not significant (p ≥ {SIGNIFICANCE}).", draw
    )
