"""A figure that keeps its style. Importing this imports Matplotlib."""

import io
import re
from typing import Any

import matplotlib
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import ScalarFormatter


class _Thousands(ScalarFormatter):
    """1,500,000 for 1500000. An axis that ends below 10,000 may be one of years, and stays as it is."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        text = super().__call__(x, pos)
        if self.axis is None or max(map(abs, self.axis.get_view_interval())) < 10_000:
            return text
        return re.sub(r"(?<![.\d])\d{4,}", lambda digits: f"{int(digits[0]):,}", text)


class StyledFigure(Figure):
    """Matplotlib reads many settings only when it draws, so those in force at the start are put back for that."""

    def __init__(self, settings: dict[Any, Any]) -> None:
        super().__init__(figsize=(7, 4), layout="constrained")
        self.settings = settings

    def polish(self) -> None:
        """What every plot would otherwise have to do for itself."""
        with matplotlib.rc_context(self.settings):
            for axes in self.axes:
                if axes.name != "3d" and 0 < len(axes.get_ylabel()) <= 2:
                    axes.yaxis.label.set(rotation=0, ha="right", va="center")  # an I on its side is a dash
                for axis in (axes.xaxis, axes.yaxis):
                    if type(axis.get_major_formatter()) is ScalarFormatter:
                        axis.set_major_formatter(_Thousands())

    def fix_layout(self) -> None:
        """Lay the figure out once and for all. Otherwise each file costs a layout and a trial drawing."""
        with matplotlib.rc_context(self.settings):
            self.set_dpi(self.settings["savefig.dpi"])
            FigureCanvasAgg(self)
            if self.axes:
                ConstrainedLayoutEngine().execute(self)
            self.set_layout_engine(None)

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        with matplotlib.rc_context(self.settings):
            super().savefig(*args, **kwargs)

    def _repr_png_(self) -> bytes:
        """Jupyter shows a figure by itself only once pyplot has been used."""
        self.savefig(buffer := io.BytesIO(), format="png", dpi=100)
        return buffer.getvalue()
