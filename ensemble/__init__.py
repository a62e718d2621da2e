"""Millions of epidemic simulations, and the parameters that matter in them.

The names in `__all__` are the public API. JAX is imported when the first model runs, and no global setting changes.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ensemble.errors import InputError, RunError
    from ensemble.model import Flow, Model, define_model
    from ensemble.report.result import Result
    from ensemble.study.api import (
        attraction,
        efast,
        ensemble,
        equilibria,
        fit,
        formulas,
        importance,
        local,
        morris,
        prcc,
        r0,
        shapley,
        simulate,
        sobol,
        sweep,
    )
    from ensemble.study.evaluate import evaluate
    from ensemble.study.models import load_model

__version__ = "0.1.0"
__all__ = [
    "Flow",
    "InputError",
    "Model",
    "Result",
    "RunError",
    "attraction",
    "define_model",
    "efast",
    "ensemble",
    "equilibria",
    "evaluate",
    "fit",
    "formulas",
    "importance",
    "load_model",
    "local",
    "morris",
    "prcc",
    "r0",
    "shapley",
    "simulate",
    "sobol",
    "sweep",
]
_HOMES = ("errors", "model", "report.result", "study.models", "study.api", "study.evaluate")


def __getattr__(name: str) -> object:
    """A name is imported when first used, so that the command starts at once."""
    for home in _HOMES if name in __all__ else ():
        if hasattr(module := importlib.import_module(f"{__name__}.{home}"), name):
            return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
