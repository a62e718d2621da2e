"""The checkpoint of a long run: a NumPy .npz archive of plain arrays, replaced atomically.

`header` is JSON with the format, the chunks done and the study's fingerprint. `tally/NAME` are the merged statistics.
`first/NAME` are chunk 0's own: running that chunk again shows a change that no file of the study does.
"""

import contextlib
import hashlib
import io
import json
import os
import time
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.errors import InputError, listed
from ensemble.report.result import strict
from ensemble.study.schema import CIRCUMSTANCES

FORMAT = 1
NAME = "checkpoint.npz"
SECONDS_BETWEEN = 1.0
MOST_TIME_SHARE = 0.015  # on a slow disk, checkpoints get rarer instead of costing more

Tally = dict[str, np.ndarray]


def fingerprint(settings: Mapping[str, Any]) -> dict[str, str]:
    """A digest for each key that bears on the numbers. A file counts by its content, wherever it lies."""

    def contents(value: Any) -> Iterator[bytes]:
        if isinstance(value, dict | list):
            for item in value.items() if isinstance(value, dict) else value:
                yield from contents(list(item) if isinstance(item, tuple) else item)
            yield b"]"
        elif isinstance(value, str) and os.path.isabs(value) and os.path.isfile(path := _without_model_name(value)):
            with open(path, "rb") as file:
                yield hashlib.file_digest(file, "sha256").digest() + value[len(path) :].encode()
        else:
            yield repr(float(value) if type(value) is int else value).encode() + b","

    numeric = {key: strict(value) for key, value in settings.items() if key not in (*CIRCUMSTANCES, "figures")}
    return {key: hashlib.sha256(b"".join(contents(value))).hexdigest()[:16] for key, value in numeric.items()}


def _without_model_name(path: str) -> str:
    return path.rpartition(":")[0] if ".py:" in path else path


def require_same(stored: Mapping[str, str], current: Mapping[str, str], folder: Path) -> None:
    # Only the stored keys are compared, so that a key added by a later release stops no older run.
    if changed := [key for key, digest in stored.items() if current.get(key) != digest]:
        raise InputError(
            f"resume: the run in {folder} had another {listed(changed)}. Restore that, name another `out`, or start "
            "again with overwrite=true in place of resume=true."
        )


class Checkpoint:
    """A `Runner`'s store. With `resume`, the file is read and checked at once."""

    def __init__(self, folder: Path, study: Mapping[str, str], resume: bool) -> None:
        self.path, self.study = folder / NAME, study
        self.done, self.tally, self.first = self._read() if resume and self.path.exists() else (0, {}, {})
        self.resumed = int(self.tally.get("runs", 0))
        self.seconds = 0.0  # spent writing
        self.due = 0.0

    def load(self, work: Callable[[int], Tally]) -> tuple[int, Tally]:
        if self.done and not _agree(self.first, work(0)):
            raise InputError(
                f"resume: the model no longer gives the numbers in {self.path}; has code that it imports changed? "
                "Restore it, or start again with overwrite=true in place of resume=true."
            )
        self.due = time.monotonic() + SECONDS_BETWEEN
        return self.done, self.tally

    def save(self, done: int, tally: Tally, *, now: bool = False) -> None:
        if done == 1:
            self.first = tally
        if not done or (time.monotonic() < self.due and not now):
            return
        started = time.monotonic()
        arrays = {
            f"{part}/{name}": array
            for part, of in (("tally", tally), ("first", self.first))
            for name, array in of.items()
        }
        arrays["header"] = np.array(json.dumps({"format": FORMAT, "done": done, "study": self.study}))
        np.savez(content := io.BytesIO(), allow_pickle=False, **arrays)
        partial = self.path.with_name(f".{NAME}")
        try:
            with partial.open("wb") as file:
                file.write(content.getbuffer())
                file.flush()
                os.fsync(file.fileno())
            partial.replace(self.path)
        finally:
            with contextlib.suppress(OSError):
                partial.unlink()
        cost = time.monotonic() - started
        self.seconds += cost
        self.due = time.monotonic() + max(SECONDS_BETWEEN, cost / MOST_TIME_SHARE)

    def _read(self) -> tuple[int, Tally, Tally]:
        try:
            with zipfile.ZipFile(self.path) as archive:  # which checks each member's CRC as it is read whole
                members = {name.removesuffix(".npy"): archive.read(name) for name in archive.namelist()}
            arrays = {name: np.load(io.BytesIO(content), allow_pickle=False) for name, content in members.items()}
            header = json.loads(arrays["header"].item())
            version, done, study = header["format"], int(header["done"]), dict(header["study"])
            tally, first = (
                {name.removeprefix(part): array for name, array in arrays.items() if name.startswith(part)}
                for part in ("tally/", "first/")
            )
            if not first or first.keys() - tally.keys():
                raise ValueError("statistics are missing")
        except (OSError, ValueError, KeyError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile) as error:
            raise InputError(
                f"resume: {self.path} is damaged ({error}). Start again with overwrite=true in place of resume=true."
            ) from None
        if version != FORMAT:
            raise InputError(
                f"resume: {self.path} has format {version}, and this release reads {FORMAT}. Upgrade ensemble."
            )
        require_same(study, self.study, self.path.parent)
        return done, tally, first


def _agree(stored: Tally, fresh: Tally) -> bool:
    """Up to the rounding of another processor, which may also move a count by one."""
    return all(
        name in stored
        and stored[name].shape == array.shape
        and np.allclose(
            stored[name],
            array,
            rtol=1e-8,
            atol=1 if array.dtype.kind == "i" else 1e-11 * np.abs(array).max(initial=0),
            equal_nan=True,
        )
        for name, array in fresh.items()
    )
