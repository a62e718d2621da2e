"""The ways to take a step, one to a file. `base` says what a method is. Nothing here imports JAX."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ensemble.solve.methods.base import Method

NAMES = ("rk4", "taylor", "runge_kutta", "stiff")


def method_for(name: str, rtol: float) -> "Method":
    """The method of that name, as it suits this accuracy."""
    return importlib.import_module(f"{__name__}.{name}").for_accuracy(rtol)
