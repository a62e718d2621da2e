"""One job of the command, from its settings to its result folder and exit status."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ensemble.cli import terminal
from ensemble.errors import InputError, RunError
from ensemble.study import checkpoint
from ensemble.study.folder import SUMMARY, Folder, check_free, claimed, new_folder, study_text
from ensemble.study.study import Study


class Outcome(NamedTuple):
    status: int
    message: str = ""


def run_to_folder(settings: Callable[[], dict[str, Any]], label: str = "") -> Outcome:
    """A job of a multirun has a `label`, and leaves the tables to the multirun's own."""
    terminal.show_log()
    try:
        _run(Study.read(settings()), label)
    except InputError as error:
        outcome = Outcome(2, str(error))
    except RunError as error:
        outcome = Outcome(1, str(error))
    except MemoryError:
        outcome = Outcome(1, "The machine ran out of memory. Lower `workers`, or keep fewer values over time.")
    except OSError as error:
        outcome = Outcome(1, f"Cannot write the results: {error.strerror or error}. Mend that, and run again.")
    else:
        return Outcome(0)
    terminal.say(f"error: {label}{': ' if label else ''}{outcome.message}")
    return outcome


def _run(study: Study, label: str) -> None:
    settings, text, identity = study.settings, study_text(study), checkpoint.fingerprint(study.settings)
    if settings["resume"] and not settings["out"]:
        raise InputError("resume: name the unfinished run's folder too, with out=PATH.")
    path = Path(settings["out"]) if settings["out"] else new_folder(study.task)
    with claimed(path) as held:
        check_free(path, held, settings)
        if settings["resume"] and SUMMARY in held and checkpoint.NAME not in held and not settings["overwrite"]:
            checkpoint.require_same(_stored_fingerprint(path), identity, path)
            terminal.say(f"{terminal.shown_path(path)} is finished already.")
            return
        store = checkpoint.Checkpoint(path, identity, settings["resume"])
        from ensemble.study.job import run_task  # JAX is imported only now that the quick checks have passed

        try:
            with terminal.progress(label or f"{study.task} of {study.model.name}", bar=not label) as progress:
                result = run_task(study, progress, store)
                result.summary["fingerprint"] = identity
                result.summary["timings"]["checkpoints"] = store.seconds
                if settings["resume"]:
                    result.summary["resumed"] = store.resumed
                Folder(path).write(study, text, result)
        except (KeyboardInterrupt, OSError, MemoryError):
            if store.path.exists():
                terminal.say(
                    f"Stopped. To carry on, repeat the command with: resume=true out={terminal.shown_path(path)}"
                )
            raise
    if label:
        for warning in result.warnings:
            terminal.say(f"warning: {label}: {warning}")
    else:
        terminal.show_result(result, path)


def _stored_fingerprint(path: Path) -> Mapping[str, str]:
    try:
        return dict(json.loads((path / SUMMARY).read_text("utf-8"))["fingerprint"])
    except (ValueError, KeyError, TypeError):
        raise InputError(f"resume: {path / SUMMARY} is not that of a single run. Name another `out`.") from None
