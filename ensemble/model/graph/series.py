"""Taylor coefficients of graph nodes, by the recurrences of automatic differentiation (Jorba and Zou, 2005).

The first coefficient is a directional derivative, so this is also how a graph is differentiated.
"""

import functools
from collections.abc import Iterable, Mapping, Sequence

from ensemble.model.graph.nodes import Node, Scalar, apply, dot, reachable


class Series:
    """`moving` has the coefficients of some inputs, from order 0. Its owner appends to those lists as it learns more.

    A comparison keeps the value that it has at order 0, so the series holds only as long as no comparison changes.
    """

    def __init__(self, roots: Iterable[Scalar], moving: Mapping[Node, list[Scalar]]) -> None:
        self.known: dict[Scalar, list[Scalar]] = dict(moving.items())
        self.nodes: list[Node] = []
        self.order = 0
        self._follow(roots)

    def coefficient(self, value: Scalar, order: int) -> Scalar:
        if order == 0:
            return value
        known = self.known.get(value, ())
        return known[order] if order < len(known) else 0.0

    def extend(self) -> None:
        """Find every node's next coefficient, given the moving inputs' own."""
        self.order += 1
        if self.order == 2:
            self._follow_slopes()
        for node in self.nodes:
            self.known[node].append(self._next(node, self.order))

    def _follow(self, roots: Iterable[Scalar]) -> list[Node]:
        first = len(self.nodes)
        for node in reachable(roots, lambda node: () if node in self.known else node.args):
            if node not in self.known and any(arg in self.known for arg in node.args):
                self.known[node] = [node]
                self.nodes.append(node)
        return self.nodes[first:]

    def _follow_slopes(self) -> None:
        """From the second order on, a function needs the series of its own derivative: a sine needs the cosine's."""
        added = self.nodes
        while added := self._follow([slope for node in added for _, slope, _ in self._slopes(node)]):
            for node in added:
                self.known[node].append(self._next(node, 1))

    def _next(self, node: Node, k: int) -> Scalar:
        args, at = node.args, self.coefficient
        match node.op:
            case "add" | "sub" | "neg":
                return apply(node.op, *(at(arg, k) for arg in args))
            case "mul" | "mul_add":
                return self._product(args[0], args[1], k, at(args[2], k) if node.op == "mul_add" else 0.0)
            case "div":
                earlier = dot((at(args[1], j), at(node, k - j)) for j in range(1, k + 1))
                return apply("mul", apply("sub", at(args[0], k), earlier), apply("div", 1.0, args[1]))
            case "select":
                return apply("select", args[0], at(args[1], k), at(args[2], k))
            case "min" | "max":
                first = apply("lt", *args) if node.op == "min" else apply("lt", *args[::-1])
                return apply("select", first, at(args[0], k), at(args[1], k))
            case "abs":
                return apply("select", apply("lt", args[0], 0.0), apply("neg", at(args[0], k)), at(args[0], k))
            case "rem":
                return dot([(apply("div", apply("sub", node, args[0]), args[1]), at(args[1], k))], at(args[0], k))
        # y' = slope * x', order by order. What has no slope, such as `floor`, is constant.
        terms = (
            (apply("mul", float(j), at(arg, j)), at(slope, k - j) if j < k else first)
            for arg, slope, first in self._slopes(node)
            for j in range(1, k + 1)
        )
        found = apply("mul", dot(terms), 1 / k)
        return apply("select", self._stays_zero(args[0], k), 0.0, found) if node.op in ("sqrt", "pow") else found

    def _stays_zero(self, x: Scalar, k: int) -> Scalar:
        """Then so does a root of x, though its slope there is infinite."""
        zeros = (apply("eq", self.coefficient(x, j), 0.0) for j in range(k + 1))
        return functools.reduce(functools.partial(apply, "and"), zeros)

    def _product(self, a: Scalar, b: Scalar, k: int, total: Scalar) -> Scalar:
        at = self.coefficient
        if a is not b:
            return dot(((at(a, j), at(b, k - j)) for j in range(k + 1)), total)
        half = dot((at(a, j), at(a, k - j)) for j in range((k + 1) // 2))
        return dot([(2.0, half), *([] if k % 2 else [(at(a, k // 2), at(a, k // 2))])], total)

    def _slopes(self, y: Node) -> list[tuple[Scalar, Scalar, Scalar]]:
        """Each moving argument, the derivative in it, and the same in a form that holds where the argument is 0."""
        x = y.args[0]
        if y.op == "pow":
            power = y.args[1]
            in_base = apply("mul", power, apply("pow", x, apply("sub", power, 1.0)))
            in_power = y * apply("log", apply("select", apply("eq", x, 0.0), 1.0, x))
            both = [(x, y * power / x, in_base), (power, in_power, in_power)]
            return [slope for slope in both if slope[0] in self.known]
        return [(x, slope := _SLOPES[y.op](x, y), slope)] if y.op in _SLOPES else []


_SLOPES = {
    "exp": lambda x, y: y,
    "expm1": lambda x, y: y + 1.0,
    "log": lambda x, y: apply("div", 1.0, x),
    "log1p": lambda x, y: apply("div", 1.0, x + 1.0),
    "sqrt": lambda x, y: apply("div", 0.5, y),
    "sin": lambda x, y: apply("cos", x),
    "cos": lambda x, y: -apply("sin", x),
    "tanh": lambda x, y: 1.0 - y * y,
}


def derivatives(roots: Sequence[Scalar], direction: Mapping[Node, Scalar]) -> list[Scalar]:
    """How fast each root changes while some inputs change at these rates."""
    series = Series(roots, {node: [node, rate] for node, rate in direction.items()})
    series.extend()
    return [series.coefficient(root, 1) for root in roots]
