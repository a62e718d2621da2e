"""Closed populations, counters, and views and samples that follow the size of what they show."""

import numpy as np
import pytest

from ensemble.errors import InputError
from tests.analysis.equilibria.test_equilibria import SIS, epidemic
from tests.analysis.equilibria.test_scales import CHOLERA

SIRS = epidemic(["S > I: b*S*I", "I > R: I", "R > S: 0.5*R"], {"S": 0.9, "I": 0.1, "R": 0}, {"b": 2})


def test_a_closed_sis_is_the_logistic_equation(attraction):
    """I' = 0.2·I·(1 − I/I*), so P = 2.5 and V falls until I = 0."""
    found = attraction(SIS)
    assert found["conserved"] == [{"eliminated": "S", "weights": {"S": 1, "I": 1}, "total": 1e6}]
    assert found["equilibrium"] == pytest.approx({"S": 1e6 / 3, "I": 2e6 / 3})
    assert found["certified"]
    assert 0.999 < found["level"] / (2.5 * (2e6 / 3) ** 2) <= 1
    assert (found["basin"]["box"], found["basin"]["reached"]) == ({"I": [0, 1e6]}, 64)
    assert "S + I = 1e+06" in found["result"].findings[0]


def test_the_level_set_is_the_initial_states(attraction):
    found = attraction(SIS, initial={"S": 199_990})
    assert found["equilibrium"] == {"S": 2e5, "I": 0}
    assert found["global"]["proved"] == "global_stability"


@pytest.mark.parametrize(("states", "eliminated"), [([], "R"), (["I", "R"], "S")])
def test_a_closed_sirs_eliminates_the_state_left_out(attraction, states, eliminated):
    found = attraction(SIRS, {"states": states})
    assert found["equilibrium"] == pytest.approx({"S": 1 / 2, "I": 1 / 6, "R": 1 / 3})
    assert (found["conserved"][0]["eliminated"], found["certified"]) == (eliminated, True)
    assert found["global"]["non_negative"]["verdict"] == "certificate"


def test_an_eliminated_state_may_be_in_v_and_may_go_negative(attraction):
    model = epidemic(["S > I: 0.1*I", "I > S: I^2 / 20"], {"S": 0.5, "I": 0.5}, {"unused": 1})
    found = attraction(model, {"equilibrium": {"I": 2}, "lyapunov": "(S - equilibrium(S))^2"})["global"]
    assert found["non_negative"]["detail"] == "S is 0 and falling"
    assert found["non_negative"]["state"] == pytest.approx({"S": 0, "I": 1})
    assert found["positive"]["verdict"] == "certificate"


def test_a_counter_is_named_and_the_remedy_works(attraction):
    flows = ["> S: 1", "S >: S", "S > I: b*S*I", "I >: I", "> C: b*S*I"]
    model = epidemic(flows, {"S": 1, "I": 0.1, "C": 0}, {"b": 2})
    with pytest.raises(InputError, match=r"C, which only counts: it grows for ever.*attraction.states=\[S,I\]"):
        attraction(model)
    assert attraction(model, {"states": ["S", "I"]})["equilibrium"] == pytest.approx({"S": 0.5, "I": 0.5})


@pytest.mark.parametrize(
    ("model", "own", "params", "message"),
    [
        ("sir", {}, {"beta": 0.05}, "on a line of equilibria"),
        (SIS, {}, {"beta": 0.1}, "is marginal"),
        (SIS, {"box": {"S": [0, 1]}}, {}, r"S follows from S \+ I"),
        (CHOLERA, {}, {}, "about S = 10000, I = 0, B = 0 is thinner than rounding"),
    ],
)
def test_refusals(attraction, model, own, params, message):
    with pytest.raises(InputError, match=message):
        attraction(model, own, params=params)


@pytest.mark.exhaustive
def test_the_figure_follows_the_ellipsoids_slice(attraction):
    """All that is shown is in the basin, and an ellipse fills π/4·√(1 − ρ²) of the box around it."""
    found = attraction("seir", {"certify": False})
    (a, b), (_, c) = np.array(found["P"])[:2, :2]
    share = np.pi / 16 * np.sqrt(1 - b**2 / (a * c))
    assert found["basin"]["slice"]["covered_share"] == pytest.approx(share, rel=0.05)


def test_samples_reach_a_region_far_larger_than_the_states(attraction):
    model = {
        "params": {"N": 1e6},
        "states": {"I": 10},
        "infected": ["I"],
        "equations": {"I": "0.05*(N - I)*I/N - 0.1*I"},
        "new_infections": {"I": "0.05*(N - I)*I/N"},
    }
    assert attraction(model, region=["I <= N"])["global"]["lipschitz"] == pytest.approx(0.15)
