"""Figures of a model against observations, and of a posterior."""

from __future__ import annotations

import datetime
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ensemble.report.plots.style import BLUE, RED, SKY, label, panels

if TYPE_CHECKING:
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
            axes.set_ylabel("count in each interval" if np.allclose(scale, 1) else f"count in an interval of {usual:g}")
        if band is not None:
            for outer, opacity in enumerate((0.3, 0.55)):
                text = f"{BAND_LEVELS[-1 - outer] - BAND_LEVELS[outer]:.0%} predictive band"
                axes.fill_between(times, band[outer], band[-1 - outer], color=SKY, alpha=opacity, lw=0, label=text)
        axes.plot(*curve, "-", color=BLUE, label=line)
        axes.plot(times, observed, "o", color="black", markersize=4 if len(times) < 50 else 2, label="observed")
        axes.set(title=label(name), xlabel=f"days since {start}" if start else "time")
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside lower center", ncols=2 if len(grid) == 1 else 4)


def pairs(figure: Figure, draws: Mapping[str, np.ndarray], estimate: Mapping[str, float]) -> None:
    names = list(draws)[:MOST_PAIRED]
    side = max(4.5, 1.0 + 1.45 * len(names))
    figure.set_size_inches(side, side)
    if len(draws) > len(names):
        figure.suptitle(f"The first {len(names)} of {len(draws)}; results.nc has them all", fontsize=10)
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
                axes.set_ylabel("" if column else _name(y))
            last = row == len(names) - 1
            axes.set(xlim=edges[x][[0, -1]], xlabel=_name(x) if last else "")
            axes.locator_params(axis="x", nbins=3)
            axes.xaxis.set_major_formatter("{x:.7g}")  # a shared power of ten would run into the label
            axes.tick_params(labelbottom=last, labelleft=not column, labelsize=8)
            axes.tick_params(axis="x", labelrotation=30)


def _name(name: str) -> str:
    return label(name.replace("_", " ") if len(name) > 16 else name, 16)


def _edges(draws: np.ndarray, estimate: float) -> np.ndarray:
    low, high = np.quantile(draws, [0.001, 0.999])
    margin = 0.04 * (high - low)
    return np.histogram_bin_edges([low, high, estimate - margin, estimate + margin], 36)
