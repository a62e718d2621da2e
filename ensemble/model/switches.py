"""The times at which a model's equations jump or kink, so that steps can end there."""

import functools
from collections.abc import Collection, Iterator

import numpy as np

from ensemble.model.dynamics import Dynamics
from ensemble.model.expressions.tree import COMPARISONS, Call, Expression, Name, Number, call, names, rewrite, walk
from ensemble.model.graph.nodes import Node, reachable
from ensemble.model.graph.tracing import UnsupportedError
from ensemble.model.structure import STATE, TIME, formulas, scalar_graph, structure

_MOST_ABS = 3  # each doubles the cases of a comparison


@functools.lru_cache(maxsize=64)
def model_switches(dynamics: Dynamics) -> tuple[Expression, ...]:
    """The times, as expressions of parameters: the 20 of `where(t < 20, …)`."""
    corners = formulas([node for node in _timed(dynamics) if node.op in ("lt", "le", "min", "max", "abs")])
    return tuple(dict.fromkeys(time for tree in corners for time in switches(tree, ())))


@functools.lru_cache(maxsize=64)
def has_hidden_jumps(dynamics: Dynamics) -> bool:
    """Whether the equations also jump at times that cannot be solved for, as with `floor(t)` or `cos(t) > 0`."""
    nodes = _timed(dynamics)
    tests = formulas([node for node in nodes if node.op in ("lt", "le")])
    return any(node.op in ("floor", "rint", "rem") for node in nodes) or not all(
        slope_in_time(case) for test in tests if isinstance(test, Call) for case in _cases(_gap(test))
    )


def switches(expression: Expression, moving: Collection[str]) -> Iterator[Expression]:
    """The times at which the expression may have a corner that depends linearly on `t`, and on no `moving` name."""
    for node in walk(expression):
        if not isinstance(node, Call) or node.function not in (*COMPARISONS, "min", "max", "abs"):
            continue
        if "t" in names(gap := _gap(node)) and not any(name in moving for name in names(gap)):
            for case in _cases(gap):
                if slope := slope_in_time(case):
                    yield call("/", call("neg", at_time_zero(case)), slope)


def at_time_zero(expression: Expression) -> Expression:
    return rewrite(expression, lambda part: Number(0.0) if part == Name("t") else None)


def slope_in_time(expression: Expression) -> Expression | None:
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
        if (slope := slope_in_time(args[index])) is None:
            return None
        args[index] = slope
    return Call(function, tuple(args))


@functools.lru_cache(maxsize=64)
def _timed(dynamics: Dynamics) -> list[Node]:
    """The parts of the equations that depend on the time, and on no state."""
    if not structure(dynamics).depends_on_time:
        return []
    try:
        derivatives = scalar_graph(dynamics, dynamics.derivatives)
    except UnsupportedError:
        return []  # the check on the step's error still sees what a missed switch costs
    nodes = reachable(np.concatenate([np.ravel(block) for block in derivatives.values()]))
    return [node for node in nodes if node.varies & TIME and not node.varies & STATE]


def _gap(corner: Call) -> Expression:
    """What is zero at the corner."""
    return call("+", corner.args[0], *(call("neg", other) for other in corner.args[1:]))


def _cases(gap: Expression, depth: int = _MOST_ABS) -> list[Expression]:
    """The gap with each `abs` of the time taken either way, as the window `abs(t - 20) < 1` needs."""
    found = (part for part in walk(gap) if isinstance(part, Call) and part.function == "abs" and "t" in names(part))
    if not depth or (fold := next(found, None)) is None:
        return [gap]

    def unfolded(side: Expression) -> list[Expression]:
        return _cases(rewrite(gap, lambda part: side if part == fold else None), depth - 1)

    return unfolded(fold.args[0]) + unfolded(call("neg", fold.args[0]))
