"""SBML's formulas as expressions, with its function definitions written out."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from ensemble.errors import InputError, unknown
from ensemble.model.expressions.logic import all_of, any_of, truth
from ensemble.model.expressions.parser import parse
from ensemble.model.expressions.tree import Call, Expression, Name, Number, call, rewrite
from ensemble.model.sbml.document import unsupported

if TYPE_CHECKING:
    import libsbml

MAX_TERMS = 300_000  # in the whole model, once functions are written out
MAX_DEPTH = 100

ZERO: Expression = Number(0.0)
ONE: Expression = Number(1.0)
# An argument is translated anew at each use, so that MAX_TERMS counts its copies.
Argument = Callable[[int], Expression]

_COMPARISONS = {"lt": "<", "leq": "<=", "gt": ">", "geq": ">=", "eq": "==", "neq": "!="}
_CONSTANTS = {"pi": math.pi, "exponentiale": math.e, "true": 1.0, "false": 0.0}
_UNARY = {name: name for name in ("exp", "abs", "sin", "cos", "tanh", "floor", "arcsin", "arccos", "arctan")}
_UNARY |= {"ln": "log", "ceiling": "ceil", "minus": "neg"}
_BINARY = {"divide": "/", "power": "**", "rem": "fmod"}
_DERIVED = {
    ("minus", 2): "x - y",
    ("root", 2): "y ** (1 / x)",
    ("log", 2): "log(y) / log(x)",
    ("not", 1): "x == 0",
    ("implies", 2): "max(x == 0, y != 0)",
    ("tan", 1): "sin(x) / cos(x)",
    ("cot", 1): "cos(x) / sin(x)",
    ("sec", 1): "1 / cos(x)",
    ("csc", 1): "1 / sin(x)",
    ("sinh", 1): "(exp(x) - exp(-x)) / 2",
    ("cosh", 1): "(exp(x) + exp(-x)) / 2",
}


def chain(function: str, *operands: Expression) -> Expression:
    """A flat sum or product, without the operands that change nothing."""
    neutral = ZERO if function == "+" else ONE
    kept = tuple(part for operand in operands for part in operands_of(function, operand) if part != neutral)
    return Call(function, kept) if len(kept) > 1 else kept[0] if kept else neutral


def operands_of(function: str, tree: Expression) -> tuple[Expression, ...]:
    return tree.args if isinstance(tree, Call) and tree.function == function else (tree,)


def quotient(top: Expression, bottom: Expression) -> Expression:
    """Cancels where it can: a kinetic law usually starts with the compartment that it is then divided by."""
    factors = list(operands_of("*", top))
    if bottom in factors:
        factors.remove(bottom)
        return chain("*", *factors)
    return top if bottom == ONE else call("/", top, bottom)


@dataclass
class Translator:
    """`symbols` has what each id of the model stands for, and `functions` the lambda of each function definition."""

    symbols: Mapping[str, Expression]
    functions: Mapping[str, "libsbml.ASTNode"]
    terms: int = field(default=0, init=False)

    def __call__(
        self, element: "libsbml.SBase", place: str, local: Mapping[str, Expression] | None = None
    ) -> Expression:
        """The formula of an SBML element. `place` names it in messages, and `local` ids hide the model's."""
        if element is None or element.getMath() is None:
            raise InputError(f"{place}: has no formula. Give it one, or remove it.")
        scope = {name: functools.partial(lambda tree, _: tree, tree) for name, tree in (local or {}).items()}
        return self._tree(element.getMath(), place, scope, 0)

    def _tree(self, node: "libsbml.ASTNode", place: str, scope: Mapping[str, Argument], depth: int) -> Expression:
        import libsbml

        self.terms += 1
        if self.terms > MAX_TERMS or depth > MAX_DEPTH:
            raise InputError(
                f"{place}: with their functions written out, the formulas pass the limit of {MAX_TERMS:,} terms or "
                f"{MAX_DEPTH} levels. Name their parts with assignment rules, and let no function call itself."
            )
        kind, name = node.getType(), node.getName() or node.getOperatorName()
        if node.isNumber() or kind == libsbml.AST_NAME_AVOGADRO:
            return Number(node.getValue())
        if kind == libsbml.AST_NAME_TIME:
            return Name("t")
        if kind == libsbml.AST_NAME:
            if name not in scope and name not in self.symbols:
                raise unknown(place, "id", name, [*scope, *self.symbols])
            return scope[name](depth) if name in scope else self.symbols[name]
        args = [functools.partial(self._tree, child, place, scope) for child in _children(node)]
        if kind == libsbml.AST_FUNCTION:
            return self._written_out(name, args, place, depth + 1)
        # A csymbol's name is whatever text the file gave it.
        name = {libsbml.AST_FUNCTION_DELAY: "delay", libsbml.AST_FUNCTION_RATE_OF: "rateOf"}.get(kind, name)
        if node.isSqrt():
            return call("sqrt", args[-1](depth + 1))
        if (tree := _built_in(name, args, depth + 1)) is None:
            feature = f"the function `{name}` of {len(args)} argument(s)"
            raise unsupported(place, feature, "Write the formula without it.")
        return tree

    def _written_out(self, name: str, args: Sequence[Argument], place: str, depth: int) -> Expression:
        if self.functions.get(name) is None:
            raise unknown(place, "function", name, [known for known, body in self.functions.items() if body])
        *variables, body = _children(self.functions[name])
        if len(variables) != len(args):
            raise InputError(
                f"{place}: `{name}` takes {len(variables)} argument(s), not {len(args)}. Correct the call."
            )
        return self._tree(body, place, {v.getName(): arg for v, arg in zip(variables, args, strict=True)}, depth)


def _children(node: "libsbml.ASTNode") -> list["libsbml.ASTNode"]:
    """libSBML reads a + b + c as (a + b) + c. This undoes that, so that a long sum is not a deep one."""
    children = [node.getChild(index) for index in range(node.getNumChildren())]
    while node.getOperatorName() in ("plus", "times") and children and children[0].getType() == node.getType():
        children[:1] = [children[0].getChild(index) for index in range(children[0].getNumChildren())]
    return children


def _built_in(name: str, args: Sequence[Argument], depth: int) -> Expression | None:
    if name in _CONSTANTS:
        return Number(_CONSTANTS[name])
    if formula := _DERIVED.get((name, len(args))):
        given = dict(zip("xy", args, strict=False))
        tree = rewrite(parse(formula, name, given), lambda n: given[n.name](depth) if isinstance(n, Name) else None)
        return chain("+", *operands_of("+", tree))
    if name in _COMPARISONS and len(args) > 1:
        return chain("*", *(call(_COMPARISONS[name], a(depth), b(depth)) for a, b in itertools.pairwise(args)))
    # These become a nest of calls, one level for each piece or operand.
    levels = len(args) // 2 if name == "piecewise" else len(args) if name in ("min", "max", "xor") else 0
    values = [arg(depth + levels) for arg in args]
    match name, values:
        case "plus" | "times", _:
            return chain("+" if name == "plus" else "*", *values)
        case "minus", [Number(value)]:
            return Number(-value)
        case _, [_] if name in _UNARY:
            return call(_UNARY[name], *values)
        case _, [_, _] if name in _BINARY:
            return call(_BINARY[name], *values)
        case "min" | "max", [_, *_]:
            return functools.reduce(functools.partial(call, name), values)
        case "and", _:
            return all_of(values)
        case "or", _:
            return any_of(values)
        case "xor", _:
            return functools.reduce(lambda a, b: call("!=", a, truth(b)), values, ZERO)
        case "piecewise", _:
            tree = values.pop() if len(values) % 2 else Number(math.nan)
            while values:
                tree = call("where", values.pop(), values.pop(), tree)
            return tree
    return None
