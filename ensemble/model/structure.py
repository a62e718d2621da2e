"""What can be read off a model without running it: its flows, its formulas, and when it switches."""

import functools
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ensemble.errors import InputError
from ensemble.model.dynamics import Arrays, Dynamics, Flow
from ensemble.model.expression import COMPARISONS, Call, Expression, Name, Number, call, names, rewrite, walk
from ensemble.model.graph import Graph, Node, Scalar, reachable, rebuild
from ensemble.model.tracing import UnsupportedError, trace

TIME, STATE, PARAM = 1, 2, 4  # the `varies` flags of `scalar_graph`
_SPELLINGS = {
    "add": "+",
    "mul": "*",
    "div": "/",
    "pow": "**",
    "select": "where",
    "rem": "fmod",
    "and": "*",
    "or": "max",
}
_SPELLINGS |= {"lt": "<", "le": "<=", "eq": "==", "ne": "!="}


@dataclass(frozen=True)
class Structure:
    flows: dict[str, Flow]  # without rates, and with `new_infection` settled
    infection_targets: tuple[str, ...]  # the blocks that receive new infections
    non_negative: bool
    depends_on_time: bool
    has_float32_constants: bool
    names: tuple[str, ...]  # what an expression of the state may use, besides parameters and `t`


@functools.lru_cache(maxsize=64)
def structure(dynamics: Dynamics) -> Structure:
    """Trace the model once, which also brings any fault in it to light."""
    flows: dict[str, Flow] = {}
    targets: list[str] = []
    shape = (len(dynamics.groups),) if dynamics.groups else ()

    def inspect(t: Any, y: Arrays, p: Arrays) -> list[Any]:
        rates = []
        for name, term in dynamics.terms(t, y, p).items():
            rates.append(term.rate if isinstance(term, Flow) else term)
            if not isinstance(rates[-1], jax.Array | np.ndarray | float | int) or np.shape(rates[-1]) not in (
                (),
                shape,
            ):
                raise InputError(f"model: `{name}` must be a single number, or a Flow whose rate is one.")
            if isinstance(term, Flow):
                flows[name] = Flow(term.source, term.target, None, dynamics.is_new_infection(term))
        targets.extend(dynamics.new_infections(t, y, p))
        return rates

    with jax.enable_x64(True):
        scalar, block = jax.ShapeDtypeStruct((), np.float64), jax.ShapeDtypeStruct(shape, np.float64)
        traced = jax.make_jaxpr(inspect)(
            scalar, dict.fromkeys(dynamics.blocks, block), dict.fromkeys(dynamics.params, scalar)
        )
    used = [*traced.jaxpr.outvars, *(var for equation in traced.eqns for var in equation.invars)]
    members = [f"{flow}_{group}" for flow in flows for group in dynamics.groups]
    return Structure(
        flows,
        tuple(block for block in dynamics.blocks if block in targets),
        non_negative=bool(flows or dynamics.infected),
        depends_on_time=any(var is traced.jaxpr.invars[0] for var in used),
        has_float32_constants=any(getattr(const, "dtype", None) == np.float32 for const in traced.consts),
        names=tuple(dict.fromkeys([*dynamics.blocks, *dynamics.states, *dict(dynamics.let), *flows, *members])),
    )


def scalar_graph(dynamics: Dynamics, function: Callable[[Any, Arrays, Arrays], Any]) -> Any:
    """`function(t, y, p)` as graph nodes, whose inputs are labelled by name. It may raise `UnsupportedError`."""
    graph = Graph()
    y = dynamics.split(np.array([graph.input(state, STATE) for state in dynamics.states]))
    return trace(function, graph.input("t", TIME), y, {name: graph.input(name, PARAM) for name in dynamics.params})


def formulas(roots: list[Scalar]) -> list[Expression]:
    """The expressions that nodes of a `scalar_graph` stand for."""

    def tree(value: Any) -> Expression:
        return Number(float(value)) if isinstance(value, float | int) else value

    def spell(node: Node, results: list[Any]) -> Expression:
        args = [tree(result) for result in results]
        if node.op == "input":
            return Name(node.label)
        if node.op == "item":
            holds, *choices = results[0].args
            return call("where", holds, choices[node.label], choices[len(choices) // 2 + node.label])
        if node.op == "not":
            return call("==", args[0], Number(0.0))
        if node.op == "sub":
            args[1] = call("neg", args[1])
        function = "+" if node.op == "sub" else _SPELLINGS.get(node.op, node.op)
        if function in ("+", "*") and isinstance(args[0], Call) and args[0].function == function:
            args[:1] = args[0].args
        return Call(function, tuple(args))

    return [tree(result) for result in rebuild(roots, spell)]


@functools.lru_cache(maxsize=64)
def model_switches(dynamics: Dynamics) -> tuple[Expression, ...]:
    """The times, as expressions of parameters, at which the equations jump or kink: the 20 of `where(t < 20, …)`."""
    if not structure(dynamics).depends_on_time:
        return ()
    try:
        derivatives = scalar_graph(dynamics, dynamics.derivatives)
    except UnsupportedError:
        return ()  # the check on the step's error still sees what a missed switch costs
    nodes = reachable(np.concatenate([np.ravel(block) for block in derivatives.values()]))
    timed: list[Scalar] = [node for node in nodes if node.varies & TIME and not node.varies & STATE]
    corners = [node for node in timed if isinstance(node, Node) and node.op in ("lt", "le", "min", "max", "abs")]
    return tuple(dict.fromkeys(time for tree in formulas(list(corners)) for time in switches(tree, ())))


def switches(expression: Expression, moving: Collection[str]) -> Iterator[Expression]:
    """The times at which the expression has a corner that depends linearly on `t`, and on no `moving` name."""
    for node in walk(expression):
        if not isinstance(node, Call) or node.function not in (*COMPARISONS, "min", "max", "abs"):
            continue
        gap = call("+", node.args[0], *(call("neg", other) for other in node.args[1:]))
        if "t" in names(gap) and not any(name in moving for name in names(gap)) and (slope := _slope(gap)):
            at_zero = rewrite(gap, lambda part: Number(0.0) if part == Name("t") else None)
            yield call("/", call("neg", at_zero), slope)


def _slope(expression: Expression) -> Expression | None:
    """The derivative in `t`, if that is constant."""
    if not isinstance(expression, Call) or "t" not in names(expression):
        return Number(float(expression == Name("t")))
    function, args = expression.function, list(expression.args)
    timed = [index for index, arg in enumerate(args) if "t" in names(arg)]
    if function in ("+", "neg"):
        timed = list(range(len(args)))
    elif not ((function == "*" and len(timed) == 1) or (function == "/" and timed == [0])):
        return None
    for index in timed:
        if (slope := _slope(args[index])) is None:
            return None
        args[index] = slope
    return Call(function, tuple(args))
