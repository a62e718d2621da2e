import numpy as np
import pytest
import xarray
from matplotlib.figure import Figure
from scipy import stats
from scipy.integrate import solve_ivp

import ensemble
from ensemble.report.plots.fit_plots import Overlay, overlays
from ensemble.study import schema

INFLUENZA = {
    key: value for key, value in schema.read_study(schema.EXPERIMENTS["influenza_1978"]).items() if key != "task"
}
QUICK = {"n": 512, "fit": {"starts": 4, "max_steps": 100}}
DAYS = np.arange(1.0, 9)
LINE = np.array([3.1, 4.8, 7.4, 8.7, 11.2, 13.3, 14.6, 17.1])


def line(rate="a", **keys):
    """Fit x = x(0) + rate * t to LINE."""
    model = {"params": {"a": 1, "b": 1, "c": 1}, "states": {"x": 1}, "equations": {"x": rate}}
    given = {"data": {"values": {"t": DAYS.tolist(), "x": LINE.tolist()}}, "observe": {"x": {"model": "x", "sd": 0.5}}}
    return ensemble.fit(model, **QUICK | given | keys)


def warned(result, text):
    return any(text in warning for warning in result.warnings)


def test_influenza_posterior_and_its_forecast(command):
    fitted = command("experiment=influenza_1978")
    summary = fitted.summary
    fit, r0 = summary["fit"], summary["outputs"]["R0"]
    # The quantiles by quadrature, to about four Monte Carlo errors.
    assert [*fit["interval"]["beta"], fit["median"]["beta"]] == pytest.approx([1.655, 1.825, 1.735], abs=0.008)
    assert [*fit["interval"]["gamma"], fit["median"]["gamma"]] == pytest.approx([0.470, 0.617, 0.540], abs=0.007)
    assert [r0["q05"], r0["q50"], r0["q95"]] == pytest.approx([2.81, 3.20, 3.70], abs=0.045)
    assert fit["converged"]
    assert not summary["warnings"]
    assert {"observations.png", "pairs.png"} <= set(summary["files"])

    draws = fitted.folder / "results.nc"
    forecast = command("experiment=influenza_1978", "task=ensemble", f"draws={draws}", "figures=false").summary
    posterior = xarray.load_dataset(draws)
    assert forecast["outputs"]["R0"]["mean"] == pytest.approx(float((posterior.beta / posterior.gamma).mean()))


@pytest.mark.parametrize("high", [5, 1000])
def test_influenza_least_squares_however_vague_the_priors(high):
    keys = {"observe": {"in_bed": {"model": "I", "noise": "gaussian"}}, "outputs": {}}
    result = ensemble.fit(**INFLUENZA | QUICK | keys | {"uncertain": {"beta": [0, high], "gamma": [0, high]}})
    estimate = result.summary["fit"]["estimate"]
    assert (estimate["beta"], estimate["gamma"]) == pytest.approx((1.6692, 0.44345), rel=4e-5)
    assert result.summary["dt"] > 0.01
    assert result.summary["step_error"] < 1e-6


def test_a_linear_model_has_its_conjugate_posterior():
    prior = {"dist": "normal", "mean": 1, "sd": 0.5}
    result = line(uncertain={"x": prior, "a": prior}, n=16384, fit={})
    design = np.c_[np.ones(8), DAYS]
    covariance = np.linalg.inv(4 * design.T @ design + 4 * np.eye(2))
    mean = covariance @ (4 * design.T @ LINE + 4)
    assert list(result.summary["fit"]["estimate"].values()) == pytest.approx(mean, rel=1e-7)
    assert np.cov([result.data.x, result.data.a]) == pytest.approx(covariance, rel=0.08)
    *_, low, _, _, _, high = result.tables["observations"].rows[-1]
    predictive = stats.norm(design[-1] @ mean, np.sqrt(0.25 + design[-1] @ covariance @ design[-1]))
    assert (low, high) == pytest.approx(predictive.interval(0.9), abs=0.06)
    assert not result.warnings


def test_poisson_counts_have_their_conjugate_posterior_and_its_mode():
    result = line(
        data={"values": {"t": [0, 1, 3, 4], "x": [7, 8, None, 10]}},
        observe={"x": {"model": "x", "kind": "cumulative", "noise": "poisson"}},
        uncertain={"a": {"dist": "gamma", "shape": 2, "scale": 1}},
        n=16384,
        fit={},
    )
    fit, exact = result.summary["fit"], stats.gamma(2 + 3, scale=1 / (1 + 4))
    assert fit["estimate"]["a"] == pytest.approx(4 / 5, rel=1e-6)
    assert fit["interval"]["a"] == pytest.approx(exact.interval(0.9), rel=0.05)


@pytest.mark.parametrize("shape", [0.001, 0.01, 0.5])
def test_a_prior_that_is_infinite_at_zero_gives_the_mode_of_the_logarithm(shape):
    result = line(
        data={"values": {"t": [0, 4], "x": [7, 10]}},
        observe={"x": {"model": "x", "kind": "cumulative", "noise": "poisson"}},
        uncertain={"a": {"dist": "gamma", "shape": shape, "scale": 100}},
    )
    assert result.summary["fit"]["estimate"]["a"] == pytest.approx((shape + 3) / (0.01 + 4), rel=1e-5)


def test_a_vague_prior_on_the_overdispersion_leaves_it_to_the_data():
    counts, prior = [20, 75, 41, 98, 12, 55, 33, 66], {"dist": "gamma", "shape": 0.01, "scale": 100}
    result = line(
        "0 * a",
        data={"values": {"t": DAYS.tolist(), "x": counts}},
        observe={"x": {"model": "x", "overdispersion": prior}},
        uncertain={"x": [1, 200]},
    )
    grid = np.linspace(0.05, 1, 2000)
    likelihood = stats.nbinom.logpmf(np.c_[counts], 1 / grid, 1 / (1 + 50 * grid)).sum(axis=0)
    best = grid[np.argmax(likelihood + 0.01 * np.log(grid) - grid / 100)]
    assert result.summary["fit"]["estimate"] == pytest.approx({"x": 50, "x_overdispersion": best}, rel=2e-3)
    assert not warned(result, "too narrow")


def test_values_that_are_correlated_but_each_precise_can_be_told_apart():
    days = 50 + DAYS
    result = line(
        data={"values": {"t": days.tolist(), "x": (100 + 2 * days).tolist()}}, uncertain={"x": [0, 999], "a": [0, 9]}
    )
    assert np.corrcoef(result.data.x, result.data.a)[0, 1] < -0.995
    assert not warned(result, "told apart")


def test_counts_over_joined_intervals_are_drawn_at_the_usual_length():
    times, counts, figure = np.array([1.0, 2, 4]), np.array([5.0, 5, 10]), Figure(layout="constrained")
    overlays(figure, [Overlay("x", times, counts, np.array([1.0, 1, 2]), (times, counts))], None, "model")
    assert [drawn.get_ydata().tolist() for drawn in figure.axes[0].lines] == [[5, 5, 5]] * 2


def test_an_intervention_day_and_an_initial_value_come_back_from_several_columns():
    def rates(t, y):
        infection = (0.5 if t < 17.4 else 0.15) * y[0] * y[1] / 1e6
        return [-infection, infection - 0.1 * y[1]]

    days = np.array([0, 3, 4, 9, 12, 16, 19, 23, 30, 31, 40.0])
    S, I = solve_ivp(rates, (0, 40), [1e6 - 25, 25], t_eval=days, rtol=1e-11, atol=1e-8).y
    result = ensemble.fit(
        "sir",
        define={"day": 10},
        interventions=[{"param": "beta", "start": "day", "factor": 0.3}],
        data={"values": {"t": days.tolist(), "ill": [None, *I[1:]], "new": [None, *(-0.3 * np.diff(S))]}},
        observe={"ill": {"model": "I", "sd": 5}, "new": {"model": "0.3 * infection", "kind": "incidence", "sd": 5}},
        uncertain={"beta": [0.1, 1], "day": [5, 35], "I": [1, 100]},
        outputs={},
        **QUICK,
    )
    assert result.summary["fit"]["estimate"] == pytest.approx({"beta": 0.5, "day": 17.4, "I": 25}, rel=1e-4)


def test_the_step_does_not_cut_off_a_fast_rate_that_the_data_allow():
    result = line("a * (2 * t + 1 - x)", uncertain={"a": [1, 400]})
    assert result.summary["fit"]["interval"]["a"][1] > 340
    assert warned(result, "say little about a")


def test_a_model_without_a_finite_derivative_is_still_fitted():
    slope = DAYS @ (LINE - 1) / (DAYS @ DAYS)
    result = line("a + sqrt(max(-x * a, 0))", uncertain={"a": [0, 5]})
    assert result.summary["fit"]["estimate"]["a"] == pytest.approx(slope, rel=1e-6)


def test_the_seed_fixes_the_draws_and_leaves_numpy_alone():
    before = np.random.get_state()[1].copy()
    first, again, other = (line(uncertain={"a": [0, 5]}, seed=seed, fit={"max_steps": 20}) for seed in (0, 0, 1))
    assert (first.data.a == again.data.a).all()
    assert (first.data.a != other.data.a).all()
    assert (np.random.get_state()[1] == before).all()
    assert warned(first, "has not converged")


@pytest.mark.parametrize(
    ("rate", "keys", "text"),
    [
        ("a", {"uncertain": {"a": [0, 1.9]}}, "a sits on its prior's upper bound, 1.9"),
        ("a * b", {"uncertain": {"a": [0.5, 4], "b": [0.5, 4]}}, "a and b cannot be told apart"),
        ("a + b + c", {"uncertain": {name: [0, 2] for name in "abc"}}, "a, b, c cannot be told apart"),
        ("a^2", {"uncertain": {"a": [-3, 3]}, "fit": {"starts": 16, "max_steps": 300}}, "Other values fit"),
        ("a", {"uncertain": {"a": [0, 5]}, "n": 100}, "effective sample size is only 100"),
        ("a", {"uncertain": {"a": [0, 5]}, "observe": {"x": {"model": "x", "sd": 0.01}}}, "times as widely"),
        ("a", {"uncertain": {"a": [0, 5]}, "outputs": {"bad": "log(-a)"}}, "outputs are left out"),
    ],
)
def test_warnings(rate, keys, text):
    assert warned(line(rate, **keys), text)


@pytest.mark.parametrize(("first", "text"), [(0, "predicts none on 0 (50)"), (1, "starts at 1, but 50 were observed")])
def test_a_start_at_odds_with_the_first_count(first, text):
    data, observe = {"values": {"t": [0, 1, 2], "x": [50, 60, 70]}}, {"x": {"model": "x", "noise": "poisson"}}
    assert warned(line(data=data, observe=observe, initial={"x": first}, uncertain={"a": [0, 99]}), text)


def test_a_model_that_always_fails_says_why():
    with pytest.raises(ensemble.RunError, match=r"None of .* NaN"):
        line("log(-a)", uncertain={"a": [1, 2]}, fit={"starts": 1})


def test_simulate_matches_columns_by_name_and_gives_the_error():
    data = {"values": {"day": [1, 2, 4], "I": [9, 8, 7], "recovery": [1, None, 2], "note": ["a", "b", "c"]}}
    result = ensemble.simulate("sir", params={"beta": 0}, data=data)
    ill = 10 * np.exp(-0.1 * np.array([1, 2, 4]))
    errors = result.summary["errors"]
    assert errors["I"]["rmse"] == pytest.approx(np.sqrt(np.mean((ill - [9, 8, 7]) ** 2)))
    assert errors["recovery"]["bias"] == pytest.approx(np.mean([10 - ill[0] - 1, ill[1] - ill[2] - 2]))
    with pytest.raises(ensemble.InputError, match=r"observe\.COLUMN\.model=S\. The table has day, cases"):
        ensemble.simulate("sir", data={"values": {"day": [1], "cases": [2]}})


def test_the_two_city_fit_asks_for_its_files(command):
    finished = command("experiment=two_city_fit")
    assert finished.status == 2
    assert "data.surabaya=surabaya.csv data.gresik=gresik.csv" in finished.stderr


def test_fitted_rates_beat_those_of_the_thesis(command, real_files):
    words = ["experiment=two_city_fit", "figures=false"]
    words += [f"data.{city}={real_files / f'{city}_2020.csv'}" for city in ("surabaya", "gresik")]
    thesis = command(*words, "task=simulate").summary["errors"]
    fitted = command(*words, "fit.starts=2", "fit.max_steps=40", "n=256").summary["errors"]
    for name in ("surabaya_in_care", "gresik_in_care"):
        assert fitted[name]["rmse"] < thesis[name]["rmse"] / 3
