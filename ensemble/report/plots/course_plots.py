"""Figures of time courses."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypedDict

import numpy as np

from ensemble.report.plots.style import (
    COLOURS,
    DASHES,
    label,
    legend,
    log_if_wide,
    panels,
    quantity,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.typing import ColorType, LineStyleType

MOST_IN_LEGEND = 2 * len(COLOURS)


class Look(TypedDict, total=False):
    """Matplotlib's properties of a line or a mark."""

    color: ColorType
    linestyle: LineStyleType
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
    shown = panels(figure, len(names), 2.4, 3.6)
    for axes, name, courses in zip(shown, names, np.moveaxis(values, -1, 0), strict=False):
        for style, lines in zip(styles, courses, strict=True):
            axes.plot(times, lines.T, linewidth=None if courses[..., 0].size <= MOST_IN_LEGEND else 1.1, **style)
        axes.set(title=quantity(name), xlabel=quantity("t"), xlim=(times[0], times[-1]))
        if np.ptp(courses) <= 1e-9 * np.abs(courses).max():  # or rounding error would fill the panel
            axes.set_ylim(courses.mean() + (np.abs(courses).max() or 1) * np.array([-0.05, 0.05]))
        log_if_peaks_differ(axes, courses.reshape(-1, len(times)))
    if len(labels) > MOST_IN_LEGEND:
        colour_bar(figure, labels)
    elif labels:
        legend_of_looks(figure, dict(zip(labels, styles, strict=True)))


def log_if_peaks_differ(axes: Axes, courses: np.ndarray) -> None:
    """A log axis where a linear one would flatten whole courses. A single wave, however deep its tails, needs none."""
    peaks = courses.max(axis=1)
    if courses.min() >= -1e-9 * peaks.max() and log_if_wide(axes.yaxis, peaks):
        axes.set_ylim(max(courses.min() / 2, peaks.min() / 100), 2 * peaks.max())


def line_styles(count: int, most: int = MOST_IN_LEGEND) -> list[Look]:
    """Distinct styles for a few lines, and shades in order for many."""
    from matplotlib import colormaps

    if count > most:
        return [{"color": shade, "linestyle": "-"} for shade in colormaps["viridis"](np.linspace(0, 1, count))]
    turns = (divmod(index, len(COLOURS)) for index in range(count))
    return [Look(color=COLOURS[place], linestyle=DASHES[(place + turn) % len(DASHES)]) for turn, place in turns]


def legend_of_looks(figure: Figure, styles: dict[str, Look]) -> None:
    from matplotlib.lines import Line2D

    handles = [Line2D([], []) for _ in styles]
    for handle, style in zip(handles, styles.values(), strict=True):
        handle.update(dict(style))
    legend(figure, handles, map(label, styles))


def colour_bar(figure: Figure, labels: Sequence[str]) -> None:
    """The key to more lines than a legend holds. It names some of them."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    bar = figure.colorbar(ScalarMappable(Normalize(0, len(labels) - 1), "viridis"), ax=figure.axes, aspect=30)
    ticks = np.linspace(0, len(labels) - 1, 8).round().astype(int)
    bar.set_ticks(ticks.tolist(), labels=[label(labels[tick], 20) for tick in ticks])
