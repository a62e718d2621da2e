"""The marks on a name, such as the star of `I*`, which each markup sets in its own way."""

import re
from typing import NamedTuple

from ensemble.analysis.formulas.formula import DISEASE_FREE, ELASTICITY, ENDEMIC, INITIAL, R0
from ensemble.model.expressions.tree import Call, Expression

CRITICAL, RATE = "ᶜ", "d{}/dt"
_ABOVE = {DISEASE_FREE: "0", ENDEMIC: "*", CRITICAL: "c"}


class Marked(NamedTuple):
    base: str  # a name of the model's, or R0
    above: str = ""
    after: str = ""


def marked(name: str) -> Marked:
    bare = name.rstrip("′")
    primes = name[len(bare) :]
    if bare.startswith(R0):
        return Marked(R0, f"({number})" if (number := bare.removeprefix(R0)) else "", primes)
    if bare.endswith(INITIAL):
        return Marked(bare.removesuffix(INITIAL), after=INITIAL)
    if bare[-1] in _ABOVE:
        return Marked(bare[:-1].rstrip("′"), _ABOVE[bare[-1]], "′" * name.count("′"))
    return Marked(bare, after=primes)


def rate_of(name: str) -> str | None:
    """The S of `dS/dt`."""
    return found[1] if (found := re.fullmatch(RATE.format("(.+)"), name)) else None


def elasticity_of(name: str) -> tuple[str, ...] | None:
    """The quantity and the parameter."""
    found = re.fullmatch(re.escape(ELASTICITY).replace(r"\{\}", "(.+)"), name)
    return found.groups() if found else None


def flattened(tree: Expression) -> Expression:
    """Without brackets around a sum in a sum, or a product in a product."""
    if not isinstance(tree, Call):
        return tree
    args: list[Expression] = []
    for arg in map(flattened, tree.args):
        alike = isinstance(arg, Call) and arg.function == tree.function and tree.function in ("+", "*")
        args += arg.args if alike and isinstance(arg, Call) else [arg]
    return Call(tree.function, tuple(args))
