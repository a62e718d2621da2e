"""What a model is. Importing this package does not import JAX, so that a study can be checked at once."""

from ensemble.model.dynamics import Flow
from ensemble.model.model import Model, define_model

__all__ = ["Flow", "Model", "define_model"]
