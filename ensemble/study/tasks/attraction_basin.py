"""task=attraction's simulation of the true basin."""

import math
from collections.abc import Mapping
from functools import partial
from typing import TypedDict

import numpy as np

from ensemble.analysis.attraction.box import box_around, settling_time, targets
from ensemble.analysis.attraction.centre import Choice, shown
from ensemble.analysis.attraction.ellipsoid import Ellipsoid
from ensemble.evaluation.basin import CHUNK, DIVERGED, MAX_STEPS, REACHED, UNDECIDED, Basin
from ensemble.evaluation.request import Request
from ensemble.report.plots import attraction_plots
from ensemble.report.result import Chart, Result, Table
from ensemble.solve.runner import Tally
from ensemble.study.job import Job
from ensemble.study.tasks.attraction_options import Options


class BasinSummary(TypedDict):
    box: dict[str, np.ndarray]
    end: float
    rtol: float
    changed_by_halving: float
    reached: int
    undecided: int
    diverged: int
    elsewhere: list[dict[str, object]]  # each rival `equilibrium`, and how many starts `reached` it
    covered_share: float
    slice: dict[str, object]  # its `plane` and `covered_share`


def report_basin(
    job: Job, options: Options, choice: Choice, outlines: Mapping[str, Ellipsoid]
) -> tuple[BasinSummary, dict[str, float]]:
    """With the share of the basin that each outline covers. The first is the ellipsoid of AᵀP + PA = −I."""
    study, result, system, ellipsoid = job.study, job.result, options.system, next(iter(outlines.values()))
    box = box_around(system, outlines.values(), range(len(system.states)), options.box)
    end = options.end or max(study.time.end or 0, settling_time(choice))
    goals = targets(system, choice, ellipsoid, "certified" in outlines)
    request = Request(0.0, end, study.time.method, study.time.dt, study.time.rtol)
    basin, changed = Basin.of(system, ellipsoid, goals, box, study.n, study.seed, request).with_checked_step()
    tally = job.runner.fold(basin, basin.chunks)
    job.effort |= {"backend": basin.backend_used, "method": basin.steps.method.name, "draws": study.n}
    counts, rivals = tally["counts"], [system.completed(rival.x) for rival in choice.rivals]
    shares = {name: basin.covered_share(outline, counts[REACHED]) for name, outline in outlines.items()}
    names = ["undecided", "diverged", "this equilibrium", *(f"equilibrium at {shown(rival)}" for rival in rivals)]
    rows = [(names[label], counts[label], counts[label] / study.n) for label in np.roll(range(len(names)), -REACHED)]
    result.tables["basin"] = Table("Where the starts in the box end", ["end", "starts", "share"], rows, decimals=4)
    result.coords["label"] = names
    result.arrays |= {
        "label_count": (("label",), counts),
        "start_state": (("start", "state"), tally["first_starts"]),
        "start_label": (("start",), tally["first_labels"]),
    }
    share = next(iter(shares.values()))
    result.findings.append(
        f"Of {study.n:,} simulated starts in a box, {counts[REACHED] / study.n:.1%} reach the equilibrium."
        + (f" The ellipsoid covers {100 * share:.3g}% of that part of the basin." if share >= 0 else "")
    )
    result.methods.append(
        f"Starts uniform in a box were integrated to at most t = {end:.4g} by {basin.steps.method.title}, each with "
        f"its own steps to a tolerance of {basin.steps.tolerance:.1e}; finer steps changed the label of "
        f"{changed:.1%} of the pilot starts."
    )
    _warn_of_doubts(result, tally, changed, end, "certified" in outlines)
    summary = BasinSummary(
        box=dict(zip(system.states, box.T, strict=True)),
        end=end,
        rtol=basin.steps.tolerance,
        changed_by_halving=changed,
        reached=counts[REACHED],
        undecided=counts[UNDECIDED],
        diverged=counts[DIVERGED],
        elsewhere=[
            {"equilibrium": rival, "reached": count} for rival, count in zip(rivals, counts[REACHED + 1 :], strict=True)
        ],
        covered_share=share,
        slice=_report_slice(job, options, basin, names, outlines),
    )
    return summary, shares


def _report_slice(
    job: Job, options: Options, basin: Basin, names: list[str], outlines: Mapping[str, Ellipsoid]
) -> dict[str, object]:
    result, system, places = job.result, options.system, options.plane
    window, side = (
        box_around(system, outlines.values(), places, options.box),
        min(max(math.isqrt(job.study.n), 32), 400),
    )
    axes, points = basin.slice(places, window, side)
    pieces = np.array_split(points, -(-len(points) // CHUNK))
    labels = np.concatenate(list(job.runner.map(basin.labels, pieces, len(pieces))))
    inside = basin.ellipsoid.value(points[labels == REACHED]) < basin.ellipsoid.level
    plane = [system.states[place] for place in places]
    share = inside.mean() if inside.any() else np.nan  # the ellipse may slip between the grid's points
    labels, dimensions = labels.reshape([side] * len(plane)), ("slice_x", "slice_y")[: len(plane)]
    result.coords |= dict(zip(dimensions, axes, strict=True))
    result.arrays["slice_label"] = (dimensions, labels)
    caption = "Where each start ends, by simulation"
    caption += ", with the other states at their equilibrium values." if len(system.states) > 2 else "."
    caption += f" The {next(iter(outlines))} region covers {share:.1%} of the basin shown." if share > 0 else ""
    draw = partial(
        attraction_plots.basin_slice,
        states=plane,
        box=window,
        labels=labels,
        names=names,
        centre=basin.ellipsoid.centre[places],
        ellipses={f"{name} region": outline.section(places).P / outline.level for name, outline in outlines.items()},
    )
    result.charts["basin"] = Chart(caption, draw)
    return {"plane": plane, "covered_share": share}


def _warn_of_doubts(result: Result, tally: Tally, changed: float, end: float, certified: bool) -> None:
    counts, inside = tally["counts"], tally["counts_inside"]
    if changed > 0.01:
        result.warn(f"Finer steps change the label of {changed:.0%} of the pilot starts. Lower time.rtol.")
    if not counts[REACHED]:
        result.warn("No simulated start reached the equilibrium. Narrow attraction.box, or raise n.")
    if counts[UNDECIDED] > 0.01 * counts.sum():
        result.warn(
            f"{counts[UNDECIDED] / counts.sum():.0%} of the starts are undecided at t = {end:.4g}, or after "
            f"{MAX_STEPS:,} steps. They may cycle, or need a later time.end. They do not count as part of the basin."
        )
    if lost := inside.sum() - inside[REACHED] - inside[UNDECIDED]:
        cause = "Lower time.rtol" if certified else "The level is too high"
        result.warn(f"{lost:,} simulated starts inside the ellipsoid end elsewhere. {cause}.")
