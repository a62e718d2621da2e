"""From the text of an expression to its tree. Python's own parser would refuse names such as `lambda`."""

import itertools
import math
import re
from collections.abc import Collection, Mapping

import numpy as np

from ensemble.arrays import Raw
from ensemble.errors import InputError, shortened, unknown
from ensemble.files import fields
from ensemble.model.expressions.tree import (
    COMPARISONS,
    FUNCTIONS,
    Call,
    Expression,
    Name,
    Number,
    call,
    evaluate,
    names,
    rewrite,
)

MAX_LENGTH = 20_000
MAX_NESTING = 60

_TOKEN = re.compile(r"(?:[0-9](?:_?[0-9])*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[^\W\d]\w*|\*\*|[<>=!]=|\S")
_DATE = re.compile(r"(?<![\w.])((19|20)\d\d([-/])\d\d?\3\d\d?|\d\d?([-/])\d\d?\4(19|20)\d\d)(?![\w.])")
_TYPESET = {"−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "≤": "<=", "≥": ">=", "^": "**"}


def parse(value: Raw, key: str, known: Collection[str], forms: Mapping[str, int] | None = None) -> Expression:
    """Parse a number or a text over the `known` names. `forms` adds functions, each with its number of arguments."""
    if isinstance(value, Number | Name | Call):
        tree = value
    elif isinstance(value, str):
        tree = _Parser(value, key, forms or {}).whole()
    else:
        return Number(fields.number(value, key))
    if "pi" not in known:
        tree = rewrite(tree, lambda node: Number(math.pi) if node == Name("pi") else None)
    for name in names(tree):
        if name not in known:
            raise unknown(key, "name", name, known)
    return tree


def constant(value: Raw, key: str) -> float:
    """A number, which may be written as arithmetic such as `1/7`."""
    with np.errstate(all="ignore"):
        return fields.number(float(evaluate(parse(value, key, ()), {})), key)


def check_name(name: object, key: str) -> str:
    if not isinstance(name, str) or not re.fullmatch(r"[^\W\d]\w*", name):
        raise InputError(f"{key}: {shortened(name)} cannot be a name. Use letters, digits and _, a letter first.")
    return name


class _Parser:
    """Recursive descent, with one method for each level of precedence."""

    def __init__(self, text: str, key: str, forms: Mapping[str, int]) -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(f"{key}: longer than the limit of {MAX_LENGTH:,} characters. Name its parts in `let`.")
        if _DATE.search(text):
            raise InputError(f"{key}: {shortened(text)} looks like a date. Give days since t = 0, or space out a sum.")
        self.text, self.key, self.forms = text, key, forms
        self.tokens = ["", *(_TYPESET.get(token, token) for token in reversed(_TOKEN.findall(text)))]
        self.depth = 0

    def whole(self) -> Expression:
        tree = self.comparison()
        if token := self.tokens[-1]:
            remedies = {",": "Write decimals with a point.", "=": "Compare with ==.", ")": "Check the brackets."}
            raise self.fault(f"unexpected `{token}`", remedies.get(token, "Is an operator such as * missing?"))
        return tree

    def comparison(self) -> Expression:
        operands, signs = [self.sum()], []
        while sign := self.take(*COMPARISONS):
            signs.append(sign)
            operands.append(self.sum())
        tests: list[Expression] = [Call(*test) for test in zip(signs, itertools.pairwise(operands), strict=True)]
        return _chain("*", tests or operands)

    def sum(self) -> Expression:
        terms = [self.product()]
        while sign := self.take("+", "-"):
            terms.append(self.product() if sign == "+" else _negated(self.product()))
        return _chain("+", terms)

    def product(self) -> Expression:
        depth, factors = self.depth, [self.signed()]
        while sign := self.take("*", "/"):
            if sign == "*":
                factors.append(self.signed())
            else:
                self.descend()
                factors = [call("/", _chain("*", factors), self.signed())]
        self.depth = depth
        return _chain("*", factors)

    def signed(self) -> Expression:
        self.descend()
        if sign := self.take("+", "-"):
            tree = self.signed() if sign == "+" else _negated(self.signed())
        else:
            tree = self.atom()
            if self.take("**"):
                tree = call("**", tree, self.signed())
        self.depth -= 1
        return tree

    def atom(self) -> Expression:
        token = self.tokens.pop()
        if token == "(":
            tree = self.comparison()
            self.close()
            return tree
        if re.match(r"\.?[0-9]", token):
            return Number(fields.number(token, self.key))
        if not re.match(r"[^\W\d]", token):
            raise self.fault(f"unexpected `{token}`" if token else "it ends too soon", "Put a number or a name there.")
        return self.arguments(token) if self.take("(") else Name(token)

    def arguments(self, function: str) -> Call:
        counts = [table[function] for table in (self.forms, FUNCTIONS) if function in table]
        if not counts:
            raise unknown(self.key, "function", function, {**self.forms, **FUNCTIONS})
        args = [] if self.tokens[-1] == ")" else [self.comparison()]
        while self.take(","):
            args.append(self.comparison())
        self.close()
        if len(args) not in counts:
            wanted = " or ".join(map(str, counts))
            raise self.fault(f"{function} has {len(args)} argument(s)", f"Here it takes {wanted}.")
        return Call(function, tuple(args))

    def take(self, *wanted: str) -> str:
        return self.tokens.pop() if self.tokens[-1] in wanted else ""

    def close(self) -> None:
        if not self.take(")"):
            raise self.fault("a `)` or an operator is missing", "Check the brackets.")

    def descend(self) -> None:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise self.fault(f"it nests deeper than the limit of {MAX_NESTING}", "Name its parts in `let`.")

    def fault(self, cause: str, remedy: str) -> InputError:
        return InputError(f"{self.key}: cannot read {shortened(self.text)}: {cause}. {remedy}")


def _chain(function: str, operands: list[Expression]) -> Expression:
    return operands[0] if len(operands) == 1 else Call(function, tuple(operands))


def _negated(tree: Expression) -> Expression:
    return Number(-tree.value) if isinstance(tree, Number) else call("neg", tree)
