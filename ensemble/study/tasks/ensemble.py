"""task=ensemble: the distribution of each output, and of quantities over time."""

from collections.abc import Collection, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.errors import InputError, listed, unknown
from ensemble.evaluation.evaluator import OK, Evaluator
from ensemble.evaluation.failures import count_failures, should_stop
from ensemble.files import fields
from ensemble.files.tables.table import read_columns
from ensemble.model.expressions.parser import parse
from ensemble.model.expressions.tree import evaluate, names
from ensemble.model.scenario import Scenario
from ensemble.report.plots import ensemble_plots
from ensemble.report.plots.ensemble_plots import FAN_LEVELS
from ensemble.report.result import Chart, Table
from ensemble.report.tables import readable
from ensemble.study.job import Job
from ensemble.uncertainty.sampling import GivenDraws, RandomDraws, Source
from ensemble.uncertainty.statistics import EnsembleChunks, Statistics, marks_of, tally_sample, wilson_interval

# The leading draws are kept whole, and place the marks for the quantiles of all the rest.
MOST_KEPT_DRAWS, MOST_KEPT_VALUES = 2**16, 2**23
_LEVELS = [FAN_LEVELS.index(level) for level in (0.05, 0.5, 0.95)]


def run(job: Job) -> None:
    study, result, options = job.study, job.result, job.study.settings["ensemble"]
    source, outputs = _source(job), list(study.outputs)
    thresholds = _thresholds(options["thresholds"], outputs, study.scenario, source.names)
    evaluator = job.evaluator(
        source.pilot(), job.over_time(options["over_time"], "ensemble.over_time"), "ensemble.over_time"
    )

    draws = source.draws(0, min(MOST_KEPT_DRAWS, MOST_KEPT_VALUES // evaluator.width), np)
    runs = evaluator.in_chunks(draws, job.runner)
    tally, sample = count_failures(draws, runs.status), runs.columns()[:, runs.status == OK]
    if not sample.size:
        job.count_runs(evaluator, source.names, tally)
    marks, indexed = marks_of(sample), tuple((outputs.index(name), value) for name, value in thresholds)
    if whole := len(runs.status) == source.count:
        tally |= tally_sample(sample, marks, indexed)
    else:
        chunks = EnsembleChunks(evaluator, source, marks, indexed)
        tally = job.runner.fold(chunks, chunks.count, lambda _, total: should_stop(total, study.on_failure))
    job.count_runs(evaluator, source.names, tally)

    statistics = Statistics(tally, marks)
    quantiles, bound = (np.quantile(sample, FAN_LEVELS, axis=1).T, 0.0) if whole else statistics.quantiles(FAN_LEVELS)
    result.summary |= {"quantile_rank_error": bound, "outputs": {}}
    exactly = f", each within {bound:.2%} of the runs of its exact rank" if bound else ""
    result.methods.append(f"Statistics and quantiles are those of {statistics.count:,} runs{exactly}.")
    kept = np.where(runs.status == OK, runs.outputs, np.nan)
    result.arrays |= {name: (("draw",), row) for name, row in (*zip(outputs, kept, strict=True), *draws.items())}
    result.coords["drawn"] = list(draws)
    if outputs:
        _report_outputs(job, statistics, quantiles, thresholds)
    if evaluator.plan.series:
        _report_fans(job, evaluator, statistics.mean[len(outputs) :], quantiles[len(outputs) :])


def _source(job: Job) -> Source:
    study, spec = job.study, job.study.settings["draws"]
    if spec is None:
        factors = job.factors()
        job.result.methods.append(f"They were drawn at random, with seed {study.seed}.")
        return RandomDraws(factors, study.n, study.seed)
    known = study.scenario.nominal
    is_netcdf = isinstance(spec, str) and spec.lower().endswith(".nc")
    columns = _stored_draws(Path(spec), known) if is_netcdf else read_columns(spec, "draws")
    for name, column in columns.items():
        if name not in known:
            raise unknown("draws", "parameter or state", name, known)
        if not np.isfinite(column).all():
            raise InputError(
                f"draws: {name} is empty or not finite in draw {np.isfinite(column).argmin() + 1}. Remove that row."
            )
    if not columns or not (source := GivenDraws(columns)).count:
        raise InputError("draws: the file has no draws of this model's parameters. Name a fit's results.nc, or a CSV.")
    if ignored := [name for name in columns if name in study.settings["params"] or name in study.settings["initial"]]:
        job.result.warn(f"The study's value of {listed(ignored)} has no effect, since `draws` gives its own.")
    own = [name for name, spec in study.settings["uncertain"].items() if spec != study.model.uncertain.get(name)]
    if fixed := [name for name in own if name not in columns]:
        job.result.warn(f"`draws` takes the place of `uncertain`, so {listed(fixed)} does not vary.")
    job.result.methods.append(f"The values of {listed(columns)} were the {source.count:,} rows of a given sample.")
    return source


def _stored_draws(path: Path, known: Mapping[str, float]) -> dict[str, np.ndarray]:
    """A result's arrays that its `drawn` lists, or else those that are named as values of this model."""
    import xarray

    try:
        stored = xarray.load_dataset(path, engine="h5netcdf")
    except (OSError, ValueError):
        raise InputError(f"draws: {path} is missing, or is no results.nc. Name a fit's results.nc, or a CSV.") from None
    if lacking := [name for name in stored.get("drawn", np.zeros(0)).data.tolist() if name not in known]:
        raise InputError(
            f"draws: {path} varies {listed(lacking)}, which this study lacks. Use the same model and `define`."
        )
    names = stored["drawn"].data.tolist() if "drawn" in stored else [name for name in known if name in stored]
    return {name: stored[name].to_numpy().astype(float).ravel() for name in names if "draw" in stored[name].dims}


def _thresholds(spec: Any, outputs: list[str], scenario: Scenario, drawn: Collection[str]) -> list[tuple[str, float]]:
    def level(text: Any, key: str) -> float:
        tree = parse(text, key, scenario.params)
        if moving := sorted(scenario.sources(names(tree)) & {*drawn}):
            raise InputError(f"{key}: depends on {listed(moving)}, which is drawn. Divide the output by it instead.")
        with np.errstate(all="ignore"):
            return fields.number(float(evaluate(tree, scenario.nominal)), key)

    given = fields.mapping(spec, key := "ensemble.thresholds", outputs)
    return [(name, level(value, f"{key}.{name}")) for name in given for value in fields.sequence(given[name], key)]


def _report_outputs(
    job: Job, statistics: Statistics, quantiles: np.ndarray, thresholds: list[tuple[str, float]]
) -> None:
    result, outputs, kinds = job.result, list(job.study.outputs), ("mean", "sd", "q05", "q50", "q95", "min", "max")
    tally = statistics.tally
    numbers = np.c_[statistics.mean, statistics.sd, quantiles[:, _LEVELS], tally["min_value"], tally["max_value"]][
        : len(outputs)
    ]
    summary = result.summary["outputs"] = {
        name: dict(zip(kinds, row, strict=True)) for name, row in zip(outputs, numbers, strict=True)
    }
    bins = {name: statistics.histogram(row) for row, name in enumerate(outputs)}
    result.coords |= {"output": outputs, "statistic": list(kinds)}
    result.arrays |= {
        "statistics": (("output", "statistic"), numbers),
        "histogram_edges": (("output", "edge"), [edges for edges, _ in bins.values()]),
        "histogram": (("output", "bin"), [shares for _, shares in bins.values()]),
    }
    rows = [(name, *row.values()) for name, row in summary.items()]
    result.tables["outputs"] = Table(f"Outputs over {statistics.count:,} runs", ["output", *kinds], rows)
    draw = partial(ensemble_plots.histograms, bins=bins, statistics=summary, thresholds=thresholds)
    result.charts["histograms"] = Chart("The distribution of each output, without its outermost thousandths.", draw)
    for name, row in summary.items():
        mean, low, median, high = (readable(row[key]) for key in ("mean", "q05", "q50", "q95"))
        result.findings.append(
            f"{name} has the median {median} and the mean {mean}; 90% of the runs lie between {low} and {high}."
        )
    chances = []
    for (name, value), passed in zip(thresholds, tally["passed"].tolist(), strict=True):
        share, (least, most) = passed / statistics.count, wilson_interval(passed, statistics.count)
        chances.append({"output": name, "above": value, "probability": share, "low": least, "high": most})
        result.findings.append(
            f"{name} passes {readable(value)} with probability {share:.4g} (95% interval {least:.4g} to {most:.4g})."
        )
    if chances:
        result.summary["thresholds"] = chances
        title = "The probability of passing each threshold, with its 95% interval"
        result.tables["thresholds"] = Table(title, list(chances[0]), [list(chance.values()) for chance in chances])


def _report_fans(job: Job, evaluator: Evaluator, means: np.ndarray, quantiles: np.ndarray) -> None:
    result, series, times = job.result, list(evaluator.plan.series), evaluator.grid.save_times
    means, bands = means.reshape(len(times), -1), quantiles.reshape(len(times), len(series), -1)
    result.coords |= {"time": times, "series": series, "quantile": list(FAN_LEVELS)}
    result.arrays |= {"fan": (("time", "series", "quantile"), bands), "fan_mean": (("time", "series"), means)}
    rows = [(times[i], series[j], means[i, j], *bands[i, j]) for i, j in np.ndindex(means.shape)]
    columns = ["t", "series", "mean", *(f"q{level:g}" for level in FAN_LEVELS)]
    result.tables["fan"] = Table("Quantiles over time", columns, rows, main=False)
    draw = partial(ensemble_plots.fans, series=series, times=times, quantiles=bands)
    result.charts["fan"] = Chart("Quantiles at each time. A band's edge is no single run's course.", draw)
