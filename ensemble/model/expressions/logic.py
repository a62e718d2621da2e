"""Conditions, which are expressions that give 1 or 0: `and` is their product, and `or` their maximum."""

from collections.abc import Sequence

from ensemble.model.expressions.tree import COMPARISONS, Call, Expression, Number, call


def is_condition(tree: Expression) -> bool:
    if not isinstance(tree, Call):
        return False
    return tree.function in COMPARISONS or (tree.function in ("*", "max") and all(map(is_condition, tree.args)))


def truth(tree: Expression) -> Expression:
    """Any number but 0 counts as true."""
    return tree if is_condition(tree) else call("!=", tree, Number(0.0))


def negation(tree: Expression) -> Expression:
    return call("==", tree, Number(0.0))


def all_of(tests: Sequence[Expression]) -> Expression:
    if len(tests) < 2:
        return truth(tests[0]) if tests else Number(1.0)
    return Call("*", tuple(map(truth, tests)))


def any_of(tests: Sequence[Expression]) -> Expression:
    if len(tests) < 2:
        return truth(tests[0]) if tests else Number(0.0)
    half = len(tests) // 2  # so that many alternatives do not make a deep tree
    return call("max", any_of(tests[:half]), any_of(tests[half:]))
