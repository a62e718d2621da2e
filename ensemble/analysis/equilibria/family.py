"""A model as a family in one or two swept values. A point `z` is the states, and then those values."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ensemble.analysis.conservation import constraints, infected_mask, initial_state
from ensemble.analysis.equilibria.axis import Axis
from ensemble.analysis.equilibria.stability import MARGIN
from ensemble.arrays import Tree
from ensemble.model.scenario import Scenario
from ensemble.model.structure import structure


class Local(NamedTuple):
    """The equations near one point. A conserved total takes the place of one state's equation, which is then bound."""

    residual: np.ndarray
    slopes: np.ndarray  # of the residual, in z
    jacobian: np.ndarray  # on the level set of the totals; only the entries of free states mean anything
    free: np.ndarray
    totals: np.ndarray  # see `Constraints.rows`

    @property
    def matrix(self) -> np.ndarray:
        return self.jacobian[self.free][:, self.free]

    def eigenvalues(self) -> np.ndarray:
        """By falling real part. One that is within rounding error of 0 is 0."""
        found, sizes = np.sort_complex(np.linalg.eigvals(self.matrix))[::-1], np.abs(self.matrix)
        return np.where(np.abs(found.real) <= 1e-3 * MARGIN * np.sqrt((sizes * sizes.T).sum()), 1j * found.imag, found)


class Family:
    def __init__(self, scenario: Scenario, axes: Sequence[Axis], known: np.ndarray) -> None:
        """`known` has some equilibria, over (equilibrium, state), which show each state's usual size."""
        dynamics = scenario.dynamics
        self.scenario, self.axes, self.size = scenario, axes, len(dynamics.states)
        self.infected, self.non_negative = infected_mask(dynamics), structure(dynamics).non_negative
        sizes = np.nan_to_num(np.abs(known))
        self.largest = sizes.max(initial=0) or 1.0
        usual = np.array([np.median(column[column > 0]) if column.any() else self.largest for column in sizes.T])
        self._floors = usual * (1e-2 if self.non_negative else 1.0)

    def at(self, z: np.ndarray) -> Local:
        with jax.enable_x64(True):
            return Local(*map(np.asarray, self._local(z)))

    def bend(self, z: np.ndarray, local: Local, weights: np.ndarray) -> np.ndarray:
        """The gradient in z of the entries of `local.matrix`, summed with these weights."""
        padded = np.zeros_like(local.jacobian)
        padded[np.ix_(local.free, local.free)] = weights
        with jax.enable_x64(True):
            return np.asarray(self._bend(z, local.totals, padded))

    def units(self, z: np.ndarray) -> np.ndarray:
        """What a change in each coordinate is measured against: its own size, and at most a tenth of an axis."""
        swept = []
        for (_, values, log), value in zip(self.axes, np.abs(z[self.size :]), strict=True):
            span = values[-1] - values[0]
            tenth = 0.1 * (value * np.log(values[-1] / values[0]) if log else span)
            swept.append(min(tenth, value + 0.01 * span * (values[0] <= 0 <= values[-1])))
        return np.concatenate([np.abs(z[: self.size]) + self._floors, swept])

    def _values(self, z: jax.Array) -> Tree:
        swept = {axis.name: z[self.size + index] for index, axis in enumerate(self.axes)}
        return {name: jnp.asarray(value, float) for name, value in self.scenario.resolve(swept, jnp).items()}

    def _rates(self, z: jax.Array) -> jax.Array:
        return self.scenario.dynamics.vector_field(0.0, z[: self.size], self._values(z))

    def _slopes(self, z: jax.Array) -> jax.Array:
        x = jax.lax.stop_gradient(z[: self.size])  # the trace is added, so that an empty state keeps its derivatives
        return jax.jacfwd(self._rates)(z.at[: self.size].add(self.scenario.dynamics.with_trace_of_infection(x) - x))

    @functools.cached_property
    def _local(self) -> Tree:
        dynamics = self.scenario.dynamics

        def local(z: jax.Array) -> Tree:
            (rows, bound), slopes = constraints(dynamics, self._values(z)), self._slopes(z)

            def gaps(z: jax.Array) -> jax.Array:
                return rows @ (z[: self.size] - initial_state(dynamics, self._values(z)))

            jacobian, free = slopes[:, : self.size], bound == 0
            residual = jnp.where(free, self._rates(z), gaps(z))
            return (
                residual,
                jnp.where(free[:, None], slopes, jax.jacfwd(gaps)(z)),
                jacobian - jacobian @ rows,
                free,
                rows,
            )

        return jax.jit(local)

    @functools.cached_property
    def _bend(self) -> Tree:
        def weighed(z: jax.Array, rows: jax.Array, weights: jax.Array) -> jax.Array:
            jacobian = self._slopes(z)[:, : self.size]
            return (weights * (jacobian - jacobian @ rows)).sum()

        return jax.jit(jax.jacfwd(weighed))
