"""A figure that keeps its style. Importing this imports Matplotlib."""

import io
from typing import Any

import matplotlib
from matplotlib.figure import Figure


class StyledFigure(Figure):
    """Matplotlib reads many settings only when it draws, so those in force at the start are put back for that."""

    def __init__(self, settings: dict[Any, Any]) -> None:
        super().__init__(figsize=(7, 4), layout="constrained")
        self.settings = settings

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        with matplotlib.rc_context(self.settings):
            super().savefig(*args, **kwargs)

    def _repr_png_(self) -> bytes:
        """Jupyter shows a figure by itself only once pyplot has been used."""
        self.savefig(buffer := io.BytesIO(), format="png", dpi=100)
        return buffer.getvalue()
