"""Tables with a header: their options, their columns, and the rows that `where` keeps."""

import os
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np

from ensemble.arrays import Raw
from ensemble.errors import InputError, listed, shortened, unknown
from ensemble.files.tables.cells import Cell, Locate, as_cell, decimal_mark, folded, is_number, read_numbers, text
from ensemble.files.tables.rows import HEAD_ROWS, Row, read_rows

Spec = str | os.PathLike[str] | Mapping[str, Raw]

TABLE_KEYS = ("file", "values", "where", "sheet", "encoding", "separator", "decimal")

_THOUSANDS = re.compile(r"-?[1-9]\d{0,2},\d{3}(\.\d+)?")
_HASHTAG = re.compile(r"#[A-Za-z]\w*( ?\+ ?\w+)*")
_BLOCK_ROWS = 5_000  # text takes ten times the memory of its numbers, so long tables are converted in blocks


@dataclass(frozen=True)
class Table:
    origin: str
    header: list[str]
    rows: Iterator[Row]  # read once; each is as wide as the header
    warnings: list[str]  # complete when the rows have been read

    def find(self, name: str) -> list[int]:
        """The columns of this name or, failing that, of this name in another letter case."""
        exact = [index for index, heading in enumerate(self.header) if heading == text(name)]
        return exact or [index for index, heading in enumerate(self.header) if folded(heading) == folded(name)]

    def column(self, name: str) -> int:
        found = self.find(name)
        if not found:
            raise unknown(self.origin, "column", name, (heading[:60] for heading in self.header if heading))
        if len(found) > 1:
            raise InputError(f"{self.origin}: {len(found)} columns are named `{name}`. Rename all but one.")
        return found[0]

    def cells(self, rows: Sequence[Row], columns: Sequence[int]) -> tuple[list[Cell], Locate]:
        """The cells of these rows and columns, row by row, and where each came from."""

        def locate(index: int) -> str:
            row, column = divmod(index, len(columns))
            return f"{self.origin}, row {rows[row].number}, column `{self.header[columns[column]]}`"

        return [row.cells[column] for row in rows for column in columns], locate


def read_options(spec: Spec, key: str, known: Sequence[str]) -> dict[str, Raw]:
    """A path or a study's mapping as checked options, without those that are null."""
    if isinstance(spec, str | os.PathLike):
        return {"file": spec}
    if not isinstance(spec, Mapping):
        raise InputError(f"{key}: expected a path, or a mapping with `file`, not {shortened(spec)}.")
    for name in spec:
        if name not in known:
            raise unknown(key, "key", name, known)
    options = {name: value for name, value in spec.items() if value is not None}
    if ("file" in options) == ("values" in options):
        raise InputError(f"{key}: give either `file`, the table's path, or `values`, the table itself.")
    for name in ("file", "encoding", "separator", "date_format"):
        if not isinstance(options.get(name, ""), (str, os.PathLike) if name == "file" else str):
            raise InputError(f"{key}.{name}: expected text, not {shortened(options[name])}.")
    if not isinstance(options.get("where", {}), Mapping):
        raise InputError(f"{key}.where: expected columns and the values to keep, such as {{region: Wien}}.")
    check_choice(options, key, "decimal", (".", ","))
    return options


def check_choice(options: Mapping[str, Raw], key: str, name: str, choices: Sequence[object]) -> None:
    if name in options and options[name] not in choices:
        allowed = " or ".join(f"`{str(choice).lower()}`" for choice in choices)
        raise InputError(f"{key}.{name}: expected {allowed}, not {shortened(options[name])}.")


def open_table(options: Mapping[str, Raw], key: str, names: Sequence[str] = (), *, every_row: bool = False) -> Table:
    """The table below any title, with `where` applied. The column `names` expected help to find its header."""
    where = {str(name): _alternatives(value) for name, value in options.get("where", {}).items()}
    names = [*names, *where]
    origin, rows, warnings = read_rows(options, key, [*names, *map(text, chain(*where.values()))])
    head = list(islice(rows, HEAD_ROWS))
    if not head:
        raise InputError(f"{origin} is empty.")
    top = _header_index(head, names)
    header = [text(cell) for cell in head[top].cells]
    head[top + 1 : top + 2] = [row for row in head[top + 1 : top + 2] if not _holds_hashtags(row)]
    if top + 1 == len(head) < HEAD_ROWS - 1:
        raise InputError(f"{origin} has no rows below its header ({listed(map(shortened, header))}).")
    table = Table(origin, header, chain(head[top + 1 :], rows), list(warnings))
    kept = _aligned(_noting_split_numbers(table.rows, table), table)
    if where and not every_row:
        kept = _noting_blanks(kept, table, where)
        for name, values in where.items():
            kept = _matching(kept, table.column(name), values, f"{origin}: `where.{name}`")
    return Table(origin, header, kept, table.warnings)


def title_rows(rows: Sequence[Row]) -> int:
    """How many of the first rows are titles or notes: they begin with words, and are narrower than the table."""
    filled = [[cell for cell in row.cells if text(cell)] for row in rows]
    widths = Counter(map(len, filled))
    usual = max(widths, key=lambda width: (width * widths[width], width))
    for index, (row, cells) in enumerate(zip(rows, filled, strict=True)):
        # Programs leave the heading above row labels empty (pandas), or leave it out (R).
        has_corner = len(cells) > 1 and (not text(row.cells[0]) or len(row.cells) == len(cells) > 2)
        if len(cells) + has_corner >= usual or any(map(is_number, cells[:1])):
            return index
    return 0


def _header_index(head: Sequence[Row], names: Sequence[str]) -> int:
    """Names outrank shape, as a header may stand below a row of group names. Of equals, the widest row wins."""
    wanted = set(map(folded, names))

    def merit(index: int) -> tuple[int, int]:
        filled = [folded(cell) for cell in head[index].cells if text(cell)]
        return len(wanted.intersection(filled)), len(filled)

    # A one-word title may be a name too, and so may the label of a row of figures.
    worded = [index for index, row in enumerate(head) if not any(map(is_number, row.cells))]
    return max([title_rows(head), *(index for index in worded if merit(index)[0] and merit(index)[1] > 1)], key=merit)


def _holds_hashtags(row: Row) -> bool:
    """Humanitarian data (HXL) has a row such as `#date`, `#affected +infected` below its header."""
    return all(_HASHTAG.fullmatch(text(cell)) for cell in row.cells if text(cell))


def _noting_split_numbers(rows: Iterator[Row], table: Table) -> Iterator[Row]:
    """Warn of an unquoted `1,200` that pushes only empty cells past the header, and so would pass for two numbers."""
    width, usual = len(table.header), 0
    before_unnamed = [column for column in range(width - 1) if table.header[column] and not table.header[column + 1]]
    for row in rows:
        yield row
        usual = usual or max(width, len(row.cells))  # some programs end every row with a separator
        for column in range(width) if len(row.cells) > usual else before_unnamed:
            if _THOUSANDS.fullmatch(number := ",".join(map(text, row.cells[column : column + 2]))):
                table.warnings.append(
                    f"{table.origin}, row {row.number}: `{number}` is read as two cells. "
                    "If it is one number, remove the comma."
                )
                yield from rows
                return


def _aligned(rows: Iterable[Row], table: Table) -> Iterator[Row]:
    width = len(table.header)
    warned = False
    for row in rows:
        if len(row.cells) == width:
            yield row
            continue
        mismatch = f"{table.origin}, row {row.number}: {len(row.cells)} cells under a header of {width}"
        if any(map(text, row.cells[width:])):
            raise InputError(
                f"{mismatch}: {shortened([text(cell) for cell in row.cells])}. "
                "Put quotes round cells that hold the separator, or set `separator`."
            )
        if 1 < len(row.cells) < width and not warned:
            table.warnings.append(f"{mismatch}. Short rows are taken to end in empty cells.")
            warned = True
        yield Row(row.number, [*row.cells, *[""] * width][:width])


def _alternatives(value: object) -> list[Cell]:
    if isinstance(value, Sequence) and not isinstance(value, str) and value:
        return [as_cell(entry) for entry in value]
    return [as_cell(value)]


def _noting_blanks(rows: Iterable[Row], table: Table, where: Mapping[str, Sequence[Cell]]) -> Iterator[Row]:
    """Warn of a row that `where` would keep if an empty cell meant "as above", as merged cells do in a CSV."""
    wanted = {table.column(name): set(map(folded, values)) for name, values in where.items()}
    meant: dict[int, Cell] = {}
    rows, first = iter(rows), None
    for row in rows:
        yield row
        first = first or row
        # In a column that begins with an empty cell, such as one of provinces, empty means none.
        meant |= {c: row.cells[c] for c in wanted if row.cells[c] != "" or first.cells[c] == ""}
        blanks = [column for column in wanted if meant[column] != row.cells[column] and "" not in wanted[column]]
        if blanks and all(folded(meant[c]) in wanted[c] for c in wanted) and any(map(is_number, row.cells)):
            table.warnings.append(
                f"{table.origin}, row {row.number}: `{table.header[blanks[0]]}` is empty, so `where` leaves the row "
                f"out. If it belongs to {shortened(text(meant[blanks[0]]))} above it, fill in the column."
            )
            break
    yield from rows


def _matching(rows: Iterable[Row], column: int, values: Sequence[Cell], subject: str) -> Iterator[Row]:
    wanted = set(map(folded, values))
    verdicts: dict[Cell, bool] = {}
    for row in rows:
        cell = row.cells[column]
        if cell not in verdicts:
            verdicts[cell] = folded(cell) in wanted
        if verdicts[cell]:
            yield row
    found = {folded(cell): text(cell) for cell in verdicts}
    for value in values:
        if folded(value) not in found:
            raise unknown(subject, "value", text(value), (name[:60] or "null" for name in found.values()))


def read_columns(spec: Spec, key: str, known: Collection[str] = ()) -> dict[str, np.ndarray]:
    """Each named column of a table of numbers, apart from those in `where`. No cell may be empty.

    A heading that is one of the `known` names in another letter case is given as that name.
    """
    options = read_options(spec, key, TABLE_KEYS)
    table = open_table(options, key)
    if any(map(is_number, table.header)) or not any(table.header):
        raise InputError(
            f"{table.origin} begins with {listed(map(shortened, table.header), 5)}. "
            "Add a row that names the columns, or set `separator` if these were split wrongly."
        )
    filters = {table.column(str(name)) for name in options.get("where", {})}
    columns = [table.column(name) for index, name in enumerate(table.header) if name and index not in filters]
    names = [_respelt(table.header[column], known) for column in columns]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{table.origin}: two columns are named `{repeated[0]}`. Rename or remove one.")
    decimal = options.get("decimal")
    blocks = []
    while rows := list(islice(table.rows, _BLOCK_ROWS)):
        cells, locate = table.cells(rows, columns)
        decimal = decimal or decimal_mark(cells, locate)
        blocks.append(read_numbers(cells, decimal, locate, gaps=False).reshape(len(rows), len(columns)))
    return {name: np.concatenate([block[:, index] for block in blocks]) for index, name in enumerate(names)}


def _respelt(heading: str, known: Collection[str]) -> str:
    """A lone Latin letter keeps its case: a column `i` or `n` is likelier to number the rows than to mean I or N."""
    if heading in known or re.fullmatch("[A-Za-z]", heading):
        return heading
    found = [name for name in known if folded(name) == folded(heading)]
    return found[0] if len(found) == 1 else heading
