"""The checkpoint of a long run: a NumPy .npz archive of plain arrays, replaced atomically.

`header` is JSON with the format, the chunks done, the study's fingerprint and the solver's settings. `tally/NAME` are
the merged statistics. `first/NAME` are chunk 0's own: running that chunk again shows a change that no file does.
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

import numpy as np

from ensemble.arrays import Raw
from ensemble.errors import InputError, listed
from ensemble.report.result import strict
from ensemble.solve.runner import Tally
from ensemble.study import schema

FORMAT = 2  # format 1 had no `solver`
NAME = "checkpoint.npz"
SECONDS_BETWEEN = 1.0
MOST_TIME_SHARE = 0.015  # on a slow disk, checkpoints get rarer instead of costing more

# A key that was added to one of these groups later counts only when it is set, so that it stops no older run.
_FIRST_MEMBERS = {
    "attraction": ("equilibrium", "states", "certify", "enlarge", "box", "plane", "lyapunov"),
    "ensemble": ("over_time", "thresholds"),
    "fit": ("starts", "max_steps"),
    "local": ("over_time",),
    "morris": ("levels",),
    "sobol": ("second_order", "engine", "over_time", "tolerance"),
}


def fingerprint(settings: Mapping[str, Raw]) -> dict[str, str]:
    """A digest for each key that bears on the numbers. A file counts by its content, wherever it lies."""
    return {key: _digest(key, value) for key, value in settings.items() if key not in schema.WITHOUT_EFFECT}


def _digest(key: str, value: Raw) -> str:
    if first := _FIRST_MEMBERS.get(key):
        changed = {name: item for name, item in value.items() if item != schema.all_keys()[key][name]}
        value = {name: value[name] for name in first} | changed
    return hashlib.sha256(b"".join(_contents(strict(value)))).hexdigest()[:16]


def _contents(value: Raw) -> Iterator[bytes]:
    if isinstance(value, dict | list):
        for item in value.items() if isinstance(value, dict) else value:
            yield from _contents(list(item) if isinstance(item, tuple) else item)
        yield b"]"
    elif path := schema.existing_file(value):
        with open(path, "rb") as file:
            yield hashlib.file_digest(file, "sha256").digest() + value[len(path) :].encode()
    else:
        yield repr(float(value) if type(value) is int else value).encode() + b","


def is_checkpoint(path: Path) -> bool:
    """Whether it begins like one of ours, even if it is cut short. Other programs use the same name."""
    try:
        with path.open("rb") as file:
            start = file.read(36)
    except OSError:
        return False
    # The name of the archive's first member. Under NumPy 2.0, format 1 began with a stray `allow_pickle`.
    return not start or start.endswith((b"tally/", b"allow_"))


def require_same(stored: Mapping[str, str], current: Mapping[str, str], folder: Path) -> None:
    """A key that the stored run's release did not have stood at its default."""
    later = current.keys() - stored.keys() - {"scenarios"}  # release 0.1.0's task=ensemble ignored whatever it had
    stored = {**stored, **fingerprint({key: schema.all_keys()[key] for key in sorted(later)})}
    if changed := [key for key, digest in stored.items() if current.get(key) != digest]:
        raise InputError(
            f"resume: the run in {folder} had another {listed(changed)}. Restore that, name another `out`, or start "
            "again with overwrite=true in place of resume=true."
        )


class Checkpoint:
    """A `Runner`'s store. With `resume`, the file is read and checked at once."""

    def __init__(self, folder: Path, study: Mapping[str, str], resume: bool, precision: str = "float64") -> None:
        self.path, self.study, self.precision = folder / NAME, study, precision
        self.done = 0
        self.tally: Tally = {}
        self.first: Tally = {}
        self.solver: dict[str, str | float] = {}
        if resume and self.path.exists():
            self._read()
        self.recalled = self.solver if self.done else None
        self.resumed = int(self.tally.get("runs", 0))
        self.seconds = 0.0  # spent writing
        self.due = 0.0

    def recall(self) -> Mapping[str, str | float] | None:
        return self.recalled

    def remember(self, settings: Mapping[str, str | float]) -> None:
        self.solver = strict(settings)

    def load(self, work: Callable[[int], Tally]) -> tuple[int, Tally]:
        if self.done and not _agree(self.first, work(0), self.precision):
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
        header = {"format": FORMAT, "done": done, "study": self.study, "solver": self.solver}
        arrays["header"] = np.array(json.dumps(header))
        np.savez(content := io.BytesIO(), **arrays)  # type: ignore[arg-type]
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

    def _read(self) -> None:
        try:
            with zipfile.ZipFile(self.path) as archive:  # which checks each member's CRC as it is read whole
                members = {name.removesuffix(".npy"): archive.read(name) for name in archive.namelist()}
            arrays = {name: np.load(io.BytesIO(content), allow_pickle=False) for name, content in members.items()}
            header = json.loads(arrays["header"].item())
            if (version := header["format"]) not in range(1, FORMAT + 1):
                raise InputError(
                    f"resume: {self.path} has format {version}, and this release reads {FORMAT}. Upgrade ensemble."
                )
            self.done, study = int(header["done"]), dict(header["study"])
            self.solver = {"method": "rk4"} if version == 1 else dict(header["solver"])
            self.tally, self.first = (
                {name.removeprefix(part): array for name, array in arrays.items() if name.startswith(part)}
                for part in ("tally/", "first/")
            )
            if not self.first or self.first.keys() - self.tally.keys():
                raise ValueError("statistics are missing")
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile) as error:
            raise InputError(
                f"resume: {self.path} is damaged ({error}). Start again with overwrite=true in place of resume=true."
            ) from None
        require_same(study, self.study, self.path.parent)


def _agree(stored: Tally, fresh: Tally, precision: str) -> bool:
    """Up to the rounding of another processor, which may also move a count."""
    relative, absolute = (1e-8, 1e-11) if precision == "float64" else (1e-3, 1e-3)

    def close(old: np.ndarray, new: np.ndarray) -> bool:
        slack = (new.dtype.kind == "i") + absolute * np.abs(new).max(initial=0)
        return old.shape == new.shape and np.allclose(old, new, rtol=relative, atol=slack, equal_nan=True)

    return all(name in stored and close(stored[name], array) for name, array in fresh.items())
