import jax.numpy as jnp
import numpy as np
import pytest

import ensemble
from ensemble import InputError, RunError

DECAY = {"params": {"k": 1.0}, "states": {"x": 1}, "equations": {"x": "-k * x"}, "time": {"end": 3}}


@pytest.mark.parametrize("rtol", [1e-6, 1e-8, 1e-10])
def test_auto_meets_rtol_without_wasting_steps(rtol):
    found = ensemble.evaluate(DECAY, {"k": [3.0]}, {"x": "final(x)"}, time={"rtol": rtol, "method": "rk4"})
    error = abs(found["x"].item() / np.exp(-9) - 1)
    assert rtol / 30 < error < 1.1 * rtol
    assert found.attrs["step_error"] == pytest.approx(error, rel=0.1)


def test_the_pilot_reaches_the_ends_of_the_ranges():
    def step(high):
        return ensemble.ensemble(
            "sir", n=2, uncertain={"beta": {"dist": "triangular", "low": 0.2, "mode": 0.2, "high": high}}
        ).summary["dt"]

    assert step(5) <= ensemble.evaluate("sir", {"beta": [5.0]}).attrs["dt"] * 1.3 < step(0.3)


def test_a_fast_rate_fails_with_a_given_step_and_works_with_auto():
    with pytest.raises(RunError, match=r"time\.dt"):
        ensemble.simulate("sir", params={"gamma": 50}, time={"dt": 0.5})
    found = ensemble.simulate("sir", params={"gamma": 50}, time={"method": "rk4"})
    assert found.summary["final"]["R"] == pytest.approx(10 / (1 - 0.3 * 0.99999 / 50), rel=1e-6)
    assert any("stiff" in warning for warning in found.warnings)


def test_a_given_step_gets_a_warning_and_then_a_failure():
    assert "misses time.rtol" in ensemble.simulate("sir", time={"dt": 2, "save_every": 10}).warnings[0]
    with pytest.raises(RunError, match=r"halving time\.dt = 1\.5"):
        ensemble.evaluate(DECAY, {}, {"x": "final(x)"}, dt=1.5)


def test_save_times_closer_than_the_step_do_not_hide_its_error():
    with pytest.raises(RunError, match=r"time\.dt"):
        ensemble.simulate(DECAY, params={"k": 2.5}, time={"dt": 3, "save_every": 1})


def test_steps_end_on_the_edges_of_a_window_written_with_abs():
    pulse = {"states": {"x": 1}, "equations": {"x": "-5 * x * (abs(t - 20.33) < 0.02)"}, "time": {"end": 1000}}
    assert ensemble.evaluate(pulse, {}, {"x": "final(x)"})["x"].item() == pytest.approx(np.exp(-0.2), rel=2e-6)


@pytest.mark.parametrize("end", [1000, 36500])
def test_a_pulse_whose_times_cannot_be_solved_for_is_not_missed(end):
    @ensemble.define_model(params={"k": 0.5}, states={"x": 1}, time={"end": end})
    def pulse(t, y, p):
        return [-p.k * y.x * (jnp.floor(t) == 101)]

    with pytest.raises(RunError, match="too inaccurate"):
        ensemble.evaluate(pulse, {}, {"x": "final(x)"}, dt=end / 97)


def test_a_forcing_whose_period_divides_the_step_is_seen():
    yearly = {"states": {"x": 0}, "equations": {"x": "1 + cos(2 * pi * t)"}, "time": {"end": 400}}
    assert ensemble.evaluate(yearly, {}, {"x": "final(x)"})["x"].item() == pytest.approx(400, rel=1e-6)
    with pytest.raises(RunError, match=r"time\.dt"):
        ensemble.evaluate(yearly, {}, {"x": "final(x)"}, dt=4)


def test_chaos_is_not_passed_off_as_a_result():
    lorenz = {"states": {"x": 1, "y": 1, "z": 1}, "equations": {"x": "10*(y-x)", "y": "x*(28-z)-y", "z": "x*y-8/3*z"}}
    with pytest.raises(RunError, match="chaotic"):
        ensemble.evaluate(lorenz, {}, {"x": "final(x)"}, t_end=100)


@pytest.mark.parametrize("text", ["final(S + I + R) - N", "final(S) + final(I) + final(R) - N"])
def test_an_output_that_is_zero_but_for_rounding_is_no_obstacle(text):
    with pytest.warns(UserWarning, match="outputs.lost is zero but for rounding"):
        found = ensemble.evaluate("sir", {"beta": np.linspace(0.2, 0.4, 9)}, {"lost": text, "peak": "max(I)"})
    assert np.abs(found["lost"]).max() < 1e-7 and found.attrs["steps"] < 100


def test_float32_warns_when_it_is_not_accurate_enough():
    study = {"params": {"N": 67e6}, "initial": {"I": 1}, "precision": "float32"}
    assert any("float32" in warning for warning in ensemble.simulate("sir", **study, time={"rtol": 1e-8}).warnings)
    loose = ensemble.simulate("sir", **study, time={"rtol": 1e-3})
    assert loose.warnings == []
    assert loose.summary["outputs"]["peak"] == pytest.approx(67e6 * (1 - (1 + np.log(3)) / 3), rel=1e-3)


@pytest.mark.parametrize(
    ("output", "message"),
    [
        ("I", "Write final"),
        ("at(I, 500)", "outside the run"),
        ("at(I, S)", "numbers and parameters only"),
        ("max(final(I))", "cannot stand inside"),
        ("total(I)", "takes a flow"),
        ("total(infektion)", "Did you mean `infection`"),
        ("peak(I)", "unknown function"),
    ],
)
def test_a_faulty_output_is_refused(output, message):
    with pytest.raises(InputError, match=f"outputs.*{message}"):
        ensemble.evaluate("sir", {}, {"y": output})
