import math

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

from ensemble.analysis.formulas.polynomials import factor_list
from ensemble.analysis.formulas.stability import hurwitz
from ensemble.analysis.formulas.text import exact, expressions_of

a, b, c = sympy.symbols("a b c")


@pytest.mark.parametrize(
    ("value", "meant"),
    [
        (1 / 7, "1/7"),
        (0.1 + 0.2, "3/10"),
        (2 * math.pi / 365, "2*pi/365"),
        (4.517646256e-5, "4517646256/10**14"),
        (1e9, "10**9"),
    ],
)
def test_a_float_becomes_the_number_that_was_meant(value, meant):
    assert exact(value) == sympy.S(meant)


def test_names_that_sympy_knows_are_plain_symbols():
    (found,) = expressions_of({"R0": "beta * S * I * E / (gamma + lambda + pi + N)"}).values()
    assert {symbol.name for symbol in found.free_symbols} == {"beta", "S", "I", "E", "gamma", "lambda", "pi", "N"}


@given(st.lists(st.lists(st.integers(-3, 3), min_size=5, max_size=5).filter(any), min_size=1, max_size=3))
def test_factors_are_those_of_sympy(rows):
    product = sympy.expand(sympy.Mul(*(np.dot(row, [1, a, b * c, c, a * a]) for row in rows)) / 2)
    number, factors = factor_list(product, 1000)
    assert sympy.expand(number * sympy.Mul(*(factor**power for factor, power in factors))) == product
    assert sum(power for _, power in factors) == sum(power for _, power in sympy.factor_list(product)[1])


@given(st.lists(st.tuples(st.sampled_from([-5, -2, -1, -1, 1]), st.integers(0, 6)), min_size=1, max_size=3))
def test_the_conditions_hold_exactly_when_every_root_is_on_the_left(roots):
    factors = [a - x if not y else (a - x) ** 2 + y**2 for x, y in roots]
    coefficients = sympy.Poly(sympy.Mul(*factors), a).all_coeffs()
    assert all(test > 0 for test in hurwitz(coefficients)) == all(x < 0 for x, _ in roots)


def test_the_textbook_routh_example_fails_only_in_its_determinant():
    assert [bool(test > 0) for test in hurwitz([*map(sympy.Integer, (1, 2, 3, 10, 8))])] == [True] * 4 + [False]
