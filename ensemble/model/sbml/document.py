"""From a file to libSBML's model. Limits are checked first, since libSBML recurses without any."""

import contextlib
import re
from pathlib import Path
from typing import TYPE_CHECKING
from xml.parsers import expat

from ensemble.errors import InputError, import_extra
from ensemble.files.text import decode, read_bytes

if TYPE_CHECKING:
    import libsbml

MAX_BYTES = 16 * 2**20
MAX_NESTING = 100
MAX_OPERANDS = 2_000  # libSBML nests a long sum, one level for each term

_DECLARATION = re.compile(r"\A\s*<\?xml\s[^>]*\?>")
_INESSENTIAL = re.compile(r"http://www\.sbml\.org/\S+( notes| annotation|/(layout|render)/version\d+ \S+)")
_EMPTY_ELEMENT = re.compile(rb"""<(?:[^>"'/]|"[^"]*"|'[^']*')*+/>""")
_ENCODING = re.compile(rb"""\s*<\?xml\s[^>]*encoding\s*=\s*["']([\w.-]+)""")


def read_document(path: Path) -> "libsbml.SBMLDocument":
    """An `SBMLDocument` of Level 2 or 3 that holds a model. It owns its parts, so keep it while they are in use."""
    libsbml = import_extra("libsbml", "sbml", "An SBML model")
    if not (body := _DECLARATION.sub("", _text(read_bytes(path, MAX_BYTES)))).strip():
        raise InputError(f"{path}: the file is empty. Export the model as SBML again.")
    try:
        text = _Screen(f'<?xml version="1.0" encoding="UTF-8"?>{body}').essentials()
    except expat.ExpatError as error:
        raise InputError(f"{path}: not well-formed XML ({error}). Export it as SBML again.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    document = libsbml.readSBMLFromString(text)
    for fault in map(document.getError, range(document.getNumErrors())):
        if fault.isError() or fault.isFatal():
            cause = " ".join(fault.getMessage().strip().splitlines()[-1].split())[:300].rstrip(".")
            raise InputError(f"{path}, line {fault.getLine()}: not valid SBML: {cause}. Correct that line.")
    if document.getLevel() < 2:
        raise InputError(f"{path}: SBML Level 1 is not supported. Export it as Level 2 or 3.")
    if document.getModel() is None:
        raise InputError(f"{path}: holds no <model>. Export it as SBML again.")
    return document


def unsupported(place: str, feature: str, remedy: str) -> InputError:
    return InputError(f"{place}: {feature} is not supported. {remedy}")


def _text(content: bytes) -> str:
    """An editor that saves in another encoding leaves the declaration as it was, so a byte-order mark outranks it."""
    if (declared := _ENCODING.match(content)) and not declared[1].lower().startswith(b"utf"):
        with contextlib.suppress(LookupError, UnicodeError):
            return content.decode(declared[1].decode())
    return decode(content)


class _Screen:
    """One pass that builds nothing. With no DTD there are no entities, to fetch or to expand."""

    def __init__(self, text: str) -> None:
        self.xml = text.encode()
        self.spans: list[tuple[int, int]] = []  # of the outermost elements that have no bearing on the equations
        self.skipped: tuple[int, int] | None = None  # the depth and the start of the one that is open
        self.parser = expat.ParserCreate(namespace_separator=" ")
        self.parser.StartDoctypeDeclHandler = self.refuse_doctype
        self.parser.StartElementHandler = self.open
        self.parser.EndElementHandler = self.close
        self.path: list[tuple[str, int]] = []  # each open element, and its operands plus those of the ones around it

    def essentials(self) -> str:
        """The text without drawings, notes and annotations, whose faults do not matter. Lines keep their numbers."""
        self.parser.Parse(self.xml, True)
        parts, position = [], 0
        for start, end in self.spans:
            parts += [self.xml[position:start], re.sub(rb"[^\r\n]+", b"", self.xml[start:end])]
            position = end
        return b"".join([*parts, self.xml[position:]]).decode()

    def refuse_doctype(self, *_: object) -> None:
        raise unsupported(self.line, "a DOCTYPE, with its DTD and entities,", "SBML needs none: remove it.")

    def open(self, name: str, attributes: dict[str, str]) -> None:
        tag, operands = name.rpartition(" ")[2], 0
        if self.path:
            parent, operands = self.path[-1]
            operands += parent in ("apply", "piecewise")
            self.path[-1] = parent, operands
        else:
            self.check_root(tag, attributes)
        self.path.append((tag, operands))
        if self.skipped is None and _INESSENTIAL.fullmatch(name):
            self.skipped = len(self.path), self.parser.CurrentByteIndex
        if len(self.path) > MAX_NESTING:
            raise InputError(f"{self.line}: the XML nests deeper than the limit of {MAX_NESTING}. Split that formula.")
        if operands > MAX_OPERANDS:
            raise InputError(f"{self.line}: a formula passes the limit of {MAX_OPERANDS:,} operands. Split it.")

    def close(self, name: str) -> None:
        if self.skipped and self.skipped[0] == len(self.path):
            start, self.skipped = self.skipped[1], None
            empty = _EMPTY_ELEMENT.match(self.xml, start)
            self.spans.append((start, empty.end() if empty else self.xml.index(b">", self.parser.CurrentByteIndex) + 1))
        self.path.pop()

    def check_root(self, tag: str, attributes: dict[str, str]) -> None:
        if tag != "sbml":
            raise InputError(f"not SBML: it starts with <{tag[:40]}>. Export the model as SBML.")
        for name, value in attributes.items():
            package = re.search(r"/(\w+)/version\d+ required$", name)
            # Other packages that are not `required`, such as layout, leave the equations as they are.
            if package and (value.strip() in ("true", "1") or package[1] == "fbc"):
                raise unsupported(self.line, f"the SBML package `{package[1]}`", "Export the model as core SBML.")

    @property
    def line(self) -> str:
        return f"line {self.parser.CurrentLineNumber}"
