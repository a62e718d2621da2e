import numpy as np
import pytest

import ensemble
from ensemble import InputError

REPLICATES = {"intervals": "replicates"}


def indices(result, end=""):
    return np.r_[result.data[f"S1{end}"][0], result.data[f"ST{end}"][0]]


@pytest.mark.parametrize(
    ("function", "n"), [("ishigami", 1024), pytest.param("g_function", 4096, marks=pytest.mark.exhaustive)]
)
def test_sobol_intervals_cover_and_are_not_too_wide(request, check_intervals, function, n):
    known = request.getfixturevalue(function)

    def estimate(seed):
        found = known(ensemble.sobol, n=n, seed=seed, sobol=REPLICATES)
        return indices(found), indices(found, "_conf")

    check_intervals(estimate, np.r_[known.first, known.total])


@pytest.mark.exhaustive
def test_intervals_still_cover_where_a_tolerance_stops_on_them(ishigami, check_intervals):
    def estimate(seed):
        found = ishigami(ensemble.sobol, n=2**20, seed=seed, sobol=REPLICATES | {"tolerance": 0.01})
        assert indices(found, "_conf").max() <= 0.01
        return indices(found), indices(found, "_conf")

    check_intervals(estimate, np.r_[ishigami.first, ishigami.total])


@pytest.mark.exhaustive
def test_intervals_cover_for_a_rare_jump(of_formula, check_intervals):
    """A Sobol sequence gains little on a slanted edge, and a replicate sees only a few points beyond it."""
    chance = 0.2**2 / 2
    first = (0.2**3 / 3 - chance**2) / (chance * (1 - chance))

    def estimate(seed):
        found = of_formula(
            ensemble.sobol, "a + b > 1.8", dict.fromkeys("ab", (0, 1)), n=4096, seed=seed, sobol=REPLICATES
        )
        return indices(found), indices(found, "_conf")

    check_intervals(estimate, [first, first, 1 - first, 1 - first])


@pytest.mark.parametrize("tolerance", [None, 0.05])
def test_both_engines_give_the_same_indices_and_intervals(ishigami, tolerance):
    keys = REPLICATES | {"second_order": True, "tolerance": tolerance}
    ours, theirs = (
        ishigami(ensemble.sobol, n=8192 if tolerance else 256, sobol=keys | {"engine": engine})
        for engine in ("streaming", "salib")
    )
    assert ours.summary["draws"] == theirs.summary["draws"] == 8 * (4096 if tolerance else 256)
    for kind in ("S1", "ST", "S2", "S1_conf", "ST_conf", "S2_conf"):
        np.testing.assert_allclose(ours.data[kind], theirs.data[kind], atol=1e-9)


def test_both_engines_drop_the_same_points(of_formula):
    ours, theirs = (
        of_formula(
            ensemble.sobol,
            "log(a) + b",
            {"a": [-0.1, 1], "b": [0, 1]},
            n=512,
            on_failure="drop",
            sobol=REPLICATES | {"engine": engine},
        )
        for engine in ("streaming", "salib")
    )
    assert ours.summary["failed"] == theirs.summary["failed"] > 0
    np.testing.assert_allclose(indices(ours, "_conf"), indices(theirs, "_conf"), atol=1e-9)


def test_replicates_over_time_are_those_of_the_output_at_that_time():
    keys = {"time": {"end": 40, "save_every": 20}, "sobol": REPLICATES | {"over_time": ["I"]}}
    data = ensemble.sobol("sir", n=256, outputs={"last": "final(I)"}, **keys).data
    for kind in ("S1", "ST", "S1_conf", "ST_conf"):
        np.testing.assert_allclose(data[f"{kind}_over_time"].sel(time=40), data[kind], atol=1e-9)
    assert data["ST_conf_over_time"].sel(time=0).isnull().all()


def test_only_the_default_table_calls_its_intervals_cautious(ishigami):
    default, own = (ishigami(ensemble.sobol, n=32, sobol=keys).tables["sobol"].title for keys in ({}, REPLICATES))
    assert "cautious; sobol.intervals=replicates" in default
    assert "cautious" not in own
    with pytest.raises(InputError, match="takes from 32"):
        ishigami(ensemble.sobol, n=16, sobol=REPLICATES)


@pytest.mark.exhaustive
def test_sveihrs_attack_rate_meets_a_tight_tolerance_in_a_million_runs():
    keys = {"outputs": {"attack_rate": "total(onset) / N"}, "sobol": REPLICATES | {"tolerance": 0.002}}
    found = ensemble.sobol("sveihr", n=2**20, **keys)
    assert (found.summary["draws"] <= 2**20, found.warnings) == (True, [])


@pytest.mark.exhaustive
@pytest.mark.parametrize("sampling", ["random", "sobol", "latin"])
def test_the_standard_error_of_a_mean_is_its_true_spread(ishigami, check_intervals, sampling):
    def estimate(seed):
        found = ishigami(ensemble.ensemble, n=1000, seed=seed, ensemble={"sampling": sampling}).summary["outputs"]["f"]
        return [found["mean"]], [2.13 * found["mean_se"]]

    check_intervals(estimate, ishigami.mean)


@pytest.mark.parametrize("sampling", ["sobol", "latin"])
def test_a_design_beats_random_draws_when_streamed(of_formula, sampling):
    n, uncertain = 100_003, dict.fromkeys("ab", (0, 1))
    found = of_formula(ensemble.ensemble, "a + b^2", uncertain, n=n, ensemble={"sampling": sampling}).summary
    own = found["outputs"]["f"]
    assert found["draws"] == n
    assert abs(own["mean"] - 5 / 6) < 4 * own["mean_se"] < own["sd"] / np.sqrt(n) / 5
