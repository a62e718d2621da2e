"""A sheet's merged cells, whose value a workbook stores in their first row only."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING

from ensemble.errors import listed
from ensemble.files.tables.cells import Cell, is_number

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_RANGE = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""")


def fill_merged(rows: Mapping[int, list[Cell]], sheet: "ReadOnlyWorksheet", origin: str) -> tuple[str, ...]:
    """Copy each merged value down into `rows`, the filled ones by number, and return any warning.

    Nothing is copied sideways, where a title would come to look like a header.
    """
    from openpyxl.utils import range_boundaries

    with sheet._get_source() as source:  # openpyxl's streaming reader does not list the ranges
        ranges = [found.decode() for found in _RANGE.findall(source.read())]
    last, numeric = max(rows, default=0), {}
    for name in ranges:
        left, top, _, bottom = range_boundaries(name)
        if top not in rows or left > len(rows[top]):
            continue
        for number in filter(rows.__contains__, range(top + 1, min(bottom, last) + 1)):
            rows[number][left - 1] = value = rows[top][left - 1]
            if is_number(value):
                numeric[name] = value
    if not numeric:
        return ()
    return (f"{origin}: the number merged over {listed(numeric, 3)} is read in each row. Unmerge it if it is a total.",)
