"""What a task gives back."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from ensemble.arrays import Raw

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike

FORMAT = 1

Labelled: TypeAlias = "tuple[tuple[str, ...], ArrayLike]"  # dimensions and values


@dataclass(frozen=True)
class Table:
    """Saved as CSV. A `main` table is also shown on the terminal and on the page."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Raw]]
    main: bool = True
    decimals: int | None = None  # shown; by default each number gets four digits
    on_page: bool = True  # False for a main table that one of the page's sections has typeset


@dataclass(frozen=True)
class Chart:
    """`draw` sizes and fills an empty figure."""

    caption: str
    draw: Callable[["Figure"], object]


@dataclass
class Result:
    """A task's result. `summary`, `warnings` and `data` are public; the other attributes may change between releases.

    `summary` is what summary.json holds, and `data` what results.nc does.
    """

    summary: dict[str, Raw] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    findings: list[str] = field(default_factory=list, repr=False)  # plain sentences, for a co-author
    methods: list[str] = field(default_factory=list, repr=False)  # sentences, for a paper
    tables: dict[str, Table] = field(default_factory=dict, repr=False)  # by file name, without its ending
    charts: dict[str, Chart] = field(default_factory=dict, repr=False)
    texts: dict[str, str] = field(default_factory=dict, repr=False)  # further files, by their whole name
    sections: dict[str, Sequence[str]] = field(default_factory=dict, repr=False)  # of the page: `Markup` by heading
    arrays: dict[str, tuple[tuple[str, ...], Raw]] = field(default_factory=dict, repr=False)  # under our own names
    named: list[tuple[str, Labelled]] = field(default_factory=list, repr=False)  # under the user's: see `keep`
    coords: dict[str, Raw] = field(default_factory=dict, repr=False)

    def keep(self, dims: Sequence[str], arrays: Mapping[str, "ArrayLike"]) -> None:
        """Add arrays whose names the user chose, such as outputs. One whose name is taken gets `_` after it."""
        self.named += [(name, (tuple(dims), values)) for name, values in arrays.items()]

    def variables(self) -> dict[str, tuple[tuple[str, ...], np.ndarray, dict[str, str]]]:
        """Dimensions, values and attributes, each under a name of its own. A renamed one has its `long_name`."""
        arrays = [*self.arrays.items(), *self.named]
        taken = {*self.coords, *(dim for _, (dims, _) in arrays for dim in dims)}
        wanted, variables = {name for name, _ in arrays}, {}
        for name, (dims, values) in arrays:
            free = name
            while free in taken or (free != name and free in wanted):
                free += "_"
            taken.add(free)
            variables[free] = dims, np.asarray(values), {} if free == name else {"long_name": name}
        return variables

    @functools.cached_property
    def data(self) -> "xarray.Dataset":
        import xarray

        return xarray.Dataset(self.variables(), self.coords, {"format": FORMAT, "task": self.summary["task"]})

    @functools.cached_property
    def expressions(self) -> dict[str, Raw]:
        """The `formulas` of task=formulas as SymPy expressions and matrices, under the summary's keys."""
        from ensemble.analysis.formulas.text import expressions_of

        return expressions_of(self.summary.get("formulas", {}))

    def warn(self, *sentences: str) -> None:
        self.warnings.extend(sentence for sentence in dict.fromkeys(sentences) if sentence not in self.warnings)


def strict(value: object) -> Raw:
    """Plain Python values, with None for what is undefined, as strict JSON needs."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(name): strict(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
