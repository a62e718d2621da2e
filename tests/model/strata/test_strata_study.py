"""A study's values, formulas and interventions on a model with groups."""

import numpy as np
import pytest

import ensemble
from ensemble.errors import InputError
from ensemble.study.study import Study
from ensemble.study.variants import read_variants

COUNTS, SHARES = {"groups": {"a": 800, "b": 200}}, {"groups": {"a": 0.8, "b": 0.2}}
SLOW = COUNTS | {"relative": {"gamma": {"b": 0.5}}}


def read(strata=COUNTS, model="sir", **keys):
    return Study.read({"model": model, "strata": strata, **keys})


@pytest.mark.parametrize("backend", ["simd", pytest.param("xla", marks=pytest.mark.exhaustive)])
def test_windows_on_all_groups_and_on_one_apply_in_the_listed_order(backend):
    windows = [
        {"param": "beta", "start": 1, "end": 2, "factor": 3},
        *({"param": f"beta_{group}", "start": 1, "end": 5, "value": 0.1} for group in "bc"),
        *({"param": f"beta_{group}", "start": 5, "factor": 7} for group in "bc"),
        {"param": "beta", "start": 3, "end": 4, "value": 0.8},
        {"param": "beta", "start": 2, "end": 6, "factor": 0.5},
        {"param": "beta", "start": 7, "value": 0},
    ]
    expected = {  # on days 0 to 7
        "a": [0.4, 1.2, 0.2, 0.4, 0.2, 0.2, 0.4, 0],
        "b": [0.2, 0.1, 0.05, 0.2, 0.05, 0.7, 1.4, 0],  # half of beta
        "c": [0.6, 0.1, 0.05, 0.4, 0.05, 2.1, 4.2, 0],  # a value of its own
    }
    found = ensemble.simulate(
        "sir",
        strata={"groups": ["a", "b", "c"], "relative": {"beta": {"b": 0.5}}},
        params={"beta": 0.4, "beta_c": 0.6},
        interventions=windows,
        time={"end": 8, "dt": 0.05},
        outputs={f"{group}{day}": f"at(beta_{group}, {day}.5)" for group in expected for day in range(8)},
        backend=backend,
    ).summary["outputs"]
    for group, values in expected.items():
        assert [found[f"{group}{day}"] for day in range(8)] == pytest.approx(values)


def test_a_window_that_several_groups_share_has_the_right_derivative():
    found = ensemble.local(
        "sir",
        strata=COUNTS,
        define={"day": 3},
        params={"beta": 0.4, "beta_b": 0.2},
        interventions=[{"param": "beta_a", "value": 0.1}, {"param": "beta", "start": "day", "factor": 0.5}],
        time={"end": 8},
        outputs={"x": "integral(beta_a + beta_b)", "n": "N_b"},
    ).summary["local"]
    assert found["x"]["derivative"]["day"] == pytest.approx(0.05 + 0.1)
    assert found["n"]["derivative"]["N"] == pytest.approx(0.2)


@pytest.mark.parametrize(
    ("strata", "params", "people"), [(COUNTS, {}, 200), (COUNTS, {"N": 5000}, 1000), (SHARES, {}, 2e5)]
)
def test_the_flat_name_of_the_population_is_the_head_count(strata, params, people):
    nominal = read(strata, params=params, outputs={"n": "N_b"}).scenario.nominal
    assert nominal["N_b"] == pytest.approx(people) == nominal["S_b"] + nominal["I_b"]


@pytest.mark.parametrize(
    ("strata", "keys", "warns"),
    [
        (COUNTS, {"params": {"N": 5000}}, True),
        (COUNTS, {"uncertain": {"N": [500, 900]}}, True),
        (COUNTS, {"task": "sweep", "sweep": {"N": {"low": 500, "high": 900}}}, True),
        (SHARES, {"outputs": {"rate": "total(infection_a) / size_a"}}, True),
        (COUNTS, {"outputs": {"rate": "total(infection_a) / size_a", "N": "N"}}, False),
        (SHARES, {"params": {"N": 5000, "size_a": 0.7}}, False),
    ],
)
def test_a_size_that_is_not_the_head_count_gets_a_warning(strata, keys, warns):
    assert any("is N_a, not size_a" in warning for warning in read(strata, **keys).warnings) == warns


@pytest.mark.parametrize("name", ["size_total", "N_a"])
def test_what_follows_from_the_sizes_cannot_be_changed(name):
    for keys in (
        {"params": {name: 5}},
        {"uncertain": {name: [5, 6]}},
        {"scenarios": {"more": {"params": {name: 5}}}},
        {"interventions": [{"param": name, "factor": 2}]},
    ):
        with pytest.raises(InputError, match=f"{name}: follows from other values.*size_a"):
            ensemble.simulate("sir", strata=COUNTS, **keys)


@pytest.mark.parametrize(
    ("strata", "keys", "expected"),
    [
        (SLOW, {"params": {"gamma": 0.2, "beta": "3 * gamma"}}, {"beta_a": 0.6, "beta_b": 0.3}),
        (SLOW, {"define": {"h": "2 * gamma"}, "params": {"gamma": 0.2, "beta": "h"}}, {"beta_a": 0.4, "beta_b": 0.2}),
        (COUNTS, {"define": {"D": 10}, "params": {"gamma": "1 / D", "D_a": 5}}, {"gamma_a": 0.2, "gamma_b": 0.1}),
        (COUNTS, {"define": {"D": 10, "D_a": 5}, "params": {"gamma": "1 / D"}}, {"gamma_a": 0.2, "gamma_b": 0.1}),
        (COUNTS | {"relative": {"D": [1, 2]}}, {"define": {"D": 10}, "params": {"gamma": "1 / D"}}, {"gamma_b": 0.05}),
        (
            COUNTS,
            {"define": {"v": 0.1}, "params": {"v_b": 0.5}, "initial": {"R": "v * N", "I": 0}},
            {"R_a": 80, "R_b": 100, "S_a": 720, "S_b": 100},
        ),
    ],
)
def test_the_formulas_of_a_study_hold_in_each_group(strata, keys, expected):
    nominal = read(strata, **keys).scenario.nominal
    assert {name: nominal[name] for name in expected} == pytest.approx(expected)


def test_a_study_may_turn_a_formula_of_the_model_round():
    model = {
        "params": {"beta": "3 * gamma", "gamma": 0.1},
        "states": {"S": 999, "I": 1},
        "flows": {"infection": {"from": "S", "to": "I", "rate": "beta * S * I"}},
    }
    nominal = read(model=model, params={"beta": 0.4, "beta_b": 0.8, "gamma": "beta / 2"}).scenario.nominal
    assert (nominal["gamma_a"], nominal["gamma_b"]) == pytest.approx((0.2, 0.4))


def test_a_formula_of_a_scenario_holds_in_each_group():
    scenarios = {"all": {"params": {"beta": "3 * gamma"}}, "one": {"params": {"beta_a": "4 * gamma"}}}
    study = read(SLOW, params={"beta": 0.5, "gamma": 0.1}, scenarios=scenarios)
    found = [[v.study.scenario.nominal[f"beta_{group}"] for group in "ab"] for v in read_variants(study)]
    assert found == [pytest.approx([0.3, 0.15]), pytest.approx([0.4, 0.5])]
    assert not study.warnings


@pytest.mark.parametrize(
    ("labels", "names"),
    [
        (["<65", "≥65"], ["under65", "65plus"]),
        (["<= 18", "> 18"], ["upto18", "over18"]),
        (["<18", "18-64"], ["18", "18_64"]),  # as in the first release
    ],
)
def test_labels_that_differ_only_by_a_sign(labels, names):
    contacts = {"values": [["", *labels[::-1]], [labels[1], 4, 2], [labels[0], 2, 1]]}
    study = read({"groups": labels, "contacts": contacts, "relative": {"gamma": {labels[1]: 3}}})
    nominal = study.scenario.nominal
    assert list(study.model.groups) == names
    assert nominal[f"gamma_{names[1]}"] == 3 * nominal[f"gamma_{names[0]}"]
    assert np.frombuffer(study.model.function.contacts).tolist() == [1, 2, 2, 4]
