"""Figures of sweeps: curves, bifurcation diagrams and heat maps."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ensemble.arrays import Raw
from ensemble.report.plots.style import BLUE, GREY, RED, label, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ensemble.analysis.equilibria.branches import Branch

_STYLES: dict[str, dict[str, Raw]] = {
    "stable": {"color": BLUE, "linestyle": "-", "linewidth": 2},
    "unstable": {"color": RED, "linestyle": "--", "linewidth": 1.5},
    "marginal": {"color": GREY, "linestyle": "-.", "linewidth": 1.5},
}


class Axis(NamedTuple):
    name: str
    values: np.ndarray
    log: bool

    @property
    def scale(self) -> str:
        return "log" if self.log else "linear"


def curves(figure: Figure, axis: Axis, outputs: Mapping[str, np.ndarray], thresholds: Sequence[float]) -> None:
    for panel, (name, values) in zip(panels(figure, len(outputs)), outputs.items(), strict=False):
        panel.plot(axis.values, values, marker="o" if len(values) <= 25 else None, markersize=3)
        _frame(panel, axis, name, thresholds)
    _legend(figure)


def bifurcation(
    figure: Figure, axis: Axis, branches: Sequence[Branch], infected: Sequence[str], thresholds: Sequence[float]
) -> None:
    """A panel for each state, after one for all the infected together."""
    sums = {state: [state] for state in branches[0][0][1].state}
    if infected:
        sums = {"all infected" if len(infected) > 1 else infected[0]: list(infected)} | sums
    for panel, (name, states) in zip(panels(figure, len(sums), 2.6, 3.8), sums.items(), strict=False):
        for branch in branches:
            xy = np.array([(value, sum(point.state[state] for state in states)) for value, point in branch])
            # A stretch ends halfway to its neighbour, since stability changes somewhere between the two.
            halfway, first = np.r_[xy[:1], (xy[1:] + xy[:-1]) / 2, xy[-1:]], 0
            for stability, stretch in itertools.groupby(point.stability for _, point in branch):
                last = first + len(list(stretch))
                line = np.r_[halfway[first : first + 1], xy[first:last], halfway[last : last + 1]]
                panel.plot(*line.T, label=stability, marker="." if len(xy) == 1 else None, **_STYLES[stability])
                first = last
        _frame(panel, axis, name, thresholds)
    _legend(figure)


def maps(figure: Figure, axes: Sequence[Axis], outputs: Mapping[str, np.ndarray], r0: np.ndarray | None) -> None:
    """The first axis runs across. Points without a value are left grey."""
    from matplotlib.patheffects import withStroke

    x, y = axes
    for panel, (name, values) in zip(panels(figure, len(outputs), 3.9, 5.0), outputs.items(), strict=False):
        panel.set(title=label(name), xlabel=label(x.name), ylabel=label(y.name), xscale=x.scale, yscale=y.scale)
        panel.set_facecolor("0.85")
        figure.colorbar(panel.pcolormesh(_edges(x), _edges(y), values.T, rasterized=True), ax=panel)
        if r0 is not None and np.nanmin(r0) < 1 < np.nanmax(r0):
            style: dict[str, Raw] = {"path_effects": [withStroke(linewidth=3.5, foreground="black")]}
            panel.contour(x.values, y.values, r0.T, [1], colors="white", linewidths=1.5).set(**style)
            panel.plot([], [], color="white", linewidth=1.5, label="R0 = 1", **style)
    _legend(figure)


def _edges(axis: Axis) -> np.ndarray:
    before, after = axis.values[:-1], axis.values[1:]
    return np.r_[before[0], np.sqrt(before * after) if axis.log else (before + after) / 2, after[-1]]


def _frame(panel: Axes, axis: Axis, title: str, thresholds: Sequence[float]) -> None:
    for value in thresholds:
        panel.axvline(value, color=GREY, linestyle=":", linewidth=1, label="R0 = 1")
    low, high = panel.get_ylim()
    if high - low < 1e-9 * abs(high):  # a constant, whose rounding error would fill the panel
        panel.set_ylim(low - 0.05 * abs(low), high + 0.05 * abs(high))
    panel.set(title=label(title), xlabel=label(axis.name), xscale=axis.scale, xlim=axis.values[[0, -1]])


def _legend(figure: Figure) -> None:
    """One legend for the figure, from its first panel."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    if entries := dict(zip(labels, handles, strict=True)):
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=len(entries))
