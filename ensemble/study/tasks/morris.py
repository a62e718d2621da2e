"""task=morris: a cheap screening of many uncertain values."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import TypedDict

import numpy as np

from ensemble.errors import InputError, RunError, listed
from ensemble.evaluation.failures import count_failures
from ensemble.files import fields
from ensemble.report.plots import screening_plots
from ensemble.report.plots.index_plots import largest
from ensemble.report.result import Chart, Table
from ensemble.solve.runner import Tally
from ensemble.study.job import Job, refuse_if_too_large
from ensemble.study.study import Study
from ensemble.study.tasks.indices import ByOutput, tabulate, with_indices
from ensemble.uncertainty.morris import KINDS, MorrisDesign
from ensemble.uncertainty.statistics import varies

MAX_LEVELS = 1000
_TOO_WIDE = 0.25  # an interval, as a share of the largest mu_star


@dataclass(frozen=True)
class Options:
    levels: int

    @classmethod
    def read(cls, study: Study) -> "Options":
        levels = fields.whole(study.settings["morris"]["levels"], "morris.levels", 2, MAX_LEVELS)
        if levels % 2:
            raise InputError(f"morris.levels: an odd number visits the levels unevenly. Use {levels + 1}.")
        if study.n < 2:
            raise InputError("n: task=morris needs at least 2 paths. Use 20 or more.")
        return cls(levels)


class Summary(TypedDict):
    n: int  # the paths that were kept
    morris: ByOutput


def run(job: Job) -> Summary:
    study, result, factors, levels = job.study, job.result, job.factors(), Options.read(job.study).levels
    outputs, groups = list(study.outputs), list(factors.groups)
    held = (len(groups) + 1) * (4 * len(factors.names) + len(outputs)) + 300  # SALib's copies, and its bootstrap
    refuse_if_too_large(study.n, held, f"n: {study.n:,} paths", "Lower n: a few hundred are enough to screen.")
    evaluator = job.evaluator(factors.pilot(), draws=study.n * (len(groups) + 1))

    design = MorrisDesign.of(factors, study.n, levels, study.seed)
    runs = evaluator.in_chunks(draws := design.draws(), job.runner)
    job.count_runs(evaluator, factors.names, tally := count_failures(draws, runs.status))
    kept = np.asarray(~runs.status.reshape(study.n, -1).any(axis=1))
    if kept.sum() < 2:
        raise RunError("Nearly every path has a failed run, so there are no effects. Narrow the ranges in `uncertain`.")
    tally["undefined"] = np.isnan(runs.outputs[:, kept.repeat(len(groups) + 1)]).sum(axis=1)
    effects = {kind: np.full((len(outputs), len(groups)), np.nan) for kind in KINDS}
    for row, y in enumerate(runs.outputs.reshape(len(outputs), study.n, -1)):
        if varies(y[kept], job.backend.precision):
            for kind, values in design.effects(y, kept).items():
                effects[kind][row] = values

    result.methods.append(
        f"Elementary effects (Morris, 1991) were computed with SALib on {kept.sum():,} paths through a grid of "
        f"{levels} levels (seed {study.seed}), with bootstrap 95% intervals for the mean absolute effect."
    )
    if design.unbounded:
        result.warn(
            f"The range of {listed(design.unbounded)} has no end, so the grid avoids the quantiles 0 and 1: it runs "
            f"from {0.5 / levels:g} to {1 - 0.5 / levels:g}, and the effects are changes over that span."
        )
    return Summary(n=int(kept.sum()), morris=_report(job, outputs, groups, effects, tally))


def _report(
    job: Job, outputs: list[str], groups: list[str], effects: Mapping[str, np.ndarray], tally: Tally
) -> ByOutput:
    result = job.result
    summary, rows = tabulate(result, outputs, groups, effects, effects["mu_star"])
    for row, output in with_indices(job, effects["mu_star"], tally, "Morris effects"):
        own = {kind: effects[kind][row] for kind in KINDS}
        if own["mu_star_conf"].max() > _TOO_WIDE * own["mu_star"].max():
            result.warn(f"n is too small to rank the effects on {output}: their intervals are wide. Raise n.")
        leaders = listed(f"{groups[index]} ({own['mu_star'][index]:.3g})" for index in largest(own["mu_star"], 3))
        result.findings.append(f"The largest mean absolute effects on {output} are those of {leaders}.")
    title = "Morris effects: mean (mu), mean absolute (mu_star) with its 95% half-width, and spread (sigma)"
    result.tables["morris"] = Table(title, ["output", "parameter", *KINDS], rows)
    draw = partial(screening_plots.morris_bars, outputs=outputs, names=groups, effects=effects)
    result.charts["morris"] = Chart("Morris effects on each output, in its own units, with 95% intervals.", draw)
    return summary
