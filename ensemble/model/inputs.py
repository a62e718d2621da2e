"""The key `inputs`: names that follow a table over time, written in place or read from a file."""

import datetime
import itertools
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from ensemble.arrays import Raw
from ensemble.errors import InputError, listed
from ensemble.files import fields
from ensemble.files.tables.cells import as_cell, text
from ensemble.files.tables.series import SERIES_KEYS, Series, read_series
from ensemble.files.tables.timeline import is_time, read_timeline
from ensemble.model.expressions.parser import check_name, constant, parse
from ensemble.model.expressions.tree import Expression, Number, names

MAX_ROWS = 100_000

_DATE_KEYS = ("start", "date_format", "dayfirst", "weeks")
_TABLE_KEYS = tuple(key for key in SERIES_KEYS if key not in ("values", "dated_by"))


@dataclass(frozen=True)
class Input:
    """Before the first time it has the first value, and after the last the last. A step holds from its time on."""

    name: str
    times: tuple[float, ...]  # rising
    values: tuple[Expression, ...]  # of parameters
    between: Literal["linear", "step"]
    start: datetime.date | None = field(default=None, compare=False)  # the date that is t = 0, if it has dates
    warnings: tuple[str, ...] = field(default=(), compare=False)


def read_inputs(content: Raw, params: Collection[str], taken: Collection[str] = ()) -> tuple[Input, ...]:
    """Values may use `params`, and no input may be called as one of those or of `taken`.

    Dated inputs that name no `start` begin at their first date, which must be the same.
    """
    given = {name: spec for name, spec in fields.mapping(content, "inputs").items() if spec is not None}
    for name in given:
        if check_name(name, "inputs") == "t" or name in params or name in taken:
            raise InputError(f"inputs.{name}: the model already has that name. Give the input another.")
    specs = {name: _as_mapping(spec, f"inputs.{name}") for name, spec in given.items()}
    inputs = tuple(_input(name, spec, params) for name, spec in specs.items())
    dated = {each.name: each.start for each in inputs if each.start}
    if len(set(dated.values())) > 1 and not all("start" in specs[name] for name in dated):
        found = listed(f"{name} on {date}" for name, date in dated.items())
        raise InputError(f"inputs: they begin on different dates ({found}). Give each `start`, the date that is t = 0.")
    return inputs


def dated_from(tables: Mapping[str, Raw], start: datetime.date | None) -> dict[str, Raw]:
    """The same, with this `start` for each that has dates and names none."""
    return {
        **tables,
        **{name: spec | {"start": str(start)} for name, spec in (lacking_start(tables) if start else {}).items()},
    }


def lacking_start(tables: Mapping[str, Raw]) -> dict[str, dict[str, Raw]]:
    """Those that have dates, and do not say which is t = 0."""
    specs = {name: _as_mapping(spec, f"inputs.{name}") for name, spec in tables.items() if spec is not None}
    return {name: spec for name, spec in specs.items() if "start" not in spec and _rows(name, spec)[0].start}


def _as_mapping(spec: Raw, key: str) -> dict[str, Raw]:
    pairs = fields.mapping({"file": spec} if isinstance(spec, str) else spec, key)
    pairs = {name: value for name, value in pairs.items() if value is not None}
    if "file" in pairs:
        return fields.mapping(pairs, key, (*_TABLE_KEYS, "column", "between"))
    return fields.mapping(pairs, key, ("times", "values", "between", "file", *_DATE_KEYS), required=["times", "values"])


def _input(name: str, spec: Mapping[str, Raw], params: Collection[str]) -> Input:
    key = f"inputs.{name}"
    is_step = fields.choice(spec.get("between", "linear"), f"{key}.between", ("linear", "step")) == "step"
    series, given = _rows(name, spec)
    values = tuple(_value(value, f"{key}.values.{index}", params) for index, value in enumerate(given))
    warnings = (*series.warnings, *_absent_dates(series, key))
    return Input(name, tuple(series.times.tolist()), values, "step" if is_step else "linear", series.start, warnings)


def _rows(name: str, spec: Mapping[str, Raw]) -> tuple[Series, list[Raw]]:
    if "file" not in spec:
        return _in_place(spec, f"inputs.{name}")
    series = _from_file(spec, column := str(spec.get("column", name)), f"inputs.{name}")
    return series, series.values[column].tolist()


def _from_file(spec: Mapping[str, Raw], column: str, key: str) -> Series:
    options = {name: value for name, value in spec.items() if name in _TABLE_KEYS}
    series = read_series(options, [column], key, most_rows=MAX_ROWS, in_order=True)
    if gaps := [series.labels[row] for row in np.flatnonzero(np.isnan(series.values[column]))]:
        raise InputError(
            f"{key}: `{column}` has no value for {listed(gaps, 5)}. Fill in each gap, or remove its row to bridge it."
        )
    return series


def _in_place(spec: Mapping[str, Raw], key: str) -> tuple[Series, list[Raw]]:
    times, values = (fields.sequence(spec[name], f"{key}.{name}") for name in ("times", "values"))
    if len(times) != len(values) or not times:
        raise InputError(f"{key}: has {len(times):,} times and {len(values):,} values. Give one value for each time.")
    if len(times) > MAX_ROWS:
        raise InputError(f"{key}: {len(times):,} times pass the limit of {MAX_ROWS:,}. Keep fewer.")
    options = {name: spec[name] for name in _DATE_KEYS if name in spec}
    if isinstance(times[0], int | float) or not is_time(as_cell(times[0]), options):
        times = [constant(time, f"{key}.times.{index}") for index, time in enumerate(times)]
        options.setdefault("date_format", "days")
    cells = [as_cell(time) for time in times]
    line = read_timeline(cells, lambda index: f"{key}.times.{index}", options, key)
    ranks = {index: rank for rank, group in enumerate(line.groups) for index in group}
    for index in range(1, len(cells)):
        if ranks[index] <= ranks[index - 1]:
            raise InputError(
                f"{key}.times: {text(cells[index])} follows {text(cells[index - 1])}, but the times must rise. Sort "
                "them, and give each once. For a jump, set `between: step`."
            )
    return Series(line.times, line.labels, line.start, {}, line.lengths, (), ()), values


def _value(given: Raw, key: str, params: Collection[str]) -> Expression:
    if given is None:
        raise InputError(f"{key}: is empty. Give it a value, or remove it with its time.")
    tree = parse(given, key, params)
    return tree if isinstance(tree, Number) or names(tree) else Number(constant(tree, key))


def _absent_dates(series: Series, key: str) -> Iterator[str]:
    """A hole in daily or weekly rows is likelier a lapse in reporting than a plan."""
    spacings = np.diff(series.times)
    if series.start is None or not len(spacings) or spacings.min() > 7 or np.mean(spacings == spacings.min()) < 0.75:
        return
    if holes := list(itertools.compress(series.labels, spacings > spacings.min())):
        yield f"{key}: rows are missing after {listed(holes, 5)}, and `between` bridges them. Add them if they are 0."
