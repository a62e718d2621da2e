"""A model's rates and their derivatives at single points, for checks that NumPy then makes."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from ensemble.model.dynamics import Arrays, Dynamics


class Slopes(NamedTuple):
    whole: np.ndarray  # the Jacobian of the equations
    new: np.ndarray  # that of the new infections
    rates: np.ndarray

    @property
    def transitions(self) -> np.ndarray:
        """The Jacobian of all other movement."""
        return self.whole - self.new


def slopes_at(dynamics: Dynamics, x: np.ndarray, values: Arrays) -> Slopes:
    """At the state `x`, with the rates of t = 0."""
    with jax.enable_x64(True):
        (whole, new), rates = _compiled(dynamics)(x, np.array([values[name] for name in dynamics.params], float))
    return Slopes(np.asarray(whole), np.asarray(new), np.asarray(rates))


@functools.lru_cache(maxsize=64)
def _compiled(dynamics: Dynamics) -> jax.stages.Wrapped:
    def rates(x: jax.Array, numbers: jax.Array) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
        p = {name: numbers[index] for index, name in enumerate(dynamics.params)}
        whole, new = dynamics.vector_field(0.0, x, p), dynamics.new_infections(0.0, dynamics.split(x), p)
        return (whole, dynamics.join(new)), whole

    return jax.jit(jax.jacfwd(rates, has_aux=True))
