"""Setting a run beside observations, for task=simulate and task=fit."""

from collections.abc import Sequence
from functools import partial
from typing import NotRequired, TypedDict

import numpy as np

from ensemble.calibration.observations import Observations
from ensemble.calibration.prediction import Predictor
from ensemble.model.dynamics import Arrays
from ensemble.model.expressions.tree import show
from ensemble.report.plots import fit_plots
from ensemble.report.plots.fit_plots import BAND_LEVELS, Overlay
from ensemble.report.result import Chart, Table
from ensemble.report.tables import readable
from ensemble.study.job import Job


class Errors(TypedDict):
    """Of the model less the observations."""

    points: int
    rmse: float
    mae: float
    bias: float
    in_band: NotRequired[float]  # the share of observations inside a fit's widest band


def read_observations(job: Job) -> Observations:
    settings = job.study.settings
    observations = Observations.read(settings["data"], settings["observe"], job.study.scenario)
    job.result.warn(*observations.warnings)
    return observations


def compare_with_data(job: Job) -> dict[str, Errors]:
    """Lay the study's one run over `data`, from its start to the last observation."""
    observations = read_observations(job)
    request = job.study.time.request(1, observations.end)
    predictor = Predictor.of(observations, (), job.backend, request)
    step = predictor.settle({}, request)
    job.result.warn(*step.warnings)
    return report_comparison(job, predictor.by(step.evaluator), {})


def report_comparison(
    job: Job, predictor: Predictor, draw: Arrays, bands: Sequence[np.ndarray] = ()
) -> dict[str, Errors]:
    """The errors of one run, and the figure. `bands` has each entry's predictive quantiles, if there was a fit."""
    result, errors, rows, values, series = job.result, {}, [], [], []
    predictions, curves = predictor.changes(predictor.run(draw)), predictor.curves(draw)
    for index, ((entry, means, _), curve) in enumerate(zip(predictions, curves, strict=True)):
        (times, labels, observed, since), band = entry.column, bands[index] if bands else None
        misses = means[:, 0] - observed
        error = Errors(points=len(misses), rmse=np.sqrt(np.mean(misses**2)), mae=abs(misses).mean(), bias=misses.mean())
        if band is not None:
            error["in_band"] = ((band[0] <= observed) & (observed <= band[-1])).mean()
        errors[entry.name] = error
        measured = show(entry.quantity) if since is None else f"rise of {show(entry.quantity)}"
        rows.append((entry.name, measured, *error.values()))
        numbers = np.column_stack([times, observed, means, *(() if band is None else band)]).tolist()
        values += [(entry.name, str(label), *row) for label, row in zip(labels, numbers, strict=True)]
        series.append(Overlay(entry.name, times, observed, None if since is None else times - since, curve, band))
        result.findings.append(
            f"The model misses {entry.name} by {readable(error['rmse'])} (root mean square), where the observations "
            f"average {readable(observed.mean())}."
        )
    title = f"Errors of the {'best fit' if bands else 'run'} (model minus observed)"
    result.tables["errors"] = Table(title, ["observed", "model", *error], rows)
    columns = ["series", "when", "t", "observed", "model", *(f"q{level:g}" for level in BAND_LEVELS if bands)]
    result.tables["observations"] = Table("Observations and the model", columns, values, main=False)
    caption = "The observations and the best fit, with bands in which new observations would fall."
    result.charts["observations"] = Chart(
        caption if bands else "The observations, and the run.",
        partial(
            fit_plots.overlays, series=series, start=predictor.observations.start, line="best fit" if bands else "model"
        ),
    )
    return errors
