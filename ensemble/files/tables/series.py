"""Observations over time, from a table with a row for each date or a column for each date."""

import datetime
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from ensemble.arrays import Raw
from ensemble.errors import InputError, listed, shortened, unknown
from ensemble.files.tables.cells import folded, is_missing, is_number, read_numbers, text
from ensemble.files.tables.dates import is_date
from ensemble.files.tables.periods import WEEK_SYSTEMS, Period, is_week, joined, period_of_columns
from ensemble.files.tables.repeats import MERGES, check_repeats, merged
from ensemble.files.tables.rows import Row
from ensemble.files.tables.table import TABLE_KEYS, Spec, Table, check_choice, open_table, read_options
from ensemble.files.tables.timeline import Timeline, is_time, read_timeline

SERIES_KEYS = (*TABLE_KEYS, "time", "start", "until", "date_format", "dayfirst", "weeks", "dated_by", "repeats")

_TIME_NAMES = ("date", "day", "days", "time", "t")


@dataclass(frozen=True)
class Series:
    times: np.ndarray  # days since `start`, rising; negative before it
    labels: tuple[str, ...]  # each time as an ISO date or a day number, for messages
    start: datetime.date | None
    values: dict[str, np.ndarray]  # NaN for a gap
    lengths: np.ndarray | None  # of the period that begins at each time, if the times name periods such as weeks
    warnings: tuple[str, ...]
    count_warnings: tuple[str, ...]  # they bear only on what is counted over time, and not on levels


def read_series(
    spec: Spec, columns: Sequence[str], key: str = "data", *, most_rows: int | None = None, in_order: bool = False
) -> Series:
    """The named `columns` over time. Rows before `start` are kept, and rows after `until` are not read.

    With `in_order`, times that turn back are refused, and not just warned of.
    """
    options = read_options(spec, key, SERIES_KEYS)
    check_choice(options, key, "dayfirst", (True, False))
    check_choice(options, key, "repeats", ("error", *MERGES, "count"))
    check_choice(options, key, "weeks", list(WEEK_SYSTEMS))
    check_choice(options, key, "dated_by", ("start", "end"))
    time_names = _time_names(options)
    table = open_table(options, key, [*time_names, *columns])
    rows = list(islice(table.rows, most_rows and most_rows + 1))
    if most_rows and len(rows) > most_rows:
        raise InputError(f"{table.origin} has more than the limit of {most_rows:,} rows. Choose some with `where`.")
    # A wide table's corner may say "date" too, but has labels below it.
    times = [rows[0].cells[column] for name in time_names for column in table.find(name)]
    has_time_column = any(is_time(cell, options) or is_number(cell) for cell in times)
    dated = [index for index, heading in enumerate(table.header) if is_time(heading, options)]
    if len(dated) > 1 and not has_time_column and options.get("repeats") != "count":
        timeline, values = _read_across(table, rows, dated, columns, options, key)
    elif sum(map(is_number, table.header)) > 1 and not has_time_column and not all(map(table.find, columns)):
        raise InputError(
            f"{table.origin} has no column {listed(f'`{name}`' for name in columns if not table.find(name))}, only "
            f"{listed(filter(None, table.header), 8)}. If those numbers are days, set `date_format: days`."
        )
    else:
        timeline, values = _read_down(table, rows, columns, options, key)
    for name, numbers in values.items():
        if np.isnan(numbers).all():
            raise InputError(f"{table.origin}: `{name}` has no numbers in the rows chosen. Check `where` and `until`.")
    if in_order and timeline.disorder:
        raise InputError(timeline.disorder[0])
    warnings = (*table.warnings, *timeline.disorder, *timeline.warnings)
    return Series(
        timeline.times, timeline.labels, timeline.start, values, timeline.lengths, warnings, (*timeline.count_warnings,)
    )


def _read_down(
    table: Table, rows: list[Row], names: Sequence[str], options: Mapping[str, Raw], key: str
) -> tuple[Timeline, dict[str, np.ndarray]]:
    if len(time_names := _time_names(options)) > 1 and "time" in options:
        table, rows, options = _with_joined_time(table, rows, options, key)
        time = len(table.header) - 1
    else:
        time = table.column(time_names[0]) if "time" in options else _time_column(table, rows[0])
    if options.get("repeats") == "count":
        return _count_rows(table, rows, time, names, options, key)
    columns = [_value_column(table, name, rows, time) for name in names]
    while len(rows) > 1 and _is_footnote(rows[-1], time, columns, options):
        footnote = rows.pop()
        shown = shortened(" ".join(filter(None, map(text, footnote.cells))))
        table.warnings.append(f"{table.origin}, row {footnote.number}: {shown} has no date, and was left out.")
    timeline = read_timeline(*table.cells(rows, [time]), options, key, table.header[time])
    groups = [[rows[index] for index in group] for group in timeline.groups]
    for label, group in zip(timeline.labels, groups, strict=True):
        check_repeats(table, group, f"are both for {label}", options, ignored=[time])

    cells, locate = table.cells([row for group in groups for row in group], columns)
    numbers = read_numbers(cells, options.get("decimal"), locate, gaps=True)
    ends = np.cumsum([len(group) for group in groups])
    blocks = np.split(numbers.reshape(ends[-1], len(columns)), ends[:-1])
    return timeline, {
        name: merged(table, timeline.labels, groups, [block[:, index] for block in blocks], options)
        for index, name in enumerate(names)
    }


def _with_joined_time(
    table: Table, rows: list[Row], options: Mapping[str, Raw], key: str
) -> tuple[Table, list[Row], Mapping[str, Raw]]:
    """The table with a last column, which joins those that `time` lists."""
    names = _time_names(options)
    columns, period = [table.column(name) for name in names], period_of_columns(names, options.get("weeks"), key)
    rows = [Row(row.number, [*row.cells, joined([row.cells[column] for column in columns], period)]) for row in rows]
    if period is Period.MONTH:
        options = {**options, "date_format": "%Y-%m"}
    return replace(table, header=[*table.header, " + ".join(names)]), rows, options


def _value_column(table: Table, name: str, rows: Sequence[Row], time: int) -> int:
    try:
        return table.column(name)
    except InputError as error:
        if table.find(name) or len({row.cells[time] for row in rows}) == len(rows):
            raise
        raise InputError(f"{error} If each row is one case, set `repeats: count`.") from None


def _count_rows(
    table: Table, rows: list[Row], time: int, names: Sequence[str], options: Mapping[str, Raw], key: str
) -> tuple[Timeline, dict[str, np.ndarray]]:
    """A line list has a row for each case."""
    if undated := [row.number for row in rows if is_missing(row.cells[time])]:
        rows = [row for row in rows if not is_missing(row.cells[time])]
        table.warnings.append(
            f"{table.origin}: {len(undated):,} row(s) have no `{table.header[time]}`, and are not counted: "
            f"{listed(undated, 5)}."
        )
    if not rows:
        raise InputError(f"{table.origin}: the column `{table.header[time]}` is empty. Name another in `time`.")
    timeline = read_timeline(*table.cells(rows, [time]), options, key, table.header[time])
    return timeline, {name: np.array([float(len(group)) for group in timeline.groups]) for name in names}


def _read_across(
    table: Table, rows: list[Row], dated: Sequence[int], names: Sequence[str], options: Mapping[str, Raw], key: str
) -> tuple[Timeline, dict[str, np.ndarray]]:
    headings = [table.header[column] for column in dated]
    describing = sorted(set(range(len(table.header))) - set(dated))
    for column in describing:
        heading = table.header[column]
        if heading[:1].isdecimal() or (heading and dated[0] < column < dated[-1]):
            raise InputError(f"{table.origin}, header: {shortened(heading)} is not a date. Correct it.")
    timeline = read_timeline(headings, lambda index: f"{table.origin}, header", options, key)
    for label, group in zip(timeline.labels, timeline.groups, strict=True):
        if len(group) > 1:
            raise InputError(f"{table.origin}: {len(group)} columns are for {label}. Remove all but one.")
    columns = [dated[index] for (index,) in timeline.groups]

    values = {}
    for name in names:
        chosen = _rows_named(name, rows, describing)
        if not chosen and len(names) == 1 and (len(rows) == 1 or options.get("where")):
            chosen = rows
            whole = open_table(options, key, [*_time_names(options), *names], every_row=True)
            if namesakes := _rows_named(name, whole.rows, describing):
                table.warnings.append(
                    f"{table.origin}: `{name}` is read from row {rows[0].number}, which `where` keeps, and not from "
                    f"row {namesakes[0].number}, which has that name. Change `where`, or rename the series."
                )
        if not chosen:
            labels = (text(row.cells[column]) for row in rows for column in describing)
            known = dict.fromkeys(label for label in labels if label and not is_number(label))
            error = unknown(f"{table.origin} has a column for each date", "row", name, known)
            raise InputError(f"{error} Name each series after its row, or choose the rows of one with `where`.")
        check_repeats(table, chosen, f"both give `{name}`", options, ignored=dated)
        cells, locate = table.cells(chosen, columns)
        numbers = read_numbers(cells, options.get("decimal"), locate, gaps=True).reshape(len(chosen), len(columns))
        values[name] = merged(table, timeline.labels, [chosen] * len(columns), list(numbers.T), options)
    return timeline, values


def _time_names(options: Mapping[str, Raw]) -> Sequence[str]:
    if "time" not in options:
        return _TIME_NAMES
    return (
        [str(name) for name in given] if isinstance(given := options["time"], list | tuple) and given else [str(given)]
    )


def _rows_named(name: str, rows: Iterable[Row], columns: Sequence[int]) -> list[Row]:
    return [row for row in rows if any(folded(row.cells[column]) == folded(name) for column in columns)]


def _is_footnote(row: Row, time: int, columns: Sequence[int], options: Mapping[str, Raw]) -> bool:
    """Totals and notes have words or nothing in place of a date. A count with a mistyped date must not pass for one."""
    cell = row.cells[time]
    if is_time(cell, options) or is_number(cell):
        return False
    is_prose = re.match(r"\W*([^\W\d]+\W+){3}", text(cell))
    has_digits = re.search(r"\d", text(cell).partition(":")[0])
    return bool(is_prose) or not has_digits or not any(is_number(row.cells[column]) for column in columns)


def _time_column(table: Table, first: Row) -> int:
    dates = [index for index, cell in enumerate(first.cells) if is_date(cell) or is_week(cell, None)]
    candidates = dates or [index for name in _TIME_NAMES for index in table.find(name)]
    if len(candidates) != 1:
        raise InputError(
            f"{table.origin}: set `time` to the column of dates or day numbers. "
            f"Columns: {listed(filter(None, table.header))}."
        )
    return candidates[0]
