"""A program as four scalar graphs, in which every node knows how often it changes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np

from ensemble.model.graph.nodes import BOOLEAN, Graph, Node, Scalar, reachable
from ensemble.model.graph.tracing import UnsupportedError, trace
from ensemble.solve.codegen.elementary import expand
from ensemble.solve.codegen.simplify import simplify
from ensemble.solve.program import Program

DRAW, STEP, CARRY = 1, 2, 4  # the `varies` flags: a node differs between draws, between steps, or with the carry
# Beyond these, straight-line code takes LLVM far longer to compile than the same arrays take XLA.
MAX_INPUTS, MAX_IN_STEP, MAX_IN_ALL = 600, 60_000, 120_000


@dataclass(frozen=True)
class Lowered:
    """Inputs are labelled (array, index), where the array is `drawn`, `fixed`, `time` or `carry`."""

    start: list[Scalar]
    advance: list[Scalar]
    again: Scalar
    observe: list[Scalar]
    finish: list[Scalar]

    def hoisted(self) -> dict[int, list[Scalar]]:
        """What the inner loop reads but need not compute, by its flags: 0 (once a call), DRAW or STEP.

        Constants are among them. LLVM would widen each into a vector on the stack, where they crowd the cache.
        """
        nodes = reachable(
            [*self.advance, self.again, *self.observe], lambda node: () if _is_hoisted(node) else node.args
        )
        found: dict[int, list[Scalar]] = {0: [], DRAW: [], STEP: []}
        for node in nodes:
            if _is_hoisted(node):
                found[node.varies].append(node)
            else:
                found[0] += [arg for arg in node.args if isinstance(arg, float) and 0 < abs(arg) < math.inf]
        return {flags: list(dict.fromkeys(values)) for flags, values in found.items()}

    def work(self) -> tuple[int, int]:
        """The operations of an ordinary step, and the longest chain among them."""

        def needs(node: Node) -> Sequence[Scalar]:
            return () if _is_hoisted(node) else node.args[:1] if node.op == "guard" else node.args

        depths: dict[Scalar, int] = {}
        for node in reachable(self.advance, needs):
            if args := needs(node):
                depths[node] = 1 + max(depths.get(arg, 0) for arg in args)
        return len(depths), max(depths.values(), default=1)


def _is_hoisted(node: Node) -> bool:
    return node.varies in (0, DRAW, STEP) and node.op not in (*BOOLEAN, "guard")


def lower(program: Program, drawn: tuple[str, ...], dtype: np.dtype) -> Lowered:
    _require_at_most(len(program.inputs), MAX_INPUTS)
    graph = Graph()
    fixed = [name for name in program.inputs if name not in drawn]
    values = {name: graph.input(("drawn", index), DRAW) for index, name in enumerate(drawn)}
    values |= {name: graph.input(("fixed", index)) for index, name in enumerate(fixed)}
    t0, t1 = (graph.input(("time", index), STEP) for index in range(2))

    first = trace(program.start, values)
    slots = iter(range(len(_flat(first))))
    fresh = np.frompyfunc(lambda _: graph.input(("carry", next(slots)), CARRY), 1, 1)
    carry = jax.tree.map(fresh, first)
    following, again = trace(program.advance, values, carry, t0, t1)
    *advance, again = expand(simplify([*_flat(following), False if again is None else again], STEP, CARRY), dtype)
    _require_at_most(len(reachable(advance)), MAX_IN_STEP)
    observe, finish = (
        expand(_flat(trace(part, values, carry, t1)), dtype) for part in (program.observe, program.finish)
    )
    start = expand(_flat(first), dtype)
    _require_at_most(len(reachable([*start, *advance, *observe, *finish])), MAX_IN_ALL)
    return Lowered(start, advance, again, observe, finish)


def _require_at_most(size: int, limit: int) -> None:
    if size > limit:
        raise UnsupportedError("it is too large to compile as straight-line code")


def _flat(tree: object) -> list[Scalar]:
    return [element for leaf in jax.tree.leaves(tree) for element in np.asarray(leaf, object).flat]
