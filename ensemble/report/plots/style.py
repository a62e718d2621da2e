"""The one style of all figures, and the helpers that they share."""

from __future__ import annotations

import contextlib
import io
import math
import re
import textwrap
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Final, NamedTuple

import numpy as np

from ensemble.arrays import Raw
from ensemble.errors import listed
from ensemble.files import fields
from ensemble.report.plots.notation import symbols_of, units_of
from ensemble.report.result import Chart

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure
    from matplotlib.typing import LineStyleType
    from numpy.typing import ArrayLike

    from ensemble.model.scenario import Scenario
    from ensemble.report.plots.canvas import StyledFigure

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
LINE_STYLES: Final = ("-", "--", ":", "-.")
# One for each colour, so that lines stay apart in grey print too.
DASHES: tuple[LineStyleType, ...] = (*LINE_STYLES, (0, (7, 2)), (0, (3, 1, 1, 1, 1, 1)), (0, (1, 3)))
MARKERS = "os^DvPX"
HATCHES = ("", "", "////", "....", "xxxx", "\\\\\\\\", "++++")  # blue and orange differ enough in lightness
MOST_PANELS = 24
_DECADES = (2, 10)  # the spans that get a log axis; across more, the small values are the solver's noise
_SCREEN_DPI, _PRINT_DPI = 130, 300
_SCREEN_POINTS, _PRINT_POINTS = 10, 7  # the size of the text
_MM_PER_INCH = 25.4
_COLUMNS = {"single": 85, "double": 175}  # in mm
_MOST_PIXELS = 10_000  # along a side that the study sets
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_NO_GLYPH = r"Glyph (\d+) .*missing"

_SETTINGS: dict[Any, Any] = {
    "axes.formatter.limits": (-4, 7),
    "axes.formatter.useoffset": False,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": "medium",
    "axes.titleweight": "bold",
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,  # or a fixed layout would come loose again
    "hatch.linewidth": 0.5,
    "image.cmap": "viridis",
    "legend.frameon": False,
    "legend.handlelength": 2.6,  # room for a whole pattern of dashes
    "pdf.fonttype": 42,  # journals ask for real fonts
    "savefig.bbox": "standard",  # a matplotlibrc's "tight" would change the width
    "svg.fonttype": "none",
}


@dataclass(frozen=True)
class Style:
    """What all the figures of a study share. Without a `width` or `height`, in inches, each chooses its own."""

    width: float | None = None
    height: float | None = None
    dpi: int = _SCREEN_DPI
    symbols: Mapping[str, str] = field(default_factory=dict)  # by name
    units: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def read(cls, keys: Mapping[str, Raw]) -> Style:
        """`keys` are those under `figure`."""
        width, height, dpi = (keys.get(key) for key in ("width", "height", "dpi"))
        if isinstance(width, str) and width.isalpha():
            width = _COLUMNS[fields.choice(width, "figure.width", _COLUMNS, "width")]
        width, height = (
            None if size is None else fields.number(size, f"figure.{key} (in mm)", 40, 1000) / _MM_PER_INCH
            for key, size in (("width", width), ("height", height))
        )
        usual = _PRINT_DPI if width else _SCREEN_DPI
        most = min(1200, max(usual, _MOST_PIXELS // max(width or 16, height or 1)))
        return cls(width, height, usual if dpi is None else fields.whole(dpi, "figure.dpi", 50, most))

    def naming(self, scenario: Scenario, outputs: Mapping[str, Raw]) -> Style:
        """The same, with the symbols and units of a study's model and outputs."""
        model = scenario.model
        return replace(
            self,
            symbols=symbols_of({*scenario.definitions, *model.let, *outputs, "R0"}),
            units=units_of(model.meanings, {**model.totals, **model.states}, outputs),
        )

    @property
    def points(self) -> float:
        return _PRINT_POINTS if self.width else _SCREEN_POINTS


PLAIN = Style()
_style = ContextVar("style", default=PLAIN)  # of the figure that is being filled


class Drawing(NamedTuple):
    files: dict[str, bytes]  # by format
    missing: frozenset[str]  # characters that no font of this machine has


def figure_of(chart: Chart, style: Style = PLAIN, spare_fonts: Sequence[str] = ()) -> StyledFigure:
    """The chart as a Matplotlib figure. Neither pyplot nor the global settings are touched."""
    import matplotlib

    from ensemble.report.plots.canvas import StyledFigure

    settings: dict[Any, Any] = _SETTINGS | {
        "axes.prop_cycle": matplotlib.rcsetup.cycler(color=COLOURS),
        "font.family": [*matplotlib.rcParams["font.family"], *spare_fonts],
        "font.size": style.points,
        "lines.linewidth": 0.15 * style.points,
        "lines.markersize": 0.6 * style.points,
        "savefig.dpi": style.dpi,
    }
    token = _style.set(style)
    try:
        with matplotlib.rc_context(settings):
            chart.draw(figure := StyledFigure(settings))
    finally:
        _style.reset(token)
    figure.polish()
    figure.set_size_inches(style.width or figure.get_figwidth(), style.height or figure.get_figheight())
    return figure


def render(chart: Chart, formats: Sequence[str], style: Style = PLAIN) -> dict[str, bytes]:
    """The chart as a file of each format."""
    return drawing_of(chart, formats, style).files


def drawing_of(chart: Chart, formats: Sequence[str], style: Style = PLAIN) -> Drawing:
    """Characters that the usual font lacks are looked for in the machine's other fonts."""
    drawing = _draw(chart, formats, style, [])
    if drawing.missing and (fonts := _fonts_with(drawing.missing)):
        return _draw(chart, formats, style, fonts)
    return drawing


def font_warnings(drawings: Iterable[Drawing]) -> list[str]:
    if not (missing := sorted(set[str]().union(*(drawing.missing for drawing in drawings)))):
        return []
    return [
        f"The figures show boxes for {listed(missing, 8)}, since no font on this machine has them. Install one that "
        "does, such as Noto Sans for that script, or use other names."
    ]


def _draw(chart: Chart, formats: Sequence[str], style: Style, spare_fonts: Sequence[str]) -> Drawing:
    files = {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", _NO_GLYPH)
        warnings.filterwarnings("ignore", "Matplotlib currently does not support")
        figure = figure_of(chart, style, spare_fonts)
        figure.fix_layout()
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


def symbol(name: str, width: int = 36) -> str:
    """The symbol for one of the model's names. Any other text is a `label`."""
    known = _style.get().symbols.get(name)
    return known if known and "$" in known else label(known or name, width)


def quantity(name: str, width: int = 36, between: str = " ") -> str:
    """The symbol with its unit, if the model gives one."""
    text, unit = "time" if name == "t" else symbol(name, width), unit_of(name)
    return f"{text}{between}({unit})" if unit else text


def unit_of(name: str) -> str:
    return label(_style.get().units.get(name, ""))


def resize(figure: Figure, width: float, height: float) -> None:
    """Give the figure the size that suits it on a screen. In print the width is set, and the text is smaller."""
    style = _style.get()
    figure.set_size_inches(style.width or width, height * style.points / _SCREEN_POINTS)


def room(width: float) -> float:
    """The width that a figure has, which would take `width` on a screen: in inches, as if its text were as large."""
    style = _style.get()
    return style.width * _SCREEN_POINTS / style.points if style.width else width


def panels(figure: Figure, count: int, height: float = 2.9, width: float = 4.0, **shared: Any) -> list[Axes]:
    """Size the figure for `count` panels in a grid, and give them. Past MOST_PANELS, the rest are left out."""
    shown = min(count, MOST_PANELS)
    columns = shown if shown <= 3 else 2 if shown == 4 else 3 if shown <= 9 else 4
    columns = int(np.clip(room(width * columns) // (0.62 * width), 1, columns))
    rows = math.ceil(shown / columns)
    resize(figure, max(6.0, width * columns), height * rows + 0.4)
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for spare in axes[shown:]:
        spare.remove()
    if count > shown:
        figure.suptitle(f"The first {shown} of {count}; the tables have them all", fontsize="medium")
    return axes[:shown]


def legend(figure: Figure, handles: Iterable[Artist], texts: Iterable[str]) -> None:
    """Below the panels, which keep their size, in as many columns as fit."""
    if not (texts := list(texts)):
        return
    (width, height), em = figure.get_size_inches(), _style.get().points / 72
    lengths = [max(map(len, re.sub(r"\\mathregular|[${}]", "", text).split("\n"))) for text in texts]
    for rows in range(1, len(texts) + 1):
        widest = [max(lengths[first : first + rows]) for first in range(0, len(texts), rows)]
        if sum(5.4 + 0.58 * length for length in widest) - 1 <= width / em:
            break
    figure.set_figheight(height + 1.6 * em * rows * max(text.count("\n") + 1 for text in texts))
    figure.legend(list(handles), texts, loc="outside lower center", ncols=len(widest))


def spans_decades(values: ArrayLike) -> bool:
    """Whether a linear axis would flatten many of these values. A few that are far out do not count."""
    finite = np.asarray(values, float)[np.isfinite(values)]
    if not finite.size or finite.min() <= 0:
        return False
    low, middle, high = np.quantile(np.log10(finite), [0.02, 0.5, 0.98])
    return bool(_DECADES[0] < high - low < _DECADES[1] and high - middle > 1)


def log_axis(axis: Axis) -> None:
    """A log scale, whose powers of ten are written without TeX, which is slow."""
    from matplotlib.ticker import NullFormatter

    axis.axes.set(**{"xscale" if axis is axis.axes.xaxis else "yscale": "log"})
    axis.set_major_formatter(lambda value, _: "10" + str(round(math.log10(value))).translate(_RAISED))
    axis.set_minor_formatter(NullFormatter())


def log_if_wide(axis: Axis, values: ArrayLike) -> bool:
    if wide := spans_decades(values):
        log_axis(axis)
    return wide


def bar_height(bars: int) -> float:
    """The height of a panel in which this many labelled bars stay legible."""
    return 1.1 + max(bars, 3) * (0.3 if bars <= 15 else 0.21)
