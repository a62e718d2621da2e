"""Figures of time courses."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, TypedDict

import numpy as np

from ensemble.report.plots.style import COLOURS, LINE_STYLES, label, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from matplotlib.typing import ColorType

MOST_IN_LEGEND = 2 * len(COLOURS)


class Look(TypedDict, total=False):
    """Matplotlib's properties of a line or a mark."""

    color: ColorType
    linestyle: str
    marker: str
    markersize: float
    markerfacecolor: str
    markeredgecolor: str


def time_courses(
    figure: Figure, names: Sequence[str], times: np.ndarray, values: np.ndarray, labels: Sequence[str] = ()
) -> None:
    """`values` is over (label, line, time, name); the lines of one label look alike.

    Each name has its own panel, since compartments differ in size by orders.
    """
    styles = line_styles(len(values))
    if values.shape[1] > 1:  # runs from the same start often coincide, and dashes let the earlier ones show
        styles = [{**style, "linestyle": dashes} for style, dashes in zip(styles, itertools.cycle(LINE_STYLES))]
    shown = panels(figure, len(names), 2.4, 3.6)
    for axes, name, courses in zip(shown, names, np.moveaxis(values, -1, 0), strict=False):
        for style, lines in zip(styles, courses, strict=True):
            axes.plot(times, lines.T, linewidth=1.5 if courses[..., 0].size <= MOST_IN_LEGEND else 1.1, **style)
        axes.set(title=label(name), xlabel="time", xlim=(times[0], times[-1]))
        if np.ptp(courses) <= 1e-9 * np.abs(courses).max():  # or rounding error would fill the panel
            axes.set_ylim(courses.mean() + (np.abs(courses).max() or 1) * np.array([-0.05, 0.05]))
    if len(labels) > MOST_IN_LEGEND:
        colour_bar(figure, labels)
    elif labels:
        legend(figure, dict(zip(labels, styles, strict=True)))


def line_styles(count: int) -> list[Look]:
    """Distinct styles for a few lines, and shades in order for many."""
    from matplotlib import colormaps

    if count > MOST_IN_LEGEND:
        return [{"color": shade, "linestyle": "-"} for shade in colormaps["viridis"](np.linspace(0, 1, count))]
    return [Look(color=colour, linestyle=dashes) for dashes in LINE_STYLES for colour in COLOURS][:count]


def legend(figure: Figure, styles: dict[str, Look]) -> None:
    """Below the panels, which keep their size."""
    from matplotlib.lines import Line2D

    texts = [label(text) for text in styles]
    width, height = figure.get_size_inches()
    widest = max(len(line) for text in texts for line in text.splitlines() or [""])
    columns = int(np.clip(width // (0.7 + 0.085 * widest), 1, len(texts)))
    rows = -(-len(texts) // columns) * max(text.count("\n") + 1 for text in texts)
    figure.set_size_inches(width, height + 0.22 * rows)
    handles = [Line2D([], []) for _ in styles]
    for handle, style in zip(handles, styles.values(), strict=True):
        handle.update(dict(style))
    figure.legend(handles, texts, loc="outside lower center", ncols=columns)


def colour_bar(figure: Figure, labels: Sequence[str]) -> None:
    """The key to more lines than a legend holds. It names some of them."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    bar = figure.colorbar(ScalarMappable(Normalize(0, len(labels) - 1), "viridis"), ax=figure.axes, aspect=30)
    ticks = np.linspace(0, len(labels) - 1, 8).round().astype(int)
    bar.set_ticks(ticks.tolist(), labels=[label(labels[tick], 20) for tick in ticks])
