"""Compiled code that is kept on disk, since tracing a program takes longer than most small studies do.

An entry is named by all that went into it: the program, the model's own arithmetic, our source, the libraries and the
processor. So none can be stale. One that is damaged fails its checksum, and is compiled again.
"""

import contextlib
import dataclasses
import functools
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import jax
import llvmlite
import numpy as np

from ensemble.model.dynamics import Dynamics
from ensemble.model.from_yaml import Formulas
from ensemble.model.graph.digest import OpaqueError, digest
from ensemble.model.structure import Structure, structure

MOST_ENTRIES, MOST_BYTES = 2000, 2**28
_ENDING, _CHECKSUM_BYTES = ".kernel", 32
_changed: set[Dynamics] = set()


def kept(key: object, make: Callable[[], bytes]) -> bytes:
    """What `make` gives, which must depend on `key` alone. No fault of the disk is an error."""
    if (path := _path(key)) is None:
        return make()
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if stored[:_CHECKSUM_BYTES] == _checksum(path, content := stored[_CHECKSUM_BYTES:]):
            path.touch()
            return content
    content = make()
    with contextlib.suppress(OSError):
        _write(path, _checksum(path, content) + content)
    return content


def folder() -> Path | None:
    """`ENSEMBLE_CACHE` names it, or is `off`. Code is run from there, so nobody else may be able to write to it."""
    if (chosen := os.environ.get("ENSEMBLE_CACHE", "")).lower() in ("off", "0", "false", "no"):
        return None
    try:
        base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
        (path := Path(chosen) if chosen else Path(base, "epi-ensemble")).mkdir(0o700, parents=True, exist_ok=True)
        status = path.stat()
    except (OSError, RuntimeError):  # the second: there is no home
        return None
    return path if os.name != "posix" or (status.st_uid == os.geteuid() and not status.st_mode & 0o022) else None


def _path(key: object) -> Path | None:
    try:
        return (place := folder()) and place / (digest((_SOURCE, _libraries(), key), _readable) + _ENDING)
    except OpaqueError:
        return None


def _readable(part: object) -> object:
    """A model's function counts by what it computes."""
    if not isinstance(part, Dynamics):
        return part
    own = {field.name: getattr(part, field.name) for field in dataclasses.fields(part)}
    return own | {"function": _arithmetic(part), "infections": part.infections is None}


def _arithmetic(dynamics: Dynamics) -> str:
    """A user's function may read a global. If that has changed, what this process has traced is of mixed ages."""
    first = _first_seen(dynamics)
    if not isinstance(dynamics.function, Formulas) and _digest_of(structure.__wrapped__(dynamics)) != first:
        _changed.add(dynamics)
    if dynamics in _changed:
        raise OpaqueError("a function that has changed")
    return first


@functools.lru_cache(maxsize=1024)
def _first_seen(dynamics: Dynamics) -> str:
    return _digest_of(structure(dynamics))


def _digest_of(found: Structure) -> str:
    return digest((found.flows, found.traced))


def _libraries() -> tuple[str, ...]:
    return sys.version, jax.__version__, llvmlite.__version__, np.__version__


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _write(path: Path, content: bytes) -> None:
    """Whole or not at all; and then the entries that were used longest ago make room."""
    descriptor, partial = tempfile.mkstemp(_ENDING, dir=path.parent)
    with open(descriptor, "wb") as file:
        file.write(content)
    os.replace(partial, path)
    entries = [(entry.stat(), entry) for entry in os.scandir(path.parent) if entry.name.endswith(_ENDING)]
    size = 0
    for count, (status, entry) in enumerate(sorted(entries, key=lambda pair: -pair[0].st_mtime), 1):
        if (size := size + status.st_size) > MOST_BYTES or count > MOST_ENTRIES:
            os.unlink(entry)


# Read on import, so that it is the source that runs, and not what an editor has saved since.
_SOURCE = hashlib.sha256(b"".join(map(Path.read_bytes, sorted(Path(__file__).parents[2].rglob("*.py"))))).hexdigest()
