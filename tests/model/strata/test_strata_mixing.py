"""Which group each part of a rate of infection is read in."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ensemble
from ensemble.errors import InputError
from ensemble.model.scenario import Scenario
from ensemble.model.strata.stratify import stratify

C, SIZES = np.array([[2.0, 1], [4, 3]]), np.array([800.0, 200])
TWO = {"groups": {"a": 800, "b": 200}, "contacts": C}
Y = np.array([[500.0, 100], [100, 10], [150, 70], [50, 20]])
S, A, X = Y[0], Y[1] / SIZES, Y[2] / SIZES
BETA, HALVED = np.array([0.4, 0.2]), {"relative": {"beta": [1, 0.5]}}


def plain(rate, **let):
    return {
        "params": {"beta": 0.4, "k": 0.5, "day": 5, "N": 1000},
        "states": {"S": "N - I", "A": 0, "I": 10, "R": 0},
        "infected": ["A", "I"],
        "let": {"live": "S + A + I + R", **let},
        "flows": {"infection": {"from": "S", "to": "A", "rate": rate}},
    }


def grouped(rate, **strata):
    return stratify(ensemble.load_model(plain(rate)), TWO | strata)


def infections(model, y=Y, t=0.0):
    with jax.enable_x64(True):
        return -np.asarray(model.dynamics.vector_field(t, jnp.asarray(y.ravel()), Scenario.of(model).nominal))[:2]


@pytest.mark.parametrize(
    ("rate", "background", "added"),
    [
        ("S * (1 - exp(-beta * I / N))", 0, 1 - np.exp(-0.4 * X)),
        ("S - S * exp(-beta * I / live)", 0, 1 - np.exp(-0.4 * X)),
        ("S * (1 - (1 - beta)**(I / N))", 0, 1 - 0.6**X),
        ("S * (1 - exp(-beta * I / N) + 0.01)", 0.01, 1 - np.exp(-0.4 * X)),
        ("S * (1 - exp(-beta * I / N - 0.01))", 1 - np.exp(-0.01), np.exp(-0.01) - np.exp(-0.4 * X - 0.01)),
        ("S * (beta * I / N + where(abs(t - 20) < 0.001, 0.01, 0))", 0.01, 0.4 * X),
    ],
)
def test_contacts_carry_only_what_the_infected_add(rate, background, added):
    model = grouped(rate)
    assert infections(model, t=20.0) == pytest.approx(S * (background + C @ added))
    assert infections(model, Y * [[1], [0], [0], [1]], 20.0) == pytest.approx(S * background, abs=0, rel=1e-9)


@pytest.mark.parametrize(
    "rate",
    [
        "S * where(t < 5, beta * I / N, 0)",
        "where(t >= 5, 0, beta * S * I / N)",
        "where(t > 5, k * S * I / N, beta * S * I / N)",
        "S * where(N > 0, beta * I / N, 0)",
        "S * where(live > 0, beta * I / live, 0)",
        "where(S > 150, beta * S * I / N, 0)",  # as in a whole population like the group
        "max(beta * S * I / N, 0)",
        "S * max(0, -beta * log(exp(-I / N)))",
        "S * (beta * I * k + beta * (1 - k) * I) / N",
        "S * (k * I + (beta - k) * I) / N",
    ],
)
def test_equal_rates_make_beta_the_susceptibility(rate):
    model = grouped(rate, **HALVED)
    assert infections(model) == pytest.approx(BETA * S * (C @ X))
    assert not model.notes


def test_a_common_factor_leaves_its_bracket():
    model = grouped("S * (beta * I / N + beta * k * A / N)", **HALVED)
    assert infections(model) == pytest.approx(BETA * S * (C @ (X + 0.5 * A)))


def test_a_condition_belongs_to_the_group_at_risk_unless_it_is_on_infection():
    timed = grouped("where(t < day, beta * S * I / N, 0)", relative={"day": [1, 2]})
    assert infections(timed, t=7.0) == pytest.approx([0, 1] * (0.4 * S * (C @ X)))
    assert infections(grouped("where(I / N > 0.3, beta * S * I / N, 0)")) == pytest.approx(0.4 * S * C[:, 1] * X[1])


def test_a_guard_still_guards_and_a_negative_rate_is_still_cut_off():
    assert infections(grouped("where(k > 0, S * sqrt(I / N / k), 0)", relative={"k": [1, 0]})) == pytest.approx(
        [S[0] * C[0, 0] * np.sqrt(X[0] / 0.5), 0]
    )
    cut = grouped("max((beta - 0.3) * S * I / N, 0)", **HALVED)
    assert infections(cut) == pytest.approx([0.1, 0] * S * (C @ X))


@pytest.mark.parametrize("rate", ["beta * S * (I + k * A) / N", "beta * S * (1 - exp(-k * I / N))"])
def test_infectiousness_that_was_not_asked_for_gets_a_note(rate):
    relative = {"k": [1, 2], "beta": [1, 2]}
    (note,) = grouped(rate, relative=relative).notes
    assert "infection, k is read in the infected person's group" in note
    assert not grouped(rate, relative=relative, infectiousness=["k"]).notes


def test_a_listed_parameter_is_infectiousness_in_the_flow_and_in_the_force():
    found = ensemble.simulate(
        plain("force * S", force="where(live > 0, beta * k * I / live, 0)"),
        strata=TWO | {"infectiousness": ["k"]},
        params={"k_b": 1, "beta_b": 0.2},
        initial={"I_a": 150, "I_b": 70},
        time={"end": 1},
        outputs={"flow": "at(infection_b, 0)", "force": "at(force_b, 0)"},
    ).summary["outputs"]
    force = 0.2 * C[1] @ ([0.5, 1] * X)
    assert found == pytest.approx({"flow": 130 * force, "force": force})


def test_infectiousness_must_be_in_a_rate_of_infection():
    with pytest.raises(InputError, match="no infection by contact has k in its rate"):
        grouped("beta * S * I / N", infectiousness=["k"])
