"""Claims over a region: true ones pass, false ones get a state that refutes them, and samples prove nothing."""

import numpy as np
import pytest

from ensemble.errors import InputError

CLAIMS = ("non_negative", "invariant", "positive", "decreasing")
BELOW = {"beta": 0.0088964}
# Infection that helps itself gives endemic states below R0 = 1, once `extra` passes 1.92495.
BACKWARD = {
    "params": {"beta": 0.9, "extra": 4},
    "states": {"S": 0.99, "I": 0.01},
    "infected": ["I"],
    "flows": {
        "birth": {"to": "S", "rate": 0.1},
        "infection": {"from": "S", "to": "I", "rate": "beta * S * I * (1 + extra * I)"},
        "recovery": {"from": "I", "to": "S", "rate": "0.9 * I"},
        "death_S": {"from": "S", "rate": "0.1 * S"},
        "death_I": {"from": "I", "rate": "0.1 * I"},
    },
    "region": ["S + I <= 1"],
}
SPIRAL = {"states": {"x": 1, "y": 0}, "equations": {"x": "-y", "y": "x + (x^2 - 1) * y"}}


def verdicts(found):
    return [found["global"][claim] and found["global"][claim]["verdict"] for claim in CLAIMS]


def with_flows(**flows):
    return BACKWARD | {"flows": BACKWARD["flows"] | flows}


def test_seiqr_below_its_threshold_is_proved_globally_stable(attraction):
    found = attraction("seiqr", params=BELOW | {"gamma": 0.05})
    report, mu = found["global"], 0.008035
    assert verdicts(found) == ["certificate"] * 4
    assert report["proved"] == "global_stability"
    assert report["region"] == ["S + E + I + Q + R <= A / mu"]
    ratio = (0.02 + mu + 0.003) / (0.003 + mu + 0.05)  # infections by one in E, over those by one in I
    assert report["weights"] == pytest.approx({"E": ratio, "I": 1, "Q": 0}, abs=1e-5)


@pytest.mark.parametrize(("model", "params"), [("seir", {"beta": 0.21, "mu": 0.01}), ("seiqr", {"beta": 0.02925})])
@pytest.mark.exhaustive
def test_large_populations_and_values_close_to_the_threshold_are_proved(attraction, model, params):
    report = attraction(model, params=params)["global"]
    assert 0.9 < report["R0"] < 1
    assert report["proved"] == "global_stability"


def test_outside_its_own_region_seiqrs_function_rises(attraction):
    found = attraction("seiqr", params=BELOW, region=["S + E + I + Q + R <= 6"])
    assert verdicts(found) == ["certificate"] * 3 + ["counterexample"]
    S, E, I, *_ = state = list(found["global"]["decreasing"]["state"].values())
    assert min(state) >= 0
    assert sum(state) <= 6 + 1e-12
    assert (BELOW["beta"] * S - 0.028035) * (E + I) > 0
    assert found["global"]["proved"] is None


@pytest.mark.parametrize("extra", [4, 1.924951])  # the second is a millionth past the fold
@pytest.mark.exhaustive
def test_a_backward_bifurcation_does_not_pass(attraction, extra):
    found = attraction(BACKWARD, {"equilibrium": "disease_free"}, params={"extra": extra})
    report = found["global"]
    assert report["R0"] == pytest.approx(0.9)
    assert report["decreasing"]["verdict"] == "counterexample"
    S, I = report["decreasing"]["state"].values()
    assert 0.9 * S * (1 + extra * I) >= 1 - 1e-12
    assert report["proved"] is None


def test_the_same_model_without_the_bifurcation_does(attraction):
    assert attraction(BACKWARD, params={"extra": 1})["global"]["proved"] == "global_stability"


def test_rational_incidence_gets_samples_and_no_proof(attraction):
    found = attraction(with_flows(infection={"from": "S", "to": "I", "rate": "beta * S * I / (1 + I)"}))
    assert verdicts(found) == ["no_counterexample"] * 4
    assert all(found["global"][claim]["samples"] > 1000 for claim in CLAIMS)
    assert found["global"]["proved"] is None
    assert "not a proof" in " ".join(found["result"].findings)


@pytest.mark.exhaustive
def test_a_breach_that_samples_miss_is_still_not_certified(attraction):
    # V rises only where I is within 0.0005 of 0.5, and by less than rounding might explain.
    rate = "I * (1 + 1e-12 - 4e-6 * (I - 0.5)^2)"
    found = attraction(with_flows(infection={"from": "S", "to": "I", "rate": rate}), {"lyapunov": "I"})
    assert found["global"]["decreasing"]["verdict"] != "certificate"


@pytest.mark.exhaustive
def test_a_fixed_number_of_vaccinations_makes_a_state_negative(attraction):
    report = attraction(with_flows(vaccination={"from": "S", "rate": "2 * I^2"}), params={"extra": 0})["global"]
    assert report["non_negative"]["verdict"] == "counterexample"
    S, I = report["non_negative"]["state"].values()
    assert S == 0
    assert 0.1 + 0.9 * I - 2 * I**2 < 0
    assert report["invariant"]["verdict"] == "counterexample"
    assert report["proved"] is None


def test_seitr_leaves_the_region_of_its_disease_free_total(attraction):
    assert verdicts(attraction("seitr")) == ["certificate", "certificate", None, None]
    state = attraction("seitr", region=["S + E + I + T + R <= 5"])["global"]["invariant"]["state"]
    assert sum(state.values()) == pytest.approx(5)
    assert state["I"] > 0


def test_the_users_own_logarithmic_function(attraction):
    def volterra(state):
        return f"({state} - equilibrium({state}) * log({state}))"

    model = with_flows(recovery={"from": "I", "rate": "0.9 * I"})
    keys = {"params": {"beta": 3, "extra": 0}}
    right = attraction(model, {"lyapunov": f"{volterra('S')} + {volterra('I')}"}, **keys)
    assert verdicts(right)[2:] == ["no_counterexample"] * 2
    wrong = attraction(model, {"lyapunov": f"{volterra('S')} + 1.1 * {volterra('I')}"}, **keys)
    assert verdicts(wrong)[3] == "counterexample"


@pytest.mark.parametrize(("level", "verdict"), [(2.3, "certificate"), (2.31, "counterexample")])
def test_the_users_own_quadratic_function(attraction, level, verdict):
    function = "1.5 * x^2 - x * y + y^2"
    found = attraction(SPIRAL, {"lyapunov": function}, region=[f"{function} <= {level}"])
    assert verdicts(found)[2:] == ["certificate", verdict]
    assert (found["global"]["invariant"]["verdict"] == "counterexample") == (verdict == "counterexample")


@pytest.mark.parametrize(
    ("function", "claim"), [("-I", "positive"), ("S + I", "positive"), ("I + S - S^2", "decreasing")]
)
def test_a_function_that_proves_nothing_does_not_pass(attraction, function, claim):
    report = attraction(BACKWARD, {"lyapunov": function}, params={"extra": 0})["global"]
    assert report[claim]["verdict"] == "counterexample"
    assert report["proved"] is None


def test_the_lipschitz_constant_is_the_norm_at_the_worst_corner(attraction):
    corners = [[[-0.1 - 0.9 * I, 0.9 - 0.9 * S], [0.9 * I, 0.9 * S - 1]] for S, I in [(0, 0), (1, 0), (0, 1)]]
    found = attraction(BACKWARD, params={"extra": 0})["global"]["lipschitz"]
    assert found == pytest.approx(np.linalg.norm(corners, 2, axis=(1, 2)).max(), rel=1e-6)
    assert attraction(BACKWARD, region=[])["global"]["lipschitz"] is None


@pytest.mark.parametrize(
    ("own", "region", "message"),
    [
        ({}, ["S + I"], "not an inequality"),
        ({}, ["S + I == 1"], "not an inequality"),
        ({}, ["S + J <= 1"], "unknown name `J`"),
        ({}, ["S <= t"], "cannot depend on `t`"),
        ({}, ["S + I <= -1"], "leave some room"),
        ({"lyapunov": "beta"}, None, "depends on no state"),
        ({"lyapunov": "log(S - 0.5)"}, None, "undefined at"),
        ({"lyapunov": "equilibrium(2 * S)"}, None, "name of one state"),
    ],
)
def test_bad_input_is_refused(attraction, own, region, message):
    with pytest.raises(InputError, match=message):
        attraction(BACKWARD, own, region=region)
