import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ensemble
from ensemble import InputError

SUBSETS = pytest.mark.parametrize("subsets", ["all", "sampled"])
NORMAL = {"dist": "normal", "mean": 0, "sd": 1}
MATRIX = np.array([[1, 0.7, -0.3, 0], [0.7, 1, 0.2, 0], [-0.3, 0.2, 1, 0], [0, 0, 0, 1]])
SLOPES = np.array([1, 0, 2, -1.5])


def exact_effects(slopes, matrix, groups=None):
    """Of a linear function of normal values, whose explained variances follow from regression."""
    groups = groups or [[index] for index in range(len(slopes))]

    def explained(chosen):
        known = [index for group in chosen for index in group]
        covariances = (matrix @ slopes)[known]
        return covariances @ np.linalg.solve(matrix[np.ix_(known, known)], covariances)

    def effect(own):
        others = [group for group in groups if group != own]
        subsets = (subset for size in range(len(groups)) for subset in itertools.combinations(others, size))
        return sum((explained([*s, own]) - explained(s)) / math.comb(len(others), len(s)) for s in subsets)

    return np.array([effect(group) for group in groups]) / len(groups) / (slopes @ matrix @ slopes)


@pytest.fixture
def linear(of_formula):
    def run(slopes=SLOPES, matrix=MATRIX, groups=None, **keys):
        names, ranks = [f"x{index}" for index in range(len(slopes))], 6 / np.pi * np.arcsin(matrix / 2)
        pairs = [[names[j], names[k], ranks[j, k]] for j, k in itertools.combinations(range(len(names)), 2)]
        uncertain = {name: NORMAL | {"group": groups and groups[index]} for index, name in enumerate(names)}
        formula = " + ".join(f"({slope}) * {name}" for slope, name in zip(slopes, names, strict=True))
        return of_formula(ensemble.shapley, formula, uncertain, correlations=pairs, **keys)

    return run


@pytest.mark.exhaustive
@SUBSETS
def test_intervals_cover_a_linear_gaussian_model(linear, check_intervals, subsets):
    def estimate(seed):
        data = linear(n=1024, seed=seed, shapley={"subsets": subsets}).data
        assert data["effect"].sum() == pytest.approx(1, abs=1e-12)
        return data["effect"][0], data["effect_conf"][0]

    check_intervals(estimate, exact_effects(SLOPES, MATRIX))


@SUBSETS
def test_correlated_groups(linear, subsets):
    found = linear(groups="ghig", shapley={"subsets": subsets})
    np.testing.assert_allclose(found.data["effect"][0], exact_effects(SLOPES, MATRIX, [[0, 3], [1], [2]]), atol=0.006)


@settings(max_examples=6)
@given(st.integers(0, 1000), st.sampled_from([2, 5, 9]))
def test_the_default_n_gives_random_linear_models_to_a_hundredth(seed, size):
    random, names = np.random.default_rng(seed), [f"x{index}" for index in range(size)]
    slopes, matrix = random.normal(size=size), np.corrcoef(random.normal(size=(size, size + 3)))
    ranks = 6 / np.pi * np.arcsin(matrix / 2)
    found = ensemble.shapley(
        {"params": dict.fromkeys(names, 0), "states": {"y": 0}, "equations": {"y": "0"}},
        uncertain=dict.fromkeys(names, NORMAL),
        correlations=[[names[j], names[k], ranks[j, k]] for j, k in itertools.combinations(range(size), 2)],
        outputs={"f": " + ".join(f"({slope}) * {name}" for slope, name in zip(slopes, names, strict=True))},
    )
    assert found.summary["subsets"] == ("all" if size <= 8 else "sampled")
    np.testing.assert_allclose(found.data["effect"][0], exact_effects(slopes, matrix), atol=0.01)


@SUBSETS
def test_independent_values_share_their_interactions_equally(of_formula, ishigami, subsets):
    outputs, uncertain = {"f": f"1e6 + {ishigami.formula}", "g": "b", "h": "2"}, ishigami.uncertain | {"d": [0, 1]}
    found = of_formula(ensemble.shapley, outputs, uncertain, shapley={"subsets": subsets})
    expected = [[*(ishigami.first + ishigami.total) / 2, 0], [0, 1, 0, 0], [np.nan] * 4]
    np.testing.assert_allclose(found.data["effect"], expected, atol=0.008)
    assert found.summary["shapley"]["f"]["effect"]["d"] == pytest.approx(0, abs=1e-12)
    assert found.warnings == ["h is the same in every draw, so it has no Shapley effects."]


@SUBSETS
def test_one_value_has_the_whole_effect(of_formula, subsets):
    found = of_formula(ensemble.shapley, "a", {"a": [0, 1]}, n=100, shapley={"subsets": subsets}).summary
    assert (found["n"], found["shapley"]["f"]["effect"]) == (128, {"a": pytest.approx(1)})


def test_a_tolerance_stops_early_and_workers_change_nothing(linear):
    found = linear(n=2**20, shapley={"tolerance": 0.003}, workers=3)
    assert found.summary["n"] < 2**17
    assert found.data["effect_conf"].max() <= 0.003
    np.testing.assert_allclose(found.data["effect"], linear(n=found.summary["n"], workers=1).data["effect"], atol=1e-12)


@SUBSETS
def test_failed_points_stop_the_run_or_are_dropped(of_formula, subsets):
    study = ensemble.shapley, "a + b + 0 * sqrt(a)", {"a": [-1, 1], "b": [0, 2]}
    with pytest.raises(ensemble.RunError, match="on_failure=drop"):
        of_formula(*study, n=64, shapley={"subsets": subsets})
    found = of_formula(*study, shapley={"subsets": subsets}, on_failure="drop")
    np.testing.assert_allclose(found.data["effect"][0], [0.2, 0.8], atol=0.01)


def given_draws(table, formula, **columns):
    model = {"params": dict.fromkeys(columns, 0), "states": {"y": 0}, "equations": {"y": "0"}}
    return ensemble.shapley(model, draws=table(**columns), outputs={"f": formula}, n=4096)


def test_given_draws_with_skewed_margins_get_their_copulas_effects(table):
    a, b, c, d = np.random.default_rng(0).multivariate_normal(np.zeros(4), MATRIX, 8000).T
    found = given_draws(table, "log(a) + 2 * c - 1.5 * d", a=np.exp(a), b=b**3, c=c, d=d, e=0 * d)
    np.testing.assert_allclose(found.data["effect"][0], [*exact_effects(SLOPES, MATRIX), 0], atol=0.02)
    assert found.warnings == []
    assert any("Gaussian copula was fitted" in sentence for sentence in found.methods)


@pytest.mark.parametrize("shape", ["bend", "fan", "cross"])
def test_draws_that_no_gaussian_copula_describes_get_a_warning(table, shape):
    a, noise, other = np.random.default_rng(0).normal(size=(3, 2000))
    b = {"bend": a**2 + noise, "fan": np.exp(a) * noise, "cross": np.sign(other) * a + 0.3 * noise}[shape]
    assert "misses how a and b depend" in given_draws(table, "a + b", a=a, b=b).warnings[0]


def test_dependence_that_no_pair_shows_is_caught_by_the_output(table):
    a, b, c = np.random.default_rng(0).normal(size=(3, 2000))
    warning, *_ = given_draws(table, "a * b * c", a=a, b=b, c=abs(c) * np.sign(a * b)).warnings
    assert "describes the given draws badly: with it f has the mean" in warning


@pytest.mark.parametrize("kind", ["ridge", "twin", "whole numbers", "repeated rows"])
def test_awkward_draws_that_a_copula_does_describe_stay_quiet(table, kind):
    a, noise = np.random.default_rng(1).normal(size=(2, 2000))
    columns = {
        "ridge": (a, a + 0.02 * noise),
        "twin": (a, np.exp(a)),
        "whole numbers": (np.sort(a.round()), noise.round()),
        "repeated rows": (a[:500].repeat(4), (a + noise)[:500].repeat(4)),
    }[kind]
    assert given_draws(table, "a + b", a=columns[0], b=columns[1]).warnings == []


def test_few_given_draws_are_refused_or_warned_of(table):
    a, b = np.random.default_rng(0).normal(size=(2, 50))
    assert ["only 50 rows" in warning for warning in given_draws(table, "a + b", a=a, b=b).warnings] == [True]
    with pytest.raises(InputError, match="5 rows are too few"):
        given_draws(table, "a + b", a=a[:5], b=b[:5])


def test_all_subsets_of_many_values_are_refused(of_formula):
    with pytest.raises(InputError, match="Use `sampled`"):
        of_formula(ensemble.shapley, "x0", {f"x{i}": [0, 1] for i in range(13)}, shapley={"subsets": "all"})
