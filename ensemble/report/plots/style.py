"""The one style of all figures, and the helpers that they share."""

from __future__ import annotations

import contextlib
import io
import math
import re
import textwrap
import warnings
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from ensemble.errors import listed
from ensemble.report.result import Chart

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FORMATS = ("png", "pdf", "svg")
# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY, GREY = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
    "#555555",
)
COLOURS = (BLUE, ORANGE, GREEN, RED, PURPLE, SKY, GREY)
LINE_STYLES = ("-", "--", ":", "-.")
MOST_PANELS = 24
_NO_GLYPH = r"Glyph (\d+) .*missing"

_SETTINGS: dict[Any, Any] = {
    "axes.formatter.limits": (-4, 7),
    "axes.formatter.useoffset": False,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "axes.titleweight": "bold",
    "font.size": 10,
    "image.cmap": "viridis",
    "legend.frameon": False,
    "pdf.fonttype": 42,  # journals ask for real fonts
    "savefig.dpi": 130,
    "svg.fonttype": "none",
}


class Drawing(NamedTuple):
    files: dict[str, bytes]  # by format
    missing: frozenset[str]  # characters that no font of this machine has


def render(chart: Chart, formats: Sequence[str]) -> dict[str, bytes]:
    """The chart as a file of each format. Neither pyplot nor the global settings are touched."""
    return drawing_of(chart, formats).files


def drawing_of(chart: Chart, formats: Sequence[str]) -> Drawing:
    """Characters that the usual font lacks are looked for in the machine's other fonts."""
    drawing = _draw(chart, formats, [])
    if drawing.missing and (fonts := _fonts_with(drawing.missing)):
        return _draw(chart, formats, fonts)
    return drawing


def font_warnings(drawings: Iterable[Drawing]) -> list[str]:
    if not (missing := sorted(set[str]().union(*(drawing.missing for drawing in drawings)))):
        return []
    return [
        f"The figures show boxes for {listed(missing, 8)}, since no font on this machine has them. Install one that "
        "does, such as Noto Sans for that script, or use other names."
    ]


def _draw(chart: Chart, formats: Sequence[str], spare_fonts: Sequence[str]) -> Drawing:
    import matplotlib
    from matplotlib.figure import Figure

    cycle = matplotlib.rcsetup.cycler(linestyle=LINE_STYLES) * matplotlib.rcsetup.cycler(color=COLOURS)
    fonts = [*matplotlib.rcParams["font.family"], *spare_fonts]
    files = {}
    with (
        matplotlib.rc_context({**_SETTINGS, "axes.prop_cycle": cycle, "font.family": fonts}),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.filterwarnings("always", _NO_GLYPH)
        warnings.filterwarnings("ignore", "Matplotlib currently does not support")
        figure = Figure(figsize=(7, 4), layout="constrained")
        chart.draw(figure)
        for name in formats:
            figure.savefig(buffer := io.BytesIO(), format=name)
            files[name] = buffer.getvalue()
    missing = set()
    for warning in caught:
        if glyph := re.match(_NO_GLYPH, str(warning.message)):
            missing.add(chr(int(glyph[1])))
        else:
            warnings.showwarning(warning.message, warning.category, warning.filename, warning.lineno)
    return Drawing(files, frozenset(filter(str.isprintable, missing)))


def _fonts_with(characters: Iterable[str]) -> list[str]:
    """Installed fonts that between them have these characters. Matplotlib's own list may predate a new font."""
    from matplotlib import font_manager, ft2font

    wanted, fonts = set(characters), []
    for path in sorted(font_manager.findSystemFonts(), key=lambda path: ("Sans" not in path, "Regular" not in path)):
        with contextlib.suppress(OSError, RuntimeError):  # a font that Matplotlib cannot use
            font = ft2font.FT2Font(path)
            if font.scalable and (found := {each for each in wanted if font.get_char_index(ord(each))}):
                font_manager.fontManager.addfont(path)
                fonts.append(font.family_name)
                wanted -= found
        if not wanted:
            break
    return fonts


def label(text: object, width: int = 36) -> str:
    """A user's text for a figure: wrapped, never taken for TeX, and never hidden from a legend by a leading _."""
    wrapped = textwrap.fill(str(text), width, max_lines=3, placeholder="…").replace("$", r"\$")
    return f" {wrapped}" if wrapped.startswith("_") else wrapped


def panels(figure: Figure, count: int, height: float = 2.9, width: float = 4.0, **shared: Any) -> list[Axes]:
    """Size the figure for `count` panels in a grid, and give them. Past MOST_PANELS, the rest are left out."""
    shown = min(count, MOST_PANELS)
    columns = shown if shown <= 3 else 2 if shown == 4 else 3 if shown <= 9 else 4
    rows = math.ceil(shown / columns)
    figure.set_size_inches(max(6.0, width * columns), height * rows + 0.4)
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for spare in axes[shown:]:
        spare.remove()
    if count > shown:
        figure.suptitle(f"The first {shown} of {count}; the tables have them all", fontsize=10)
    return axes[:shown]


def bar_height(bars: int) -> float:
    """The height of a panel in which this many labelled bars stay legible."""
    return 1.1 + max(bars, 3) * (0.3 if bars <= 15 else 0.21)
