"""Rows of cells from delimited text, an xlsx workbook, or values written in a study."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import groupby, islice
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from ensemble.arrays import Raw
from ensemble.errors import InputError, listed, shortened, unknown
from ensemble.files.encoding import find_encoding
from ensemble.files.tables.cells import Cell, as_cell, folded
from ensemble.files.tables.merged_cells import fill_merged
from ensemble.files.tables.sheet_size import least_cells

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

MAX_FILE_BYTES = 256_000_000
MAX_UNZIPPED_BYTES = 100_000_000
MAX_SHEET_CELLS = 5_000_000
HEAD_ROWS = 100  # the header is among these

# The comma is last: where another of these also fills the file, commas are decimal or thousands marks.
_SEPARATORS = "\t;|,"
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_ZIP_SIGNATURE = b"PK\x03\x04"
_OLD_EXCEL_SIGNATURE = b"\xd0\xcf\x11\xe0"


class Row(NamedTuple):
    number: int  # as an editor or a spreadsheet shows it
    cells: Sequence[Cell]


class Source(NamedTuple):
    origin: str  # how messages begin: the study's key and the file
    rows: Iterator[Row]  # without the empty ones
    warnings: tuple[str, ...] = ()


def read_rows(options: Mapping[str, Raw], key: str, names: Sequence[str] = ()) -> Source:
    """The rows of the table that `options` describe. The `names` expected in it tell its sheet or code page."""
    if "values" in options:
        return Source(f"{key}.values", _filled(_inline_rows(options["values"], f"{key}.values")))
    origin = f"{key}: {options['file']}"
    data = _read_bytes(Path(options["file"]), origin)
    if data.startswith(_OLD_EXCEL_SIGNATURE):
        raise InputError(f"{origin} is an .xls or a password-protected workbook. Save it as plain .xlsx or CSV.")
    if data.startswith(_ZIP_SIGNATURE):
        return _read_workbook(data, options.get("sheet"), names, origin)
    if "sheet" in options:
        raise InputError(f"{origin} is not a workbook. Remove `sheet`.")
    encoding, guessed = find_encoding(data, options.get("encoding"), names, origin)
    guess = f"{origin} is not UTF-8, and was read as {encoding}. Set `encoding` to confirm or change that."
    rows = _text_rows(data, encoding, options.get("separator"), origin)
    return Source(origin, _filled(rows), (guess,) if guessed else ())


def _filled(rows: Iterable[Row]) -> Iterator[Row]:
    return (row for row in rows if any(str(cell).strip() for cell in row.cells))


def _read_bytes(path: Path, origin: str) -> bytes:
    try:
        path = path.expanduser()
        size = path.stat().st_size
        if not path.is_file():
            raise InputError(f"{origin} is not a file. Name a CSV, TSV or xlsx file.")
        if size > MAX_FILE_BYTES:
            raise _too_large(f"{origin} takes", size, MAX_FILE_BYTES)
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{origin} cannot be read: {error.strerror}. Check the path.") from None


def _too_large(subject: str, size: int, limit: int) -> InputError:
    return InputError(
        f"{subject} {size / 1e6:,.1f} MB, and the limit is {limit / 1e6:g} MB. Keep only the rows and columns needed."
    )


def _inline_rows(values: object, origin: str) -> list[Row]:
    def cells(entries: object) -> list[Cell]:
        if isinstance(entries, str | Mapping) or not isinstance(entries, Iterable):
            raise InputError(f"{origin}: expected a list, not {shortened(entries)}.")
        return [as_cell(entry) for entry in entries]

    if isinstance(values, Iterable) and not isinstance(values, str | Mapping):
        return [Row(number, cells(row)) for number, row in enumerate(values, 1)]
    if not isinstance(values, Mapping):
        raise InputError(f"{origin}: expected a list for each column, such as {{day: [0, 1], cases: [3, 8]}}.")
    columns = {str(name): cells(column) for name, column in values.items()}
    if len(set(map(len, columns.values()))) > 1:
        lengths = listed(f"{name} has {len(column)}" for name, column in columns.items())
        raise InputError(f"{origin}: the lists differ in length ({lengths}). Write null for a gap.")
    return [Row(*row) for row in enumerate([list(columns), *zip(*columns.values(), strict=True)])]


def _text_rows(data: bytes, encoding: str, separator: str | None, origin: str) -> Iterator[Row]:
    stream = io.TextIOWrapper(io.BytesIO(data), encoding)
    sample = stream.read(200_000)
    stream.seek(0)
    if len(re.findall("[\x01-\x08]", sample)) * 100 > len(sample):
        raise InputError(f"{origin} is not text. Save it as CSV, TSV or xlsx.")
    declared = re.match(r'"?sep=(.)"?.*\n', sample)  # Excel's own convention
    separator = separator or (declared[1] if declared else _find_separator(sample))
    separator = _SEPARATOR_NAMES.get(separator, separator)
    if len(separator) != 1 or separator in '"\r\n':
        raise InputError(f"{origin}: `separator` is {shortened(separator)}; use one character, `tab` or `space`.")
    lines = map(str.strip, stream) if separator == " " else stream
    # Without `strict`, a quote left open would swallow the rest of the file.
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    number = 1
    try:
        for cells in reader:
            if not (declared and number == 1):
                yield Row(number, cells)
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{origin}, row {number}: {error}. Check its quotation marks, or set `separator`.") from None


def _find_separator(sample: str) -> str:
    """`csv.Sniffer` is misled by titles and by decimal commas, so count the lines that each separator splits."""
    lines = [line for line in re.sub(r'"[^"]*"', "x", sample).splitlines() if line.strip()]
    split = {separator: sum(separator in line for line in lines) for separator in _SEPARATORS}
    most = max(split.values())
    spaced = sum(" " in line.strip() for line in lines)
    if most <= 1 and most < len(lines) / 2 < spaced:  # one line with a separator is a title
        return " "
    found = next((separator for separator, count in split.items() if 2 * count > most), ",")
    return "," if _is_within_cells(found, lines) else found


def _is_within_cells(mark: str, lines: Sequence[str]) -> bool:
    """Whether commas split a header that lacks the mark, and split alike more lines than have it."""
    marked, top = [index for index, line in enumerate(lines) if mark in line], 0
    for commas, run in groupby(line.count(",") for line in lines):
        length = len(list(run))
        if commas and 0 < len(marked) < length and top < marked[0]:
            return True
        top += length
    return False


def _read_workbook(data: bytes, sheet: object, names: Sequence[str], origin: str) -> Source:
    import openpyxl

    try:
        too_large = _check_archive(data, origin)
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which hold no data
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only, keep_links=False)
                for data_only in (True, False)
            )
            name = _sheet_name(values, sheet, names, origin)
            if values[name]._worksheet_path in too_large:
                raise _too_many_cells(origin)
            rows = _sheet_rows(values[name], formulas[name], origin)
            doubts = fill_merged(rows, values[name], origin)
            return Source(origin, _filled(Row(*row) for row in rows.items()), doubts)
    except InputError:
        raise
    except Exception as error:  # a damaged workbook raises whatever zipfile, zlib or the XML parser do
        raise InputError(
            f"{origin} is not a readable xlsx workbook ({shortened(str(error))}). Save it again as xlsx or CSV."
        ) from error


def _check_archive(data: bytes, origin: str) -> set[str]:
    """The parts that are sheets past the limit, if another sheet could still be the one that is wanted."""
    sheets = {}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        size = sum(member.file_size for member in archive.infolist())
        if size > MAX_UNZIPPED_BYTES:
            raise _too_large(f"{origin} unzips to", size, MAX_UNZIPPED_BYTES)
        for member in archive.infolist():
            with archive.open(member) as part:
                xml = part.read(member.file_size).replace(b"\0", b"")  # so that UTF-16 is searched too
            if b"<!ENTITY" in xml:
                raise InputError(f"{origin} declares XML entities, which are never read. Save it again as xlsx.")
            if re.search(r"/worksheets/[^/]+\.xml$", member.filename):
                sheets[member.filename] = least_cells(xml)
    if min(sheets.values(), default=0) > MAX_SHEET_CELLS:
        raise _too_many_cells(origin)
    return {name for name, cells in sheets.items() if cells > MAX_SHEET_CELLS}


def _too_many_cells(origin: str) -> InputError:
    return InputError(f"{origin}: the sheet spans more than {MAX_SHEET_CELLS:,} cells. Save it as CSV.")


def _sheet_name(workbook: "Workbook", given: object, names: Sequence[str], origin: str) -> str:
    titles = [sheet.title for sheet in workbook.worksheets]
    if given is not None:
        if str(given) not in titles:
            raise unknown(origin, "sheet", given, titles)
        return str(given)
    heads = {
        sheet.title: {folded(as_cell(cell.value)) for row in islice(_cells(sheet), HEAD_ROWS) for cell in row} - {""}
        for sheet in workbook.worksheets
        if sheet.sheet_state == "visible"
    }
    used = [title for title, head in heads.items() if head]
    candidates = [title for title in used if heads[title].intersection(map(folded, names))] or used
    if len(candidates) > 1:
        raise InputError(f"{origin} has several sheets: {listed(used)}. Name one in `sheet`.")
    return (candidates or titles)[0]


def _cells(sheet: "ReadOnlyWorksheet") -> Iterator[tuple["ReadOnlyCell", ...]]:
    sheet.reset_dimensions()  # some programs state a wrong size, which would cut the sheet short
    return sheet.iter_rows()


def _sheet_rows(values: "ReadOnlyWorksheet", formulas: "ReadOnlyWorksheet", origin: str) -> dict[int, list[Cell]]:
    rows: list[list[Cell]] = []
    width = 1
    for saved, written in zip(_cells(values), _cells(formulas), strict=True):
        # A formula that was never calculated must not pass for an empty cell.
        shown = (
            formula if cell.value is None and cell.data_type == "n" else cell
            for cell, formula in zip(saved, written, strict=True)
        )
        cells = [as_cell(cell.value) for cell in shown]
        while cells and cells[-1] == "":
            cells.pop()
        rows.append(cells)
        width = max(width, len(cells))
        if len(rows) * (width if cells else 1) > MAX_SHEET_CELLS:
            raise _too_many_cells(origin)
    return {number: cells + [""] * (width - len(cells)) for number, cells in enumerate(rows, 1) if cells}
