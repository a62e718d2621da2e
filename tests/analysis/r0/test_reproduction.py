import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ensemble
from ensemble import InputError, RunError


def flows(*rows):
    return {
        f"f{index}": dict(zip(("from", "to", "rate", "new_infection"), row, strict=False))
        for index, row in enumerate(rows)
    }


def patches(matrix):
    """Infected states whose next-generation matrix is `matrix`, with its entries as the parameters kij."""
    size = range(len(matrix))
    new = {f"I{i}": " + ".join(f"k{i}{j} * I{j}" for j in size) for i in size}
    return {
        "params": {f"k{i}{j}": matrix[i][j] for i in size for j in size},
        "states": dict.fromkeys(new, 1),
        "infected": list(new),
        "equations": {state: f"{rate} - {state}" for state, rate in new.items()},
        "new_infections": new,
    }


def sir_with(*more, params=None, states=None):
    return {
        "params": {"beta": 0.3, "gamma": 0.1} | (params or {}),
        "states": {"S": 990, "I": 10, "R": 0} | (states or {}),
        "infected": ["I"],
        "flows": flows(("S", "I", "beta * S * I / 1000"), ("I", "R", "gamma * I"), *more),
    }


def test_a_closed_population_is_kept():
    summary = ensemble.r0("sir").summary
    assert (summary["R0"], summary["warnings"]) == (pytest.approx(3, rel=1e-14), [])
    assert summary["disease_free"] == {"S": 1e6, "I": 0, "R": 0}


def test_prior_immunity_lowers_r0_and_the_result_says_so():
    lowered = ensemble.r0("sir", initial={"R": 4e5})
    assert lowered.summary["R0"] == pytest.approx(1.8) and "lowers R0" in lowered.warnings[0]
    named = ensemble.r0("sir", initial={"R": 4e5}, disease_free={"S": "N", "R": 0})
    assert (named.summary["R0"], named.warnings) == (pytest.approx(3), [])


@pytest.mark.parametrize("backend", ["simd", "xla"])
def test_batched_r0_and_elasticities_follow_a_state_that_depends_on_parameters(backend):
    draws = dict(zip(("beta", "k", "eta"), np.random.default_rng(0).uniform(1e-4, 0.9, (3, 200)), strict=True))
    beta, k, eta = draws.values()
    susceptible = (eta + 4e-5) / (k + eta + 4e-5)
    exact = beta * (susceptible + 0.2 * (1 - susceptible)) * 0.2 / (0.2 + 4e-5) / (0.171 + 4e-5)
    np.testing.assert_allclose(
        ensemble.evaluate("sveihr", draws, {"R0": "r0()"}, backend=backend)["R0"], exact, rtol=1e-11
    )


@pytest.mark.parametrize("start", [{"S": 990, "V": 0}, {"S": 240, "V": 750}], ids=["away", "at rest"])
def test_elasticities_pass_through_a_conserved_total(start):
    model = sir_with(("S", "V", "k * S"), ("V", "S", "w * V"), params={"k": 0.03, "w": 0.01}, states=start)
    summary = ensemble.r0(model).summary
    assert summary["R0"] == pytest.approx(0.75, rel=1e-10)
    assert summary["elasticities"] == pytest.approx({"beta": 1, "gamma": -1, "k": -0.75, "w": 0.75}, abs=1e-6)


def test_elasticities_follow_derived_parameters():
    found = ensemble.r0("sir", define={"target": 2}, params={"beta": "target * gamma"}).summary["elasticities"]
    assert found == pytest.approx({"target": 1, "beta": 1, "gamma": 0, "N": 0}, abs=1e-12)


def test_a_periodic_matrix():
    summary = ensemble.r0(patches([[0, 4], [1, 0]])).summary
    assert (summary["R0"], summary["next_generation"]) == (pytest.approx(2), [[0, 4], [1, 0]])
    assert summary["elasticities"] == pytest.approx({"k00": 0, "k01": 0.5, "k10": 0.5, "k11": 0})
    assert summary["infection_shares"] == pytest.approx({"I0": 2 / 3, "I1": 1 / 3})


@pytest.mark.parametrize("coupling", [0, 1], ids=["separate", "one way"])
def test_a_repeated_eigenvalue_gives_finite_elasticities_and_says_what_they_are(coupling):
    found = ensemble.r0(patches([[2, coupling], [0, 2]]))
    assert found.summary["elasticities"] == pytest.approx({"k00": 0.5, "k01": 0, "k10": 0, "k11": 0.5})
    assert "repeated eigenvalue" in found.warnings[0]


@given(st.lists(st.sampled_from([0.0, 0.0, 1.0]) | st.floats(1e-3, 1e3), min_size=9, max_size=9))
def test_the_batched_radius_is_numpys(entries):
    model = patches(np.ones((3, 3)).tolist())
    found = ensemble.evaluate(model, dict(zip(model["params"], entries, strict=True)), {"R0": "r0()"})["R0"].item()
    assert found == pytest.approx(np.abs(np.linalg.eigvals(np.reshape(entries, (3, 3)))).max(), rel=1e-7, abs=1e-9)


@pytest.mark.parametrize(("mosquitoes", "settled"), [(1, 5000), (20_000, 5000), (0, 0)])
def test_the_state_is_the_one_that_the_start_leads_to(mosquitoes, settled):
    model = {
        "params": {"a": 0.3, "K": 1e4},
        "states": {"S": 999, "I": 1, "M": mosquitoes, "W": 0},
        "infected": ["I", "W"],
        "flows": flows(
            ("S", "I", "a * W * S / 1000"),
            ("I", "S", "0.1 * I"),
            (None, "M", "0.2 * (M + W) * (1 - (M + W) / K)"),
            ("M", "W", "a * M * I / 1000"),
            ("M", None, "0.1 * M"),
            ("W", None, "0.1 * W"),
        ),
    }
    summary = ensemble.r0(model).summary
    assert summary["disease_free"] == pytest.approx({"S": 1000, "I": 0, "M": settled, "W": 0})
    assert summary["R0"] == pytest.approx(3 * (settled / 1000) ** 0.5)
    assert summary["elasticities"] == (pytest.approx({"a": 1, "K": 0.5}) if settled else {"a": None, "K": None})


def test_vertical_transmission_counts_only_when_marked():
    assert ensemble.r0(sir_with((None, "I", "0.02 * I", True))).summary["R0"] == pytest.approx(3.2)
    assert ensemble.r0(sir_with((None, "I", "0.02 * I"))).summary["R0"] == pytest.approx(3.75)


def test_a_counter_that_grows_for_ever_does_not_matter():
    summary = ensemble.r0(sir_with((None, "S", "1"), ("S", "D", "S / 2000"), states={"D": 0})).summary
    assert (summary["R0"], summary["disease_free"]["D"]) == (pytest.approx(6), None)


def test_r0_ignores_interventions_and_says_so():
    found = ensemble.r0("sir", interventions=[{"param": "beta", "start": 0, "factor": 0.1}])
    assert found.summary["R0"] == pytest.approx(3) and "without any intervention" in found.warnings[0]


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (sir_with() | {"infected": []}, "no infected states"),
        (patches([[1]]) | {"new_infections": None}, "nothing counts as a new infection"),
        (sir_with((None, "I", "1")), "no disease-free state, since infection arrives from outside"),
        (sir_with((None, "S", "0.01 * S")), "no disease-free state was found"),
        (sir_with((None, "S", "5")), "no disease-free state was found"),
        (sir_with(params={"gamma": 0}), "singular.*`I` does not empty"),
        (sir_with(params={"beta": -1}), "negative"),
    ],
)
def test_a_model_without_r0_is_told_why(model, message):
    with pytest.raises(InputError, match=message):
        ensemble.r0(model)


@pytest.mark.parametrize(("draws", "message"), [({"gamma": [0.1, 0]}, "singular"), ({"beta": [0.1, -0.3]}, "negative")])
def test_a_draw_without_r0_fails_with_the_reason(draws, message):
    with pytest.raises(RunError, match=f"1 of 2 runs failed.*{message}"):
        ensemble.evaluate("sir", draws, {"R0": "r0()"})


@pytest.mark.parametrize(
    ("infection", "extra", "expected"),
    [
        ("beta * S * max(I, 0) / 1000", "0 * I", 3),
        ("where(I > 0, beta * S * I / 1000, 0)", "0 * I", 3),
        ("beta * S * (1 - exp(-I / 1000))", "where(I > 0, 0.2 * I, 0)", 1),
        ("beta * S * I^2", "abs(I)", 0),
    ],
)
def test_a_guard_at_zero_changes_neither_r0_nor_the_eigenvalues(infection, extra, expected):
    model = sir_with() | {"flows": flows(("S", "I", infection), ("I", "R", f"gamma * I + {extra}"), ("R", "S", "R"))}
    assert ensemble.evaluate(model, {}, {"R0": "r0()"})["R0"].item() == pytest.approx(expected, abs=1e-12)
    if expected == 3:
        assert ensemble.equilibria(model).summary["equilibria"][0]["eigenvalues"][0] == pytest.approx([0.2, 0])


def test_an_incidence_with_no_slope_at_zero_is_refused():
    with pytest.raises(InputError, match="power of an infected state"):
        ensemble.r0(sir_with(("S", "I", "1e-4 * S * I^0.9")))


@pytest.mark.parametrize(("shedding", "rate"), [("x * I", 0.05), ("x * I", 1), ("x * g * I", 50), ("2 * I", 1)])
def test_equations_return_people_to_the_susceptibles_but_not_a_pathogen(shedding, rate):
    model = {
        "params": {"b": 3e-4, "g": 0.1, "s": 0.2, "x": rate},
        "states": {"S": 970, "E": 10, "I": 20, "W": 1e5},
        "infected": ["E", "I", "W"],
        "equations": {"S": "-b*S*W", "E": "b*S*W - s*E", "I": "s*E - g*I", "W": f"{shedding} - W"},
        "new_infections": {"E": "b*S*W"},
    }
    found = ensemble.r0(model)
    assert (found.summary["disease_free"]["S"], found.warnings) == (1000, [])
    assert "repeats the equations' terms" in ensemble.r0(model | {"new_infections": {"E": "2*b*S*W"}}).warnings[0]


@pytest.mark.parametrize("recovered", [0, 300])
@pytest.mark.parametrize("births", ["mu * (S + I + R)", "(mu / 3) * S + (2 * mu / 3) * S + mu * (I + R)"])
@pytest.mark.exhaustive
def test_births_that_match_deaths_keep_the_population(births, recovered):
    deaths = [(state, None, f"mu * {state}") for state in "SIR"]
    model = sir_with((None, "S", births), *deaths, params={"mu": 0.01}, states={"S": 990 - recovered, "R": recovered})
    summary = ensemble.r0(model).summary
    assert summary["R0"] == pytest.approx(0.3 / 0.11, rel=1e-8)
    assert summary["elasticities"] == pytest.approx({"beta": 1, "gamma": -10 / 11, "mu": -1 / 11}, abs=1e-5)


def test_a_parameter_that_would_unbalance_the_population_has_no_elasticity():
    model = sir_with(
        (None, "S", "b * (S + I + R)"), *((s, None, f"mu * {s}") for s in "SIR"), params={"b": 0.01, "mu": 0.01}
    )
    found = ensemble.r0(model).summary["elasticities"]
    assert (found["b"], found["mu"], found["beta"]) == (None, None, pytest.approx(1))


def test_a_named_state_serves_where_the_population_never_settles():
    found = ensemble.r0(sir_with((None, "S", "0.01 * S")), disease_free={"S": 500})
    assert found.summary["R0"] == pytest.approx(1.5) and "never settles" in found.warnings[0]
