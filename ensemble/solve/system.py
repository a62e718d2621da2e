"""What a method integrates: one smooth equation z' = F(t, z), for the length of a step.

z holds the states, and after them *passengers*, on which nothing depends: the integrals, the quantities whose peaks are
wanted, and the fences of `pieces`. So a method's error control and its interpolant cover all of them alike.
"""

import functools
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ensemble.arrays import Numeric
from ensemble.model.dynamics import Arrays, Dynamics, stack
from ensemble.model.expressions.tree import Call, Expression, Name, Number, call, walk
from ensemble.model.graph.formula import Formula
from ensemble.model.graph.nodes import Graph, Node, Scalar, apply, reachable, substitute, varies_with
from ensemble.model.graph.series import derivatives
from ensemble.model.graph.tracing import UnsupportedError, trace
from ensemble.model.structure import PARAM, STATE, TIME
from ensemble.model.switches import has_hidden_jumps
from ensemble.solve.codegen.simplify import simplify
from ensemble.solve.pieces import JUMP, SMOOTH, Pieces, Slide
from ensemble.solve.timeline import Definitions, at_time

log = logging.getLogger(__name__)

MAX_GRAPH_STATES, MAX_GRAPH_OPERATIONS = 400, 20_000  # past these, a model stays in the arrays that it was written in


@dataclass(frozen=True)
class Equations:
    """A model, and what else must be followed along its course. `names` are those of the values that they may use."""

    dynamics: Dynamics
    names: tuple[str, ...]
    integrands: tuple[Expression, ...] = ()
    watched: tuple[Expression, ...] = ()
    conditions: tuple[Expression, ...] = ()  # whose switches are to be located too
    flowing: Definitions = ()

    def rates(self, t: Numeric, x: jax.Array, p: Arrays) -> jax.Array:
        """Those of the states, and then the integrands."""
        rates = self.dynamics.vector_field(t, x, at_time(self.flowing, t, p))
        return jnp.concatenate([rates, self.measure(self.integrands, t, x, p)])

    def measure(self, quantities: Sequence[Expression], t: Numeric, x: jax.Array, p: Arrays) -> jax.Array:
        y, p = self.dynamics.split(x), at_time(self.flowing, t, p)
        return stack([self.dynamics.measure(quantity, t, y, p) for quantity in quantities])


class Piece(NamedTuple):
    """All that is fixed when a step begins."""

    t: jax.Array
    z: jax.Array
    p: Arrays
    modes: jax.Array  # those of the switches, and then `sliding`
    sliding: jax.Array
    fences: jax.Array  # the rows low, high and size


@functools.lru_cache(maxsize=64)
def system_of(equations: Equations) -> "System":
    try:
        return GraphSystem(equations)
    except UnsupportedError as reason:
        log.debug("The model has no scalar graph, because %s.", reason)
        return System(equations)


class System:
    """Any JAX model. Its own switches are not known, so only the error control can find them."""

    slides: Sequence[Slide] = ()

    def __init__(self, equations: Equations) -> None:
        self.equations, names = equations, equations.dynamics.states
        self.states, self.carried = len(names), len(names) + len(equations.integrands)
        own_rows: dict[Expression, int] = {Name(name): row for row, name in enumerate(names)}
        self.riders = [quantity for quantity in equations.watched if quantity not in own_rows]
        self.rows = own_rows | {quantity: row for row, quantity in enumerate(self.riders, self.carried)}
        self.first_fence = self.carried + len(self.riders)
        parts = (part for condition in equations.conditions for part in walk(condition))
        self._compared = [p.args for p in parts if isinstance(p, Call) and p.function in ("<", "<=", ">", ">=")]
        self._ridden = [*self.riders, *(call("+", a, call("neg", b)) for a, b in self._compared)]
        # What each fence would do to RK4 on a grid: see `pieces`.
        self.smoothness = np.full(len(self._compared), float(JUMP))

    @property
    def size(self) -> int:
        return self.first_fence + len(self.smoothness)

    @property
    def operations(self) -> int:
        """Those of F; here a guess."""
        return 20 * self.size

    def cancelling(self, piece: Piece) -> jax.Array:
        """For each row that follows a difference, the size of its terms. The rest get 0."""
        sizes = [cancelling_terms(quantity) for quantity in (*self.equations.integrands, *self.riders)]
        found = self.equations.measure(sizes, piece.t, piece.z[: self.states], piece.p)
        return jnp.pad(found, (self.states, self.size - self.first_fence))

    def begin(self, t: jax.Array, y: jax.Array, p: Arrays, arrived: jax.Array) -> Piece:
        """`y` has the states and integrals. `arrived` flags the surfaces that the solution may be sliding along."""
        measure = functools.partial(self.equations.measure, t=t, x=y[: self.states], p=p)
        z = jnp.concatenate([y, measure(self._ridden)])
        gaps = z[self.first_fence :]
        sizes = measure([call("+", call("abs", a), call("abs", b)) for a, b in self._compared])
        fences = jnp.stack([jnp.where(gaps < 0, -jnp.inf, 0.0), jnp.where(gaps > 0, jnp.inf, 0.0), sizes])
        return Piece(t, z, p, jnp.zeros(0), arrived, jax.lax.stop_gradient(fences))

    def rates(self, piece: Piece, t: jax.Array, z: jax.Array) -> jax.Array:
        rates = self.equations.rates(t, x := z[: self.states], piece.p)
        if not self._ridden:
            return rates
        measure = functools.partial(self.equations.measure, self._ridden, p=piece.p)
        return jnp.concatenate([rates, jax.jvp(measure, (t, x), (jnp.ones_like(t), rates[: self.states]))[1]])


class GraphSystem(System):
    """A model with a scalar graph. `field` is F, as nodes of `t`, of `z` and of what a piece fixes."""

    def __init__(self, equations: Equations) -> None:
        super().__init__(equations)
        if self.states > MAX_GRAPH_STATES:
            raise UnsupportedError("it has too many states")
        self.graph = graph = Graph()
        self.t, x = graph.input("t", TIME), [graph.input(row, STATE) for row in range(self.states)]
        p = {name: graph.input(name, PARAM) for name in equations.names}

        def traced(t: jax.Array, x: jax.Array, p: Arrays) -> jax.Array:
            measured = equations.measure([*self.riders, *equations.conditions], t, x, p)
            return jnp.concatenate([equations.rates(t, x, p), measured])

        self.pieces = pieces = Pieces(graph, list(trace(traced, self.t, np.array(x), p)))
        del pieces.roots[self.first_fence :]
        if len(reachable(pieces.roots)) > MAX_GRAPH_OPERATIONS:
            raise UnsupportedError("it is too large")
        pieces.allow_sliding(self.t, x)
        self.slides, self._compared, self._ridden = pieces.slides, [], self.riders
        hidden = has_hidden_jumps(equations.dynamics)  # a grid ends its steps on the other corners in time
        seen = [fence.smoothness if hidden or varies_with(fence.value) & STATE else SMOOTH for fence in pieces.fences]
        self.smoothness = np.array(seen, float)
        roots = simplify([*pieces.roots, *(fence.value for fence in pieces.fences)], TIME, STATE)
        rates, self.passengers = roots[: self.carried], roots[self.carried :]
        self.field = rates + derivatives(self.passengers, {self.t: 1.0, **dict(zip(x, rates, strict=False))})
        self.z = x + [graph.input(row, STATE) for row in range(self.states, self.size)]
        self.flags = [slide.flag for slide in pieces.slides]
        self.modes = [*pieces.modes, *self.flags]
        used = set(reachable([*roots, *pieces.modes.values()]))
        self.params = [node for node in p.values() if node in used]

    @property
    def operations(self) -> int:
        return self._rates.operations

    def formula(self, outputs: Sequence[Scalar], *extra: Sequence[Node]) -> Formula:
        """One that takes `operands`, and then the `extra` inputs."""
        return Formula([[self.t], self.z, self.params, self.modes, *extra], outputs)

    def operands(self, piece: Piece, t: jax.Array, z: jax.Array) -> tuple[jax.Array, ...]:
        return t, z, stack([piece.p[node.label] for node in self.params]), piece.modes

    def begin(self, t: jax.Array, y: jax.Array, p: Arrays, arrived: jax.Array) -> Piece:
        if not self.modes:
            return super().begin(t, y, p, arrived)
        found = self._begin(t, y[: self.states], stack([p[node.label] for node in self.params]), arrived)
        modes, passengers, fences = jnp.split(found, np.cumsum([len(self.modes), len(self.passengers)]))
        z = jnp.concatenate([y, passengers])
        modes, fences = jax.lax.stop_gradient((modes, fences))
        return Piece(t, z, p, modes, modes[len(self.pieces.modes) :], fences.reshape(3, -1))

    def rates(self, piece: Piece, t: jax.Array, z: jax.Array) -> jax.Array:
        """A model with no switch keeps its own arrays, which suit XLA better."""
        return self._rates(*self.operands(piece, t, z)) if self.modes else super().rates(piece, t, z)

    @functools.cached_property
    def _rates(self) -> Formula:
        return self.formula(self.field)

    @functools.cached_property
    def _begin(self) -> Formula:
        pieces = self.pieces
        sliding = {slide.flag: apply("select", slide.holds, slide.flag, 0.0) for slide in pieces.slides}
        bounds: list[Scalar] = [getattr(fence, part) for part in ("low", "high", "size") for fence in pieces.fences]
        outputs = pieces.at_start(substitute([*self.modes, *self.passengers, *bounds], sliding))
        return Formula([[self.t], self.z[: self.states], self.params, self.flags], outputs)


def cancelling_terms(quantity: Expression) -> Expression:
    """The sum of the sizes of its terms, if it is a difference; or else 0."""
    match quantity:
        case Call("abs" | "neg", (inner,)):
            return cancelling_terms(inner)
        case Call("+", terms) if any(isinstance(term, Call) and term.function == "neg" for term in terms):
            return call("+", *(call("abs", term) for term in terms))
    return Number(0.0)
