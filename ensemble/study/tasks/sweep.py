"""task=sweep: the outputs on a grid of one or two parameters."""

import math
from dataclasses import dataclass
from functools import partial
from typing import TypedDict

import numpy as np

from ensemble.analysis.equilibria.axis import Axis
from ensemble.analysis.r0.threshold import thresholds
from ensemble.arrays import Raw
from ensemble.errors import InputError, listed, unknown
from ensemble.evaluation.evaluator import OK, Evaluator
from ensemble.evaluation.failures import count_failures
from ensemble.evaluation.plan import Plan
from ensemble.files import fields
from ensemble.model.dynamics import Arrays
from ensemble.model.expressions.parser import constant
from ensemble.model.expressions.tree import Name, call
from ensemble.model.structure import structure
from ensemble.report.plots import sweep_plots
from ensemble.report.plots.sweep_plots import Trace
from ensemble.report.result import Chart, Table
from ensemble.report.tables import readable
from ensemble.solve.program import ONE_STEP
from ensemble.study import checks
from ensemble.study.job import Job, refuse_if_too_large
from ensemble.study.study import Study
from ensemble.study.tasks import sweep_bifurcations as bifurcations
from ensemble.uncertainty.sampling import GivenDraws

MAX_POINTS = 2**22
MOST_CSV_ROWS = 2**20 - 1  # all that a spreadsheet opens
_DEFAULT_POINTS = 101


@dataclass(frozen=True)
class Options:
    axes: list[Axis]
    overridden: list[str]  # the keys that give a value to what is swept
    bifurcations: bool

    @classmethod
    def read(cls, study: Study) -> "Options":
        given = fields.mapping(study.settings["sweep"], "sweep")
        specs = {name: spec for name, spec in given.items() if spec is not None}
        if not 1 <= len(specs) <= 2:
            example = "'sweep.NAME={low: 0, high: 1, points: 101}'"
            remedy = f"Remove one of {listed(specs)} with sweep.NAME=null." if specs else f"Add {example}."
            raise InputError(f"sweep: takes one or two parameters, not {len(specs)}. {remedy}")
        axes = [_axis(name, spec, study.scenario.nominal) for name, spec in specs.items()]
        if (points := math.prod(len(axis.values) for axis in axes)) > MAX_POINTS:
            raise InputError(f"sweep: {points:,} points are more than the limit of {MAX_POINTS:,}. Take fewer.")
        keys = {name: "params" if name in study.scenario.params else "initial" for name in specs}
        overridden = [f"{key}.{name}" for name, key in keys.items() if study.settings[key].get(name) is not None]
        return cls(axes, overridden, fields.flag(study.settings["bifurcations"], "bifurcations"))


class Sweep(bifurcations.Found, total=False):
    axes: dict[str, dict[str, float]]
    outputs: dict[str, dict[str, float]]
    thresholds: list[float]


class Summary(TypedDict):
    sweep: Sweep


def run(job: Job) -> Summary:
    options = Options.read(job.study)
    study, result, axes = job.study, job.result, options.axes
    _warn_of_ranges(job, options)
    grid = np.meshgrid(*(axis.values for axis in axes), indexing="ij")
    draws = {axis.name: column.ravel() for axis, column in zip(axes, grid, strict=True)}
    refuse_if_too_large(grid[0].size, 2 * len(study.outputs), "sweep: the outputs", "Take fewer points.")
    has_r0 = bool(study.model.infected and structure(study.scenario.dynamics).infection_targets)
    # The bifurcation diagram, or R0, is a result even where the study has no outputs.
    needs_outputs = not has_r0 and (len(axes) == 2 or not options.bifurcations or bifurcations.obstacle(job))
    outputs, radius = _outputs(job, draws) if study.outputs or needs_outputs else ({}, None)
    if has_r0 and radius is None:
        radius = _unasked_r0(job, draws)
        outputs |= {} if radius is None else {"R0_" if "R0" in outputs else "R0": radius}
    outputs = {name: row.reshape(grid[0].shape) for name, row in outputs.items()}
    radius = None if radius is None else radius.reshape(grid[0].shape)

    names = tuple(draws)
    ranges = {name: {"low": values[0], "high": values[-1], "points": len(values)} for name, values, _ in axes}
    result.coords |= {axis.name: axis.values for axis in axes}
    result.keep(names, ({} if radius is None else {"R0": radius}) | outputs)
    spans = (
        f"{len(axis.values):,} values of {axis.name} from {axis.values[0]:g} to {axis.values[-1]:g}" for axis in axes
    )
    result.methods.append(f"The grid had {' by '.join(spans)}; all else was at its nominal value.")
    found = Sweep(axes=ranges)
    if len(axes) == 1 and radius is not None:
        found["thresholds"] = _report_thresholds(job, axes[0], radius)
    found["outputs"] = _report_outputs(job, draws, outputs) if outputs else {}
    # A periodic R0 says nothing about the equilibria, which ignore the period.
    r0_at = None if radius is None or study.scenario.period else partial(_r0_at, job)
    if len(axes) == 2:
        curves, boundaries = bifurcations.over_two(job, axes, r0_at) if options.bifurcations else ({}, [])
        _report_map(job, axes, outputs, radius, boundaries)
        return Summary(sweep={**found, **curves})
    crossings = found.get("thresholds", [])
    if outputs:
        draw = partial(sweep_plots.curves, axis=axes[0], outputs=outputs, thresholds=crossings)
        result.charts["curves"] = Chart("Each output against the parameter.", draw)
    diagram = bifurcations.over_one(job, axes[0], r0_at, crossings) if options.bifurcations else {}
    return Summary(sweep={**found, **diagram})


def _warn_of_ranges(job: Job, options: Options) -> None:
    for key in options.overridden:
        job.result.warn(f"{key} has no effect, since sweep.{key.partition('.')[2]} gives its own range.")
    for axis in options.axes:
        if job.study.model.infected and axis.values[0] < 0 <= job.study.scenario.nominal[axis.name]:
            job.result.warn(f"sweep.{axis.name} reaches below 0. If it is a rate or a count, give it `low: 0`.")


def _axis(name: str, content: Raw, known: dict[str, float]) -> Axis:
    key = f"sweep.{name}"
    if name not in known:
        raise unknown(key, "parameter or state", name, known)
    spec = fields.mapping(content, key, ("low", "high", "points", "log"), required=("low", "high"))
    low, high = (constant(spec[end], f"{key}.{end}") for end in ("low", "high"))
    points = fields.whole(spec.get("points", _DEFAULT_POINTS), f"{key}.points", 2, MAX_POINTS)
    log = fields.flag(spec.get("log", False), f"{key}.log")
    if low >= high:
        raise InputError(f"{key}: low must be below high, not {low:g} and {high:g}. Swap them, or widen the range.")
    if log and low <= 0:
        raise InputError(
            f"{key}.low: a logarithmic axis must start above 0, not at {low:g}. Raise it, or remove `log`."
        )
    return Axis(name, (np.geomspace if log else np.linspace)(low, high, points), log)


def _outputs(job: Job, draws: Arrays) -> tuple[Arrays, np.ndarray | None]:
    """The study's outputs, NaN where a point failed, and the one that is R0 if there is one."""
    evaluator = job.evaluator(GivenDraws(draws).pilot())
    runs = evaluator.in_chunks(draws, job.runner)
    job.count_runs(evaluator, tuple(draws), count_failures(draws, runs.status))
    runs.outputs[:, runs.status != OK] = np.nan
    outputs = dict(zip(evaluator.plan.formulas, runs.outputs, strict=True))
    for name, row in outputs.items():
        if undefined := np.count_nonzero(np.isnan(row) & (runs.status == OK)):
            job.result.warn(
                f"{name} is undefined at {undefined:,} of {row.size:,} points, where its condition never held. "
                "Give first() a second argument, as in first(I > 100, 999)."
            )
    r0 = [Name(name) for name, form in evaluator.plan.steady.items() if form == call("r0")]
    asked = (outputs[name] for name, formula in evaluator.plan.formulas.items() if formula in r0)
    return outputs, next(asked, None)


def _r0_evaluator(job: Job, drawn: tuple[str, ...]) -> Evaluator:
    return Evaluator(Plan.of(job.study.scenario, {"R0": "r0()"}, drawn), ONE_STEP, job.backend)


def _r0_at(job: Job, draws: Arrays) -> np.ndarray:
    return _r0_evaluator(job, tuple(draws)).on_host(draws).outputs[0]


def _unasked_r0(job: Job, draws: Arrays) -> np.ndarray | None:
    """Since the study did not ask for it, a point without an R0 is no failure."""
    evaluator = _r0_evaluator(job, tuple(draws))
    radius = evaluator.in_chunks(draws, job.runner).outputs[0]
    if missing := np.count_nonzero(undefined := ~np.isfinite(radius)):
        place = listed(f"{name} = {row[undefined][0]:g}" for name, row in draws.items())
        job.result.warn(f"R0 is undefined at {missing:,} of {radius.size:,} points, such as {place}. task=r0 says why.")
    if undefined.all():
        return None
    job.note_steady_values()
    job.result.warn(*checks.of_r0(job.study.scenario, job.backend, GivenDraws(draws).pilot()))
    if "draws" not in job.effort:
        job.effort |= {"backend": evaluator.backend_used(GivenDraws(draws).pilot()), "draws": radius.size, "failed": 0}
    return np.where(undefined, np.nan, radius)


def _report_thresholds(job: Job, axis: Axis, radius: np.ndarray) -> list[float]:
    found = thresholds(lambda at: _r0_at(job, {axis.name: np.array([at])})[0], axis.values, radius)
    places = listed(f"{value:.6g}" for value in found)
    job.result.findings.append(
        f"R0 meets 1 at {axis.name} = {places}." if found else "R0 does not cross 1 in this range."
    )
    if found:
        job.result.tables["thresholds"] = Table("Where R0 = 1", [axis.name], [[value] for value in found])
    return found


def _report_outputs(job: Job, draws: Arrays, outputs: Arrays) -> dict[str, dict[str, float]]:
    result, rows = job.result, []
    for name, values in outputs.items():
        if np.isnan(values).all():
            rows.append((name, np.nan, "–", np.nan, "–"))
            continue
        ends = np.nanargmin(values), np.nanargmax(values)
        low, high = (values.flat[end] for end in ends)
        at_low, at_high = (listed(f"{axis} = {row[end]:.4g}" for axis, row in draws.items()) for end in ends)
        rows.append((name, low, at_low, high, at_high))
        span = f"runs from {readable(low)}, at {at_low}, to {readable(high)}, at {at_high}"
        result.findings.append(f"{name} {span if low < high else f'is {readable(low)} throughout'}.")
    result.tables["outputs"] = Table("The range of each output", ["output", "min", "min at", "max", "max at"], rows)
    if values.size > MOST_CSV_ROWS:
        result.warn(f"sweep.csv is left out, since it would pass {MOST_CSV_ROWS:,} rows. results.nc has every point.")
    else:
        every_point: Raw = np.column_stack([*draws.values(), *(values.ravel() for values in outputs.values())])
        result.tables["sweep"] = Table("Every point", [*draws, *outputs], every_point, main=False)
    return {name: {"min": low, "max": high} for name, low, _, high, _ in rows}


def _report_map(
    job: Job, axes: list[Axis], outputs: Arrays, radius: np.ndarray | None, boundaries: list[Trace]
) -> None:
    caption = "Each output over the two parameters."
    if radius is not None and np.nanmin(radius) < 1 < np.nanmax(radius):
        caption += " The line is R0 = 1."
    elif radius is not None:
        job.result.findings.append("R0 does not cross 1 on this grid.")
    caption += " Bifurcations happen on the broken lines." * bool(boundaries)
    if outputs:
        job.result.charts["map"] = Chart(
            caption, partial(sweep_plots.maps, axes=axes, outputs=outputs, r0=radius, boundaries=boundaries)
        )
