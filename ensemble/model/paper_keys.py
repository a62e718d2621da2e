"""The left sides of equations, as papers and scripts write them."""

import re
import unicodedata
from collections.abc import Collection

from ensemble.arrays import Raw
from ensemble.errors import InputError, shortened, unknown
from ensemble.files import fields
from ensemble.model.expressions.spelling import plain

# Spaces and `(t)` have been removed. `dS` and `dS.dt` are R's habit, and `deriv(S)` is odin's.
_DERIVATIVES = (
    r"[d∂](.+)[/._]?[d∂]t",
    r"[d∂](.+)[/._][d∂]t",
    r"(.+)['’′]",
    r"\(?d/dt\)?\(?(\w+)\)?",
    r"deriv\((.+)\)",
    "d(.+)",
)
_DOT_ABOVE = "\u0307"


def by_state(content: Raw, key: str, states: Collection[str]) -> dict[str, Raw]:
    """Right sides by state, from a mapping or from lines such as `dS/dt = …`."""
    found: dict[str, Raw] = {}
    for left, right in _sides(content, key):
        if (state := _state(left, key, states)) in found:
            raise InputError(f"{key}: {state} has two equations. Keep one.")
        # An equation in a paper is part of a sentence.
        found[state] = right.rstrip(",;. \n") if isinstance(right, str) else right
    return found


def without_argument(content: Raw, key: str, argument: str) -> dict[str, Raw]:
    """The mapping, with `N` for the key `N(t)`, or `S` for `S(0)`."""
    found: dict[str, Raw] = {}
    for written, value in fields.mapping(content, key).items():
        if (name := written.removesuffix(f"({argument})") if isinstance(written, str) else written) in found:
            raise InputError(f"{key}: `{name}` is given twice. Keep one.")
        found[name] = value
    return found


def _sides(content: Raw, key: str) -> list[tuple[str, Raw]]:
    if not isinstance(content, str | list):
        return list(fields.mapping(content, key).items())
    sides = []
    for line in content.splitlines() if isinstance(content, str) else content:
        if not (text := str(line).partition("#")[0].strip()):
            continue
        if not isinstance(line, str) or not (match := re.fullmatch(r"([^=<]+)(?:=|<-)(.+)", text)):
            raise InputError(f"{key}: {shortened(line)} is no equation. Write one `dS/dt = …` on each line.")
        sides.append((match[1].strip(), match[2].strip()))
    return sides


def _state(left: str, key: str, states: Collection[str]) -> str:
    if left in states:
        return left
    bare = re.sub(r"\s|\(t\)", "", plain(str(left)).replace(" \u0301", "'"))
    inner = [match[1] for pattern in _DERIVATIVES if (match := re.fullmatch(pattern, bare))]
    if _DOT_ABOVE in (marked := unicodedata.normalize("NFD", bare)):
        inner.append(unicodedata.normalize("NFC", marked.replace(_DOT_ABOVE, "", 1)))
    spelt = {plain(str(state)): state for state in states}
    found = list(dict.fromkeys(spelt[name] for name in inner if name in spelt))
    if len(found) != 1:
        raise unknown(key, "key", left, states)
    return found[0]
