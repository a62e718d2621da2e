"""Taylor coefficients and derivatives of graph nodes, against SymPy and its mpmath."""

import math

import jax
import mpmath
import numpy as np
import pytest
import sympy

from ensemble.model.graph.formula import Formula
from ensemble.model.graph.nodes import Graph, apply, substitute
from ensemble.model.graph.series import Series, derivatives

ORDER = 5
X, Y = [0.7, 0.4, -0.3, 0.2, 0.5, -0.1], [1.9, -0.6, 0.1]
IN_SYMPY = {
    **{name: getattr(sympy, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh")},
    "expm1": lambda x: sympy.exp(x) - 1,
    "log1p": lambda x: sympy.log(1 + x),
    "pow": lambda x, y: x**y,
    "div": lambda x, y: x / y,
    "mul_add": lambda x, y, z: x * y + z,
}
# Each takes a way to apply an operation, and two values. One that is not smooth comes with the piece that holds.
CASES = {
    **{op: lambda f, x, y, op=op: f(op, x) for op in list(IN_SYMPY)[:8]},
    "sums": lambda f, x, y: -(x - y) + 2.0,
    "products": lambda f, x, y: f("mul_add", x, y, x * x),
    "quotients": lambda f, x, y: f("div", x, y) + f("div", 2.0, x),
    "powers": lambda f, x, y: f("pow", x, 2.5) + f("pow", 3.0, y),
    "a moving power": lambda f, x, y: f("pow", x, y),
    "nested": lambda f, x, y: f("sin", f("cos", y)),
    "min": (lambda f, x, y: f("min", y, x), lambda f, x, y: x),
    "max": (lambda f, x, y: f("max", x, y), lambda f, x, y: y),
    "abs": (lambda f, x, y: f("abs", x - y) + f("abs", x), lambda f, x, y: y),
    "rem": (lambda f, x, y: f("rem", y, x), lambda f, x, y: y - 2 * x),
    "floor": (lambda f, x, y: f("floor", y * 2.0) * x, lambda f, x, y: 3 * x),
    "select": (lambda f, x, y: f("select", f("lt", x, y), x * y, y), lambda f, x, y: x * y),
}


@pytest.mark.parametrize("case", CASES)
def test_the_coefficients_are_those_of_the_derivatives(case):
    on_nodes, on_symbols = CASES[case] if isinstance(CASES[case], tuple) else [CASES[case]] * 2
    graph, t = Graph(), sympy.Symbol("t")
    x, y = graph.input("x"), graph.input("y")
    series = Series([root := on_nodes(apply, x, y)], {x: [x, *X[1:]], y: [y, *Y[1:]]})
    for _ in range(ORDER):
        series.extend()
    found = substitute([series.coefficient(root, k) for k in range(ORDER + 1)], {x: X[0], y: Y[0]})
    paths = (sum(term * t**k for k, term in enumerate(terms)) for terms in (X, Y))
    function = sympy.lambdify(t, on_symbols(lambda op, *args: IN_SYMPY[op](*args), *paths), "mpmath")
    expected = [float(term) for term in mpmath.taylor(function, 0, ORDER)]
    np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize(("power", "in_base"), [(1.0, 1.0), (2.0, 0.0), (2.5, 0.0)])
def test_a_power_has_its_slopes_where_the_base_is_zero(power, in_base):
    graph = Graph()
    x, n = graph.input("x"), graph.input("n")
    slopes = [derivatives([apply("pow", x, n)], {moving: 1.0})[0] for moving in (x, n)]
    assert substitute(slopes, {x: 0.0, n: power}) == [in_base, 0.0]


@pytest.mark.parametrize(
    "root", [lambda x: apply("sqrt", x), lambda x: apply("pow", x, 0.7), lambda x: apply("pow", x, 2.0)]
)
def test_a_root_of_zero_has_a_series_only_while_it_stays_zero(root):
    graph = Graph()
    x, rate = graph.input("x"), graph.input("rate")
    series = Series([y := root(x)], {x: [x, rate]})
    for _ in range(3):
        series.extend()
    terms = [series.coefficient(y, k) for k in range(4)]
    assert substitute(terms, {x: 0.0, rate: 0.0}) == [0, 0, 0, 0]
    assert not np.isfinite(substitute(terms, {x: 0.0, rate: 1.0})).all()


def test_a_formula_is_a_jax_function():
    formula = Formula.of(lambda x, k: [apply("exp", x[0] * k[0]), x[0] * x[1], 3.0], 2, 1)

    def slopes(x):
        return jax.jvp(formula, (x, 3.0), (np.array([1.0, 10.0]), 0.0))[1]

    with jax.enable_x64(True):
        found = jax.jit(jax.vmap(slopes))(np.array([[0.5, 2.0], [0.0, 1.0]]))
    np.testing.assert_allclose(found, [[3 * math.exp(1.5), 7, 0], [3, 1, 0]], rtol=1e-14)
