"""exp, log and their kin as plain vector arithmetic. LLVM would call the C library once for each lane.

Each reduces its argument to a short interval and sums a Taylor series there, to a few units in the last place.
"""

import math
from collections.abc import Sequence
from decimal import Decimal

import numpy as np

from ensemble.model.graph.nodes import Folded, Node, Scalar, apply, power, rebuild, with_args

_PI = Decimal("3.14159265358979323846264338327950288419716939937510582")
_LN2 = Decimal("0.69314718055994530941723212145817656807550013436025525")
_EXPANDED = ("exp", "expm1", "log", "log1p", "tanh", "sin", "cos", "pow")


def expand(roots: list[Scalar], dtype: np.dtype) -> list[Scalar]:
    """Equal roots, with no call of an elementary function left."""
    functions = _Functions(dtype)

    def rule(node: Node, args: list[Folded]) -> Folded:
        if node.op in _EXPANDED and any(isinstance(arg, Node) for arg in args):
            return getattr(functions, node.op)(*args)
        return with_args(node, args)

    return rebuild(roots, rule)


def _instruction(op: str, *args: Folded) -> Folded:
    """`fma`, `two_to` (a whole power of two), `exponent` or `mantissa`: operations that only the emitter knows."""
    return next(arg for arg in args if isinstance(arg, Node)).graph.node(op, args)


def _where_less(a: Scalar, b: Scalar, then: Scalar, otherwise: Scalar) -> Folded:
    return apply("select", apply("lt", a, b), then, otherwise)


def _where_equal(a: Scalar, b: Scalar, then: Scalar, otherwise: Scalar) -> Folded:
    return apply("select", apply("eq", a, b), then, otherwise)


def _polynomial(x: Folded, coefficients: Sequence[float]) -> Folded:
    """Horner's rule on the even and the odd powers apart, which halves the chain that must wait on itself."""
    square, even, odd = x * x, 0.0, 0.0
    for coefficient in reversed(coefficients[0::2]):
        even = even * square + coefficient
    for coefficient in reversed(coefficients[1::2]):
        odd = odd * square + coefficient
    return odd * x + even


def _is_odd(whole: Folded) -> Folded:
    return apply("ne", apply("rint", apply("mul", whole, 0.5)) * 2.0, whole)


class _Functions:
    def __init__(self, dtype: np.dtype) -> None:
        self.dtype, self.double = dtype, dtype == np.float64
        self.limits = np.finfo(dtype)

    def exp(self, x: Folded) -> Folded:
        # The power of two comes in two halves, so that each can be represented and their product overflows properly.
        bound = 1.1 * math.log(self.limits.max)
        k, rest = self._exp_parts(_where_less(x, -bound, -bound, _where_less(bound, x, bound, x)))
        half = apply("rint", k * 0.5)
        return (rest + 1.0) * _instruction("two_to", half) * _instruction("two_to", k - half)

    def expm1(self, x: Folded) -> Folded:
        return _where_less(apply("abs", x), 40.0, self._small_expm1(x), self.exp(x) - 1.0)

    def tanh(self, x: Folded) -> Folded:
        rise = self._small_expm1(_where_less(x, -20.0, -20.0, _where_less(20.0, x, 20.0, x)) * 2.0)
        return rise / (rise + 2.0)

    def log(self, x: Folded) -> Folded:
        if not isinstance(x, Node):
            return apply("log", x)
        m, k = _instruction("mantissa", x), _instruction("exponent", x)
        m, k = _where_less(math.sqrt(2), m, m * 0.5, m), _where_less(math.sqrt(2), m, k + 1.0, k)
        s = (m - 1.0) / (m + 1.0)
        series = s * _polynomial(s * s, [2 / (2 * i + 1) for i in range(11 if self.double else 5)])
        ordinary = _where_less(x, math.inf, k * math.log(2) + series, x)
        return _where_less(x, float(self.limits.tiny), _where_less(x, 0.0, math.nan, -math.inf), ordinary)

    def log1p(self, x: Folded) -> Folded:
        u = x + 1.0
        return self.log(u) + _where_less(apply("abs", x), 0.5, (x - (u - 1.0)) / u, 0.0)

    def pow(self, x: Folded, y: Folded) -> Folded:
        if not isinstance(y, Node) and abs(y) <= 64 and float(y).is_integer():
            return power(x, int(y))
        if y == 0.5:
            return apply("sqrt", x)
        size = self.exp(apply("mul", y, self.log(apply("abs", x))))
        of_negative = _where_equal(apply("rint", y), y, apply("select", _is_odd(y), -size, size), math.nan)
        return _where_equal(y, 0.0, 1.0, _where_equal(x, 1.0, 1.0, _where_less(x, 0.0, of_negative, size)))

    def sin(self, x: Folded) -> Folded:
        turns = apply("rint", x * (1 / math.pi))
        return self._sine(self._remainder(x, turns, _PI), _is_odd(turns))

    def cos(self, x: Folded) -> Folded:
        turns = apply("rint", x * (1 / math.pi) + 0.5)
        return self._sine(self._remainder(x, turns - 0.5, _PI), _is_odd(turns))

    def _sine(self, r: Folded, flipped: Folded) -> Folded:
        series = [(-1) ** i / math.factorial(2 * i + 1) for i in range(11 if self.double else 7)]
        return apply("select", flipped, -r, r) * _polynomial(r * r, series)

    def _small_expm1(self, x: Folded) -> Folded:
        k, rest = self._exp_parts(x)
        scale = _instruction("two_to", k)
        return scale * rest + (scale - 1.0)

    def _exp_parts(self, x: Folded) -> tuple[Folded, Folded]:
        """k and q with exp(x) = 2^k (1 + q)."""
        k = apply("rint", x * (1 / math.log(2)))
        r = self._remainder(x, k, _LN2)
        return k, r * _polynomial(r, [1 / math.factorial(i + 1) for i in range(13 if self.double else 7)])

    def _remainder(self, x: Folded, count: Folded, period: Decimal) -> Folded:
        """x - count * period, with the period held in more digits than one number has (Cody and Waite)."""
        for _ in range(2):
            part = float(self.dtype.type(period))
            x, period = _instruction("fma", count, -part, x), period - Decimal(part)
        return x
