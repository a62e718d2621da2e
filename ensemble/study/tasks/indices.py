"""What the sensitivity tasks share: reporting numbers that belong to an output and an uncertain value."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from ensemble.errors import RunError, listed
from ensemble.evaluation.evaluator import Evaluator
from ensemble.report.plots.index_plots import convergence, largest
from ensemble.report.result import Chart, Result, Table
from ensemble.solve.runner import Tally
from ensemble.study.job import Job
from ensemble.uncertainty.refinement import Outcome
from ensemble.uncertainty.replicates import widest_interval

SECOND_ARGUMENT = "give first() a second argument, as in first(condition, 999)."

# By output, kind of index, and uncertain value. An index of pairs goes one level deeper.
ByOutput = dict[str, dict[str, Mapping[str, float | Mapping[str, float]]]]


def tabulate(
    result: Result, outputs: Sequence[str], names: Sequence[str], indices: Mapping[str, np.ndarray], sizes: np.ndarray
) -> tuple[ByOutput, list[tuple[object, ...]]]:
    """Store arrays over (output, name). Give them for the summary, and as rows with the largest `sizes` first."""
    result.coords |= {"output": list(outputs), "param": list(names)}
    result.arrays |= {kind: (("output", "param"), values) for kind, values in indices.items()}
    summary: ByOutput = {
        output: {kind: dict(zip(names, values[row], strict=True)) for kind, values in indices.items()}
        for row, output in enumerate(outputs)
    }
    return summary, [
        (output, names[index], *(values[row, index] for values in indices.values()))
        for row, output in enumerate(outputs)
        for index in largest(sizes[row], len(names))
    ]


def tabulate_over_time(
    job: Job, evaluator: Evaluator, names: Sequence[str], indices: Mapping[str, np.ndarray], what: str
) -> Table:
    """Store arrays over (time, series, name), warn of the times at which they are undefined, and give their table."""
    result, series, times = job.result, list(evaluator.plan.series), evaluator.grid.save_times
    result.coords |= {"time": times, "series": series, "param": list(names)}
    result.arrays |= {f"{kind}_over_time": (("time", "series", "param"), values) for kind, values in indices.items()}
    first = next(iter(indices.values()))
    for name, undefined in zip(series, np.isnan(first[..., 0]).T, strict=True):
        if when := listed((f"{t:g}" for t in times[undefined]), 3):
            result.warn(f"{name} is the same in every draw at t = {when}, so it has no indices there.")
    rows = [
        (times[i], series[j], names[k], *(values[i, j, k] for values in indices.values()))
        for i, j, k in np.ndindex(first.shape)
    ]
    return Table(f"{what} over time", ["t", "series", "parameter", *indices], rows, main=False)


def with_indices(job: Job, values: np.ndarray, tally: Tally, what: str) -> Iterator[tuple[int, str]]:
    """The outputs that have `values`, with their rows. A warning says why each of the others has none."""
    for row, output in enumerate(job.study.outputs):
        if undefined := "undefined" in tally and tally["undefined"][row]:
            job.result.warn(
                f"{output} is undefined in {undefined:,} of {tally['runs']:,} runs, in which its condition never "
                f"holds, so it has no {what}. To get them, {SECOND_ARGUMENT}"
            )
        elif np.isnan(values[row]).all():
            job.result.warn(f"{output} is the same in every draw, so it has no {what}.")
        else:
            yield row, output


def count_points(job: Job, evaluator: Evaluator, drawn: Sequence[str], outcome: Outcome) -> None:
    job.count_runs(evaluator, drawn, outcome.tally)
    if outcome.kept < 2:
        raise RunError(
            "Nearly every base point has a failed run, so there are no indices. Narrow the ranges in `uncertain`."
        )


def report_convergence(job: Job, outcome: Outcome, groups: list[str], tolerance: float, meaning: str) -> None:
    result, history, widest = job.result, outcome.history, widest_interval(outcome.indices)
    if widest > tolerance:
        result.warn(
            f"n was reached with an interval of ±{widest:.2g}, wider than {job.study.task}.tolerance = {tolerance:g}. "
            "Raise n."
        )
    rows = [(int(points), width) for points, width in history[:, :2]]
    result.tables["convergence"] = Table("Convergence", ["base points", "widest half-width"], rows)
    outputs = list(job.study.outputs)
    draw = partial(convergence, outputs=outputs, names=groups, history=history, tolerance=tolerance, meaning=meaning)
    result.charts["convergence"] = Chart(f"The widest interval and each {meaning} as the base points doubled.", draw)
