"""Figures of sweeps: curves, bifurcation diagrams and heat maps."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ensemble.analysis.equilibria.axis import Axis
from ensemble.arrays import Raw
from ensemble.report.plots.style import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    SKY,
    legend,
    log_if_wide,
    panels,
    quantity,
    spans_decades,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_STYLES: dict[str, dict[str, Raw]] = {
    "stable": {"color": BLUE, "linestyle": "-", "linewidth": 2},
    "unstable": {"color": RED, "linestyle": "--", "linewidth": 1.5},
    "marginal": {"color": GREY, "linestyle": "-.", "linewidth": 1.5},
}


_MARKS: dict[str, dict[str, Raw]] = {
    "transcritical": {"marker": "s", "color": GREEN},
    "pitchfork": {"marker": "^", "color": SKY},
    "fold": {"marker": "o", "color": ORANGE},
    "hopf": {"marker": "D", "color": PURPLE},
}
_DASHES = {"transcritical": ":", "pitchfork": (0, (3, 1, 1, 1, 1, 1)), "fold": "--", "hopf": "-."}


class Trace(NamedTuple):
    """A stretch of a branch under its verdict, or a bifurcation under its kind."""

    label: str
    values: np.ndarray  # over (point, coordinate): the swept value and then the states, or two swept values


def curves(figure: Figure, axis: Axis, outputs: Mapping[str, np.ndarray], thresholds: Sequence[float]) -> None:
    for panel, (name, values) in zip(panels(figure, len(outputs)), outputs.items(), strict=False):
        panel.plot(axis.values, values, marker="o" if len(values) <= 25 else None, markersize=3)
        _frame(panel, axis, name, thresholds)
        log_if_wide(panel.yaxis, values)
    _legend(figure)


def bifurcation(
    figure: Figure, axis: Axis, traces: Sequence[Trace], sums: Mapping[str, Sequence[int]], thresholds: Sequence[float]
) -> None:
    """A panel for each of the `sums` of coordinates."""
    for panel, (name, columns) in zip(
        panels(figure, len(sums), 2.6 if len(sums) > 1 else 3.8, 3.8), sums.items(), strict=False
    ):
        for kind, values in traces:
            x, y = values[:, 0], values[:, columns].sum(axis=1)
            if kind in _MARKS:
                panel.plot(
                    x,
                    y,
                    label=_spelled(kind),
                    linestyle="",
                    markeredgecolor="black",
                    zorder=3,
                    clip_on=False,
                    **_MARKS[kind],
                )
            else:
                panel.plot(x, y, label=kind, marker="." if len(x) == 1 else None, **_STYLES[kind])
        _frame(panel, axis, name, thresholds)
    _legend(figure)


def maps(
    figure: Figure,
    axes: Sequence[Axis],
    outputs: Mapping[str, np.ndarray],
    r0: np.ndarray | None,
    boundaries: Sequence[Trace],
) -> None:
    """The first axis runs across. Points without a value are left grey."""
    from matplotlib.patheffects import withStroke

    x, y = axes
    for panel, (name, values) in zip(panels(figure, len(outputs), 3.9, 5.0), outputs.items(), strict=False):
        panel.set(
            title=quantity(name), xlabel=quantity(x.name), ylabel=quantity(y.name), xscale=x.scale, yscale=y.scale
        )
        panel.set_facecolor("0.85")
        norm = "log" if spans_decades(values) else None
        figure.colorbar(panel.pcolormesh(_edges(x), _edges(y), values.T, norm=norm, rasterized=True), ax=panel)
        if r0 is not None and np.nanmin(r0) < 1 < np.nanmax(r0):
            style: dict[str, Raw] = {"path_effects": [withStroke(linewidth=3.5, foreground="black")]}
            panel.contour(x.values, y.values, r0.T, [1], colors="white", linewidths=1.5).set(**style)
            panel.plot([], [], color="white", linewidth=1.5, label="R₀ = 1", **style)
        for kind, points in boundaries:
            halo = [withStroke(linewidth=3.2, foreground="black")]
            panel.plot(
                *points.T,
                label=_spelled(kind),
                color=_MARKS[kind]["color"],
                linestyle=_DASHES[kind],
                linewidth=2,
                path_effects=halo,
            )
    _legend(figure)


def _spelled(kind: str) -> str:
    return kind.replace("hopf", "Hopf")


def _edges(axis: Axis) -> np.ndarray:
    before, after = axis.values[:-1], axis.values[1:]
    return np.r_[before[0], np.sqrt(before * after) if axis.log else (before + after) / 2, after[-1]]


def _frame(panel: Axes, axis: Axis, title: str, thresholds: Sequence[float]) -> None:
    for value in thresholds:
        panel.axvline(value, color=GREY, linestyle=":", linewidth=1, label="R₀ = 1")
    low, high = panel.get_ylim()
    if high - low < 1e-9 * abs(high):  # a constant, whose rounding error would fill the panel
        panel.set_ylim(low - 0.05 * abs(low), high + 0.05 * abs(high))
    panel.set(title=quantity(title), xlabel=quantity(axis.name), xscale=axis.scale, xlim=axis.values[[0, -1]])


def _legend(figure: Figure) -> None:
    """One legend for the figure, from its first panel."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    legend(figure, entries.values(), entries)
