"""Rows that share a time: refusing them, making one of them, and the signs that their sum is wrong."""

import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ensemble.arrays import Raw
from ensemble.errors import InputError, listed
from ensemble.files.tables.cells import is_number, text
from ensemble.files.tables.rows import Row
from ensemble.files.tables.table import Table

MERGES = ("sum", "first", "last")

_TOTAL_TOLERANCE = 0.01
_TOTAL_SHARE = 0.6  # of all that is counted, which must be at times when one row is the sum of the others
_TOTAL_LABEL = re.compile(
    r"(grand )?total[e]?( .*)?|totaal|all|all (ages|regions|areas|groups)|both( sexes)?|overall|sum"
    r"|(ins)?gesamt|alle|tous|todos",
    re.IGNORECASE,
)


def check_repeats(
    table: Table, rows: Sequence[Row], clash: str, options: Mapping[str, Raw], ignored: Sequence[int]
) -> None:
    if len(rows) == 1 or options.get("repeats") in MERGES:
        return
    one, other = rows[:2]
    hints = [
        f", such as {{{heading}: {text(cell) or 'null'}}}"
        for column, (heading, cell, rival) in enumerate(zip(table.header, one.cells, other.cells, strict=True))
        if column not in ignored and cell != rival and not is_number(cell) and not is_number(rival)
    ]
    raise InputError(
        f"{table.origin}: rows {one.number} and {other.number} {clash}. "
        f"Choose rows with `where`{hints[0] if hints else ''}, or set `repeats` to sum, first or last."
    )


def merged(
    table: Table,
    labels: Sequence[str],
    groups: Sequence[Sequence[Row]],
    numbers: Sequence[np.ndarray],
    options: Mapping[str, Raw],
) -> np.ndarray:
    """One number for each time, from those of its rows. A sum with a gap in it is a gap, since it would be too low."""
    if options.get("repeats") != "sum":
        return np.array([parts[-1 if options.get("repeats") == "last" else 0] for parts in numbers])
    for doubt in (*_absent_rows(labels, groups, table.origin), *_total_row(groups, numbers, table.origin)):
        if doubt not in table.warnings:
            table.warnings.append(doubt)
    return np.array([parts.sum() for parts in numbers])


def _absent_rows(labels: Sequence[str], groups: Sequence[Sequence[Row]], origin: str) -> Iterator[str]:
    sizes = {len(group): label for label, group in zip(labels[::-1], groups[::-1], strict=True)}  # the first of each
    if len(sizes) > 1:
        yield (
            f"{origin}: `repeats: sum` adds {max(sizes)} rows for {sizes[max(sizes)]}, but {min(sizes)} for "
            f"{sizes[min(sizes)]}. An absent row counts as 0; add it with an empty cell if its count is unknown."
        )


def _total_row(groups: Sequence[Sequence[Row]], numbers: Sequence[np.ndarray], origin: str) -> Iterator[str]:
    """Published totals often include a few cases of no region, and miss a correction on some days."""
    telling = [(rows, parts) for rows, parts in zip(groups, numbers, strict=True) if len(rows) > 1 and parts.sum() > 0]
    if not telling:
        return
    sums, largest = (np.array([reduce(parts) for _, parts in telling]) for reduce in (np.sum, np.max))
    fits = np.isclose(largest, sums - largest, rtol=_TOTAL_TOLERANCE)
    has_parts = all(len(rows) > 2 for rows, _ in telling)  # two rows may well be alike, as men and women are
    adds_up = len(telling) > 1 and (fits.all() or (has_parts and sums[fits].sum() > _TOTAL_SHARE * sums.sum()))
    rows, parts = telling[(sums * fits if adds_up else sums).argmax()]
    labels = [{text(cell) for cell in row.cells if text(cell) and not is_number(cell)} for row in rows]
    total = int(parts.argmax())
    own = sorted(labels[total] - set.intersection(*labels))
    if adds_up or any(map(_TOTAL_LABEL.fullmatch, own)):
        yield (
            f"{origin}, row {rows[total].number} ({listed(own, 3) or 'no label'}): this looks like the total of "
            "the other rows, so `repeats: sum` counts them twice. Choose the total or its parts with `where`."
        )
