"""task=prcc: the direction and strength of each uncertain value's monotone effect."""

from collections.abc import Mapping
from functools import partial
from typing import TypedDict

import numpy as np

from ensemble.errors import InputError, RunError, listed
from ensemble.evaluation.failures import count_failures
from ensemble.report.plots import screening_plots
from ensemble.report.plots.index_plots import largest
from ensemble.report.result import Chart, Table
from ensemble.study.job import Job, refuse_if_too_large
from ensemble.study.tasks.indices import ByOutput, tabulate
from ensemble.uncertainty.prcc import SPARE_DRAWS, Correlations, latin_hypercube, partial_correlations, ranks
from ensemble.uncertainty.sobol import CONSTANT

KINDS = ("coefficient", "p_value")
_POOR_FIT = 0.6


class Summary(TypedDict):
    prcc: ByOutput


def run(job: Job) -> Summary:
    study, result, factors = job.study, job.result, job.factors()
    names, fewest = list(factors.names), len(factors.names) + SPARE_DRAWS
    if study.n < fewest:
        raise InputError(
            f"n: {study.n} draws are too few for task=prcc, which needs {SPARE_DRAWS} more than there are uncertain "
            f"values. Use at least {fewest}, and better 1000."
        )
    held = 6 * len(names) + len(study.outputs)  # ranking makes copies
    refuse_if_too_large(study.n, held, f"n: {study.n:,} draws", "Lower n: a few thousand are enough.")
    evaluator = job.evaluator(factors.pilot())

    unit = latin_hypercube(len(names), study.n, study.seed)
    runs = evaluator.in_chunks(draws := factors.transform(unit), job.runner)
    job.count_runs(evaluator, names, count_failures(draws, runs.status))
    if (kept := runs.status == 0).sum() < fewest:
        raise RunError(f"Only {kept.sum()} runs are left, too few for PRCC. Narrow the ranges in `uncertain`.")
    x, outputs = ranks(unit[:, kept]), dict(zip(study.outputs, runs.outputs[:, kept], strict=True))
    nothing = np.full(len(names), np.nan)
    undefined = Correlations(nothing, nothing, np.zeros(len(names), bool), np.nan)
    noise = CONSTANT[job.backend.precision]
    found = {
        output: partial_correlations(x, ranks(y)) if y.std() > noise * abs(y.mean()) else undefined
        for output, y in outputs.items()
    }

    result.methods.append(
        f"Partial rank correlation coefficients were computed on {kept.sum():,} draws from a Latin hypercube "
        f"(seed {study.seed}). The p-values are from two-sided t tests, not adjusted for multiple testing."
    )
    summary = _report(job, names, found)
    priorities = np.array([np.abs(own.coefficient) + own.turns for own in found.values()])
    kept_draws = {name: row[kept] for name, row in draws.items()}
    result.charts["prcc_scatter"] = Chart(
        "Each output against the values in which it is not monotone, and then those that it follows most closely. "
        "At most six outputs are shown.",
        partial(screening_plots.scatters, outputs=outputs, draws=kept_draws, priorities=priorities),
    )
    return Summary(prcc=summary)


def _report(job: Job, names: list[str], found: Mapping[str, Correlations]) -> ByOutput:
    result = job.result
    values = {kind: np.array([getattr(own, kind) for own in found.values()]) for kind in KINDS}
    summary, rows = tabulate(result, list(found), names, values, np.abs(values["coefficient"]))
    for output, own in found.items():
        _judge(job, output, names, own, largest(np.abs(own.coefficient)))
    result.tables["prcc"] = Table("Partial rank correlation coefficients", ["output", "parameter", *KINDS], rows)
    draw = partial(
        screening_plots.signed_bars,
        outputs=list(found),
        names=names,
        values=values["coefficient"],
        meaning="PRCC",
        least=1,
    )
    result.charts["prcc"] = Chart("Partial rank correlation of each output with each uncertain value.", draw)
    return summary


def _judge(job: Job, output: str, names: list[str], own: Correlations, order: np.ndarray) -> None:
    result = job.result
    if np.isnan(own.explained):
        result.warn(f"{output} is the same in every draw, so it has no rank correlations.")
        return
    if own.turns.any():
        result.warn(
            f"{output} is not monotone in {listed(np.array(names)[own.turns])}: it both rises and falls, so PRCC "
            "understates the effect. Use task=sobol."
        )
    elif own.explained < _POOR_FIT:
        result.warn(
            f"Monotone effects explain only {own.explained:.0%} of the variance in the rank of {output}, so PRCC "
            "may miss what drives it. Use task=sobol."
        )
    if leaders := [f"{names[i]} ({own.coefficient[i]:+.2f})" for i in order[:3] if own.p_value[i] < 0.05]:
        result.findings.append(f"The strongest partial rank correlations of {output} are with {listed(leaders)}.")
