"""Millions of epidemic simulations, and the parameters that matter in them.

The names in `__all__` are the public API. JAX is imported when the first model runs, and no global setting changes.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ensemble.cli.run_study import run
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
        load_model,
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
    from ensemble.study.jax_function import as_jax
    from ensemble.study.stored import load

__version__ = "0.2.0"
__all__ = [
    "Flow",
    "InputError",
    "Model",
    "Result",
    "RunError",
    "as_jax",
    "attraction",
    "define_model",
    "efast",
    "ensemble",
    "equilibria",
    "evaluate",
    "fit",
    "formulas",
    "importance",
    "load",
    "load_model",
    "local",
    "morris",
    "prcc",
    "r0",
    "run",
    "shapley",
    "simulate",
    "sobol",
    "sweep",
]
_HOMES = {  # the others are in study.api
    **dict.fromkeys(["Flow", "Model", "define_model"], "model"),
    **dict.fromkeys(["InputError", "RunError"], "errors"),
    "Result": "report.result",
    "as_jax": "study.jax_function",
    "evaluate": "study.evaluate",
    "load": "study.stored",
    "run": "cli.run_study",
}


def __getattr__(name: str) -> object:
    """A name is imported when first used, so that the command starts at once."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES.get(name, 'study.api')}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
