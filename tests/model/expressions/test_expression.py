import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ensemble import InputError
from ensemble.model.expressions.parser import parse
from ensemble.model.expressions.tree import evaluate, show

VALUES = {"a": 2.0, "b": 3.0, "lambda": 0.5, "β": 4.0, "NO": 7.0}


def value(text):
    return evaluate(parse(text, "key", VALUES), VALUES)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a + b * 2", 8),
        ("a - b - 1", -2),
        ("12 / a / b * 2", 4),
        ("-a**2", -4),
        ("a^b^2", 512),
        ("a ** -1", 0.5),
        ("(-a) ** 3", -8),
        ("lambda * β + NO", 9),
        ("1e-3 + .5 + 1_000", 1000.501),
        ("1 < a < b", 1),
        ("1 < b < a", 0),
        ("(a >= 2) + (a != 2) + (a == 2)", 2),
        ("where(a > b, 1, min(a, b) + max(a, b))", 5),
        ("exp(log(a)) + sqrt(β) + abs(-1) + tanh(0) + sin(pi / 2) + cos(0)", 7),
        ("a × b − 1", 5),
        ("+".join(["a"] * 5000), 10_000),
    ],
    ids=lambda value: str(value)[:20],
)
def test_values(text, expected):
    assert value(text) == pytest.approx(expected)


def test_a_model_may_define_pi():
    assert evaluate(parse("pi", "key", ["pi"]), {"pi": 0.003}) == 0.003
    assert value("pi") == math.pi


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lamda", "Did you mean `lambda`"),
        ("erf(a)", "unknown function"),
        ("a 2", "operator"),
        ("0,5", "point"),
        ("(a", "brackets"),
        ("a +", "ends too soon"),
        ("min(a)", "takes 2"),
        ("a.real", "unexpected"),
        ("__import__('os')", "unknown function"),
        ("(" * 500 + "a" + ")" * 500, "nests deeper"),
        ("-" * 500 + "a", "nests deeper"),
        ("a" + "/a" * 500, "nests deeper"),
        ("a+" * 20_000, "longer than"),
        (True, "finite number"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_faults_name_the_key_and_the_cause(text, message):
    with pytest.raises(InputError, match=f"^key: .*{message}"):
        value(text)


arithmetic = st.recursive(
    st.sampled_from(["a", "b", "1.5", "-2.0"]),
    lambda inner: (
        st.builds("{}{}{}".format, inner, st.sampled_from("+-*"), inner)
        | st.builds(str.format, st.sampled_from(["({})", "-({})", "({})/b", "({})**2", "a/(({})**2+1)"]), inner)
    ),
)


@given(arithmetic)
def test_precedence_is_pythons_and_survives_printing(text):
    expected = eval(text, dict(VALUES))
    np.testing.assert_allclose([value(text), value(show(parse(text, "key", VALUES)))], expected, rtol=1e-12, atol=1e-12)
