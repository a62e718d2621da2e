"""Expressions as a paper prints them. Plain HTML, since unlike MathML it breaks lines on a narrow screen."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Iterable

from ensemble.model.expressions.logic import is_condition
from ensemble.model.expressions.spelling import GREEK
from ensemble.model.expressions.tree import COMPARISONS, Call, Expression, Name, Number, call
from ensemble.report.markup import Markup, joined, tag

_SIGNS = {"<=": "≤", ">=": "≥", "==": "=", "!=": "≠"}
_CHOICE, _OR, _AND, _COMPARISON, _SUM, _QUOTIENT, _PRODUCT, _POWER, _ATOM = range(9)


def split_name(name: str) -> tuple[str, str]:
    """A letter and its subscript: `beta1` is (β, 1), and `S1_out` (S, 1,out). A word is left as it is."""
    found = re.fullmatch(r"([^\W\d_]+)(\d*)((?:_[^\W_]+)*)", name)
    if not found or len(letter := GREEK.get(found[1], found[1])) > 1:
        return name, ""
    return letter, ",".join(filter(None, [found[2], *found[3].split("_")]))


class Typesetter:
    """Names that would look alike, such as `mu1` and `mu_1`, are printed as they were typed."""

    def __init__(self, names: Iterable[str]) -> None:
        self.uses = Counter(map(split_name, set(names)))

    def parts(self, name: str) -> tuple[str, str]:
        return (name, "") if self.uses[split_name(name)] > 1 else split_name(name)

    def symbol(self, name: str) -> Markup:
        letter, subscript = self.parts(name)
        return tag("var", letter, tag("sub", subscript) if subscript else "")

    def __call__(self, tree: Expression) -> Markup:
        return tag("span", self._within(tree, _CHOICE), class_="math")

    def _within(self, tree: Expression, context: int) -> Markup:
        text, level = self._set(tree)
        return joined(["(", text, ")"]) if level < context else text

    def _set(self, tree: Expression) -> tuple[Markup, int]:
        """The text, and how tightly it binds."""
        match tree:
            case Name(name):
                return self.symbol(name), _ATOM
            case Number(math.pi) if ("π", "") not in self.uses:
                return joined(["π"]), _ATOM
            case Number(value) if value >= 0 or value != value:
                digits, _, exponent = f"{value:.10g}".partition("e")
                if not exponent:
                    return joined([digits]), _ATOM
                power = tag("sup", str(int(exponent)).replace("-", "−"))
                return joined(["10" if digits == "1" else f"{digits}×10", power]), _QUOTIENT
            case Number() | Call("+" | "neg"):
                return self._sum(tree), _SUM
            case Call("*" | "max" as function, tests) if is_condition(tree):
                word, level = (" and ", _AND) if function == "*" else (" or ", _OR)
                return joined((self._within(test, level) for test in tests), word), level
            case Call("*", (Call("neg", (first,)), *rest)):
                return self._sum(call("neg", call("*", first, *rest))), _SUM
            case Call("*" | "/"):
                above, below = _fraction(tree)
                if not below:
                    return self._product(above), _PRODUCT
                divisor = (
                    self._within(below[0], _POWER) if len(below) == 1 else joined(["(", self._product(below), ")"])
                )
                return joined([self._product(above), divisor], " / "), _QUOTIENT
            case Call("**", (base, exponent)):
                return joined([self._within(base, _ATOM), tag("sup", self._within(exponent, _SUM))]), _POWER
            case Call("where", (test, then, otherwise)):
                words = [self._within(then, _SUM), " if ", self._within(test, _OR), ", else "]
                return joined([*words, self._within(otherwise, _CHOICE)]), _CHOICE
            case Call(sign, sides) if sign in COMPARISONS:
                return joined((self._within(side, _SUM) for side in sides), f" {_SIGNS.get(sign, sign)} "), _COMPARISON
        assert isinstance(tree, Call)
        return joined([tree.function, "(", joined((self._within(a, _CHOICE) for a in tree.args), ", "), ")"]), _ATOM

    def _product(self, factors: list[Expression]) -> Markup:
        """Letters stand side by side. Words, and a number after the first place, need a dot."""
        parts: list[str] = [self._within(factors[0], _PRODUCT)]
        for before, factor in itertools.pairwise(factors):
            words = any(isinstance(f, Name) and len(self.parts(f.name)[0]) > 1 for f in (before, factor))
            base = factor.args[0] if isinstance(factor, Call) and factor.function == "**" else factor
            parts += [
                " · " if words or (isinstance(base, Number) and base.value != math.pi) else "\u202f",
                self._within(factor, _PRODUCT),
            ]
        return joined(parts)

    def _sum(self, tree: Expression) -> Markup:
        parts: list[str] = []
        for term in tree.args if isinstance(tree, Call) and tree.function == "+" else [tree]:
            match term:
                case Call("neg", (inner,)):
                    sign, term = "−", inner
                case Number(value) if value < 0:
                    sign, term = "−", Number(-value)
                case _:
                    sign = "+"
            parts += [f" {sign}\N{NO-BREAK SPACE}" if parts else sign.strip("+"), self._within(term, _QUOTIENT)]
        return joined(parts)


def _fraction(tree: Expression) -> tuple[list[Expression], list[Expression]]:
    """The factors above the line and those below, so that (β / N) S I reads β S I / N."""
    match tree:
        case Call("*", factors):
            parts = [_fraction(factor) for factor in factors]
            return [f for above, _ in parts for f in above], [f for _, below in parts for f in below]
        case Call("/", (top, bottom)):
            above, below = _fraction(top)
            return above, [*below, bottom]
    return [tree], []
