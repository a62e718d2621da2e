"""Figures of Morris's effects, of rank correlations and of local elasticities."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ensemble.report.plots.index_plots import MOST_BARS, largest, name_rows, tornado_panel
from ensemble.report.plots.style import BLUE, GREY, MOST_PANELS, ORANGE, RED, bar_height, label, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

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
        axes.set(title=label(output), xlabel="change over the parameter's range")
        axes.locator_params(axis="x", nbins=4)
        _mark_if_undefined(axes, size, "constant: no effects")
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)


def signed_bars(
    figure: Figure, outputs: Sequence[str], names: Sequence[str], values: np.ndarray, meaning: str, least: float = 0
) -> None:
    """`values` is over (output, name). The axis spans at least ±`least`, so that noise does not fill it."""
    grid = panels(figure, len(outputs), bar_height(min(len(names), MOST_BARS)))
    for axes, output, row in zip(grid, outputs, values, strict=False):
        order = largest(np.abs(row))
        tornado_panel(axes, names, row, order[np.isfinite(row[order])])
        reach = 1.1 * max(axes.get_xlim()[1], 1.45 * least)  # in a narrow panel the bars' labels need more room
        axes.set(title=label(output), xlabel=meaning, xlim=(-reach, reach))
        _mark_if_undefined(axes, row, "undefined")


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
    outputs, columns = list(dots), min(len(names), _SCATTERS_EACH)
    rows, ending = min(len(outputs), MOST_PANELS // _SCATTERS_EACH), "\nrank residual" * are_residuals
    figure.set_size_inches(max(6.0, 2.8 * columns), 2.5 * rows + 0.3)
    grid = figure.subplots(rows, columns, squeeze=False, sharey=False if are_residuals else "row")
    shown = np.sort(largest(np.array([priorities[output].max() for output in outputs]), rows))
    for line, output in zip(grid, (outputs[row] for row in shown), strict=True):
        line[0].set_ylabel(label(output) + ending)
        for axes, index in zip(line, largest(priorities[output], columns), strict=True):
            x, y = (values[index] for values in dots[output])
            axes.scatter(x, y, 5, BLUE, alpha=0.4, linewidths=0)
            if are_residuals:
                slices = np.array_split(np.argsort(x), min(_TREND_POINTS, len(x) // 3))
                axes.plot([x[part].mean() for part in slices], [y[part].mean() for part in slices], "-", color=RED)
            axes.set_xlabel(label(names[index]) + ending)
            axes.locator_params(axis="x", nbins=4)


def _mark_if_undefined(axes: Axes, values: np.ndarray, text: str) -> None:
    if np.isnan(values).all():
        axes.set(xticks=[], ylabel="")
        axes.text(0.5, 0.5, text, ha="center", color=GREY, backgroundcolor="white", transform=axes.transAxes)
