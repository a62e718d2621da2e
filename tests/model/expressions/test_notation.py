"""Expressions as papers and R scripts print them."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ensemble import InputError
from ensemble.model.expressions.parser import parse
from ensemble.model.expressions.tree import evaluate, show

VALUES = {"a": 2.0, "b": 3.0, "c": 5.0, "β": 0.5, "μ": 0.25, "S": 7.0, "I": 11.0, "t": 13.0, "η_A": 1.5, "k1": 4.0}


def value(text, **more):
    values = VALUES | more
    return evaluate(parse(text, "key", values, constants=["a", "b", "β"]), values)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("β S I − μ I", 35.75),
        ("βSI", 38.5),
        ("βS(t)I(t)/c", 7.7),
        ("β(t) I (t) + S[t]", 12.5),
        ("2a + 2(a + b)(a - b) + 1e3b", 2994),
        ("η_AI + k1S", 44.5),
        ("β 0.1 S", 0.35),
        ("\N{MICRO SIGN}I + 𝛽𝑆 + k₁", 10.25),
        ("[a + b] {c - [a]}", 15),
        ("exp[−β] + exp{0}", math.exp(-0.5) + 1),
        ("I² + βI²S + a¹⁰ + a⁻¹", 121 + 423.5 + 1024 + 0.5),
        ("I²(t) S + I^2(t)S + I(t)²", 121 * 15),
        ("(a + b)² + 1.5×10⁻³ + 1e−3", 25.0025),
        ("β S^a I^2 c", 0.5 * 49 * 121 * 5),
        ("e^a + e^(−βt) + βe^{a} + e⁻ᵇ", 1.5 * math.exp(2) + math.exp(-6.5) + math.exp(-3)),
        ("ln(a) + log10(1000) + log2(8) + √(k1)", math.log(2) + 8),
        ("βcos(2πt/52) + π", math.pi),
        ("a(t − 3) + S(1 − I/c) + 2π(t − 13)", 20 - 8.4),
        ("t % c + -t % c + 7 % 4 + 7%4", 3 + 2 + 6),
        ("a * t % c", 1),
        ("a * t %% c", 6),
        ("t %/% c + floor(-β) + ceil(β) + ceiling(β) + mod(t, c)", 2 - 1 + 2 + 3),
        ("ifelse(t > 3 & t < 20, a, b) + pmin(a, b) + pmax(a, b) + pow(a, b)", 15),
        ("t > 3 and t > 20 or a", 1),
        ("t > 3 or t > 20 and 0", 1),
        ("(t < 3 || t ≥ 20) + (a && b) + (t ≠ 13 | a < 1 | b < 1)", 1),
        ("(not t > 20) + (!(t > 3))", 1),
        ("if (t < 3) a else if (t < 20) b else c", 3),
        ("a if t < 3 else b if t < 10 else c", 5),
        ("a ∗ b ÷ c + 0·25", 1.45),
        ("tan(β)", math.tan(0.5)),
        (["a + b"], 5),
    ],
    ids=str,
)
def test_values(text, expected):
    assert value(text) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "declared", "expected"),
    [
        ("β² + β²I", {"β²": 9.0}, 108),
        ("e^a + e", {"e": 3.0}, 12),
        ("ln(a + b) + ln", {"ln": 2.0}, 12),
        ("βSI", {"βSI": 1.0}, 1),
        ("π + and + mod + t % c", {"π": 1.0, "and": 2.0, "mod": 4.0}, 10),
        ("\N{MICRO SIGN} - μ", {"\N{MICRO SIGN}": 1.0}, 0.75),
        ("exp(0) * exp", {"exp": 4.0}, 4),  # as in the first release
        ("k₂", {"k_2": 6.0}, 6),
        ("β₁", {"β1": 6.0, "β₁": 8.0}, 8),
    ],
    ids=str,
)
def test_a_declared_name_wins(text, declared, expected):
    assert value(text, **declared) == expected


@pytest.mark.parametrize(
    ("text", "declared", "readings"),
    [
        ("a / b c", {}, ["a / (b * c)", "(a / b) * c"]),
        ("1/2a", {}, ["1 / (2 * a)", "(1 / 2) * a"]),
        ("a / b(c + 1)", {}, ["a / (b * (c + 1))", "(a / b) * (c + 1)"]),
        ("a / SI", {}, ["a / (S * I)", "(a / S) * I"]),
        ("t % a b", {}, ["mod(t, a * b)", "mod(t, a) * b"]),
        ("e^-a t", {}, ["e^(-a * t)", "e^(-a) * t"]),
        ("S^2I", {}, ["S^(2 * I)", "S^(2) * I"]),
        ("βSI", {"SI": 1.0}, ["β * SI", "β * S * I"]),
        ("βI", {"β_I": 1.0}, ["β * I", "β_I"]),
        ("I(t − a)", {}, ["I * (t - a)", "no delay"]),
        ("I²(t − a)", {}, ["value of I at t - a"]),
        ("I(0)", {}, ["I * (0)", "value of I at 0"]),
        ("β(I) S", {}, ["β * (I)", "value of β at I"]),
        ("(S + I)(t)", {}, ["(S + I) * (t)"]),
        ("10% S", {}, ["10 / 100", "mod(10"]),
        ("5 %", {}, ["5 / 100"]),
        ("2E-3I", {"E": 1.0}, ["0.002", "2 * E -3"]),
        ("π", {"pi": 1.0}, ["declared `pi`", "3.14"]),
        ("a |I| b", {}, ["`or`", "abs(x)"]),
    ],
    ids=str,
)
def test_two_readings_are_refused_with_both(text, declared, readings):
    with pytest.raises(InputError) as error:
        value(text, **declared)
    assert all(reading in str(error.value) for reading in readings), error.value


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Ia", "unknown name `Ia`"),
        ("St", "unknown name `St`"),
        ("SS", "unknown name `SS`"),
        ("S2", "unknown name `S2`"),
        ("e * S", "unknown name `e`"),
        ("acos(β)", "unknown function"),
        ("beta * S", "Did you mean `β`"),
        ("R(t)", "unknown name `R`"),
        ("1 000", "operator"),
        ("(a + b)2", "operator"),
        ("[a + b)", "`]`"),
        ("ln 2", r"ln\(…\)"),
        ("|a|", "abs"),
        ("S' + a", "derivative"),
        ("a if b", "else"),
        ("a" * 5000, "unknown name"),
        ("ifelse(1, 1, " * 59 + "(((1)))" + ")" * 59, "nests deeper"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_slips_are_not_read_as_products(text, message):
    with pytest.raises(InputError, match=message):
        value(text)


# How each notation prints an operation. `{0}` is an operand, in brackets unless it is a name.
PYTHON = {
    "brackets": "({0})",
    "add": "{0} + {1}",
    "subtract": "{0} - {1}",
    "multiply": "{0} * {1}",
    "divide": "{0} / (1 + {1}**2)",
    "square": "{0}**2",
    "decay": "exp(-abs({0}))",
    "log": "log(1 + abs({0}))",
    "remainder": "{0} % 1.37",
    "floor": "floor({0} + 0.137)",
    "between": "({0} if 0.3 < {1} and {1} < 9.1 else 2)",
}
R = PYTHON | {"square": "{0}^2", "remainder": "{0} %% 1.37", "between": "ifelse({1} > 0.3 & {1} < 9.1, {0}, 2)"}
PAPER = PYTHON | {
    "subtract": "{0} − {1}",
    "multiply": "{0}·{1}",
    "divide": "{0}/[1 + {1}²]",
    "square": "{0}²",
    "brackets": "[{0}]",
    "decay": "e^(−abs{{{0}}})",
    "log": "ln(1 + abs({0}))",
    "between": "where(0.3<{1}<9.1,{0},2)",
}
NOTATIONS = {
    "python": PYTHON,
    "r": R,
    "paper": PAPER,
    "spaced": PAPER | {"multiply": "{0} {1}", "S": "S(t)", "I": "I(t)"},
}
NOTATIONS["touching"] = PAPER | {"multiply": "{0}{1}", "μ": "\N{MICRO SIGN}", "β": "𝛽"}
MEANINGS = {
    "add": np.add,
    "subtract": np.subtract,
    "multiply": np.multiply,
    "divide": lambda x, y: x / (1 + y * y),
    "square": lambda x, _: x * x,
    "decay": lambda x, _: np.exp(-abs(x)),
    "log": lambda x, _: np.log1p(abs(x)),
    "remainder": lambda x, _: x % 1.37,
    "floor": lambda x, _: np.floor(x + 0.137),
    "between": lambda x, y: x if 0.3 < y < 9.1 else 2.0,
}
trees = st.recursive(
    st.sampled_from(["β", "μ", "S", "I", "η_A"]),
    lambda inner: st.tuples(st.sampled_from([*MEANINGS, *["multiply"] * 3]), inner, inner),
    max_leaves=8,
)


def meaning(tree):
    return VALUES[tree] if isinstance(tree, str) else MEANINGS[tree[0]](*map(meaning, tree[1:]))


def printed(tree, notation):
    if isinstance(tree, str):
        return notation.get(tree, tree)
    operation, *operands = tree
    if operation == "multiply" and operands[0] == operands[1]:
        operation = "square"
    texts = [
        printed(x, notation) if x in VALUES else notation["brackets"].format(printed(x, notation)) for x in operands
    ]
    return notation[operation].format(*texts)


@pytest.mark.parametrize("notation", NOTATIONS)
@settings(max_examples=150)
@given(trees)
def test_a_random_expression_reads_back_from_each_notation(notation, tree):
    text = printed(tree, NOTATIONS[notation])
    assert value(text) == pytest.approx(meaning(tree), rel=1e-9, abs=1e-9)
    assert value(show(parse(text, "key", VALUES))) == pytest.approx(meaning(tree), rel=1e-9, abs=1e-9)


@settings(max_examples=400)
@given(st.lists(st.sampled_from([*"aSβte2π²⁻()[]+-*/^%|&!,<. ", "if", "else", "ln", "exp", "(t)", "%%"]), max_size=9))
def test_any_text_is_read_or_refused(pieces):
    try:
        tree = parse("".join(pieces), "key", VALUES)
    except InputError as error:
        assert str(error).startswith("key: ")
    else:
        with np.errstate(all="ignore"):
            np.testing.assert_allclose(evaluate(parse(show(tree), "key", VALUES), VALUES), evaluate(tree, VALUES))
