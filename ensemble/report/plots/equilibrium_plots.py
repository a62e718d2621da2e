"""Figures of equilibria."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from ensemble.report.plots.style import (
    BLUE,
    GREY,
    RED,
    label,
    panels,
    unit_of,
)

if TYPE_CHECKING:
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure


def eigenvalues(figure: Figure, spectra: Mapping[str, np.ndarray]) -> None:
    """One complex plane for each equilibrium. Eigenvalues that coincide are counted beside their mark."""
    rate = f" (1/{clock.removesuffix('s')})" if (clock := unit_of("t")) else ""
    for axes, (name, roots) in zip(panels(figure, len(spectra), 3.4, 4.6), spectra.items(), strict=False):
        _spread(axes.xaxis, roots.real)
        _spread(axes.yaxis, roots.imag)
        axes.axvspan(0, axes.get_xlim()[1], color=RED, alpha=0.07, linewidth=0)
        axes.axhline(0, color=GREY, linewidth=0.6)
        axes.axvline(0, color=GREY, linewidth=0.6)
        for side, colour, marker in ((-1, BLUE, "o"), (0, GREY, "s"), (1, RED, "X")):
            chosen = roots[np.sign(roots.real) == side]
            axes.plot(chosen.real, chosen.imag, marker, color=colour, markersize=7)
        for place, count in Counter((float(f"{root.real:.4g}"), float(f"{root.imag:.4g}")) for root in roots).items():
            if count > 1:
                axes.annotate(f"×{count}", place, (0, 7), textcoords="offset points", ha="center", fontsize="small")
        axes.set_title(label(name.replace("disease_free", "disease-free")))
        axes.set_xlabel(f"real part{rate}{', logarithmic away from 0' * (axes.get_xscale() != 'linear')}")
        axes.set_ylabel(f"imaginary part{rate}")


def _spread(axis: Axis, parts: np.ndarray) -> None:
    """Slow modes decide stability, so where rates differ by orders the scale keeps them apart from 0."""
    from matplotlib.ticker import MaxNLocator

    sizes, name = np.abs(parts[parts != 0]), "x" if axis is axis.axes.xaxis else "y"
    if not sizes.size or sizes.max() < 50 * sizes.min():
        reach = sizes.max() if sizes.size else 1.0
        limits = parts.min(initial=0) - 0.2 * reach, parts.max(initial=0) + 0.2 * reach
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    else:
        first, last = np.floor(np.log10(sizes.min())), np.ceil(np.log10(sizes.max()))
        stride = np.ceil((last - first) / 3)
        getattr(axis.axes, f"set_{name}scale")("symlog", linthresh=10**first, linscale=stride)
        ticks = 10 ** np.arange(first, last + 1, stride)
        axis.set_ticks([*-ticks, 0, *ticks])
        limits = 3 * min(parts.min(), -(10**first)), 3 * max(parts.max(), 10**first)
    axis.axes.set(**{f"{name}lim": limits})
