"""From the arguments of a public function to a study, and on to its result."""

import inspect
import typing
import weakref
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import TypeVar

from ensemble.arrays import Raw
from ensemble.errors import InputError, listed
from ensemble.model import Model
from ensemble.report.result import Result
from ensemble.study import schema
from ensemble.study.folder import model_written_out
from ensemble.study.frames import without_frames
from ensemble.study.models import ModelSpec
from ensemble.study.stored import Ran
from ensemble.study.study import Study

COMMANDS_OWN = ("out", "overwrite", "resume")

Function = TypeVar("Function", bound=Callable[..., object])
_sources: weakref.WeakKeyDictionary[Model, Raw] = weakref.WeakKeyDictionary()  # for the study.yaml of a saved result


def completes(function: Function) -> Function:
    """Spell out `**keys` in the signature. An editor reads their type, but Jupyter and `help` read only this."""
    signature = inspect.signature(function)
    *named, rest = signature.parameters.values()
    (known,) = typing.get_args(rest.annotation)
    keys = [inspect.Parameter(key, rest.KEYWORD_ONLY, default=None) for key in known.__annotations__]
    spelt = signature.replace(parameters=[*named, *keys, rest.replace(annotation=rest.empty)])
    function.__signature__ = spelt  # type: ignore[attr-defined]
    return function


def from_python(keys: Mapping[str, Raw]) -> dict[str, Raw]:
    """Keys as a study's file would give them: with no frames, and with paths that are taken from here."""
    return schema.with_absolute_paths(without_frames(keys), Path.cwd())


def refuse_commands_keys(keys: Collection[str], refused: Collection[str]) -> None:
    if found := [key for key in refused if key in keys]:
        raise InputError(
            f"{listed(found)}: only the command takes this key. A function runs its task, and writes nothing until "
            "you call result.save(FOLDER)."
        )


def run_settings(settings: Mapping[str, Raw]) -> Result:
    study = Study.read(settings)
    from ensemble.report.notebook import progress_bar
    from ensemble.study.job import run_task

    model = settings["model"]
    ran = Ran.of(study, _sources.get(model) if isinstance(model, Model) else model)
    with progress_bar(f"{study.task} of {study.model.name}") as progress:
        result = run_task(study, progress)
    result.style, result.saver = study.style, ran.save
    return result


def settings_of(task: str, model: ModelSpec, keys: Mapping[str, Raw]) -> dict[str, Raw]:
    refuse_commands_keys(keys, ("task", *COMMANDS_OWN))
    return from_python({**keys, "model": model, "task": task})


def remember_source(model: Model, source: ModelSpec) -> None:
    _sources[model] = model_written_out(from_python({"model": source})["model"], model.name)
