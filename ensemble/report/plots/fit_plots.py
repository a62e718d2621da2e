"""Figures of a model against observations, and of a posterior."""

from __future__ import annotations

import datetime
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ensemble.report.plots.style import (
    BLUE,
    RED,
    SKY,
    label,
    legend,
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

BAND_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
MOST_PAIRED = 10


class Overlay(NamedTuple):
    name: str
    times: np.ndarray
    observed: np.ndarray
    lengths: np.ndarray | None  # of the counts' intervals; None for levels
    curve: tuple[np.ndarray, np.ndarray]
    band: np.ndarray | None = None  # (BAND_LEVELS, time)


def overlays(figure: Figure, series: Sequence[Overlay], start: datetime.date | None, line: str) -> None:
    grid = panels(figure, len(series), 3.4, 4.8)
    for axes, (name, times, observed, lengths, curve, band) in zip(grid, series, strict=False):
        if lengths is not None:
            # All to the usual length, or a count over two joined intervals would stand out as a spike.
            usual = np.quantile(lengths, 0.5, method="lower")
            scale = usual / lengths
            observed, curve = observed * scale, (curve[0], curve[1] * scale)
            band = None if band is None else band * scale
            span = f"{usual:g} days" if start and usual != 1 else f"an interval of {usual:g}"
            axes.set_ylabel("count in each interval" if np.allclose(scale, 1) else f"count in {span}")
        if band is not None:
            for outer, opacity in enumerate((0.3, 0.55)):
                text = f"{BAND_LEVELS[-1 - outer] - BAND_LEVELS[outer]:.0%} predictive band"
                axes.fill_between(times, band[outer], band[-1 - outer], color=SKY, alpha=opacity, lw=0, label=text)
        axes.plot(*curve, "-", color=BLUE, label=line)
        axes.plot(times, observed, "o", color="black", markersize=4 if len(times) < 50 else 2, label="observed")
        axes.set_title(quantity(name))
        # A count of 0 has no place on a log axis, and no observation may be hidden.
        if log_if_wide(axes.yaxis, observed):
            axes.set_ylim(bottom=np.nanmin(observed) / 3)
        if start:
            _show_dates(axes, start)
        else:
            axes.set_xlabel(quantity("t"))
    legend(figure, *grid[0].get_legend_handles_labels())


def _show_dates(axes: Axes, start: datetime.date) -> None:
    """The time is in days since `start`, and the ticks fall on round dates."""
    from matplotlib import dates
    from matplotlib.ticker import MaxNLocator

    origin, limits = dates.date2num(start), np.array(axes.get_xlim())
    first, last = dates.num2date(origin + np.array([axes.dataLim.x0, axes.dataLim.x1]))
    if np.ptp(limits) < 100:  # the calendar's round days are not evenly spaced across the end of a month
        ticks = np.asarray(MaxNLocator(5, integer=True, steps=[1, 2, 3, 7, 10], min_n_ticks=1).tick_values(*limits))
    else:
        ticks = np.asarray(dates.AutoDateLocator(minticks=3, maxticks=6).tick_values(first, last)) - origin
    ticks = ticks[(limits[0] <= ticks) & (ticks <= limits[1])]
    days = dates.num2date(origin + ticks)
    pattern = "%d %b" if first.year == last.year or any(day.day > 1 for day in days) else "%b\n%Y"
    axes.set_xticks(ticks, [day.strftime(pattern).lstrip("0") for day in days])
    axes.set_xlabel(f"date ({first.year})" if first.year == last.year else f"date ({first.year} to {last.year})")


def pairs(figure: Figure, draws: Mapping[str, np.ndarray], estimate: Mapping[str, float]) -> None:
    names = list(draws)[:MOST_PAIRED]
    side = max(4.5, 1.0 + 1.45 * len(names))
    resize(figure, side, room(side))
    if len(draws) > len(names):
        figure.suptitle(f"The first {len(names)} of {len(draws)}; results.nc has them all", fontsize="medium")
    wide = {name for name in names if spans_decades(np.append(draws[name], estimate[name]))}
    draws = {name: np.log10(draws[name]) if name in wide else draws[name] for name in names}
    estimate = {name: np.log10(estimate[name]) if name in wide else estimate[name] for name in names}
    texts = {name: "log₁₀ " * (name in wide) + _name(name) for name in names}
    edges = {name: _edges(draws[name], estimate[name]) for name in names}
    grid = figure.add_gridspec(len(names), len(names))
    for row, y in enumerate(names):
        for column, x in enumerate(names[: row + 1]):
            axes = figure.add_subplot(grid[row, column])
            if x == y:
                axes.stairs(np.histogram(draws[x], edges[x])[0], edges[x], fill=True, color=SKY)
                axes.axvline(estimate[x], color=RED, linestyle="-")
                axes.set_yticks([])
                axes.spines["left"].set_visible(False)
            else:
                axes.hist2d(draws[x], draws[y], (edges[x], edges[y]), cmap="Blues", cmin=1, rasterized=True)
                axes.plot(estimate[x], estimate[y], "+", color=RED, markersize=9, markeredgewidth=1.6)
                axes.locator_params(axis="y", nbins=3)
                axes.yaxis.set_major_formatter("{x:.7g}")
                axes.set_ylabel("" if column else texts[y])
            last = row == len(names) - 1
            axes.set(xlim=edges[x][[0, -1]], xlabel=texts[x] if last else "")
            axes.locator_params(axis="x", nbins=3)
            axes.xaxis.set_major_formatter("{x:.7g}")  # a shared power of ten would run into the label
            axes.tick_params(labelbottom=last, labelleft=not column, labelsize="small")
            axes.tick_params(axis="x", labelrotation=30)


def _name(name: str) -> str:
    return label(name.replace("_", " "), 16) if len(name) > 16 else quantity(name, 16, "\n")


def _edges(draws: np.ndarray, estimate: float) -> np.ndarray:
    low, high = np.quantile(draws, [0.001, 0.999])
    margin = 0.04 * (high - low)
    return np.histogram_bin_edges([low, high, estimate - margin, estimate + margin], 36)
