"""The tables under `data`, and the column of each entry of `observe`."""

import datetime
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ensemble.arrays import Raw
from ensemble.calibration.counts import Column
from ensemble.errors import InputError, listed
from ensemble.files import fields
from ensemble.files.tables.cells import folded
from ensemble.files.tables.series import SERIES_KEYS, Series, read_series
from ensemble.files.tables.table import open_table, read_options

_ALSO_NAMES = ("weeks", "dated_by")  # stored studies may have tables of these names


class Columns(NamedTuple):
    by_entry: dict[str, Column]
    start: datetime.date | None
    warnings: list[str]


def read_entries(data: Raw, entries: Mapping[str, Mapping[str, Raw]]) -> Columns:
    """An entry's `data` names a table under `data`. Such tables share the keys that stand beside them."""
    headings: dict[str, dict[str, str]] = {}
    for name, entry in entries.items():
        headings.setdefault(str(entry.get("data", "")), {})[name] = str(entry.get("column", name))
    specs = _tables(data, list(headings))
    columns, starts, warnings = {}, {}, list[str]()
    for table, wanted in headings.items():
        series = read_series(specs[table], list(dict.fromkeys(wanted.values())), f"data.{table}".rstrip("."))
        for name, heading in wanted.items():
            columns[name] = _column(series, heading, entries[name], f"observe.{name}", specs[table])
        counts = [entries[name] for name in wanted if entries[name]["kind"] != "level"]
        if not all("period" in entry and "dated_by" in specs[table] for entry in counts):
            warnings += series.count_warnings
        starts[table] = series.start
        warnings += series.warnings
    agreed = len(set(starts.values())) == 1
    if not agreed and not all("start" in spec for spec in specs.values()):
        found = listed(f"{table or 'data'} on {start or 'day 0'}" for table, start in starts.items())
        raise InputError(f"data.start: the tables begin at different times ({found}). Give the date that is t = 0.")
    return Columns({name: columns[name] for name in entries}, starts.popitem()[1] if agreed else None, warnings)


def _column(series: Series, heading: str, entry: Mapping[str, Raw], key: str, table: Mapping[str, Raw]) -> Column:
    """A level is read on the first day of a week or a month. A count covers the period, and is complete at its end."""
    if table.get("repeats") == "count" and entry["kind"] != "incidence":
        raise InputError(f"{key}.kind: `repeats: count` gives the new cases of each date. Set `kind: incidence`.")
    column = Column(series.times, np.array(series.labels), series.values[heading])
    if series.lengths is None or entry["kind"] == "level":
        return column
    return column._replace(times=series.times + series.lengths, since=series.times)


def entries_by_name(data: Raw, states: Sequence[str], flows: Sequence[str]) -> dict[str, dict[str, str]]:
    """`observe` for a table whose columns are named as states, which are levels, or as flows, which are incidence."""
    options = read_options(_tables(data, [""])[""], "data", SERIES_KEYS)
    table = open_table(options, "data", [*states, *flows])
    keys = {folded(str(name)) for name in (*np.ravel(options.get("time", "")), *options.get("where", {}))}
    kinds = dict.fromkeys(flows, "incidence") | dict.fromkeys(states, "level")
    entries = {}
    for index, heading in enumerate(table.header):
        matches = [heading] if heading in kinds else [name for name in kinds if index in table.find(name)]
        if len(matches) == 1 and folded(heading) not in keys:
            entries[matches[0]] = {"model": matches[0], "kind": kinds[matches[0]]}
    if not entries:
        raise InputError(
            f"observe: say what a column measures, as in observe.COLUMN.model={states[0]}. The table has "
            f"{listed(filter(None, table.header))}; the model has {listed([*states, *flows])}."
        )
    return entries


def _tables(data: Raw, names: list[str]) -> dict[str, dict[str, Raw]]:
    given = _as_mapping(data)
    if reserved := [name for name in names if name in SERIES_KEYS and name not in _ALSO_NAMES]:
        raise InputError(f"data.{reserved[0]}: that is a key of every table, so it cannot name one. Rename the table.")
    fields.mapping(given, "data", [*SERIES_KEYS, *filter(None, names)])
    shared = {key: value for key, value in given.items() if key not in names}
    specs = {}
    for name in names:
        own = _as_mapping(given.get(name))
        inherited = {key: value for key, value in shared.items() if not (_has_table(own) and key in ("file", "values"))}
        specs[name] = inherited | own
        if "where" in inherited and "where" in own:
            specs[name]["where"] = _both(inherited["where"], own["where"], name)
    if missing := [name for name in names if not _has_table(specs[name]) or (name and name not in given)]:
        words = " ".join(f"data.{name}={name}.csv" if name else "data.file=cases.csv" for name in missing)
        raise InputError(f"data: the study needs your observations. Give their file{'s' * (len(missing) > 1)}: {words}")
    return specs


def _both(shared: Raw, own: Raw, name: str) -> dict[str, Raw]:
    """Both sets of conditions. On one column, the table's own stands."""
    shared, own = fields.mapping(shared, "data.where"), fields.mapping(own, f"data.{name}.where")
    taken = {folded(str(column)) for column in own}
    return {column: value for column, value in shared.items() if folded(str(column)) not in taken} | own


def _as_mapping(spec: Raw) -> dict[str, Raw]:
    pairs = spec if isinstance(spec, Mapping) else {"file": spec}
    return {key: value for key, value in pairs.items() if value is not None}


def _has_table(spec: Mapping[str, Raw]) -> bool:
    return "file" in spec or "values" in spec
