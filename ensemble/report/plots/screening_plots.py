"""Figures of Morris's effects, of rank correlations and of local elasticities."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ensemble.report.plots.index_plots import MOST_BARS, largest, name_rows, over_time, tornado_panel
from ensemble.report.plots.style import (
    BLUE,
    GREY,
    MOST_PANELS,
    ORANGE,
    RED,
    bar_height,
    legend,
    log_if_wide,
    panels,
    quantity,
    resize,
    room,
    symbol,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SIGNIFICANCE = 0.05
_SCATTERS_EACH, _TREND_POINTS = 4, 12


def morris_bars(
    figure: Figure, outputs: Sequence[str], names: Sequence[str], effects: Mapping[str, np.ndarray]
) -> None:
    grid = panels(figure, len(outputs), bar_height(min(len(names), MOST_BARS)))
    for row, (axes, output) in enumerate(zip(grid, outputs, strict=False)):
        order = largest(effects["mu_star"][row])
        size, error, spread = (effects[kind][row, order] for kind in ("mu_star", "mu_star_conf", "sigma"))
        places = np.arange(len(order))
        axes.barh(places - 0.2, size, 0.4, xerr=error, color=BLUE, label="μ* (influence)", error_kw={"lw": 0.9})
        axes.barh(places + 0.2, spread, 0.4, color=ORANGE, label="σ (curvature and interactions)")
        name_rows(axes, names, order)
        axes.set(title=quantity(output), xlabel="change over the parameter's range")
        axes.locator_params(axis="x", nbins=4)
        _mark_if_undefined(axes, size, "constant: no effects")
    legend(figure, *grid[0].get_legend_handles_labels())


def signed_bars(figure: Figure, outputs: Sequence[str], names: Sequence[str], values: np.ndarray, meaning: str) -> None:
    """`values` is over (output, name)."""
    grid = panels(figure, len(outputs), bar_height(min(len(names), MOST_BARS)))
    for axes, output, row in zip(grid, outputs, values, strict=False):
        order = largest(np.abs(row))
        tornado_panel(axes, names, row, order[np.isfinite(row[order])])
        reach = 1.1 * axes.get_xlim()[1]  # in a narrow panel the bars' labels need more room
        axes.set(title=symbol(output), xlabel=meaning, xlim=(-reach, reach))
        _mark_if_undefined(axes, row, "undefined")


def correlations(
    figure: Figure, outputs: Sequence[str], names: Sequence[str], values: np.ndarray, p_values: np.ndarray
) -> None:
    """Both are over (output, name). A bar's number stands across the zero line, where there is always room."""
    from matplotlib.patches import Patch

    grid = panels(figure, len(outputs), bar_height(min(len(names), MOST_BARS)))
    for axes, output, row, chances in zip(grid, outputs, values, p_values, strict=False):
        order = largest(np.abs(row))
        order = order[np.isfinite(row[order])]
        colours = np.where(chances[order] < SIGNIFICANCE, BLUE, "white")
        axes.barh(range(len(order)), row[order], 0.7, color=colours, edgecolor=BLUE, linewidth=0.8)
        for place, (value, chance) in enumerate(zip(row[order], chances[order], strict=True)):
            text = f"{value:+.2f}".replace("-", "−") + "*" * int(chance < SIGNIFICANCE)
            x, side = (-0.04, "right") if value > 0 else (0.04, "left")
            axes.text(x, place, text, ha=side, va="center", fontsize="small")
        name_rows(axes, names, order)
        axes.set(title=symbol(output), xlabel="PRCC", xlim=(-1, 1), xticks=np.linspace(-1, 1, 5))
        _mark_if_undefined(axes, row, "undefined")
    handles = [Patch(facecolor=colour, edgecolor=BLUE) for colour in (BLUE, "white")]
    legend(figure, handles, [f"* p < {SIGNIFICANCE}", "not significant"])


def correlations_over_time(
    figure: Figure, series: Sequence[str], names: Sequence[str], times: np.ndarray, values: np.ndarray, critical: float
) -> None:
    """Coefficients within ±`critical` are not significant."""
    over_time(figure, series, names, times, values, "PRCC")
    for axes in figure.axes:
        axes.axhspan(-critical, critical, color="0.9", linewidth=0, zorder=0)
        axes.set_ylim(-1, 1)
        for line in axes.lines:
            line.set_clip_on(False)


def scatters(
    figure: Figure,
    dots: Mapping[str, tuple[np.ndarray, np.ndarray]],
    names: Sequence[str],
    priorities: Mapping[str, np.ndarray],
    are_residuals: bool = False,
) -> None:
    """Each output's `dots`, x and y over (input, draw), for the inputs with the highest `priorities`.

    If there are too many outputs, those with the highest priorities are shown.
    """
    outputs, columns = list(dots), min(len(names), _SCATTERS_EACH, max(1, int(room(12) // 2)))
    rows = min(len(outputs), MOST_PANELS // _SCATTERS_EACH)

    def named(name: str) -> str:
        return f"{symbol(name)}\nrank residual" if are_residuals else quantity(name)

    resize(figure, max(6.0, 2.8 * columns), 2.5 * rows + 0.3)
    grid = figure.subplots(rows, columns, squeeze=False, sharey=False if are_residuals else "row")
    shown = np.sort(largest(np.array([priorities[output].max() for output in outputs]), rows))
    for line, output in zip(grid, (outputs[row] for row in shown), strict=True):
        line[0].set_ylabel(named(output))
        for axes, index in zip(line, largest(priorities[output], columns), strict=True):
            x, y = (values[index] for values in dots[output])
            axes.scatter(x, y, 5, BLUE, alpha=0.4, linewidths=0)
            if are_residuals:
                slices = np.array_split(np.argsort(x), min(_TREND_POINTS, len(x) // 3))
                axes.plot([x[part].mean() for part in slices], [y[part].mean() for part in slices], "-", color=RED)
            axes.set_xlabel(named(names[index]))
            axes.locator_params(axis="x", nbins=4)
            log_if_wide(axes.xaxis, x)
            log_if_wide(axes.yaxis, y)


def _mark_if_undefined(axes: Axes, values: np.ndarray, text: str) -> None:
    if np.isnan(values).all():
        axes.set(xticks=[], ylabel="")
        axes.text(0.5, 0.5, text, ha="center", color=GREY, backgroundcolor="white", transform=axes.transAxes)
