"""The characteristic polynomial at the disease-free state, and Routh and Hurwitz's conditions on each factor."""

import sympy
from sympy import Expr, S

from ensemble.analysis.formulas.polynomials import blocks
from ensemble.analysis.formulas.reproduction import by_r0
from ensemble.analysis.formulas.spectrum import characteristic, factored, slopes_at_rest
from ensemble.analysis.formulas.system import Steps, System

_LETTERS = "acefghjpqrsuv"  # b and d are for the endemic polynomial


def stability(system: System) -> Steps:
    """A factor λ comes from a conserved total, or a line of disease-free states, and has no condition."""
    algebra = system.algebra
    jacobian = slopes_at_rest(system, list(system.smooth.values()), list(system.rates))
    polynomials = (characteristic(algebra, jacobian.extract(block, block)) for block in blocks(jacobian))
    factors = sorted((factor for polynomial in polynomials for factor in factored(algebra, polynomial)), key=len)
    found = []
    for number, factor in enumerate(factors):
        shorts = [*factor[:-1], by_r0(system, algebra.tidy(factor[-1]))]
        shorts[-1] = min(factor[-1], shorts[-1], key=algebra.length)
        if len(factor) > 2:
            shorts[1:] = algebra.numbered(_LETTERS, dict(enumerate(shorts[1:], 1)))
        for index, (coefficient, short) in enumerate(zip(factor, shorts, strict=True)):
            key = "characteristic", number, "coefficients", index
            found.append(algebra.formula(key, coefficient, system.conditions, short))
        tests = zip(hurwitz(factor), hurwitz(shorts), strict=True) if factor[-1] != 0 else ()
        for index, (test, short) in enumerate(tests):
            key = "characteristic", number, "routh_hurwitz", index
            found.append(
                algebra.formula(
                    key, sympy.Gt(test, 0, evaluate=False), system.conditions, sympy.Gt(short, 0, evaluate=False)
                )
            )
    yield found


def hurwitz(values: list[Expr]) -> list[Expr]:
    """What must be positive for every root to have a negative real part, in Liénard and Chipart's shorter form.

    That is each coefficient, and every other one of Hurwitz's determinants, from the last but one down.
    """
    degree = len(values) - 1
    symbols = [S.One, *sympy.symbols(f"#a1:{degree + 1}")]
    matrix = sympy.Matrix(degree, degree, lambda i, j: symbols[k] if 0 <= (k := 2 * j - i + 1) <= degree else 0)
    minors = [matrix[:order, :order].det("berkowitz").expand() for order in reversed(range(degree - 1, 1, -2))]
    return [*values[1:], *(minor.xreplace(dict(zip(symbols[1:], values[1:], strict=True))) for minor in minors)]
