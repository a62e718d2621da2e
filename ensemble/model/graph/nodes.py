"""Scalar arithmetic as a graph: the form in which a model is compiled to vector code, printed and inspected."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np

from ensemble.arrays import Tree

# What each operation means, which also folds constants.
OPERATIONS: dict[str, Callable[..., "Folded"]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "rem": np.fmod,
    "min": np.minimum,
    "max": np.maximum,
    "pow": np.power,
    "select": np.where,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    **{name: getattr(np, name) for name in ("abs", "sqrt", "floor", "rint", "sin", "cos", "tanh")},
    **{name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p")},
    "mul_add": lambda a, b, c: np.add(np.multiply(a, b), c),
    # A positive x is mantissa(x) * two_to(exponent(x)), with the mantissa in [1, 2).
    "exponent": lambda x: np.frexp(x)[1] - np.float64(1),
    "mantissa": lambda x: np.frexp(x)[0] * 2,
    "two_to": np.exp2,
}
BOOLEAN = frozenset(("lt", "le", "eq", "ne", "and", "or", "not"))


# A node or a constant, whichever folding gave. Both take arithmetic, but no checker can follow which it is.
Folded: TypeAlias = Any


class Node:
    """One operation on nodes and Python constants.

    `varies` is the union of its inputs' bit flags, and `depth` the longest chain of operations that leads to it.
    """

    __slots__ = ("args", "depth", "graph", "index", "label", "op", "varies")

    def __init__(self, graph: "Graph", op: str, args: tuple["Scalar", ...], label: Tree, varies: int) -> None:
        self.graph, self.op, self.args, self.label, self.varies = graph, op, args, label, varies
        self.index = len(graph.nodes)
        self.depth: int = 1 + max((arg.depth for arg in args if isinstance(arg, Node)), default=0)

    def __add__(self, other: "Scalar") -> Folded:
        return apply("add", self, other)

    def __sub__(self, other: "Scalar") -> Folded:
        return apply("sub", self, other)

    def __rsub__(self, other: "Scalar") -> Folded:
        return apply("sub", other, self)

    def __mul__(self, other: "Scalar") -> Folded:
        return apply("mul", self, other)

    def __truediv__(self, other: "Scalar") -> Folded:
        return apply("div", self, other)

    def __neg__(self) -> Folded:
        return apply("neg", self)

    __radd__, __rmul__ = __add__, __mul__


Scalar = Node | float | bool


class Graph:
    """Holds each distinct node once, so that a repeated term is computed once."""

    def __init__(self) -> None:
        self.nodes: dict[tuple[object, ...], Node] = {}

    def input(self, label: Tree, varies: int = 0) -> Node:
        return self.node("input", (), label, varies)

    def node(self, op: str, args: tuple[Scalar, ...], label: Tree = None, varies: int = 0) -> Node:
        key = (op, frozenset(args) if op in ("add", "mul") else args, label, varies)
        if key not in self.nodes:
            for arg in args:
                varies |= varies_with(arg)
            self.nodes[key] = Node(self, op, args, label, varies)
        return self.nodes[key]


def varies_with(value: Scalar) -> int:
    return value.varies if isinstance(value, Node) else 0


def apply(op: str, *args: Scalar) -> Folded:
    """The operation's result: a constant where that is known, or else a node."""
    graph = next((arg.graph for arg in args if isinstance(arg, Node)), None)
    if graph is None:
        with np.errstate(all="ignore"):
            return OPERATIONS[op](*args).item()
    operation: tuple[Folded, ...] = (op, *args)
    match operation:
        case ("add" | "sub", x, 0) | ("add", 0, x) | ("mul" | "div", x, 1) | ("mul", 1, x):
            return x
        case ("mul", 0, _) | ("mul", _, 0):
            return 0.0  # Jacobians are mostly such products
        case ("mul_add", x, y, z) if z == 0 or x in (0, 1, -1) or y in (0, 1, -1):
            return apply("add", z, apply("mul", x, y))
        case ("sub", 0, x) | ("mul", -1, x) | ("mul", x, -1):
            return apply("neg", x)
        case ("add", x, Node(op="neg", args=(y,))):
            return apply("sub", x, y)
        case ("neg" | "not", Node(args=(x,)) as inner) if inner.op == op:
            return x
        case ("select", bool(holds), x, y):
            return x if holds else y
        case ("select", _, x, y) if x == y:
            return x
        case ("select", c, bool(), _) | ("select", c, Node(op="lt" | "le" | "eq" | "ne" | "and" | "or" | "not"), _):
            return apply("or", apply("and", c, args[1]), apply("and", apply("not", c), args[2]))
        case ("select", c, Node(op="select", args=(d, x, y)), z) if y == z:
            return apply("select", apply("and", c, d), x, y)
        case ("and" | "or", bool(holds), x) | ("and" | "or", x, bool(holds)):
            return x if holds == (op == "and") else holds
    return graph.node(op, args)


def lookup(table: bytes, row: Scalar) -> Scalar:
    """An entry in a table of float64s. A row past the end gives the last."""
    if isinstance(row, Node):
        return row.graph.node("lookup", (row,), table)
    return float(np.frombuffer(table).take(int(row), mode="clip"))


def power(base: Scalar, exponent: int) -> Scalar:
    """A whole power, by repeated squaring."""
    if exponent < 0:
        return apply("div", 1.0, power(base, -exponent))
    if exponent == 0:
        return 1.0
    half = power(base, exponent // 2)
    return apply("mul", apply("mul", half, half), base if exponent % 2 else 1.0)


def reachable(roots: Iterable[Scalar], args: Callable[[Node], Iterable[Scalar]] = lambda node: node.args) -> list[Node]:
    """The nodes that `roots` need, each after its arguments. `args` says which arguments to follow."""
    found: set[Node] = set()
    pending = list(roots)
    while pending:
        if isinstance(node := pending.pop(), Node) and node not in found:
            found.add(node)
            pending.extend(args(node))
    return sorted(found, key=lambda node: node.index)


def rebuild(roots: list[Scalar], rule: Callable[[Node, list[Folded]], Folded]) -> list[Folded]:
    """Map a graph bottom up: `rule` gets each node and the results for its arguments. Constants map to themselves."""
    results: dict[Scalar, Folded] = {}
    for node in reachable(roots):
        results[node] = rule(node, [results.get(arg, arg) for arg in node.args])
    return [results.get(root, root) for root in roots]


def substitute(roots: Iterable[Scalar], values: Mapping[Node, Scalar]) -> list[Folded]:
    """The roots with these values in place of some inputs. The values may belong to another graph."""
    return rebuild(list(roots), lambda node, args: values[node] if node in values else with_args(node, args))


def dot(pairs: Iterable[tuple[Scalar, Scalar]], total: Scalar = 0.0) -> Folded:
    """A sum of products as a chain of fused multiply-adds, with the factors that are ready last coming last."""
    for a, b in sorted(pairs, key=lambda pair: max(getattr(factor, "depth", 0) for factor in pair)):
        total = apply("mul_add", a, b, total)
    return total


def with_args(node: Node, args: Iterable[Scalar]) -> Folded:
    """The same operation on other arguments."""
    if node.op in OPERATIONS:
        return apply(node.op, *args)
    if node.op == "lookup":
        return lookup(node.label, *args)
    return node if node.op == "input" else node.graph.node(node.op, tuple(args), node.label)
