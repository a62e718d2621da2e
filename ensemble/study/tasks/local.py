"""task=local: the derivative of each output in each parameter and initial value."""

from collections.abc import Sequence
from functools import partial
from typing import TypedDict

import numpy as np

from ensemble.analysis.r0.reproduction import next_generation
from ensemble.errors import listed
from ensemble.evaluation.evaluator import Evaluator
from ensemble.evaluation.failures import count_failures
from ensemble.evaluation.local import ROUGH, derivatives
from ensemble.report.plots import index_plots, screening_plots
from ensemble.report.result import Chart, Table
from ensemble.study.job import Job, refuse_if_too_large
from ensemble.study.undefined import never_held

KINDS = ("derivative", "elasticity")


class Sensitivities(TypedDict):
    value: float
    derivative: dict[str, float]
    elasticity: dict[str, float]


class Summary(TypedDict):
    local: dict[str, Sensitivities]


def run(job: Job) -> Summary:
    study, result, scenario = job.study, job.result, job.study.scenario
    names = [*scenario.params, *study.model.totals, *study.model.states]
    series = job.over_time(study.settings["local"]["over_time"], "local.over_time")
    if series:
        held = 30 * len(series) * len(study.time.save_times())  # as the rows of a table
        refuse_if_too_large(len(names), held, "local.over_time: the derivatives", "Raise time.save_every.")
    evaluator = job.evaluator({}, series, "local.over_time")
    job.count_runs(evaluator, (), count_failures({}, evaluator.on_host({}).status))

    run, slopes, rough = derivatives(evaluator, names, refine=study.time.dt is None)
    if rough:
        result.warn(
            f"Finer steps change a derivative of {listed(rough)} by more than {ROUGH:.1%}. Lower time.dt or time.rtol."
        )
    nominal = np.array([scenario.nominal[name] for name in names])
    _describe(job, evaluator)
    result.coords["param"] = names
    found = _report_outputs(job, names, nominal, run.outputs, slopes.outputs) if study.outputs else {}
    if series:
        _report_over_time(job, evaluator, nominal, run.series, slopes.series)
    return Summary(local=found)


def _elasticities(nominal: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    return slopes * nominal / np.where(values == 0, np.nan, values) + 0.0  # adding 0 turns -0 into 0


def _describe(job: Job, evaluator: Evaluator) -> None:
    forms = {form.function for form in evaluator.plan.steady.values()}
    exception = ", and those of equilibria by second-order differences" if forms - {"r0"} else ""
    job.result.methods.append(
        f"Derivatives at the nominal values were computed by forward-mode automatic differentiation{exception}. "
        "The elasticity of an output y in a value p is (∂y/∂p)(p/y)."
    )
    if "r0" in forms and job.study.scenario.period:
        job.result.methods.append("Those of the periodic R0 are second-order differences.")
    elif "r0" in forms and next_generation(job.study.scenario, job.backend).is_repeated:
        job.result.warn("R0 is a repeated eigenvalue, so the derivatives of r0() are those of the mean of its copies.")


def _report_outputs(
    job: Job, names: list[str], nominal: np.ndarray, values: np.ndarray, slopes: np.ndarray
) -> dict[str, Sensitivities]:
    found = {}
    result, outputs, relative = job.result, list(job.study.outputs), _elasticities(nominal, values, slopes)
    result.coords["output"] = outputs
    result.arrays["value"] = ("output",), values[:, 0]
    result.arrays |= {"derivative": (("output", "param"), slopes), "elasticity": (("output", "param"), relative)}
    rows: list[Sequence[object]] = []
    for output, (value,), slope, elasticity in zip(outputs, values, slopes, relative, strict=True):
        absolute, relatively = (dict(zip(names, row, strict=True)) for row in (slope, elasticity))
        found[output] = Sensitivities(value=value, derivative=absolute, elasticity=relatively)
        order = index_plots.largest(np.abs(elasticity).round(9), len(names))
        rows += [(output, names[i], nominal[i], slope[i] + 0.0, elasticity[i].round(12) + 0.0) for i in order]
        if np.isnan(value):
            result.warn(*never_held({output: value}))
        elif undefined := [name for name, number in zip(names, slope, strict=True) if not np.isfinite(number)]:
            result.warn(f"{output} has no finite derivative in {listed(undefined)} at these values.")
        if value == 0:
            result.warn(f"{output} is 0, so it has no elasticities.")
        elif leaders := [f"{names[i]} ({elasticity[i]:+.3g}%)" for i in order[:3] if abs(elasticity[i]) > 1e-6]:
            result.findings.append(f"{output} is {value:.4g}, and moves most with a 1% rise in {listed(leaders)}.")
    title = "Derivatives and elasticities at the nominal values. A state stands for its initial value"
    result.tables["local"] = Table(title, ["output", "parameter", "value", *KINDS], rows)
    meaning = "% change for a 1% rise"
    draw = partial(screening_plots.signed_bars, outputs=outputs, names=names, values=relative, meaning=meaning)
    result.charts["local"] = Chart("The elasticities of each output. A state stands for its initial value.", draw)
    return found


def _report_over_time(
    job: Job, evaluator: Evaluator, nominal: np.ndarray, values: np.ndarray, slopes: np.ndarray
) -> None:
    result, series, times = job.result, list(evaluator.plan.series), evaluator.grid.save_times
    names, relative = result.coords["param"], _elasticities(nominal, values, slopes)
    result.coords |= {"time": times, "series": series}
    result.arrays |= {
        "value_over_time": (("time", "series"), values[..., 0]),
        "derivative_over_time": (("time", "series", "param"), slopes),
        "elasticity_over_time": (("time", "series", "param"), relative),
    }
    rows = [(times[i], series[j], names[k], slopes[i, j, k], relative[i, j, k]) for i, j, k in np.ndindex(slopes.shape)]
    result.tables["local_over_time"] = Table(
        "Derivatives over time", ["t", "series", "parameter", *KINDS], rows, main=False
    )
    if undefined := list(np.array(series)[~np.isfinite(slopes).all(axis=(0, 2))]):
        result.warn(f"At some times {listed(undefined)} has no finite derivative.")
    # Unlike an elasticity, this stays finite where the series is 0.
    change, meaning = slopes * nominal / 100, "change for a 1% rise"
    draw = partial(index_plots.over_time, series=series, names=names, times=times, values=change, meaning=meaning)
    result.charts["local_over_time"] = Chart("The change in each time course for a 1% rise in each value.", draw)
