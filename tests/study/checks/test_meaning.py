import re

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ensemble
from ensemble.evaluation.plan import Plan
from ensemble.study.api import read_keys
from ensemble.study.checks import instants, of_study, outputs


def sir(infection="beta * S * I / N", *, params=None, let=None, **flows):
    return {
        "params": {"beta": 0.3, "gamma": 0.1, "N": 1000} | (params or {}),
        "states": {"S": 990, "I": 10, "R": 0},
        "infected": ["I"],
        "let": let or {},
        "flows": {
            "infection": {"from": "S", "to": "I", "rate": infection},
            "recovery": {"from": "I", "to": "R", "rate": "gamma * I"},
            **flows,
        },
        "time": {"end": 200},
    }


def of_model(model, **keys):
    return list(of_study(read_keys("simulate", model, keys)))


def of_outputs(texts, model=None, **keys):
    study = read_keys("simulate", model or sir(), {"outputs": texts, **keys})
    return list(outputs.as_written(study, Plan.of(study.scenario, study.outputs)))


DEATHS = {f"death_{state}": {"from": state, "rate": f"0.01 * {state}"} for state in "SIR"}
TOTAL = {"N": "S + I + R"}


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (sir("force * S", params={"force": "beta * I / N"}), "force"),
        (sir(params={"beta": "where(I > 100, 0.1, 0.3)"}), "beta"),
        (sir(params=TOTAL, **DEATHS), "N"),
    ],
    ids=["a force", "a switch", "a total that falls"],
)
def test_a_parameter_that_would_follow_the_states_is_named(model, name):
    (warning,) = of_model(model)
    assert warning.startswith(f"{name} = ") and "`let`" in warning


@pytest.mark.parametrize(
    "model",
    [
        sir(params=TOTAL),
        sir(params=TOTAL, birth={"to": "S", "rate": "0.01 * N"}, **DEATHS),
        sir(params={"S0": "S"}),
        sir("force * S", let={"force": "beta * I / N"}),
    ],
    ids=["a closed total", "births that match deaths", "no rate uses it", "let"],
)
def test_a_parameter_that_would_not_change_is_left_alone(model):
    assert of_model(model) == []


def test_the_peak_of_a_parameter_is_reported_but_not_its_use_as_a_scale():
    keys = {"define": {"prevalence": "I / N", "S0": "S"}, "outputs": {"a": "max(prevalence)", "b": "min(S / S0)"}}
    (warning,) = ensemble.simulate(sir(), **keys).warnings
    assert warning.startswith("prevalence = I / N:")


def test_a_total_that_only_the_draws_change_is_reported():
    model = sir(params=TOTAL | {"fatal": 0}, death={"from": "I", "rate": "fatal * I"})
    assert of_model(model) == []
    with pytest.warns(UserWarning, match=r"N = S \+ I \+ R"):
        ensemble.evaluate(model, {"fatal": [0.01, 0.02]}, {"last": "final(R)"})


@pytest.mark.parametrize(
    ("condition", "warned"),
    [("t == 30", True), ("2 * t == 30", True), ("today", True), ("(t > 30) == 1", False), ("max(t, 30) == 30", False)],
)
def test_an_import_at_an_instant(condition, warned):
    model = sir(let={"today": "t - 30 == 0"}, arrival={"to": "I", "rate": f"where({condition}, 10, 0)"})
    assert ["lasts no time" in warning for warning in of_model(model)] == [True] * warned


def test_the_window_that_the_warning_suggests_imports_everybody():
    (warning,) = of_model(sir(arrival={"to": "I", "rate": "where(t == 30, 10, 0)"}))
    model = sir(arrival={"to": "I", "rate": f"where({re.search('write `(.*?)`', warning)[1]}, 10, 0)"})
    found = ensemble.simulate(model, outputs={"imported": "total(arrival)"})
    assert (found.summary["outputs"]["imported"], found.warnings) == (pytest.approx(10), [])


@pytest.mark.parametrize(
    ("test", "warned"),
    [(lambda t: t % 7 == 0, True), (lambda t: jnp.floor(t) % 7 == 0, False), (lambda t: t // 7 == 2, False)],
)
def test_instants_in_a_python_model(test, warned):
    model = ensemble.define_model(params={}, states={"x": 0})(lambda t, y, p: [jnp.where(test(t), 1.0, 0.0)])
    assert len(list(instants.in_equations(model.dynamics))) == warned


@pytest.mark.parametrize(("end", "warned"), [(30, True), (31, False)])
def test_a_window_of_no_length(end, warned):
    found = of_model(sir(), interventions=[{"param": "beta", "start": 30, "end": end, "factor": 0}])
    assert ["`end: 31`" in warning for warning in found] == [True] * warned


@pytest.mark.parametrize(
    ("texts", "words"),
    [
        ({"beta": "2 * gamma", "herd": "1 - 1 / beta"}, "In outputs.herd, `beta` is the parameter (0.3)"),
        ({"attack": "final(R) / N", "N": "final(S + I + R)"}, "In outputs.attack, `N` is the parameter"),
        ({"gamma": "0.2", "load": "max(gamma * I)"}, "In outputs.load, `gamma` is the parameter"),
        ({"day": "argmax(I > 100)"}, "write first(I > 100)"),
        ({"day": "argmax((I > 100) * (t > 5))"}, "write first("),
        ({"day": "argmax(full)"}, "write first(full)"),
        ({"then": "max(where(t == 30, I, 0))"}, "write at("),
    ],
)
def test_an_output_that_means_something_else(texts, words):
    (warning,) = of_outputs(texts, sir(let={"full": "I > 100"}))
    assert words in warning


@pytest.mark.parametrize(
    "texts",
    [
        {"beta": "beta", "R0": "beta / gamma"},
        {"N": "final(S + I + R)", "peak": "max(I)"},
        {"R0": "beta / gamma", "herd": "1 - 1 / R0"},
        {"I": "final(I)", "peak": "max(I)"},
        {"day": "argmax(I * (t > 50))", "ever": "max(I > 100)"},
    ],
)
def test_an_output_with_one_meaning(texts):
    assert of_outputs(texts, sir(let={"full": "I > 100"})) == []


@pytest.mark.parametrize(
    ("texts", "warned"),
    [
        ({"rt": "beta / gamma * at(S, 60) / N"}, True),
        ({"rt": "ratio * final(S) / N"}, True),
        ({"R0": "beta / gamma", "rt": "R0 * at(S, 60) / N"}, True),
        ({"rt": "at(beta / gamma * S / N, 60)"}, False),
        ({"rt": "beta / gamma * at(S, 30) / N"}, False),
        ({"R0": "beta / gamma", "attack": "final(R) / N"}, False),
    ],
)
def test_a_changing_parameter_outside_a_form(texts, warned):
    keys = {"define": {"ratio": "beta / gamma"}, "interventions": [{"param": "beta", "start": 40, "factor": 0.5}]}
    assert ["before any intervention" in warning for warning in of_outputs(texts, **keys)] == [True] * warned


def test_the_share_of_cut_off_peaks_is_scipys():
    def rises(beta):
        end = solve_ivp(
            lambda t, y: [-beta * y[0] * y[1], (beta * y[0] - 0.1) * y[1]], (0, 50), [0.99, 0.01], rtol=1e-8
        )
        return beta * end.y[0, -1] > 0.1

    exact = np.mean([rises(beta) for beta in np.linspace(0.1505, 0.2495, 100)])
    keys = {"uncertain": {"beta": [0.15, 0.25]}, "outputs": {"peak": "max(I)", "day": "argmax(I)"}, "n": 64}
    (warning,) = ensemble.ensemble(sir(), time={"end": 50}, **keys).warnings
    assert 0.2 < exact < 0.8 and int(re.search(r"about (\d+)%", warning)[1]) == pytest.approx(100 * exact, abs=2)
    assert ensemble.ensemble(sir(), time={"end": 100}, **keys).warnings == []


@pytest.mark.parametrize(("end", "rising"), [(20, ["infection / 2", "R"]), (40, ["R"]), (400, [])])
def test_a_quantity_that_has_levelled_off_is_not_cut_off(end, rising):
    found = ensemble.simulate(sir(), time={"end": end}, outputs={"a": "max(infection / 2)", "b": "max(R)"})
    assert [warning.partition(" still rises")[0] for warning in found.warnings] == rising


@pytest.mark.parametrize(("condition", "warned"), [("I == 100", True), ("I >= 100", False), ("not (I < 100)", False)])
def test_the_duration_of_an_equality(condition, warned):
    assert len(of_outputs({"days": f"duration({condition})"})) == warned


def test_what_only_a_trigger_or_a_move_reads_is_in_use():
    policy = [{"move": "doses", "from": "S", "to": "R", "when": "I > limit"}]
    policy += [{"param": name, "start": 50, "factor": 2} for name in ("doses", "limit")]
    assert of_model(sir(params={"doses": 5, "limit": 100}), interventions=policy) == []


@pytest.mark.exhaustive
def test_arrivals_change_a_total():
    (warning,) = of_model(sir(params=TOTAL), interventions=[{"move": 100, "to": "S", "start": 5}])
    assert warning.startswith("N = S + I + R")


def test_a_table_outside_a_form():
    keys = {"inputs": {"mobility": {"times": [0, 30], "values": [1, 0.5]}}, "params": {"beta": "0.3 * mobility"}}
    assert "beta keeps its first value" in of_outputs({"rt": "beta / gamma * at(S, 10) / N"}, **keys)[0]


@pytest.mark.exhaustive
def test_a_rough_solvers_error_is_not_taken_for_a_rise():
    keys = {"uncertain": {"beta": [0.2, 0.9]}, "outputs": {"peak": "max(I)", "leak": "max(S + I + R - N)"}, "n": 64}
    found = ensemble.ensemble("sir", time={"method": "runge_kutta", "rtol": 1e-3}, precision="float32", **keys)
    assert not [warning for warning in found.warnings if "still rises" in warning]
