"""Values of SymPy expressions at one point, in many digits."""

import random
from collections.abc import Mapping

import mpmath
import sympy
from sympy import Expr

DIGITS = 80


class Point:
    """A sum that is below `noise` times its terms is 0. `named` defines the symbols that have no value of their own.

    What is still without a value, such as a choice between branches, gets a random one: it is then a quantity of which
    nothing is known.
    """

    def __init__(self, values: Mapping[str, float], named: Mapping[Expr, Expr], noise: float) -> None:
        self._named, self._noise, self._random = named, noise, random.Random(0)
        self._values: dict[Expr, mpmath.mpf] = {sympy.Symbol(name): mpmath.mpf(x) for name, x in values.items()}

    def __call__(self, e: Expr) -> mpmath.mpf:
        if e not in self._values:
            with mpmath.workdps(DIGITS):
                self._values[e] = self._value(e)
        return self._values[e]

    def __setitem__(self, symbol: Expr, value: mpmath.mpf) -> None:
        self._values[symbol] = value

    def holds(self, test: Expr) -> bool:
        if not test.is_Relational:
            return bool(test.func(*map(self.holds, test.args))) if test.args else bool(test)
        return bool(test.func(float(self(test.lhs - test.rhs).real), 0))

    def _value(self, e: Expr) -> mpmath.mpf:
        if e in self._named:
            return self(self._named[e])
        if e.is_Symbol or not isinstance(e, Expr) or isinstance(e, sympy.Piecewise):
            return mpmath.mpf(self._random.uniform(1, 2))
        args = [self(arg) for arg in e.args]
        if e.is_Add:
            total = mpmath.fsum(args)
            return total if abs(total) > self._noise * mpmath.fsum(args, absolute=True) else mpmath.mpf(0)
        if e.is_Mul:
            return mpmath.fprod(args)
        if e.is_Pow:
            return mpmath.inf if not args[0] and args[1].real < 0 else args[0] ** args[1]
        number = e.func(*(sympy.Float(arg.real, DIGITS) for arg in args)) if args else e
        real, imaginary = (mpmath.mpf(part) for part in number.evalf(DIGITS).as_real_imag())
        return mpmath.mpc(real, imaginary) if imaginary else real
