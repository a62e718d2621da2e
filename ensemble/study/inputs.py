"""The files that a run reads."""

import contextlib
import functools
import os
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path

from ensemble.arrays import Raw
from ensemble.study import schema
from ensemble.study.study import Study

_watchers: list[set[Path]] = []


def with_models_tables(study: Study) -> dict[str, Raw]:
    """The study's settings, with the `inputs` that its model brings, since those may name files too."""
    return {**study.settings, "inputs": {**study.model.inputs, **study.settings["inputs"]}}


def named_files(settings: Mapping[str, Raw]) -> set[Path]:
    """Those that the study's keys name. Its paths are absolute by now."""

    def visit(value: Raw) -> Iterator[Path]:
        if isinstance(value, Mapping | list):
            for item in value.values() if isinstance(value, Mapping) else value:
                yield from visit(item)
        elif file := schema.existing_file(value):
            yield Path(file)

    return set(visit(settings))


@contextlib.contextmanager
def opened_files() -> Iterator[set[Path]]:
    """Collects those that Python opens meanwhile, such as a table that a model's own code loads."""
    _listen()
    _watchers.append(opened := set[Path]())
    try:
        yield opened
    finally:
        _watchers.pop()


@functools.cache
def _listen() -> None:
    def hook(event: str, arguments: tuple[object, ...]) -> None:
        if _watchers and event == "open" and isinstance(name := arguments[0], str | os.PathLike):
            _watchers[-1].add(Path(os.path.abspath(name)))

    sys.addaudithook(hook)
