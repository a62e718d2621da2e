"""Figures of single runs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ensemble.report.style import label, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def time_courses(figure: Figure, names: Sequence[str], times: np.ndarray, values: np.ndarray) -> None:
    """`values` is over (time, name). Each has its own panel, since compartments differ in size by orders."""
    for axes, name, course in zip(panels(figure, len(names), 2.4, 3.6), names, values.T, strict=False):
        axes.plot(times, course)
        axes.set(title=label(name), xlabel="time", xlim=(times[0], times[-1]))
