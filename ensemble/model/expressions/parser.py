"""From the text of an expression to its tree. It reads what Python, R and papers write, where that has one meaning."""

import functools
import itertools
import math
import re
from collections.abc import Callable, Collection, Mapping

import numpy as np

from ensemble.arrays import Raw
from ensemble.errors import InputError, shortened, unknown
from ensemble.files import fields
from ensemble.model.expressions.logic import all_of, any_of, is_condition, negation
from ensemble.model.expressions.spelling import twins
from ensemble.model.expressions.tokens import BRACKETS, Kind, Token, Vocabulary, two_readings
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
    show,
)

MAX_LENGTH = 20_000
MAX_NESTING = 60

Forms = Mapping[str, int | tuple[int, ...]]  # functions, each with the numbers of arguments that it takes

# What R and papers call the functions, with the number of arguments of each.
_SYNONYMS: dict[str, tuple[int, Callable[..., Expression]]] = {
    "ln": (1, functools.partial(call, "log")),
    "log10": (1, lambda x: call("/", call("log", x), call("log", Number(10.0)))),
    "log2": (1, lambda x: call("/", call("log", x), call("log", Number(2.0)))),
    "ceiling": (1, functools.partial(call, "ceil")),
    "pow": (2, functools.partial(call, "**")),
    "pmin": (2, functools.partial(call, "min")),
    "pmax": (2, functools.partial(call, "max")),
    "ifelse": (3, functools.partial(call, "where")),
}
_COUNTS = FUNCTIONS | {name: count for name, (count, _) in _SYNONYMS.items()}
# With a declared `ln`, `ln(a + b)` is a product. The first release's functions never yield, nor can those with commas.
YIELDING = ("ln", "log10", "log2", "ceiling", "ceil", "floor", "tan")

_DATE = re.compile(r"(?<![\w.])((19|20)\d\d([-/])\d\d?\3\d\d?|\d\d?([-/])\d\d?\4(19|20)\d\d)(?![\w.])")
_END = Token(Kind.SIGN, "")
_REMEDIES = {
    ",": "Write decimals with a point.",
    "=": "Compare with ==.",
    "|": "Write abs(x) for |x|.",
    **dict.fromkeys("'’′", "A rate cannot use a derivative: write out its formula."),
    **dict.fromkeys(BRACKETS.values(), "Check the brackets."),
}


def parse(
    value: Raw, key: str, known: Collection[str], forms: Forms | None = None, constants: Collection[str] = ()
) -> Expression:
    """Parse a number or a text over the `known` names.

    `forms` adds functions. `constants` are names that do not follow the time, so that `k(t - 5)` can only be a product.
    """
    if isinstance(value, list) and len(value) == 1 and isinstance(value[0], str):
        value = value[0]  # YAML has taken `[a + b]` for a list
    if isinstance(value, str):
        return _Parser(value, key, known, forms or {}, constants).whole()
    if not isinstance(value, Number | Name | Call):
        return Number(fields.number(value, key))
    for name in names(value):
        if name not in known:
            raise unknown(key, "name", name, known)
    return value


def constant(value: Raw, key: str) -> float:
    """A number, which may be written as arithmetic such as `1/7`."""
    with np.errstate(all="ignore"):
        return fields.number(float(evaluate(parse(value, key, ()), {})), key)


def check_name(name: object, key: str) -> str:
    if not isinstance(name, str) or not re.fullmatch(r"[^\W\d]\w*", name):
        raise InputError(f"{key}: {shortened(name)} cannot be a name. Use letters, digits and _, a letter first.")
    return name


def tokens_of(text: str, key: str, known: Collection[str], forms: Collection[str] = ()) -> list[Token]:
    if len(text) > MAX_LENGTH:
        raise InputError(f"{key}: longer than the limit of {MAX_LENGTH:,} characters. Name its parts in `let`.")
    functions = {*_COUNTS, *forms}
    return list(Vocabulary(key, known, functions, functions.difference(YIELDING)).tokens(text))


class _Parser:
    """Recursive descent, with one method for each level of precedence."""

    def __init__(self, text: str, key: str, known: Collection[str], forms: Forms, constants: Collection[str]) -> None:
        self.tokens = [_END, *reversed(tokens_of(text, key, known, forms))]
        if _DATE.search(text):
            raise InputError(f"{key}: {shortened(text)} looks like a date. Give days since t = 0, or space out a sum.")
        self.text, self.key, self.known, self.forms, self.constants = text, key, known, forms, constants
        self.last, self.depth = _END, 0

    def whole(self) -> Expression:
        tree = self.choice()
        if token := self.next.text:
            raise self.fault(f"unexpected `{token}`", _REMEDIES.get(token, "Is an operator such as * missing?"))
        return tree

    def choice(self) -> Expression:
        """R's `if (test) a else b`, and Python's `a if test else b`."""
        if self.take("if"):
            test, tree = self.bracketed(), self.logic()
        else:
            tree = self.logic()
            if not self.take("if"):
                return tree
            test = self.logic()
        if not self.take("else"):
            raise self.fault("`if` has no `else`", "Write where(test, a, b).")
        self.descend()
        tree = call("where", test, tree, self.choice())
        self.depth -= 1
        return tree

    def logic(self) -> Expression:
        alternatives: list[list[Expression]] = [[]]
        sign = ""
        while True:
            test = negation(self.comparison()) if self.take("!") else self.comparison()
            alternatives[-1].append(test)
            before, sign = sign, self.take("&", "||", "|")
            if before == sign == "|" and not is_condition(test):
                raise self.fault("`|` could be `or`, or enclose an absolute value", "Write `or`, or abs(x).")
            if not sign:
                return any_of([all_of(tests) for tests in alternatives]) if before else test
            if sign != "&":
                alternatives.append([])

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
        depth, factors = self.depth, [self.factor()]
        while True:
            if self.take("*"):
                factors.append(self.factor())
            elif self.has_factor_next():
                factors.append(self.adjacent(factors[-1]))
            elif self.next.text in ("/", "%"):
                factors = [self.quotient(_chain("*", factors))]
            else:
                self.depth = depth
                return _chain("*", factors)

    def quotient(self, top: Expression) -> Expression:
        before, sign = self.last, self.pop()
        is_percentage = before.kind is Kind.NUMBER and self.next.kind is not Kind.NUMBER
        if sign.text == "%" and is_percentage and (sign.touches or self.next is _END):
            raise two_readings(self.key, f"{before.text}%", f"{before.text} / 100", f"mod({before.text}, …)")
        self.descend()
        tree = call("/" if sign.text == "/" else "mod", top, bottom := self.factor())
        if self.has_factor_next():
            other = self.adjacent(bottom)
            below = show(call(tree.function, top, call("*", bottom, other)))
            written = f"{show(top, 2)} {sign.text} {show(bottom, 3)} {show(other, 3)}"
            raise two_readings(self.key, written, below, f"{show(tree, 3)} * {show(other, 3)}")
        return tree

    def has_factor_next(self) -> bool:
        """Whether a factor follows without a `*`. The number in `I 2` or `1 000` is none: it has lost its place."""
        if self.next.kind is Kind.NUMBER:
            return self.last.kind is not Kind.NUMBER and "." in self.next.text and not self.next.touches
        return self.next.kind is not Kind.SIGN or self.next.text in BRACKETS

    def adjacent(self, before: Expression) -> Expression:
        """The factor that stands beside another, unless the two may mean something else."""
        if self.last.kind is Kind.NUMBER and self.next.touches:
            digits, letter, exponent = (*re.split("([eE])(?=[-+])", self.last.text), "", "")[:3]
            if letter and letter in self.known:
                raise two_readings(
                    self.key, self.last.text, f"{float(self.last.text):g}", f"{digits} * {letter} {exponent}"
                )
        opens, first = self.next.text in BRACKETS, self.tokens[-2]
        factor = self.factor()
        head = _head(before)
        if opens and (isinstance(head, Name) or factor == Name("t")):
            is_shifted = first.text == "t" and isinstance(head, Name) and head.name not in self.constants
            if is_shifted or isinstance(factor, Name | Number):
                left, right = show(head, 3), show(factor)
                raise InputError(
                    f"{self.key}: `{left}({right})` could be {left} * ({right}) or the value of {left} at {right}. "
                    f"Write the `*` for a product, and {left} alone for its present value. A rate can have no delay."
                )
        return factor

    def factor(self) -> Expression:
        """R's `%%` and `%/%` bind more tightly than `*`, as Python's `%` does not."""
        depth, tree = self.depth, self.signed()
        while sign := self.take("%%", "%/%"):
            self.descend()
            other = self.signed()
            tree = call("mod", tree, other) if sign == "%%" else call("floor", call("/", tree, other))
            if self.has_factor_next():
                raise self.fault(f"it is unclear where the divisor of {sign} ends", "Add brackets.")
        self.depth = depth
        return tree

    def signed(self) -> Expression:
        self.descend()
        if sign := self.take("+", "-"):
            tree = self.signed() if sign == "+" else _negated(self.signed())
        else:
            is_euler = self.next[:2] == (Kind.CONSTANT, "e")
            tree = self.atom()
            if self.take("**"):
                exponent = self.exponent(tree, is_euler)
                tree = call("exp", exponent) if is_euler else call("**", tree, exponent)
        self.depth -= 1
        return tree

    def exponent(self, base: Expression, is_euler: bool) -> Expression:
        """`S^p I` is a product of two, but `e^-k t` and `x^2y` may have lost the brackets of their exponents."""
        first, exponent = self.next, self.signed()
        if isinstance(base, Name) and [token.text for token in self.tokens[-3:]] == [")", "t", "("]:
            self.bracketed()  # I²(t)
        is_loose = self.next.touches or is_euler or (first.text == "-" and not isinstance(exponent, Number))
        if is_loose and self.last.text not in BRACKETS.values() and self.has_factor_next():
            left, up, other = "e" if is_euler else show(base, 5), show(exponent), show(self.factor(), 3)
            raise two_readings(self.key, f"{left}^{up} {other}", f"{left}^({up} * {other})", f"{left}^({up}) * {other}")
        return exponent

    def atom(self) -> Expression:
        if self.next.text in BRACKETS:
            return self.bracketed()
        kind, text, *_ = self.pop()
        match kind:
            case Kind.NUMBER:
                return Number(fields.number(text, self.key))
            case Kind.CONSTANT:
                return Number(math.pi if text == "pi" else math.e)
            case Kind.NAME:
                return Name(text)
            case Kind.FUNCTION:
                return self.applied(text)
            case Kind.UNKNOWN:
                raise self.unknown(text)
        cause = f"unexpected `{text}`" if text else "it ends too soon"
        raise self.fault(cause, _REMEDIES["|"] if text == "|" else "Put a number or a name there.")

    def bracketed(self) -> Expression:
        if not (opening := self.take(*BRACKETS)):
            raise self.fault("a `(` is missing", "Check the brackets.")
        tree = self.choice()
        self.close(opening)
        return tree

    def applied(self, function: str) -> Expression:
        opening = self.pop().text
        args = [] if self.next.text == BRACKETS[opening] else [self.choice()]
        while self.take(","):
            args.append(self.choice())
        self.close(opening)
        counts = [int(n) for table in (self.forms, _COUNTS) for n in np.ravel(table.get(function, ()))]
        if len(args) not in counts:
            wanted = " or ".join(map(str, counts))
            raise self.fault(f"{function} has {len(args)} argument(s)", f"Here it takes {wanted}.")
        return _SYNONYMS[function][1](*args) if function in _SYNONYMS else Call(function, tuple(args))

    @property
    def next(self) -> Token:
        return self.tokens[-1]

    def pop(self) -> Token:
        self.last = self.tokens.pop()
        return self.last

    def take(self, *wanted: str) -> str:
        return self.pop().text if self.next.kind is Kind.SIGN and self.next.text in wanted else ""

    def close(self, opening: str) -> None:
        if not self.take(BRACKETS[opening]):
            raise self.fault(f"a `{BRACKETS[opening]}` or an operator is missing", "Check the brackets.")

    def descend(self) -> None:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise self.fault(f"it nests deeper than the limit of {MAX_NESTING}", "Name its parts in `let`.")

    def unknown(self, word: str) -> InputError:
        if word in _COUNTS:
            return self.fault(f"{word} has no argument", f"Write {word}(…).")
        if twin := twins(word, self.known):
            return InputError(f"{self.key}: unknown name `{word}`. Did you mean `{twin[0]}`?")
        if self.next.text in BRACKETS and self.tokens[-2].text != "t":
            return unknown(self.key, "function", word, {**self.forms, **FUNCTIONS})
        return unknown(self.key, "name", word, self.known)

    def fault(self, cause: str, remedy: str) -> InputError:
        return InputError(f"{self.key}: cannot read {shortened(self.text)}: {cause}. {remedy}")


def _head(factor: Expression) -> Expression:
    """The `I` of `-I²`, to which a bracket that follows might belong."""
    while isinstance(factor, Call) and factor.function in ("neg", "**"):
        factor = factor.args[0]
    return factor


def _chain(function: str, operands: list[Expression]) -> Expression:
    return operands[0] if len(operands) == 1 else Call(function, tuple(operands))


def _negated(tree: Expression) -> Expression:
    return Number(-tree.value) if isinstance(tree, Number) else call("neg", tree)
