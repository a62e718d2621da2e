"""The result folder: choosing it, holding it, and writing it. Only a whole one has a summary.json."""

import contextlib
import datetime
import itertools
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from ensemble import __version__
from ensemble.arrays import Raw
from ensemble.errors import InputError
from ensemble.files import fields
from ensemble.files.yaml_file import dump_yaml, read_yaml
from ensemble.report.netcdf import netcdf
from ensemble.report.painter import Painter, paint_here
from ensemble.report.plots.style import font_warnings
from ensemble.report.recipes import packed
from ensemble.report.result import Result, strict
from ensemble.report.tables import write_csv
from ensemble.study import schema, swap
from ensemble.study.checkpoint import NAME as CHECKPOINT
from ensemble.study.contents import ARRAYS, PAGE, STUDY, SUMMARY, Contents, edit_warnings, is_multirun, write_summary
from ensemble.study.study import Study

LOCK = ".lock"
DISPLAY = "display"  # the stem of the file from which `load` draws the figures


@dataclass(frozen=True)
class Destination:
    """Where the results go, and what becomes of any that are there."""

    out: Path | None
    overwrite: bool
    resume: bool

    @classmethod
    def read(cls, settings: Mapping[str, Raw]) -> "Destination":
        overwrite, resume = (fields.flag(settings[key] or False, key) for key in ("overwrite", "resume"))
        if not isinstance(out := settings["out"] or None, str | None):
            raise InputError("out: expected the path of one folder.")
        if resume and not out:
            raise InputError("resume: name the unfinished run's folder too, with out=PATH.")
        return cls(Path(out) if out else None, overwrite, resume)

    def check(self, path: Path, held: set[str], can_resume: bool) -> None:
        """Refuse to write among earlier files unless the study asks to."""
        if not held or self.overwrite or (self.resume and can_resume):
            return
        if can_resume and (CHECKPOINT in held or SUMMARY not in held):
            raise InputError(f"out: {path} holds an unfinished run. Add resume=true to carry on, or overwrite=true.")
        content = "a multirun" if is_multirun(path) else "results" if SUMMARY in held else "other files"
        raise InputError(f"out: {path} already holds {content}. Name another folder, or add overwrite=true.")


def new_folder(label: str) -> Path:
    """A folder under outputs/ that no other run has, even one started in the same second."""
    stem = f"{datetime.datetime.now():%Y-%m-%d_%H-%M-%S}_{label}"
    for number in itertools.count(1):
        path = Path("outputs", stem if number == 1 else f"{stem}_{number}").absolute()
        with _writable(path.parent), contextlib.suppress(FileExistsError):
            path.parent.mkdir(exist_ok=True)
            path.mkdir()
            return path
        if not path.parent.is_dir():
            break
    raise InputError("out: `outputs` is a file here, not a folder. Name another folder with out=PATH.")


@contextlib.contextmanager
def _writable(path: Path) -> Iterator[None]:
    try:
        yield
    except Timeout:
        raise InputError(f"out: another run is writing to {path}. Wait for it, or name another folder.") from None
    except OSError as error:
        raise InputError(f"out: cannot write to {path} ({error.strerror}). Name another folder.") from None


def study_text(study: Study) -> str:
    """The study as a file that repeats it."""
    return dump_yaml(repeatable(study))


def repeatable(study: Study) -> dict[str, Raw]:
    """A plain copy of the settings that it takes to repeat the study."""
    defaults, model = schema.all_keys(), model_written_out(study.settings["model"], study.model.name)
    settings = strict({"model": None, "task": study.task} | dict(study.settings) | {"model": model})
    unset = [
        key
        for key, value in settings.items()
        if (value in (None, {}, []) or key == "figure") and value == defaults[key]
    ]
    return {key: value for key, value in settings.items() if key not in (*unset, *schema.CIRCUMSTANCES)}


def model_written_out(model: Raw, name: str) -> Raw:
    """A YAML file's content takes the place of its path, so that later edits to it change nothing."""
    if isinstance(model, str) and model.lower().endswith((".yaml", ".yml")):
        content = {**read_yaml(Path(model)), "name": name}
        return schema.with_absolute_paths({"model": content}, Path(model).parent)["model"]
    return model


@contextlib.contextmanager
def claimed(path: Path) -> Iterator[set[str]]:
    """Hold the folder against other runs, and give the names in it. One that is left empty is removed again."""
    with _writable(path):
        path.mkdir(parents=True, exist_ok=True)
        if (path / LOCK).exists() and (path / LOCK).stat().st_size:
            raise InputError(f"out: {path / LOCK} belongs to another program. Name another folder.")
        lock = FileLock(path / LOCK).acquire(blocking=False)
    try:
        with lock:
            try:
                swap.tidy(path)
                yield {entry.name for entry in path.iterdir()} - {LOCK, swap.WORKSPACE, f".{CHECKPOINT}", ".hydra"}
            finally:
                with contextlib.suppress(OSError):
                    swap.tidy(path)
                with contextlib.suppress(OSError):
                    (path / LOCK).unlink()
    finally:
        with contextlib.suppress(OSError):
            path.rmdir()


def write_folder(path: Path, study: Study, text: str, result: Result, paint: Painter = paint_here) -> None:
    """Write everything aside in a claimed folder, and only then replace what an earlier run left."""
    started, contents = time.perf_counter(), Contents.of(path)
    _give_way(result, contents, study.figures)
    painting = paint(result.charts if study.figures else {}, study.figures, study.style)
    from ensemble.report.page import page

    new = contents.workspace()
    for name, table in result.tables.items():
        write_csv(table, new / f"{name}.csv")
    for name, content in {**result.texts, STUDY: text}.items():
        (new / name).write_bytes(content.encode())
    (new / ARRAYS).write_bytes(netcdf(result))
    (new / f"{contents.free_stem(DISPLAY, ['.npz'])}.npz").write_bytes(packed(result, study.style, __version__))
    drawings = painting()
    for name, drawing in drawings.items():
        for ending, image in drawing.files.items():
            (new / f"{name}.{ending}").write_bytes(image)
    result.warn(*font_warnings(drawings.values()), *edit_warnings(contents))
    images = {name: drawing.files["png"] for name, drawing in drawings.items()}
    (new / PAGE).write_text(page(result, study.scenario, text, images), "utf-8")
    result.summary["warnings"] = result.warnings
    result.summary["timings"]["writing"] = time.perf_counter() - started
    write_summary(new, result.summary)
    contents.replace_with(new)


def _give_way(result: Result, contents: Contents, formats: Sequence[str]) -> None:
    """A table or figure whose name a user's file has takes another. A refusal now would lose the finished run."""

    def free(stem: str, *endings: str) -> str:
        if (other := contents.free_stem(stem, endings)) != stem:
            ending = next(ending for ending in endings if contents.is_taken(stem + ending))
            result.warn(f"{stem}{ending} is not a file that ensemble wrote, so this run's is {other}{ending}.")
        return other

    endings = [f".{name}" for name in formats]
    result.tables = {free(name, ".csv"): table for name, table in result.tables.items()}
    result.charts = {free(name, *endings): chart for name, chart in result.charts.items()}
    texts = {Path(name): content for name, content in result.texts.items()}
    result.texts = {free(file.stem, file.suffix) + file.suffix: content for file, content in texts.items()}
