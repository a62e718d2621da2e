"""The benchmark's figures."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from benchmarks.peers import CONTENDERS, OURS, RK4
from benchmarks.results import rounded
from ensemble.report.plots import style
from ensemble.report.tables import readable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The colour and the line of each contender that gets a curve. Ours are solid.
LINES = {
    OURS: (style.BLUE, "-"),
    "taylor": (style.BLUE, "-"),
    "runge_kutta": (style.SKY, "-"),
    RK4: (style.GREY, "-"),
    "stiff": (style.PURPLE, "-"),
    "c": (style.SKY, "--"),
    "heyoka": (style.ORANGE, "--"),
    "heyoka_final": (style.ORANGE, ":"),
    "numba": (style.PURPLE, "--"),
    "vmap": (style.RED, "--"),
    "diffrax_threads": (style.GREEN, "--"),
    "dopri8": (style.GREEN, ":"),
    "kvaerno": (style.GREEN, "--"),
    "roadrunner": (style.RED, "--"),
    "scipy": (style.GREY, ":"),
}


def speed(figure: Figure, title: str, rates: Mapping[str, float]) -> None:
    from matplotlib.ticker import EngFormatter

    names = sorted(rates, key=rates.__getitem__)
    figure.set_size_inches(7.5, style.bar_height(len(names)))
    axes = figure.subplots()
    colours = [style.BLUE if n == OURS else style.SKY if CONTENDERS[n].is_ours else style.GREY for n in names]
    bars = axes.barh([CONTENDERS[name].title for name in names], [rates[name] for name in names], color=colours)
    axes.bar_label(bars, [readable(rounded(rates[name])) for name in names], padding=3)
    axes.set(title=style.label(title, 60), xlabel="Simulations a second")
    axes.margins(x=0.15, y=0.02)
    axes.xaxis.set_major_formatter(EngFormatter())


def curves(figure: Figure, title: str, xlabel: str, points: Mapping[str, Sequence[tuple[float, float]]]) -> None:
    """Each contender's rate against something else."""
    figure.set_size_inches(9, 4.6)
    axes = figure.subplots()
    for name, pairs in points.items():
        (line,), (colour, dashes) = axes.loglog(*zip(*pairs, strict=True), label=CONTENDERS[name].title), LINES[name]
        line.set(color=colour, linestyle=dashes, linewidth=2 if dashes == "-" else 1.3, marker="o", markersize=4)
    axes.set(title=style.label(title, 60), xlabel=xlabel, ylabel="Simulations a second")
    axes.grid(alpha=0.25)
    figure.legend(loc="outside right upper")
