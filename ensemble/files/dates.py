"""Dates in any usual spelling. A column is read in one order of day and month, and only if no other fits."""

import re
from collections.abc import Sequence
from datetime import datetime, time, timedelta
from functools import cache
from typing import Any

from ensemble.errors import InputError, shortened
from ensemble.files.cells import Cell, Locate, is_number, read_numbers, text

_CLOCK = re.compile(
    r"(?:T|,? )(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?([ap]m)? ?(?:Z|UTC|GMT)? ?(?:[+-][\d:]+)?$", re.I
)
_THREE_NUMBERS = re.compile(r"(\d{1,4}) ?[-/.年년 ] ?(\d{1,2}) ?[-/.月월 ] ?(\d{1,4})[.日일]?")
_COMPACT_OR_WEEK = re.compile(r"(19|20)\d\d(\d{4}|-?W\d\d(-?\d)?)")
_DAY_DOT_MONTH = re.compile(r"[0-3]?\d\.(0[1-9]|1[0-2])")
_YEAR_OR_MORE = re.compile(r"(19\d\d|[2-9]\d{3}|\d{5,})([.,]\d+)?")
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)
# Besides English: Dutch, French, German, Indonesian, Italian, Portuguese and Spanish.
_MONTHS = (
    "januari janvier janv januar jänner jän gennaio gen janeiro enero ene",
    "februari février févr februar febbraio fevereiro fev febrero",
    "maart mrt mars märz mär mrz maret marzo março",
    "avril avr aprile abril abr",
    "mei mai maggio mag maio mayo",
    "juni juin giugno giu junho junio",
    "juli juillet juil luglio lug julho julio",
    "augustus août agustus agu agt agosto ago",
    "septembre settembre set setembro septiembre",
    "oktober okt octobre ottobre ott outubro out octubre",
    "novembre novembro noviembre",
    "décembre déc dezember dez desember des dicembre dic dezembro diciembre",
)


def is_date(cell: Cell) -> bool:
    return any(_parse(text(cell), order) for order in ("dmy", "mdy", "ymd"))


def holds_day_numbers(cells: Sequence[Cell], locate: Locate, date_format: str | None) -> bool:
    """Whether a time column counts days. Numbers that may stand for dates need `date_format`."""
    if date_format or is_date(cells[0]) or not is_number(cells[0]):
        return date_format == "days"
    spellings = [text(cell) for cell in cells]
    if all(map(_YEAR_OR_MORE.fullmatch, spellings)):
        doubt = "a spreadsheet's number for a date. Set `date_format` to `excel` if so"
    elif all(map(_DAY_DOT_MONTH.fullmatch, spellings)):
        doubt = "a day and a month. Add the year if so"
    else:
        return True
    raise InputError(
        f"{locate(0)}: {shortened(spellings[0])} may be {doubt}, or set `date_format: days` if it is a day number."
    )


def read_dates(
    cells: Sequence[Cell], locate: Locate, date_format: str | None = None, dayfirst: bool | None = None
) -> list[datetime]:
    """The date and time in each cell, as written: time zones are not converted."""
    if date_format == "excel":
        return _spreadsheet_dates(cells, locate)
    spellings = [text(cell) for cell in cells]
    if date_format:
        return [_formatted(spelling, date_format, locate(index)) for index, spelling in enumerate(spellings)]

    orders = {None: ("dmy", "mdy"), True: ("dmy",), False: ("mdy",)}[dayfirst]
    attempts = [_leading_dates(spellings, order) for order in orders]
    readings = [dates for dates in attempts if len(dates) == len(cells)]
    if not readings:
        index = max(map(len, attempts))
        fault = "is not a date"
        if is_date(cells[index]):
            fault = f"does not follow the order of {'the other dates' if dayfirst is None else '`dayfirst`'}"
        raise InputError(
            f"{locate(index)}: {shortened(spellings[index])} {fault}. Correct it, or set `date_format`, as in %d/%m/%Y."
        )
    remedy = "`dayfirst` to true or false"
    # Most dates like 22/01/20 can be read year first too. That is a rival only if it brings them closer together.
    year_first = _leading_dates(spellings, "ymd") if dayfirst is None else []
    if len(year_first) == len(cells) and _span(year_first) < min(map(_span, readings)):
        readings, remedy = [year_first, *readings], "`date_format`, as in %y-%m-%d"

    dates, *rivals = readings
    for index, (date, *others) in enumerate(zip(dates, *rivals, strict=True)):
        if other := next((other for other in others if other != date), None):
            raise InputError(
                f"{locate(index)}: {shortened(spellings[index])} could be {date.day} {date:%B %Y} or "
                f"{other.day} {other:%B %Y}. Set {remedy}."
            )
    return dates


def _span(dates: Sequence[datetime]) -> timedelta:
    return max(dates) - min(dates)


def _spreadsheet_dates(cells: Sequence[Cell], locate: Locate) -> list[datetime]:
    serials = read_numbers(cells, None, locate, gaps=False)
    for index, serial in enumerate(serials):
        if not 61 <= serial < 100_000:  # spreadsheets count a 29 February 1900
            raise InputError(f"{locate(index)}: {serial:g} is not a spreadsheet's date. Check `date_format`.")
    return [_SPREADSHEET_EPOCH + timedelta(days=serial) for serial in serials.tolist()]


def _formatted(spelling: str, date_format: str, place: str) -> datetime:
    if not re.search("%[YyG]", date_format):
        raise InputError(f"{place}: `date_format` must be `days`, `excel`, or a pattern with a year, as in %d/%m/%Y.")
    try:
        return datetime.strptime(spelling, date_format).replace(tzinfo=None)
    except (ValueError, re.error):
        raise InputError(f"{place}: {shortened(spelling)} does not match `date_format`, {date_format}.") from None


def _leading_dates(spellings: Sequence[str], order: str) -> list[datetime]:
    """The dates up to the first that cannot be read in this order."""
    known: dict[str, datetime | None] = {}
    dates = []
    for spelling in spellings:
        date = known[spelling] = known.get(spelling) or _parse(spelling, order)
        if date is None:
            break
        dates.append(date)
    return dates


def _parse(spelling: str, order: str) -> datetime | None:
    try:
        clock = time()
        if match := _CLOCK.search(spelling):
            hour, minute, second = (int(part or 0) for part in match.group(1, 2, 3))
            clock = time(hour % 12 + 12 * (match[4].lower() == "pm") if match[4] else hour, minute, second)
            spelling = spelling[: match.start()]
        day = _parse_day(spelling, order)
    except (ValueError, OverflowError):
        return None
    return day and datetime.combine(day, clock)


def _parse_day(spelling: str, order: str) -> datetime | None:
    # dateutil swaps day and month cell by cell when one is above 12, so it gets only dates with a month's name.
    if match := _THREE_NUMBERS.fullmatch(spelling):
        part = dict(zip("ymd" if len(match[1]) == 4 else order, match.groups(), strict=True))
        year = datetime.strptime(part["y"], "%y" if len(part["y"]) == 2 else "%Y").year
        return datetime(year, int(part["m"]), int(part["d"]))
    if _COMPACT_OR_WEEK.fullmatch(spelling):
        return datetime.fromisoformat(spelling)
    if len(spelling) > 50 or not re.search(r"\d", spelling):
        return None
    if not any(_parser().info.month(word) for word in re.findall(r"[^\W\d]{3,}", spelling)):
        return None
    # dateutil fills in what is missing from a default, so a complete date is one that no default changes.
    one, other = (_parser().parse(spelling, datetime(year, 1, day), ignoretz=True) for year, day in ((4, 1), (8, 2)))
    return one if one == other else None


@cache
def _parser() -> Any:
    from dateutil.parser import parser, parserinfo

    months = [(*english, *others.split()) for english, others in zip(parserinfo.MONTHS, _MONTHS, strict=True)]
    vocabulary = type("Vocabulary", (parserinfo,), {"MONTHS": months, "JUMP": [*parserinfo.JUMP, "de"]})
    return parser(vocabulary(dayfirst=True))
