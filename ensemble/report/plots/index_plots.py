"""Figures of sensitivity indices and of R0."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ensemble.arrays import Raw
from ensemble.report.plots.style import (
    BLUE,
    COLOURS,
    DASHES,
    GREY,
    HATCHES,
    RED,
    bar_height,
    legend,
    panels,
    quantity,
    symbol,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_BARS = 40
MOST_LABELLED = 4  # rows of a heat map whose cells have room for their values
_SOBOL = {"S1": "first order (alone)", "ST": "total (with interactions)"}
_SHARE = "share of the variance"


def largest(sizes: np.ndarray, most: int = MOST_BARS) -> np.ndarray:
    """The positions of the largest sizes, largest first."""
    return np.argsort(-np.nan_to_num(sizes), kind="stable")[:most]


def name_rows(axes: Axes, names: Sequence[str], order: np.ndarray) -> None:
    axes.set_yticks(range(len(order)), [symbol(names[index]) for index in order])
    axes.set_ylim(len(order) - 0.4, -0.6)
    axes.axvline(0, color=GREY, linewidth=0.8, linestyle="-")
    if len(order) < len(names):
        axes.set_ylabel(f"the largest {len(order)} of {len(names)}")


def bars_panel(
    axes: Axes, names: Sequence[str], indices: Mapping[str, np.ndarray], order: np.ndarray, kinds: Mapping[str, str]
) -> None:
    """A bar for each kind of index in `kinds`, with its interval if `indices` has one."""
    height = 0.8 / len(kinds)
    for place, (kind, text) in enumerate(kinds.items()):
        errors = indices[f"{kind}_conf"][order].clip(max=2) if f"{kind}_conf" in indices else None
        look: dict[str, Raw] = {"color": COLOURS[place], "hatch": HATCHES[place]}
        middles = np.arange(len(order)) + (place + 0.5) * height - 0.4
        axes.barh(middles, indices[kind][order], height, xerr=errors, label=text, error_kw={"lw": 0.9}, **look)
    name_rows(axes, names, order)
    if np.isnan(indices[kind]).all():
        axes.set_xlim(0, 1)
        axes.text(0.5, 0.5, "no indices", ha="center", transform=axes.transAxes)


def bars(
    figure: Figure,
    outputs: Sequence[str],
    names: Sequence[str],
    indices: Mapping[str, np.ndarray],
    kinds: Mapping[str, str] = _SOBOL,
    meaning: str = _SHARE,
) -> None:
    """`indices` are over (output, name). The names are in the order of the second kind, if there is one."""
    grid = panels(figure, len(outputs), bar_height(min(len(names), MOST_BARS)))
    for row, (axes, output) in enumerate(zip(grid, outputs, strict=False)):
        own = {kind: values[row] for kind, values in indices.items()}
        bars_panel(axes, names, own, largest(own[list(kinds)[:2][-1]]), kinds)
        axes.set(title=symbol(output), xlabel=meaning)
    if len(kinds) > 1:
        legend(figure, *grid[0].get_legend_handles_labels())


def tornado_panel(axes: Axes, names: Sequence[str], values: np.ndarray, order: np.ndarray) -> None:
    bars = axes.barh(range(len(order)), values[order], 0.7, color=np.where(values[order] > 0, RED, BLUE))
    axes.bar_label(
        bars,
        [f"{value:+.3f}".replace("-", "−") if abs(value) >= 5e-4 else "0" for value in values[order]],
        padding=3,
        fontsize="small",
    )
    name_rows(axes, names, order)
    reach = 1.45 * (np.nanmax(np.abs(values), initial=0) or 1)
    axes.set_xlim(-reach, reach)


def tornado(figure: Figure, elasticities: Mapping[str, float], title: str) -> None:
    values = np.array(list(elasticities.values()))
    (axes,) = panels(figure, 1, bar_height(min(len(values), MOST_BARS)))
    tornado_panel(axes, list(elasticities), values, largest(np.abs(values)))
    axes.set(title=title.replace("R0", "R₀"), xlabel="% change in R₀ for a 1% rise in the parameter")


def local_and_global(
    figure: Figure, names: Sequence[str], local: np.ndarray, indices: Mapping[str, np.ndarray]
) -> None:
    left, right = panels(figure, 2, bar_height(min(len(names), MOST_BARS)))
    order = largest(indices["ST"])
    tornado_panel(left, names, local, order)
    bars_panel(right, names, indices, order, _SOBOL)
    left.set(title="R₀: local elasticities", xlabel="% change in R₀ for a 1% rise")
    right.set(title="R₀: global Sobol indices", xlabel=_SHARE)
    legend(figure, *right.get_legend_handles_labels())


def heat_panel(axes: Axes, names: Sequence[str], values: np.ndarray, meaning: str, least: float = 0) -> None:
    """The colours span at least 0 to `least`, so that noise does not look like a result."""
    low, high = np.nanmin(values, initial=0), np.nanmax(values, initial=least)
    image = axes.imshow(values, vmin=low, vmax=high, aspect="auto")
    for (row, column), value in np.ndenumerate(values if len(names) <= MOST_LABELLED else np.empty((0, 0))):
        if np.isfinite(value):
            colour = "black" if value > low + 0.6 * (high - low) else "white"
            axes.text(column, row, f"{value:.3g}", ha="center", va="center", color=colour, fontsize="small")
    step = -(-len(names) // MOST_BARS)
    ticks, texts = range(0, len(names), step), [symbol(name) for name in names[::step]]
    axes.set_xticks(
        ticks, texts, rotation=90 if len(names) > 4 else 0, fontsize="medium" if len(names) <= 16 else "x-small"
    )
    axes.set_yticks(ticks, texts, fontsize="medium" if len(names) <= 16 else "x-small")
    axes.figure.colorbar(image, ax=axes, label=meaning, shrink=0.8)


def interactions(figure: Figure, outputs: Sequence[str], names: Sequence[str], matrices: np.ndarray) -> None:
    side = 3.6 if len(names) <= 16 else 6.0
    for axes, output, matrix in zip(panels(figure, len(outputs), side, side + 1), outputs, matrices, strict=False):
        heat_panel(axes, names, matrix, "second-order index", least=0.1)
        axes.set_title(symbol(output))


def leading_lines(axes: Axes, x: np.ndarray, rows: np.ndarray, names: Sequence[str], leaders: np.ndarray) -> None:
    """One line for each row. Only the `leaders` get a colour and a name, since more could not be told apart."""
    for count, index in enumerate(index for index in range(len(names)) if index not in leaders):
        axes.plot(x, rows[index], "-", color="0.8", linewidth=0.8, label=None if count else "others")
    for rank, index in enumerate(leaders):
        axes.plot(x, rows[index], linestyle=DASHES[rank], color=COLOURS[rank], label=symbol(names[index]))


def over_time(
    figure: Figure, series: Sequence[str], names: Sequence[str], times: np.ndarray, values: np.ndarray, meaning: str
) -> None:
    """`values` is over (time, series, name)."""
    grid = panels(figure, len(series), 3.2, 4.6)
    leaders = largest(np.nan_to_num(np.abs(values)).mean(axis=(0, 1)), len(COLOURS))
    for axes, title, rows in zip(grid, series, values.transpose(1, 2, 0), strict=False):
        leading_lines(axes, times, rows, names, leaders)
        axes.set(title=symbol(title), xlabel=quantity("t"), ylabel=meaning)
    legend(figure, *grid[0].get_legend_handles_labels())


def convergence(
    figure: Figure, outputs: Sequence[str], names: Sequence[str], history: np.ndarray, tolerance: float, meaning: str
) -> None:
    first, *others = panels(figure, 1 + len(outputs))
    points, totals = history[:, 0], history[:, 2:].reshape(len(history), len(outputs), len(names))
    first.plot(points, history[:, 1], "o-", color=GREY)
    first.axhline(tolerance, color=RED, linestyle="--")
    first.annotate("tolerance", (0.02, tolerance), xycoords=("axes fraction", "data"), va="bottom", color=RED)
    first.set(title="widest interval", yscale="log", ylabel="half-width")
    leaders = largest(np.nan_to_num(totals[-1]).sum(axis=0), len(COLOURS))
    for axes, output, rows in zip(others, outputs, totals.transpose(1, 2, 0), strict=False):
        leading_lines(axes, points, rows, names, leaders)
        axes.set(title=symbol(output), ylabel=meaning)
        for line in axes.lines:
            line.set_marker(".")
    for axes in (first, *others):
        axes.set_xscale("log", base=2)
        axes.set_xlabel("base points")
    if others:
        legend(figure, *others[0].get_legend_handles_labels())
