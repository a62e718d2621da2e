"""Hydra's multiruns."""

from typing import Any


def run(*args: Any) -> int:
    raise NotImplementedError


def run_job(*args: Any) -> None:
    raise NotImplementedError
