"""task=ensemble: the distribution of each output, and of quantities over time."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NotRequired, TypedDict

import numpy as np

from ensemble.arrays import Raw
from ensemble.errors import InputError, listed
from ensemble.evaluation.evaluator import Evaluator
from ensemble.files import fields
from ensemble.model.expressions.parser import parse
from ensemble.model.expressions.tree import evaluate, names
from ensemble.model.scenario import Scenario
from ensemble.report.plots import ensemble_plots
from ensemble.report.plots.ensemble_plots import FAN_LEVELS
from ensemble.report.result import Chart, Table
from ensemble.report.tables import readable
from ensemble.study.job import Job
from ensemble.study.tasks import ensemble_scenarios
from ensemble.study.tasks.ensemble_statistics import KINDS, Numbers, numbers_of, shown_kinds, undefined_warnings
from ensemble.study.tasks.given_draws import read_draws
from ensemble.uncertainty.ensemble import Described, Ensemble
from ensemble.uncertainty.replicates import REPLICATES
from ensemble.uncertainty.sampling import DESIGNS, Source
from ensemble.uncertainty.sequence import BITS
from ensemble.uncertainty.statistics import Statistics, wilson_interval

_HOW_DRAWN = {
    "random": "at random",
    "sobol": f"from {REPLICATES} independent scramblings of the Sobol sequence",
    "latin": f"from {REPLICATES} independent Latin hypercubes",
}


@dataclass(frozen=True)
class Options:
    sampling: str
    series: Mapping[str, Raw]
    thresholds: Raw  # they are checked once the drawn values are known
    scenarios: Raw  # and these one by one, since the study stands without them
    higher_is_better: list[str]

    @classmethod
    def read(cls, job: Job) -> "Options":
        study, keys, key = job.study, job.study.settings["ensemble"], "ensemble.higher_is_better"
        return cls(
            fields.choice(keys["sampling"], "ensemble.sampling", DESIGNS),
            job.over_time(keys["over_time"], "ensemble.over_time"),
            keys["thresholds"],
            study.settings["scenarios"],
            [
                fields.choice(name, key, study.outputs, "output")
                for name in fields.sequence(keys["higher_is_better"], key)
            ],
        )


class Summary(TypedDict):
    quantile_rank_error: float
    outputs: dict[str, Numbers]
    thresholds: NotRequired[list[dict[str, object]]]
    scenarios: NotRequired[dict[str, ensemble_scenarios.Comparison]]


def run(job: Job) -> Summary:
    study, result, options, outputs = job.study, job.result, Options.read(job), list(job.study.outputs)
    source = _source(job, options.sampling)
    thresholds = _thresholds(options.thresholds, outputs, study.scenario, source.names)
    evaluator = job.evaluator(source.pilot(), options.series, "ensemble.over_time", draws=source.count)
    alternatives = ensemble_scenarios.prepare(job, options.scenarios, source)

    indexed = tuple((outputs.index(name), value) for name, value in thresholds)
    ensemble = Ensemble(evaluator, source, indexed, list(alternatives.values()))
    found = ensemble.run(FAN_LEVELS, job.runner, study.on_failure)
    job.count_runs(evaluator, source.names, found.study.statistics.tally)

    bound = max(described.rank_error for described in (found.study, *found.alternatives))
    exactly = f", each within {bound:.2%} of the runs of its exact rank" if bound else ""
    result.methods.append(f"Statistics and quantiles are those of {found.study.statistics.count:,} runs{exactly}.")
    result.keep(("draw",), found.draws)
    result.keep(("draw",), dict(zip(outputs, found.outputs, strict=True)))
    result.coords["drawn"] = list(found.draws)
    summary = Summary(quantile_rank_error=bound, outputs={})
    if outputs:
        summary["outputs"] = _report_outputs(job, found.study, source, thresholds)
    if thresholds:
        summary["thresholds"] = _report_chances(job, found.study.statistics, thresholds)
    if options.series:
        _report_fans(job, evaluator, found.study)
    if compared := ensemble_scenarios.report(job, alternatives, found, source, options.higher_is_better):
        summary["scenarios"] = compared
    return summary


def _source(job: Job, sampling: str) -> Source:
    study = job.study
    if given := read_draws(job):
        if sampling != "random":
            job.result.warn("ensemble.sampling has no effect, since `draws` gives the sample.")
        return given
    if sampling != "random" and not REPLICATES <= study.n <= REPLICATES << BITS:
        raise InputError(
            f"n: ensemble.sampling={sampling} takes from {REPLICATES} to {REPLICATES << BITS:,} draws, not {study.n:,}."
        )
    factors = job.factors()
    job.result.methods.append(f"They were drawn {_HOW_DRAWN[sampling]}, with seed {study.seed}.")
    return DESIGNS[sampling](factors, study.n, study.seed)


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
    job: Job, described: Described, source: Source, thresholds: list[tuple[str, float]]
) -> dict[str, Numbers]:
    result, outputs, statistics = job.result, list(job.study.outputs), described.statistics
    summary = numbers_of(described, outputs, source)
    bins = {name: statistics.histogram(row) for row, name in enumerate(outputs)}
    result.coords |= {"output": outputs, "statistic": list(KINDS)}
    result.arrays |= {
        "statistics": (("output", "statistic"), [[row[kind] for kind in KINDS] for row in summary.values()]),
        "histogram_edges": (("output", "edge"), [edges for edges, _ in bins.values()]),
        "histogram": (("output", "bin"), [shares for _, shares in bins.values()]),
    }
    kinds = shown_kinds(summary.values())
    rows = [(name, *(row[kind] for kind in kinds)) for name, row in summary.items()]
    result.tables["outputs"] = Table(f"Outputs over {statistics.count:,} runs", ["output", *kinds], rows)
    shown = {
        name: statistics.histogram(row, log=ensemble_plots.is_wide(summary[name])) for row, name in enumerate(outputs)
    }
    draw = partial(ensemble_plots.histograms, bins=shown, statistics=summary, thresholds=thresholds)
    result.charts["histograms"] = Chart("The distribution of each output, without its outermost thousandths.", draw)
    result.warn(*undefined_warnings(summary, statistics.count))
    for name, row in summary.items():
        mean, low, median, high = (readable(row[key]) for key in ("mean", "q05", "q50", "q95"))
        if row["undefined"] < statistics.count:
            where = f"In the {1 - row['undefined'] / statistics.count:.1%} of runs that define it, " * (
                row["undefined"] > 0
            )
            result.findings.append(
                f"{where}{name} has the median {median} and the mean {mean}; 90% of the runs lie between {low} and "
                f"{high}."
            )
    return summary


def _report_chances(job: Job, statistics: Statistics, thresholds: list[tuple[str, float]]) -> list[dict[str, object]]:
    result, chances = job.result, []
    defined = dict(zip(job.study.outputs, statistics.defined.tolist(), strict=False))
    for (name, value), passed in zip(thresholds, statistics.tally["passed"].tolist(), strict=True):
        share, least, most = (
            (passed / count, *wilson_interval(passed, count)) if (count := defined[name]) else [np.nan] * 3
        )
        chances.append({"output": name, "above": value, "probability": share, "low": least, "high": most})
        if count:
            where = "Where it is defined, " * (count < statistics.count)
            result.findings.append(
                f"{where}{name} passes {readable(value)} with probability {share:.4g} (95% interval {least:.4g} to "
                f"{most:.4g})."
            )
    title = "The probability of passing each threshold, with its 95% interval"
    result.tables["thresholds"] = Table(title, list(chances[0]), [list(chance.values()) for chance in chances])
    return chances


def _report_fans(job: Job, evaluator: Evaluator, described: Described) -> None:
    result, series, times = job.result, list(evaluator.plan.series), evaluator.grid.save_times
    first = len(job.study.outputs)
    means = described.statistics.mean[first:].reshape(len(times), -1)
    bands = described.quantiles[first:].reshape(len(times), len(series), -1)
    result.coords |= {"time": times, "series": series, "quantile": list(FAN_LEVELS)}
    result.arrays |= {"fan": (("time", "series", "quantile"), bands), "fan_mean": (("time", "series"), means)}
    rows = [(times[i], series[j], means[i, j], *bands[i, j]) for i, j in np.ndindex(means.shape)]
    columns = ["t", "series", "mean", *(f"q{level:g}" for level in FAN_LEVELS)]
    result.tables["fan"] = Table("Quantiles over time", columns, rows, main=False)
    draw = partial(ensemble_plots.fans, series=series, times=times, quantiles=bands)
    result.charts["fan"] = Chart("Quantiles at each time. A band's edge is no single run's course.", draw)
