"""The ways in which print and keyboards spell one name."""

import functools
import unicodedata
from collections.abc import Collection

_LETTERS = [chr(code) for code in (*range(ord("α"), ord("ω") + 1), *map(ord, "ΓΔΘΛΞΠΣΦΨΩ"))]
GREEK = {
    (str.lower if letter.islower() else str.title)(unicodedata.name(letter).split()[-1].replace("MD", "MBD")): letter
    for letter in _LETTERS
}
_SPELT_OUT = str.maketrans({letter: name for name, letter in GREEK.items()} | {"_": ""})


def is_raised(character: str) -> bool:
    return unicodedata.decomposition(character).startswith("<super>")


@functools.lru_cache(maxsize=4096)
def plain(name: str) -> str:
    """Without what only a font tells apart: the micro sign is μ, an italic 𝛽 is β, and β₁ is β1. σ² is not σ2."""
    return "".join(each if is_raised(each) else unicodedata.normalize("NFKC", each) for each in name)


def spoken(name: str, any_case: bool = True) -> str:
    """What is the same in names that a reader would take for one another, such as `β1`, `beta_1` and `Beta1`."""
    letters = plain(name).translate(_SPELT_OUT)
    return letters.casefold() if any_case else letters


def twins(name: str, among: Collection[str], any_case: bool = True) -> list[str]:
    sound = spoken(name, any_case)
    return [other for other in among if other != name and spoken(other, any_case) == sound]
