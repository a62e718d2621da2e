"""Reading polynomials off a model's scalar graph, with the parameters' values put in."""

import math
import operator
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ensemble.analysis.attraction.polynomial import Polynomial, as_typed
from ensemble.model.graph.nodes import OPERATIONS, Node, Scalar, rebuild

_MOST_PRODUCTS, _HIGHEST_POWER = 20_000, 64
_RING = {op: getattr(operator, op) for op in ("add", "sub", "mul", "neg")}
_EXACT: dict[str, Callable[..., Fraction]] = {"min": min, "max": max} | {
    op: getattr(operator, op) for op in ("lt", "le", "eq", "ne")
}
_REASONS = {"div": "divides by zero", "pow": "has a power that is not a whole positive constant"}
_REASONS |= dict.fromkeys(("lt", "le", "eq", "ne", "select", "guard"), "switches on a condition")


class Opaque(NamedTuple):
    """A term that is no polynomial. `reason` follows "the model"."""

    reason: str
    variables: frozenset[int]


Term = Polynomial | Opaque


def read_terms(roots: list[Scalar], inputs: Mapping[str, Polynomial]) -> list[Term]:
    """What each root is, when the graph's inputs have these values."""

    def rule(node: Node, args: list[Term | float]) -> Term:
        return inputs[node.label] if node.op == "input" else _apply(node.op, [_term(arg) for arg in args])

    return [_term(result) for result in rebuild(roots, rule)]


def _term(value: Term | float) -> Term:
    if isinstance(value, Polynomial | Opaque):
        return value
    return Polynomial.of(as_typed(float(value))) if math.isfinite(value) else Opaque("is not finite", frozenset())


def _apply(op: str, args: list[Term]) -> Term:
    values = [arg.constant if isinstance(arg, Polynomial) and not arg.degree else None for arg in args]
    variables = frozenset().union(*(arg.variables for arg in args))
    if op == "select" and values[0] is not None:
        return args[1] if values[0] else args[2]
    if op == "mul" and 0 in values:
        return Polynomial()
    if op == "div" and args[1].variables:
        return Opaque("divides by a function of the state", variables)
    if opaque := next((arg for arg in args if isinstance(arg, Opaque)), None):
        return Opaque(opaque.reason, variables)
    known = [arg for arg in args if isinstance(arg, Polynomial)]
    if op == "mul" and len(known[0].terms) * len(known[1].terms) > _MOST_PRODUCTS:
        return Opaque("has too many terms to multiply out", variables)
    if op in _RING:
        return _RING[op](*args)
    if op == "div" and values[1]:
        return known[0] * (1 / values[1])
    if op == "pow" and values[1] in range(_HIGHEST_POWER + 1):
        result: Term = Polynomial.of(1)
        for _ in range(int(values[1] or 0)):
            result = _apply("mul", [result, args[0]])
        return result
    if variables or op not in OPERATIONS:
        return Opaque(_REASONS.get(op, f"takes `{op}` of a state"), variables)
    if op in _EXACT:
        return Polynomial.of(_EXACT[op](*values))
    with np.errstate(all="ignore"):
        return _term(OPERATIONS[op](*(float(arg.constant) for arg in known)))
