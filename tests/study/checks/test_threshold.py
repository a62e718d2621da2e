import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.special import erf

import ensemble
from ensemble import Flow
from ensemble.analysis.r0.audit import Audit
from ensemble.model.from_yaml import model_from_mapping
from ensemble.model.scenario import Scenario


def model(params, states, infected, *rows):
    flows = {f"f{i}": dict(zip(("from", "to", "rate"), row, strict=True)) for i, row in enumerate(rows)}
    return {"params": params, "states": states, "infected": infected, "flows": flows}


def audit(spec, disease_free, **params):
    scenario = Scenario.of(model_from_mapping(spec), params)
    return Audit(scenario, scenario.nominal, dict.fromkeys(spec["states"], 0.0) | disease_free)


def herpes(*more, **states):
    """R0 is beta (mu + relapse) / (mu (mu + gamma + relapse)) (van den Driessche and Zou, 2007)."""
    return model(
        {"beta": 0.1, "gamma": 0.19, "mu": 0.01, "relapse": 0.04},
        {"S": 999, "I": 1, "R": 0} | states,
        ["I"],
        (None, "S", "mu * 1000"),
        ("S", "I", "beta * S * I / 1000"),
        ("I", "R", "gamma * I"),
        *((state, None, f"mu * {state}") for state in "SIR"),
        *(more or [("R", "I", "relapse * R")]),
    )


VACCINATION = model(
    {"beta": 0.3, "gamma": 0.1, "nu": 0.001, "leak": 0.2},
    {"S": 990, "V": 0, "I": 10, "R": 0},
    ["I"],
    ("S", "V", "nu * S"),
    ("S", "I", "beta * S * I / 1000"),
    ("V", "I", "leak * beta * V * I / 1000"),
    ("I", "R", "gamma * I"),
)


def test_a_relapse_outside_the_infected_is_named_with_the_right_r0():
    found = ensemble.r0(herpes())
    (warning,) = found.warnings
    assert found.summary["R0"] == pytest.approx(0.5) and "dies out" not in found.findings[0]
    assert "R feeds I" in warning and "unstable" in warning and f"R0 = {0.1 * 0.05 / (0.01 * 0.24):.6g}" in warning


def test_without_relapse_nothing_is_said():
    found = ensemble.r0(herpes(), params={"relapse": 0})
    assert found.warnings == [] and "dies out" in found.findings[0]


def test_a_relapse_that_only_the_draws_have_is_reported_with_the_output():
    with pytest.warns(UserWarning, match="R feeds I.*in one of the draws"):
        ensemble.evaluate(herpes(), {"relapse": [0.0, 0.04]}, {"R0": "r0()"}, params={"relapse": 0})


@pytest.mark.exhaustive
def test_equilibria_hold_their_r0_to_the_same_test():
    assert any("R feeds I" in warning for warning in ensemble.equilibria(herpes()).warnings)


@pytest.mark.parametrize(
    ("rows", "feeders"),
    [
        ([("R", "X", "0.1 * R"), ("X", "I", "0.1 * max(X, 0)")], ["R", "X"]),
        ([("S", "I", "1e-5 * S * R"), ("X", None, "X")], ["R"]),
        ([("R", "I", "1e-4 * R * I"), ("X", None, "X")], []),
        ([("X", "I", "0.1 * X")], []),
    ],
    ids=["two stages", "a carrier", "reinfection", "a state that infection never fills"],
)
def test_feeders_are_the_states_on_a_way_from_infection_back_to_it(rows, feeders):
    assert audit(herpes(*rows, X=0), {"S": 1000}).feeders == feeders


@given(st.lists(st.floats(0.01, 1), min_size=4, max_size=4))
def test_growth_has_the_sign_of_the_right_r0(rates):
    beta, gamma, mu, relapse = rates
    found = audit(herpes(), {"S": 1000}, beta=beta, gamma=gamma, mu=mu, relapse=relapse)
    exact = beta * (mu + relapse) / (mu * (mu + gamma + relapse))
    assert pytest.approx(beta / (gamma + mu)) == found.R0
    assert np.isclose(exact, 1, atol=1e-4) or np.sign(found.growth) == np.sign(exact - 1)


def test_slow_vaccination_gives_both_numbers():
    found = ensemble.r0(VACCINATION)
    assert (found.summary["R0"], found.summary["R_initial"]) == pytest.approx((0.6, 3))
    assert "initial state is 3" in found.warnings[0] and "dies out" not in found.findings[0]


@pytest.mark.parametrize("params", [{"leak": 0.5}, {"beta": 0.09}])
def test_numbers_on_the_same_side_of_one_need_no_warning(params):
    assert ensemble.r0(VACCINATION, params=params).warnings == []


@pytest.mark.parametrize(("immune", "warned"), [(900, True), (660, False)], ids=["most", "as at the endemic state"])
def test_immunity_that_wanes_delays_the_spread(immune, warned):
    waning = herpes(("R", "S", "0.01 * R"))
    found = ensemble.r0(waning, params={"beta": 0.6}, initial={"S": 999 - immune, "R": immune})
    assert found.summary["R_initial"] == pytest.approx(3 * (1 - immune / 1000))
    assert ["falls at first" in warning for warning in found.warnings] == [True] * warned


@pytest.mark.parametrize(("cases", "grows"), [(200, True), (50, False)])
def test_a_common_infection_can_grow_where_a_rare_one_does_not(cases, grows):
    spec = model({}, {"S": 1000 - cases, "I": cases}, ["I"], ("S", "I", "1e-6 * S * I^2"), ("I", "S", "0.1 * I"))
    assert audit(spec, {"S": 1000}).grows_when_common == grows


def test_a_disease_free_state_that_the_uninfected_leave_is_reported():
    spec = model(
        {},
        {"S": 999, "I": 1, "M": 0},
        ["I"],
        ("S", "I", "1e-6 * M * S * I"),
        ("I", "S", "0.1 * I"),
        (None, "M", "0.2 * M * (1 - M / 1000)"),
    )
    assert any(
        "unstable: an eigenvalue of its Jacobian has the real part +0.2" in w for w in ensemble.r0(spec).warnings
    )


def test_cells_at_their_resting_number_are_not_immune():
    hiv = {
        "params": {"k": 2.4e-5},
        "states": {"T": 1000, "L": 0, "A": 0, "V": 1e-3},
        "infected": ["L", "A", "V"],
        "equations": {
            "T": "10 - 0.02 * T + 0.03 * T * (1 - (T + L + A) / 1500) - k * V * T",
            "L": "k * V * T - 0.023 * L",
            "A": "0.003 * L - 0.24 * A",
            "V": "288 * A - k * V * T - 2.4 * V",
        },
        "new_infections": {"L": "k * V * T"},
    }
    found = ensemble.r0(hiv)
    assert found.summary["R0"] == pytest.approx(0.024 * 3 / 23 * 1200 / 2.424)
    assert found.warnings == [] and np.min(found.summary["next_generation"]) == 0


@pytest.mark.parametrize("deaths", [0.05, 0])
@pytest.mark.parametrize("recovered", [0, 10])
def test_a_total_that_is_a_state_is_not_immune(deaths, recovered):
    spec = {
        "params": {"a": 0.05},
        "states": {"S": 45 - recovered, "I": 5, "R": recovered, "N": 50},
        "infected": ["I"],
        "equations": {"S": "-S * I / N", "I": "S * I / N - (a + 0.2) * I", "R": "0.2 * I", "N": "-a * I"},
        "new_infections": {"I": "S * I / N"},
    }
    found = audit(spec, {"S": 50 - recovered, "R": recovered, "N": 50}, a=deaths)
    assert found.immune == ["R"] * bool(recovered)


@pytest.mark.exhaustive
def test_the_r0_of_a_lyapunov_function_is_held_to_the_same_test():
    found = ensemble.attraction(herpes(), params={"beta": 0.02}, n=64, attraction={"certify": False})
    assert any("R feeds I" in warning and f"R0 = {0.02 * 0.05 / 0.0024:.6g}" in warning for warning in found.warnings)


def test_a_model_with_no_graph_is_audited_too():
    def rates(t, y, p):
        return {
            "infection": Flow("S", "I", erf(p.b) * y.S * y.I),
            "cure": Flow("I", "R", y.I),
            "relapse": Flow("R", "I", y.R),
        }

    spec = ensemble.define_model(params={"b": 9}, states={"S": 2, "I": 0, "R": 0}, infected=["I"])(rates)
    found = Audit(scenario := Scenario.of(spec), scenario.nominal, scenario.nominal)
    assert (found.R0, found.feeders) == (pytest.approx(2), ["R"])
