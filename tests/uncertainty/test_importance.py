import numpy as np
import pytest
from SALib.analyze import delta, pawn
from scipy import stats

import ensemble
from ensemble import InputError

NORMALS = {name: {"dist": "normal", "mean": 0, "sd": 1} for name in "ab"}


def test_ishigami_matches_its_closed_form_and_salib(ishigami):
    found = ishigami(ensemble.importance, n=4096)
    data, problem = found.data, {"num_vars": 3, "names": list("abc")}
    x, y = np.transpose([data[name] for name in "abc"]), data["f"].to_numpy()
    np.testing.assert_allclose(data["S1"][0], ishigami.first, atol=0.03)
    np.testing.assert_allclose(data["pawn"][0], pawn.analyze(problem, x, y)["median"], atol=0.002)
    edges, grid = np.linspace(0, 4096, 17), np.linspace(y.min(), y.max(), 100)
    np.testing.assert_allclose(
        data["delta"][0], [delta.calc_delta(y, grid, column, edges) for column in x.T], atol=0.015
    )
    assert max(found.summary["importance_noise"]["f"].values()) < 0.06


def test_the_g_function_matches_its_closed_form(g_function):
    np.testing.assert_allclose(g_function(ensemble.importance, n=4096).data["S1"][0], g_function.first, atol=0.03)


def normal_delta(share):
    """Of a value that explains this share of a normal output's variance."""
    x, y = stats.norm.ppf((np.arange(400) + 0.5) / 400)[:, None], np.linspace(-8, 8, 2001)
    gap = stats.norm.pdf(y, np.sqrt(share) * x, np.sqrt(1 - share)) - stats.norm.pdf(y)
    return np.trapezoid(abs(gap), y).mean() / 2


@pytest.mark.parametrize("formula", ["2 * a + b", "exp(4 * a + 2 * b)"])
def test_delta_is_the_closed_form_however_long_the_tail(of_formula, formula):
    found = of_formula(ensemble.importance, formula, NORMALS)
    np.testing.assert_allclose(found.data["delta"][0], [normal_delta(0.8), normal_delta(0.2)], atol=0.04)


def test_an_output_of_yes_or_no_has_a_delta(of_formula):
    found = of_formula(ensemble.importance, "a > 0", NORMALS, n=4096)
    np.testing.assert_allclose(found.data["delta"][0], [0.5, 0], atol=0.07)


def test_given_draws_may_be_correlated_sorted_tied_or_constant(table):
    random = np.random.default_rng(0)
    a = np.sort(random.normal(size=4000))
    columns = {"a": a, "b": 0.6 * a + 0.8 * random.normal(size=4000), "c": random.integers(2, size=4000), "d": 0 * a}
    model = {"params": dict.fromkeys(columns, 0), "states": {"y": 0}, "equations": {"y": "0"}}
    found = ensemble.importance(model, draws=table(**columns), outputs={"f": "a", "g": "d"})
    np.testing.assert_allclose(found.data["S1"][0], [1, 0.36, 0, 0], atol=0.04)
    assert found.data["pawn"][0, 2] < 0.06
    assert found.warnings == ["g is the same in every draw, so it has no measures of importance."]


def test_a_small_sample_is_refused_or_warned_of(ishigami):
    assert "Noise alone" in ishigami(ensemble.importance, n=100).warnings[0]
    with pytest.raises(InputError, match="n: 99 draws are too few"):
        ishigami(ensemble.importance, n=99)
