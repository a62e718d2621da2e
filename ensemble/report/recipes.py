"""Charts as plain data, so that a stored result can draw them again. Unlike a pickle, reading it runs no code.

A recipe names a function of `plots` and holds its arguments. Those are internal, so only the release that wrote a
recipe follows it.
"""

import contextlib
import dataclasses
import datetime
import importlib
import inspect
import io
import json
import zipfile
from collections.abc import Mapping
from functools import partial

import numpy as np

from ensemble.arrays import Raw
from ensemble.report.plots.style import Style
from ensemble.report.result import Chart, Result

_PLOTS = "ensemble.report.plots."
_RECORDS = (_PLOTS, "ensemble.analysis.equilibria.axis")  # where the types of their arguments are defined
_UNUSABLE = (TypeError, ValueError, LookupError, AttributeError, ImportError)


def packed(result: Result, style: Style, release: str) -> bytes:
    """An .npz archive with what it takes to show the result. A chart that is not plain data is left out."""
    arrays: dict[str, Raw] = {}
    charts = {}
    for name, chart in result.charts.items():
        with contextlib.suppress(TypeError):
            charts[name] = [chart.caption, _encoded(chart.draw, arrays)]
    header = {
        "release": release,
        "findings": result.findings,
        "methods": result.methods,
        "tables": {name: [table.title, table.main, table.decimals] for name, table in result.tables.items()},
        "charts": charts,
        "style": _encoded(style, arrays),
    }
    np.savez(content := io.BytesIO(), header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
    return content.getvalue()


def unpack(content: bytes, result: Result, release: str) -> None:
    """Give a result that has its tables their titles, and add the rest. What cannot be used is passed over."""
    with contextlib.suppress(*_UNUSABLE, OSError, EOFError, zipfile.BadZipFile), np.load(io.BytesIO(content)) as arrays:
        header = json.loads(arrays["header"].tobytes())
        result.findings, result.methods = header["findings"], header["methods"]
        result.tables = {
            name: dataclasses.replace(result.tables[name], title=title, main=main, decimals=decimals)
            for name, (title, main, decimals) in header["tables"].items()
            if name in result.tables
        } | {name: table for name, table in result.tables.items() if name not in header["tables"]}
        if header["release"] == release:
            for name, (caption, recipe) in header["charts"].items():
                with contextlib.suppress(*_UNUSABLE):
                    inspect.signature(draw := _decoded(recipe, arrays)).bind("figure")
                    result.charts[name] = Chart(caption, draw)
            result.style = _decoded(header["style"], arrays)


def _encoded(value: Raw, arrays: dict[str, Raw]) -> Raw:
    """A JSON scalar, or a list that begins with its kind."""

    def each(items: Raw) -> list[Raw]:
        return [_encoded(item, arrays) for item in items]

    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if hasattr(value, "__array__") and not (array := np.asarray(value)).dtype.hasobject:
        arrays[name := str(len(arrays))] = array
        return ["array", name]
    if type(value) in (datetime.date, datetime.datetime):
        return [type(value).__name__, value.isoformat()]
    if isinstance(value, partial) and not value.args:
        return ["plot", _name(value.func, _PLOTS), _encoded(value.keywords, arrays)]
    if _is_record(type(value)):
        fields = value._asdict() if hasattr(value, "_asdict") else vars(value)
        return ["record", _name(type(value), _RECORDS), _encoded(fields, arrays)]
    if isinstance(value, Mapping):
        return ["dict", each(value), each(value.values())]
    if isinstance(value, list | tuple | range):
        return ["tuple" if isinstance(value, tuple) else "list", each(value)]
    raise TypeError(f"{type(value).__name__} is not plain data")


def _decoded(value: Raw, arrays: Mapping[str, np.ndarray]) -> Raw:
    def each(items: Raw) -> list[Raw]:
        return [_decoded(item, arrays) for item in items]

    match value:
        case ["array", name]:
            return arrays[name]
        case ["date" | "datetime" as kind, text]:
            return getattr(datetime, kind).fromisoformat(text)
        case ["plot", name, keywords] if _takes_a_figure(function := _named(name, _PLOTS)):
            return partial(function, **_decoded(keywords, arrays))
        case ["record", name, fields] if _is_record(record := _named(name, _RECORDS)):
            return record(**_decoded(fields, arrays))
        case ["dict", keys, items]:
            return dict(zip(each(keys), each(items), strict=True))
        case ["tuple" | "list" as kind, items]:
            return tuple(each(items)) if kind == "tuple" else each(items)
        case list() | dict():
            raise ValueError("not a recipe")
    return value


def _name(thing: Raw, homes: str | tuple[str, ...]) -> str:
    if not thing.__module__.startswith(homes):
        raise TypeError(f"{thing} has no place in a recipe")
    return f"{thing.__module__}:{thing.__qualname__}"


def _named(name: str, homes: str | tuple[str, ...]) -> Raw:
    """What one of these modules defines itself, and has not merely imported."""
    module, _, own = name.partition(":")
    if not module.startswith(homes) or _name(thing := getattr(importlib.import_module(module), own), homes) != name:
        raise ValueError(f"{name} has no place in a recipe")
    return thing


def _is_record(kind: Raw) -> bool:
    return isinstance(kind, type) and (hasattr(kind, "_fields") or dataclasses.is_dataclass(kind))


def _takes_a_figure(function: Raw) -> bool:
    return list(inspect.signature(function).parameters)[:1] == ["figure"]
