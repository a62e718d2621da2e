"""The date in one cell, by a given order of day and month or by a pattern."""

import re
from datetime import datetime, time
from functools import cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dateutil.parser import parser

QUARTER = re.compile(r"(\d{4})[- ]?Q([1-4])|Q([1-4])[-/ ]?(\d{4})", re.IGNORECASE)

_CLOCK = re.compile(
    r"""(?: T | ,?[ ] | (?<=[a-z]\d{4}): )  # SAS writes 16MAR2020:00:00:00
    ([01]?\d|2[0-3]) [:.h] ([0-5]\d) (?: [:.]([0-5]\d) (?:[.,]\d+)? )? [ ]? ([ap]m)?
    [ ]? (?: Z | UTC | GMT | Uhr | (?-i:[A-Z]{3,4}) )? [ ]? (?: [+-][\d:]+ )? $""",
    re.IGNORECASE | re.VERBOSE,
)
_THREE_NUMBERS = re.compile(
    r"X?(\d{1,4}) ?[-/.年년 ] ?(\d{1,2}) ?[-/.月월 ] ?(\d{1,4})[.日일]?"
)  # R puts an X before a heading
_COMPACT_OR_WEEK = re.compile(r"(19|20)\d\d(\d{4}|-?W\d\d(-?\d)?)")
_FIRST_WORD = re.compile(r"([^\W\d]{2,})(?:-feira)?[., ]+(.+)")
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
_WEEKDAYS = (
    "monday maandag lundi montag senin lunedì segunda lunes",
    "tuesday dinsdag mardi dienstag selasa martedì terça martes",
    "wednesday woensdag mercredi mittwoch rabu mercoledì quarta miércoles",
    "thursday donderdag jeudi donnerstag kamis giovedì quinta jueves",
    "friday vrijdag vendredi freitag jumat venerdì sexta viernes",
    "saturday zaterdag samedi samstag sonnabend sabtu sabato sábado",
    "sunday zondag dimanche sonntag minggu domenica domingo",
)


def by_order(spelling: str, order: str) -> datetime | None:
    """`order` is dmy, mdy or ymd. It matters only where the spelling leaves that open."""
    match = _CLOCK.search(spelling)
    if match and (day := _whole_day(spelling[: match.start()], order)):
        hour, minute, second = (int(part or 0) for part in match.group(1, 2, 3))
        hour = hour % 12 + 12 * (match[4].lower() == "pm") if match[4] else hour
        return datetime.combine(day, time(hour, minute, second))
    # Without a date before it, the 03.20 of `16 03.20` is no time of day.
    day = None if match and ":" in match[0] else _whole_day(spelling, order)
    return day and datetime.combine(day, time())


def by_pattern(spelling: str, pattern: str) -> datetime | None:
    """As `strptime`, but a week without a day is its first day."""
    if "%V" in pattern:
        pattern = pattern.replace("%Y", "%G")
    if re.search("%[UVW]", pattern) and not re.search("%[aAuwdj]", pattern):  # `strptime` would ignore the week
        spelling, pattern = f"{spelling} {0 if '%U' in pattern else 1}", f"{pattern} %w"
    if spelling.isdecimal() and re.fullmatch("(%[dmy]){2}%[dyY]", pattern):  # a number has lost its leading zero
        spelling = spelling.zfill(8 if "%Y" in pattern else 6)
    try:
        return datetime.strptime(spelling, pattern).replace(tzinfo=None)
    except (ValueError, re.error):
        return None


def _whole_day(spelling: str, order: str) -> datetime | None:
    try:
        # "Mar" is a Tuesday only if a whole date follows it.
        return _day(_without_weekday(spelling), order) or _day(spelling, order)
    except (ValueError, OverflowError):
        return None


def _without_weekday(spelling: str) -> str:
    match = _FIRST_WORD.fullmatch(spelling)
    return match[2] if match and any(f" {match[1].lower()}" in f" {names}" for names in _WEEKDAYS) else spelling


def _day(spelling: str, order: str) -> datetime | None:
    # dateutil swaps day and month cell by cell when one is above 12, so it gets only dates with a month's name.
    if match := _THREE_NUMBERS.fullmatch(spelling):
        part = dict(zip("ymd" if len(match[1]) == 4 else order, match.groups(), strict=True))
        year = datetime.strptime(part["y"], "%y" if len(part["y"]) == 2 else "%Y").year
        return datetime(year, int(part["m"]), int(part["d"]))
    if _COMPACT_OR_WEEK.fullmatch(spelling):
        return datetime.fromisoformat(spelling)
    if match := QUARTER.fullmatch(spelling):
        return datetime(int(match[1] or match[4]), 3 * int(match[2] or match[3]) - 2, 1)
    if len(spelling) > 50 or not re.search(r"\d", spelling):
        return None
    if not any(_parser().info.month(word) for word in re.findall(r"[^\W\d]{3,}", spelling)):
        return None
    # dateutil fills in what is missing from a default, so a complete date is one that no default changes.
    one, other = (
        _parser().parse(spelling, default, ignoretz=True, dayfirst=order != "ymd", yearfirst=order == "ymd")
        for default in (datetime(4, 1, 1), datetime(8, 1, 2))
    )
    return one if one == other else None


@cache
def _parser() -> "parser":
    from dateutil.parser import parser, parserinfo

    months = [(*english, *others.split()) for english, others in zip(parserinfo.MONTHS, _MONTHS, strict=True)]
    vocabulary = type("Vocabulary", (parserinfo,), {"MONTHS": months, "JUMP": [*parserinfo.JUMP, "de"]})
    return parser(vocabulary())
