"""task=attraction's simulation of the true basin."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ensemble.analysis.attraction.basin import CHUNK, DIVERGED, MAX_STEPS, REACHED, UNDECIDED, Basin
from ensemble.analysis.attraction.centre import Choice, nominal_value, shown
from ensemble.analysis.attraction.ellipsoid import Ellipsoid, lyapunov_ellipsoid, within_reach
from ensemble.analysis.attraction.system import System
from ensemble.errors import InputError, listed
from ensemble.files import fields
from ensemble.report.plots import attraction_plots
from ensemble.report.result import Chart, Table
from ensemble.study.job import Job

_CAPTURE, _CAPTURE_IF_CERTIFIED = 0.01, 0.25  # the share of its level at which an ellipsoid has caught a start
_TIME_CONSTANTS = 50  # of the slowest mode: how long a start is followed


@dataclass(frozen=True)
class BasinRequest:
    """`ranges` and `plane` name states by their place in the system."""

    ranges: Mapping[int, list[float]]
    plane: list[int]

    @classmethod
    def read(cls, job: Job, system: System) -> "BasinRequest":
        keys, states, ranges = job.study.settings["attraction"], system.states, {}
        for state, given in fields.mapping(keys["box"], "attraction.box").items():
            _require_axis(system, state, "attraction.box")
            key = f"attraction.box.{state}"
            ends = [nominal_value(system, end, key) for end in fields.sequence(given, key)]
            if len(ends) != 2 or not 0 < ends[1] - ends[0] < 1e100:
                raise InputError(f"{key}: give the range as [low, high], with low below high.")
            ranges[states.index(state)] = ends
        plane = fields.sequence(keys["plane"], "attraction.plane")
        for state in plane:
            _require_axis(system, state, "attraction.plane")
        if plane and not len(plane) == len(set(plane)) == min(2, len(states)):
            raise InputError("attraction.plane: name two different states, for the figure's axes.")
        infected = [state for state in states if state in system.scenario.dynamics.infected]
        plane = plane or list(dict.fromkeys([states[0], *infected, *states]))[:2]
        return cls(ranges, [states.index(state) for state in plane])

    def report(self, job: Job, system: System, choice: Choice, outlines: Mapping[str, Ellipsoid]) -> None:
        """The first of `outlines` is the ellipsoid of AᵀP + PA = −I."""
        study, result, ellipsoid = job.study, job.result, next(iter(outlines.values()))
        rivals = [within_reach(system, lyapunov_ellipsoid(system, rival.x)) for rival in choice.rivals]
        box, end = self._box(system, outlines, range(len(system.states))), _horizon(job, choice)
        capture = _CAPTURE_IF_CERTIFIED if "certified" in outlines else _CAPTURE
        targets = [ellipsoid.at_level(capture * ellipsoid.level), *(r.at_level(_CAPTURE * r.level) for r in rivals)]
        basin, changed = Basin.of(
            system,
            ellipsoid,
            targets,
            box,
            study.n,
            study.seed,
            end=end,
            rtol=study.time.rtol,
            longest_step=study.time.dt,
        ).with_checked_step()
        tally = job.runner.fold(basin, basin.chunks)
        counts, rtol = tally["counts"], basin.rtol
        shares = {name: basin.covered_share(outline, counts[REACHED]) for name, outline in outlines.items()}
        names = ["undecided", "diverged", "this equilibrium"]
        names += [f"equilibrium at {shown(system.completed(rival.centre))}" for rival in rivals]
        summary = result.summary["attraction"]
        summary["basin"] = {
            "box": dict(zip(system.states, box.T, strict=True)),
            "end": end,
            "rtol": rtol,
            "changed_by_halving": changed,
            "reached": counts[REACHED],
            "undecided": counts[UNDECIDED],
            "diverged": counts[DIVERGED],
            "elsewhere": [
                {"equilibrium": system.completed(rival.centre), "reached": count}
                for rival, count in zip(rivals, counts[REACHED + 1 :], strict=True)
            ],
            "covered_share": next(iter(shares.values())),
        }
        if "enlarged" in shares:
            summary["enlarged"]["covered_share"] = shares["enlarged"]
        result.summary |= {"backend": basin.backend_used, "draws": study.n}
        rows = [
            (names[label], counts[label], counts[label] / study.n) for label in np.roll(range(len(names)), -REACHED)
        ]
        result.tables["basin"] = Table("Where the starts in the box end", ["end", "starts", "share"], rows, decimals=4)
        result.coords["label"] = names
        result.arrays |= {
            "label_count": (("label",), counts),
            "start_state": (("start", "state"), tally["first_starts"]),
            "start_label": (("start",), tally["first_labels"]),
        }
        share = summary["basin"]["covered_share"]
        result.findings.append(
            f"Of {study.n:,} simulated starts in a box, {counts[REACHED] / study.n:.1%} reach the equilibrium."
            + (f" The ellipsoid covers {100 * share:.3g}% of that part of the basin." if share >= 0 else "")
        )
        result.methods.append(
            f"Starts uniform in a box were integrated to at most t = {end:.4g} by the fourth-order Runge–Kutta method, "
            f"each with its own steps to a tolerance of {rtol:.1e}; halving the steps changed the label of "
            f"{changed:.1%} of the pilot starts."
        )
        _warn_of_doubts(job, counts, tally["counts_inside"], changed, end)
        self._report_slice(job, system, basin, names, outlines)

    def _box(self, system: System, outlines: Mapping[str, Ellipsoid], places: Sequence[int]) -> np.ndarray:
        """The low and high ends of these states: as given, or twice the outlines' slices in them."""
        sections = [outline.section(places) for outline in outlines.values()]
        centre, reach = sections[0].centre, 2 * np.max([section.half_widths for section in sections], axis=0)
        box = np.array([centre - reach, centre + reach])
        if system.non_negative:
            box[0] = np.where(box[1] > 0, box[0].clip(0), box[0])
            box[1] = np.minimum(box[1], [_ceiling(system, system.states[place]) for place in places])
        for column, place in enumerate(places):
            box[:, column] = self.ranges.get(place, box[:, column])
        return box

    def _report_slice(
        self, job: Job, system: System, basin: Basin, names: list[str], outlines: Mapping[str, Ellipsoid]
    ) -> None:
        result, side = job.result, int(np.clip(math.isqrt(job.study.n), 32, 400))
        window = self._box(system, outlines, self.plane)
        axes, points = basin.slice(self.plane, window, side)
        pieces = np.array_split(points, -(-len(points) // CHUNK))
        labels = np.concatenate(list(job.runner.map(basin.labels, pieces, len(pieces))))
        inside = basin.ellipsoid.value(points[labels == REACHED]) < basin.ellipsoid.level
        plane = [system.states[index] for index in self.plane]
        share = inside.mean() if inside.any() else np.nan  # the ellipse may slip between the grid's points
        result.summary["attraction"]["basin"]["slice"] = {"plane": plane, "covered_share": share}
        labels, dimensions = labels.reshape([side] * len(plane)), ("slice_x", "slice_y")[: len(plane)]
        result.coords |= dict(zip(dimensions, axes, strict=True))
        result.arrays["slice_label"] = (dimensions, labels)
        caption = "Where each start ends, by simulation"
        caption += ", with the other states at their equilibrium values." if len(system.states) > 2 else "."
        caption += f" The {next(iter(outlines))} region covers {share:.1%} of the basin shown." if share > 0 else ""
        sections = {
            f"{name} region": outline.section(self.plane).P / outline.level for name, outline in outlines.items()
        }
        draw = partial(
            attraction_plots.basin_slice,
            states=plane,
            box=window,
            labels=labels,
            names=names,
            centre=basin.ellipsoid.centre[self.plane],
            ellipses=sections,
        )
        result.charts["basin"] = Chart(caption, draw)


def _require_axis(system: System, state: Any, key: str) -> None:
    for tie in system.ties:
        if state == tie.state:
            raise InputError(f"{key}: {state} follows from {system.law(tie)}. Choose from {listed(system.states)}.")
    fields.choice(state, key, system.states, "state")


def _ceiling(system: System, state: str) -> float:
    """The most that the conserved totals let a compartment hold."""
    sums = [tie for tie in system.ties if state in tie.weights and min(tie.weights.values()) > 0]
    return min(
        (system.values[tie.total] / tie.weights[state] for tie in sums if system.values[tie.total]), default=np.inf
    )


def _horizon(job: Job, choice: Choice) -> float:
    """The study's `time.end`. The model's own is meant for an outbreak, and is lengthened to let starts settle."""
    study = job.study
    if study.time.end and study.settings["time"]["end"] != study.model.time.get("end"):
        return study.time.end
    return max(study.time.end or 0, *(_TIME_CONSTANTS / -rest.growth for rest in (choice.chosen, *choice.rivals)))


def _warn_of_doubts(job: Job, counts: np.ndarray, inside: np.ndarray, changed: float, end: float) -> None:
    if changed > 0.01:
        job.result.warn(f"Halving the steps changes the label of {changed:.0%} of the pilot starts. Lower time.rtol.")
    if not counts[REACHED]:
        job.result.warn("No simulated start reached the equilibrium. Narrow attraction.box, or raise n.")
    if counts[UNDECIDED] > 0.01 * counts.sum():
        job.result.warn(
            f"{counts[UNDECIDED] / counts.sum():.0%} of the starts are undecided at t = {end:.4g}, or after "
            f"{MAX_STEPS:,} steps. They may cycle, or need a later time.end. They do not count as part of the basin."
        )
    if lost := inside.sum() - inside[REACHED] - inside[UNDECIDED]:
        cause = "Lower time.rtol" if job.result.summary["attraction"]["certified"] else "The level is too high"
        job.result.warn(f"{lost:,} simulated starts inside the ellipsoid end elsewhere. {cause}.")
