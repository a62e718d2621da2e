"""Equations with switches, as smooth pieces.

Each `where`, `min`, `max`, `abs` or `floor` of the state or the time gets a *mode*: an input that says which piece is
in force, and stays as it is through a step. A *fence* says how long the mode is right.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

from ensemble.model.graph.linear import Elimination
from ensemble.model.graph.nodes import (
    Graph,
    Node,
    Scalar,
    apply,
    dot,
    reachable,
    rebuild,
    substitute,
    varies_with,
    with_args,
)
from ensemble.model.graph.series import derivatives
from ensemble.model.structure import PARAM, STATE, TIME

# How smooth the solution is across a fence, as the order that a method keeps if it steps over without noticing.
JUMP, KINK, SMOOTH = 1, 2, 4
# exp and tanh are constant, for all that a step can see, until their argument comes within so many strides of 0.
_STRIDE, _STRIDES = 3.0, 12.0
_SUMS, _PRODUCTS = ("add", "sub", "neg"), ("mul", "div", "neg")


class Fence(NamedTuple):
    """A piece holds while `value` stays from `low` to `high`. `size` is the scale of the value's rounding error."""

    value: Scalar
    low: Scalar
    high: Scalar
    size: Scalar
    smoothness: int


class Slide(NamedTuple):
    """A surface that the equations on both sides may push the solution onto, and along which it then moves."""

    fence: int
    flag: Node  # an input: whether the solution is on the surface
    holds: Scalar  # whether, being there, it stays
    is_nested: bool  # whether the surface moves when some other switch changes


class Pieces:
    """`roots` are the given ones, in terms of the `modes`. Each mode's value may use the modes before it."""

    def __init__(self, graph: Graph, roots: Sequence[Scalar]) -> None:
        self.graph = graph
        self.modes: dict[Node, Scalar] = {}
        self.fences: list[Fence] = []
        self.slides: list[Slide] = []
        self._sides: dict[tuple[Scalar, Scalar], int] = {}  # the fence, and the mode, of each comparison
        self.roots: list[Scalar] = rebuild(list(roots), self._frozen)

    def at_start(self, roots: Sequence[Scalar]) -> list[Scalar]:
        """The roots with each mode as the state and the time have it."""
        values: dict[Node, Scalar] = {}
        for mode, value in self.modes.items():
            (values[mode],) = substitute([value], values)
        return substitute(roots, values)

    def allow_sliding(self, t: Node, states: Sequence[Node]) -> None:
        """Filippov's rule, for roots that begin with the states' rates: on a surface, mix the pieces so as to stay."""
        modes = list(self.modes)
        jumps = [i for i in self._sides.values() if self.fences[i].smoothness == JUMP and self._can_slide(i, states)]
        flags = {i: self.graph.input(("sliding", i), PARAM) for i in jumps}
        on = {i: apply("lt", 0.0, flag) for i, flag in flags.items()}
        below = {modes[i]: apply("select", on[i], -1.0, modes[i]) for i in jumps}
        base, gaps = substitute(self.roots, below), [self.fences[i].value for i in jumps]
        changes = [_changes(on[i], base, substitute(self.roots, below | {modes[i]: 1.0})) for i in jumps]
        drifts = derivatives(gaps, {t: 1.0, **dict(zip(states, base, strict=False))})
        pushes = [derivatives(gaps, dict(zip(states, change, strict=False))) for change in changes]
        matrix = {
            (row, column): apply("select", on[i], push[row], -float(row == column))
            for row, i in enumerate(jumps)
            for column, push in enumerate(pushes)
            if push[row] != 0.0 or row == column
        }
        system = Elimination(len(jumps), matrix)
        right = [apply("select", on[i], apply("neg", drift), 0.0) for i, drift in zip(jumps, drifts, strict=True)]
        shares = system.solve(system.factor(matrix), right)  # of the piece above each surface
        self.roots = [dot(zip(shares, parts, strict=True), value) for value, *parts in zip(base, *changes, strict=True)]
        for row, (i, share) in enumerate(zip(jumps, shares, strict=True)):
            between = apply("and", apply("lt", 0.0, share), apply("lt", share, 1.0))
            holds = apply("and", between, apply("lt", matrix[row, row], 0.0))
            self.slides.append(Slide(i, flags[i], holds, any(node in self.modes for node in reachable([gaps[row]]))))
            parts = zip((share, 0.0, 1.0, 1.0), self.fences[i], strict=False)
            value, low, high, size = (apply("select", on[i], sliding, free) for sliding, free in parts)
            self.fences[i] = Fence(value, low, high, size, JUMP)

    def _can_slide(self, index: int, states: Sequence[Node]) -> bool:
        """Whether the switch changes the rate of a state that it compares."""
        mode, compared = list(self.modes)[index], set(reachable([self.fences[index].value]))
        return mode in reachable(rate for state, rate in zip(states, self.roots, strict=False) if state in compared)

    def _frozen(self, node: Node, args: list[Scalar]) -> Scalar:
        if node.op == "item":  # of a branch in the model's own code
            holds, *choices = args[0].args  # type: ignore[union-attr]
            return apply("select", holds, choices[node.label], choices[len(choices) // 2 + node.label])
        if not any(map(moves, args)):
            return with_args(node, args)
        match node.op:
            case "lt" | "le":
                return apply(node.op, self._side(args[0], args[1], JUMP), 0.0)
            case "min" | "max":
                side = self._side(args[0], args[1], KINK)
                less, more = args if node.op == "min" else args[::-1]
                otherwise = apply("select", apply("le", 0.0, side), more, math.nan)
                return apply("select", apply("lt", side, 0.0), less, otherwise)
            case "abs":
                return apply("select", apply("lt", self._side(args[0], 0.0, KINK), 0.0), apply("neg", args[0]), args[0])
            case "floor" | "rint":
                return self._floor(apply("add", args[0], 0.5 * (node.op == "rint")))
            case "rem":
                sign = apply("select", apply("lt", self._side(u := apply("div", *args), 0.0, JUMP), 0.0), -1.0, 1.0)
                return apply("sub", args[0], sign * self._floor(sign * u) * args[1])
            case "exp" | "expm1" | "tanh" if not varies_with(args[0]) & STATE:
                self._approach(args[0])
            case "pow" if not moves(args[0]) and not varies_with(args[1]) & STATE:
                self._approach(apply("mul", args[1], apply("log", args[0])))
            case "div":
                self._descend(args[1])
            case "pow" if not moves(args[1]):
                self._descend(args[0])
        return with_args(node, args)

    def _mode(self, value: Scalar) -> Node:
        self.modes[mode := self.graph.input(("mode", len(self.modes)), PARAM)] = value
        return mode

    def _side(self, a: Scalar, b: Scalar, smoothness: int) -> Scalar:
        """A mode with the sign of a - b. All comparisons of the two share it."""
        if (b, a) in self._sides and a is not b:
            return apply("neg", self._side(b, a, smoothness))
        if (a, b) not in self._sides:
            self._sides[a, b] = len(self.fences)
            mode = self._mode(gap := apply("sub", a, b))
            low = apply("select", apply("lt", mode, 0.0), -math.inf, 0.0)
            high = apply("select", apply("lt", 0.0, mode), math.inf, 0.0)
            self.fences.append(Fence(gap, low, high, _size(gap), smoothness))
        fence = self.fences[index := self._sides[a, b]]
        self.fences[index] = fence._replace(smoothness=min(smoothness, fence.smoothness))
        return list(self.modes)[index]

    def _floor(self, value: Scalar) -> Node:
        mode = self._mode(apply("floor", value))
        self.fences.append(Fence(value, mode, mode + 1.0, apply("abs", value) + 1.0, JUMP))
        return mode

    def _approach(self, value: Scalar) -> None:
        """Steps end each time that `value` has gone one stride, so a narrow pulse in time cannot be jumped over."""
        level = apply("floor", value := apply("mul", value, 1 / _STRIDE))
        mode = self._mode(apply("min", apply("max", level, -_STRIDES - 1), _STRIDES))
        low = apply("select", apply("lt", mode, -_STRIDES), -math.inf, mode)
        high = apply("select", apply("lt", mode, _STRIDES), mode + 1.0, math.inf)
        self.fences.append(Fence(value, low, high, apply("abs", value) + 1.0, SMOOTH))

    def _descend(self, divisor: Scalar) -> None:
        """A polynomial in time makes a pulse where it nears 0, so a step goes about half the way there at most.

        Each factor is taken alone. A power of a straight line makes no pulse, and its root could not be got past.
        """
        for factor in reachable([divisor], lambda node: node.args if node.op in _PRODUCTS else ()):
            if factor.op not in _PRODUCTS and 2 <= (degree := _degree_in_time(factor)) < math.inf:
                bound = self._mode(factor * 0.5**degree)
                low = apply("select", apply("lt", 0.0, bound), bound, -math.inf)
                high = apply("select", apply("lt", bound, 0.0), bound, math.inf)
                self.fences.append(Fence(factor, low, high, _size(factor), SMOOTH))


def _degree_in_time(value: Scalar) -> float:
    """As a polynomial. It is infinite for any other function of the time, or one of the state."""
    if varies_with(value) & STATE or not moves(value):
        return math.inf if moves(value) else 0
    degrees: dict[Scalar, float] = {}
    for node in filter(moves, reachable([value])):
        of = [degrees.get(arg, 0) for arg in node.args]
        if node.op in ("mul", "mul_add"):
            degrees[node] = max(of[0] + of[1], *of)
        elif node.op in (*_SUMS, "select") or (node.op == "div" and not of[1]):
            degrees[node] = max(of)
        else:
            degrees[node] = math.inf if of else 1
    return degrees[value]


def _size(value: Scalar) -> Scalar:
    """The sum of the sizes of the terms that it adds up."""
    terms = reachable([value], lambda node: node.args if node.op in _SUMS else ())
    parts = (arg for node in terms if node.op in _SUMS for arg in node.args if getattr(arg, "op", "") not in _SUMS)
    return functools.reduce(
        functools.partial(apply, "add"), [apply("abs", part) for part in parts] or [apply("abs", value)]
    )


def moves(value: Scalar) -> bool:
    return bool(varies_with(value) & (STATE | TIME))


def _changes(sliding: Scalar, olds: Sequence[Scalar], news: Sequence[Scalar]) -> list[Scalar]:
    """The other piece counts only while sliding, since elsewhere it may be undefined."""
    return [
        0.0 if new == old else apply("select", sliding, apply("sub", new, old), 0.0)
        for old, new in zip(olds, news, strict=True)
    ]
