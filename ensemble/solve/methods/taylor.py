"""Taylor's method, with coefficients from the model's graph (Jorba and Zou, 2005).

A linear term costs one operation an order, and a product of two states a convolution, so epidemic models are cheap.
The last two coefficients say how far the series can be trusted, and no step is ever taken twice.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from ensemble.model.graph.formula import Formula
from ensemble.model.graph.nodes import Node, Scalar, apply, reachable
from ensemble.model.graph.series import Series
from ensemble.model.graph.tracing import UnsupportedError
from ensemble.solve.methods.base import Control, Step, greatest, rough_exp2, rough_log2
from ensemble.solve.system import GraphSystem, Piece, System

MAX_OPERATIONS = 40_000
_UNITS = 64  # time is counted in this share of the run, which keeps the coefficients in float32's range
_TINY = 1e-37


def for_accuracy(rtol: float) -> "Taylor":
    return Taylor(round(4 - math.log10(min(rtol, 1e-3))))


@dataclass(frozen=True)
class Taylor:
    order: int
    name = "taylor"
    noise = 1.0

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
        operands = *system.operands(piece, piece.t, piece.z), unit, control.weights, control.tolerance
        found = expansion.series(*operands)
        proposal = lax.stop_gradient(found[-1]) * unit
        length = control.fit(proposal)
        summed = expansion.sums(found[:-1], length / unit).reshape(self.order + 2, system.size)
        return Step(length, summed[-1], summed[:-1], jnp.asarray(length <= 1.5 * proposal), proposal)


class _Expansion(NamedTuple):
    series: Formula  # the coefficients, order by order, and then the step in units
    sums: Formula  # from those and a step: the terms, and then their sums


@functools.lru_cache(maxsize=64)
def _expansion(system: System, order: int) -> _Expansion:
    if not isinstance(system, GraphSystem):
        raise UnsupportedError("the model has no scalar graph")
    unit, tolerance, *weights = (system.graph.input(("taylor", index)) for index in range(system.size + 2))
    rows: list[list[Scalar]] = [[node] for node in system.z]
    ties = [apply("sub", *node.args) for node in reachable(system.field) if node.op in ("eq", "ne")]
    series = Series([*system.field, *ties], {system.t: [system.t, unit], **dict(zip(system.z, rows, strict=True))})
    for k in range(order):
        if k:
            series.extend()
        for row, rate in zip(rows, system.field, strict=True):
            row.append(apply("mul", series.coefficient(rate, k), unit * (1 / (k + 1))))
    length = _trusted_length(rows, weights, tolerance)
    for broken in _broken_ties(series, ties):
        length = apply("select", broken, 0.0, length)
    formula = system.formula([*np.array(rows, object).T.flat, length], [unit], weights, [tolerance])
    if formula.operations > MAX_OPERATIONS:
        raise UnsupportedError("the model is too large for it")
    return _Expansion(formula, Formula.of(functools.partial(_sums, system.size), (order + 1) * system.size, 1))


def _trusted_length(rows: list[list[Scalar]], weights: list[Node], tolerance: Node) -> Scalar:
    """The step at which the larger of the last two terms meets the tolerance. Two, since every other one may be 0."""
    inverses, order = [apply("div", 1.0, weight) for weight in weights], len(rows[0]) - 1
    logs = []
    for k in (order - 1, order):
        share = greatest((apply("abs", row[k]) * inverse for row, inverse in zip(rows, inverses, strict=True)), _TINY)
        logs.append((rough_log2(share) - rough_log2(tolerance)) * (1 / k))
    return apply("select", apply("lt", share, math.inf), rough_exp2(-greatest(logs[1:], logs[0])), 0.0)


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
    ends = [functools.reduce(lambda total, term: apply("mul_add", total, h, term), row[::-1]) for row in orders.T]
    return [*(term * power for terms, power in zip(orders, powers, strict=True) for term in terms), *ends]
