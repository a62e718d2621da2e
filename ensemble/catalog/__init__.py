"""The built-in models. Each is one file here that defines a model of the file's name."""

import importlib
import pkgutil

from ensemble.model import Model

NAMES = tuple(module.name for module in pkgutil.iter_modules(__path__) if not module.name.startswith("_"))


def built_in(name: str) -> Model:
    return getattr(importlib.import_module(f"{__name__}.{name}"), name)
