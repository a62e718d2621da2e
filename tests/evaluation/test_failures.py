import numpy as np
import pytest

import ensemble
from ensemble import InputError, RunError

ROOT = {
    "params": {"a": 0.5, "b": 0.5},
    "states": {"x": 0},
    "equations": {"x": "sqrt(a) + b"},
    "time": {"end": 1},
    "uncertain": {"a": [-0.1, 0.9], "b": [0, 1]},
    "outputs": {"y": "final(x)"},
}
VACCINATION = {
    "params": {"doses": 50},
    "states": {"S": 100, "V": 0},
    "flows": {"vaccination": {"from": "S", "to": "V", "rate": "doses"}},
    "time": {"end": 10},
}


@pytest.mark.parametrize("engine", ["salib", "streaming"])
def test_a_nan_stops_sobol_with_the_count_a_draw_and_the_cause(engine):
    with pytest.raises(
        RunError, match=r"10\d of 1,024 runs failed. With a = -0\.\d+, b = .*`x` became NaN.*on_failure=drop"
    ):
        ensemble.sobol(ROOT, n=256, sobol={"engine": engine})


def test_dropping_removes_whole_base_points_and_warns_of_bias():
    salib, streaming = (
        ensemble.sobol(ROOT, n=1024, on_failure="drop", sobol={"engine": e}) for e in ("salib", "streaming")
    )
    np.testing.assert_allclose(salib.data["ST"], streaming.data["ST"], atol=1e-9)
    of_root = 0.9 / 2 - 0.9 * 4 / 9  # the variance of √a for a in (0, 0.9)
    np.testing.assert_allclose(salib.data["ST"][0, 0], of_root / (of_root + 1 / 12), atol=0.01)
    assert salib.summary["failed"] == streaming.summary["failed"] > 0
    assert "biases" in streaming.warnings[0]


def test_failed_draws_are_never_averaged_in():
    summary = ensemble.ensemble(ROOT, n=100_000, on_failure="drop").summary
    assert summary["failed"] == pytest.approx(10_000, abs=400)
    assert summary["outputs"]["y"]["mean"] == pytest.approx(2 / 3 * 0.9**0.5 + 0.5, abs=0.005)


@pytest.mark.parametrize("backend", ["simd", "xla"])
def test_a_negative_state_is_named_and_not_clipped(backend):
    with pytest.raises(RunError, match=r"`S` went negative by t = 2\.00"):
        ensemble.simulate(VACCINATION, backend=backend)


def test_a_state_that_dips_below_zero_and_recovers_still_fails():
    model = VACCINATION | {"flows": {"vaccination": {"from": "S", "to": "V", "rate": "doses * (1 - t / 5)"}}}
    with pytest.raises(RunError, match="`S` went negative"):
        ensemble.evaluate(model, {}, {"S": "final(S)"})


def test_rounding_noise_is_no_failure():
    final = ensemble.simulate(VACCINATION, time={"end": 2, "dt": 0.003}).summary["final"]
    assert final == pytest.approx({"S": 0, "V": 100}, abs=1e-10)


@pytest.mark.parametrize("output", ["log(final(x) - 1)", "max(log(x - 0.5 * t - b * t)) > 0"])
def test_an_undefined_output_is_a_failure_even_behind_a_comparison(output):
    with pytest.warns(UserWarning, match="1 of 2 runs failed"):
        found = ensemble.evaluate(ROOT, {"a": [0.01, 4.0]}, {"y": output}, on_failure="drop")
    assert np.isnan(found["y"]).values.tolist() == [True, False]


def test_a_model_too_stiff_for_any_step_says_so():
    with pytest.raises(RunError, match="too stiff"):
        ensemble.simulate("sir", params={"gamma": 1e7}, time={"method": "rk4"})


def test_a_normal_rate_gets_told_of_low_zero():
    found = ensemble.ensemble(
        "sir", n=100, on_failure="drop", uncertain={"gamma": {"dist": "normal", "mean": 0.1, "sd": 0.05}}
    )
    assert "`low: 0`" in found.warnings[0]


def test_too_many_trajectories_are_refused_with_the_size_and_the_alternative():
    with pytest.raises(InputError, match=r"10,000,000 trajectories would need 27\.3 GB.*task=ensemble"):
        ensemble.evaluate("sir", {"beta": np.broadcast_to(0.3, 10**7)}, t_end=365, over_time=["I"])


def test_evaluate_refuses_a_distribution_that_it_would_not_draw_from():
    with pytest.raises(InputError, match="uncertain: evaluate runs the given draws only"):
        ensemble.evaluate("sir", {"beta": [0.3]}, uncertain={"gamma": [0.2, 0.3]})


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_evaluate_refuses_a_draw_that_is_not_finite(bad):
    with pytest.raises(InputError, match="beta holds NaN or infinity"):
        ensemble.evaluate("sir", {"beta": np.where(np.arange(5000) == 1234, bad, 0.3)})
