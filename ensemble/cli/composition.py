"""Study files as Hydra configs, with their `defaults` lists.

Hydra gets a study's content from our reader, whose YAML rules are the documented ones. It reads a user's config groups
itself.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from hydra.core.config_store import ConfigStore

from ensemble.arrays import Raw
from ensemble.errors import InputError, shortened
from ensemble.files import fields
from ensemble.files.yaml_file import read_yaml
from ensemble.study import schema

OUR_GROUPS = {"task": schema.TASKS, "experiment": schema.EXPERIMENTS}
_MOST_FILES = 100


@dataclass
class Composition:
    folders: list[Path] = field(default_factory=list)  # in which the user's config groups lie
    chosen: set[str] = field(default_factory=set)  # the user's groups that a `defaults` list has an option of
    files: int = 0

    def options(self, group: str) -> list[str] | None:
        """None if there is no such config group."""
        own = [folder / group for folder in self.folders if (folder / group).is_dir()]
        if not own and group not in OUR_GROUPS:
            return None
        return [*OUR_GROUPS.get(group, ()), *sorted(file.stem for folder in own for file in folder.glob("*.yaml"))]

    def register(self, group: str, name: str, path: Path, users: Sequence[Path] = ()) -> None:
        """`users` are the files whose `defaults` lists led to this one."""
        self.files += 1
        if path.resolve() in users or self.files > _MOST_FILES:
            raise InputError(f"{path}: `defaults` leads back to the file itself, or to too many. Remove that entry.")
        content = read_yaml(path)
        listed, hydras = fields.sequence(content.pop("defaults", None), f"{path}: defaults"), content.pop("hydra", None)
        node = _as_text({key: value for key, value in schema.study_in(content, path).items() if value is not None})
        if task := node.pop("task", None):
            listed = [*listed, {"task": task}]
        entries = [self._entry(entry, path, [*users, path.resolve()]) for entry in listed]
        entries += [] if "_self_" in entries else ["_self_"]
        node["defaults"] = sorted(entries, key=lambda entry: isinstance(entry, dict) and "override " in min(entry))
        node |= {"hydra": fields.mapping(hydras, f"{path}: hydra")} if hydras else {}
        ConfigStore.instance().store(name, node, group, package="_global_")

    def register_experiments(self, text: str) -> None:
        """The shipped ones that a choice or a sweep may mean."""
        for name, path in schema.EXPERIMENTS.items():
            if name in text or "(" in text:
                Composition().register("experiment", name, path)

    def _entry(self, entry: Raw, path: Path, users: Sequence[Path]) -> str | dict[str, Raw]:
        """An entry of a `defaults` list, spelt so that it means the same wherever the study lies."""
        if entry == "_self_":
            return entry
        if isinstance(entry, str):
            file = entry.lstrip("/") if entry.lower().endswith((".yaml", ".yml")) else f"{entry.lstrip('/')}.yaml"
            places = [folder / file for folder in (path.parent, *self.folders)]
            self.register("study", name := f"base{self.files}", next(filter(Path.is_file, places), places[0]), users)
            return f"/study/{name}"
        key, option = next(iter(entry.items())) if isinstance(entry, Mapping) and len(entry) == 1 else ("", ())
        if not key or not all(isinstance(name, str | None) for name in (option if type(option) is list else [option])):
            raise InputError(f"{path}: defaults: expected a file's name or `GROUP: OPTION`, not {shortened(entry)}.")
        *words, group = key.replace(" /", " ").lstrip("/").split()
        if group in OUR_GROUPS or group.startswith("hydra/"):  # config.yaml has chosen for these already
            words = ["override"]
            self.register_experiments(str(option) if group == "experiment" else "")
        else:
            self.chosen.add(group)
            self.folders += [] if (folder := path.parent.absolute()) in self.folders else [folder]
        return {" ".join([*words, f"/{group}"]): option}


def _as_text(value: Raw) -> Raw:
    """Escape what OmegaConf would take for an interpolation."""
    if isinstance(value, Mapping):
        return {key: _as_text(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_as_text(item) for item in value]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value
