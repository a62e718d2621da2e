"""The parts that proofs rest on: exact polynomials, the Gram check and the exact linear program."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import ensemble
from ensemble.analysis.attraction.polynomial import Polynomial, as_typed, combination, coordinates, monomials
from ensemble.analysis.attraction.positivity import follows_exactly
from ensemble.analysis.attraction.squares import SumOfSquares
from ensemble.analysis.attraction.system import System
from ensemble.model.scenario import Scenario
from ensemble.solve.backends.backend import Backend

x, y = coordinates(2)
small = st.integers(-5, 5)
polynomials = st.lists(small, min_size=6, max_size=6).map(
    lambda weights: combination(weights, [Polynomial.monomial(*m) for m in monomials(2, 0, 2)])
)


def system_of(model):
    return System.of(Scenario.of(ensemble.load_model(model)), (), Backend())


@given(polynomials, polynomials, small, small)
def test_arithmetic_commutes_with_evaluation(p, q, a, b):
    assert (p * q - p)(a, b).constant == p(a, b).constant * (q(a, b).constant - 1)
    assert p(q, x)(a, b).constant == p(q(a, b), a).constant
    assert (p * q).derivative(0).terms == (p.derivative(0) * q + p * q.derivative(0)).terms


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_a_typed_number_rounds_to_its_float(value):
    assert float(as_typed(value)) == value


@pytest.mark.parametrize("name", ["seitr", "sveihr", "two_city_sir", "seitr_two_region"])
def test_the_polynomials_are_the_models_rates(name):
    system = system_of(name)
    point = np.random.default_rng(0).uniform(0, 10, len(system.states))
    assert [float(rate(*point).constant) for rate in system.polynomials] == pytest.approx(system.at(point), rel=1e-11)


@pytest.mark.parametrize(
    ("rate", "terms"),
    [
        ("x^n / 7", {(0, 0, 0): Fraction(1, 7)}),
        ("where(n > 2, 0.1 * x, 1 / x)", {(0,): Fraction(1, 10)}),
        ("x + off * exp(x) * sin(t)", {(0,): 1}),
        ("x / (1 + off * x)", {(0,): 1}),
        ("x / (1 + x)", None),
        ("x^(n / 2)", None),
        ("max(x, 0)", None),
        ("x * (x > 1)", None),
    ],
)
def test_parameters_decide_what_is_polynomial(rate, terms):
    system = system_of({"params": {"n": 3, "off": 0}, "states": {"x": 1}, "equations": {"x": rate}})
    assert [rate.terms for rate in system.polynomials] == ([terms] if terms else [])


def test_the_gram_check_trusts_no_solver():
    pytest.importorskip("cvxpy")
    program = SumOfSquares(x * x + y * y, [x * y, x], [(0,), (1,)], np.ones(2))

    def gram(cross):
        return np.array([[1, cross / 2], [cross / 2, 1]])

    assert program.check(np.array([1.9, 0]), gram(1.9))["smallest_eigenvalue"] == pytest.approx(0.05)
    assert program.check(np.array([2 + 1e-12, 0]), gram(2 - 1e-9)) is None  # definite, but of another polynomial
    assert program.check(np.array([0, 1e-30]), gram(0)) is None  # a linear term makes it negative somewhere


@given(st.lists(small, min_size=3, max_size=3), st.lists(st.integers(1, 5), min_size=4, max_size=4))
def test_a_linear_claim_is_proved_exactly_when_it_is_true(claim, slopes):
    rows = np.reshape(slopes, (2, 2))
    margins = [-combination(row, [x, y]) + 7 for row in rows]
    lowest = claim[2] + linprog(claim[:2], rows, [7, 7]).fun
    assert follows_exactly(combination(claim[:2], [x, y]) + claim[2], margins, 2, True) == (lowest > -1e-9)


def test_a_tight_claim_is_proved_and_a_hair_more_is_not():
    room, hair = -x - y + 1, Fraction(1, 10**40)
    assert follows_exactly(y - x * y, [room], 2, True)
    assert not follows_exactly(y * (1 - hair) - x * y, [room], 2, True)
    assert follows_exactly(x + y - 1, [room], 2, True, face=room)
    assert not follows_exactly(x + y - 1, [room], 2, True)


def test_a_state_that_may_be_negative_is_not_taken_for_positive():
    assert follows_exactly(x * y, [], 2, True)
    assert not follows_exactly(x * y, [], 2, False)
    assert follows_exactly(x * x + 1, [], 2, False)
