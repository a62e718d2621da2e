"""Expressions that are read in one way, where their writer may have meant another."""

import itertools
import re
from collections.abc import Collection, Iterator, Mapping

from ensemble.arrays import Raw
from ensemble.errors import InputError
from ensemble.model.expressions.parser import YIELDING, tokens_of
from ensemble.model.expressions.spelling import plain, spoken, twins
from ensemble.model.expressions.tokens import BRACKETS, Kind, Token

_RAISED_POINT = re.compile(r"(?<![\w.^])([1-9][0-9]*)·(?!10(?:\^|\*\*|[⁻⁰¹²³⁴-⁹]))([0-9]+)")


def texts_in(content: Raw, key: str) -> Iterator[tuple[str, str]]:
    """Each text at any depth, after its key."""
    if isinstance(content, str):
        yield key, content
    elif isinstance(content, Mapping | list | tuple):
        for name, value in content.items() if isinstance(content, Mapping) else enumerate(content):
            yield from texts_in(value, f"{key}.{name}")


def read_tokens(text: str, known: Collection[str]) -> list[Token]:
    """None for a faulty text, which is refused where it is parsed."""
    try:
        return tokens_of(text, "", known)
    except InputError:
        return []


def doubts_in(sections: Mapping[str, Raw], known: Collection[str]) -> Iterator[str]:
    """Warnings about the texts under some keys of a model or a study. Each is given at its first place only."""
    places: dict[str, str] = {}
    for section, content in sections.items():
        for key, text in texts_in(content, section):
            for doubt in _doubts(text, known):
                places.setdefault(doubt, key)
    return (f"{key}: {doubt}" for doubt, key in places.items())


def _doubts(text: str, known: Collection[str]) -> Iterator[str]:
    tokens = read_tokens(text, known)
    yield from (*_hidden_built_ins(tokens), *_pi_for_a_name(tokens, known), *_split_words(tokens))
    for whole, part in _RAISED_POINT.findall(text):
        yield f"{whole}·{part} is read as {whole} * {part}. If it is a decimal, write {whole}.{part}."


def _hidden_built_ins(tokens: list[Token]) -> Iterator[str]:
    padded = tokens + [Token(Kind.SIGN, "")] * 4
    for index, token in enumerate(tokens):
        sign, after, inner, end = padded[index + 1 : index + 5]
        if token.kind is not Kind.NAME:
            continue
        if token.text in YIELDING and sign.text in BRACKETS:
            yield f"`{token.text}` is declared, so {token.text}(…) is a product. Write the `*`, or rename it."
        is_number = after.kind is Kind.NUMBER or (after.text == "(" and inner.kind is Kind.NUMBER and end.text == ")")
        if token.text == "e" and sign.text == "**" and not is_number:
            yield "`e` is declared, so e^… is a power of that value. For the exponential function, write exp(…)."


def _pi_for_a_name(tokens: list[Token], known: Collection[str]) -> Iterator[str]:
    """In a wave, the number is what is meant."""
    found = {token[:2] for token in tokens}
    if (Kind.CONSTANT, "pi") in found and found.isdisjoint((Kind.FUNCTION, name) for name in ("sin", "cos", "tan")):
        for name in twins("pi", known):
            yield f"`pi` is the number 3.14159 here, and not the declared `{name}`. Write `{name}` if that is meant."


def _split_words(tokens: list[Token]) -> Iterator[str]:
    """`βA` is how papers print a product, but `betaA` is how scripts name a parameter."""
    for word, pieces in itertools.groupby(tokens, lambda token: token.word):
        factors = list(dict.fromkeys(piece.text for piece in pieces))
        if word and len(factors) > 1 and plain(word).isascii() and any(re.match("[A-Za-z]{2}", f) for f in factors):
            yield f"`{word}` is not declared, so it is read as {' * '.join(factors)}. Write the `*`, or declare it."


def unused_twins(unused: Collection[str], used: Collection[str]) -> Iterator[str]:
    """`used` are the values that expressions name. Single letters such as `d` and `D` differ on purpose."""
    by_sound = {spoken(name): name for name in used}
    exact = {spoken(name, any_case=False): name for name in used}
    for name in unused:
        if twin := by_sound.get(spoken(name)) if len(name) > 1 else exact.get(spoken(name, any_case=False)):
            yield f"Nothing uses the parameter `{name}`, but `{twin}` is used. If they are one, keep one spelling."
