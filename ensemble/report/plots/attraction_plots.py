"""The figure of a basin of attraction."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ensemble.report.plots.style import (
    BLUE,
    GREEN,
    HATCHES,
    LINE_STYLES,
    ORANGE,
    PURPLE,
    RED,
    SKY,
    label,
    legend,
    quantity,
    resize,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OWN_COLOURS = ("#BBBBBB", "#F3DDB3", SKY)  # undecided, diverged, and the equilibrium studied
_RIVAL_COLOURS = (GREEN, PURPLE, RED, ORANGE, BLUE)


def basin_slice(
    figure: Figure,
    states: Sequence[str],
    box: np.ndarray,
    labels: np.ndarray,
    names: Sequence[str],
    centre: np.ndarray,
    ellipses: Mapping[str, np.ndarray],
) -> None:
    """`labels` is a grid over one or two `states`, of places in `names`. An ellipse M is (x − c)ᵀM(x − c) = 1."""
    from matplotlib.colors import to_rgb
    from matplotlib.patches import Patch

    flat = len(states) == 1
    resize(figure, 6.4, 1.8 if flat else 4.6)
    axes = figure.subplots()
    colours = np.array([to_rgb(colour) for colour in (*_OWN_COLOURS, *_RIVAL_COLOURS * len(names))])
    extent = (box[0, 0], box[1, 0], -1.0, 1.0) if flat else (box[0, 0], box[1, 0], box[0, 1], box[1, 1])
    axes.imshow(colours[np.atleast_2d(labels.T)], origin="lower", extent=extent, aspect="auto", interpolation="none")
    hatches = {place: HATCHES[2 + (place - 3) % 5] if place >= 3 else "" for place in np.unique(labels)[::-1][:8]}
    for place in filter(hatches.get, hatches):  # in grey, the rivals' colours are alike
        inside = np.tile(labels == place, (2, 1)) if flat else place == labels.T
        axes.contourf(inside, [0.5, 1.5], colors="none", hatches=[hatches[place]], extent=extent)
    turn = np.linspace(0, 2 * np.pi, 721)
    for (name, matrix), style in zip(ellipses.items(), LINE_STYLES, strict=False):
        circle = np.array([[-1.0, 1.0]]) if flat else np.array([np.cos(turn), np.sin(turn)])
        outline = centre[:, None] + np.linalg.solve(np.linalg.cholesky(matrix).T, circle)
        axes.plot(outline[0], [0, 0] if flat else outline[1], style, color="black", marker="|" * flat, label=name)
    axes.plot(
        centre[0], 0 if flat else centre[1], "o", color="black", label="equilibrium", clip_on=not _within(box, centre)
    )
    axes.set(xlim=extent[:2], ylim=extent[2:], xlabel=quantity(states[0]), title="Where each start ends")
    axes.set_ylabel(quantity(states[-1]))
    axes.yaxis.set_visible(not flat)
    areas = [Patch(facecolor=colours[at], hatch=hatch, label=label(names[at], 26)) for at, hatch in hatches.items()]
    handles = [*areas, *axes.lines]
    legend(figure, handles, [str(handle.get_label()) for handle in handles])


def _within(box: np.ndarray, point: np.ndarray) -> bool:
    return bool(((box[0] <= point) & (point <= box[1])).all())
