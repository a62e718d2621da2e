"""The benchmark's figures."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from benchmarks.peers import CONTENDERS, OURS
from benchmarks.results import rounded
from ensemble.report.plots import style
from ensemble.report.tables import readable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The contenders that get a curve.
COLOURS = {
    OURS: style.BLUE,
    "xla": style.BLUE,
    "c": style.SKY,
    "heyoka": style.ORANGE,
    "numba": style.PURPLE,
    "vmap": style.RED,
    "diffrax": style.GREEN,
    "scipy": style.GREY,
}


def speed(figure: Figure, title: str, rates: Mapping[str, float]) -> None:
    from matplotlib.ticker import EngFormatter

    names = sorted(rates, key=rates.__getitem__)
    figure.set_size_inches(7.5, style.bar_height(len(names)))
    axes = figure.subplots()
    colours = [style.BLUE if n == OURS else style.SKY if CONTENDERS[n].module == "ours" else style.GREY for n in names]
    bars = axes.barh([CONTENDERS[name].title for name in names], [rates[name] for name in names], color=colours)
    axes.bar_label(bars, [readable(rounded(rates[name])) for name in names], padding=3)
    axes.set(title=style.label(title, 60), xlabel="Simulations a second")
    axes.margins(x=0.15, y=0.02)
    axes.xaxis.set_major_formatter(EngFormatter())


def curves(figure: Figure, title: str, xlabel: str, points: Mapping[str, Sequence[tuple[float, float]]]) -> None:
    """Each contender's rate against something else."""
    figure.set_size_inches(8, 4.2)
    axes = figure.subplots()
    for name, pairs in points.items():
        (line,) = axes.loglog(*zip(*pairs, strict=True), "o--" if name == "xla" else "o-", label=CONTENDERS[name].title)
        line.set(color=COLOURS[name], linewidth=2.5 if name == OURS else 1.3, markersize=4)
    axes.set(title=style.label(title, 60), xlabel=xlabel, ylabel="Simulations a second")
    axes.grid(alpha=0.25)
    figure.legend(loc="outside right upper")
