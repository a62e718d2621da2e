"""The figure that compares the jobs of a multirun."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ensemble.report.plots.course_plots import Look, line_styles
from ensemble.report.plots.style import (
    MARKERS,
    label,
    legend,
    log_if_wide,
    panels,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_IN_LEGEND = 28


def jobs(
    figure: Figure,
    keys: Sequence[str],
    places: Sequence[tuple[float | str, ...]],
    numbers: Sequence[Mapping[str, float]],
    headlines: Mapping[str, tuple[str, str]],
) -> None:
    """Each job has a place, its values of the swept `keys`. `headlines` gives each number's panel and line.

    The numeric key with the most values runs along the axis, and the other keys make separate lines.
    """
    values = [list(dict.fromkeys(column)) for column in zip(*places, strict=True)]
    numeric = [not any(isinstance(value, str) for value in column) for column in values]
    along = max(range(len(keys)), key=lambda index: (numeric[index], len(values[index])))
    lines: dict[str, dict[str, list[tuple[float | str, float]]]] = {}
    for (name, (panel, line)), (place, found) in itertools.product(
        headlines.items(), zip(places, numbers, strict=True)
    ):
        if name in found:
            others = [
                f"{key}={value}" for index, (key, value) in enumerate(zip(keys, place, strict=True)) if index != along
            ]
            x = place[along] if numeric[along] else values[along].index(place[along])
            lines.setdefault(panel, {}).setdefault(", ".join(filter(None, [line, *others])), []).append(
                (x, found[name])
            )
    texts = dict.fromkeys(text for of_panel in lines.values() for text in of_panel)
    looks = dict(zip(texts, line_styles(len(texts), _MOST_IN_LEGEND), strict=True))
    markers, handles = dict(zip(texts, itertools.cycle(MARKERS))), {}
    for axes, (panel, of_panel) in zip(panels(figure, len(lines), 3.2), lines.items(), strict=False):
        for text, points in of_panel.items():
            look: Look = {**looks[text], "marker": markers[text]}
            if not numeric[along]:
                look["linestyle"] = ""
            (handles[text],) = axes.plot(*zip(*sorted(points), strict=True), **look)
        for axis, column in zip((axes.xaxis, axes.yaxis), np.concatenate([*of_panel.values()]).T, strict=True):
            log_if_wide(axis, column)
        if not numeric[along]:
            axes.set_xticks(
                range(len(values[along])), [label(value, 20) for value in values[along]], rotation=30, ha="right"
            )
        axes.set(title=label(panel), xlabel=label(keys[along]))
    named = [text for text in handles if text][:_MOST_IN_LEGEND]
    legend(figure, [handles[text] for text in named], [label(text, 40) for text in named])
