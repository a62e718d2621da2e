"""Observations over time, from a table with a row for each date or a column for each date."""

import datetime
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ensemble.errors import InputError, listed, shortened, unknown
from ensemble.files.cells import Cell, Locate, as_cell, folded, is_number, read_numbers, text
from ensemble.files.dates import holds_day_numbers, is_date, read_dates
from ensemble.files.rows import Row
from ensemble.files.table import TABLE_KEYS, Spec, Table, check_choice, open_table, read_options

SERIES_KEYS = (*TABLE_KEYS, "time", "start", "until", "date_format", "dayfirst", "repeats")

_TIME_NAMES = ("date", "day", "days", "time", "t")
_MERGES = ("sum", "first", "last")


@dataclass(frozen=True)
class Series:
    times: np.ndarray  # days since `start`, rising; negative before it
    labels: tuple[str, ...]  # each time as an ISO date or a day number, for messages
    start: datetime.date | None
    values: dict[str, np.ndarray]  # NaN for a gap
    warnings: tuple[str, ...] = ()


class _Timeline(NamedTuple):
    """The time cells up to `until`, grouped by time."""

    times: np.ndarray
    labels: tuple[str, ...]
    start: datetime.date | None
    groups: list[list[int]]  # for each time, the indices of its cells, earliest first


def read_series(spec: Spec, columns: Sequence[str], key: str = "data") -> Series:
    """The named `columns` over time. Rows before `start` are kept, and rows after `until` are not read."""
    options = read_options(spec, key, SERIES_KEYS)
    check_choice(options, key, "dayfirst", (True, False))
    check_choice(options, key, "repeats", ("error", *_MERGES))
    time_names = [str(options["time"])] if "time" in options else _TIME_NAMES
    table = open_table(options, key, [*time_names, *columns])
    has_time_column = any(map(table.find, time_names))
    dated = [index for index, heading in enumerate(table.header) if _is_time(heading, options)]
    if len(dated) > 1 and not has_time_column:
        timeline, values = _read_across(table, dated, columns, options, key)
    else:
        timeline, values = _read_down(table, columns, options, key)
    for name, numbers in values.items():
        if np.isnan(numbers).all():
            raise InputError(f"{table.origin}: `{name}` has no numbers in the rows chosen. Check `where` and `until`.")
    return Series(timeline.times, timeline.labels, timeline.start, values, tuple(table.warnings))


def _read_down(
    table: Table, names: Sequence[str], options: Mapping[str, Any], key: str
) -> tuple[_Timeline, dict[str, np.ndarray]]:
    columns = [table.column(name) for name in names]
    rows = list(table.rows)
    time = table.column(str(options["time"])) if "time" in options else _time_column(table, rows[0])
    while len(rows) > 1 and _is_footnote(rows[-1].cells[time], options):
        footnote = rows.pop()
        shown = shortened(" ".join(filter(None, map(text, footnote.cells))))
        table.warnings.append(f"{table.origin}, row {footnote.number}: {shown} has no date, and was left out.")
    timeline = _timeline(*table.cells(rows, [time]), options, key)
    groups = [[rows[index] for index in group] for group in timeline.groups]
    for label, group in zip(timeline.labels, groups, strict=True):
        _check_repeats(table, group, f"are both for {label}", options, ignored=[time])

    cells, locate = table.cells([row for group in groups for row in group], columns)
    numbers = read_numbers(cells, options.get("decimal"), locate, gaps=True)
    ends = np.cumsum([len(group) for group in groups])
    blocks = np.split(numbers.reshape(ends[-1], len(columns)), ends[:-1])
    merged = np.array([_merged(block, options) for block in blocks])
    return timeline, dict(zip(names, merged.T, strict=True))


def _read_across(
    table: Table, dated: Sequence[int], names: Sequence[str], options: Mapping[str, Any], key: str
) -> tuple[_Timeline, dict[str, np.ndarray]]:
    headings = [table.header[column] for column in dated]
    describing = sorted(set(range(len(table.header))) - set(dated))
    for column in describing:
        heading = table.header[column]
        if heading[:1].isdecimal() or (heading and dated[0] < column < dated[-1]):
            raise InputError(f"{table.origin}, header: {shortened(heading)} is not a date. Correct it.")
    timeline = _timeline(headings, lambda index: f"{table.origin}, header", options, key)
    for label, group in zip(timeline.labels, timeline.groups, strict=True):
        if len(group) > 1:
            raise InputError(f"{table.origin}: {len(group)} columns are for {label}. Remove all but one.")
    columns = [dated[index] for (index,) in timeline.groups]

    rows = list(table.rows)
    values = {}
    for name in names:
        chosen = [row for row in rows if any(folded(row.cells[column]) == folded(name) for column in describing)]
        if not chosen and len(names) == 1 and (len(rows) == 1 or options.get("where")):
            chosen = rows
        if not chosen:
            labels = (text(row.cells[column]) for row in rows for column in describing)
            known = dict.fromkeys(label for label in labels if label and not is_number(label))
            error = unknown(f"{table.origin} has a column for each date", "row", name, known)
            raise InputError(f"{error} Name each series after its row, or choose the rows of one with `where`.")
        _check_repeats(table, chosen, f"both give `{name}`", options, ignored=dated)
        cells, locate = table.cells(chosen, columns)
        numbers = read_numbers(cells, options.get("decimal"), locate, gaps=True)
        values[name] = _merged(numbers.reshape(len(chosen), len(columns)), options)
    return timeline, values


def _is_time(cell: Cell, options: Mapping[str, Any]) -> bool:
    pattern = options.get("date_format")
    if pattern in ("days", "excel"):
        return is_number(cell)
    try:
        return bool(read_dates([cell], str, pattern)) if pattern else is_date(cell)
    except InputError:
        return False


def _is_footnote(cell: Cell, options: Mapping[str, Any]) -> bool:
    """Totals and sources have words or nothing in place of a date. A mistyped date must not pass for one."""
    return not re.search(r"\d", text(cell).partition(":")[0]) and not _is_time(cell, options)


def _time_column(table: Table, first: Row) -> int:
    dates = [index for index, cell in enumerate(first.cells) if is_date(cell)]
    candidates = dates or [index for name in _TIME_NAMES for index in table.find(name)]
    if len(candidates) != 1:
        raise InputError(
            f"{table.origin}: set `time` to the column of dates or day numbers. "
            f"Columns: {listed(filter(None, table.header))}."
        )
    return candidates[0]


def _timeline(cells: Sequence[Cell], locate: Locate, options: Mapping[str, Any], key: str) -> _Timeline:
    start, until = (_limit(options, key, name) for name in ("start", "until"))
    if holds_day_numbers(cells, locate, options.get("date_format")):
        days = read_numbers(cells, options.get("decimal"), locate, gaps=False).tolist()
        moments: Sequence[Any] = days
        labels = [text(day) for day in days]
        if isinstance(until, datetime.date):
            if not isinstance(start, datetime.date):
                raise InputError(f"{key}.until: the table counts days, so give a day number, not {until}.")
            until = float((until - start).days)
        zero, last = start if isinstance(start, float) else 0.0, until
    else:
        moments = read_dates(cells, locate, options.get("date_format"), options.get("dayfirst"))
        days = [float(moment.toordinal()) for moment in moments]
        labels = [moment.date().isoformat() for moment in moments]
        if isinstance(start, float) or isinstance(until, float):
            name = "start" if isinstance(start, float) else "until"
            raise InputError(f"{key}.{name}: the table has dates, so give one, such as {min(labels)}.")
        start = start or min(moments).date()
        zero, last = start.toordinal(), until.toordinal() if until else None

    order = sorted(range(len(days)), key=moments.__getitem__)
    groups: dict[float, list[int]] = {}
    for index in order:
        if last is None or days[index] <= last:
            groups.setdefault(days[index] - zero, []).append(index)
    if not groups or max(groups) < 0:
        raise InputError(
            f"{key}: no row lies between `start` and `until`; "
            f"the table runs from {labels[order[0]]} to {labels[order[-1]]}."
        )
    return _Timeline(
        times=np.array(list(groups)),
        labels=tuple(labels[group[0]] for group in groups.values()),
        start=start if isinstance(start, datetime.date) else None,
        groups=list(groups.values()),
    )


def _limit(options: Mapping[str, Any], key: str, name: str) -> datetime.date | float | None:
    if name not in options:
        return None
    cell = as_cell(options[name])
    if is_date(cell):
        return read_dates([cell], lambda _: f"{key}.{name}", dayfirst=options.get("dayfirst"))[0].date()
    if is_number(cell):
        return float(read_numbers([cell], None, lambda _: f"{key}.{name}", gaps=False)[0])
    raise InputError(f"{key}.{name}: expected a date such as 2020-03-21, or a day number, not {shortened(text(cell))}.")


def _check_repeats(
    table: Table, rows: Sequence[Row], clash: str, options: Mapping[str, Any], ignored: Sequence[int]
) -> None:
    if len(rows) == 1 or options.get("repeats") in _MERGES:
        return
    one, other = rows[:2]
    hints = [
        f", such as {{{heading}: {text(cell) or 'null'}}}"
        for column, (heading, cell, rival) in enumerate(zip(table.header, one.cells, other.cells, strict=True))
        if column not in ignored and cell != rival and not is_number(cell) and not is_number(rival)
    ]
    raise InputError(
        f"{table.origin}: rows {one.number} and {other.number} {clash}. "
        f"Choose rows with `where`{hints[0] if hints else ''}, or set `repeats` to sum, first or last."
    )


def _merged(rows: np.ndarray, options: Mapping[str, Any]) -> np.ndarray:
    """One row from those that share a time. A sum with a gap in it is a gap, since it would be too low."""
    if options.get("repeats") == "sum":
        return rows.sum(axis=0)
    return rows[-1 if options.get("repeats") == "last" else 0]
