"""A table's times as days since `start`."""

import datetime
import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ensemble.arrays import Raw
from ensemble.errors import InputError, shortened
from ensemble.files.tables import odd_times
from ensemble.files.tables.cells import Cell, Locate, as_cell, is_number, read_numbers, text
from ensemble.files.tables.dates import USUAL_YEAR, holds_day_numbers, is_date, read_dates
from ensemble.files.tables.periods import Period, is_week, period_of, read_weeks

MAX_COUNTED_TIMES = 100_000  # in a table with a row for each case

Limit = datetime.date | float | None  # `start` or `until`


class Timeline(NamedTuple):
    """The time cells up to `until`, grouped by time."""

    times: np.ndarray  # of a period, its first day
    labels: tuple[str, ...]
    start: datetime.date | None
    groups: list[list[int]]  # for each time, the indices of its cells, earliest first
    lengths: np.ndarray | None  # of the period that begins at each time, if the times name periods
    warnings: list[str]
    count_warnings: list[str]  # they bear only on what is counted over time, and not on levels
    disorder: list[str]  # a time that turns back


class _Clock(NamedTuple):
    """A column's times on one scale: that of day numbers, or of dates' ordinals."""

    days: list[float]
    order: list[int]  # the cells' indices, earliest first
    zero: float
    last: float | None
    start: datetime.date | None
    period: Period | None
    is_dated: bool

    def label(self, day: float) -> str:
        if self.is_dated:
            return datetime.date.fromordinal(int(day)).isoformat()
        return f"week {text(day / 7)}" if self.period else text(day)

    def after(self, day: float) -> float:
        if self.period and self.is_dated:
            return self.period.end(datetime.datetime.fromordinal(int(day))).toordinal()
        return day + (7 if self.period else 1)


def is_time(cell: Cell, options: Mapping[str, Raw]) -> bool:
    pattern = options.get("date_format")
    if pattern in ("days", "weeks", "excel"):
        return is_number(cell)
    if ("weeks" in options or not pattern) and is_week(cell, options.get("weeks")):
        return True
    try:
        return bool(read_dates([cell], str, pattern)) if pattern else is_date(cell)
    except InputError:
        return False


def read_timeline(
    cells: Sequence[Cell], locate: Locate, options: Mapping[str, Raw], key: str, heading: str = ""
) -> Timeline:
    clock, counts_rows = _clock(cells, locate, options, key), options.get("repeats") == "count"
    groups: dict[float, list[int]] = {}
    for index in clock.order:
        if clock.last is None or clock.days[index] <= clock.last:
            groups.setdefault(clock.days[index], []).append(index)
    if not groups or max(groups) < clock.zero:
        first, last = (clock.label(clock.days[clock.order[end]]) for end in (0, -1))
        raise InputError(f"{key}: no row lies between `start` and `until`; the table runs from {first} to {last}.")
    warnings = list(odd_times.of_spelling(cells, locate, options, key, heading))
    if clock.is_dated:
        rows = {clock.label(day): locate(group[0]) for day, group in groups.items()}
        warnings += odd_times.far_apart(np.array(list(groups)) - clock.zero, rows, clock.start, key)
    if counts_rows:
        groups = _without_holes(groups, clock, key)
    days, labels = np.array(list(groups)), tuple(map(clock.label, groups))
    lengths, count_warnings = _lengths(days, labels, clock, options, key, heading)
    disorder = [] if counts_rows else list(odd_times.disorder(clock.days, clock.label, locate))
    return Timeline(
        days - clock.zero, labels, clock.start, list(groups.values()), lengths, warnings, count_warnings, disorder
    )


def _clock(cells: Sequence[Cell], locate: Locate, options: Mapping[str, Raw], key: str) -> _Clock:
    start = _limit(options, key, "start", USUAL_YEAR)
    near = start.year if isinstance(start, datetime.date) else USUAL_YEAR
    until, pattern = _limit(options, key, "until", near), options.get("date_format")
    if not _holds_weeks(cells, options) and (pattern == "weeks" or holds_day_numbers(cells, locate, pattern)):
        return _numbered(read_numbers(cells, options.get("decimal"), locate, gaps=False), start, until, options, key)
    moments, period = _dates(cells, locate, options, near), period_of(cells, pattern, options.get("weeks"))
    if isinstance(start, float) or isinstance(until, float):
        name = "start" if isinstance(start, float) else "until"
        raise InputError(f"{key}.{name}: the table has dates, so give one, such as {min(moments).date()}.")
    # A day's count ends at its date, so the first cases need the day before.
    start = start or min(moments).date() - datetime.timedelta(options.get("repeats") == "count" and not period)
    days, order = [float(moment.toordinal()) for moment in moments], sorted(range(len(cells)), key=moments.__getitem__)
    return _Clock(days, order, start.toordinal(), until.toordinal() if until else None, start, period, True)


def _numbered(numbers: np.ndarray, start: Limit, until: Limit, options: Mapping[str, Raw], key: str) -> _Clock:
    """Day numbers count from day 0, and week numbers from the first week."""
    period = Period.WEEK if options.get("date_format") == "weeks" else None
    unit, date = 7 if period else 1, start if isinstance(start, datetime.date) else None
    days = unit * numbers
    if options.get("repeats") == "count":
        days = np.ceil(days)
    zero = unit * start if isinstance(start, float) else float(days.min()) if period else 0.0
    if isinstance(until, datetime.date):
        if not date:
            raise InputError(f"{key}.until: the table counts days, so give a day number, not {until}.")
        last: float | None = zero + (until - date).days
    else:
        last = None if until is None else unit * until
    return _Clock(days.tolist(), np.argsort(numbers, kind="stable").tolist(), zero, last, date, period, False)


def _holds_weeks(cells: Sequence[Cell], options: Mapping[str, Raw]) -> bool:
    """Whether some cells are weeks, and the others are no dates: those are then refused as faulty weeks."""
    if "date_format" in options and "weeks" not in options:
        return False
    others = [cell for cell in cells if not is_week(cell, options.get("weeks"))]
    return len(others) < len(cells) and not any(map(is_date, others))


def _dates(cells: Sequence[Cell], locate: Locate, options: Mapping[str, Raw], near: int) -> list[datetime.datetime]:
    if _holds_weeks(cells, options):
        return read_weeks(cells, locate, options.get("weeks", "iso"))
    return read_dates(cells, locate, options.get("date_format"), options.get("dayfirst"), near)


def _limit(options: Mapping[str, Raw], key: str, name: str, near: int) -> Limit:
    """`start` or `until`: an ISO date, a date as the table spells it, any other date, or a day number."""
    if name not in options:
        return None
    cell = as_cell(options[name])
    is_iso = re.fullmatch(r"\d{4}-\d\d-\d\d", text(cell))
    if options.get("date_format") in ("days", "weeks", "excel") or is_iso or not is_time(cell, options):
        options = {option: value for option, value in options.items() if option != "date_format"}
    if is_time(cell, options):
        return _dates([cell], lambda _: f"{key}.{name}", options, near)[0].date()
    if is_number(cell):
        return float(read_numbers([cell], None, lambda _: f"{key}.{name}", gaps=False)[0])
    raise InputError(f"{key}.{name}: expected a date such as 2020-03-21, or a day number, not {shortened(text(cell))}.")


def _without_holes(groups: dict[float, list[int]], clock: _Clock, key: str) -> dict[float, list[int]]:
    """Where each row is a case, a day without a row had none."""
    days, last = [min(groups)], max(groups)
    if last - days[0] > MAX_COUNTED_TIMES:
        raise InputError(f"{key}: the cases span more than the limit of {MAX_COUNTED_TIMES:,} days. Set `until`.")
    while days[-1] < last:
        days.append(clock.after(days[-1]))
    return {day: groups.get(day, []) for day in sorted({*days, *groups}) if day <= last}


def _lengths(
    days: np.ndarray, labels: Sequence[str], clock: _Clock, options: Mapping[str, Raw], key: str, heading: str
) -> tuple[np.ndarray | None, list[str]]:
    """The periods that begin at the times, if they are beginnings, and warnings about counts over them."""
    spacings = np.diff(days)
    are_months = clock.is_dated and len(days) > 1 and all(label.endswith("-01") for label in labels)
    if clock.period:
        return np.array([clock.after(day) - day for day in days]), []
    if options.get("dated_by") != "start":
        is_open = "dated_by" not in options and options.get("repeats") != "count"
        return None, list(odd_times.of_first_days(spacings, are_months, heading, key)) if is_open else []
    if are_months:
        months = math.gcd(*(round(spacing / 30.44) for spacing in spacings))
        period = {12: Period.YEAR, 3: Period.QUARTER}.get(months, Period.MONTH if months == 1 else None)
        if period:
            return _lengths(days, labels, clock._replace(period=period), options, key, heading)
    lengths = np.r_[spacings, spacings[-1] if len(spacings) else 1.0]
    return lengths, list(odd_times.uneven(lengths, key))
