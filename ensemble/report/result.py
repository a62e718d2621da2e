"""What a task gives back."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

FORMAT = 1


@dataclass(frozen=True)
class Table:
    """Saved as CSV. A `main` table is also shown on the terminal and on the page."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]
    main: bool = True
    decimals: int | None = None  # shown; by default each number gets four digits


@dataclass(frozen=True)
class Chart:
    """`draw` sizes and fills an empty figure."""

    caption: str
    draw: Callable[["Figure"], None]


@dataclass
class Result:
    """A task's result. `summary`, `warnings` and `data` are public; the other attributes may change between releases.

    `summary` is what summary.json holds, and `data` what results.nc does.
    """

    summary: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    findings: list[str] = field(default_factory=list, repr=False)  # plain sentences, for a co-author
    methods: list[str] = field(default_factory=list, repr=False)  # sentences, for a paper
    tables: dict[str, Table] = field(default_factory=dict, repr=False)  # by file name, without its ending
    charts: dict[str, Chart] = field(default_factory=dict, repr=False)
    arrays: dict[str, tuple[tuple[str, ...], Any]] = field(default_factory=dict, repr=False)  # dimensions and values
    coords: dict[str, Any] = field(default_factory=dict, repr=False)

    @functools.cached_property
    def data(self) -> "xarray.Dataset":
        import xarray

        # A user's name may also be that of a dimension, such as `time`.
        taken = {*self.coords, *(dim for dims, _ in self.arrays.values() for dim in dims)}
        arrays = {f"{name}_" if name in taken else name: array for name, array in self.arrays.items()}
        return xarray.Dataset(arrays, self.coords, {"format": FORMAT, "task": self.summary["task"]})

    def warn(self, *sentences: str) -> None:
        self.warnings.extend(sentence for sentence in dict.fromkeys(sentences) if sentence not in self.warnings)


def strict(value: Any) -> Any:
    """Plain Python values, with None for what is undefined, as strict JSON needs."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(name): strict(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
