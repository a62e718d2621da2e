"""The keys that a study may have, as conf/ declares them, and reading a study's file. Nothing here imports JAX."""

import copy
import functools
import os
import re
from collections.abc import Mapping
from pathlib import Path

from ensemble.arrays import Raw
from ensemble.errors import InputError, unknown
from ensemble.files import fields
from ensemble.files.yaml_file import read_yaml

_PACKAGE = Path(__file__).parents[1]
SHIPPED = _PACKAGE / "shipped" if (_PACKAGE / "shipped").is_dir() else _PACKAGE.parent  # a wheel, or a clone
TASKS = {path.stem: path for path in sorted((SHIPPED / "conf/task").glob("*.yaml"))}
EXPERIMENTS = {path.stem: path for path in sorted((SHIPPED / "experiments").glob("*.yaml"))}

# Where and how a run is carried out changes none of its numbers.
CIRCUMSTANCES = ("out", "overwrite", "resume", "workers", "cluster", "objective")
WITHOUT_EFFECT = (*CIRCUMSTANCES, "figures", "figure")  # on the numbers
FILE = re.compile(r"\.(ya?ml|xml|sbml|csv|tsv|xlsx|nc|py(:\w+)?)$", re.IGNORECASE)


def description(path: Path) -> str:
    """The first comment of a task's or an experiment's file."""
    lines = path.read_text("utf-8").splitlines()
    return next((line[2:] for line in lines if line.startswith("# ") and "@package" not in line), "")


@functools.cache
def _declared(task: str | None) -> dict[str, Raw]:
    content = read_yaml(TASKS[task] if task else SHIPPED / "conf/config.yaml")
    return {key: value for key, value in content.items() if key not in ("defaults", "hydra")}


@functools.cache
def all_keys() -> dict[str, Raw]:
    """Every key with its default. A study may keep one task's keys while it runs another."""
    return {key: value for task in (*TASKS, None) for key, value in _declared(task).items()}


def own_keys(task: str) -> list[str]:
    return [key for key in _declared(task) if key not in _declared(None) and key != "task"]


def check_key(path: list[str]) -> None:
    """Refuse a dotted key that conf/ does not declare. Below an empty or null default, any key may stand."""
    level: Raw = all_keys()
    for depth, key in enumerate(path):
        if not isinstance(level, dict) or not level:
            return
        if key not in level:
            raise unknown(".".join(path[: depth + 1]), "key", key, level)
        level = level[key]


def completed(given: Mapping[str, Raw]) -> dict[str, Raw]:
    """The settings with the defaults filled in, and the other tasks' keys checked and dropped."""
    task = fields.choice(given.get("task") or "simulate", "task", TASKS, "task")
    settings = copy.deepcopy(_declared(None) | _declared(task))
    for key, value in given.items():
        check_key([key])
        if isinstance(all_keys()[key], dict) and all_keys()[key]:
            value = fields.mapping(value, key)
            for inner in value:
                check_key([key, inner])
            value = settings.get(key, {}) | {inner: item for inner, item in value.items() if item is not None}
        if key in settings and value is not None:
            settings[key] = value
    return settings


def read_study(path: Path) -> dict[str, Raw]:
    """A study file's settings, with its paths made absolute."""
    return study_in(read_yaml(path), path)


def study_in(content: Mapping[str, Raw], path: Path) -> dict[str, Raw]:
    if "states" in content and "model" not in content:
        raise InputError(f"{path}: this is a model, not a study. Run it as: ensemble model={path} task=simulate")
    try:
        completed(content)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return with_absolute_paths(content, path.parent)


def existing_file(value: Raw) -> str | None:
    """The file that a value names, once `with_absolute_paths` has been applied. MODEL.py:NAME names MODEL.py."""
    if not isinstance(value, str) or not os.path.isabs(value):
        return None
    path = value.rpartition(":")[0] if ".py:" in value else value
    return path if os.path.isfile(path) else None


def with_absolute_paths(settings: Mapping[str, Raw], folder: Path) -> dict[str, Raw]:
    """The settings, with each path taken from `folder`. Text under other keys stays text, whatever it looks like."""

    def visit(value: Raw, keys: tuple[str, ...]) -> Raw:
        if isinstance(value, Mapping):
            return {key: visit(item, (*keys, key)) for key, item in value.items()}
        if isinstance(value, list):
            return [visit(item, (*keys, "[]")) for item in value]
        if isinstance(value, os.PathLike) or (isinstance(value, str | int | float) and _is_path(keys, str(value))):
            return os.path.abspath(folder / os.path.expanduser(str(value)))
        return value

    return visit(settings, ())


def _is_path(keys: tuple[str, ...], text: str) -> bool:
    match keys:
        case ("data" | "draws", "where" | "values" | "sheet", *_):
            return False
        case ("out" | "draws" | "data",) | ("data" | "draws", "file") | ("data" | "strata" | "inputs", _, "file"):
            return True
        case ("model",) | ("data" | "inputs", _) | ("strata", "contacts" | "travel"):
            return bool(FILE.search(text))
        case ("cluster",):
            return text.lower().endswith(".json")  # a scheduler file
        case ("model", "inputs", *_):
            return _is_path(keys[1:], text)
        case ("scenarios", _, "inputs", *_):
            return _is_path(keys[2:], text)
    return False
