"""Figures of an ensemble: histograms, fan charts and scenarios."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ensemble.report.plots.course_plots import log_if_peaks_differ
from ensemble.report.plots.style import (
    BLUE,
    GREY,
    MOST_PANELS,
    RED,
    SKY,
    bar_height,
    label,
    legend,
    log_axis,
    log_if_wide,
    panels,
    quantity,
    resize,
    room,
    spans_decades,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FAN_LEVELS = (0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975)
_BANDS = ("#DEEEF8", "#AFD5EC", "#6DB1DA")  # from the outermost
_MOST_SCENARIOS = 30


def is_wide(statistics: Mapping[str, float]) -> bool:
    """Whether an output's histogram needs bins that are even on a log axis."""
    return spans_decades([statistics[level] for level in ("q05", "q50", "q95")])


def histograms(
    figure: Figure,
    bins: Mapping[str, tuple[np.ndarray, np.ndarray]],
    statistics: Mapping[str, Mapping[str, float]],
    thresholds: Sequence[tuple[str, float]],
) -> None:
    marks = {}
    for axes, (name, (edges, shares)) in zip(panels(figure, len(bins)), bins.items(), strict=False):
        axes.stairs(shares, edges, fill=True, color=SKY, linestyle="-")
        marks["median"] = axes.axvline(statistics[name]["q50"], color=BLUE, linestyle="-")
        for level in ("q05", "q95"):
            marks["5% and 95%"] = axes.axvline(statistics[name][level], color=GREY, linestyle=":")
        for value in (value for output, value in thresholds if output == name):
            marks["threshold"] = axes.axvline(value, color=RED, linestyle="--")
        axes.set(xlabel=quantity(name), ylabel="share of draws")
        if undefined := statistics[name]["undefined"]:
            axes.set_title(f"undefined in {undefined:,} runs, which are left out", weight="normal", size="small")
        axes.locator_params(axis="x", nbins=4)
        if is_wide(statistics[name]) and edges[0] > 0:
            log_axis(axes.xaxis)
    legend(figure, marks.values(), marks)


def fans(figure: Figure, series: Sequence[str], times: np.ndarray, quantiles: np.ndarray) -> None:
    """`quantiles` is over (time, series, FAN_LEVELS)."""
    grid = panels(figure, len(series), 3.2, 4.6)
    for axes, title, bands in zip(grid, series, quantiles.transpose(1, 2, 0), strict=False):
        for outer, colour in enumerate(_BANDS):
            share = FAN_LEVELS[-1 - outer] - FAN_LEVELS[outer]
            axes.fill_between(times, bands[outer], bands[-1 - outer], color=colour, lw=0, label=f"central {share:.0%}")
        axes.plot(times, bands[len(bands) // 2], "-", color=BLUE, label="median")
        axes.set(title=quantity(title), xlabel=quantity("t"), xlim=(times[0], times[-1]))
        log_if_peaks_differ(axes, bands)
    legend(figure, *grid[0].get_legend_handles_labels())


def scenarios(
    figure: Figure,
    outputs: Sequence[str],
    names: Sequence[str],
    values: np.ndarray,
    differences: np.ndarray,
    better: np.ndarray,
) -> None:
    """The quantiles are over (scenario, output, FAN_LEVELS), and `values` has the study itself first."""
    rows, shown = min(len(outputs), MOST_PANELS // 2), min(len(names), _MOST_SCENARIOS)
    columns = 2 if room(10) > 7 else 1  # in a narrow figure, the differences go under the values
    resize(figure, 10, (bar_height(shown + 1) - 0.3) * rows * 2 / columns + 0.5)
    grid = figure.subplots(rows * 2 // columns, columns, squeeze=False, sharey=True).reshape(rows, 2)
    for row, ((left, right), output) in enumerate(zip(grid, outputs, strict=False)):
        _ranges(left, np.arange(shown + 1), values[: shown + 1, row])
        log_if_wide(left.xaxis, values[: shown + 1, row])
        _ranges(right, np.arange(shown) + 1, differences[:shown, row])
        right.axvline(0, color=GREY, linewidth=0.8, linestyle="-")
        # The solver's error alone must not fill the axis.
        least = 1e-4 * np.nanmax(np.abs(values[:, row]), initial=0)
        right.set_xlim(min(right.get_xlim()[0], -least), max(right.get_xlim()[1], least))
        for place, share in enumerate(better[:shown, row], 1):
            text = f"better in {100 * share:.4g}%" if np.isfinite(share) else "undefined"
            right.text(1.02, place, text, va="center", transform=right.get_yaxis_transform())
        left.set_title(quantity(output))
        right.set_title("scenario less study", fontweight="normal")
    grid[0, 0].set_yticks(range(shown + 1), ["(the study)", *(label(name, 24) for name in names[:shown])])
    grid[0, 0].set_ylim(shown + 0.6, -0.6)
    if rows < len(outputs) or shown < len(names):
        figure.suptitle("The first outputs and scenarios; the tables have them all", fontsize="medium")
    legend(figure, *grid[0, 0].get_legend_handles_labels())


def _ranges(axes: Axes, places: np.ndarray, quantiles: np.ndarray) -> None:
    at = dict(zip(FAN_LEVELS, quantiles.T, strict=True))
    axes.hlines(places, at[0.05], at[0.95], BLUE, "-", linewidth=1.2, label="central 90%")
    axes.hlines(places, at[0.25], at[0.75], SKY, "-", linewidth=8, label="central 50%")
    axes.plot(at[0.5], places, "o", color=BLUE, markersize=5, label="median")
    axes.locator_params(axis="x", nbins=4)
