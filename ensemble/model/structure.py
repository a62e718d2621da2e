"""What can be read off a model without running it: its flows and its formulas."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np

from ensemble.arrays import Numeric, Tree
from ensemble.errors import InputError
from ensemble.model.dynamics import Arrays, Dynamics, Flow
from ensemble.model.expressions.tree import Call, Expression, Name, Number, call
from ensemble.model.graph.nodes import Graph, Node, Scalar, rebuild
from ensemble.model.graph.tracing import trace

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
    used_params: frozenset[str]
    names: tuple[str, ...]  # what an expression of the state may use, besides parameters and `t`
    traced: object  # all that the model computes: the names of its results, and JAX's trace of them


@functools.lru_cache(maxsize=64)
def structure(dynamics: Dynamics) -> Structure:
    """Trace the model once, which also brings any fault in it to light."""
    flows: dict[str, Flow] = {}
    targets: list[str] = []
    shape = (len(dynamics.groups),) if dynamics.groups else ()

    terms: list[str] = []

    def inspect(t: jax.Array, y: Arrays, p: Arrays) -> list[Numeric]:
        rates = []
        for name, term in dynamics.terms(t, y, p).items():
            terms.append(name)
            rates.append(term.rate if isinstance(term, Flow) else term)
            if not isinstance(rates[-1], jax.Array | np.ndarray | float | int) or np.shape(rates[-1]) not in (
                (),
                shape,
            ):
                raise InputError(f"model: `{name}` must be a single number, or a Flow whose rate is one.")
            if isinstance(term, Flow):
                flows[name] = Flow(term.source, term.target, None, dynamics.is_new_infection(term))
        targets.extend(infections := dynamics.new_infections(t, y, p))
        return [*rates, *infections.values()]

    with jax.enable_x64(True):
        scalar, block = jax.ShapeDtypeStruct((), np.float64), jax.ShapeDtypeStruct(shape, np.float64)
        point = scalar, dict.fromkeys(dynamics.blocks, block), dict.fromkeys(dynamics.params, scalar)
        traced = jax.make_jaxpr(inspect)(*point)
    used = {id(var) for var in (*traced.jaxpr.outvars, *(var for equation in traced.eqns for var in equation.invars))}
    time, _, params = jax.tree.unflatten(jax.tree.structure(point), [id(var) in used for var in traced.jaxpr.invars])
    members = [f"{flow}_{group}" for flow in flows for group in dynamics.groups]
    return Structure(
        flows,
        tuple(block for block in dynamics.blocks if block in targets),
        non_negative=bool(flows or dynamics.infected),
        depends_on_time=time,
        has_float32_constants=any(getattr(const, "dtype", None) == np.float32 for const in traced.consts),
        used_params=frozenset(name for name, is_used in params.items() if is_used),
        names=tuple(dict.fromkeys([*dynamics.blocks, *dynamics.states, *dict(dynamics.let), *flows, *members])),
        traced=(terms, targets, traced),
    )


def scalar_graph(dynamics: Dynamics, function: Callable[[jax.Array, Arrays, Arrays], Tree]) -> Tree:
    """`function(t, y, p)` as graph nodes, whose inputs are labelled by name. It may raise `UnsupportedError`."""
    graph = Graph()
    y = dynamics.split(np.array([graph.input(state, STATE) for state in dynamics.states]))
    return trace(function, graph.input("t", TIME), y, {name: graph.input(name, PARAM) for name in dynamics.params})


def formulas(roots: list[Scalar]) -> list[Expression]:
    """The expressions that nodes of a `scalar_graph` stand for."""

    def tree(value: "Expression | float") -> Expression:
        return Number(float(value)) if isinstance(value, float | int) else value

    def spell(node: Node, results: list[Tree]) -> Expression:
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
