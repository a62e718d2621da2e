"""Taylor's method, with coefficients from the model's graph (Jorba and Zou, 2005).

A linear term costs one operation an order, and a product of two states a convolution, so epidemic models are cheap.
The last two coefficients say how far the series can be trusted, and no step is ever taken twice.
"""

import functools
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from ensemble.model.graph.formula import Formula
from ensemble.model.graph.nodes import Node, Scalar, apply, dot, reachable
from ensemble.model.graph.series import Series
from ensemble.model.graph.tracing import UnsupportedError
from ensemble.solve.methods.base import Control, Step, greatest, rough_exp2, rough_log2
from ensemble.solve.pieces import moves
from ensemble.solve.system import GraphSystem, Piece, System

MAX_OPERATIONS = 40_000
_UNITS = 64  # time is counted in this share of the run, which keeps the coefficients in float32's range
_TINY = 1e-37
_CAUTIOUS_GROWTH = 4


def for_accuracy(rtol: float) -> "Taylor":
    return Taylor(round(7.25 - 0.7 * math.log10(min(rtol, 1e-3))))


@dataclass(frozen=True)
class Taylor:
    order: int
    name = "taylor"
    noise = 1.0
    is_implicit = False

    @property
    def title(self) -> str:
        return f"Taylor's method of order {self.order}"

    def stride(self, tolerance: float) -> float:
        return (tolerance * math.factorial(self.order - 1)) ** (1 / (self.order - 1))

    def operations(self, system: System) -> float:
        return _expansion(system, self.order).series.operations + self.order * system.size

    def step(self, system: System, piece: Piece, control: Control) -> Step:
        assert isinstance(system, GraphSystem)
        expansion, unit = _expansion(system, self.order), control.span / _UNITS
        operands = *system.operands(piece, piece.t, piece.z), unit, control.weights(), control.tolerance
        found = expansion.series(*operands)
        trusted = lax.stop_gradient(found[-1]) * unit
        proposal = jnp.minimum(trusted, _CAUTIOUS_GROWTH * control.proposal) if expansion.is_steep else trusted
        length = control.fit(proposal)
        summed = expansion.sums(found[:-1], length / unit).reshape(self.order + 2, system.size)
        return Step(length, summed[-1], summed[:-1], jnp.asarray(length <= 1.5 * trusted), proposal)


class _Expansion(NamedTuple):
    series: Formula  # the coefficients, order by order, and then the step in units
    sums: Formula  # from those and a step: the terms, and then their sums
    is_steep: bool  # whether it has a high power, which near 0 shows in none of the coefficients


@functools.lru_cache(maxsize=64)
def _expansion(system: System, order: int) -> _Expansion:
    if not isinstance(system, GraphSystem):
        raise UnsupportedError("the model has no scalar graph")
    unit, tolerance, *weights = (system.graph.input(("taylor", index)) for index in range(system.size + 2))
    rows: list[list[Scalar]] = [[node] for node in system.z]
    nodes, sums = reachable(system.field), _linear_parts(system.field)
    ties = [apply("sub", *node.args) for node in nodes if node.op in ("eq", "ne")]
    series = Series([*system.field, *ties], {system.t: [system.t, unit], **dict(zip(system.z, rows, strict=True))})
    for k in range(order):
        if k:
            series.extend()
        done: dict[Scalar, Scalar] = {}
        for row, rate, terms in zip(rows, system.field, sums, strict=True):
            # The factor 1 / (k + 1) goes into the coefficients, which leave the loop.
            scale = unit * (1 / (k + 1))
            parts = ((c, done[x]) if x in done else (scale * c, series.coefficient(x, k)) for x, c in terms.items())
            row.append(done.setdefault(rate, dot(parts)))
    bases = [node.args[0] for node in nodes if node.op in ("sqrt", "pow") and moves(node.args[0])]
    length = _trusted_length(rows, weights, tolerance, [_fall(series, base) for base in bases])
    for broken in _broken_ties(series, ties):
        length = apply("select", broken, 0.0, length)
    formula = system.formula([*np.array(rows, object).T.flat, length], [unit], weights, [tolerance])
    if formula.operations > MAX_OPERATIONS:
        raise UnsupportedError("the model is too large for it")
    summed = Formula.of(functools.partial(_sums, system.size), (order + 1) * system.size, 1)
    return _Expansion(formula, summed, _is_steep(nodes))


def _linear_parts(rates: list[Scalar]) -> list[dict[Scalar, Scalar]]:
    """Each rate as terms with constant coefficients. What something else uses too stays one term."""
    uses = Counter([*rates, *(arg for node in reachable(rates) for arg in node.args)])

    def parts(rate: Scalar) -> dict[Scalar, Scalar]:
        terms: dict[Scalar, Scalar] = {}
        pending: list[tuple[Scalar, Scalar]] = [(rate, 1.0)]
        while pending:
            x, c = pending.pop()
            match x if uses[x] == 1 or x is rate else None:
                case Node(op="add" | "sub" | "neg" as op, args=args):
                    signs = {"add": (1.0, 1.0), "sub": (1.0, -1.0), "neg": (-1.0,)}[op]
                    pending += [(arg, apply("mul", c, sign)) for arg, sign in zip(args, signs, strict=True)]
                case Node(op="mul" | "mul_add", args=(a, b, *rest)) if not (moves(a) and moves(b)):
                    factor, term = (b, a) if moves(a) else (a, b)
                    pending += [(term, apply("mul", c, factor)), *((other, c) for other in rest)]
                case _:
                    terms[x] = apply("add", terms.get(x, 0.0), c)
        return terms

    return [parts(rate) for rate in rates]


def _is_steep(nodes: list[Node]) -> bool:
    degrees: dict[Scalar, int] = {}
    for node in filter(moves, nodes):
        of = [degrees.get(arg, 0) for arg in node.args] or [1]
        degrees[node] = max(of[0] + of[1], *of) if node.op in ("mul", "mul_add") else max(of)
    return any(degree > 3 or node.op == "pow" for node, degree in degrees.items())  # type: ignore[union-attr]


def _fall(series: Series, base: Scalar) -> Scalar:
    """The logarithm of how fast the base of a root may reach 0. The series would go on through, with the wrong sign."""
    rates = (greatest([apply("neg", apply("div", series.coefficient(base, k), base))], _TINY) for k in (1, 2))
    first, second = map(rough_log2, rates)
    return greatest([apply("mul", second, 0.5)], first)


def _trusted_length(rows: list[list[Scalar]], weights: list[Node], tolerance: Node, logs: list[Scalar]) -> Scalar:
    """The step at which the larger of the last two terms meets the tolerance. Two, since every other one may be 0."""
    inverses, order = [apply("div", 1.0, weight) for weight in weights], len(rows[0]) - 1
    for k in (order - 1, order):
        share = greatest((apply("abs", row[k]) * inverse for row, inverse in zip(rows, inverses, strict=True)), _TINY)
        logs = [*logs, apply("mul", apply("sub", rough_log2(share), rough_log2(tolerance)), 1 / k)]
    return apply("select", apply("lt", share, math.inf), rough_exp2(apply("neg", greatest(logs[1:], logs[0]))), 0.0)


def _broken_ties(series: Series, ties: list[Scalar]) -> Iterator[Scalar]:
    """An equality, as in a guard against 0 / 0, that holds at the step's start and not after it, allows no step."""
    for gap in ties:
        if moves := [apply("abs", term) for k in range(1, series.order + 1) if (term := series.coefficient(gap, k))]:
            yield apply("and", apply("eq", gap, 0.0), apply("lt", 0.0, sum(moves)))


def _sums(size: int, coefficients: list[Node], step: list[Node]) -> list[Scalar]:
    orders, (h,) = np.reshape(np.array(coefficients), (-1, size)), step
    powers: list[Scalar] = [1.0, h]
    for k in range(2, len(orders)):
        powers.append(powers[k // 2] * powers[k - k // 2])

    def horner(terms: np.ndarray) -> Scalar:
        return functools.reduce(lambda total, term: apply("mul_add", total, powers[2], term), terms[::-1])

    # The odd and the even terms apart, which halves the chain that the next step waits for.
    ends = [apply("mul_add", horner(row[1::2]), h, horner(row[::2])) for row in orders.T]
    return [*(term * power for terms, power in zip(orders, powers, strict=True) for term in terms), *ends]
