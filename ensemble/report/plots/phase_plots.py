"""Phase portraits in two and three dimensions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ensemble.report.plots.course_plots import MOST_IN_LEGEND, Look, colour_bar, legend_of_looks, line_styles
from ensemble.report.plots.style import (
    GREY,
    label,
    panels,
    quantity,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.typing import ColorType
    from mpl_toolkits.mplot3d import Axes3D

_SHAPES = {"disease_free": "s", "endemic": "o", "other": "D"}
_FILLS = {"stable": "black", "unstable": "white", "marginal": "darkgrey"}
_START: Look = {"marker": ".", "markersize": 8, "linestyle": "none"}


class Mark(NamedTuple):
    kind: str
    stability: str
    position: np.ndarray


class Portrait(NamedTuple):
    """One panel."""

    title: str
    paths: np.ndarray  # (start, time, axis)
    marks: Sequence[Mark]

    def on(self, columns: list[int]) -> Portrait:
        """The same, seen on some of its axes."""
        marks = [mark._replace(position=mark.position[columns]) for mark in self.marks]
        return Portrait(self.title, self.paths[..., columns], marks)


def phase_portraits(figure: Figure, names: Sequence[str], portraits: Sequence[Portrait], starts: Sequence[str]) -> None:
    """`names` are those of the axes, and `starts` those of the paths, if there are several."""
    solid = len(names) == 3
    styles = line_styles(len(portraits[0].paths))
    shown = panels(figure, len(portraits), 4.2, 5.4 if solid else 4.8, subplot_kw={"projection": "3d"} if solid else {})
    for axes, portrait in zip(shown, portraits, strict=False):
        labels = {f"{axis}label": quantity(name) for axis, name in zip("xyz", names, strict=False)}
        axes.set(title=label(portrait.title), **labels)
        _draw(axes, portrait, styles)
    key: dict[str, Look] = {"start": {**_START, "color": GREY}}
    if len(starts) > MOST_IN_LEGEND:
        colour_bar(figure, starts)
    elif starts:
        key = dict(zip(starts, styles, strict=True))
    marks = [mark for portrait in portraits for mark in portrait.marks]
    legend_of_looks(figure, key | {_mark_name(mark): _mark_style(mark) for mark in marks})


def _draw(axes: Axes3D, portrait: Portrait, styles: Sequence[Look]) -> None:
    extent = np.ptp(portrait.paths, axis=(0, 1))
    for path, style in zip(portrait.paths, styles, strict=True):
        axes.plot(*path.T, linewidth=1.3, **style)
        axes.plot(*path[:1].T, **(_START | {"color": style["color"]}))
        if len(extent) == 2:
            _arrow(axes, path, extent, style["color"])
    for mark in portrait.marks:
        axes.plot(*mark.position[:, None], zorder=5, **_mark_style(mark))
    axes.locator_params(nbins=5)
    if len(extent) == 3:
        axes.set_box_aspect(None, zoom=0.85)  # the layout leaves no room for a 3-D panel's labels


def _arrow(axes: Axes, path: np.ndarray, extent: np.ndarray, colour: ColorType) -> None:
    """An arrowhead along the path, unless it hardly moves."""
    travelled = np.linalg.norm(np.diff(path, axis=0) / np.where(extent > 0, extent, 1), axis=1).cumsum()
    if travelled[-1] > 0.05:
        step = int(np.searchsorted(travelled, 0.4 * travelled[-1]))
        head = {"arrowstyle": "-|>, head_length=0.6", "color": colour, "shrinkA": 0, "shrinkB": 0, "mutation_scale": 13}
        axes.annotate("", path[step + 1], path[step], arrowprops=head)


def _mark_name(mark: Mark) -> str:
    return f"{mark.stability} {'equilibrium' if mark.kind == 'other' else mark.kind.replace('_', '-')}"


def _mark_style(mark: Mark) -> Look:
    return {
        "marker": _SHAPES[mark.kind],
        "markerfacecolor": _FILLS[mark.stability],
        "markeredgecolor": "black",
        "markersize": 7,
        "linestyle": "none",
    }
