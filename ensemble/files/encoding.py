"""Which encoding a table was saved in."""

import codecs
import io
from collections.abc import Iterable

from ensemble.errors import InputError, shortened

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 1258, 874, 932, 949, 950)]
_CODE_PAGES.append("gb18030")
_SAMPLE_BYTES = 100_000


def find_encoding(data: bytes, given: str | None, names: Iterable[str], origin: str) -> tuple[str, bool]:
    """An encoding that decodes all of `data`, and whether it is a guess.

    No file says which code page it is in, but the right one spells the `names` that the study looks for.
    """
    marked = next((encoding for mark, encoding in _MARKS.items() if data.startswith(mark)), None)
    encoding = marked or given or _unmarked_unicode(data)
    try:
        io.TextIOWrapper(io.BytesIO(data), encoding, newline="").read()
    except UnicodeDecodeError as error:
        accented = [name for name in names if not name.isascii()]
        # In a file that is partly UTF-8, a code page would spell a name in two ways, and `where` would lose rows.
        partly_utf8 = any(name.encode(errors="replace") in data for name in accented)
        if not (marked or given or partly_utf8) and (page := _code_page(data, accented)):
            return page, True
        line = error.object[: error.start].decode(encoding, errors="replace").count("\n") + 1
        raise InputError(
            f"{origin}, row {line}: this is not {encoding} text. Save the file as UTF-8, or set `encoding`."
        ) from None
    except (LookupError, ValueError):
        raise InputError(
            f"{origin} cannot be read as {shortened(encoding)}. Set `encoding` to a name such as utf-8 or cp1252."
        ) from None
    return encoding, False


def _unmarked_unicode(data: bytes) -> str:
    """Digits and separators leave every other byte of UTF-16 zero."""
    head = data[:1000]
    if head.count(0) * 4 <= len(head):
        return "utf-8"
    return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"


def _code_page(data: bytes, names: list[str]) -> str | None:
    from charset_normalizer import from_bytes

    sample = b"\n".join(line for line in data[:_SAMPLE_BYTES].splitlines() if not line.isascii())
    matches = from_bytes(sample, cp_isolation=_CODE_PAGES)
    likely = [page for match in matches for page in match.could_be_from_charset]
    # A few accents are too little to rank code pages by, so the commonest leads whenever it is plausible.
    likely.sort(key=lambda page: page != "cp1252")
    readable = []
    for page in dict.fromkeys(likely + _CODE_PAGES):
        try:
            text = data.decode(page).casefold()
        except UnicodeDecodeError:
            continue
        if all(name.casefold() in text for name in names):
            return page
        readable.append(page)
    return readable[0] if readable else None
