"""Moving a set of files whole or not at all.

The moves are written down before the first is made, and the note is removed after the last. Whoever finds such a
note, after an error or a kill, undoes them.
"""

import contextlib
import json
import os
import shutil
from collections.abc import Sequence
from pathlib import Path

from ensemble.errors import RunError

WORKSPACE = ".unfinished"
_NOTE = f"{WORKSPACE}/moves.json"

Move = tuple[str, str]  # from and to, within the folder


def swap(folder: Path, moves: Sequence[Move]) -> None:
    """No move may land on a file that is still there."""
    (folder / WORKSPACE).mkdir(exist_ok=True)
    write_whole(folder / _NOTE, json.dumps(moves).encode())
    try:
        for source, target in moves:
            _move_or_explain(folder, source, target)
        (folder / _NOTE).unlink()
    finally:
        _undo(folder)


def tidy(folder: Path) -> None:
    """Undo a swap that was cut short, and only then clear the workspace."""
    _undo(folder)
    shutil.rmtree(folder / WORKSPACE, ignore_errors=True)


def write_whole(path: Path, content: bytes) -> None:
    partial = path.with_name(f".{path.name}")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def _move_or_explain(folder: Path, source: str, target: str) -> None:
    try:
        _move(folder / source, folder / target)
    except OSError as error:
        name = target if source.startswith(".") else source
        raise RunError(
            f"out: cannot replace {folder / name} ({error.strerror or error}), so the folder is left as it was. "
            "Close any program that has the file open, and run again."
        ) from None


def _move(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    os.replace(source, target)


def _undo(folder: Path) -> None:
    if not (note := folder / _NOTE).exists():
        return
    for names in reversed(json.loads(note.read_bytes())):
        source, target = (folder / name for name in names)
        inside = not any(Path(name).anchor or ".." in Path(name).parts for name in names)
        if inside and os.path.lexists(target) and not os.path.lexists(source):
            _move(target, source)
    note.unlink()
