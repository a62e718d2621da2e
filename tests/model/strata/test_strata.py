import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import ensemble
from ensemble.errors import InputError
from ensemble.model import Flow
from ensemble.model.scenario import Scenario
from ensemble.model.strata.stratify import stratify

TWO = {"groups": {"child": 800, "adult": 200}, "contacts": [[2, 1], [4, 3]]}
LIVE = {  # its population is a sum of states, so an empty group is 0/0
    "params": {"beta": 0.4, "gamma": 0.1, "k": 0.5},
    "states": {"S": 990, "A": 0, "I": 10, "R": 0},
    "infected": ["A", "I"],
    "let": {"N": "S + A + I + R", "force": "beta * (I + k * A) / N", "prevalence": "I / N", "cures": "gamma * I"},
    "flows": {
        "infection": {"from": "S", "to": "A", "rate": "force * S"},
        "onset": {"from": "A", "to": "I", "rate": "0.3 * A"},
        "recovery": {"from": "I", "to": "R", "rate": "cures / (1 + I / N)"},
    },
    "time": {"end": 60},
    "outputs": {"peak": "max(I)", "cases": "total(infection)"},
}


def infecting(rate):
    return LIVE | {"flows": LIVE["flows"] | {"infection": {"from": "S", "to": "A", "rate": rate}}}


def outputs(model, **keys):
    return ensemble.simulate(model, **keys).summary["outputs"]


def field(model, x):
    with jax.enable_x64(True):
        return np.asarray(model.dynamics.vector_field(0.0, jnp.asarray(x), Scenario.of(model).nominal))


@pytest.mark.parametrize("model", ["sveihr", "seiqr", LIVE], ids=["constant N", "mass action", "live N"])
def test_identical_groups_reproduce_the_plain_model(model):
    strata = {
        "groups": {"a": 0.25, "b": 0.75},
        "contacts": [[0.4, 0.6], [0.2, 0.8]],
        "travel": [[0, 0.03], [0.01, 0]],
    }
    keys = {"time": {"end": 60, "dt": 0.25}, "initial": {"I": 3}}
    keys["outputs"] = {"peak": "max(I)", "cases": "total(infection)", "R0": "r0()"}
    assert outputs(model, strata=strata, **keys) == pytest.approx(outputs(model, **keys), rel=1e-9)


@pytest.mark.parametrize("backend", ["simd", "xla"])
def test_an_age_model_written_for_scipy_agrees(backend):
    sizes, contacts = np.array([2e3, 5e3, 3e3]), np.array([[6, 2, 1], [0.5, 4, 1], [1, 2, 3]])
    beta, gamma, mu = np.array([0.03, 0.08, 0.12]), np.array([0.2, 0.2, 0.1]), 0.01

    def rates(t, x):
        s, e, i, _ = x.reshape(4, 3)
        new = (0.5 if t > 20 else 1) * beta * s * (contacts @ (i / sizes))
        return np.r_[mu * (sizes - s) - new, new - (0.2 + mu) * e, 0.2 * e - (gamma + mu) * i, new]

    seeds = np.array([0, 10, 0])
    x = np.r_[sizes - seeds, 0 * seeds, seeds, 0 * seeds]
    for span in ((0, 20), (20, 50)):
        x = solve_ivp(rates, span, x, "DOP853", rtol=1e-11, atol=1e-11).y[:, -1]
    generation = (beta * sizes)[:, None] * contacts / sizes * 0.2 / (0.2 + mu) / (gamma + mu)

    found = outputs(
        "seir",
        strata={
            "groups": dict(zip("abc", sizes, strict=True)),
            "contacts": contacts,
            "relative": {"beta": {"c": 1.5}, "gamma": [1, 1, 0.5]},
        },
        params={"beta": 0.08, "beta_a": 0.03, "mu": mu},
        initial={"I": 0, "I_b": 10},
        interventions=[{"param": "beta", "start": 20, "factor": 0.5}],
        time={"end": 50, "rtol": 1e-8},
        outputs={"a": "final(I_a)", "all": "final(I)", "c": "total(infection_c)", "N": "N", "R0": "r0()"},
        backend=backend,
    )
    radius = np.abs(np.linalg.eigvals(generation)).max()
    assert found == pytest.approx({"a": x[6], "all": x[6:9].sum(), "c": x[11], "N": 1e4, "R0": radius}, rel=1e-6)


@given(st.lists(st.floats(0, 5), min_size=9, max_size=9), st.lists(st.floats(0, 1e6), min_size=9, max_size=9))
def test_travel_conserves_people(rates, people):
    model = stratify(ensemble.load_model("sir"), {"groups": 3, "travel": np.reshape(rates, (3, 3))})
    assert abs(field(model, people).sum()) <= 1e-13 * sum(people)


def test_travel_goes_from_row_to_column_and_moves_only_travellers():
    strata = {"groups": ["a", "b"], "travel": [[0, 0.1], [0, 0]], "travellers": ["S"]}
    result = ensemble.simulate("sir", strata=strata, params={"beta": 0, "travel": 2}, time={"end": 5, "dt": 0.01})
    final = result.summary["final"]
    assert final["S_a"] == pytest.approx((5e5 - 5) * np.exp(-1))
    assert final["I_a"] == pytest.approx(final["I_b"])
    assert any("do not balance" in warning for warning in result.warnings)


@pytest.mark.exhaustive
def test_an_empty_group_changes_nothing_and_has_finite_gradients():
    strata = {"groups": {"a": 1, "b": 0}, "contacts": [[1, 0.5], [3, 9]]}
    keys = {"outputs": {"cases": "total(infection)", "R0": "r0()", "worst": "max(prevalence_b)"}}
    found = ensemble.local(LIVE, strata=strata, **keys).summary["local"]
    assert found["R0"]["value"] == pytest.approx(0.4 * (0.5 / 0.3 + 10))
    assert found["cases"]["value"] == pytest.approx(outputs(LIVE)["cases"], rel=1e-5)
    assert all(slope is not None for output in found.values() for slope in output["derivative"].values())


def test_the_orientation_that_breaks_reciprocity_gets_a_warning():
    sir = ensemble.load_model("sir")
    assert not stratify(sir, TWO).notes
    (note,) = stratify(sir, TWO | {"contacts": [[2, 4], [1, 3]]}).notes
    assert "not reciprocal" in note
    assert "transpose" in note


@pytest.mark.exhaustive
def test_normalised_contacts_keep_r0_and_elasticities_add_up():
    summary = ensemble.r0("sir", strata=TWO | {"normalise": True, "relative": {"beta": None}}).summary
    values, vectors = np.linalg.eig(TWO["contacts"])
    expected = vectors[:, values.argmax()] * np.linalg.inv(vectors)[values.argmax()]
    assert summary["R0"] == pytest.approx(3)
    assert [summary["elasticities"][name] for name in ("beta_child", "beta_adult", "beta")] == pytest.approx(
        [*expected, 1]
    )


def test_let_names_count_or_average_and_a_force_includes_contacts():
    forms = ["force_child", "infection_child / S_child", "force", "force_adult", "N_child", "N", "cures", "recovery"]
    forms += ["prevalence_child", "I_child", "I_adult"]
    found = outputs(
        LIVE,
        strata=TWO | {"relative": {"gamma": {"adult": 2}}},
        time={"end": 5},
        outputs={f"x{index}": f"final({form})" for index, form in enumerate(forms)},
    )
    at = dict(zip(forms, found.values(), strict=True))
    assert at["force_child"] == pytest.approx(at["infection_child / S_child"])
    assert at["force"] == pytest.approx(0.8 * at["force_child"] + 0.2 * at["force_adult"])
    assert (at["N_child"], at["N"], at["prevalence_child"]) == pytest.approx((800, 1000, at["I_child"] / 800))
    assert at["cures"] == pytest.approx(0.1 * at["I_child"] + 0.2 * at["I_adult"])


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        ("beta * S * I / N + beta * k * S * A / N", lambda a, i, c: 0.4 * c @ (i + 0.5 * a)),
        ("S * (beta * I / N + 0.01)", lambda a, i, c: 0.4 * c @ i + 0.01),
        ("beta * S * (I / N) / (1 + 3 * I / N)", lambda a, i, c: 0.4 * c @ (i / (1 + 3 * i))),
    ],
)
def test_forces_of_infection_of_other_forms(rate, expected):
    y = np.array([[500.0, 100], [100, 10], [150, 70], [50, 20]])
    force = expected(*(y[1:3] / [800, 200]), np.array(TWO["contacts"]))
    assert -field(stratify(ensemble.load_model(infecting(rate)), TWO), y.ravel())[:2] == pytest.approx(force * y[0])


def test_a_derived_parameter_follows_its_group_and_still_moves_as_a_whole():
    model = ensemble.load_model(LIVE | {"params": {"beta": "4 * gamma", "gamma": 0.1, "k": 0.5}})
    grouped = stratify(model, TWO | {"relative": {"gamma": {"adult": 2}}})
    for params, expected in (({}, [0.4, 0.8]), ({"gamma": 0.2}, [0.8, 1.6]), ({"beta": 0.1}, [0.1, 0.2])):
        nominal = Scenario.of(grouped, params).nominal
        assert [nominal["beta_child"], nominal["beta_adult"]] == pytest.approx(expected)


def test_a_drawn_value_of_one_group_still_meets_an_intervention_on_all():
    result = ensemble.ensemble(
        "sir",
        strata=TWO,
        uncertain={"beta_child": [0.1, 0.2], "I": [5, 20]},
        interventions=[{"param": "beta", "factor": 0}],
        outputs={"cases": "total(infection)", "first": "at(I, 0)"},
        n=64,
    ).summary["outputs"]
    assert result["cases"]["max"] == 0
    assert 5 <= result["first"]["min"] < 8 < 17 < result["first"]["max"] <= 20


def test_a_parameter_that_is_drawn_but_misses_a_group_gets_a_warning():
    result = ensemble.ensemble("sir", strata=TWO, params={"beta_child": 0.1}, n=16)
    assert any("beta_child" in warning and "does not follow" in warning for warning in result.warnings)


def test_a_model_that_has_no_formula_can_travel_but_not_mix():
    @ensemble.define_model(params={"beta": 0.3}, states={"S": 99, "I": 1}, infected=["I"], time={"end": 10})
    def seasonal(t, y, p):
        season = jnp.interp(t, np.array([0.0, 5, 10]), np.array([1.0, 2, 1]))
        return {"infection": Flow("S", "I", season * p.beta * y.S * y.I / 100)}

    found = outputs(seasonal, strata={"groups": 2, "travel": [[0, 1], [1, 0]]}, outputs={"last": "final(I)"})
    assert found["last"] == pytest.approx(100 / (1 + 99 * np.exp(-0.3 * 15)), rel=1e-5)
    with pytest.raises(InputError, match="cannot be read"):
        stratify(seasonal, TWO)


def test_equal_content_is_equal_and_can_be_pickled():
    first, second = (stratify(ensemble.load_model(LIVE), TWO).dynamics for _ in range(2))
    assert len({first, second, pickle.loads(pickle.dumps(first))}) == 1
    assert first != stratify(ensemble.load_model(LIVE), TWO | {"contacts": [[2, 1], [4, 2]]}).dynamics


def test_sixteen_groups_run_on_simd():
    strata = {"groups": 16, "contacts": np.full((16, 16), 1 / 16)}
    grouped, plain = (ensemble.ensemble("seir", n=32, time={"dt": 0.5}, strata=s).summary for s in (strata, None))
    assert grouped["backend"] == "simd"
    assert grouped["outputs"]["peak"]["mean"] == pytest.approx(plain["outputs"]["peak"]["mean"], rel=1e-9)


@pytest.mark.exhaustive
def test_the_endemic_state_of_identical_groups_is_the_plain_one():
    strata = TWO | {"contacts": [[0.9, 0.1], [0.4, 0.6]]}
    found = outputs("seir", strata=strata, params={"mu": 0.01}, outputs={"S": "endemic(S)", "c": "endemic(S_child)"})
    susceptible = 0.21**2 / (0.5 * 0.2)
    assert found == pytest.approx({"S": 1000 * susceptible, "c": 800 * susceptible})


def test_a_file_is_put_in_the_order_of_the_groups(command, tmp_path):
    (tmp_path / "study").mkdir()
    (tmp_path / "study/c.csv").write_text(",18+,0-17\n18+,3,4\n0-17,1,2\n")
    (tmp_path / "study/s.yaml").write_text(
        "model: sir\ntask: r0\nstrata: {groups: {0-17: 800, 18+: 200}, contacts: c.csv}"
    )
    summary = command("study/s.yaml", "figures=false", "params.beta_18plus=0").summary
    assert (summary["R0"], summary["warnings"]) == (pytest.approx(6), [])


@pytest.mark.parametrize(
    ("model", "changes", "message"),
    [
        ("sir", {"contacts": np.eye(3)}, "strata.contacts: is 3 by 3, but there are 2 groups"),
        ("sir", {"travel": [[0, 1], [1]]}, "strata.travel: row 2"),
        ("sir", {"contacts": [[1, -1], [1, 1]]}, "strata.contacts, row 1, entry 2: must be at least 0"),
        ("sir", {"groups": {"a": 0, "b": 0}}, "every group is empty"),
        ("sir", {"groups": {"a": -1, "b": 2}}, "strata.groups.a"),
        ("sir", {"groups": ["a", "a"]}, "repeats"),
        ("sir", {"groups": 10**6}, "at most 500"),
        ("sir", {"contact": 1}, "Did you mean `contacts`"),
        ("sir", {"travellers": ["S"]}, "without strata.travel"),
        ("sir", {"relative": {"beta": {"chld": 2}}}, "Did you mean `child`"),
        ("sir", {"relative": {"N": [1, 2]}}, "size_child"),
        ("sveihr", {"groups": ["h", "x"], "relative": {"gamma": None}}, "gamma_h would name two things"),
        (infecting("beta * S**0.5 * I"), {}, "not S times a force of infection"),
        (LIVE | {"infected": []}, {}, "no flow of the model is an infection"),
        ({"states": {"x": 1}, "equations": {"x": "-x"}}, {}, "must consist of flows"),
    ],
)
def test_bad_input_is_refused_by_name(model, changes, message):
    with pytest.raises(InputError, match=message):
        stratify(ensemble.load_model(model), TWO | changes)
