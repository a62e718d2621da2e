"""Warnings of conditions and windows that hold for an instant only, so that a run never feels them."""

import functools
from collections.abc import Collection, Iterator, Mapping

import numpy as np

from ensemble.model.dynamics import Dynamics
from ensemble.model.expressions.tree import COMPARISONS, Call, Expression, Name, Number, show, walk
from ensemble.model.graph.nodes import reachable
from ensemble.model.graph.tracing import UnsupportedError
from ensemble.model.scenario import Scenario
from ensemble.model.structure import TIME, formulas, scalar_graph, structure

_STEPPED = (*COMPARISONS, "floor", "ceil", "rint")


def slides(tree: Expression, moving: Collection[str], let: Mapping[str, Expression]) -> bool:
    """Whether the value is sure to change smoothly with the `moving` names, and never to rest as `floor(t)` does."""
    if isinstance(tree, Name):
        return slides(let[tree.name], moving, let) if tree.name in let else tree.name in moving
    if isinstance(tree, Number) or tree.function in _STEPPED:
        return False
    choices = tree.args[1:] if tree.function == "where" else tree.args
    return (all if tree.function in ("where", "min", "max") else any)(slides(arg, moving, let) for arg in choices)


def instant_tests(tree: Expression, let: Mapping[str, Expression], moving: Collection[str] = ("t",)) -> list[Call]:
    """The parts, such as `t == 30`, that hold at single times."""
    tests = [node for node in walk(tree) if isinstance(node, Call) and node.function == "=="]
    return [test for test in tests if any(slides(side, moving, let) for side in test.args)]


def in_equations(dynamics: Dynamics) -> Iterator[str]:
    for test in _instant_tests_of(dynamics)[:1]:
        when = next((show(other, 2) for side, other in (test.args, test.args[::-1]) if side == Name("t")), None)
        written, day = (f"`t == {when}`", when) if when else ("a test of the time with `==`", "DAY")
        yield (
            f"In the model, {written} lasts no time, since time "
            "is continuous, so a rate that it switches on moves nobody. For one unit of time write "
            f"`(t >= {day}) * (t < {day} + 1)`, or move people at once with `move` under `interventions`."
        )


def in_interventions(scenario: Scenario) -> Iterator[str]:
    for window in scenario.interventions:
        if isinstance(window.end, Number) and window.end == window.start:
            yield (
                f"The intervention on {window.param} starts and ends at {window.end.value:g}, so it lasts no time. For "
                f"one unit of time, write `end: {window.end.value + 1:g}`."
            )


def in_condition(key: str, condition: Expression, dynamics: Dynamics) -> Iterator[str]:
    """An equality is passed without being met, so its `duration` is 0."""
    moving = ("t", *structure(dynamics).names)
    for test in instant_tests(condition, dict(dynamics.let), moving):
        if Number(0.0) not in test.args:  # a state can rest at 0
            yield f"{key}: `{show(test)}` holds for an instant at most, so it may never be met. Write >= or <=."


@functools.lru_cache(maxsize=64)
def _instant_tests_of(dynamics: Dynamics) -> list[Call]:
    """They are read off the graph, so that Python models are covered too."""
    if not structure(dynamics).depends_on_time:
        return []
    try:
        rates = scalar_graph(dynamics, dynamics.derivatives)
    except UnsupportedError:
        return []
    nodes = reachable(np.concatenate([np.ravel(block) for block in rates.values()]))
    tests = formulas([node for node in nodes if node.op == "eq" and node.varies & TIME])
    return [test for test in tests if isinstance(test, Call) and test in instant_tests(test, {})]
