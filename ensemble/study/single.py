"""One job of the command, from its settings to its result folder and exit status."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from ensemble.errors import InputError, RunError
from ensemble.study import terminal
from ensemble.study.folder import Folder, check_free, claimed, new_folder, study_text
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
        outcome = Outcome(
            1, f"Cannot write the results: {error.strerror or error}. Mend that, and rerun with resume=true."
        )
    else:
        return Outcome(0)
    terminal.say(f"error: {label}{': ' if label else ''}{outcome.message}")
    return outcome


def _run(study: Study, label: str) -> None:
    settings, text = study.settings, study_text(study)
    path = Path(settings["out"]) if settings["out"] else new_folder(study.task)
    with claimed(path) as held:
        check_free(path, held, settings)
        # JAX is imported only now that the quick checks have passed.
        from ensemble.solve.runner import Runner
        from ensemble.study.job import run_task

        with terminal.progress(label or f"{study.task} of {study.model.name}", bar=not label) as progress:
            result = run_task(study, Runner(study.workers, progress))
            Folder(path).write(study, text, result)
    if not label:
        terminal.show_result(result, path)
