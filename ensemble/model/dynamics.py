"""A model's right-hand side, apart from any numbers. It is hashable, so compiled code can be kept under it."""

import functools
import operator
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ensemble.arrays import Numeric, Tree
from ensemble.errors import InputError, listed, unknown
from ensemble.model.expressions.definitions import needed
from ensemble.model.expressions.tree import Expression, evaluate, names

if TYPE_CHECKING:
    import jax

Arrays = dict[str, Tree]  # numbers by name: scalars, rows of draws, or whatever JAX is tracing

# Derivatives in an empty infected state are taken this far above 0, on the right side of a guard such as max(I, 0).
TRACE_OF_INFECTION = 1e-60
NEVER = 1e30  # later than any run, but finite


class Flow(NamedTuple):
    """People moving from `source` to `target` at `rate`. No source is a birth or import; no target is a death.

    A flow from an uninfected state into an infected one is a new infection, unless `new_infection` says otherwise.

    Example:
        ```python
        ensemble.Flow("I", None, 0.01)  # deaths
        ```
    """

    source: str | None
    target: str | None
    rate: Tree
    new_infection: bool | None = None


@dataclass(frozen=True)
class Event:
    """States or parameters jump to new values, all computed from the values just before.

    That is at `time`; or, with `when`, each time that this turns true. `initially` says it was so before the start.
    """

    time: Expression
    assignments: tuple[tuple[str, Expression], ...]
    place: str  # in the model's file, for messages
    when: Expression | None = None
    initially: bool = False


class Values:
    """What a model's function receives as `y` and `p`: `y.S`, `y["S"]` and `S, I, R = y` all work."""

    __slots__ = ("_kind", "_values")

    def __init__(self, values: Mapping[str, Tree], kind: str) -> None:
        self._values, self._kind = values, kind

    def __getitem__(self, name: str | int | slice) -> Tree:
        if not isinstance(name, str):
            return list(self)[name]
        if name not in self._values:
            raise unknown("model", self._kind, name, self._values)
        return self._values[name]

    def __getattr__(self, name: str) -> Tree:
        if name.startswith("__"):
            raise AttributeError(name)
        return self[name]

    def __contains__(self, name: str) -> bool:
        return name in self._values

    def __iter__(self) -> Iterator[Tree]:
        return iter(self._values.values())

    def __len__(self) -> int:
        return len(self._values)


@dataclass(frozen=True)
class Dynamics:
    """The equations.

    A state `y` is a dict with one array for each *block*. Without `groups` a block is one state, and its array a
    scalar. With them the block `I` holds the states `I_<group>`, so a large structured model stays a few arrays.
    A state `x` is the same as one vector, in the order of `states`. `p` maps parameters' names to scalars.
    """

    function: Callable[..., Tree]
    states: tuple[str, ...]
    params: tuple[str, ...]
    infected: tuple[str, ...] = ()
    infections: Callable[..., Tree] | None = None  # new infections by block, where flows do not tell them
    let: tuple[tuple[str, Expression], ...] = ()  # each after those it uses
    events: tuple[Event, ...] = ()
    groups: tuple[str, ...] = ()
    derived: tuple[tuple[str, Callable[..., Tree]], ...] = ()  # names for functions of (dynamics, t, y, p)

    @functools.cached_property
    def blocks(self) -> dict[str, tuple[str, ...]]:
        """The states in each block."""
        if not self.groups:
            return {state: (state,) for state in self.states}
        bases = [state.removesuffix(f"_{self.groups[0]}") for state in self.states[:: len(self.groups)]]
        return {base: tuple(f"{base}_{group}" for group in self.groups) for base in bases}

    def gather(self, values: Mapping[str, Tree]) -> Arrays:
        """`y` from values by state name."""
        if not self.groups:
            return {state: values[state] for state in self.states}
        return {block: stack([values[state] for state in states]) for block, states in self.blocks.items()}

    def split(self, x: Tree) -> Arrays:
        """`y` from `x`."""
        rows = x.reshape(len(self.blocks), -1) if self.groups else x
        return {block: rows[index] for index, block in enumerate(self.blocks)}

    def join(self, y: Mapping[str, Tree]) -> "jax.Array":
        """`x` from `y`, with zeros for the blocks that `y` lacks."""
        import jax.numpy as jnp

        shape = (len(self.groups),) if self.groups else ()
        return jnp.stack([jnp.broadcast_to(y.get(block, 0.0), shape) for block in self.blocks]).ravel()

    def terms(self, t: Numeric, y: Arrays, p: Arrays) -> Arrays:
        """What the model's function returns, checked: flows by name, or derivatives by block."""
        terms = self._call(self.function, t, y, p)
        if not isinstance(terms, Mapping):
            if not _has_length(terms, len(self.blocks)):
                raise InputError(f"model: return a dict of flows, or one derivative for each of {listed(self.blocks)}.")
            return dict(zip(self.blocks, terms, strict=True))
        for name, term in terms.items():
            for state in (term.source, term.target) if isinstance(term, Flow) else (name,):
                if state is not None and state not in self.blocks:
                    raise unknown(f"model: `{name}`", "state", state, self.blocks)
        missing = [block for block in self.blocks if block not in terms]
        if missing and not any(isinstance(term, Flow) for term in terms.values()):
            raise InputError(f"model: there is no equation for {listed(missing)}. Give one, even if it is 0.")
        return dict(terms)

    def derivatives(self, t: Numeric, y: Arrays, p: Arrays) -> Arrays:
        parts: dict[str, list[Tree]] = {block: [] for block in self.blocks}
        for name, term in self.terms(t, y, p).items():
            if not isinstance(term, Flow):
                parts[name].append(term)
                continue
            if term.source is not None:
                parts[term.source].append(-term.rate)
            if term.target is not None:
                parts[term.target].append(term.rate)
        return {block: functools.reduce(operator.add, terms or [0.0]) for block, terms in parts.items()}

    def vector_field(self, t: Numeric, x: Tree, p: Arrays) -> "jax.Array":
        """dx/dt, as a vector."""
        return self.join(self.derivatives(t, self.split(x), p))

    def with_trace_of_infection(self, x: Tree, states: tuple[str, ...] = ()) -> Tree:
        """`x`, a vector of these `states` or of all, with no infected state quite empty."""
        import jax.numpy as jnp

        return jnp.where((x == 0) & np.isin(states or self.states, self.infected), TRACE_OF_INFECTION, x)

    def new_infections(self, t: Numeric, y: Arrays, p: Arrays) -> Arrays:
        """The rate of new infections, for each block that receives any."""
        if self.infections is not None:
            rates = self._call(self.infections, t, y, p)
            for block in rates:
                if block not in self.blocks or not self.is_infected(block):
                    raise unknown("new_infections", "infected state", block, self.infected)
            return dict(rates)
        rates = {}
        for flow in self.terms(t, y, p).values():
            if isinstance(flow, Flow) and self.is_new_infection(flow):
                rates[flow.target] = rates.get(flow.target, 0.0) + flow.rate
        return rates

    def is_infected(self, block: str | None) -> bool:
        return block is not None and self.blocks[block][0] in self.infected

    def is_new_infection(self, flow: Flow) -> bool:
        if flow.new_infection is None:
            return flow.source is not None and not self.is_infected(flow.source) and self.is_infected(flow.target)
        if flow.new_infection and self.infected and not self.is_infected(flow.target):
            raise InputError(f"model: a new infection flows into `{flow.target}`. Add that state to `infected`.")
        return flow.new_infection

    def measure(self, expression: Expression, t: Numeric, y: Arrays, p: Arrays) -> "jax.Array":
        """An expression of states, flows, `let` names, parameters and `t`. A block's name means the sum over it."""
        import jax.numpy as jnp

        let = dict(self.let)
        wanted = needed(names(expression), let)
        scope = {"t": t, **p, **self._by_name(y, wanted)}
        scope |= {name: function(self, t, y, p) for name, function in self.derived if name in wanted}
        if wanted - scope.keys() - let.keys():
            flows = {name: term.rate for name, term in self.terms(t, y, p).items() if isinstance(term, Flow)}
            scope = self._by_name(flows, wanted) | scope
        for name, definition in self.let:
            if name in wanted:
                scope[name] = evaluate(definition, scope, jnp)
        return jnp.asarray(evaluate(expression, scope, jnp), float)

    def _by_name(self, arrays: Arrays, wanted: set[str]) -> Arrays:
        import jax.numpy as jnp

        if not self.groups:
            return arrays
        found: Arrays = {}
        for name, array in arrays.items():
            array = jnp.broadcast_to(array, len(self.groups))
            found |= {f"{name}_{g}": array[i] for i, g in enumerate(self.groups) if f"{name}_{g}" in wanted}
            if name in wanted:
                found[name] = array.sum()
        return found

    def _call(self, function: Callable[..., Tree], t: Numeric, y: Arrays, p: Arrays) -> Tree:
        states = Values({block: y[block] for block in self.blocks}, "state")
        params = Values({name: p[name] for name in self.params}, "parameter")
        try:
            return function(t, states, params)
        except InputError:
            raise
        except Exception as error:
            raise InputError(describe_fault(error, getattr(function, "__code__", None))) from error


def stack(scalars: Sequence[Numeric]) -> "jax.Array":
    """A vector, joined in eights: XLA fuses no longer join, and would compile a kernel for each of its elements."""
    import jax.numpy as jnp

    eights = (jnp.stack(scalars[first : first + 8]) for first in range(0, len(scalars), 8))
    return jnp.concatenate([jnp.zeros(0), *eights])


def describe_fault(error: Exception, code: object) -> str:
    """One line on an exception in the user's Python, with its place in the file that `code` came from."""
    file = getattr(code, "co_filename", "model")
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
    place = f"{file}, line {lines[-1]}" if lines else file
    cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
    if "Tracer" in type(error).__name__ or "Concretization" in type(error).__name__:
        return (
            f"{place}: the model is not a pure JAX function. Use jnp.where for `if`, and jax.numpy for math or numpy."
        )
    return f"{place}: {cause}"


def _has_length(value: Tree, length: int) -> bool:
    try:
        return len(value) == length and not isinstance(value, Flow)
    except TypeError:
        return False
