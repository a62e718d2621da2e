"""The size of a sheet, from its raw XML: parsing one that is past the limit would take minutes."""

import re

_HEAD_BYTES = 200_000
_FILLED = re.compile(rb"""<c r=["']([A-Z]+)\d+["'][^>/]*>(?:<v>[^<]|<is>)""")
_ROW = re.compile(rb"""<row r=["'](\d+)""")


def least_cells(xml: bytes) -> int:
    """How many cells the filled part spans, at least. The size that a sheet states for itself is often wrong."""
    from openpyxl.utils import column_index_from_string

    filled = xml.count(b"</v>") - xml.count(b"<v></v>") + xml.count(b"</is>")
    columns = {letters.decode() for letters in _FILLED.findall(xml, 0, _HEAD_BYTES)}
    tail = max(0, len(xml) - _HEAD_BYTES)
    last_cell = max((match.start() for match in _FILLED.finditer(xml, tail)), default=0)
    last_row = _ROW.match(xml, max(0, xml.rfind(b"<row ", 0, last_cell)))
    return max(filled, max(map(column_index_from_string, columns), default=0) * (int(last_row[1]) if last_row else 0))
