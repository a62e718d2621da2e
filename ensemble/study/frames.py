"""pandas frames among a study's keys. Nothing here imports pandas: whoever passes a frame has done so."""

import sys
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ensemble.arrays import Raw
from ensemble.errors import InputError

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, eq=False)
class DrawsFrame:
    """A frame of draws may have millions of rows, so it does not become a table in the study."""

    frame: "pandas.DataFrame"

    def columns(self, known: Collection[str]) -> dict[str, np.ndarray]:
        """An index counts as a column if it has one of the `known` names."""
        levels = [name for name in self.frame.index.names if name in known]
        columns = {}
        for name, column in _columns(self.frame, levels, "draws").items():
            try:
                columns[name] = column.to_numpy(float, na_value=np.nan)
            except (TypeError, ValueError):
                raise InputError(f"draws: {name} must hold numbers only. Convert that column, or drop it.") from None
        return columns


def without_frames(settings: Mapping[str, Raw]) -> dict[str, Raw]:
    """A frame of data becomes a table written in the study, which is then read, checked and saved like any other."""
    if "pandas" not in sys.modules:
        return dict(settings)
    import pandas

    def visit(value: Raw, keys: tuple[str, ...]) -> Raw:
        if isinstance(value, Mapping):
            return {key: visit(item, (*keys, str(key))) for key, item in value.items()}
        if not isinstance(value, pandas.DataFrame | pandas.Series):
            return value
        if keys == ("draws",) and isinstance(value, pandas.DataFrame):
            return DrawsFrame(value.copy())
        if isinstance(value, pandas.Series) and keys != ("data",):
            return value  # one column of a table, or values by name
        if keys[0] not in ("data", "draws"):
            return value
        if keys[-1] == "file":
            raise InputError(f"{'.'.join(keys)}: expected a path. A frame goes under `values`.")
        table = _written_out(pandas.DataFrame(value), ".".join(keys))
        return table if keys[-1] == "values" else {"values": table}

    return visit(settings, ())


def _written_out(frame: "pandas.DataFrame", key: str) -> dict[str, list[Raw]]:
    """An index counts as a column if it has a name or holds dates."""
    import pandas

    if frame.index.name is None and frame.index.inferred_type in ("datetime64", "datetime", "date", "period"):
        frame = frame.rename_axis("date")

    def cell(value: Raw) -> Raw:
        if pandas.isna(value) is True:
            return None
        if isinstance(value, pandas.Timestamp):  # the clock time where it was recorded
            return value.tz_localize(None).isoformat().removesuffix("T00:00:00")
        return value if isinstance(value, int | float | str) else str(value)

    columns = _columns(frame, [name for name in frame.index.names if name is not None], key)
    return {name: [cell(value) for value in column.tolist()] for name, column in columns.items()}


def _columns(frame: "pandas.DataFrame", levels: list[Raw], key: str) -> dict[str, "pandas.Series"]:
    if frame.columns.nlevels > 1 or frame.columns.astype(str).has_duplicates:
        raise InputError(f"{key}: each of the frame's columns needs one name of its own. Rename them.")
    index = {name: frame.index.get_level_values(name).to_series() for name in levels if name not in frame.columns}
    return {str(name): column for name, column in (*index.items(), *frame.items())}
