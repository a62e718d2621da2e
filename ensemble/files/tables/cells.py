"""What a cell holds: a name, a number in any usual spelling, or nothing."""

import datetime
import math
import numbers
import re
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from ensemble.errors import InputError, shortened

# A workbook's or a study's numbers stay floats: unlike text, they have no decimal mark to mistake.
Cell = str | float
# The start of a message about the cell at an index: the key, the file, the row and the column.
Locate = Callable[[int], str]

# A dash is not among these, because as many tables mean zero by it.
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null"}
_PLAIN_SIGNS = str.maketrans("−－．，", "--.,")
_SPELLINGS = {
    decimal: re.compile(
        rf"""[+-]?
        (?: [1-9]\d{{0,2}} (?P<group>[{thousands}\ '’]) (?:\d{{2,3}}(?P=group))* \d{{3}} | \d+ | (?=[{decimal}]\d) )
        (?: [{decimal}]\d* )? (?: [eE][+-]?\d+ )?""",
        re.VERBOSE,
    )
    for decimal, thousands in (".,", ",.")
}


def as_cell(value: object) -> Cell:
    """A value from a workbook or a study."""
    if value is None:
        return ""
    if isinstance(value, datetime.date):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        with suppress(OverflowError):
            return float(value)
    return str(value)


def text(cell: Cell) -> str:
    """The cell as its writer saw it, without stray spaces."""
    if isinstance(cell, float):
        return f"{cell:.15g}"
    return " ".join(unicodedata.normalize("NFC", cell.replace("\0", "")).split())


def folded(cell: Cell) -> str:
    """The form in which names are compared."""
    return text(cell).casefold()


def as_digits(cell: Cell) -> str:
    """The text, but a whole number as plain digits: pandas saves the year 2020 as 2020.0 if its column has a gap."""
    number = _number(cell, ".")
    return text(number if number is not None and number.is_integer() else cell)


def is_missing(cell: Cell) -> bool:
    return folded(cell) in _MISSING


def is_number(cell: Cell) -> bool:
    return any(_number(cell, decimal) is not None for decimal in _SPELLINGS)


def decimal_mark(cells: Sequence[Cell], locate: Locate) -> str | None:
    """The mark shown by the first cell that reads only one way, or None if no cell has a mark."""
    doubtful = None
    for index, cell in enumerate(cells):
        if isinstance(cell, str) and ("." in cell or "," in cell):
            possible = [decimal for decimal in _SPELLINGS if _number(cell, decimal) is not None]
            if len(possible) == 1:
                return possible[0]
            if possible and doubtful is None:
                doubtful = index
    if doubtful is None:
        return None
    cell = cells[doubtful]
    raise InputError(
        f"{locate(doubtful)}: {shortened(text(cell))} could be {_number(cell, '.'):g} or {_number(cell, ','):g}. "
        'Set `decimal` to "." for the first, or "," for the second.'
    )


def read_numbers(cells: Sequence[Cell], decimal: str | None, locate: Locate, *, gaps: bool) -> np.ndarray:
    """The cells as finite floats. An empty one is NaN if `gaps` are allowed."""
    decimal = decimal or decimal_mark(cells, locate) or "."
    if decimal == ".":
        # NumPy reads plain numbers many times faster than the loop below.
        with suppress(ValueError):
            values = np.array(cells, dtype=float)
            if np.isfinite(values).all():
                return values
    values = np.full(len(cells), np.nan)
    for index, cell in enumerate(cells):
        if (value := _number(cell, decimal)) is not None:
            values[index] = value
        elif not (gaps and is_missing(cell)):
            raise InputError(f"{locate(index)}: {_fault(cell, decimal, gaps)}")
    return values


def _fault(cell: Cell, decimal: str, gaps: bool) -> str:
    shown = shortened(text(cell))
    if not text(cell):
        return "the cell is empty, and needs a number."
    if is_number(cell):
        return f'{shown} is not a number when the decimal mark is "{decimal}". Use one mark, and name it in `decimal`.'
    if text(cell).startswith("="):
        return f"the formula {shown} has no saved value. Open the file in a spreadsheet program and save it."
    return f"{shown} is not a number. Correct it{', or leave the cell empty' if gaps else ''}."


def _number(cell: Cell, decimal: str) -> float | None:
    if isinstance(cell, str):
        spelling = _SPELLINGS[decimal].fullmatch(text(cell).translate(_PLAIN_SIGNS))
        if not spelling:
            return None
        cell = float(spelling[0].replace(spelling["group"] or " ", "").replace(decimal, "."))
    return cell if math.isfinite(cell) else None
