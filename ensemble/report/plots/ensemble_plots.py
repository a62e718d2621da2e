"""Figures of an ensemble: histograms and fan charts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ensemble.report.plots.style import BLUE, GREY, RED, SKY, label, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FAN_LEVELS = (0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975)
_BANDS = ("#DEEEF8", "#AFD5EC", "#6DB1DA")  # from the outermost


def histograms(
    figure: Figure,
    bins: Mapping[str, tuple[np.ndarray, np.ndarray]],
    statistics: Mapping[str, Mapping[str, float]],
    thresholds: Sequence[tuple[str, float]],
) -> None:
    legend = {}
    for axes, (name, (edges, shares)) in zip(panels(figure, len(bins)), bins.items(), strict=False):
        axes.stairs(shares, edges, fill=True, color=SKY, linestyle="-")
        legend["median"] = axes.axvline(statistics[name]["q50"], color=BLUE, linestyle="-")
        for level in ("q05", "q95"):
            legend["5% and 95%"] = axes.axvline(statistics[name][level], color=GREY, linestyle=":")
        for value in (value for output, value in thresholds if output == name):
            legend["threshold"] = axes.axvline(value, color=RED, linestyle="--")
        axes.set(title=label(name), ylabel="share of draws")
        axes.locator_params(axis="x", nbins=5)
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=3)


def fans(figure: Figure, series: Sequence[str], times: np.ndarray, quantiles: np.ndarray) -> None:
    """`quantiles` is over (time, series, FAN_LEVELS)."""
    grid = panels(figure, len(series), 3.2, 4.6)
    for axes, title, bands in zip(grid, series, quantiles.transpose(1, 2, 0), strict=False):
        for outer, colour in enumerate(_BANDS):
            share = FAN_LEVELS[-1 - outer] - FAN_LEVELS[outer]
            axes.fill_between(times, bands[outer], bands[-1 - outer], color=colour, lw=0, label=f"central {share:.0%}")
        axes.plot(times, bands[len(bands) // 2], "-", color=BLUE, label="median")
        axes.set(title=label(title), xlabel="time", xlim=(times[0], times[-1]))
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
