"""task=equilibria: the states at rest, and their stability."""

from collections import Counter
from dataclasses import replace
from functools import partial
from typing import NotRequired, TypedDict

import numpy as np

from ensemble.analysis.attraction.centre import shown
from ensemble.analysis.conservation import written_total
from ensemble.analysis.equilibria.newton import Newton
from ensemble.analysis.equilibria.routh import MAX_DEGREE, RouthTable, floats, polynomial, routh_table
from ensemble.analysis.equilibria.search import Equilibrium, find_equilibria
from ensemble.analysis.equilibria.sliding import sliding_equilibria
from ensemble.analysis.r0.reproduction import next_generation
from ensemble.errors import InputError, listed
from ensemble.model.expressions.tree import show
from ensemble.report.plots import equilibrium_plots
from ensemble.report.result import Chart, Result, Table
from ensemble.study import checks
from ensemble.study.job import Job

_MOST_SHOWN = 6  # with more equilibria, what is wide or long goes to the CSV files only


class Entry(TypedDict):
    name: str
    kind: str
    state: dict[str, float]
    eigenvalues: np.ndarray  # over (eigenvalue, real and imaginary part)
    stability: str
    type: str
    polynomial: list[float]
    routh_first_column: list[float] | None
    conserved: list[dict[str, float]]
    family: int


class Summary(TypedDict):
    starts: int
    equilibria: list[Entry]
    on_switches: list[dict[str, object]]  # each one's `condition`, `state` and `share`
    R0: NotRequired[float]


def run(job: Job) -> Summary:
    scenario, result = job.study.scenario, job.result
    found = find_equilibria(scenario, job.backend)
    job.note_steady_values()
    result.warn(*found.warnings)
    points = _named(found.points)
    tables = {
        name: routh_table(polynomial(point.level_set_eigenvalues))
        for name, point in points.items()
        if len(point.level_set_eigenvalues) <= MAX_DEGREE
    }
    if len(tables) < len(points):
        result.warn(f"Routh tables are made up to degree {MAX_DEGREE}. The verdicts rest on the eigenvalues.")
    entries = [_entry(name, point, tables.get(name)) for name, point in points.items()]
    job.effort["backend"] = Newton(scenario.dynamics).backend_used(scenario.nominal, job.backend)
    summary = Summary(starts=found.starts, equilibria=entries, on_switches=_report_switches(job))
    result.methods.append(
        f"Equilibria were sought by Newton's method from {found.starts:,} starts, which does not prove that none was "
        "missed. Stability was judged by the eigenvalues of the Jacobian, computed by automatic differentiation."
    )
    if (radius := _report_threshold(job, found.points)) is not None:
        summary["R0"] = radius
    if points:
        _report_points(result, points, [entry["polynomial"] for entry in entries], radius)
        _report_routh(result, tables)
    return summary


def _named(points: list[Equilibrium]) -> dict[str, Equilibrium]:
    """By kind, with a number where there are several of a kind."""
    kinds = [point.kind for point in points]
    return {
        f"{kind}_{kinds[: index + 1].count(kind)}" if kinds.count(kind) > 1 else kind: points[index]
        for index, kind in enumerate(kinds)
    }


def _entry(name: str, point: Equilibrium, table: RouthTable | None) -> Entry:
    roots = point.eigenvalues
    return {
        "name": name,
        "kind": point.kind,
        "state": point.state,
        "eigenvalues": np.c_[roots.real, roots.imag],
        "stability": point.stability,
        "type": point.type,
        "polynomial": floats(polynomial(roots)) if table else np.poly(roots).real.tolist(),
        "routh_first_column": table.first_column if table else None,
        "conserved": [{s: w for s, w in zip(point.state, row, strict=True) if w} for row in point.conserved],
        "family": point.family,
    }


def _report_switches(job: Job) -> list[dict[str, object]]:
    points, unsearched = sliding_equilibria(job.study.scenario, job.backend)
    for condition, state, share in points:
        job.result.warn(
            f"An equilibrium lies on the switch `{show(condition)}`, at {shown(state)}. There the condition holds "
            f"{share:.1%} of the time. The rates jump, so it has no eigenvalues, and is not among those judged. See "
            "with task=simulate whether runs reach it, or smooth the switch with tanh."
        )
    if unsearched:
        job.result.warn(
            f"An equilibrium may lie on a switch that was not searched: {listed(map(show, unsearched), 3)}."
        )
    if points:
        rows = [(show(point.condition), point.share, *point.state.values()) for point in points]
        job.result.tables["on_switches"] = Table("Equilibria on a switch", ["switch", "share", *points[0].state], rows)
    return [{**point._asdict(), "condition": show(point.condition)} for point in points]


def _report_threshold(job: Job, points: list[Equilibrium]) -> float | None:
    try:
        radius = next_generation(job.study.scenario, job.backend).R0
    except InputError:
        return None  # equilibria need no R0, and task=r0 says why there is none
    job.result.findings.append(f"R0 is {radius:.4g}.")
    if radius < 1 and any(point.kind == "endemic" and point.stability == "stable" for point in points):
        job.result.warn(
            f"A stable endemic state exists although R0 = {radius:.4g} is below 1, as after a backward bifurcation. "
            "Whether the disease dies out depends on the start."
        )
    job.result.warn(*checks.of_r0(replace(job.study.scenario, period=None), job.backend))
    return radius


def _report_points(
    result: Result, points: dict[str, Equilibrium], polynomials: list[list[float]], radius: float | None
) -> None:
    names, first, few = list(points), next(iter(points.values())), len(points) <= _MOST_SHOWN
    states, x = list(first.state), np.array([list(point.state.values()) for point in points.values()])
    title = "Equilibria" if radius is None else f"Equilibria, at R0 = {radius:.6g}"
    rows: list[tuple[object, ...]] = [
        (name, point.stability, point.type, max(point.level_set_eigenvalues.real, default=None))
        for name, point in points.items()
    ]
    result.tables["equilibria"] = Table(title, ["equilibrium", "stability", "type", "largest real part"], rows)
    rows = [(state, *column) for state, column in zip(states, x.T, strict=True)]
    result.tables["states"] = Table("The states there", ["state", *names], rows, main=few)
    rows = [(name, root.real, root.imag) for name, point in points.items() for root in point.level_set_eigenvalues]
    title = f"Eigenvalues{', without the zeros of what is conserved' * bool(len(first.conserved))}"
    result.tables["eigenvalues"] = Table(title, ["equilibrium", "real", "imaginary"], rows, main=few)
    powers = range(len(states), -1, -1)
    rows = [(f"λ^{power}", *column) for power, column in zip(powers, np.transpose(polynomials), strict=True)]
    result.tables["polynomials"] = Table("Characteristic polynomials", ["term", *names], rows, main=few)

    eigenvalues = np.array([point.eigenvalues for point in points.values()])
    result.coords |= {"equilibrium": names, "state": states, "power": list(powers)}
    result.arrays |= {
        "value": (("equilibrium", "state"), x),
        "stability": (("equilibrium",), [point.stability for point in points.values()]),
        "eigenvalue_real": (("equilibrium", "mode"), eigenvalues.real),
        "eigenvalue_imaginary": (("equilibrium", "mode"), eigenvalues.imag),
        "polynomial": (("equilibrium", "power"), polynomials),
    }
    spectra = {f"{name}: {point.stability}": point.level_set_eigenvalues for name, point in points.items()}
    result.charts["eigenvalues"] = Chart(
        "Each equilibrium's eigenvalues. One in the shaded half-plane makes it unstable.",
        partial(equilibrium_plots.eigenvalues, spectra=spectra),
    )
    for (kind, stability), count in Counter((point.kind, point.stability) for point in points.values()).items():
        what = f"{'' if kind == 'other' else kind.replace('_', '-')} {'equilibria' if count > 1 else 'equilibrium'}"
        result.findings.append(f"The search found {count} {stability} {what.strip()}.")
    if totals := [written_total(states, row) for row in first.conserved]:
        result.findings.append(
            f"The search held {listed(totals)} at the initial value. The eigenvalue 0 that comes with each conserved "
            "total is left out of the verdicts and the Routh tables."
        )


def _report_routh(result: Result, tables: dict[str, RouthTable]) -> None:
    for name, table in tables.items():
        degree, width = len(table.rows) - 1, len(table.rows[0])
        columns = ["row", *map(str, range(1, width + 1)), *["note"] * bool(table.notes)]
        rows = [
            [f"λ^{degree - index}", *row, *[0.0] * (width - len(row)), table.notes.get(index, "")][: len(columns)]
            for index, row in enumerate(table.rows)
        ]
        title = (
            f"Routh table of {name}. Roots to the right of the imaginary axis: {table.right}; on it: {table.on_axis}"
        )
        result.tables[f"routh_{name}"] = Table(title, columns, rows, main=len(tables) <= _MOST_SHOWN and width <= 6)
