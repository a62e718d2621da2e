"""Expressions as trees: their names, their value under NumPy or JAX, and their text."""

import functools
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ensemble.arrays import Namespace, Numeric


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Name:
    name: str


@dataclass(frozen=True)
class Call:
    """A function or an operator. `+` and `*` take any number of arguments, which keeps long sums shallow."""

    function: str
    args: tuple["Expression", ...]


Expression = Number | Name | Call


class Lookup(Protocol):
    def __getitem__(self, name: str, /) -> Numeric: ...


COMPARISONS = {"<": "less", "<=": "less_equal", ">": "greater", ">=": "greater_equal", "==": "equal", "!=": "not_equal"}
FUNCTIONS = dict.fromkeys(("exp", "log", "sqrt", "sin", "cos", "tan", "tanh", "abs", "floor", "ceil"), 1)
FUNCTIONS |= {"min": 2, "max": 2, "mod": 2, "where": 3}
_ARRAY_NAMES = {"/": "divide", "neg": "negative", "**": "power", "min": "minimum", "max": "maximum"}
_PRECEDENCE = dict.fromkeys(COMPARISONS, 0) | {"+": 1, "*": 2, "/": 2, "neg": 3, "**": 4}


def call(function: str, *args: Expression) -> Call:
    return Call(function, args)


def walk(expression: Expression) -> Iterator[Expression]:
    yield expression
    if isinstance(expression, Call):
        for arg in expression.args:
            yield from walk(arg)


def names(expression: Expression) -> list[str]:
    """The names used, each once, in order of appearance."""
    return list(dict.fromkeys(node.name for node in walk(expression) if isinstance(node, Name)))


def rewrite(expression: Expression, rule: Callable[[Expression], Expression | None]) -> Expression:
    """Replace the outermost nodes for which `rule` gives something."""
    if (replacement := rule(expression)) is not None:
        return replacement
    if isinstance(expression, Call):
        return Call(expression.function, tuple(rewrite(arg, rule) for arg in expression.args))
    return expression


def whole_exponent(expression: Expression) -> int | None:
    """The n of `x ** n`, if it is a literal whole number: such a power is a product, defined for negative x too."""
    match expression:
        case Call("**", (_, Number(value))) if abs(value) <= 64 and float(value).is_integer():
            return int(value)
    return None


def evaluate(expression: Expression, values: Lookup, xp: Namespace = np) -> Numeric:
    """The value, computed with `xp`: NumPy or `jax.numpy`. A comparison gives 1 or 0."""
    if isinstance(expression, Number):
        return expression.value
    if isinstance(expression, Name):
        return values[expression.name]
    function = expression.function
    if function in COMPARISONS:
        return xp.where(_holds(expression, values, xp), 1.0, 0.0)
    if function == "where":
        condition, *branches = expression.args
        return xp.where(_holds(condition, values, xp), *(evaluate(branch, values, xp) for branch in branches))
    args = [evaluate(arg, values, xp) for arg in expression.args]
    if function in ("+", "*"):
        return functools.reduce(operator.add if function == "+" else operator.mul, args)
    if (exponent := whole_exponent(expression)) is not None:
        return xp.power(args[0], exponent)
    return getattr(xp, _ARRAY_NAMES.get(function, function))(*args)


def _holds(condition: Expression, values: Lookup, xp: Namespace) -> Numeric:
    if isinstance(condition, Call) and condition.function in COMPARISONS:
        return getattr(xp, COMPARISONS[condition.function])(*(evaluate(arg, values, xp) for arg in condition.args))
    return xp.not_equal(evaluate(condition, values, xp), 0.0)


def show(expression: Expression, context: int = 0) -> str:
    """Text that parses back to the same value, bracketed if it binds less tightly than `context`."""
    if isinstance(expression, Name):
        return expression.name
    if isinstance(expression, Number):
        text = repr(float(expression.value)).removesuffix(".0")
        return f"({text})" if expression.value < 0 and context > 1 else text
    function, args = expression.function, expression.args
    if function not in _PRECEDENCE:
        return f"{function}({', '.join(map(show, args))})"
    level = _PRECEDENCE[function]
    if function == "neg":
        text, level = "-" + show(args[0], 2), 1
    elif function == "+":
        text = " + ".join(show(arg, 1) for arg in args).replace("+ -", "- ")
    elif function == "*":
        text = " * ".join(show(arg, 2) for arg in args)
    else:
        text = f"{show(args[0], level + (function != '/'))} {function} {show(args[1], level + 1)}"
    return f"({text})" if level < context else text
