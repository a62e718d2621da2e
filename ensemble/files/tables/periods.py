"""Times that name a period: a week, a month, a quarter or a year."""

import enum
import re
from collections.abc import Sequence
from datetime import datetime, timedelta

from ensemble.errors import InputError, listed, shortened
from ensemble.files.tables.cells import Cell, Locate, as_digits, text
from ensemble.files.tables.date_spellings import QUARTER, by_order

# The weekday on which a week begins. In each system, week 1 is the one that holds 4 January.
WEEK_SYSTEMS = {"iso": 0, "cdc": 6, "mmwr": 6}
WEEKS_REMEDY = "`weeks` to `cdc` (MMWR weeks, from Sunday) or `iso` (from Monday)"
YEAR_AND_MONTH = re.compile(r"\d{4}-(0[1-9]|1[0-2])")

_YEAR, _NUMBER = r"(?P<year>(?:18|19|20)\d\d)", r"(?P<week>0?[1-9]|[1-4]\d|5[0-3])"
_WEEKS = [
    re.compile(form, re.IGNORECASE) for form in (rf"{_YEAR}[-/_ ]?(?:E?W)?{_NUMBER}", rf"W?{_NUMBER}[-/ ]{_YEAR}")
]


class Period(enum.Enum):
    """Each with the words for it in a heading."""

    WEEK = "weeks?|wk|epiweek|epiwk|isoweek|yearweek|woche|kw|semaine|semana|settimana|minggu"
    MONTH = "months?|mon|monat|mois|mes|mês|mese|maand|bulan"
    QUARTER = "quarters?|qtr|quartal|trimestre"
    YEAR = "years?|yr|jahr|année|año|ano|anno|jaar|tahun"

    def end(self, start: datetime) -> datetime:
        """The moment after the period that begins at `start`."""
        if self is Period.WEEK:
            return start + timedelta(days=7)
        years, month = divmod(start.month - 1 + {Period.MONTH: 1, Period.QUARTER: 3, Period.YEAR: 12}[self], 12)
        return datetime(start.year + years, month + 1, 1)


def heading_words(heading: str) -> list[str]:
    """`EpiWeek`, `epi_week` and `EPI WEEK` alike."""
    return re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", heading).casefold())


def period_in_heading(heading: str) -> Period | None:
    words = heading_words(heading)
    return next((period for period in Period if any(re.fullmatch(period.value, word) for word in words)), None)


def year_and_week(cell: Cell) -> tuple[int, int] | None:
    match = next(filter(None, (form.fullmatch(as_digits(cell)) for form in _WEEKS)), None)
    return (int(match["year"]), int(match["week"])) if match else None


def is_week(cell: Cell, system: str | None) -> bool:
    """Without a `system` of weeks, only a W tells a week from a month or a number."""
    return (system is not None or "w" in str(cell).lower()) and bool(year_and_week(cell))


def period_of(cells: Sequence[Cell], date_format: str | None, system: str | None) -> Period | None:
    """What each of a column's dates names, if that is more than a day."""
    if (system or not date_format) and all(is_week(cell, system) for cell in cells):
        return Period.WEEK
    if not date_format:
        forms = {Period.MONTH: YEAR_AND_MONTH, Period.QUARTER: QUARTER}
        return next((p for p, form in forms.items() if all(form.fullmatch(text(cell)) for cell in cells)), None)
    if re.search("%[djxcD]", date_format):
        return None
    if re.search("%[UVW]", date_format):
        return None if re.search("%[aAuw]", date_format) else Period.WEEK
    return Period.MONTH if re.search("%[mbB]", date_format) else Period.YEAR if "%" in date_format else None


def week_start(year: int, week: int, system: str) -> datetime | None:
    """None for a week 53 that the year lacks."""
    fourth = datetime(year, 1, 4)
    start = fourth + timedelta(days=7 * (week - 1) - (fourth.weekday() - WEEK_SYSTEMS[system]) % 7)
    return start if (start + timedelta(days=3)).year == year else None


def read_weeks(cells: Sequence[Cell], locate: Locate, system: str) -> list[datetime]:
    starts = []
    for index, cell in enumerate(cells):
        if not (found := year_and_week(cell)):
            raise InputError(f"{locate(index)}: {shortened(text(cell))} is not a week, such as 2020-W09. Correct it.")
        if not (start := week_start(*found, system)):
            raise InputError(f"{locate(index)}: {found[0]} has no {system.upper()} week 53. Set {WEEKS_REMEDY}.")
        starts.append(start)
    return starts


def period_of_columns(headings: Sequence[str], system: str | None, key: str) -> Period | None:
    """What a date that is spread over these columns names: None for a year, a month and a day."""
    period = Period.WEEK if system else period_in_heading(headings[-1]) if headings else None
    if len(headings) == 3 and period_in_heading(headings[1]) is not Period.WEEK:
        return None
    if len(headings) != 2 or period in (None, Period.YEAR):
        raise InputError(
            f"{key}.time: cannot make a date of {listed(headings)}. Give [YEAR, WEEK], [YEAR, MONTH], [YEAR, QUARTER] "
            f"or [YEAR, MONTH, DAY]. For weeks under another heading, also set {WEEKS_REMEDY}."
        )
    return period


def joined(parts: Sequence[Cell], period: Period | None) -> str:
    """One spelling of a date from its columns. What is no date is left for the reader to refuse."""
    year, part, *day = map(as_digits, parts)
    if not year.isdecimal() or not part:
        return " ".join([year, part, *day]).strip()
    if period in (Period.WEEK, Period.QUARTER):
        return f"{year}-{period.name[0]}{part.lstrip('WwQq').zfill(2 if period is Period.WEEK else 1)}"
    if not part.isdecimal() and (first := by_order(f"1 {part} {year}", "dmy")):
        part = str(first.month)
    return "-".join(number.zfill(2) for number in (year, part, *day))
