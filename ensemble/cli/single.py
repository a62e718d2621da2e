"""One job of the command, from its settings to its result folder and exit status."""

import contextlib
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

from ensemble.arrays import Raw
from ensemble.cli import process, terminal
from ensemble.errors import InputError, RunError
from ensemble.report import painter
from ensemble.solve.runner import available_cores
from ensemble.study import checkpoint, inputs
from ensemble.study.contents import OF_A_RUN, SUMMARY, Contents, stored_summary
from ensemble.study.folder import Destination, claimed, new_folder, study_text, write_folder
from ensemble.study.study import Study


class Planned(NamedTuple):
    study: Study
    inputs: set[Path]  # the files that it reads


class Outcome(NamedTuple):
    status: int
    message: str = ""


def outcome_of(work: Callable[[], int | None], label: str = "") -> Outcome:
    """Do the work, which may give an exit status, and turn whatever may rightly stop it into one line."""
    try:
        return Outcome(work() or 0)
    except InputError as error:
        outcome = Outcome(2, str(error))
    except RunError as error:
        outcome = Outcome(1, str(error))
    except MemoryError:
        outcome = Outcome(1, "The machine ran out of memory. Lower `workers`, or keep fewer values over time.")
    except OSError as error:
        outcome = Outcome(1, f"Cannot write the results: {error.strerror or error}. Mend that, and run again.")
    terminal.say(f"error: {label}{': ' if label else ''}{outcome.message}")
    return outcome


def read_with_inputs(settings: Mapping[str, Raw]) -> Planned:
    with inputs.opened_files() as opened:
        study = Study.read(settings)
    return Planned(study, opened | inputs.named_files(inputs.with_models_tables(study)))


def require_resumable(path: Path, study: Study) -> None:
    """Refuse a folder whose run, finished or not, is that of another study."""
    identity = checkpoint.fingerprint(inputs.with_models_tables(study))
    if (path / checkpoint.NAME).exists():
        checkpoint.Checkpoint(path, identity, resume=True)
    elif (path / SUMMARY).exists():
        if not isinstance(stored := stored_summary(path).get("fingerprint"), dict):
            raise InputError(f"resume: {path / SUMMARY} is not that of a single run. Name another `out`.")
        checkpoint.require_same(stored, identity, path)


def run_to_folder(settings: Mapping[str, Raw], label: str = "") -> None:
    """A job of a multirun has a `label`, and leaves the tables to the multirun's own."""
    terminal.show_log()
    destination = Destination.read(settings)
    may_replace = destination.overwrite or destination.resume
    study, reads = read_with_inputs(settings) if may_replace else (Study.read(settings), set())
    path = destination.out or new_folder(study.task)
    with claimed(path) as held:
        destination.check(path, held, can_resume=bool(held & {SUMMARY, checkpoint.NAME}))
        if destination.resume and SUMMARY in held and checkpoint.NAME not in held and not destination.overwrite:
            require_resumable(path, study)
            terminal.say(f"{label or terminal.shown_path(path)} is finished already.")
            return
        contents = Contents.of(path)
        contents.require_unread(reads)
        contents.require_free(OF_A_RUN)
        _run(study, path, destination.resume, label)


def _run(study: Study, path: Path, resume: bool, label: str) -> None:
    text, identity = study_text(study), checkpoint.fingerprint(inputs.with_models_tables(study))
    store = checkpoint.Checkpoint(path, identity, resume, study.precision)
    title = label or f"{study.task} of {study.model.name}"
    try:
        with _painter(study, label) as paint, terminal.progress(title, bar=not label) as progress:
            with process.importing("jax"):  # only now that the quick checks have passed
                from ensemble.study.job import run_task

            result = run_task(study, progress, store)
            result.summary["fingerprint"] = identity
            result.summary["timings"]["checkpoints"] = store.seconds
            if resume:
                result.summary["resumed"] = store.resumed
            write_folder(path, study, text, result, paint)
    except (KeyboardInterrupt, OSError, MemoryError):
        if store.path.exists() and not label:
            terminal.say_how_to_resume(path)
        raise
    if label:
        for warning in result.warnings:
            terminal.say(f"warning: {label}: {warning}")
    else:
        terminal.show_result(result, path)


def _painter(study: Study, label: str) -> contextlib.AbstractContextManager[painter.Painter]:
    """The jobs of a multirun share one import of Matplotlib, so only a single run gains by a second process."""
    gains = study.figures and not label and available_cores() > 1 and "matplotlib.figure" not in sys.modules
    return painter.second_process() if gains else contextlib.nullcontext(painter.paint_here)
