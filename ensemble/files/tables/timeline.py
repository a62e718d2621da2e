"""A table's times as days since `start`, and the signs that some were misread."""

import datetime
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ensemble.arrays import Raw
from ensemble.errors import InputError, shortened
from ensemble.files.tables.cells import Cell, Locate, as_cell, is_number, read_numbers, text
from ensemble.files.tables.dates import USUAL_YEAR, YEAR_AND_MONTH, holds_day_numbers, is_date, read_dates

_ODD_GAP = 25  # times the usual one; a wrong month among daily rows passes this
_ODD_WAIT = 300  # days from `start` to the first row; a wrong year passes this


class Timeline(NamedTuple):
    """The time cells up to `until`, grouped by time."""

    times: np.ndarray
    labels: tuple[str, ...]
    start: datetime.date | None
    groups: list[list[int]]  # for each time, the indices of its cells, earliest first
    warnings: list[str]


def is_time(cell: Cell, options: Mapping[str, Raw]) -> bool:
    pattern = options.get("date_format")
    if pattern in ("days", "excel"):
        return is_number(cell)
    try:
        return bool(read_dates([cell], str, pattern)) if pattern else is_date(cell)
    except InputError:
        return False


def read_timeline(cells: Sequence[Cell], locate: Locate, options: Mapping[str, Raw], key: str) -> Timeline:
    start = _limit(options, key, "start", USUAL_YEAR)
    near = start.year if isinstance(start, datetime.date) else USUAL_YEAR
    until = _limit(options, key, "until", near)
    if counts_days := holds_day_numbers(cells, locate, options.get("date_format")):
        days = read_numbers(cells, options.get("decimal"), locate, gaps=False).tolist()
        moments: Sequence[float] | Sequence[datetime.datetime] = days
        labels = [text(day) for day in days]
        if isinstance(until, datetime.date):
            if not isinstance(start, datetime.date):
                raise InputError(f"{key}.until: the table counts days, so give a day number, not {until}.")
            until = float((until - start).days)
        zero, last = start if isinstance(start, float) else 0.0, until
    else:
        moments = read_dates(cells, locate, options.get("date_format"), options.get("dayfirst"), near)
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
    timeline = Timeline(
        times=np.array(list(groups)),
        labels=tuple(labels[group[0]] for group in groups.values()),
        start=start if isinstance(start, datetime.date) else None,
        groups=list(groups.values()),
        warnings=list(_disorder(days, labels, locate)),
    )
    if not counts_days:
        timeline.warnings.extend(_far_apart(timeline, locate, key))
    if "date_format" not in options:
        timeline.warnings.extend(_months_or_weeks(cells, locate))
    return timeline


def _limit(options: Mapping[str, Raw], key: str, name: str, near: int) -> datetime.date | float | None:
    """`start` or `until`: an ISO date, a date as the table spells it, any other date, or a day number."""
    if name not in options:
        return None
    cell, pattern = as_cell(options[name]), options.get("date_format")
    if pattern in ("days", "excel") or re.fullmatch(r"\d{4}-\d\d-\d\d", text(cell)) or not is_time(cell, options):
        pattern = None
    if pattern or is_date(cell):
        return read_dates([cell], lambda _: f"{key}.{name}", pattern, options.get("dayfirst"), near)[0].date()
    if is_number(cell):
        return float(read_numbers([cell], None, lambda _: f"{key}.{name}", gaps=False)[0])
    raise InputError(f"{key}.{name}: expected a date such as 2020-03-21, or a day number, not {shortened(text(cell))}.")


def _disorder(days: Sequence[float], labels: Sequence[str], locate: Locate) -> Iterator[str]:
    """People keep rows in order, so a time that turns back was probably mistyped or misread."""
    distinct, firsts = np.unique(days, return_index=True)
    if len(distinct) < len(days) and len(set(np.diff(distinct))) == 1:
        return  # several regions, which begin on different days and together leave none out
    firsts.sort()
    directions = np.sign(np.diff(np.take(days, firsts)))
    if len(set(directions)) > 1:
        turn = np.argmax(directions != (np.sign(directions.sum()) or 1))
        before, after = firsts[turn : turn + 2]
        yield (
            f"{locate(after)}: {labels[after]} follows {labels[before]}, against the order of the other times. "
            "Look for a wrong year, or a swapped day and month. If the times are right, sort them."
        )


def _far_apart(timeline: Timeline, locate: Locate, key: str) -> Iterator[str]:
    """A gap between the dates in use, or before the first, that dwarfs the rest."""
    times, labels = timeline.times, timeline.labels
    gaps = np.diff(times) * (times[:-1] >= 0)
    if gaps.any() and gaps.max() > _ODD_GAP * np.quantile(gaps[gaps > 0], 0.5, method="lower"):
        after = gaps.argmax() + 1
        yield (
            f"{locate(timeline.groups[after][0])}: {gaps.max():,.0f} days pass between {labels[after - 1]} and "
            f"{labels[after]}, far more than between the other dates. Check both, or set `start` or `until`."
        )
    if times[0] > max(_ODD_WAIT, 2 * (times[-1] - times[0])):
        yield f"{key}.start: {timeline.start} is {times[0]:,.0f} days before the first date, {labels[0]}. Check both."


def _months_or_weeks(cells: Sequence[Cell], locate: Locate) -> Iterator[str]:
    """Weeks would pass 12 on their way into another year."""
    if all(YEAR_AND_MONTH.fullmatch(text(cell)) for cell in cells) and len({text(cell)[:4] for cell in cells}) == 1:
        yield (
            f"{locate(0)}: {shortened(text(cells[0]))} is taken for a month. "
            'Set `date_format` to "%Y-%m" to confirm that, or to "%G-%V" for weeks.'
        )
