"""HTML in which text stays text: whatever is not already `Markup` is escaped."""

from collections.abc import Collection, Iterable, Sequence
from html import escape

_VOID = ("img", "meta")


class Markup(str):
    """HTML that was built here."""


def joined(parts: Iterable[object], between: str = "") -> Markup:
    return Markup(escape(between).join(part if isinstance(part, Markup) else escape(str(part)) for part in parts))


def tag(name: str, /, *children: object, **attributes: object) -> Markup:
    """An element. In an attribute's name `_` stands for `-`, and `class_` for `class`. None leaves it out."""
    given = {key.rstrip("_").replace("_", "-"): value for key, value in attributes.items() if value is not None}
    start = name + "".join(f' {key}="{escape(str(value))}"' for key, value in given.items())
    return Markup(f"<{start}>" if name in _VOID else f"<{start}>{joined(children)}</{name}>")


def prose(text: str) -> Markup:
    """A sentence, with its `keys` set as code."""
    parts = text.split("`") if text.count("`") % 2 == 0 else [text]
    return joined(tag("code", part) if index % 2 else part for index, part in enumerate(parts))


def note(text: str) -> Markup:
    return tag("p", prose(text), class_="note")


def scrolling(content: Markup) -> Markup:
    """What is wider than a phone scrolls by itself, and not the page with it."""
    return tag("div", content, class_="scroll", tabindex=0)


def grid(columns: Sequence[object], rows: Iterable[Sequence[object]], numeric: Collection[int] = ()) -> Markup:
    """A table, without the columns that are empty throughout."""
    rows = list(rows)
    kept = [index for index in range(len(columns)) if not rows or any(row[index] != "" for row in rows)]

    def line(cell: str, values: Sequence[object]) -> Markup:
        return tag("tr", *(tag(cell, values[i], class_="number" if i in numeric else None) for i in kept))

    return scrolling(tag("table", tag("thead", line("th", columns)), tag("tbody", *(line("td", row) for row in rows))))
