"""Scenarios in task=ensemble: each runs on the study's own draws, so its difference has a distribution too."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import TypedDict

import numpy as np

from ensemble.arrays import Raw
from ensemble.errors import InputError, RunError
from ensemble.evaluation.failures import check_failures
from ensemble.files import fields
from ensemble.model.dynamics import Arrays
from ensemble.report.plots import ensemble_plots
from ensemble.report.result import Chart, Table
from ensemble.report.tables import readable
from ensemble.study.job import Job
from ensemble.study.tasks.ensemble_statistics import KINDS, Numbers, numbers_of, shown_kinds, undefined_warnings
from ensemble.study.variants import MAX_RUNS, read_variants
from ensemble.uncertainty.ensemble import Alternative, Described, EnsembleOutcome
from ensemble.uncertainty.replicates import part_of
from ensemble.uncertainty.sampling import Source

_ROUNDING = {"float64": 1e-12, "float32": 1e-5}
_MOST_FINDINGS = 12


class Comparison(TypedDict):
    outputs: dict[str, Numbers]
    difference: dict[str, Numbers]  # the scenario less the study; also the shares that are `better` and `worse`


def prepare(job: Job, given: Raw, source: Source) -> dict[str, Alternative]:
    """The scenarios that can run."""
    alternatives: dict[str, Alternative] = {}
    pilot = source.pilot() if given else {}
    with _left_out(job, "The scenarios are"):
        if len(scenarios := fields.mapping(given, "scenarios")) > MAX_RUNS:
            raise InputError(f"There are more than the limit of {MAX_RUNS}. Draw what differs between them instead.")
        if scenarios and not job.study.outputs:
            raise InputError("They are compared by their outputs, and the study has none. Add one to `outputs`.")
        for name, changes in scenarios.items():
            with _left_out(job, f"Scenario {name} is"):
                alternatives[str(name)] = _alternative(job, name, changes, pilot, source.count)
    if alternatives and _began_without_scenarios(job):
        job.result.warn("The scenarios are left out, since this run began without them. Start it again to get them.")
        return {}
    return alternatives


def _began_without_scenarios(job: Job) -> bool:
    """A checkpoint of the first release, which ignored them, has no sums of theirs."""
    done, tally = job.runner.store.load(lambda chunk: {}) if job.runner.store else (0, {})
    return done > 0 and not part_of(tally, 1)


@contextmanager
def _left_out(job: Job, subject: str) -> Iterator[None]:
    """The study's own results stand whatever becomes of a scenario."""
    try:
        yield
    except (InputError, RunError) as error:
        job.result.warn(f"{subject} left out. {error}")


def _alternative(job: Job, name: str, changes: Raw, pilot: Arrays, count: int) -> Alternative:
    study = job.study
    (variant,) = read_variants(replace(study, settings={**study.settings, "scenarios": {name: changes}, "starts": []}))
    parts = [(changes or {}).get(part) or {} for part in ("params", "initial", "inputs")]
    drawn = {key: row for key, row in pilot.items() if all(part.get(key) is None for part in parts)}
    own = replace(job.of(variant.study), runner=replace(job.runner, store=None))  # which keeps the study's method
    evaluator = own.evaluator(drawn, draws=count if drawn else 1)
    doubts = (*variant.study.warnings, *own.result.warnings)
    job.result.warn(*(f"Scenario {name}: {doubt}" for doubt in doubts if doubt not in job.result.warnings))
    # Two runs that are each within rtol of the truth may differ by twice that.
    accuracy = max(2 * study.time.rtol * evaluator.plan.integrates, _ROUNDING[study.precision])
    return Alternative(evaluator, tuple(drawn), accuracy)


def report(
    job: Job, alternatives: Mapping[str, Alternative], found: EnsembleOutcome, source: Source, higher: Collection[str]
) -> dict[str, Comparison]:
    """Add the scenarios to the result. In the `higher` outputs, more is better."""
    compared, quantiles = {}, []
    for (name, alternative), described in zip(alternatives.items(), found.alternatives, strict=True):
        with _left_out(job, f"Scenario {name} is"):
            tally = described.statistics.tally
            dropped = check_failures(alternative.evaluator, alternative.drawn, tally, job.study.on_failure)
            if not described.statistics.count:
                raise RunError("It failed in every draw in which the study did not.")
            compared[name] = _comparison(described, list(job.study.outputs), source, higher)
            undefined = undefined_warnings(compared[name]["outputs"], described.statistics.count)
            job.result.warn(*(f"Scenario {name}: {sentence}" for sentence in (*dropped, *undefined)))
            quantiles.append(described.quantiles)
    if compared:
        _add_tables(job, compared, higher)
        _add_chart(job, compared, found.study.quantiles, np.array(quantiles))
        _add_text(job, compared)
    return compared


def _comparison(described: Described, outputs: list[str], source: Source, higher: Collection[str]) -> Comparison:
    statistics, difference = described.statistics, numbers_of(described, outputs, source, len(outputs))
    for row, name in enumerate(outputs):
        paired, signs = statistics.defined[len(outputs) + row] or np.nan, ("lower", "higher")
        for verdict, sign in zip(("better", "worse"), reversed(signs) if name in higher else signs, strict=True):
            difference[name][verdict] = statistics.tally[sign][row] / paired
    return Comparison(outputs=numbers_of(described, outputs, source), difference=difference)


def _add_tables(job: Job, compared: Mapping[str, Comparison], higher: Collection[str]) -> None:
    result, direction = job.result, "lower" + f", or for {', '.join(higher)} higher" * bool(higher)
    result.coords["scenario"] = list(compared)
    for file, title, part, shares in (
        ("scenarios", "Outputs in each scenario", [own["outputs"] for own in compared.values()], []),
        (
            "differences",
            f"Each scenario less the study, draw by draw, and the shares that are better ({direction}) and worse",
            [own["difference"] for own in compared.values()],
            ["better", "worse"],
        ),
    ):
        kinds = [*shown_kinds([row for own in part for row in own.values()]), *shares]
        rows = [
            (scenario, output, *(row[kind] for kind in kinds))
            for scenario, own in zip(compared, part, strict=True)
            for output, row in own.items()
        ]
        result.tables[file] = Table(title, ["scenario", "output", *kinds], rows)
        values = [[[row[kind] for kind in KINDS] for row in own.values()] for own in part]
        result.arrays[f"statistics_of_{file}"] = ("scenario", "output", "statistic"), values


def _add_chart(job: Job, compared: Mapping[str, Comparison], own: np.ndarray, quantiles: np.ndarray) -> None:
    outputs = list(job.study.outputs)
    draw = partial(
        ensemble_plots.scenarios,
        outputs=outputs,
        names=list(compared),
        values=np.concatenate([own[None, : len(outputs)], quantiles[:, : len(outputs)]]),
        differences=quantiles[:, len(outputs) :],
        better=np.array([[row["better"] for row in each["difference"].values()] for each in compared.values()]),
    )
    caption = "Each output in the study as it stands and in each scenario, and their difference draw by draw."
    job.result.charts["scenarios"] = Chart(caption, draw)


def _add_text(job: Job, compared: Mapping[str, Comparison]) -> None:
    job.result.methods.append(
        "Each scenario was run on the same draws, with its own values in place of drawn ones, and was compared with "
        "the study draw by draw. A difference within the solver's tolerance counted as neither better nor worse."
    )
    rows = [(name, *item) for name, own in compared.items() for item in own["difference"].items()]
    for name, output, row in rows[:_MOST_FINDINGS]:
        if np.isfinite(row["mean"]):
            mean, low, high = (readable(row[key]) for key in ("mean", "q05", "q95"))
            where = " that define both" * (row["undefined"] > 0)
            job.result.findings.append(
                f"{name} changes {output} by {mean} on average, and by {low} to {high} in 90% of the draws{where}. It "
                f"is better in {100 * row['better']:.4g}% of them, and worse in {100 * row['worse']:.4g}%."
            )
