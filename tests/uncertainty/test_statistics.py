import functools

import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ensemble
from ensemble.solve.runner import merge
from ensemble.uncertainty.statistics import Statistics, marks_of, tally_sample

GROWTH = {
    "params": {"r": 0.0},
    "states": {"x": 1},
    "flows": {"births": {"to": "x", "rate": "r * x"}},
    "time": {"end": 2, "save_every": 0.5},
    "uncertain": {"r": {"dist": "normal", "mean": 0, "sd": 0.25}},
    "outputs": {"x": "final(x)", "grew": "final(x) > 1.5"},
}
SHAPES = {
    "skewed": lambda random: random.lognormal(0, 3, 60_000),
    "narrow": lambda random: 1e6 + 1e-4 * random.normal(size=60_000),
    "with an atom": lambda random: np.maximum(random.normal(size=60_000), 0.2),
    "two humps": lambda random: random.normal(size=60_000) + 1e4 * (random.random(60_000) < 0.3),
}


@given(st.sampled_from(list(SHAPES)), st.integers(0, 1000))
def test_streamed_quantiles_keep_their_stated_bound(shape, seed):
    sample, levels = SHAPES[shape](np.random.default_rng(seed))[None], np.array([0.001, 0.05, 0.3, 0.5, 0.7, 0.95])
    marks = marks_of(sample[:, :16384])
    found = Statistics(functools.reduce(merge, (tally_sample(part, marks) for part in np.split(sample, 6, 1))), marks)
    (quantiles,), bound = found.quantiles(levels)
    assert bound < 0.003
    low, high = (np.quantile(sample, np.clip(levels + sign * (bound + 2e-5), 0, 1)) for sign in (-1, 1))
    assert ((low <= quantiles) & (quantiles <= high)).all()
    np.testing.assert_allclose([found.mean[0], found.sd[0]], [sample.mean(), sample.std(ddof=1)], rtol=1e-9)


def test_statistics_fans_and_thresholds_match_the_lognormal():
    found = ensemble.ensemble(
        GROWTH, n="4e5", ensemble={"over_time": ["x", "total(births)"], "thresholds": {"x": [1.5]}}
    )
    exact, summary = stats.lognorm(0.5), found.summary
    expected = dict(
        zip(
            ("mean", "sd", "q05", "q50", "q95"), (exact.mean(), exact.std(), *exact.ppf([0.05, 0.5, 0.95])), strict=True
        )
    )
    assert {name: summary["outputs"]["x"][name] for name in expected} == pytest.approx(expected, rel=0.006)
    (chance,) = summary["thresholds"]
    assert chance["low"] < exact.sf(1.5) < chance["high"] < chance["low"] + 0.003
    assert [summary["outputs"]["grew"][name] for name in ("mean", "q50", "q95")] == [
        pytest.approx(chance["probability"]),
        0,
        1,
    ]
    fan = found.data["fan"]
    bands = np.exp(0.25 * np.outer(fan["time"], stats.norm.ppf(fan["quantile"])))
    np.testing.assert_allclose(fan.sel(series="x"), bands, rtol=0.006)
    np.testing.assert_allclose(fan.sel(series="total(births)") + 1, bands, rtol=0.006)
    edges = found.data["histogram_edges"].sel(output="x")
    np.testing.assert_allclose(found.data["histogram"].sel(output="x"), np.diff(exact.cdf(edges)), atol=0.002)


def test_a_small_ensemble_has_the_exact_statistics_of_the_draws_it_keeps():
    found = ensemble.ensemble(GROWTH, n=501)
    np.testing.assert_allclose(found.data["x"], np.exp(2 * found.data["r"]), rtol=1e-6)
    assert found.summary["outputs"]["x"]["q05"] == np.quantile(found.data["x"], 0.05)


def test_the_seed_alone_decides_the_result():
    one, two, other = (
        ensemble.ensemble(GROWTH, n=150_000, **keys).summary["outputs"]
        for keys in ({"workers": 1}, {"workers": 3}, {"seed": 1})
    )
    assert one == two != other


def test_draws_come_from_a_table_or_an_earlier_result(command, tmp_path):
    (tmp_path / "draws.csv").write_text("beta;gamma\n0,2;0,1\n0,6;0,2\n0,4;0,1\n")
    words = ("model=sir", "task=ensemble", "outputs.R0=r0()", "figures=false")
    first = command(*words, "draws=draws.csv")
    assert (first.summary["draws"], first.summary["outputs"]["R0"]["mean"]) == (3, pytest.approx(3))
    assert command(*words, f"draws={first.folder / 'results.nc'}").summary["outputs"] == first.summary["outputs"]
    (tmp_path / "draws.csv").write_text("BETA,Gamma\n0.2,0.1\n")
    assert command(*words, "draws=draws.csv").summary["outputs"]["R0"]["mean"] == pytest.approx(2)
    (tmp_path / "draws.csv").write_text("bta\n0.2\n")
    assert "Did you mean `beta`" in command(*words, "draws=draws.csv").stderr


def test_a_threshold_may_use_parameters_that_are_not_drawn():
    study = {"n": 64, "outputs": {"b": "beta"}, "uncertain": {"beta": [0.2, 0.4]}}
    (chance,) = ensemble.ensemble("sir", ensemble={"thresholds": {"b": "1.5 * gamma"}}, **study).summary["thresholds"]
    assert (chance["above"], chance["probability"]) == (pytest.approx(0.15), 1)
    with pytest.raises(ensemble.InputError, match="depends on beta, which is drawn"):
        ensemble.ensemble("sir", ensemble={"thresholds": {"b": "beta / 2"}}, **study)


def test_given_draws_say_what_they_leave_out(tmp_path):
    (file := tmp_path / "draws.csv").write_text("beta\n0.2\n0.3\n")
    assert "gamma does not vary" in ensemble.ensemble("sir", draws=file, uncertain={"gamma": [0.1, 0.2]}).warnings[0]
    assert not ensemble.ensemble("sir", draws=file).warnings
    assert "does not use `draws`" in ensemble.simulate("sir", draws=file).warnings[0]


def test_a_name_that_the_result_also_uses_is_kept_and_read_back(command):
    words = ("model=sir", "task=ensemble", "n=20", "figures=false", "outputs.statistics=2*beta", "outputs.beta=3*beta")
    first = command(*words)
    stored = xarray.load_dataset(first.folder / "results.nc")
    np.testing.assert_allclose([stored["statistics_"] / 2, stored["beta_"] / 3], [stored["beta"]] * 2)
    assert stored["statistics"].dims == ("output", "statistic")
    again = command(*words, f"draws={first.folder / 'results.nc'}")
    assert again.summary["outputs"]["beta"]["mean"] == first.summary["outputs"]["beta"]["mean"]
