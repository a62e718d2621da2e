"""Models pasted from a paper or a script, and the warnings about their names."""

import html
import math
import re

import pytest

import ensemble
from ensemble import InputError, load_model
from ensemble.model.expressions.parser import parse
from ensemble.report.typeset import Typesetter
from ensemble.study.study import Study

DECAY = {"params": {"k": 0.5}, "states": {"S": 1}}
PAPER = """
params: {B: 10, β: 0.001, γ: 0.1, c: 0.02, d: 0.01}
states: {S(0): 990, I(0): 10, R(0): 0}
equations:
  dS/dt: B − β I(t) S(t) − d S(t),
  I': [βS(t) − (γ + c + d)] I(t)  # a list, to YAML
  dR(t)/dt: [γI − dR]
"""


def warnings(model, **keys):
    return " ".join(Study.read({"model": model, "task": "simulate", **keys}).warnings)


def test_a_pasted_model_settles_at_its_endemic_state(tmp_path):
    (path := tmp_path / "paper.yaml").write_text(PAPER, encoding="utf-8")
    result = ensemble.simulate(path, time={"end": 4000})
    infected = (10 / 130 - 0.01) / 0.001
    assert result.summary["final"] == pytest.approx({"S": 130, "I": infected, "R": 10 * infected}, rel=1e-5)
    assert not result.warnings


@pytest.mark.parametrize(
    "left",
    ["S'", "S’(t)", "S′", "dS/dt", "d S(t) / d t", "∂S/∂t", "d/dt S", "dS", "dSdt", "dS.dt", "dS_dt", "Ṡ", "deriv(S)"],
)
def test_left_sides(left):
    plain = load_model(DECAY | {"equations": {"S": "-k * S"}}).function
    for equations in ({left: "−kS."}, f"# decay\n{left} = −kS\n", [f"{left} <- -k*S;"]):
        assert load_model(DECAY | {"equations": equations}).function == plain


def test_a_state_keeps_a_name_that_looks_like_a_derivative():
    model = load_model({"states": {"S": 1, "dS": 0}, "equations": {"dS": 1, "S'": 2}})
    assert [(state, rate.value) for state, rate in model.function.terms] == [("dS", 1), ("S", 2)]


@pytest.mark.parametrize(
    ("equations", "message"),
    [
        ({"S": 1, "S'": 2}, "two equations"),
        ({"dX/dt": 1}, "unknown key"),
        ({"S''": 1}, "unknown key"),
        ("-S", "dS/dt ="),
    ],
)
def test_faulty_left_sides(equations, message):
    with pytest.raises(InputError, match=message):
        load_model(DECAY | {"equations": equations})


@pytest.mark.parametrize("backend", ["simd", "xla"])
def test_the_new_functions_run(backend):
    rates = {"A": "-k % 0.3", "B": "floor(k) + ceil(k) + tan(k)", "C": "ifelse(k > 1 | k < 0.6 & k > 0, ln(k), 0)"}
    model = {"params": {"k": 0.5}, "states": dict.fromkeys(rates, 0), "equations": rates}
    final = ensemble.simulate(model, time={"end": 1}, backend=backend).summary["final"]
    assert final == pytest.approx({"A": 0.1, "B": 1 + math.tan(0.5), "C": math.log(0.5)})


@pytest.mark.parametrize(
    ("params", "rate", "warning"),
    [
        ({"π": 2000}, "pi - S", "equations.S: `pi` is the number 3.14159 here, and not the declared `π`"),
        ({"Pi": 2000}, "Pi - pi * S", "not the declared `Pi`"),
        ({"π": 2000}, "π - S * cos(2 * pi * t)", None),
        ({"pi": 2000}, "pi - S", None),
        ({"e": 0.8}, "e^(-t) - S", "write exp("),
        ({"e": 0.8}, "e^2 + e² - e * S", None),
        ({"ln": 0.8}, "ln(1 + S)", "is a product"),
        ({"ln": 0.8}, "ln * (1 + S)", None),
        ({"beta": 0.8}, "-betaS", "read as beta * S"),
        ({"β": 0.8, "b": 1}, "-βS - bS", None),
        ({"k": "2·5"}, "-k * S", "write 2.5"),
        ({"k": "2·10⁻³ + 2·10^3"}, "-k·S", None),
        ({"beta": 1, "β": 2}, "-β * S", "Nothing uses the parameter `beta`, but `β` is used"),
        ({"mu_1": 1, "mu1": 2}, "-mu1 * S", "`mu_1`, but `mu1`"),
        ({"\N{MICRO SIGN}": 1, "μ": 2}, "-μS", "Nothing uses"),
        ({"Lambda": 1, "lambda": 2}, "Lambda - lambda * S", None),
        ({"d": 1, "D": 2, "cost": 3}, "-d * S", None),
    ],
)
def test_clashes_and_twins(params, rate, warning):
    found = warnings({"params": params, "states": {"S": 1}, "equations": {"S": rate}})
    assert warning in found if warning else not found


def test_the_studys_own_expressions_count():
    model = {"params": {"π": 1, "Gamma": 2, "gamma": 3}, "states": {"S": 1}, "equations": {"S": "π - gamma * S"}}
    assert not warnings(model, outputs={"cost": "Gamma * final(S)"})
    assert "outputs.cost: `pi` is the number" in warnings(model, outputs={"cost": "Gamma * pi"})


def test_a_formula_in_paper_notation_holds_in_each_group():
    flows = {"infection": {"from": "S", "to": "I", "rate": "βSI"}, "recovery": {"from": "I", "to": "S", "rate": "γI"}}
    model = {"params": {"β": 1, "γ": 0.1, "ρ": 3}, "states": {"S": 0.9, "I": 0.1}, "infected": ["I"], "flows": flows}
    strata = {"groups": ["young", "old"], "relative": {"γ": {"old": 2}}}
    study = Study.read({"model": model, "task": "simulate", "strata": strata, "params": {"β": "ργ"}})
    assert study.scenario.nominal["β_old"] == pytest.approx(0.6)


@pytest.mark.parametrize(
    ("text", "known", "printed"),
    [
        ("ifelse(t > 1 & (t < 2 | t > 5), a, 0)", "ta", "a if t > 1 and (t < 2 or t > 5), else 0"),
        ("e^(−at) cos(2πt)", "ta", "exp(−a t) cos(2 π t)"),
        ("π cos(pi t)", "tπ", "π cos(3.141592654 t)"),
    ],
)
def test_the_page_prints_what_was_read(text, known, printed):
    page = Typesetter(known)(parse(text, "key", list(known)))
    assert html.unescape(re.sub("<[^>]+>", "", str(page))).split() == printed.split()
