"""A workload in the forms that the peers need: a JAX function, a scalar graph, and a plain Python function."""

import functools
import math
from collections.abc import Callable, Iterable
from types import SimpleNamespace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.source import compiled, function
from benchmarks.workloads import Workload
from ensemble.arrays import Array, Namespace, Numeric, Tree
from ensemble.model.graph.nodes import Graph, Node, Scalar, reachable
from ensemble.model.graph.tracing import UnsupportedError, trace
from ensemble.model.structure import PARAM, STATE, TIME
from ensemble.model.switches import model_switches
from ensemble.solve.codegen.simplify import simplify
from ensemble.study.api import read_keys

MOST_OPERATIONS = 20_000  # past this, compilers take minutes over straight-line code

Field = Callable[[Numeric, Tree], Tree]  # dx/dt from (t, x)


class Scalars(NamedTuple):
    """The equations as graph nodes. The `rates` are computed from `y`, the `constants` and the `forcing`."""

    t: Node
    y: list[Node]
    drawn: list[Node]
    initial: list[Scalar]
    constants: list[Node]  # computed once for each draw
    forcing: list[Node]  # computed once for each time, for all draws
    rates: list[Scalar]


class Problem:
    """Draws are arrays with a row for each name in `drawn`. Values that are not drawn reach the peers as literals."""

    def __init__(self, workload: Workload) -> None:
        self.workload, self.study = workload, read_keys("simulate", workload.model, workload.keys)
        self.dynamics, self.drawn = self.study.scenario.dynamics, self.study.factors.names
        self.end, self.size = self.study.time.required_end(), len(self.dynamics.states)
        self.peak, self.final = self.span(workload.peak), self.span(workload.final)

    def draws(self, count: int) -> np.ndarray:
        unit = np.random.default_rng(0).random((count, len(self.drawn)))
        return np.array(list(self.study.factors.transform(unit.T).values()))

    def triggered(self, draws: Tree) -> Tree:
        """One draw or many, as they act while the workload's trigger is on."""
        trigger = self.workload.trigger
        factors = [trigger.factor if trigger and name == trigger.param else 1.0 for name in self.drawn]
        return (draws.T * np.array(factors)).T

    def require_smooth(self) -> None:
        if self.dynamics.events or model_switches(self.dynamics):
            raise UnsupportedError("the model switches at set times, which the peers here do not handle")

    def jax_field(self, draw: Array) -> tuple[jax.Array, Field]:
        """One draw's initial state and vector field."""
        values = self._values(draw, jnp)
        initial = jnp.array([values[state] for state in self.dynamics.states], float)
        if self.workload.equations is None:
            return initial, lambda t, x: self.dynamics.vector_field(t, x, values)
        rates = self.workload.equations(SimpleNamespace(**values), jnp)
        return initial, lambda t, x: jnp.stack(rates(t, list(self.dynamics.split(x).values()))).ravel()

    def host_field(self, draw: np.ndarray) -> tuple[np.ndarray, Field]:
        """The same for SciPy, in the form that Python runs fastest: on floats, or on arrays if there are groups."""
        values, blocks = self._values(draw.tolist(), np), len(self.dynamics.blocks)
        initial = np.array([values[state] for state in self.dynamics.states], float)
        if self.workload.equations is None:
            return initial, functools.partial(self._derived_field, draw.tolist())
        rates = self.workload.equations(SimpleNamespace(**values), np if self.dynamics.groups else math)
        if self.dynamics.groups:
            return initial, lambda t, x: np.concatenate(rates(t, x.reshape(blocks, -1)))
        return initial, lambda t, x: rates(t, x.tolist())

    @functools.cached_property
    def scalars(self) -> Scalars:
        """It raises `UnsupportedError` for a model that has no such form."""

        def start_and_rates(t: jax.Array, x: jax.Array, draw: jax.Array) -> tuple[jax.Array, jax.Array]:
            initial, field = self.jax_field(draw)
            return initial, field(t, x)

        graph = Graph()
        t, y = graph.input("t", TIME), [graph.input(state, STATE) for state in self.dynamics.states]
        drawn = [graph.input(name, PARAM) for name in self.drawn]
        initial, rates = map(list, trace(start_and_rates, t, np.array(y), drawn))
        if len(reachable(rates)) > MOST_OPERATIONS:
            raise UnsupportedError("the model is too large for straight-line code")
        if self.workload.equations is None:  # no one has simplified it by hand
            rates = simplify(rates, TIME, STATE)
        moving = [node for node in reachable(rates) if node.varies not in (PARAM, TIME)]
        used = [
            x for x in dict.fromkeys([*(arg for node in moving for arg in node.args), *rates]) if isinstance(x, Node)
        ]
        constants, forcing = ([node for node in used if node.varies == kind] for kind in (PARAM, TIME))
        return Scalars(t, y, drawn, initial, constants, forcing, rates)

    @functools.cached_property
    def _derived_field(self) -> Callable[[list[float], float, np.ndarray], Tree]:
        try:
            s = self.scalars
            rates = compiled(function("rates", {"draw": s.drawn, "t": [s.t], "y": s.y}, s.rates))["rates"]
        except UnsupportedError:
            return jax.jit(lambda draw, t, x: self.jax_field(draw)[1](t, x))
        return lambda draw, t, x: rates(draw, (t,), x.tolist())

    def _values(self, draw: Iterable[Numeric], xp: Namespace) -> dict[str, Numeric]:
        scenario, draws = self.study.scenario, dict(zip(self.drawn, draw, strict=True))
        if not self._derived:
            return scenario.nominal | draws
        values = scenario.resolve(draws, xp)
        return scenario.nominal | draws | {name: values[name] for name in self._derived}

    @functools.cached_property
    def _derived(self) -> list[str]:
        """The values that follow a drawn one."""
        scenario, drawn = self.study.scenario, set(self.drawn)
        return [name for name in scenario.nominal if name not in drawn and scenario.sources([name]) & drawn]

    def span(self, name: str) -> slice:
        """The states that add up to a quantity."""
        members = self.dynamics.blocks.get(name, (name,))
        first = self.dynamics.states.index(members[0])
        return slice(first, first + len(members))
