"""The `phase` key of task=simulate: each scenario's paths and equilibria, on two or three axes."""

from collections.abc import Mapping, Sequence
from functools import partial

import jax
import numpy as np

from ensemble.analysis.equilibria.search import find_equilibria
from ensemble.errors import InputError
from ensemble.files import fields
from ensemble.model.expressions.parser import parse
from ensemble.model.expressions.tree import Expression
from ensemble.model.scenario import Scenario
from ensemble.model.structure import structure
from ensemble.report.plots.phase_plots import Mark, Portrait, phase_portraits
from ensemble.report.result import Chart
from ensemble.study.job import Job
from ensemble.study.study import Study
from ensemble.study.variants import Variant

MAX_PORTRAITS = 12
# A path is drawn at these shares of the run, whatever time.save_every. They are close at first, where it moves fast.
_PATH_TIMES = np.linspace(0, 1, 3001) ** 2

Axes = dict[str, Expression]


def read_portraits(study: Study) -> list[Axes]:
    given = fields.sequence(study.settings["phase"], "phase")
    lists = given if all(isinstance(item, list | tuple) for item in given) else [given]
    if len(lists) > MAX_PORTRAITS:
        raise InputError(f"phase: {len(lists)} portraits are more than the limit of {MAX_PORTRAITS}. Leave some out.")
    known = dict.fromkeys([*study.scenario.params, *structure(study.scenario.dynamics).names])
    portraits = [{str(text): parse(text, "phase", known) for text in texts} for texts in lists]
    if any(len(axes) != len(texts) or len(axes) not in (2, 3) for axes, texts in zip(portraits, lists, strict=True)):
        raise InputError("phase: a portrait needs two or three different axes. Write [S,I], say, or [[S,I],[S,E,I]].")
    return portraits


def add_portraits(job: Job, variants: Sequence[Variant], portraits: Sequence[Axes]) -> None:
    if not portraits:
        return
    quantities = {name: tree for axes in portraits for name, tree in axes.items()}
    scenarios: dict[str, list[Variant]] = {}
    for variant in variants:
        scenarios.setdefault(variant.place.get("scenario", ""), []).append(variant)
    panels = [
        Portrait(name, np.array([_path(job, run, quantities) for run in runs]), _marks(job, runs, quantities))
        for name, runs in scenarios.items()
    ]
    starts = [f"start {number}" for number in range(1, len(job.study.settings["starts"]) + 1)]
    for number, axes in enumerate(portraits, 1):
        columns = [list(quantities).index(name) for name in axes]
        job.result.charts["phase" if len(portraits) == 1 else f"phase_{number}"] = Chart(
            f"Phase portrait on {', '.join(axes)}. Each path begins at a dot.",
            partial(phase_portraits, names=list(axes), portraits=[p.on(columns) for p in panels], starts=starts),
        )


def _path(job: Job, variant: Variant, quantities: Axes) -> np.ndarray:
    start, end = variant.study.time.start, variant.study.time.required_end()
    times = np.minimum(start + (end - start) * _PATH_TIMES, end)
    evaluator = job.of(variant.study).evaluator({}, quantities, "phase", times, outputs={})
    return evaluator.on_host({}).series[..., 0]


def _marks(job: Job, runs: Sequence[Variant], quantities: Axes) -> list[Mark]:
    """The equilibria of one scenario. Where a total is conserved, each start has its own."""
    study, found = runs[0].study, []
    try:
        found.append(find_equilibria(study.scenario, job.backend))
        if any(len(point.conserved) for point in found[0].points):
            found += [find_equilibria(run.study.scenario, job.backend) for run in runs[1:]]
    except InputError as reason:
        job.result.warn(f"The phase portrait marks no equilibria. {reason}")
        return []
    job.of(study, job.result).note_steady_values()
    job.result.warn(*(sentence for equilibria in found for sentence in equilibria.warnings))
    return [
        Mark(point.kind, point.stability, _position(run.study.scenario, point.state, quantities))
        for run, equilibria in zip(runs, found, strict=False)
        for point in equilibria.points
    ]


def _position(scenario: Scenario, state: Mapping[str, float], quantities: Axes) -> np.ndarray:
    dynamics = scenario.dynamics
    with jax.enable_x64(True):
        y, p = dynamics.gather(state), {name: scenario.nominal[name] for name in scenario.params}
        return np.array([dynamics.measure(tree, 0.0, y, p) for tree in quantities.values()])
