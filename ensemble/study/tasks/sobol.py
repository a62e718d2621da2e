"""task=sobol: each uncertain value's share of each output's variance."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import TypedDict

import numpy as np

from ensemble.arrays import Raw
from ensemble.errors import InputError
from ensemble.evaluation.evaluator import Evaluator
from ensemble.files import fields
from ensemble.model.expressions.tree import Name
from ensemble.report.plots import index_plots
from ensemble.report.result import Chart, Table
from ensemble.study.job import Job
from ensemble.study.study import Study
from ensemble.study.tasks.indices import (
    ByOutput,
    count_points,
    report_convergence,
    tabulate,
    tabulate_over_time,
    with_indices,
)
from ensemble.study.tasks.r0 import R0Summary, summarise_r0
from ensemble.uncertainty.refinement import Outcome, Refinement
from ensemble.uncertainty.replicates import REPLICATES, Indices, widest_interval
from ensemble.uncertainty.saltelli import runs_per_point
from ensemble.uncertainty.sequence import BITS
from ensemble.uncertainty.sobol_engines import SALIB_DEFAULT_UP_TO, SALIB_MAX_VALUES, SobolStudy

KINDS = ("S1", "S1_conf", "ST", "ST_conf")
_TOO_WIDE = 0.1


@dataclass(frozen=True)
class Options:
    series: Mapping[str, Raw]
    second_order: bool
    tolerance: float | None
    replicates: int  # scramblings of the sequence
    engine: str

    @classmethod
    def read(cls, job: Job) -> "Options":
        study, keys = job.study, job.study.settings["sobol"]
        intervals = fields.choice(keys["intervals"], "sobol.intervals", ("independent", "replicates"))
        _check_size(study.n, replicates := REPLICATES if intervals == "replicates" else 1)
        series = job.over_time(keys["over_time"], "sobol.over_time")
        second_order = fields.flag(keys["second_order"], "sobol.second_order")
        tolerance = None if keys["tolerance"] is None else fields.positive(keys["tolerance"], "sobol.tolerance")
        over_time = len(series) and len(series) * len(study.time.save_times())
        engine = _engine(study, keys["engine"], runs_per_point(study.factors, second_order), over_time, replicates)
        return cls(series, second_order, tolerance, replicates, engine)


class Summary(TypedDict):
    engine: str
    n: int  # the base points reached
    sobol: ByOutput


class SummaryWithR0(Summary, R0Summary):
    """That of a study with R0 among its outputs."""


def run(job: Job) -> Summary:
    study, result, options, factors = job.study, job.result, Options.read(job), job.factors()
    series, tolerance, engine = options.series, options.tolerance, options.engine
    runs = study.n * runs_per_point(factors, options.second_order)
    evaluator = job.evaluator(factors.pilot(), series, "sobol.over_time", draws=runs)

    refinement = Refinement(study.n, options.replicates, tolerance, study.on_failure, "ST", len(study.outputs))
    design = SobolStudy(evaluator, factors, options.second_order, study.seed, refinement)
    outcome = design.with_salib(job.runner) if engine == "salib" else design.streaming(job.runner)
    count_points(job, evaluator, factors.names, outcome)
    result.methods.append(_method(outcome, options, study.seed))
    outputs, groups = list(study.outputs), list(factors.groups)
    of_outputs = {kind: values[: len(outputs)] for kind, values in outcome.indices.items()}
    by_output = _report_outputs(job, outputs, groups, of_outputs, outcome, options) if outputs else {}
    if series:
        _report_over_time(
            job, evaluator, groups, {kind: values[len(outputs) :] for kind, values in outcome.indices.items()}
        )
    if tolerance:
        report_convergence(job, outcome, groups, tolerance, "total index")
    summary = Summary(engine=engine, n=outcome.points, sobol=by_output)
    r0 = _compare_with_elasticities(job, evaluator, of_outputs)
    return SummaryWithR0(**summary, **r0) if r0 else summary


def _method(outcome: Outcome, options: Options, seed: int) -> str:
    if options.replicates > 1:
        intervals = f"the jackknife over {options.replicates} independent scramblings, which share those points"
    else:
        intervals = "the bootstrap of SALib" if options.engine == "salib" else "the delta method"
    return (
        f"Sobol indices were estimated from {outcome.tally['runs']:,} runs: Saltelli's design on {outcome.points:,} "
        f"scrambled Sobol points (seed {seed}), with the estimators of Saltelli et al. (2010). The 95% intervals come "
        f"from {intervals}."
    )


def _check_size(n: int, replicates: int) -> None:
    if not 2 * replicates <= n <= 2**BITS:
        raise InputError(f"n: task=sobol takes from {2 * replicates} to 2^{BITS} base points, not {n:,}.")
    if n.bit_count() != 1:
        raise InputError(
            f"n: task=sobol needs a power of two, not {n}. Use {1 << n.bit_length()} or {1 << n.bit_length() - 1}."
        )


def _engine(study: Study, wish: Raw, runs_each: int, values_over_time: int, replicates: int) -> str:
    engine = fields.choice(wish, "sobol.engine", ("auto", "salib", "streaming"))
    held = study.n * max(runs_each * (len(study.factors.names) + len(study.outputs) + values_over_time), 500)
    if engine == "salib" and held > SALIB_MAX_VALUES:
        raise InputError(f"sobol.engine: SALib would need {8 * held / 2**30:,.1f} GB here. Use sobol.engine=streaming.")
    if engine != "auto":
        return engine
    is_small = study.n <= SALIB_DEFAULT_UP_TO and not values_over_time and held <= SALIB_MAX_VALUES
    return "salib" if is_small and replicates == 1 else "streaming"


def _report_outputs(
    job: Job, outputs: list[str], groups: list[str], indices: Indices, outcome: Outcome, options: Options
) -> ByOutput:
    result, shown = job.result, {kind: indices[kind] for kind in KINDS}
    summary, rows = tabulate(result, outputs, groups, shown, shown["ST"])
    for row, output in with_indices(job, indices["ST"], outcome.tally, "Sobol indices"):
        own = {kind: indices[kind][row] for kind in KINDS}
        order = index_plots.largest(own["ST"], len(groups))
        _judge(job, output, [groups[index] for index in order], {kind: values[order] for kind, values in own.items()})
    title = "Sobol indices: first-order (S1) and total (ST), with the half-widths of their 95% intervals"
    if options.replicates == 1:
        title += ". These are cautious; sobol.intervals=replicates gives their true width"
    result.tables["sobol"] = Table(title, ["output", "parameter", *KINDS], rows, decimals=4)
    draw = partial(index_plots.bars, outputs=outputs, names=groups, indices=shown)
    result.charts["sobol"] = Chart("Sobol indices of each output, with 95% intervals.", draw)
    if "S2" in indices:
        _report_pairs(job, outputs, groups, indices, summary)
    return summary


def _judge(job: Job, output: str, names: list[str], own: Indices) -> None:
    """Warn of what is doubtful about one output's indices, which come largest first, and say what they show."""
    result = job.result
    crossed = (own["S1"] < -0.02).any() or (own["S1"] > own["ST"] + 0.02).any() or own["ST"].max() > 1.02
    if crossed or widest_interval(own) > _TOO_WIDE:
        sign = "some are negative, above 1 or crossed (S1 above ST)" if crossed else "their intervals are wide"
        result.warn(f"n is too small for the indices of {output}: {sign}. They are shown as estimated; raise n.")
    leaders = [
        f"{name} ({total:.1%} ± {error:.1%})"
        for name, total, error in zip(names, own["ST"], own["ST_conf"], strict=True)
    ]
    then = f", then {' and '.join(leaders[1:3])}" if len(names) > 1 else ""
    result.findings.append(f"The variance of {output} depends most on {leaders[0]}{then}, interactions included.")


def _square(values: np.ndarray, size: int) -> np.ndarray:
    """Symmetric matrices from values by pair, with NaN on the diagonal."""
    matrices, (first, second) = np.full((*values.shape[:-1], size, size), np.nan), np.triu_indices(size, 1)
    matrices[..., first, second] = matrices[..., second, first] = values
    return matrices


def _report_pairs(job: Job, outputs: list[str], groups: list[str], indices: Indices, summary: ByOutput) -> None:
    result, pairs = job.result, list(zip(*np.triu_indices(len(groups), 1), strict=True))
    result.coords["other_param"] = groups
    for kind in ("S2", "S2_conf"):
        result.arrays[kind] = ("output", "param", "other_param"), (matrices := _square(indices[kind], len(groups)))
        for output, matrix in zip(outputs, matrices, strict=True):
            by_name = {a: {b: matrix[j, k] for k, b in enumerate(groups) if k != j} for j, a in enumerate(groups)}
            summary[output][kind] = by_name
    rows = [
        (output, *(groups[member] for member in pairs[pair]), indices["S2"][row, pair], indices["S2_conf"][row, pair])
        for row, output in enumerate(outputs)
        for pair in index_plots.largest(indices["S2"][row], len(pairs))
    ]
    columns = ["output", "parameter", "with", "S2", "S2_conf"]
    result.tables["sobol_pairs"] = Table("Second-order indices", columns, rows, main=len(rows) <= 30, decimals=4)
    draw = partial(index_plots.interactions, outputs=outputs, names=groups, matrices=result.arrays["S2"][1])
    result.charts["sobol_pairs"] = Chart("The share of the variance that each pair explains only together.", draw)


def _report_over_time(job: Job, evaluator: Evaluator, groups: list[str], indices: Indices) -> None:
    result, series, times = job.result, list(evaluator.plan.series), evaluator.grid.save_times
    shaped = {kind: values.reshape(len(times), len(series), -1) for kind, values in indices.items()}
    shown = {kind: shaped[kind] for kind in KINDS}
    result.tables["sobol_over_time"] = tabulate_over_time(job, evaluator, groups, shown, "Sobol indices")
    for kind in shaped.keys() - KINDS:
        result.coords["other_param"] = groups
        result.arrays[f"{kind}_over_time"] = (
            ("time", "series", "param", "other_param"),
            _square(shaped[kind], len(groups)),
        )
    draw = partial(
        index_plots.over_time, series=series, names=groups, times=times, values=shaped["ST"], meaning="total index"
    )
    result.charts["sobol_over_time"] = Chart("Total Sobol indices over time.", draw)


def _compare_with_elasticities(job: Job, evaluator: Evaluator, indices: Indices) -> R0Summary | None:
    """Where an output is R0 itself, its elasticities stand beside its indices."""
    plan, groups = evaluator.plan, job.study.factors.groups
    r0 = [Name(name) for name, form in plan.steady.items() if form.function == "r0"]
    if not (rows := [row for row, formula in enumerate(plan.formulas.values()) if formula in r0]):
        return None
    try:
        found = summarise_r0(job)
    except InputError as reason:
        job.result.warn(f"R0 has no elasticities at the nominal values. {reason}")
        return None
    # A group's elasticity is that of all its members rising together.
    local = np.array([sum(found["elasticities"].get(name, np.nan) for name in members) for members in groups.values()])
    own = {kind: indices[kind][rows[0]] for kind in KINDS}
    draw = partial(index_plots.local_and_global, names=list(groups), local=local, indices=own)
    job.result.charts["r0_local_and_global"] = Chart(
        "R0's elasticities at the nominal values, beside its Sobol indices over the ranges.", draw
    )
    return found
