"""Conditions, which are expressions that give 1 or 0: `and` is their product, and `or` their maximum."""

from collections.abc import Collection, Mapping, Sequence

from ensemble.model.expressions.tree import COMPARISONS, Call, Expression, Name, Number, call, walk


def is_condition(tree: Expression) -> bool:
    if not isinstance(tree, Call):
        return False
    return tree.function in COMPARISONS or (tree.function in ("*", "max") and all(map(is_condition, tree.args)))


def instant_in(test: Expression, smooth: Collection[str], let: Mapping[str, Expression]) -> Expression | None:
    """A test of equality that could hold for an instant alone, since one side follows a `smooth` name."""

    def glides(tree: Expression) -> bool:
        if isinstance(tree, Name):
            return glides(let[tree.name]) if tree.name in let else tree.name in smooth
        if isinstance(tree, Number) or tree.function in (*COMPARISONS, "floor", "ceil"):
            return False
        return any(map(glides, tree.args[1:] if tree.function == "where" else tree.args))

    tests = (node for node in walk(test) if isinstance(node, Call) and node.function == "==")
    return next((node for node in tests if any(map(glides, node.args))), None)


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
