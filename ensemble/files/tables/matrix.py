"""Square matrices of contacts or travel, with or without labels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ensemble.errors import InputError, listed, shortened
from ensemble.files.tables.cells import Cell, is_number, read_numbers, text
from ensemble.files.tables.rows import Row, read_rows
from ensemble.files.tables.table import TABLE_KEYS, Spec, read_options, title_rows

MATRIX_KEYS = tuple(name for name in TABLE_KEYS if name != "where")


@dataclass(frozen=True)
class Matrix:
    values: np.ndarray
    row_labels: tuple[str, ...] | None = None
    column_labels: tuple[str, ...] | None = None
    warnings: tuple[str, ...] = ()


def read_matrix(spec: Spec, key: str) -> Matrix:
    """A square matrix. If rows and columns have the same labels, the columns are put in the order of the rows."""
    options = read_options(spec, key, MATRIX_KEYS)
    origin, source, warnings = read_rows(options, key)
    rows = _rectangle(list(source), origin)
    has_header, has_labels = _margins(rows, origin)
    body = rows[has_header:]
    size = len(body)

    def locate(index: int) -> str:
        return f"{origin}, row {body[index // size].number}, entry {index % size + 1}"

    cells = [cell for row in body for cell in row.cells[has_labels:]]
    values = read_numbers(cells, options.get("decimal"), locate, gaps=False).reshape(size, size)
    row_labels = _labels([row.cells[0] for row in body], origin) if has_labels else None
    column_labels = _labels(rows[0].cells[has_labels:], origin) if has_header else None
    if row_labels and column_labels and set(row_labels) == set(column_labels):
        values, column_labels = values[:, [column_labels.index(label) for label in row_labels]], row_labels
    return Matrix(values, row_labels, column_labels, warnings)


def _rectangle(rows: list[Row], origin: str) -> list[Row]:
    """The rows below any title, without empty columns."""
    if not rows:
        raise InputError(f"{origin} is empty.")
    rows = rows[title_rows(rows) :]
    first, width = rows[0], len(rows[-1].cells)
    if len(first.cells) == width - 1 and not any(map(is_number, first.cells)):
        rows[0] = Row(first.number, ["", *first.cells])  # R writes no corner cell
    for row in rows:
        if len(row.cells) != width:
            raise InputError(
                f"{origin}: row {row.number} has {len(row.cells)} cells, but row {rows[-1].number} has {width} "
                f"({shortened([text(cell) for cell in rows[-1].cells])}). Make the rows alike, or set `separator`."
            )
    used = [column for column in range(width) if any(text(row.cells[column]) for row in rows)]
    return [Row(row.number, [row.cells[column] for column in used]) for row in rows]


def _margins(rows: Sequence[Row], origin: str) -> tuple[bool, bool]:
    """Whether there is a header row, and a column of labels. Labels may be numbers, so the shape decides."""
    if not rows[0].cells:
        raise InputError(f"{origin} is empty.")
    corner, *across = map(text, rows[0].cells)
    down = [text(row.cells[0]) for row in rows[1:]]
    if is_number(corner):
        if len(down) == len(across):
            return False, False
    elif len(down) == len(across) + 1 and any(map(is_number, down)):
        return True, False
    elif len(across) == len(down) + 1 and any(map(is_number, across)):
        return False, True
    elif len(down) == len(across) > 0:
        # Numbers pass for labels only on evidence: they may be the entries of a matrix that lacks a row or a cell.
        named_columns = not any(map(is_number, across))
        if set(down) == set(across) or (named_columns and not (corner and any(map(is_number, down)))):
            return True, True
    raise InputError(
        f"{origin}: expected a square matrix, but found {len(down) + 1} rows of {len(across) + 1} cells, beginning "
        f"with {listed(map(shortened, [corner, *across]), 4)} in row {rows[0].number}. Give every entry and no totals; "
        "labels that are numbers go along both edges, with an empty corner."
    )


def _labels(cells: Sequence[Cell], origin: str) -> tuple[str, ...]:
    labels = tuple(map(text, cells))
    if "" in labels or len(set(labels)) < len(labels):
        raise InputError(f"{origin}: a label is empty or repeated in {listed(map(shortened, labels))}. Correct it.")
    return labels
