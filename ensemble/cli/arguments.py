"""From the command line as people type it to the one that Hydra's grammar wants."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from ensemble.arrays import Raw
from ensemble.cli.composition import OUR_GROUPS, Composition
from ensemble.errors import InputError
from ensemble.files import fields
from ensemble.files.yaml_file import parse_yaml
from ensemble.study import schema

_FLAGS_WITH_VALUE = (
    "--cfg",
    "-c",
    "--package",
    "-p",
    "--config-dir",
    "-cd",
    "--config-name",
    "-cn",
    "--config-path",
    "-cp",
)
_MULTIRUN = ("-m", "--multirun")
_OVERRIDE = re.compile(r"(\+\+|\+|~)?([^=]+)(?:=(.*))?", re.DOTALL)
_SWEEP_FUNCTION = re.compile(r"(choice|range|interval|glob|sort|shuffle|tag)\(")
_ESCAPE = re.compile(r"\\[\\()\[\]{}:=, \t$]")
_TEXT_KEYS = ("out", "cluster")  # `out=007` is not the number 7


@dataclass
class Arguments:
    flags: list[str] = field(default_factory=list)
    overrides: list[str] = field(default_factory=list)

    @property
    def multirun(self) -> bool:
        return any(flag in _MULTIRUN for flag in self.flags) or "hydra.mode=MULTIRUN" in self.overrides

    def without(self, keys: str) -> "Arguments":
        """Less the overrides that begin like the pattern `keys`."""
        return replace(self, overrides=[word for word in self.overrides if not re.match(rf"[+~]*({keys})", word)])

    def unswept(self) -> "Arguments":
        """A single run with what a multirun's jobs share."""
        shared = [word for word in self.overrides if not _is_sweep(word)]
        flags = [flag for flag in self.flags if flag not in _MULTIRUN]
        return replace(self, flags=flags, overrides=shared).without("hydra.mode=")


def read_arguments(words: Sequence[str]) -> Arguments:
    """The study files that it names are handed to Hydra on the way."""
    arguments, typed, remaining = Arguments(), [], iter(words)
    study = None
    for word in remaining:
        if (key := word.lstrip("-").partition("=")[0]) in schema.all_keys() and word.startswith("-"):
            raise InputError(f"{word}: keys take no dashes. Write {key}=VALUE.")
        if word.startswith("-"):
            arguments.flags += [word, *([next(remaining, "")] if word in _FLAGS_WITH_VALUE else [])]
        elif arguments.flags[-1:] in (["--info"], ["-i"]) and word.replace("-", "").isalpha():
            arguments.flags.append(word)
        elif word.startswith("hydra.mode="):
            arguments.overrides.append(word)
        elif ("=" in word or word.startswith("~")) and not _is_study(word):
            typed.append(word)
        elif study is not None:
            raise InputError(
                f"{word}: expected key=value, since the study is already {study}. Quote a value with spaces."
            )
        else:
            study = _study_path(word)
    composition = Composition(_config_dirs(arguments.flags))
    if study:
        arguments.overrides[:0] = overrides_for(study, composition)
    arguments.overrides += [_for_hydra(word, arguments.multirun, composition) for word in typed]
    return arguments


def overrides_for(study: Path, composition: Composition) -> list[str]:
    """Hand Hydra a study's file, and give the overrides that choose it."""
    composition.register("study", "file", study)
    folders = ",".join(quoted(f"file://{folder}") for folder in composition.folders)
    return ["study=file", *([f"hydra.searchpath=[{folders}]"] if composition.chosen else [])]


def _is_sweep(override: str) -> bool:
    try:
        return OverridesParser.create().parse_override(override).is_sweep_override()
    except HydraException:  # Hydra itself will say what is wrong with it
        return False


def _config_dirs(flags: Sequence[str]) -> list[Path]:
    words = [word for flag in flags for word in (flag.split("=", 1) if flag.startswith("-") else [flag])]
    folders = [Path(word).absolute() for flag, word in itertools.pairwise(words) if flag in ("--config-dir", "-cd")]
    if missing := [folder for folder in folders if not folder.is_dir()]:
        raise InputError(f"--config-dir: there is no folder {missing[0]}. Check the path.")
    return folders[-1:]  # as Hydra has it


def _is_study(word: str) -> bool:
    try:
        return word.lower().endswith((".yaml", ".yml")) and Path(word).expanduser().is_file()
    except (OSError, RuntimeError):
        return False


def _study_path(word: str) -> Path:
    for group, names in OUR_GROUPS.items():
        if word in names and not Path(word).is_file():
            raise InputError(f"{word}: there is no such study file. Did you mean {group}={word}?")
    return Path(word).expanduser()


def _for_hydra(word: str, multirun: bool, composition: Composition) -> str:
    if not (match := _OVERRIDE.fullmatch(word)):
        raise InputError(f"{word}: expected key=value.")
    prefix, key, value = match.groups()
    path = key.split(".")
    if re.match(r"hydra[./]", key):
        return word
    if value is not None and (choice := _group_choice(key, value, multirun, composition)):
        return choice
    schema.check_key(path)
    if not re.fullmatch(r"[A-Za-z0-9_.-]+", key):
        raise InputError(f"{key}: Hydra cannot take this name as a key on the command line. Set it in a study file.")
    if prefix == "~":
        value = "null"
    if path[0] in ("uncertain", "outputs") and len(path) > 1:
        key = f"amend.{key}"
    if not value:
        raise InputError(f"{word}: the value is missing. Write {'.'.join(path)}=VALUE, with no space around the =.")
    return f"++{key}={_value_for_hydra(key, value, multirun)}"


def _group_choice(key: str, value: str, multirun: bool, composition: Composition) -> str | None:
    """The override, if it chooses from a config group. A user's group may have a key's name, such as `model`."""
    group = key.partition("@")[0]
    if (options := composition.options(group)) is None:
        return None
    names = [name.strip("'\"[] ") for name in value.split(",") if "(" not in value and name != "null"]
    if group not in OUR_GROUPS and group in schema.all_keys() and not {*names} & {*options}:
        return None
    for name in names:
        fields.choice(name, key, options, group)
    if len(_split(value)) > 1 and not multirun:
        raise InputError(f"{key}: several values need a multirun. Add -m.")
    composition.register_experiments(value if group == "experiment" else "")
    return f"{'' if key in (*OUR_GROUPS, *composition.chosen) else '+'}{key}={value}"


def _value_for_hydra(key: str, value: str, multirun: bool) -> str:
    """The value as it is if Hydra's grammar takes it as meant, or else with the parts quoted that need it."""
    if key in _TEXT_KEYS and value != "null" and value[0] not in "'\"":
        return quoted(value)
    escaped = _with_backslashes_kept(value)
    try:
        override = OverridesParser.create().parse_override(f"key={escaped}")
    except (HydraException, RecursionError):
        override = None
    pieces = _split(value)
    if override is not None and (multirun or not override.is_sweep_override()):
        return escaped
    is_text = key.startswith("data.") or schema.FILE.search(value)  # which may hold commas
    if not multirun and (_SWEEP_FUNCTION.match(value) or (len(pieces) > 1 and not is_text)):
        raise InputError(
            f"{key.removeprefix('amend.')}: `{value}` is several values. Add -m, or write a decimal with a point."
        )
    if not multirun:
        pieces = [value]
    return ",".join(
        _spelt(parse_yaml(piece, key)) if piece.startswith(("[", "{")) else quoted(piece) for piece in pieces
    )


def _with_backslashes_kept(value: str) -> str:
    """A backslash that escapes nothing in Hydra's grammar shows a Windows path, and in that none is an escape."""
    is_path = "\\" in _ESCAPE.sub("", value) and not {"'", '"'} & {*value}
    return value.replace("\\", "\\\\") if is_path else value


def _split(value: str) -> list[str]:
    """Cut at the commas outside brackets."""
    pieces, depth = [""], 0
    for character in value:
        depth += (character in "([{") - (character in ")]}")
        if character == "," and depth == 0:
            pieces.append("")
        else:
            pieces[-1] += character
    return pieces


def quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _spelt(value: Raw) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_spelt, value))}]"
    if isinstance(value, dict):
        return f"{{{','.join(f'{name}:{_spelt(item)}' for name, item in value.items())}}}"
    return quoted(value) if isinstance(value, str) else "null" if value is None else str(value).lower()
