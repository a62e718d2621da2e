"""YAML as modellers mean it: `1e-3` is a number, `NO` and `on` are names, and a key given twice is a mistake."""

import re
from collections.abc import Iterator
from pathlib import Path

import yaml

from ensemble.arrays import Raw
from ensemble.errors import InputError
from ensemble.files.text import decode, read_bytes

MAX_BYTES = 4 * 2**20
MAX_DEPTH = 32
MAX_VALUES = 500_000  # counted with aliases expanded

_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_INTEGER = re.compile(r"[-+]?(0|[1-9](_?[0-9]){0,30})")
_DECIMAL = re.compile(r"[-+]?(?!0[0-9])([0-9](_?[0-9])*\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")

_BRACKETED_FORMULA = re.compile(
    r"""^([^#:\n]+: +)(\[[^\]:#"\\\n]+\] *[^\s,:#"\\\]}][^:#"\\\n]*?)(?= +#|\s*$)""", re.MULTILINE
)


def read_yaml(path: Path) -> dict[str, Raw]:
    """The mapping that a study or model file holds."""
    content = parse_yaml(decode(read_bytes(path, MAX_BYTES)), str(path))
    if not isinstance(content, dict):
        found = "is empty" if content is None else "holds no `key: value` lines"
        raise InputError(f"{path}: the file {found}. Write one `key: value` on each line.")
    return content


def parse_yaml(text: str, origin: str) -> Raw:
    """Plain dicts, lists, numbers and text. `origin` names the source in messages."""
    try:
        return _built(text, origin)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        tabbed = "\t" in "".join(text.splitlines()[line : line + 1])
        remedy = (
            "Indent with spaces, not tabs." if tabbed else "Check the indentation and brackets, or quote the value."
        )
        raise InputError(f"{origin}, line {line + 1}: not valid YAML ({error.problem}). {remedy}") from None
    except yaml.YAMLError:
        raise InputError(f"{origin}: holds control characters. Save it as plain UTF-8 text.") from None


def _built(text: str, origin: str) -> Raw:
    def build(text: str) -> Raw:
        return _Builder(yaml.parse(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader)), origin).document()

    try:
        return build(text)
    except yaml.MarkedYAMLError:  # YAML takes the formula `[a + b] * c` for a list, and fails at what follows it
        return build(_BRACKETED_FORMULA.sub(r'\1"\2"', text))


def dump_yaml(content: Raw) -> str:
    """Text that `parse_yaml` reads back as `content`."""
    return yaml.dump(content, Dumper=_Dumper, sort_keys=False, allow_unicode=True, default_flow_style=None, width=110)


def _typed(text: str) -> Raw:
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if _INTEGER.fullmatch(text):
        return int(text)
    return float(text) if _DECIMAL.fullmatch(text) else text


class _Dumper(yaml.SafeDumper):
    def represent_text(self, text: str) -> yaml.ScalarNode:
        is_plain = _typed(text) == text and text.count("(") <= text.count(")")
        return self.represent_scalar("tag:yaml.org,2002:str", text, style=None if is_plain else "'")

    def ignore_aliases(self, data: Raw) -> bool:
        return True


_Dumper.add_representer(str, _Dumper.represent_text)


class _Builder:
    """Builds values from the parser's events, so that the limits act before anything large exists."""

    def __init__(self, events: Iterator[Raw], origin: str) -> None:
        self.events, self.origin = events, origin
        self.anchors: dict[str, tuple[Raw, int]] = {}
        self.count = 0

    def document(self) -> Raw:
        content = None
        for event in self.events:
            if isinstance(event, yaml.DocumentStartEvent):
                value = self.value(next(self.events), 0)
                if content is not None and value is not None:
                    raise self.fault(event, "a second document starts here. Remove the `---`.")
                content = content if value is None else value
        return content

    def value(self, event: Raw, depth: int) -> Raw:
        if depth > MAX_DEPTH:
            raise self.fault(event, f"nested deeper than the limit of {MAX_DEPTH} levels. Flatten it.")
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise self.fault(event, f"the alias *{event.anchor} has no anchor above it. Quote it if it is text.")
            value, size = self.anchors[event.anchor]
            self.add(event, size)
            return value
        before = self.count
        self.add(event, 1)
        if event.tag:
            raise self.fault(event, f"tags such as {event.tag} are not supported. Remove it, or quote the value.")
        if isinstance(event, yaml.ScalarEvent):
            value = event.value if event.style else _typed(self.text(event))
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self.value(item, depth + 1) for item in self.children(event)]
        else:
            value = self.mapping(event, depth + 1)
        if event.anchor:
            self.anchors[event.anchor] = value, self.count - before
        return value

    def mapping(self, start: Raw, depth: int) -> dict[str, Raw]:
        own: dict[str, Raw] = {}
        children = self.children(start)
        for event in children:
            if not isinstance(event, yaml.ScalarEvent):
                raise self.fault(event, "a key must be a plain name.")
            key, value = self.text(event), next(children)
            if key in own:
                raise self.fault(event, f"`{key}` is given twice. Keep one.")
            if start.flow_style and _is_blank(value):
                raise self.fault(event, f"`{key}` has no value. Write `key: value`, and decimals with a point.")
            own[key] = self.value(value, depth)
        merged = own.pop("<<", [])
        for other in merged if isinstance(merged, list) else [merged]:
            if not isinstance(other, dict):
                raise self.fault(start, "`<<` merges mappings only.")
            own = {**other, **own}
        return own

    def children(self, start: Raw) -> Iterator[Raw]:
        """A collection's events. Inside brackets YAML cuts `min(a, b)` at the comma, so the pieces are rejoined."""
        for event in self.events:
            if isinstance(event, yaml.CollectionEndEvent):
                return
            while start.flow_style and _has_open_bracket(event):
                rest = next(self.events)
                in_mapping = isinstance(start, yaml.MappingStartEvent)
                if not isinstance(rest, yaml.ScalarEvent) or (in_mapping and not _is_blank(next(self.events))):
                    raise self.fault(event, "a `(` is never closed. Close it, or quote the value.")
                event.value += ", " + rest.value
                self.add(event, 1 + len(event.value) // 100)
            yield event

    def text(self, event: Raw) -> str:
        if "\ufffd" in event.value:
            raise self.fault(event, "a character is in an unknown code page. Save the file as UTF-8.")
        return event.value

    def add(self, event: Raw, size: int) -> None:
        self.count += size
        if self.count > MAX_VALUES:
            raise self.fault(event, f"more than the limit of {MAX_VALUES:,} values, aliases included. Use a CSV file.")

    def fault(self, event: Raw, message: str) -> InputError:
        return InputError(f"{self.origin}, line {event.start_mark.line + 1}: {message}")


def _is_blank(event: Raw) -> bool:
    return isinstance(event, yaml.ScalarEvent) and not event.style and event.value == ""


def _has_open_bracket(event: Raw) -> bool:
    return isinstance(event, yaml.ScalarEvent) and not event.style and event.value.count("(") > event.value.count(")")
