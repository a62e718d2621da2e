import re

import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import ensemble
from ensemble import InputError
from ensemble.uncertainty.copula import Copula

UNCERTAIN = {"a": [1, 2], "b": {"dist": "lognormal", "median": 1, "sigma": 1}, "c": {"dist": "beta", "a": 2, "b": 5}}
CHOICE = {"dist": "choice", "values": [5, 1, "4/2"], "weights": [1, 2, 1]}


@pytest.mark.parametrize("sampling", ["random", "sobol", "latin"])
def test_draws_have_the_rank_correlations_and_keep_their_distributions(of_formula, sampling):
    keys = {"correlations": [["b", "a", 0.6], ["b", "c", "-1/2"]], "ensemble": {"sampling": sampling}}
    data = of_formula(ensemble.ensemble, "a", UNCERTAIN, n=2**16, **keys).data
    ranks = stats.spearmanr([data[name] for name in "abc"], axis=1).statistic
    np.testing.assert_allclose(ranks[np.triu_indices(3, 1)], [0.6, 0, -0.5], atol=0.009)
    for name, exact in zip("abc", (stats.uniform(1, 1), stats.lognorm(1), stats.beta(2, 5)), strict=True):
        assert stats.kstest(data[name], exact.cdf).pvalue > 0.001


def suggestion(pairs, names):
    with pytest.raises(InputError, match="nearest set that is possible") as refusal:
        Copula.read(pairs, names)
    return yaml.safe_load(re.search(r"is (\[.*\])", str(refusal.value))[1])


def test_impossible_correlations_are_refused_with_the_nearest_set():
    wanted, order = np.array([0.9, 0.9, -0.5]), [("a", "b"), ("a", "c"), ("b", "c")]
    offered = suggestion([[*pair, value] for pair, value in zip(order, wanted, strict=True)], "abc")
    nearest = optimize.minimize(
        lambda r: ((r - 2 * np.sin(np.pi / 6 * wanted)) ** 2).sum(),
        np.zeros(3),
        constraints={"type": "ineq", "fun": lambda r: 1 + 2 * r.prod() - r @ r},
        bounds=[(-1, 1)] * 3,
    )
    assert [value for *_, value in offered] == pytest.approx(6 / np.pi * np.arcsin(nearest.x / 2), abs=0.003)


@given(st.lists(st.floats(-0.99, 0.99), min_size=7, max_size=7))
def test_the_offered_set_is_accepted(others):
    pairs = [["a", "b", 0.9], ["a", "c", 0.9], ["b", "c", -0.9]]
    pairs += [[*pair, value] for pair, value in zip(("ad", "bd", "cd", "ae", "be", "ce", "de"), others, strict=True)]
    assert Copula.read(suggestion(pairs, "abcde"), "abcde").root.shape[0] >= 3


@pytest.mark.parametrize(
    ("correlations", "message"),
    [
        (["beta", "gamma", 0.5], r"a list such as \[\[beta"),
        ({"beta": 0.5}, "a list such as"),
        ([["beta", "gama", 0.5]], "Did you mean `gamma`"),
        ([["beta", "N", 0.5]], "unknown uncertain value"),
        ([["beta", "beta", 0.5]], "names beta twice"),
        ([["beta", "gamma", 60]], "at most 1"),
        ([["beta", "gamma", -1]], "Write that in `params`"),
        ([["beta", "gamma", 0.5], ["gamma", "beta", 0.4]], "already have another"),
    ],
)
def test_faulty_correlations_are_refused(correlations, message):
    with pytest.raises(InputError, match=f"correlations.*{message}"):
        ensemble.ensemble("sir", correlations=correlations)


@pytest.mark.parametrize("task", ["sobol", "morris", "efast", "fit"])
def test_a_method_for_independent_values_refuses_and_names_shapley(task):
    with pytest.raises(InputError, match=r"needs independent values.*task=shapley"):
        getattr(ensemble, task)("sir", correlations=[["beta", "gamma", 0.5]])


@pytest.mark.parametrize("engine", ["salib", "streaming"])
def test_sobol_takes_correlations_inside_a_group_and_those_of_zero(of_formula, engine):
    normal = {"dist": "normal", "mean": 0, "sd": 1}
    uncertain = {"a": normal | {"group": "g"}, "c": normal, "b": normal | {"group": "g"}}
    keys = {"correlations": [["a", "b", 6 / np.pi * np.arcsin(0.25)], ["a", "c", 0]], "sobol": {"engine": engine}}
    found = of_formula(ensemble.sobol, "a + b + c", uncertain, n=2048, **keys)
    assert found.summary["sobol"]["f"]["ST"] == pytest.approx({"g": 0.75, "c": 0.25}, abs=0.01)


def test_discrete_values_are_drawn_with_their_chances(of_formula):
    uncertain = {"a": CHOICE, "b": {"dist": "integer", "low": -1, "high": 2}}
    keys = {"correlations": [["a", "b", 0.8]], "ensemble": {"sampling": "sobol"}}
    data = of_formula(ensemble.ensemble, "a", uncertain, n=2**14, **keys).data
    for name, chances in (("a", {1: 0.5, 2: 0.25, 5: 0.25}), ("b", dict.fromkeys([-1, 0, 1, 2], 0.25))):
        values, counts = np.unique(data[name], return_counts=True)
        assert dict(zip(values, counts / 2**14, strict=True)) == pytest.approx(chances, abs=0.004)
    assert stats.spearmanr(data["a"], data["b"]).statistic > 0.65


@pytest.mark.parametrize(
    ("task", "kind", "keys"),
    [
        ("sobol", "S1", {}),
        ("shapley", "effect", {}),
        ("importance", "S1", {}),
        ("efast", "S1", {"efast": {"harmonics": 30}}),
    ],
)
def test_discrete_values_get_their_shares_of_the_variance(of_formula, task, kind, keys):
    uncertain, variances = {"a": CHOICE, "b": {"dist": "integer", "low": 1, "high": 6}}, np.array([43 / 16, 35 / 12])
    found = of_formula(getattr(ensemble, task), "a + b", uncertain, n=8192, **keys)
    np.testing.assert_allclose(found.data[kind][0], variances / variances.sum(), atol=0.025)


def test_morris_moves_discrete_values_over_their_whole_range(of_formula):
    found = of_formula(ensemble.morris, "2 * a", {"a": {"dist": "integer", "low": 1, "high": 4}, "b": CHOICE}, n=20)
    assert found.summary["morris"]["f"]["mu_star"] == pytest.approx({"a": 6, "b": 0})


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({"dist": "integer", "low": 0.5, "high": 3}, "low: must be a whole number"),
        ({"dist": "integer", "low": 3, "high": 3}, "must be below high"),
        ({"dist": "choice", "values": [1, 1]}, "two different values"),
        ({"dist": "choice", "values": []}, "two different values"),
        ({"dist": "choice", "values": [1, 2], "weights": [1]}, "one weight"),
        ({"dist": "choice", "values": [1, 2], "weights": [1, -1]}, "one weight"),
        ({"dist": "choice", "values": [1, "many"]}, "unknown name"),
    ],
)
def test_a_faulty_discrete_value_is_refused(spec, message):
    with pytest.raises(InputError, match=rf"uncertain\.beta.*{message}"):
        ensemble.ensemble("sir", uncertain={"beta": spec})


def test_a_fit_refuses_a_discrete_prior():
    with pytest.raises(InputError, match="a fit needs a continuous prior"):
        ensemble.fit("sir", uncertain={"beta": CHOICE})
