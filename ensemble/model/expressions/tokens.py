"""From the text of an expression to its tokens, with each word resolved against the names that are declared."""

import enum
import functools
import itertools
import re
import unicodedata
from collections.abc import Collection, Iterator
from typing import NamedTuple

from ensemble.errors import InputError
from ensemble.model.expressions.spelling import GREEK, is_raised, plain, twins

BRACKETS = {"(": ")", "[": "]", "{": "}"}

_LONGEST_PRODUCT = 40  # characters of names that are run together
_MOST_SPLITS = 8
_TYPESET = str.maketrans(
    dict.fromkeys("−–—‐‑", "-")
    | dict.fromkeys("×·⋅∗∙•", "*")
    | dict.fromkeys("÷∕⁄", "/")
    | dict.fromkeys("≤≦⩽", "<=")
    | dict.fromkeys("≥≧⩾", ">=")
    | dict.fromkeys("\u200b\u2061\u2062", " ")  # invisible, in what is copied from a web page
    | {"≠": "!=", "√": " sqrt"}
)
_SIGNS = {"^": "**", "&&": "&", "∧": "&", "∨": "||", "¬": "!"}
_KEYWORDS = {"and": "&", "or": "||", "not": "!", "if": "if", "else": "else"}
_RAISED_POINT = re.compile(r"(?<![\w.])0·(?=[0-9]++(?!\.))")  # medical journals print 0·25
_TOKEN = re.compile(
    r"""(?P<number> (?: [0-9](?:_?[0-9])* \.? [0-9]* | \.[0-9]+ ) (?: [eE][-+]?[0-9]+ )? )
    | (?P<word> (?: [^\W\d] | [⁺⁻⁽⁾] ) [\w⁺⁻⁽⁾]* )
    | \*\* | [<>=!]= | && | \|\| | %/?% | \S""",
    re.VERBOSE,
)
_OPENING, _POWER = re.compile(r"\s*[(\[{]"), re.compile(r"\s*(\^|\*\*)")
_OF_TIME = re.compile(r"\s*(\(\s*[t𝑡]\s*\)|\[\s*t\s*\])")


class Kind(enum.Enum):
    NUMBER = enum.auto()
    NAME = enum.auto()  # in the spelling with which it was declared
    CONSTANT = enum.auto()  # `pi` or `e`
    FUNCTION = enum.auto()
    SIGN = enum.auto()
    UNKNOWN = enum.auto()


class Token(NamedTuple):
    kind: Kind
    text: str
    touches: bool = False  # no space stands before it
    word: str = ""  # the longer word that it was split from


class Vocabulary:
    """`firm` functions stay functions even where a name of the same spelling is declared."""

    def __init__(self, key: str, known: Collection[str], functions: Collection[str], firm: Collection[str]) -> None:
        self.key, self.known, self.functions, self.firm = key, known, functions, firm

    def tokens(self, text: str) -> Iterator[Token]:
        text, position = _RAISED_POINT.sub("0.", text).translate(_TYPESET), 0
        while match := _TOKEN.search(text, position):
            touches, position = match.start() == position, match.end()
            if not match["word"]:
                yield Token(Kind.NUMBER if match["number"] else Kind.SIGN, _SIGNS.get(match[0], match[0]), touches)
                continue
            first, *rest = self._word(
                match[0], bool(_OPENING.match(text, position)), bool(_POWER.match(text, position))
            )
            yield from (first._replace(touches=touches), *rest)
            if (rest or [first])[-1].kind is Kind.NAME and (argument := _OF_TIME.match(text, position)):
                position = argument.end()  # I(t) is I

    def _word(self, word: str, is_called: bool, is_base: bool) -> list[Token]:
        """This is the one order in which a word resolves."""
        if is_called and word in self.firm:
            return [Token(Kind.FUNCTION, word)]
        if name := self._declared(word):
            return [Token(Kind.NAME, name)]
        if token := self._built_in(plain(word), is_called, is_base):
            return [token]
        return self._product(word, is_called, is_base) or [Token(Kind.UNKNOWN, word)]

    def _declared(self, word: str) -> str | None:
        if word in self.known:
            return word
        if plain(word) == "pi":
            return "pi" if "pi" in self.known else None
        lowered = re.sub(r"(?<![₀-ₜᵢ-ᵪ_])(?=[₀-ₜᵢ-ᵪ])", "_", word)  # β₁ may be declared as β_1
        spellings = {plain(word), plain(lowered)}
        found = [name for name in spellings if name in self.known]
        found += [name for name in self._unusual if plain(name) in spellings]
        return found[0] if len(found) == 1 else None

    @functools.cached_property
    def _unusual(self) -> list[str]:
        return [name for name in self.known if not name.isascii() and plain(name) != name]

    def _built_in(self, word: str, is_called: bool, is_base: bool) -> Token | None:
        if is_called and word in self.functions:
            return Token(Kind.FUNCTION, word)
        if word == "π" and "pi" in self.known:
            raise two_readings(self.key, "π", "the declared `pi`", "3.14159265358979")
        if word in ("pi", "π") or (word == "e" and is_base):  # any other `e` is likelier an efficacy left undeclared
            return Token(Kind.CONSTANT, "e" if word == "e" else "pi")
        return Token(Kind.SIGN, _KEYWORDS[word]) if word in _KEYWORDS else None

    def _product(self, word: str, is_called: bool, is_base: bool) -> list[Token]:
        """Names run together, and superscripts, if the word comes apart in just one way."""
        if len(word) > _LONGEST_PRODUCT or word in GREEK:
            return []
        splits = [pieces for pieces in self._splits(word, is_called, is_base) if not _looks_like_one_name(pieces)]
        fewest = min(map(_exponents, splits), default=0)  # a declared σ² outranks the square of σ
        splits = [pieces for pieces in splits if _exponents(pieces) == fewest]
        readings = [" * ".join(piece.text for piece in pieces).replace(" * ^", "^") for pieces in splits]
        if splits and not fewest:
            readings += twins(word, self.known, any_case=False)
        if len(readings) > 1:
            raise two_readings(self.key, word, *readings[:2])
        return [token for pieces in splits for piece in pieces for token in self._unfolded(piece, word)]

    def _splits(self, word: str, is_called: bool, is_base: bool) -> list[list[Token]]:
        tails: dict[int, list[list[Token]]] = {len(word): [[]]}  # the splits of the word from each place on
        for start in reversed(range(len(word))):
            tails[start] = [
                [piece, *tail]
                for end in range(len(word), start, -1)
                if tails[end] and (piece := self._piece(word, start, end, is_called, is_base))
                for tail in tails[end]
            ][:_MOST_SPLITS]
        return tails[0]

    def _piece(self, word: str, start: int, end: int, is_called: bool, is_base: bool) -> Token | None:
        part, following = word[start:end], word[end : end + 1]
        if name := self._declared(part):
            return Token(Kind.NAME, name)
        if all(map(is_raised, part)):
            is_whole = not (following and is_raised(following))
            return Token(Kind.SIGN, "^" + unicodedata.normalize("NFKC", part)) if is_whole else None
        is_called = is_called and not following and not re.search("[a-z]$", word[:start])  # acos is no a * cos
        token = self._built_in(plain(part), is_called, is_raised(following) if following else is_base)
        return token if token and token.kind is not Kind.SIGN and part != "pi" else None

    def _unfolded(self, piece: Token, word: str) -> list[Token]:
        if piece.kind is not Kind.SIGN:
            return [piece._replace(touches=True, word=word)]
        return [Token(Kind.SIGN, "**"), Token(Kind.SIGN, "("), *self.tokens(piece.text[1:]), Token(Kind.SIGN, ")")]


def two_readings(key: str, written: str, one: str, other: str) -> InputError:
    return InputError(f"{key}: `{written}` could be {one} or {other}. Write the one that is meant.")


def _exponents(pieces: list[Token]) -> int:
    return sum(piece.kind is Kind.SIGN for piece in pieces)


def _looks_like_one_name(pieces: list[Token]) -> bool:
    """Papers write neither `SS` for a square nor a coefficient last, so `Ia` and `Rt` are names with a subscript."""
    factors = [piece.text for piece in pieces if piece.kind is Kind.NAME]
    return len(set(factors)) < len(factors) or any(
        one.kind is other.kind is Kind.NAME and re.fullmatch("[A-Z][a-z]", one.text[-1] + other.text[0])
        for one, other in itertools.pairwise(pieces)
    )
