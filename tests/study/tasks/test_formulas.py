"""task=formulas against formulas that were derived by hand or printed in papers."""

import dataclasses
import shutil
import subprocess

import numpy as np
import pytest
import sympy

import ensemble
from ensemble.analysis.formulas import derive
from ensemble.analysis.formulas.text import expressions_of
from ensemble.errors import InputError
from ensemble.model.expressions.tree import Name, Number, call

exhaustive = pytest.mark.exhaustive


def derived(model, **keys):
    """With time enough for a busy machine."""
    return ensemble.formulas(model, formulas={"seconds": 600}, **keys)


def same(text, expected):
    """Whether two texts agree, in 30 digits, at a random point."""
    one, other = expressions_of({"one": text, "other": expected}).values()
    symbols = sorted(one.free_symbols | other.free_symbols, key=str)
    point = dict(
        zip(symbols, map(sympy.Rational, np.random.default_rng(0).uniform(0.1, 0.9, len(symbols))), strict=True)
    )
    return abs((one - other).xreplace(point).evalf(40)) < 1e-30


def flows(params, states, infected, **rates):
    """A flow is named `FROM_TO`, and an empty side is the outside."""
    ends = {name: zip(("from", "to"), name.split("_"), strict=False) for name in rates}
    given = {name: {"rate": rate, **{side: x for side, x in ends[name] if x}} for name, rate in rates.items()}
    return {"params": params, "states": states, "infected": infected, "flows": given}


def compiles(text, folder):
    if not shutil.which("pdflatex"):
        pytest.skip("needs pdflatex to compile formulas.tex")
    (folder / "formulas.tex").write_text(text, "utf-8")
    log = subprocess.run(["pdflatex", "-interaction=nonstopmode", "formulas.tex"], cwd=folder, capture_output=True)
    assert log.returncode == 0, log.stdout
    assert b"Overfull" not in log.stdout


@pytest.fixture(scope="module")
def seiqr():
    return derived("seiqr")


def test_the_formulas_of_the_quarantine_thesis(seiqr):
    found = seiqr.summary["formulas"]
    assert found["R0"] == "A * beta * (pi + sigma + mu) / (mu * (pi + gamma + mu) * (sigma + mu))"
    assert found["disease_free"] == {"S": "A / mu", "E": "0", "I": "0", "Q": "0", "R": "0"}
    assert found["F"] == [["A * beta / mu", "A * beta / mu", "0"], ["0"] * 3, ["0"] * 3]
    assert found["V"] == [["pi + gamma + mu", "0", "0"], ["-pi", "sigma + mu", "0"], ["-gamma", "-sigma", "theta + mu"]]
    assert found["endemic_in_R0"]["S"] == "A / (mu * R0)"
    assert same(found["endemic"]["S"], f"A / mu / ({found['R0']})")
    assert same(found["critical"]["gamma"], "A * beta * (pi + sigma + mu) / (mu * (sigma + mu)) - pi - mu")
    assert (found["elasticities"]["beta"], found["elasticities"]["gamma"]) == ("1", "-gamma / (pi + gamma + mu)")
    assert found["critical"]["theta"] is None
    assert found["missing"]["critical.theta"] == "R0 does not depend on it"
    *linear, quadratic = found["characteristic"]
    assert sorted(factor["coefficients"][1] for factor in linear) == ["mu", "mu", "theta + mu"]
    assert same(quadratic["coefficients"][2], f"(pi + gamma + mu) * (sigma + mu) * (1 - {found['R0']})")
    assert quadratic["routh_hurwitz"] == [f"{text} > 0" for text in quadratic["coefficients"][1:]]


def test_the_expressions_are_sympys(seiqr):
    found = seiqr.expressions
    states = sympy.symbols(list(found["equations"]))
    assert (
        (sympy.Matrix(list(found["equations"].values())).jacobian(states) - found["jacobian"]).expand().is_zero_matrix
    )
    assert sympy.simplify((found["F"] * found["V"].inv()).trace() - found["R0"]) == 0


def test_the_latex_names_repeated_sums_and_compiles(seiqr, tmp_path):
    text = seiqr.texts["formulas.tex"]
    assert r"k_{1} &= \pi + \gamma + \mu" in text
    assert r"a_{2} &= (1 - \mathcal{R}_{0}) k_{1} k_{2}" in text
    compiles(text, tmp_path)


def test_the_command_with_names_that_latex_and_html_would_misread(command, tmp_path):
    (tmp_path / "odd.yaml").write_text(
        "name: 50% <b>odd</b> $x_1^2 \\end\n"
        "params: {β_élève: 2, 回復: 1, _k: 0.5, R0: 0.1, lambda: 3}\n"
        "states: {S: 1, I: 1}\ninfected: [I]\nflows:\n"
        "  birth: {to: S, rate: lambda}\n  death: {from: S, rate: R0 * S}\n"
        "  infection: {from: S, to: I, rate: β_élève * S * I}\n  cure: {from: I, rate: '回復 * I + _k * min(I, 50)'}\n",
        "utf-8",
    )
    finished = command("model=odd.yaml", "task=formulas", "formulas.seconds=600")
    found = finished.summary["formulas"]
    assert same(found["R0"], "β_élève * lambda / (R0 * (回復 + _k))")
    assert found["R0"] in finished.stdout
    assert any("50" in condition for condition in found["conditions"]["endemic"])
    assert "<b>" not in (page := (finished.folder / "report.html").read_text("utf-8"))
    assert "Next-generation matrix" in page
    compiles((finished.folder / "formulas.tex").read_text("utf-8"), tmp_path)


def test_a_formula_that_is_right_only_at_the_nominal_values_is_not_shown(monkeypatch):
    """Each formula is multiplied by 10·γ, which is 1 at the nominal values."""
    keep, factor = derive._Steps._keep, call("*", Number(10), Name("gamma"))

    def spoil(self, formulas):
        if formulas[0].key[0] not in ("equations", "R0"):
            formulas = [dataclasses.replace(f, full=call("*", factor, f.full)) for f in formulas]
        keep(self, formulas)

    monkeypatch.setattr(derive._Steps, "_keep", spoil)
    found = derived("seir", params={"gamma": 0.1}).summary["formulas"]
    assert found["R0"]
    for part in ("jacobian", "disease_free", "F", "V", "next_generation", "characteristic", "endemic"):
        assert found[part] is None
        assert "disagrees" in found["missing"][part]
    assert all("disagrees" in found["missing"][key] for key in ("elasticities.beta", "critical.beta"))


def test_a_model_without_infection_has_its_equations():
    found = derived({"params": {"a": 1}, "states": {"x": 1}, "equations": {"x": "a * sin(t) - x^2 / 7"}}).summary[
        "formulas"
    ]
    assert (found["jacobian"], found["R0"]) == ([["-2 * x / 7"]], None)
    assert "infected" in found["missing"]["R0"]


def test_bad_input_is_refused():
    with pytest.raises(InputError, match=r"formulas\.seconds"):
        ensemble.formulas("sir", formulas={"seconds": 0})
    with pytest.raises(InputError, match="up to 64 states"):
        ensemble.formulas("sir", strata={"groups": 30})


@exhaustive
def test_special_values_become_conditions():
    """Births equal deaths, nothing is imported, and C only counts. None of that holds for other values."""
    params = {"b": 0.02, "d": 0.02, "D": 7, "gamma": "1 / D", "beta": 0.5, "p": 0.3, "m": 0}
    model = flows(
        params, {"S": 990, "I": 10, "R": 0, "C": 0}, ["I"],
        _S="b * (1 - p) * (S + I + R)", _R="b * p * (S + I + R)", S_I="beta * S * I / (S + I + R)", I_R="gamma * I",
        _I="m", _C="gamma * I", S_="d * S", I_="d * I", R_="d * R",
    )  # fmt: skip
    found = derived(model).summary["formulas"]
    assert same(found["R0"], "beta * (1 - p) / (gamma + b)")
    assert {"d == b", "m == 0"} <= set(found["conditions"]["R0"])
    assert same(found["critical"]["p"], "1 - (gamma + b) / beta")
    assert same(found["elasticities"]["D"], "1 / (D * (gamma + b))")
    assert same(found["endemic"]["S"], "(S + I) * (gamma + b) / beta")
    assert found["endemic"]["C"] is None


@exhaustive
def test_r0_as_a_square_root_with_crowding():
    """Chitnis, Cushing and Hyman's malaria model has seven states, and deaths that grow with the population."""
    params = {
        "L": 0.033,
        "bh": 1.1e-4,
        "bv": 0.13,
        "sv": 0.5,
        "sh": 19,
        "phv": 0.022,
        "pvh": 0.48,
        "pr": 0.048,
        "nh": 0.1,
    }
    params |= {"nv": 0.091, "g": 0.0035, "d": 9e-5, "r": 5.5e-4, "h1": 1.6e-5, "h2": 3e-7, "v1": 0.033, "v2": 2e-5}
    states = {"S": 500, "E": 10, "I": 30, "R": 0, "X": 4000, "Y": 100, "Z": 50}
    deaths = {
        f"{x}_": f"({'h1 + h2 * H' if x in 'SEIR' else 'v1 + v2 * M'}{' + d' * (x == 'I')}) * {x}" for x in states
    }
    model = flows(
        params, states, [*"EIRYZ"], _S="L + bh * H", _X="bv * M", S_E="bites * phv * Z * S", E_I="nh * E", I_R="g * I",
        R_S="r * R", X_Y="bites * (pvh * I + pr * R) * X", Y_Z="nv * Y", **deaths,
    ) | {"let": {"H": "S + E + I + R", "M": "X + Y + Z", "bites": "sv * sh / (sv * M + sh * H)"}}  # fmt: skip
    found = ensemble.formulas(model).summary["formulas"]
    hosts, vectors = "((bh - h1 + sqrt((bh - h1)^2 + 4 * h2 * L)) / (2 * h2))", "((bv - v1) / v2)"
    bites, f = f"(sv * sh / (sv * {vectors} + sh * {hosts}))", f"(h1 + h2 * {hosts})"
    to_hosts = f"nv / (nv + bv) * {bites} * {hosts} * phv / bv"
    to_vectors = f"nh / (nh + {f}) * {bites} * {vectors} / (g + d + {f}) * (pvh + pr * g / (r + {f}))"
    assert same(f"({found['R0']})^2", f"{to_hosts} * {to_vectors}")
    assert "bv - v1 > 0" in found["conditions"]["R0"]
    assert found["critical"]["phv"]


@exhaustive
def test_r0_as_the_larger_of_two_strains():
    model = flows(
        {"a": 2, "b": 3, "g": 1, "h": 2, "m": 0.1, "q": 0.1}, {"S": 1, "I": 0.1, "J": 0.1}, ["I", "J"],
        _S="m", S_="m * S", S_I="a * S * I", S_J="b * S * J", I_J="q * I", I_="g * I", J_="h * J",
    )  # fmt: skip
    found = derived(model).summary["formulas"]
    assert found["R0"] == "max(a / (g + q), b / h)"
    assert found["conditions"]["elasticities.a"] == ["a / (g + q) > b / h"]
    assert (found["critical"]["b"], found["conditions"]["critical.b"]) == ("h", ["a / (g + q) < 1"])


@exhaustive
@pytest.mark.parametrize("seed", range(5))
def test_random_models_pass_the_checks(seed, tmp_path):
    """Stages of infection with random links, several ways to be infected, waning, and either kind of incidence."""
    random, params = np.random.default_rng(seed), {}

    def rate(size=1.0):
        params[name := f"p{len(params)}"] = round(size * random.uniform(0.1, 0.9), 3)
        return name

    stages = [f"I{i}" for i in range(random.integers(1, 4))]
    states = ["S", "V", *stages, "R"]
    force = f"({' + '.join(f'{rate(4)} * {x}' for x in stages if x == stages[-1] or random.random() < 0.5)})"
    force += f" / ({' + '.join(states)})" * (seed % 2)
    death = rate(0.1)
    links = [("S", "V"), *zip(stages, [*stages[1:], "R"], strict=True)]
    links += [
        link
        for link in [("V", "S"), ("R", "S"), (stages[-1], stages[0])]
        if random.random() < 0.5 and len(set(link)) > 1
    ]
    rates = {"_S": rate(), "S_I0": f"S * {force}", **{f"{x}_": f"{death} * {x}" for x in states}}
    rates |= {f"{x}_{y}": f"{rate()} * {x}" for x, y in links}
    if random.random() < 0.5:
        rates[f"V_{random.choice(stages)}"] = f"{rate()} * V * {force}"
    model = flows(params, dict.fromkeys(states, 1), stages, **rates)
    result = ensemble.formulas(model, formulas={"seconds": 30})
    found = result.summary["formulas"]
    assert not [reason for reason in found["missing"].values() if "disagrees" in reason or "failed" in reason]
    assert found["endemic"] or found["endemic_polynomial"] or "formulas.seconds" in found["missing"]["endemic"]
    assert float(result.expressions["R0"].subs(params)) == pytest.approx(ensemble.r0(model).summary["R0"])
    compiles(result.texts["formulas.tex"], tmp_path)
