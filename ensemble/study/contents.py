"""Which files in a result folder a run wrote, and so which the next run may replace. All others are the user's."""

import contextlib
import hashlib
import html
import itertools
import json
import os
import shutil
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from ensemble.arrays import Raw
from ensemble.errors import InputError
from ensemble.report.plots.style import FORMATS
from ensemble.study.checkpoint import NAME as CHECKPOINT
from ensemble.study.checkpoint import is_checkpoint
from ensemble.study.swap import WORKSPACE, Move, swap, tidy

SUMMARY, STUDY, ARRAYS, PAGE = "summary.json", "study.yaml", "results.nc", "report.html"
OF_A_RUN = (SUMMARY, STUDY, ARRAYS, PAGE, CHECKPOINT)  # names that cannot give way to a user's file
RECORDS = ".jobs"  # of a multirun that has not finished
HYDRAS_NOTES = ("multirun.yaml", "optimization_results.yaml")


def stored_summary(folder: Path) -> dict[str, Raw]:
    """Empty unless the folder has a summary that is ours."""
    with contextlib.suppress(OSError, ValueError):
        summary = json.loads((folder / SUMMARY).read_bytes())
        if isinstance(summary, dict) and {"format", "task", "warnings"} <= summary.keys():
            return summary
    return {}


def is_unfinished_multirun(folder: Path) -> bool:
    return (folder / RECORDS / "count").is_file()


def is_multirun(folder: Path) -> bool:
    return is_unfinished_multirun(folder) or stored_summary(folder).get("task") == "multirun"


def job_folders(root: Path) -> list[Path]:
    """Those of a multirun's jobs. Release 0.1.0 left an earlier multirun's further jobs behind the listed ones."""
    if not is_multirun(root):
        return []
    numbered = {int(entry.name): entry for entry in root.iterdir() if entry.name.isdecimal() and entry.is_dir()}
    count = len(stored_summary(root).get("jobs", ())) or max(numbered, default=0)
    end = next(number for number in itertools.count(count) if number not in numbered)
    return [entry for number, entry in sorted(numbered.items()) if number < end and not entry.is_symlink()]


def write_summary(folder: Path, summary: dict[str, Raw]) -> None:
    """Add the folder's files to the summary, with digests by which a later edit is known, and write it."""
    files = sorted(folder.iterdir())
    summary |= {"files": [file.name for file in files], "digests": {file.name: _digest(file) for file in files}}
    (folder / SUMMARY).write_text(json.dumps(summary, indent=1, allow_nan=False) + "\n", "utf-8")


def _digest(file: Path) -> str:
    with file.open("rb") as content:
        return hashlib.file_digest(content, "sha256").hexdigest()[:16]


@dataclass(frozen=True)
class Contents:
    folder: Path
    written: tuple[Path, ...]  # the summary first, so that the folder stops looking finished before anything else goes

    @classmethod
    def of(cls, folder: Path, jobs: int = 0) -> "Contents":
        """With the folders of the multirun that it holds, and of `jobs` that are to come."""
        inner = dict.fromkeys([*job_folders(folder), *(folder / str(number) for number in range(jobs))])
        return cls(folder, tuple(file for part in (folder, *inner) for file in _written(part)))

    def comparison(self) -> "Contents":
        """Of a multirun's files, only those that compare its jobs."""
        own = (file for file in self.written if file.parent == self.folder and file.name not in HYDRAS_NOTES)
        return Contents(self.folder, tuple(own))

    def workspace(self) -> Path:
        """An empty folder for the files that are to replace these."""
        tidy(self.folder)
        (new := self.folder / WORKSPACE / "new").mkdir(parents=True)
        return new

    def is_taken(self, name: str) -> bool:
        return os.path.lexists(self.folder / name) and self.folder / name not in self.written

    def require_free(self, names: Iterable[str]) -> None:
        if taken := next(filter(self.is_taken, names), None):
            raise InputError(
                f"out: the run would replace {self.folder / taken}, which ensemble did not write. Name another "
                "folder, or move that file."
            )

    def require_unread(self, inputs: Collection[Path]) -> None:
        for file, other in itertools.product(self.written, inputs):
            if other.exists() and file.samefile(other):
                raise InputError(f"out: the run reads {file}, and would replace it. Name another folder.")

    def free_stem(self, stem: str, endings: Sequence[str]) -> str:
        """`stem`, or else the first of STEM_2, STEM_3 … under which the user has no file."""
        stems = itertools.chain([stem], (f"{stem}_{number}" for number in itertools.count(2)))
        return next(free for free in stems if not any(self.is_taken(free + ending) for ending in endings))

    def edited(self) -> dict[str, str]:
        """The written files that were changed since, each with the name under which `replace_with` keeps it."""
        kept = {}
        for folder, files in itertools.groupby(self.written, lambda file: file.parent):
            stored = stored_summary(folder).get("digests", {})
            for file in files:
                if _was_edited(file, stored.get(file.name)):
                    name = file.relative_to(self.folder).as_posix()
                    stem = self.free_stem(f"{name.removesuffix(file.suffix)}_edited", [file.suffix])
                    kept[name] = stem + file.suffix
        return kept

    def replace_with(self, new: Path) -> None:
        """Put the files of `new`, which lies in the folder, in the place of the written ones."""
        files = sorted((file for file in new.rglob("*") if file.is_file()), key=lambda file: file == new / SUMMARY)
        arriving = [(file.relative_to(self.folder).as_posix(), file.relative_to(new).as_posix()) for file in files]
        self.require_free(name for _, name in arriving)
        kept, names = self.edited(), (file.relative_to(self.folder).as_posix() for file in self.written)
        leaving: list[Move] = [(name, kept.get(name, f"{WORKSPACE}/old/{name}")) for name in names]
        swap(self.folder, leaving + arriving)
        tidy(self.folder)
        if is_unfinished_multirun(self.folder):
            shutil.rmtree(self.folder / RECORDS, ignore_errors=True)
        for folder in {file.parent for file in self.written} - {self.folder}:
            with contextlib.suppress(OSError):
                folder.rmdir()


def edit_warnings(contents: Contents) -> list[str]:
    return [f"{name} had been edited, so it is kept as {kept}." for name, kept in contents.edited().items()]


def _written(folder: Path) -> Iterator[Path]:
    summary = stored_summary(folder)
    names = [SUMMARY, *summary.get("files", ())] if summary else []
    if is_multirun(folder):
        names += HYDRAS_NOTES
        if "files" not in summary:  # release 0.1.0 listed none
            names += [f"jobs.{ending}" for ending in ("csv", *FORMATS)]
    if is_checkpoint(folder / CHECKPOINT):
        names.append(CHECKPOINT)
    present = {file.name for file in folder.glob("*") if file.is_file()}
    return (folder / name for name in dict.fromkeys(names) if name in present)


def _was_edited(file: Path, digest: str | None) -> bool:
    with contextlib.suppress(OSError, ValueError):
        if digest:
            return _digest(file) != digest
        if file.name == STUDY:  # release 0.1.0 kept no digests, but its page quotes the study
            return f">{html.escape(file.read_text('utf-8'))}<" not in file.with_name(PAGE).read_text("utf-8")
    return False
