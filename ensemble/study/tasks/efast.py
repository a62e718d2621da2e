"""task=efast: first-order and total indices from the spectrum of each output along curves through the ranges."""

from dataclasses import dataclass
from functools import partial
from typing import TypedDict

import numpy as np

from ensemble.errors import InputError, RunError, listed
from ensemble.evaluation.failures import failure_report
from ensemble.files import fields
from ensemble.report.plots import index_plots
from ensemble.report.result import Chart, Table
from ensemble.solve.runner import Tally
from ensemble.study.job import Job, refuse_if_too_large
from ensemble.study.study import Study
from ensemble.study.tasks.indices import ByOutput, tabulate, with_indices
from ensemble.uncertainty.efast import KINDS, FastDesign, fast_indices

MAX_HARMONICS = 100
_LEAST_SEEN = 0.95
_UNEVEN = 1.25  # the ratio of two curves' variances
_WORKING_COPIES = 24  # of one output's curve, in the Fourier transform of an awkward length


@dataclass(frozen=True)
class Options:
    harmonics: int

    @classmethod
    def read(cls, study: Study) -> "Options":
        return cls(fields.whole(study.settings["efast"]["harmonics"], "efast.harmonics", 1, MAX_HARMONICS))


class Summary(TypedDict):
    n: int  # the points of each curve
    efast: ByOutput


def run(job: Job) -> Summary:
    study, factors = job.study, job.factors()
    design = FastDesign(factors, study.n, Options.read(study).harmonics, study.seed)
    _check_design(job, design)
    evaluator = job.evaluator(factors.pilot(), draws=study.n * len(factors.names))

    (first, total, variances), tally = fast_indices(evaluator, design, job.runner)
    if tally["failed"]:
        report = failure_report(evaluator, factors.names, tally)
        raise RunError(f"{report} A curve of task=efast cannot lose a run; task=sobol can, with on_failure=drop.")
    job.count_runs(evaluator, factors.names, tally)
    job.result.methods.append(
        f"Indices were estimated from {tally['runs']:,} runs by the extended Fourier amplitude sensitivity test "
        f"(Saltelli et al., 1999): one curve of {study.n:,} points for each value, with {design.harmonics} harmonics "
        f"and a random phase (seed {study.seed})."
    )
    return Summary(n=study.n, efast=_report(job, list(factors.names), {"S1": first, "ST": total}, variances, tally))


def _check_design(job: Job, design: FastDesign) -> None:
    factors, n = design.factors, design.n
    if n <= (least := 4 * design.harmonics**2):
        raise InputError(
            f"n: task=efast needs more than {least} points on a curve. Use at least {design.fewest_points}."
        )
    refuse_if_too_large(n, len(job.study.outputs) + _WORKING_COPIES, f"n: {n:,} points", "Lower n, or use task=sobol.")
    if n < design.fewest_points:
        job.result.warn(
            f"n is so small that some values move in step along a curve, which distorts the indices. Use at least "
            f"{design.fewest_points:,}."
        )
    if len(factors.groups) < len(factors.names):
        job.result.warn("task=efast has no groups, so each value stands alone. task=sobol has them.")
    if missed := {name: share for name, share in design.share_seen().items() if share < _LEAST_SEEN}:
        job.result.warn(
            f"The distribution of {listed(missed)} has jumps or a long tail, so S1 may miss "
            f"{1 - min(missed.values()):.0%} of its effect. Raise efast.harmonics, or use task=sobol."
        )


def _report(
    job: Job, names: list[str], indices: dict[str, np.ndarray], variances: np.ndarray, tally: Tally
) -> ByOutput:
    result, outputs, total = job.result, list(job.study.outputs), indices["ST"]
    summary, rows = tabulate(result, outputs, names, indices, total)
    for row, output in with_indices(job, total, tally, "eFAST indices"):
        if variances[row].max() > _UNEVEN * variances[row].min():
            result.warn(
                f"The curves disagree on the variance of {output}, from {variances[row].min():.3g} to "
                f"{variances[row].max():.3g}, so its indices are unreliable. Raise n, or use task=sobol."
            )
        leaders = listed(f"{names[i]} ({total[row, i]:.1%})" for i in index_plots.largest(total[row], 3))
        result.findings.append(f"The variance of {output} depends most on {leaders}, interactions included.")
    title = "eFAST indices: first-order (S1) and total (ST)"
    result.tables["efast"] = Table(title, ["output", "parameter", *KINDS], rows, decimals=4)
    draw = partial(index_plots.bars, outputs=outputs, names=names, indices=indices)
    result.charts["efast"] = Chart("eFAST indices of each output.", draw)
    return summary
