"""The Hydra application: handing it study files and a command line, and taking each job's settings back."""

import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ensemble.arrays import Raw
from ensemble.cli.arguments import Arguments
from ensemble.errors import InputError
from ensemble.study import schema

Found = TypeVar("Found")


def call(job: Callable[[DictConfig], object], arguments: Arguments, *more: str) -> int:
    """Have Hydra call `job` for each job of the command line. Gives the status with which one exited, or else 0."""
    application = hydra.main(config_path=str(schema.SHIPPED / "conf"), config_name="config", version_base="1.3")(job)
    typed, sys.argv = sys.argv, ["ensemble", *arguments.flags, *arguments.overrides, *more]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that Hydra raises its errors, and they can be told from a failed run
    try:
        application()
    except (HydraException, OmegaConfBaseException) as error:
        raise as_input_error(error) from None
    except SystemExit as stop:
        return int(stop.code or 0)
    finally:
        sys.argv = typed
    return 0


def for_each(work: Callable[[DictConfig], Found], arguments: Arguments, *more: str) -> list[Found | InputError]:
    """What `work` gives for each job, in this process. Its error is kept from Hydra, which would add a line to it."""
    found: list[Found | InputError] = []

    def job(config: DictConfig) -> None:
        try:
            found.append(work(config))
        except InputError as error:
            found.append(error)

    if call(job, arguments, *more):
        raise InputError("Hydra cannot read this command line. --hydra-help lists its flags.")
    return found


def settings_of(config: DictConfig, *keys: str) -> dict[str, Raw]:
    """A job's settings as plain values with absolute paths; all of them, unless `keys` are given."""
    try:
        plain: Raw = OmegaConf.to_container(OmegaConf.masked_copy(config, list(keys)) if keys else config, resolve=True)
    except OmegaConfBaseException as error:
        raise as_input_error(error) from None
    return schema.with_absolute_paths(plain, Path(HydraConfig.get().runtime.cwd))


def as_input_error(error: Exception) -> InputError:
    text = " ".join(str(error).split("\n\n")[0].split("\nConfig search path")[0].split()).replace("++", "")
    cause = f" ({str(error.__cause__).splitlines()[0]})" if error.__cause__ else ""
    if "hydra/launcher" in text:
        return InputError(f"{text}. The joblib and submitit launchers come with: pip install '.[cluster]'")
    if "hydra/sweeper" in text:
        return InputError(f"{text}. The Optuna sweeper comes with: pip install '.[optuna]'")
    return InputError(f"{text}{cause}. Check that key and its value; --cfg job shows the study so far.")
