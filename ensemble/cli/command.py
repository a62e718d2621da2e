"""The `ensemble` command: a Hydra application that also takes a plain study file."""

import sys
import textwrap
from collections.abc import Sequence
from pathlib import Path

from ensemble import __version__
from ensemble.cli import process

_USAGE = """\
usage: ensemble [STUDY.yaml] [key=value ...] [-m]

  ensemble model=sveihr task=sobol n=131072
  ensemble experiment=demo
  ensemble my_study.yaml params.beta=0.4 'outputs.peak=max(I)' out=runs/a
  ensemble -m model=sveihr task=r0 params.theta=0.05,0.1,0.2

-m runs every combination of the values, --cfg job prints the study without running it, and --hydra-help lists
Hydra's own flags. --check tries each back end of this machine, and prints its agreement and its speed.
Exit status: 0 done, 1 the run failed, 2 bad input."""


def help_text() -> str:
    from ensemble import catalog
    from ensemble.study import schema

    def described(files: dict[str, Path]) -> str:
        return "\n".join(
            f"  {name:<{max(map(len, files))}}  {schema.description(path)}" for name, path in files.items()
        )

    def wrapped(names: Sequence[str]) -> str:
        return textwrap.fill(", ".join(names), 116, initial_indent="  ", subsequent_indent="  ")

    return "\n\n".join(
        [
            _USAGE,
            f"Models (model=NAME, or a .yaml, .xml or .py file):\n{wrapped(catalog.NAMES)}",
            f"Tasks (task=NAME):\n{described(schema.TASKS)}",
            f"Experiments (experiment=NAME):\n{described(schema.EXPERIMENTS)}",
            f"Keys:\n{wrapped(sorted(schema.all_keys().keys() - {'amend'}))}",
        ]
    )


def main(words: Sequence[str] | None = None) -> None:
    words = sys.argv[1:] if words is None else words
    for stream in (sys.stdout, sys.stderr):  # a log in a narrow encoding must not end a finished run
        getattr(stream, "reconfigure", lambda **_: None)(errors="backslashreplace")
    try:
        with process.sure_interrupts():  # all that is slow to import is imported in here
            if not words or {"-h", "--help"} & {*words}:
                print(help_text())
            elif "--version" in words:
                print(f"ensemble {__version__}")
            elif "--check" in words:
                from ensemble.cli.check import check

                sys.exit(check())
            else:
                sys.exit(_run(words))
    except KeyboardInterrupt:
        sys.exit(130)


def _run(words: Sequence[str]) -> int:
    with process.importing("hydra"):
        from ensemble.cli.launch import launch

    return launch(words)
