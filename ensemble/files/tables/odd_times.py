"""The signs that a table's times were mistyped, or mean something other than what was read."""

import datetime
import re
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from ensemble.arrays import Raw
from ensemble.errors import shortened
from ensemble.files.tables.cells import Cell, Locate, is_number, text
from ensemble.files.tables.dates import is_date
from ensemble.files.tables.periods import (
    WEEKS_REMEDY,
    YEAR_AND_MONTH,
    Period,
    heading_words,
    is_week,
    period_in_heading,
    week_start,
    year_and_week,
)

_ODD_GAP = 25  # times the usual one; a wrong month among daily rows passes this
_ODD_WAIT = 300  # days from `start` to the first row; a wrong year passes this


def disorder(days: Sequence[float], label: Callable[[float], str], locate: Locate) -> Iterator[str]:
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
            f"{locate(after)}: {label(days[after])} follows {label(days[before])}, against the order of the other "
            "times. Look for a wrong year, or a swapped day and month. If the times are right, sort them."
        )


def far_apart(times: np.ndarray, rows: Mapping[str, str], start: datetime.date | None, key: str) -> Iterator[str]:
    """A gap between the dates in use, or before the first, that dwarfs the rest. `rows` says where each date is."""
    gaps, labels = np.diff(times) * (times[:-1] >= 0), list(rows)
    if gaps.any() and gaps.max() > _ODD_GAP * np.quantile(gaps[gaps > 0], 0.5, method="lower"):
        before, after = labels[gaps.argmax() : gaps.argmax() + 2]
        yield (
            f"{rows[after]}: {gaps.max():,.0f} days pass between {before} and {after}, far more than between the other "
            "dates. Check both, or set `start` or `until`."
        )
    if times[0] > max(_ODD_WAIT, 2 * (times[-1] - times[0])):
        yield f"{key}.start: {start} is {times[0]:,.0f} days before the first date, {labels[0]}. Check both."


def of_spelling(
    cells: Sequence[Cell], locate: Locate, options: Mapping[str, Raw], key: str, heading: str
) -> Iterator[str]:
    """Doubts that `date_format` or `weeks` would settle."""
    first, period = text(cells[0]), period_in_heading(heading)
    if "date_format" in options or ("weeks" in options and is_week(first, options["weeks"])):
        return
    if is_number(first) and not is_date(first) and period and "day" not in heading.casefold():
        name = period.name.lower()
        remedy = "give dates" if period is Period.YEAR else f"set `time: [YEAR, {heading}]` with the column of years"
        remedy += ", or `date_format: weeks`" if period is Period.WEEK else ""
        yield (
            f"{key}: the numbers under `{heading}` are taken for t itself, so a {name} lasts one unit of time. If the "
            f"model's rates are per day, {remedy}. If they are per {name}, confirm that with `date_format: days`."
        )
    elif all(YEAR_AND_MONTH.fullmatch(text(cell)) for cell in cells):
        # Weeks would pass 12 on their way into another year.
        if len({text(cell)[:4] for cell in cells}) == 1 and period is not Period.MONTH:
            yield (
                f"{locate(0)}: {shortened(first)} is taken for a month. "
                'Set `date_format` to "%Y-%m" to confirm that, or to "%G-%V" for weeks.'
            )
    elif is_week(first, None) and _system_matters(cells, options, heading):
        yield f"{key}: the weeks are taken for ISO weeks, and CDC weeks would give other times. Set {WEEKS_REMEDY}."


def _system_matters(cells: Sequence[Cell], options: Mapping[str, Raw], heading: str) -> bool:
    """`2020-W10` is ISO's own spelling, but columns of years and weeks do not say whose weeks they are."""
    if not re.search(r" \+ |epi|mmwr|cdc", heading, re.IGNORECASE):  # joined columns are headed YEAR + WEEK
        return False
    starts = [
        [week_start(*week, system) for system in ("iso", "cdc")] for week in set(map(year_and_week, cells)) if week
    ]
    has_date = any(name in options and not is_week(str(options[name]), None) for name in ("start", "until"))
    return has_date or len({iso - cdc for iso, cdc in starts if iso and cdc}) > 1


def of_first_days(spacings: np.ndarray, are_months: bool, heading: str, key: str) -> Iterator[str]:
    """Dates that seem to open the periods that are counted. A heading such as `week_ending` says that they do not."""
    words = heading_words(heading)
    if not len(spacings) or spacings.min() < 7 or any(word.startswith("end") for word in words):
        return
    says_so = period_in_heading(heading) or any(word.startswith(("start", "begin", "commenc")) for word in words)
    if are_months or says_so:
        yield (
            f"{key}: each count is taken to end on its date. If the date is the first day of the time that is counted, "
            f"set {key}.dated_by=start. If it is the last, confirm that with {key}.dated_by=end."
        )


def uneven(lengths: np.ndarray, key: str) -> Iterator[str]:
    if not np.allclose(lengths, lengths[0]):
        yield (
            f"{key}: the rows are {lengths.min():g} to {lengths.max():g} apart, and each is taken to count everything "
            "until the next. If they count equal times, give the entry of `observe` a `period`."
        )
