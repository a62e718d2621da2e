"""task=ensemble: the distribution of each output, and of quantities over time."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NotRequired, TypedDict

import numpy as np

from ensemble.arrays import Raw
from ensemble.errors import InputError, listed, unknown
from ensemble.evaluation.evaluator import Evaluator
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
from ensemble.uncertainty.statistics import Statistics, run_ensemble, wilson_interval

_LEVELS = [FAN_LEVELS.index(level) for level in (0.05, 0.5, 0.95)]


@dataclass(frozen=True)
class Options:
    source: Source
    series: Mapping[str, Raw]
    thresholds: list[tuple[str, float]]

    @classmethod
    def read(cls, job: Job) -> "Options":
        study, keys, source = job.study, job.study.settings["ensemble"], _source(job, job.study.settings["draws"])
        thresholds = _thresholds(keys["thresholds"], list(study.outputs), study.scenario, source.names)
        return cls(source, job.over_time(keys["over_time"], "ensemble.over_time"), thresholds)


class Summary(TypedDict):
    quantile_rank_error: float
    outputs: dict[str, dict[str, float]]
    thresholds: NotRequired[list[dict[str, object]]]


def run(job: Job) -> Summary:
    study, result, options, outputs = job.study, job.result, Options.read(job), list(job.study.outputs)
    evaluator = job.evaluator(options.source.pilot(), options.series, "ensemble.over_time")
    indexed = tuple((outputs.index(name), value) for name, value in options.thresholds)
    found = run_ensemble(evaluator, options.source, indexed, FAN_LEVELS, job.runner, study.on_failure)
    statistics, summary = found.statistics, Summary(quantile_rank_error=found.rank_error, outputs={})
    job.count_runs(evaluator, options.source.names, statistics.tally)

    exactly = f", each within {found.rank_error:.2%} of the runs of its exact rank" if found.rank_error else ""
    result.methods.append(f"Statistics and quantiles are those of {statistics.count:,} runs{exactly}.")
    result.keep(("draw",), found.draws)
    result.keep(("draw",), dict(zip(outputs, found.outputs, strict=True)))
    result.coords["drawn"] = list(found.draws)
    if outputs:
        summary["outputs"] = _report_outputs(job, statistics, found.quantiles, options.thresholds)
    if options.thresholds:
        summary["thresholds"] = _report_chances(job, statistics, options.thresholds)
    if options.series:
        _report_fans(job, evaluator, statistics.mean[len(outputs) :], found.quantiles[len(outputs) :])
    return summary


def _source(job: Job, spec: Raw) -> Source:
    study = job.study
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
    columns: dict[str, np.ndarray] = {}
    for key, array in stored.data_vars.items():  # a drawn value comes before an output of the same name
        if "draw" in array.dims:
            columns.setdefault(array.attrs.get("long_name", key), array.to_numpy().astype(float).ravel())
    wanted = stored["drawn"].data.tolist() if "drawn" in stored else known
    return {name: columns[name] for name in wanted if name in columns}


def _thresholds(spec: Raw, outputs: list[str], scenario: Scenario, drawn: Collection[str]) -> list[tuple[str, float]]:
    def level(text: Raw, key: str) -> float:
        tree = parse(text, key, scenario.params)
        if moving := sorted(scenario.sources(names(tree)) & {*drawn}):
            raise InputError(f"{key}: depends on {listed(moving)}, which is drawn. Divide the output by it instead.")
        with np.errstate(all="ignore"):
            return fields.number(float(evaluate(tree, scenario.nominal)), key)

    given = fields.mapping(spec, key := "ensemble.thresholds", outputs)
    return [(name, level(value, f"{key}.{name}")) for name in given for value in fields.sequence(given[name], key)]


def _report_outputs(
    job: Job, statistics: Statistics, quantiles: np.ndarray, thresholds: list[tuple[str, float]]
) -> dict[str, dict[str, float]]:
    result, outputs, kinds = job.result, list(job.study.outputs), ("mean", "sd", "q05", "q50", "q95", "min", "max")
    tally = statistics.tally
    numbers = np.c_[statistics.mean, statistics.sd, quantiles[:, _LEVELS], tally["min_value"], tally["max_value"]][
        : len(outputs)
    ]
    summary = {name: dict(zip(kinds, row, strict=True)) for name, row in zip(outputs, numbers, strict=True)}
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
    return summary


def _report_chances(job: Job, statistics: Statistics, thresholds: list[tuple[str, float]]) -> list[dict[str, object]]:
    result, chances = job.result, []
    for (name, value), passed in zip(thresholds, statistics.tally["passed"].tolist(), strict=True):
        share, (least, most) = passed / statistics.count, wilson_interval(passed, statistics.count)
        chances.append({"output": name, "above": value, "probability": share, "low": least, "high": most})
        result.findings.append(
            f"{name} passes {readable(value)} with probability {share:.4g} (95% interval {least:.4g} to {most:.4g})."
        )
    title = "The probability of passing each threshold, with its 95% interval"
    result.tables["thresholds"] = Table(title, list(chances[0]), [list(chance.values()) for chance in chances])
    return chances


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
