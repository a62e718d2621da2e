"""The result folder. summary.json is written last and removed first, so only a whole folder looks finished."""

import contextlib
import datetime
import itertools
import json
import os
import shutil
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from ensemble.errors import InputError
from ensemble.files.yaml_file import dump_yaml, read_yaml
from ensemble.report.plots.style import render
from ensemble.report.result import Result, strict
from ensemble.report.tables import write_csv
from ensemble.study import schema
from ensemble.study.checkpoint import NAME as CHECKPOINT
from ensemble.study.study import Study

SUMMARY = "summary.json"
_LOCK, _STAGING = ".lock", ".unfinished"


def new_folder(label: str) -> Path:
    """A folder under outputs/ that no other run has, even one started in the same second."""
    stem = f"{datetime.datetime.now():%Y-%m-%d_%H-%M-%S}_{label}"
    for number in itertools.count(1):
        path = Path("outputs", stem if number == 1 else f"{stem}_{number}").absolute()
        with contextlib.suppress(FileExistsError):
            path.parent.mkdir(exist_ok=True)
            path.mkdir()
            return path
        if not path.parent.is_dir():
            break
    raise InputError("out: `outputs` is a file here, not a folder. Name another folder with out=PATH.")


def study_text(study: Study) -> str:
    """The study as a file that repeats it. A YAML model is written out, so that later edits to it change nothing."""
    defaults = schema.all_keys()
    settings = {"model": study.settings["model"], "task": study.task} | dict(study.settings)
    if isinstance(path := settings["model"], str) and path.lower().endswith((".yaml", ".yml")):
        settings["model"] = {**read_yaml(Path(path)), "name": study.model.name}
    unset = [key for key, value in settings.items() if value in (None, {}, []) and value == defaults[key]]
    return dump_yaml(
        strict({key: value for key, value in settings.items() if key not in (*unset, *schema.CIRCUMSTANCES)})
    )


@contextlib.contextmanager
def claimed(path: Path) -> Iterator[set[str]]:
    """Hold the folder against other runs, and give the names in it. One that is left empty is removed again."""
    try:
        path.mkdir(parents=True, exist_ok=True)
        lock = FileLock(path / _LOCK).acquire(blocking=False)
    except Timeout:
        raise InputError(f"out: another run is writing to {path}. Wait for it, or name another folder.") from None
    except OSError as error:
        raise InputError(f"out: cannot write to {path} ({error.strerror}). Name another folder.") from None
    try:
        with lock:
            try:
                yield {entry.name for entry in path.iterdir()} - {_LOCK, _STAGING, f".{CHECKPOINT}"}
            finally:
                shutil.rmtree(path / _STAGING, ignore_errors=True)
                with contextlib.suppress(OSError):
                    (path / _LOCK).unlink()
    finally:
        with contextlib.suppress(OSError):
            path.rmdir()


def check_free(path: Path, held: set[str], settings: Mapping[str, Any]) -> None:
    """Refuse to write among earlier files unless the study asks to."""
    if not held or settings["overwrite"] or (settings["resume"] and held & {SUMMARY, CHECKPOINT}):
        return
    if CHECKPOINT in held:
        raise InputError(f"out: {path} holds an unfinished run. Add resume=true to carry on, or overwrite=true.")
    content = "results" if SUMMARY in held else "other files"
    raise InputError(f"out: {path} already holds {content}. Name another folder, or add overwrite=true.")


@dataclass(frozen=True)
class Folder:
    path: Path

    def write(self, study: Study, text: str, result: Result) -> None:
        """Write everything aside, and only then replace what an earlier run left."""
        from ensemble.report.page import page

        started, staging = time.perf_counter(), self.path / _STAGING
        shutil.rmtree(staging, ignore_errors=True)
        staging.mkdir()
        images = {}
        for name, chart in result.charts.items() if study.figures else ():
            for ending, image in render(chart, study.figures).items():
                (staging / f"{name}.{ending}").write_bytes(image)
            images[name] = (staging / f"{name}.png").read_bytes()
        for name, table in result.tables.items():
            write_csv(table, staging / f"{name}.csv")
        for name, content in result.texts.items():
            (staging / name).write_bytes(content.encode())
        # HDF5 does not survive a full disk, so the file is made in memory.
        (staging / "results.nc").write_bytes(result.data.to_netcdf(engine="h5netcdf"))
        (staging / "study.yaml").write_text(text, "utf-8")
        (staging / "report.html").write_text(page(result, study.scenario, text, images), "utf-8")
        result.summary["files"] = sorted(file.name for file in staging.iterdir())
        result.summary["timings"]["writing"] = time.perf_counter() - started
        (staging / SUMMARY).write_text(json.dumps(result.summary, indent=1, allow_nan=False) + "\n", "utf-8")
        for name in (SUMMARY, *self._earlier_files()):
            (self.path / name).unlink(missing_ok=True)
        for name in (*result.summary["files"], SUMMARY):
            os.replace(staging / name, self.path / name)
        (self.path / CHECKPOINT).unlink(missing_ok=True)

    def _earlier_files(self) -> list[str]:
        try:
            named = json.loads((self.path / SUMMARY).read_text("utf-8"))["files"]
            return [file.name for file in self.path.iterdir() if file.name in named and file.is_file()]
        except (OSError, ValueError, KeyError, TypeError):
            return []
