"""Handing a command line to Hydra, and taking each job back from it."""

import os
import re
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ensemble.cli import multirun
from ensemble.cli.arguments import Arguments, read_arguments
from ensemble.cli.single import run_to_folder
from ensemble.errors import InputError
from ensemble.study import schema

_ONLY_INFORMS = re.compile(r"--cfg|-c$|--info|-i$|--hydra-help|-sc$|--shell")


def launch(words: Sequence[str]) -> int:
    """The command's exit status."""
    arguments = read_arguments(words)
    if arguments.study:
        _register("study", "file", schema.read_study(arguments.study))
        arguments.overrides.insert(0, "study=file")
    for override in (override for override in arguments.overrides if override.startswith("experiment=")):
        for name, path in schema.EXPERIMENTS.items():
            if name in override or "(" in override:
                _register("experiment", name, schema.read_study(path))
    if arguments.multirun and not any(map(_ONLY_INFORMS.match, arguments.flags)):
        return multirun.run(arguments, _shared_keys(arguments), lambda extra: _call_hydra(arguments, extra))
    return _call_hydra(arguments, [])


def _register(group: str, name: str, settings: Mapping[str, Any]) -> None:
    """Hydra gets the file's content from our reader, whose YAML rules are the documented ones."""
    node = _as_text({key: value for key, value in settings.items() if value is not None})
    if task := node.pop("task", None):
        node["defaults"] = [{"override /task": task}, "_self_"]
    ConfigStore.instance().store(name, node, group, package="_global_")


def _as_text(value: Any) -> Any:
    """Escape what OmegaConf would take for an interpolation."""
    if isinstance(value, Mapping):
        return {key: _as_text(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_as_text(item) for item in value]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value


def _call_hydra(arguments: Arguments, extra: list[str]) -> int:
    application = hydra.main(config_path=str(schema.SHIPPED / "conf"), config_name="config", version_base="1.3")(_job)
    typed, sys.argv = sys.argv, ["ensemble", *arguments.flags, *arguments.overrides, *extra]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that Hydra raises its errors, and they can be told from a failed run
    try:
        application()
    except (HydraException, OmegaConfBaseException) as error:
        raise _as_input_error(error) from None
    except SystemExit as stop:
        return int(stop.code or 0)
    finally:
        sys.argv = typed
    return 0


def _shared_keys(arguments: Arguments) -> dict[str, Any]:
    """The keys that a multirun takes for itself."""
    own = [o for o in arguments.overrides if re.match(r"(study|\+\+(out|overwrite|resume|figures))=", o)]
    with hydra.initialize_config_dir(str(schema.SHIPPED / "conf"), version_base="1.3"):
        try:
            config: Any = OmegaConf.to_container(hydra.compose("config", own), resolve=True)
            return {key: config[key] for key in ("out", "overwrite", "resume", "figures")}
        except (HydraException, OmegaConfBaseException) as error:
            raise _as_input_error(error) from None


def _as_input_error(error: Exception) -> InputError:
    text = " ".join(str(error).split("\n\n")[0].split("\nConfig search path")[0].split()).replace("++", "")
    cause = f" ({str(error.__cause__).splitlines()[0]})" if error.__cause__ else ""
    if "hydra/launcher" in text:
        return InputError(f"{text}. The joblib and submitit launchers come with: pip install '.[cluster]'")
    return InputError(f"{text}{cause}. Check that key and its value; --cfg job shows the study so far.")


def _job(config: DictConfig) -> None:
    def settings() -> dict[str, Any]:
        try:
            plain: Any = OmegaConf.to_container(config, resolve=True)
        except OmegaConfBaseException as error:
            raise _as_input_error(error) from None
        return schema.with_absolute_paths(plain, Path(context.runtime.cwd))

    context = HydraConfig.get()
    if context.mode == RunMode.MULTIRUN:
        multirun.run_job(settings, context)
    else:
        sys.exit(run_to_folder(settings).status)
