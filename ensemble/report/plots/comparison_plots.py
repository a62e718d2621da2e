"""The figure that compares the jobs of a multirun."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from ensemble.report.plots.style import COLOURS, LINE_STYLES, label, panels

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
    looks, legend = dict(zip(texts, itertools.cycle(itertools.product(LINE_STYLES, COLOURS)))), {}
    for axes, (panel, of_panel) in zip(panels(figure, len(lines), 3.2), lines.items(), strict=False):
        for text, points in of_panel.items():
            style, colour = looks[text]
            (legend[text],) = axes.plot(
                *zip(*sorted(points), strict=True), marker="o", color=colour, linestyle=style if numeric[along] else ""
            )
        if not numeric[along]:
            axes.set_xticks(
                range(len(values[along])), [label(value, 20) for value in values[along]], rotation=30, ha="right"
            )
        axes.set(title=label(panel), xlabel=label(keys[along]))
    if named := [text for text in legend if text][:_MOST_IN_LEGEND]:
        figure.set_figheight(figure.get_figheight() + 0.25 * (len(named) // 3 + 1))
        figure.legend(
            [legend[text] for text in named], [label(text, 40) for text in named], loc="outside lower center", ncols=3
        )
