"""task=simulate: the time courses of one run, or of several scenarios and starts."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, NotRequired, TypedDict

import numpy as np

from ensemble.errors import InputError, RunError
from ensemble.evaluation.failures import count_failures
from ensemble.report.plots import course_plots
from ensemble.report.result import Chart, Result, Table
from ensemble.report.tables import readable
from ensemble.study.job import Effort, Job, refuse_if_too_large
from ensemble.study.tasks.portraits import add_portraits, read_portraits
from ensemble.study.undefined import never_held
from ensemble.study.variants import Variant, overridden, read_variants

if TYPE_CHECKING:
    from ensemble.study.tasks.observed import Errors

_MOST_COLUMNS_SHOWN = 12
_MOST_FINDINGS = 12


class Run(NamedTuple):
    variant: Variant
    courses: np.ndarray  # (time, state)
    outputs: dict[str, float]
    notes: Result  # its methods and warnings
    effort: Effort


class Summary(TypedDict):
    final: dict[str, float]
    outputs: dict[str, float]
    errors: NotRequired[dict[str, "Errors"]]
    runs: NotRequired[list[dict[str, object]]]  # each run's place, with its own `final` and `outputs`


def run(job: Job) -> Summary:
    if job.study.time.end is None and job.study.settings["data"] is not None:
        from ensemble.study.tasks.observed import read_observations

        job.study = replace(job.study, time=replace(job.study.time, end=read_observations(job).end))
    study, result = job.study, job.result
    variants, portraits, times = read_variants(study), read_portraits(study), study.time.save_times()
    refuse_if_too_large(
        len(variants) * len(times), 4 * len(study.model.states), "time.save_every: the time courses", "Save less often."
    )
    result.warn(*overridden(study, variants))
    runs = [_integrate(job, variant) for variant in variants]
    _merge_notes(job, runs)
    summary = _add_numbers(job, runs, times)
    result.tables |= _tables_of_several(job, runs, times) if variants[0].place else _tables_of_one(job, runs[0], times)
    _add_charts(job, runs, times)
    if len(runs) * len(study.outputs) <= _MOST_FINDINGS or len(runs) == 1:
        result.findings += [
            f"{_prefix(run.variant)}{name}, which is {study.outputs[name]}, {_outcome(value)}."
            for run in runs
            for name, value in run.outputs.items()
        ]
    add_portraits(job, variants, portraits)
    if study.settings["data"] is not None or study.settings["observe"] is not None:
        from ensemble.study.tasks.observed import compare_with_data

        if len(variants) > 1:
            result.warn(f"Only the first run ({variants[0].name}) is compared with the data.")
        summary["errors"] = compare_with_data(job.of(variants[0].study, result))
    return summary


def _prefix(variant: Variant) -> str:
    return f"{variant.name}: " if variant.place else ""


def _outcome(value: float) -> str:
    return "is undefined" if np.isnan(value) else f"comes to {readable(value)}"


def _integrate(job: Job, variant: Variant) -> Run:
    """Each run gets its own step, so that it is as accurate as if it ran alone."""
    own = job.of(variant.study)
    own.result.warn(*(sentence for sentence in variant.study.warnings if sentence not in job.study.warnings))
    try:
        evaluator = own.evaluator({}, {state: state for state in variant.study.model.states})
        runs = evaluator.on_host({})
        own.count_runs(evaluator, (), count_failures({}, runs.status))
    except (InputError, RunError) as error:
        raise type(error)(f"{_prefix(variant)}{error}") from None
    outputs = dict(zip(job.study.outputs, runs.outputs[:, 0], strict=True))
    own.result.warn(*never_held(outputs))
    return Run(variant, runs.series[..., 0], outputs, own.result, own.effort)


def _merge_notes(job: Job, runs: Sequence[Run]) -> None:
    result, worst = job.result, max(runs, key=lambda run: run.effort["step_error"])
    job.effort |= worst.effort | {"draws": len(runs)}
    result.methods += worst.notes.methods
    if len(runs) > 1:
        result.methods.append(f"That is the least accurate of the {len(runs)} runs, each of which was checked so.")
    for run in runs:
        for sentence in run.notes.warnings:
            is_common = all(sentence in other.notes.warnings for other in runs)
            result.warn(sentence if is_common else _prefix(run.variant) + sentence)


def _places(runs: Sequence[Run]) -> dict[str, list[object]]:
    """The scenarios' names and the starts' numbers, of those that the study has."""
    return {key: list(dict.fromkeys(run.variant.place[key] for run in runs)) for key in runs[0].variant.place}


def _add_numbers(job: Job, runs: Sequence[Run], times: np.ndarray) -> Summary:
    result, states, places = job.result, job.study.model.states, _places(runs)
    ends = [Summary(final=dict(zip(states, run.courses[-1], strict=True)), outputs=run.outputs) for run in runs]
    summary = ends[0].copy()
    if places:
        summary["runs"] = [{**run.variant.place, **end} for run, end in zip(runs, ends, strict=True)]
    result.coords |= {**places, "time": times}
    shape = [len(labels) for labels in places.values()]
    courses = np.reshape([run.courses for run in runs], (*shape, len(times), len(states)))
    result.keep((*places, "time"), {state: courses[..., column] for column, state in enumerate(states)})
    result.keep(
        list(places), {name: np.reshape([run.outputs[name] for run in runs], shape) for name in runs[0].outputs}
    )
    return summary


def _tables_of_one(job: Job, run: Run, times: np.ndarray) -> dict[str, Table]:
    states, courses = list(job.study.model.states), run.courses
    ends = list(zip(states, courses[0], courses[-1], strict=True))
    tables = {"states": Table("States", ["state", f"t = {times[0]:g}", f"t = {times[-1]:g}"], ends)}
    if rows := [(name, str(job.study.outputs[name]), value) for name, value in run.outputs.items()]:
        tables["outputs"] = Table("Outputs", ["output", "definition", "value"], rows)
    return tables | {"time_courses": Table("Time courses", ["t", *states], np.c_[times, courses].tolist(), main=False)}


def _tables_of_several(job: Job, runs: Sequence[Run], times: np.ndarray) -> dict[str, Table]:
    states, keys = list(job.study.model.states), list(runs[0].variant.place)
    ends = [(*run.variant.place.values(), *run.courses[-1]) for run in runs]
    tables = {
        "states": Table(f"States at t = {times[-1]:g}", [*keys, *states], ends, main=len(states) <= _MOST_COLUMNS_SHOWN)
    }
    if job.study.outputs:
        rows = [(*run.variant.place.values(), *run.outputs.values()) for run in runs]
        tables["outputs"] = Table("Outputs", [*keys, *job.study.outputs], rows)
    courses = [(*run.variant.place.values(), *row) for run in runs for row in np.c_[times, run.courses].tolist()]
    return tables | {"time_courses": Table("Time courses", [*keys, "t", *states], courses, main=False)}


def _add_charts(job: Job, runs: Sequence[Run], times: np.ndarray) -> None:
    charts, dynamics, places = job.result.charts, job.study.scenario.dynamics, _places(runs)
    draw = partial(course_plots.time_courses, names=list(dynamics.blocks), times=times)
    values = np.reshape([run.courses for run in runs], (len(runs), len(times), len(dynamics.blocks), -1))
    if len(runs) > 1 or not dynamics.groups:
        by_scenario = len(places.get("scenario", ())) > 1
        labels = places["scenario"] if by_scenario else [run.variant.name for run in runs if run.variant.place]
        totals = values.sum(-1).reshape(len(labels) or 1, -1, len(times), len(dynamics.blocks))
        caption = f"Each state over time{', summed over the groups' if dynamics.groups else ''}."
        if totals.shape[1] > 1:
            caption += " A scenario has one line for each start."
        charts["time_courses"] = Chart(caption, partial(draw, values=totals, labels=labels))
    if dynamics.groups:
        charts["time_courses" if len(runs) == 1 else "time_courses_by_group"] = Chart(
            f"{_prefix(runs[0].variant)}Each state over time, with a line for each group.",
            partial(draw, values=np.moveaxis(values[:1], -1, 0), labels=dynamics.groups),
        )
