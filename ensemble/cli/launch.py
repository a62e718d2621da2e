"""From a command line to a single run or a multirun."""

import os
import re
import sys
from collections.abc import Sequence

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from ensemble.cli import application, multirun
from ensemble.cli.arguments import read_arguments
from ensemble.cli.single import outcome_of, run_to_folder

_ONLY_INFORMS = re.compile(r"--cfg|-c$|--info|-i$|--hydra-help|-sc$|--shell")


def launch(words: Sequence[str]) -> int:
    """The command's exit status."""
    return outcome_of(lambda: _launch(words)).status


def _launch(words: Sequence[str]) -> int:
    arguments = read_arguments(words)
    if arguments.multirun and not any(map(_ONLY_INFORMS.match, arguments.flags)):
        return multirun.run(arguments)
    return application.call(_single_job, arguments)


def _single_job(config: DictConfig) -> None:
    sys.exit(outcome_of(lambda: _run_single(config)).status)


def _run_single(config: DictConfig) -> None:
    settings, runtime = application.settings_of(config), HydraConfig.get().runtime
    if not settings["out"] and runtime.output_dir != os.path.abspath(runtime.cwd):  # hydra.run.dir is set
        settings["out"] = runtime.output_dir
    run_to_folder(settings)
