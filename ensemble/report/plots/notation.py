"""How figures write a model's names: as symbols, and with units."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping

from ensemble.report.typeset import split_name

_LOWERED = dict(zip("0123456789aehijklmnoprstuvx", "₀₁₂₃₄₅₆₇₈₉ₐₑₕᵢⱼₖₗₘₙₒₚᵣₛₜᵤᵥₓ", strict=True))
_UNIT = re.compile(r"\(([^()]{1,24})\)(?:, in .+)?\s*$")  # strata add the group to a meaning
_TIME = re.compile(r"(?:/|\bper )\s*\(?(second|minute|hour|day|week|month|year)s?\b")
_VALUE_OF = re.compile(r"(?:max|min|final)\( *(\w+) *\)|at\( *(\w+) *,[^(),]+\)|(\w+)")
_TIME_OF = re.compile(r"(?:argmax|first|duration)\([^()]*\)")


def symbols_of(names: Iterable[str]) -> dict[str, str]:
    """The names that have a symbol. Those that would look alike, such as `mu1` and `mu_1`, stay as typed."""
    symbols = {name: _symbol(name) for name in names}
    uses = Counter(symbols.values())
    return {name: symbol for name, symbol in symbols.items() if symbol != name and uses[symbol] == 1}


def _symbol(name: str) -> str:
    """`gamma_h` is γₕ, and `S1_out` S₁ (out). TeX is slow, so it sets only what Unicode has no subscript for."""
    letter, subscript = split_name(name)
    if not subscript or not subscript.isascii():
        return name if subscript else letter
    first, *rest = subscript.split(",")
    index, words = (first, rest) if len(first) <= 2 or first.isdigit() else ("", [first, *rest])
    if set(index) <= _LOWERED.keys():
        letter += "".join(_LOWERED[character] for character in index)
    else:
        letter += rf"$_\mathregular{{{index}}}$"
    return f"{letter} ({' '.join(words)})" if words else letter


def units_of(
    meanings: Mapping[str, str], initial: Mapping[str, object], outputs: Mapping[str, object]
) -> dict[str, str]:
    """The units that the meanings state, and those that follow: of states, the time `t` and the simplest outputs."""
    units = {name: found[1] for name, meaning in meanings.items() if (found := _UNIT.search(str(meaning)))}
    for state, formula in initial.items():  # the terms of a sum, such as S = N - I - R, share a unit
        terms = [state, *(term.strip() for term in re.split("[-+]", str(formula)))]
        if all(map(str.isidentifier, terms)) and len(shared := {units[term] for term in terms if term in units}) == 1:
            units |= dict.fromkeys(terms, shared.pop())
    if len(clocks := {clock for unit in units.values() for clock in _TIME.findall(unit)}) == 1:
        units.setdefault("t", f"{clocks.pop()}s")
    # An output may have a parameter's name and another unit. Then that name has none.
    of_outputs = {name: units.get(_measured(str(formula).strip()), "") for name, formula in outputs.items()}
    agreed = {name: unit if units.get(name, unit) == unit else "" for name, unit in of_outputs.items()}
    return {name: unit for name, unit in (units | agreed).items() if unit}


def _measured(formula: str) -> str:
    """The name whose unit this formula has, if that is plain to see."""
    if found := _VALUE_OF.fullmatch(formula):
        return "".join(found.groups(""))
    return "t" if _TIME_OF.fullmatch(formula) else ""
