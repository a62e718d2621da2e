"""What a task gives back."""

import functools
import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias, TypeVar

import numpy as np

from ensemble.arrays import Raw
from ensemble.errors import InputError, unknown

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike

    from ensemble.report.plots.style import Style

FORMAT = 1

Entry = TypeVar("Entry")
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
    """What a task found. In Jupyter it shows its findings, warnings, figures and main tables.

    Only what is listed here is public, with `figure`, `table`, `save` and `to_arviz`.

    Attributes:
        summary: What `summary.json` holds.
        warnings: Doubts about the result, as sentences. A task does not print them.
        data: What `results.nc` holds, as an `xarray.Dataset`.
        expressions: The results of `formulas`, for SymPy.

    Example:
        ```python
        result = ensemble.r0("sir")
        print(result.summary["R0"], result.warnings)
        ```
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
    style: "Style | None" = field(default=None, repr=False, compare=False)
    saver: Callable[["Result", Path, bool], None] | None = field(default=None, repr=False, compare=False)

    def figure(self, name: str) -> "Figure":
        """Draw one of the figures. Each call gives a new one, which is yours to change.

        Args:
            name: That of the figure's file, such as `sobol` for `sobol.png`. A wrong name gets a list of them.

        Returns:
            A Matplotlib figure, which pyplot does not know of.

        Example:
            ```python
            ensemble.r0("sir").figure("elasticities").savefig("elasticities.pdf")
            ```
        """
        from ensemble.report.plots.style import PLAIN, figure_of

        return figure_of(_named(self.charts, name, "figure", ".png"), self.style or PLAIN)

    def table(self, name: str) -> "pandas.DataFrame":
        """One of the tables, in full.

        Args:
            name: That of the table's file, such as `sobol` for `sobol.csv`. A wrong name gets a list of them.

        Returns:
            A pandas frame with the file's columns. What is undefined is NaN.

        Example:
            ```python
            ensemble.r0("sir").table("elasticities")
            ```
        """
        import pandas

        table = _named(self.tables, name, "table", ".csv")
        rows = [[math.nan if cell in (None, "") else cell for cell in row] for row in strict(list(table.rows))]
        return pandas.DataFrame(rows, columns=list(table.columns))

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the folder that the command writes: the report, tables, figures, arrays and study.

        Args:
            folder: It is made if need be, and must hold no files.
            overwrite: Whether to replace an earlier run's files. Your own files there are kept.

        Returns:
            The folder.

        Example:
            ```python
            ensemble.r0("sir").save("runs/first")
            ```
        """
        if self.saver is None:
            raise InputError("save: a pickled or copied result has lost its study. Save the original, and load that.")
        self.saver(self, (path := Path(folder).expanduser()).absolute(), overwrite)
        return path

    def to_arviz(self) -> Raw:
        """A fit's posterior and outputs by chain, with the observations. It needs the `arviz` extra.

        Each of the sampler's walkers is a chain. If they cannot share the `n` draws equally, the rest are left out.

        Returns:
            An `arviz.InferenceData`; with ArviZ 1, the `xarray.DataTree` that has taken its place.

        Example:
            ```python
            ensemble.run("influenza_1978", n=1024).to_arviz().posterior["beta"].mean("draw")
            ```
        """
        from ensemble.report.chains import inference_data

        return inference_data(self)

    def _repr_html_(self) -> str:
        from ensemble.report.notebook import result_html

        return str(result_html(self))

    def __getstate__(self) -> dict[str, Raw]:
        """The saver holds the model, whose function need not pickle."""
        return vars(self) | {"saver": None}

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


def _named(entries: Mapping[str, Entry], name: str, kind: str, ending: str) -> Entry:
    if (stem := str(name).removesuffix(ending)) not in entries:
        raise unknown(kind, kind, name, entries)
    return entries[stem]


def strict(value: object) -> Raw:
    """Plain Python values, with None for what is undefined, as strict JSON needs."""
    if hasattr(value, "tolist"):  # an array of NumPy, JAX or pandas
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(name): strict(item) for name, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
