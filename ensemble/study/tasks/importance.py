"""task=importance: three measures of each uncertain value's influence, from one plain sample."""

from functools import partial
from typing import TypedDict

import numpy as np

from ensemble.errors import InputError, RunError, listed
from ensemble.evaluation.evaluator import OK
from ensemble.evaluation.failures import count_failures
from ensemble.report.plots import index_plots
from ensemble.report.result import Chart, Table
from ensemble.solve.runner import Tally
from ensemble.study.job import Job, refuse_if_too_large
from ensemble.study.tasks.given_draws import read_draws
from ensemble.study.tasks.indices import ByOutput, tabulate, with_indices
from ensemble.uncertainty.importance import FEWEST_DRAWS, KINDS, importance
from ensemble.uncertainty.sampling import RandomDraws, Source
from ensemble.uncertainty.statistics import varies

_NOISE = "(noise)"
_LEGEND = {
    "S1": "first order (share of the variance)",
    "delta": "delta (shift of the density)",
    "pawn": "PAWN (shift of the CDF)",
}
_WORKING_COPIES = 20  # of one column
_TOO_NOISY = 0.1


class Summary(TypedDict):
    importance: ByOutput
    importance_noise: dict[str, dict[str, float]]  # by output and kind: what a value with no influence gets


def run(job: Job) -> Summary:
    study, result, source, outputs = job.study, job.result, _source(job), list(job.study.outputs)
    evaluator = job.evaluator(source.pilot(), draws=source.count)

    runs = evaluator.in_chunks(draws := source.draws(0, source.count, np), job.runner)
    job.count_runs(evaluator, source.names, tally := count_failures(draws, runs.status))
    if (kept := runs.status == OK).sum() < FEWEST_DRAWS:
        raise RunError(f"Only {kept.sum()} runs are left, too few for task=importance. Narrow the ranges of the draws.")
    x, y = [np.asarray(row)[kept] for row in draws.values()], np.asarray(runs.outputs)[:, kept]
    found = _measure(job, [*x, np.random.default_rng([study.seed, 1]).random(kept.sum())], y)

    result.methods.append(
        f"From those {kept.sum():,} runs, SALib's estimators gave first-order indices and Borgonovo's delta (Plischke "
        "et al., 2013), the latter less its bootstrap bias, and the median PAWN index over 10 slices (Pianosi and "
        "Wagener, 2018). A random number that the model does not use showed their noise."
    )
    result.keep(("draw",), draws)
    result.keep(("draw",), dict(zip(outputs, np.where(kept, runs.outputs, np.nan), strict=True)))
    result.coords["drawn"] = list(draws)
    noise = {output: {kind: found[kind][row, -1] for kind in KINDS} for row, output in enumerate(outputs)}
    measures = _report(job, list(draws), found, tally | {"undefined": np.isnan(y).sum(axis=1)})
    return Summary(importance=measures, importance_noise=noise)


def _source(job: Job) -> Source:
    study, given = job.study, read_draws(job)
    source: Source = given or RandomDraws(job.factors(), study.n, study.seed)
    if not given:
        job.result.methods.append(f"They were drawn at random, with seed {study.seed}.")
    what = f"{'draws' if given else 'n'}: {source.count:,} draws"
    if source.count < FEWEST_DRAWS:
        raise InputError(
            f"{what} are too few for task=importance. Use at least {FEWEST_DRAWS}, and better some thousands."
        )
    held = 3 * (len(source.names) + len(study.outputs)) + _WORKING_COPIES
    refuse_if_too_large(source.count, held, what, "Use fewer: some ten thousands are enough.")
    return source


def _measure(job: Job, x: list[np.ndarray], y: np.ndarray) -> dict[str, np.ndarray]:
    """Each of `KINDS` over (output, input)."""
    found = np.full((len(y), len(x), len(KINDS)), np.nan)
    pairs = [
        (row, column) for row in range(len(y)) if varies(y[row], job.backend.precision) for column in range(len(x))
    ]
    for done, (row, column) in enumerate(pairs, 1):
        found[row, column] = importance(x[column], y[row], job.study.seed) if np.ptp(x[column]) else 0
        job.runner.progress(done, len(pairs))
    return dict(zip(KINDS, np.moveaxis(found, -1, 0), strict=True))


def _report(job: Job, names: list[str], found: dict[str, np.ndarray], tally: Tally) -> ByOutput:
    """The last column of each array is the noise."""
    result, outputs = job.result, list(job.study.outputs)
    own = {kind: values[:, :-1] for kind, values in found.items()}
    summary, rows = tabulate(result, outputs, names, own, own["delta"])
    for row, output in reversed(list(enumerate(outputs))):
        rows.insert((row + 1) * len(names), (output, _NOISE, *(found[kind][row, -1] for kind in KINDS)))
    for row, output in with_indices(job, own["delta"], tally, "measures of importance"):
        if max(found[kind][row, -1] for kind in KINDS) > _TOO_NOISY:
            result.warn(f"Noise alone gets an importance above {_TOO_NOISY} for {output}. Use more draws.")
        leaders = listed(f"{names[i]} ({own['delta'][row, i]:.2f})" for i in index_plots.largest(own["delta"][row], 3))
        result.findings.append(
            f"By delta, {output} moves most with {leaders}; noise gets {found['delta'][row, -1]:.2f}."
        )
    title = f"Importance: first-order index (S1), Borgonovo's delta, and PAWN. {_NOISE} has no influence"
    result.tables["importance"] = Table(title, ["output", "parameter", *KINDS], rows, decimals=4)
    draw = partial(
        index_plots.bars, outputs=outputs, names=[*names, _NOISE], indices=found, kinds=_LEGEND, meaning="importance"
    )
    caption = f"Three measures of each value's importance. {_NOISE} is a random number that the model does not use."
    result.charts["importance"] = Chart(caption, draw)
    return summary
