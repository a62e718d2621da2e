"""Programs whose results are plain to see."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp

from ensemble.solve.branching import rarely
from ensemble.solve.program import Loopless


@dataclass(frozen=True)
class Calls(Loopless):
    function: Callable
    inputs = ("x", "y")

    def finish(self, values, carry, t):
        return [self.function(values["x"], values["y"])]


def Product():
    return Calls(jnp.multiply)


@dataclass(frozen=True)
class Ticks:
    """A clock that ticks every `x`, and counts its ticks, and those of them that are multiples of `y`."""

    inputs = ("x", "y")

    def start(self, values):
        return jnp.zeros(()), jnp.zeros(())

    def advance(self, values, carry, t0, t1):
        def tick(carry):
            ticks = carry[0] + 1
            return ticks, rarely(jnp.fmod(ticks, values["y"]) == 0, lambda count: count + 1, carry[1])

        due = (carry[0] + 1) * values["x"] <= t1
        return rarely(due, tick, carry), due

    def observe(self, values, carry, t):
        return [carry[0], t]

    def finish(self, values, carry, t):
        return list(carry)


@dataclass(frozen=True)
class Scaling(Loopless):
    """Multiplies `x` by `y` in each step."""

    inputs = ("x", "y")

    def start(self, values):
        return values["x"]

    def advance(self, values, carry, t0, t1):
        return carry * values["y"], None

    def finish(self, values, carry, t):
        return [carry]
