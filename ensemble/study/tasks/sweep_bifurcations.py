"""The bifurcations of task=sweep: a diagram over one parameter, and curves on the map of two."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NotRequired, TypedDict

import numpy as np

from ensemble.analysis.equilibria.axis import Axis
from ensemble.analysis.equilibria.bifurcations import Bifurcation
from ensemble.analysis.equilibria.boundaries import bifurcation_curves
from ensemble.analysis.equilibria.branches import MAX_STATES, Diagram, Point, bifurcation_diagram, stretches
from ensemble.errors import listed
from ensemble.model.dynamics import Arrays
from ensemble.model.structure import structure
from ensemble.report.plots import sweep_plots
from ensemble.report.plots.sweep_plots import Trace
from ensemble.report.result import Chart, Table
from ensemble.study.job import Job

R0At = Callable[[Arrays], np.ndarray] | None  # None for a model without an R0

_MOST_FINDINGS = 8
_PERSISTS = "The disease can persist with R0 below 1"


class Located(TypedDict):
    kind: str
    value: float
    state: dict[str, float]
    a: NotRequired[float]
    b: NotRequired[float]
    direction: NotRequired[str]
    period: NotRequired[float]


class Found(TypedDict, total=False):
    branches: list[dict[str, object]]
    bifurcations: list[Located]
    bifurcation_curves: list[dict[str, object]]


def obstacle(job: Job) -> str:
    """Why the model gets no bifurcations, if it gets none."""
    dynamics = job.study.scenario.dynamics
    if structure(dynamics).depends_on_time:
        return "the model depends on t"
    return f"the model has more than {MAX_STATES} states" * (len(dynamics.states) > MAX_STATES)


def over_one(job: Job, axis: Axis, r0_at: R0At, thresholds: list[float]) -> Found:
    result = job.result
    if reason := obstacle(job):
        result.warn(f"There is no bifurcation diagram, since {reason}.")
        return {}
    with job.backend.placed(0):
        diagram = bifurcation_diagram(job.study.scenario, axis, job.backend)
    job.note_steady_values()
    result.warn(*diagram.warnings)
    if not diagram.branches:
        return {"bifurcations": []}
    located = [_located(job, *pair) for pair in diagram.bifurcations]
    result.findings += [_sentence(axis.name, point) for point in located[:_MOST_FINDINGS]]
    found = Found(branches=_add_tables(job, axis, diagram, located), bifurcations=located)
    _add_charts(job, axis, diagram, r0_at, thresholds)
    if r0_at:
        _say_where_it_persists(job, axis, diagram, r0_at)
    result.methods.append(
        "Equilibria were sought by Newton's method from many starts, followed by pseudo-arclength continuation, and "
        "judged by their eigenvalues. Bifurcations were located where an eigenvalue crosses the imaginary axis."
    )
    return found


def over_two(job: Job, axes: Sequence[Axis], r0_at: R0At) -> tuple[Found, list[Trace]]:
    if obstacle(job):
        return {}, []
    result, names = job.result, [axis.name for axis in axes]
    with job.backend.placed(0):
        boundaries, persists = bifurcation_curves(job.study.scenario, axes, job.backend)
    if boundaries:
        rows = [(number, kind, *place) for number, (kind, values) in enumerate(boundaries, 1) for place in values]
        result.tables["bifurcation_curves"] = Table(
            "Where bifurcations happen", ["curve", "kind", *names], rows, main=False
        )
        kinds = dict.fromkeys(kind.replace("hopf", "Hopf") for kind, _ in boundaries)
        result.findings.append(f"The map shows where bifurcations happen: {listed(kinds)}.")
        result.methods.append("Curves of bifurcations were followed by pseudo-arclength continuation.")
    if r0_at and persists.size:
        radius = np.nan_to_num(r0_at(dict(zip(names, persists.T.copy(), strict=True))), nan=np.inf)
        if radius.min() < 1 - 1e-6:
            place = listed(
                f"{name} = {value:.4g}" for name, value in zip(names, persists[radius.argmin()], strict=True)
            )
            _say_it_persists(job, f"at {place}, for one, an endemic state is stable though R0 is {radius.min():.3g}")
    curves: list[dict[str, object]] = [
        {"kind": kind, "values": dict(zip(names, values.T, strict=True))} for kind, values in boundaries
    ]
    return {"bifurcation_curves": curves}, [Trace(*boundary) for boundary in boundaries]


def _located(job: Job, point: Point, found: Bifurcation) -> Located:
    located = Located(
        kind=found.kind, value=point.value, state=dict(zip(job.study.model.states, point.state, strict=True))
    )
    if found.kind == "transcritical":
        located.update({"a": found.a, "b": found.b, "direction": "backward" if found.a > 0 else "forward"})
    if found.kind == "hopf":
        located["period"] = found.period
    return located


def _sentence(name: str, point: Located) -> str:
    place = f"At {name} = {point['value']:.7g} there is a"
    if point["kind"] == "transcritical":
        numbers = f"a = {point['a']:.4g} and b = {point['b']:.4g}"
        return f"{place} {point['direction']} transcritical bifurcation, with {numbers}."
    if point["kind"] == "hopf":
        return f"{place} Hopf bifurcation, where cycles with a period of {point['period']:.5g} begin or end."
    return (
        f"{place} fold, where two equilibria meet and vanish."
        if point["kind"] == "fold"
        else f"{place} pitchfork bifurcation."
    )


def _add_tables(job: Job, axis: Axis, diagram: Diagram, located: list[Located]) -> list[dict[str, object]]:
    """It gives the stretches of the branches."""
    tables, numbered = job.result.tables, list(enumerate(diagram.branches, 1))
    rows = [
        (number, point.value, point.kind, point.stability, *point.state)
        for number, branch in numbered
        for point in branch
    ]
    columns = ["branch", axis.name, "kind", "stability", *job.study.model.states]
    tables["bifurcation"] = Table("Equilibria along the sweep", columns, rows, main=False)
    parts = [
        (number, part[0].kind, verdict, part[0].value, part[-1].value)
        for number, branch in numbered
        for verdict, part in stretches(branch)
    ]
    columns = ["branch", "kind", "stability", "from", "to"]
    tables["branches"] = Table(f"Branches of equilibria over {axis.name}", columns, parts)
    if located:
        details = [key for key in ("direction", "a", "b", "period") if any(key in point for point in located)]
        points = [(point["kind"], point["value"], *map(point.get, details)) for point in located]
        tables["bifurcations"] = Table("Bifurcations", ["kind", axis.name, *details], points)
    return [dict(zip(columns, part, strict=True)) for part in parts]


def _add_charts(job: Job, axis: Axis, diagram: Diagram, r0_at: R0At, thresholds: list[float]) -> None:
    """A panel for each state, after one for all the infected together."""
    model = job.study.model
    parts: list[tuple[str, list[Point]]] = [part for branch in diagram.branches for part in stretches(branch)]
    parts += [(found.kind, [point]) for point, found in diagram.bifurcations]
    traces = [Trace(label, np.array([(point.value, *point.state) for point in points])) for label, points in parts]
    sums = {state: [column] for column, state in enumerate(model.states, 1)}
    if model.infected:
        label = "all infected" if len(model.infected) > 1 else model.infected[0]
        sums = {label: [sums[state][0] for state in model.infected]} | sums
    draw = partial(sweep_plots.bifurcation, axis=axis, traces=traces, sums=sums, thresholds=thresholds)
    job.result.charts["bifurcation"] = Chart("The equilibria against the parameter.", draw)
    if not r0_at:
        return
    radius = r0_at({axis.name: axis.evenly(201)})
    radius = radius[np.isfinite(radius)]
    if len(radius) > 1 and abs(np.sign(np.diff(radius)).mean()) == 1 and np.ptp(radius) > 1e-6 * radius.max():
        by_r0 = [
            Trace(label, np.c_[r0_at({axis.name: values[:, 0].copy()}), values[:, 1:]]) for label, values in traces
        ]
        against = Axis("R0", np.sort(radius), axis.log and radius.min() > 0)
        draw = partial(
            sweep_plots.bifurcation,
            axis=against,
            traces=by_r0,
            sums=dict([next(iter(sums.items()))]),
            thresholds=[1.0] * bool(thresholds),
        )
        job.result.charts["bifurcation_r0"] = Chart(
            f"The infected at equilibrium against R0, as {axis.name} varies.", draw
        )


def _say_where_it_persists(job: Job, axis: Axis, diagram: Diagram, r0_at: Callable[[Arrays], np.ndarray]) -> None:
    for verdict, part in (pair for branch in diagram.branches for pair in stretches(branch)):
        if (part[0].kind, verdict) == ("endemic", "stable"):
            values = np.array([point.value for point in part])
            radius = np.nan_to_num(r0_at({axis.name: values}), nan=np.inf)
            if radius.min() < 1 - 1e-6:
                place = f"{axis.name} = {values[radius.argmin()]:.7g}"
                _say_it_persists(job, f"an endemic state is stable down to R0 = {radius.min():.4g}, at {place}")


def _say_it_persists(job: Job, evidence: str) -> None:
    job.result.findings.append(f"{_PERSISTS}: {evidence}.")
    job.result.warn(f"{_PERSISTS} in this range, so bringing R0 just below 1 may not end it.")
