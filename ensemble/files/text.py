"""Decoding a study or model file, however an editor saved it."""

import codecs
import unicodedata
from pathlib import Path

from ensemble.errors import InputError

# UTF-32's little-endian mark begins with UTF-16's, so it must be tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int) -> bytes:
    """The file's content, refused unread if it is longer than `limit`."""
    try:
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the path.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Name a readable file.") from None
    if len(content) > limit:
        raise InputError(f"{path}: larger than the limit of {limit // 2**20} MB. Move tables into CSV files.")
    return content


def decode(content: bytes) -> str:
    """Unicode text. A byte of some legacy code page becomes U+FFFD: harmless in a comment, refused elsewhere."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and 0 in content[:4]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    text = content.decode(encoding or "utf-8-sig", errors="replace")
    return unicodedata.normalize("NFC", text.rstrip("\x00\x1a").replace("\N{NO-BREAK SPACE}", " "))
