"""Millions of epidemic simulations, and the parameters that matter in them.

The names in `__all__` are the public API. JAX is imported when the first model runs, and no global setting changes.
"""

__version__ = "0.1.0"

from ensemble.errors import InputError, RunError
from ensemble.model import Flow, Model, define_model
from ensemble.report.result import Result
from ensemble.study.api import attraction, ensemble, equilibria, fit, local, morris, prcc, r0, simulate, sobol, sweep
from ensemble.study.evaluate import evaluate
from ensemble.study.models import load_model

__all__ = [
    "Flow",
    "InputError",
    "Model",
    "Result",
    "RunError",
    "attraction",
    "define_model",
    "ensemble",
    "equilibria",
    "evaluate",
    "fit",
    "load_model",
    "local",
    "morris",
    "prcc",
    "r0",
    "simulate",
    "sobol",
    "sweep",
]
