"""Expressions in LaTeX, each with its width, so that a formula can be made to fit its line.

SymPy's printer knows no widths, and sorts a product by the alphabet, where an author writes βSI.
"""

import itertools
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from ensemble.analysis.formulas.formula import R0
from ensemble.model.expressions.logic import is_condition
from ensemble.model.expressions.spelling import GREEK
from ensemble.model.expressions.tree import COMPARISONS, Call, Expression, Name, Number
from ensemble.report.formulas.notation import elasticity_of, marked, rate_of
from ensemble.report.typeset import Typesetter

_LETTER, _SIGN, _BRACKETS, _SCRIPT = 6.6, 13.0, 12.0, 0.75  # in points; a script's size is a share
_MACROS = {letter: rf"\{name}" for name, letter in GREEK.items() if name != "omicron"}
_SIGNS = {"<=": r"\le", ">=": r"\ge", "==": "=", "!=": r"\ne"}
_FENCES = {"abs": ("|", "|"), "floor": (r"\lfloor", r"\rfloor"), "ceil": (r"\lceil", r"\rceil")}
_ESCAPES = {sign: rf"\{sign}" for sign in "#$%&_{}"} | {
    sign: rf"\text{name}{{}}"
    for sign, name in zip("\\^~<>|", ("backslash", "asciicircum", "asciitilde", "less", "greater", "bar"), strict=True)
}


class Tex(NamedTuple):
    code: str
    width: float


def text(words: str) -> str:
    """Words as text that pdfLaTeX can set. A letter that it lacks is given by its number, as in U+611F."""

    def letter(char: str) -> str:
        if char in _MACROS:
            return rf"\ensuremath{{{_MACROS[char]}}}"
        is_accented = "À" <= char <= "ÿ" and unicodedata.normalize("NFD", char)[0].isascii()
        return _ESCAPES.get(char, char) if " " <= char <= "~" or is_accented else f"U+{ord(char):04X}"

    return "".join(map(letter, words))


def joined(parts: Iterable[Tex], between: str = " ", gap: float = 0.0) -> Tex:
    parts = list(parts)
    return Tex(between.join(part.code for part in parts), sum(part.width + gap for part in parts) - gap)


class Setter:
    def __init__(self, names: Iterable[str]) -> None:
        self._parts = Typesetter(names).parts

    def __call__(self, tree: Expression) -> Tex:
        match tree:
            case Name(name):
                return self.symbol(name)
            case Number(value):
                digits, _, exponent = f"{value:.15g}".partition("e")
                code = rf"{digits} \times 10^{{{int(exponent)}}}" if exponent else digits
                return Tex(code, 5.0 * len(f"{value:.15g}") + 20 * bool(exponent))
            case Call("*" | "max" as function, tests) if is_condition(tree):
                word = "and" if function == "*" else "or"
                return joined(
                    (self._fenced(t) if t.function in ("*", "max") else self(t) for t in tests if isinstance(t, Call)),
                    rf" \text{{ {word} }} ",
                    25,
                )
            case Call("+" | "neg" | "*"):
                return joined(self.pieces(tree))
            case Call("/", (top, bottom)):
                above, below = self(top), self(bottom)
                return Tex(rf"\frac{{{above.code}}}{{{below.code}}}", max(above.width, below.width) + 4)
            case Call("**", (base, exponent)):
                is_bare = isinstance(base, Name) and "^" not in self(base).code
                low, high = self(base) if is_bare else self._fenced(base), self(exponent)
                return Tex(f"{low.code}^{{{high.code}}}", low.width + _SCRIPT * high.width)
            case Call("sqrt", (inner,)):
                return Tex(rf"\sqrt{{{self(inner).code}}}", self(inner).width + _BRACKETS)
            case Call("where", (test, then, otherwise)):
                holds, first, second = map(self, (test, then, otherwise))
                rows = rf"{first.code} & \text{{if }} {holds.code} \\ {second.code} & \text{{otherwise}}"
                code = rf"\begin{{cases}} {rows} \end{{cases}}"
                return Tex(code, max(first.width, second.width) + max(holds.width + 10, 45) + 25)
            case Call(sign, sides) if sign in COMPARISONS:
                return joined(map(self, sides), f" {_SIGNS.get(sign, sign)} ", _SIGN)
            case Call(function, (inner,)) if function in _FENCES:
                return self._fenced(inner, *_FENCES[function])
        assert isinstance(tree, Call)
        inside = joined(map(self, tree.args), ", ", 5)
        return Tex(
            rf"\operatorname{{{tree.function}}}\left({inside.code}\right)",
            inside.width + 5 * len(tree.function) + _BRACKETS,
        )

    def pieces(self, tree: Expression) -> list[Tex]:
        """The terms of a sum, or the factors of a product: a line may end after any of them."""
        match tree:
            case Call("+", (first, *rest)):
                terms = map(self, rest)
                return [
                    self(first),
                    *(
                        Tex(f"- {t.code[1:]}", t.width) if t.code[0] == "-" else Tex(f"+ {t.code}", t.width + _SIGN)
                        for t in terms
                    ),
                ]
            case Call("neg", (inner,)):
                factor = self._factor(inner)
                return [Tex(f"-{factor.code}", factor.width + _SIGN)]
            case Call("*", factors) if not is_condition(tree):
                found = [self._factor(factors[0])]
                for before, factor in itertools.pairwise(map(self._factor, factors)):
                    gap = (
                        r"\cdot "
                        if factor.code[0].isdigit()
                        else r"\,"
                        if r"\textit" in before.code + factor.code
                        else ""
                    )
                    found.append(Tex(gap + factor.code, factor.width + 2 * len(gap)))
                return found
        return [self(tree)]

    def symbol(self, name: str) -> Tex:
        if state := rate_of(name):
            return Tex(rf"\frac{{d{self.symbol(state).code}}}{{dt}}", self.symbol(state).width + 10)
        if pair := elasticity_of(name):
            above, below = map(self.symbol, pair)
            return Tex(rf"\Upsilon^{{{above.code}}}_{{{below.code}}}", 8 + _SCRIPT * max(above.width, below.width))
        base, above_text, after = marked(name)
        letter, subscript = (r"\mathcal{R}", "0") if base == R0 else self._parts(base)
        code = letter if base == R0 else _word(letter, r"\textit")
        if subscript:
            code += "_{" + ",".join(_word(GREEK.get(part, part), r"\text") for part in subscript.split(",")) + "}"
        if scripts := above_text + r"\prime" * after.count("′"):
            code += f"^{{{scripts}}}"
        width = _LETTER * (1 if base == R0 else len(letter) + 5 * code.count("U+")) + 4.5 * max(
            len(subscript), len(above_text)
        )
        return Tex(code + after.strip("′"), width + 4.5 * len(after))

    def _factor(self, tree: Expression) -> Tex:
        loose = isinstance(tree, Call) and (tree.function in ("+", "neg", "where") or is_condition(tree))
        return self._fenced(tree) if loose or self(tree).code[0] == "-" else self(tree)

    def _fenced(self, tree: Expression, left: str = "(", right: str = ")") -> Tex:
        code, width = self(tree)
        if left == "(" and not re.search(r"\\frac|\\sqrt|\\begin", code):
            return Tex(f"({code})", width + _BRACKETS - 4)
        return Tex(rf"\left{left} {code} \right{right}", width + _BRACKETS + 4)


def _word(word: str, font: str) -> str:
    if word.isascii() and (word.isdigit() or (len(word) == 1 and word.isalpha())):
        return word
    return _MACROS.get(word) or f"{font}{{{text(word)}}}"
