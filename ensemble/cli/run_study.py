"""`run`: a study from Python, read as the command reads it. It lies here because a study may need Hydra."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Unpack

from ensemble.arrays import Raw
from ensemble.errors import InputError, shortened, unknown
from ensemble.files import fields
from ensemble.files.yaml_file import read_yaml
from ensemble.report.result import Result
from ensemble.study import schema
from ensemble.study.calls import COMMANDS_OWN, completes, from_python, refuse_commands_keys, run_settings
from ensemble.study.keys import AnyKeys

_REPLACED_WHOLE = ("model", "draws")
_TABLE = {"file", "values"}


@completes
def run(study: str | os.PathLike[str] | Mapping[str, Raw], **keys: Unpack[AnyKeys]) -> Result:
    """Run any study, with some of its keys changed. Nothing is written until you call `Result.save`.

    Args:
        study: A study's YAML file, a mapping of the same keys, or the name of a shipped experiment. Its `out`,
            `overwrite` and `resume` are ignored.
        **keys: Any of a study's keys, `task` and `model` among them. As on the command line, a mapping changes only
            the entries that it names, and None removes an entry of `uncertain` or `outputs`. A list replaces the
            study's.

    Returns:
        The result of the study's task.

    Example:
        ```python
        study = {"model": "sir", "task": "sobol", "params": {"N": 1e5}}
        result = ensemble.run(study, n=256, outputs={"day": "argmax(I)"})
        result.figure("sobol")
        ```
    """
    refuse_commands_keys(keys, COMMANDS_OWN)
    settings = {key: value for key, value in _settings(study, keys.get("task")).items() if key not in COMMANDS_OWN}
    for key, value in from_python(keys).items():
        if key in ("uncertain", "outputs") and value is not None:
            settings["amend"] = _changed(settings.get("amend"), {key: fields.mapping(value, key)})
        else:
            settings[key] = value if key in _REPLACED_WHOLE else _changed(settings.get(key), value)
    return run_settings(settings)


def _changed(old: Raw, new: Raw) -> Raw:
    if not isinstance(old, Mapping):
        return new
    if not isinstance(new, Mapping):  # a path in place of a table keeps that table's other keys
        return _changed(old, {"file": new}) if isinstance(new, str) and _TABLE & old.keys() else new
    kept = {key: value for key, value in old.items() if not (key in _TABLE and _TABLE & new.keys())}
    return kept | {key: _changed(kept.get(key), value) for key, value in new.items()}


def _settings(study: Raw, task: str | None) -> dict[str, Raw]:
    if isinstance(study, Mapping):
        return schema.study_in(from_python(study), Path("study"))
    if not isinstance(study, str | os.PathLike):
        raise InputError(f"run: {shortened(study)} is not a study. Give a file, or a mapping such as {{'model': …}}.")
    if not (path := Path(study).expanduser()).is_file() and not path.suffix:
        if str(study) not in schema.EXPERIMENTS:
            raise unknown("run", "study file or experiment", study, schema.EXPERIMENTS)
        path = schema.EXPERIMENTS[str(study)]
    content = read_yaml(path)
    content.pop("hydra", None)
    return _composed(path, task) if "defaults" in content else schema.study_in(content, path)


def _composed(path: Path, task: str | None) -> dict[str, Raw]:
    """A study with a `defaults` list. The caller may be a Hydra application itself, so its Hydra is put back."""
    import hydra
    from hydra.core.global_hydra import GlobalHydra
    from hydra.errors import HydraException
    from omegaconf import OmegaConf
    from omegaconf.errors import OmegaConfBaseException

    from ensemble.cli.application import as_input_error
    from ensemble.cli.arguments import overrides_for
    from ensemble.cli.composition import Composition

    overrides = overrides_for(path, Composition())
    overrides += [f"task={fields.choice(task, 'task', schema.TASKS, 'task')}"] if task else []
    callers = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        with hydra.initialize_config_dir(str(schema.SHIPPED / "conf"), version_base="1.3"):
            plain: Raw = OmegaConf.to_container(hydra.compose("config", overrides), resolve=True)
    except (HydraException, OmegaConfBaseException) as error:
        raise as_input_error(error) from None
    finally:
        GlobalHydra.instance().hydra = callers
    return schema.with_absolute_paths(plain, Path.cwd())
