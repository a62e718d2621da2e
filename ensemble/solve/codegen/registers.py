"""Sparing a GPU thread's registers. It has 255, a float64 takes two, and what does not fit spills to slow memory."""

import dataclasses
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ensemble.model.graph.nodes import OPERATIONS, Node, Scalar, apply, reachable, rebuild, varies_with, with_args
from ensemble.solve.codegen.lowering import DRAW, Lowered

MOST_SHARED = 480  # a kernel's arguments may take 4,096 bytes
_MOST_MULTIPLES = 4


@dataclass(frozen=True)
class Shared:
    """Values that are the same in every thread. The host computes them, and as arguments they take no register."""

    nodes: Sequence[Scalar]

    @classmethod
    def among(cls, hoisted: Sequence[Scalar]) -> "Shared":
        known: set[Node] = set()
        for node in reachable(hoisted):
            if node.op in ("input", *OPERATIONS) and all(arg in known for arg in node.args if isinstance(arg, Node)):
                known.add(node)
        return cls([node for node in hoisted if node in known][:MOST_SHARED])

    def values(self, fixed: np.ndarray) -> list[float]:
        def value(node: Node, args: list[np.generic]) -> np.generic:
            return fixed[node.label[1]] if node.op == "input" else OPERATIONS[node.op](*args)

        with np.errstate(all="ignore"):
            return [float(found) for found in rebuild(list(self.nodes), value)]


def with_few_coefficients(lowered: Lowered) -> Lowered:
    """`(c * p) * x` as `c * (p * x)`, where a draw's value p would be kept in many multiples.

    A method's weights make dozens of them. A CPU reads them from its cache, and saves a multiplication.
    """
    multiples = {node: parts for node in lowered.hoisted()[DRAW] if (parts := _as_multiple(node))}
    counts = Counter(value for _, value in multiples.values())

    def rule(node: Node, args: list[Scalar]) -> Scalar:
        if node.op in ("mul", "mul_add") and node.varies != DRAW:
            for coefficient, term in (args[:2], args[1::-1]):
                if (parts := multiples.get(coefficient)) and counts[parts[1]] > _MOST_MULTIPLES:
                    return apply(node.op, parts[0], apply("mul", parts[1], term), *args[2:])
        return with_args(node, args)

    *advance, again = rebuild([*lowered.advance, lowered.again], rule)
    return dataclasses.replace(lowered, advance=advance, again=again)


def _as_multiple(value: Scalar) -> tuple[Scalar, Scalar] | None:
    """The factor that all draws share, and the other."""
    if not isinstance(value, Node) or value.op != "mul":
        return None
    factor, other = sorted(value.args, key=varies_with)
    return None if varies_with(factor) else (factor, other)
