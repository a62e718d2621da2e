"""A column of dates. It is read in one order of day and month, and only if no other fits."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timedelta

from ensemble.errors import InputError, shortened
from ensemble.files.tables.cells import Cell, Locate, is_number, read_numbers, text
from ensemble.files.tables.date_spellings import by_order, by_pattern
from ensemble.files.tables.periods import WEEKS_REMEDY, YEAR_AND_MONTH, week_start, year_and_week

USUAL_YEAR = 2000  # a year of two digits is the one nearest to this, unless the study names another

_DAY_DOT_MONTH = re.compile(r"(0?[1-9]|[12]\d|3[01])\.(0?[1-9]|1[0-2])")
_YEAR_OR_MORE = re.compile(r"(19\d\d|[2-9]\d{3}|\d{5,})([.,]\d+)?")
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)
_SPREADSHEET_DAYS = range(61, 100_000)  # spreadsheets count a 29 February 1900
# Spellings too doubtful to read unasked. Messages offer those that fit.
_PATTERNS = (
    *("%Y", "%Y%m", "%G%V", "%y%m%d", "%d%m%y", "%m%d%y", "%d%m%Y", "%m%d%Y"),
    *("%G-%V", "%Y/%m", "%m/%Y", "%b-%y", "%b %Y", "%B %Y", "%y-%m-%d", "%y/%m/%d", "%y.%m.%d", "%y-%b-%d"),
)


def is_date(cell: Cell) -> bool:
    spelling = text(cell)
    return bool(YEAR_AND_MONTH.fullmatch(spelling)) or any(by_order(spelling, order) for order in ("dmy", "mdy", "ymd"))


def holds_day_numbers(cells: Sequence[Cell], locate: Locate, date_format: str | None) -> bool:
    """Whether a time column counts days. Numbers that may stand for dates need `date_format`."""
    if date_format or is_date(cells[0]) or not is_number(cells[0]):
        return date_format == "days"
    spellings = [text(cell) for cell in cells]
    if all(map(_YEAR_OR_MORE.fullmatch, spellings)):
        doubt = f"a date. If so, set {_suggested_format(spellings)}"
    elif _are_days_and_months(spellings):
        doubt = "a day and a month. If so, add the year"
    else:
        return True
    raise InputError(
        f"{locate(0)}: {shortened(spellings[0])} may be {doubt}. If it is a day number, set `date_format: days`."
    )


def read_dates(
    cells: Sequence[Cell],
    locate: Locate,
    date_format: str | None = None,
    dayfirst: bool | None = None,
    near: int = USUAL_YEAR,
) -> list[datetime]:
    """The date and time in each cell, with no change of time zone. Years of two digits are those `near` a year."""
    if date_format == "excel":
        return _spreadsheet_dates(cells, locate)
    spellings = [text(cell) for cell in cells]
    if not date_format and all(map(YEAR_AND_MONTH.fullmatch, spellings)):
        date_format = "%Y-%m"
    if date_format:
        if "%V" in date_format:
            _refuse_other_weeks(spellings, locate)
        dates = [_formatted(spelling, date_format, locate(index)) for index, spelling in enumerate(spellings)]
        return [_in_century(date, near) for date in dates] if "%y" in date_format else dates

    orders = {None: ("dmy", "mdy"), True: ("dmy",), False: ("mdy",)}[dayfirst]
    attempts = [_leading_dates(spellings, order, near) for order in orders]
    readings = [dates for dates in attempts if len(dates) == len(cells)]
    if not readings:
        index = max(map(len, attempts))
        fault = "is not a date"
        if any(by_order(spellings[index], order) for order in ("dmy", "mdy", "ymd")):
            fault = f"does not follow the order of {'the other dates' if dayfirst is None else '`dayfirst`'}"
        raise InputError(
            f"{locate(index)}: {shortened(spellings[index])} {fault}. "
            f"Correct it, or set {_suggested_format(spellings)}."
        )
    # Most dates like 22/01/20 can be read year first too. That is a rival only if it brings them closer together.
    year_first = _leading_dates(spellings, "ymd", near) if dayfirst is None else []
    remedy = "`dayfirst` to true or false"
    if len(year_first) == len(cells) and _span(year_first) < min(map(_span, readings)):
        readings = [year_first, *readings]
        remedy = f"{_suggested_format(spellings)}; or {remedy} if the year comes last"

    dates, *rivals = readings
    for index, (date, *others) in enumerate(zip(dates, *rivals, strict=True)):
        if other := next((other for other in others if other != date), None):
            raise InputError(
                f"{locate(index)}: {shortened(spellings[index])} could be {date.day} {date:%B %Y} or "
                f"{other.day} {other:%B %Y}. Set {remedy}."
            )
    return dates


def _refuse_other_weeks(spellings: Sequence[str], locate: Locate) -> None:
    """`strptime` would take a week 53 that ISO lacks for the next year's first."""
    weeks = [year_and_week(spelling) for spelling in spellings]
    for index, week in enumerate(weeks):
        if week and not week_start(*week, "iso") and (week[0] + 1, 1) in weeks:
            raise InputError(f"{locate(index)}: {week[0]} has no ISO week 53. Set {WEEKS_REMEDY}.")


def _are_days_and_months(spellings: Sequence[str]) -> bool:
    """28.03 gives itself away by its zero, and 31.3, 1.4 by falling where the dates rise."""
    if not all(map(_DAY_DOT_MONTH.fullmatch, spellings)):
        return False
    dates = [(int(month), int(day)) for day, month in (spelling.split(".") for spelling in spellings)]
    numbers = [float(spelling) for spelling in spellings]
    padded = all(spelling[-3] == "." for spelling in spellings)
    return padded or (dates == sorted(dates) and numbers != sorted(numbers))


def _suggested_format(spellings: Sequence[str]) -> str:
    """The values of `date_format` that fit the whole column, each with what it makes of the first cell."""
    distinct = list(dict.fromkeys(spellings))
    firsts = {
        f'"{pattern}"': by_pattern(distinct[0], pattern)
        for pattern in _PATTERNS
        if all(_is_written_as(spelling, pattern) for spelling in distinct)
    }
    with suppress(InputError):
        firsts["`excel`"] = _spreadsheet_dates(distinct, str)[0]
    offers = [f"{name} for {date.day} {date:%B %Y}" for name, date in firsts.items() if date]
    remedies = [f"`date_format` to {', or '.join(offers)}"] if offers else []
    remedies += [WEEKS_REMEDY] if all(map(year_and_week, distinct)) else []
    return "; or ".join(remedies) or '`date_format`, as in "%d/%m/%Y"'


def _is_written_as(spelling: str, pattern: str) -> bool:
    """Stricter than `strptime`, which finds a date in almost any digits."""
    date = by_pattern(spelling, pattern)
    return bool(date and 1800 < date.year < 2100 and f"{date:{pattern}}".lstrip("0") == spelling.lstrip("0").title())


def _in_century(date: datetime, near: int) -> datetime:
    with suppress(ValueError):  # 1900 has no 29 February
        return date.replace(year=near - 50 + (date.year - near + 50) % 100)
    return date


def _span(dates: Sequence[datetime]) -> timedelta:
    return max(dates) - min(dates)


def _spreadsheet_dates(cells: Sequence[Cell], locate: Locate) -> list[datetime]:
    serials = read_numbers(cells, None, locate, gaps=False)
    for index, serial in enumerate(serials):
        if int(serial) not in _SPREADSHEET_DAYS:
            raise InputError(f"{locate(index)}: {serial:g} is not a spreadsheet's date. Check `date_format`.")
    return [_SPREADSHEET_EPOCH + timedelta(days=serial) for serial in serials.tolist()]


def _formatted(spelling: str, date_format: str, place: str) -> datetime:
    if not re.search("%[YyG]", date_format):
        raise InputError(f"{place}: `date_format` must be days, weeks, excel, or a pattern with a year, as %d/%m/%Y.")
    if date := by_pattern(spelling, date_format):
        return date
    raise InputError(f"{place}: {shortened(spelling)} does not match `date_format`, {date_format}.")


def _leading_dates(spellings: Sequence[str], order: str, near: int) -> list[datetime]:
    """The dates up to the first that cannot be read in this order."""
    known: dict[str, datetime | None] = {}
    dates = []
    for spelling in spellings:
        date = known[spelling] = known.get(spelling) or by_order(spelling, order)
        if date is None:
            break
        dates.append(date if re.search(r"\d{4}", spelling) else _in_century(date, near))
    return dates
