"""Windows, pulses and thresholds: the cases that are built to fool an error estimate."""

import numpy as np
import pytest
from scipy.integrate import quad

import ensemble
from tests.solve.methods.problems import (
    ADAPTIVE,
    METHODS,
    ONE_ON_EACH,
    assert_within,
    each_method,
    equations,
    quick_with,
    scipy,
)

X = {"x": "final(x)"}


def epidemic(end, params, states, **flows):
    keys = ("from", "to", "rate")
    return {
        "params": {"beta": 0.3, "gamma": 0.1, "N": 1e6} | params,
        "states": {"S": "N - I", "I": 10, "R": 0} | states,
        "infected": ["I"],
        "flows": {
            name: {key: part for key, part in zip(keys, flow, strict=True) if part}
            for name, flow in (
                {"infection": ("S", "I", "beta * S * I / N"), "recovery": ("I", "R", "gamma * I")} | flows
            ).items()
        },
        "time": {"end": end},
    }


WINDOW = equations(3650, {"v": 0}, x=(1, "-(v + 1e-4) * x"))
WINDOWS = {
    "intervention": (WINDOW, [{"param": "v", "start": 100, "end": 101, "value": "-log(0.2)"}]),
    "where": (equations(3650, x=(1, "-(where(100 < t < 101, -log(0.2), 0) + 1e-4) * x")), []),
}


@pytest.mark.parametrize("written", WINDOWS)
@pytest.mark.parametrize("method", METHODS)
def test_a_window_of_one_day_in_ten_years(written, method):
    model, interventions = WINDOWS[written]
    found = ensemble.evaluate(model, {}, X, interventions=interventions, time={"method": method})
    assert_within(found, {"x": 0.2 * np.exp(-0.365)}, 1.1e-6)


@pytest.mark.parametrize("written", WINDOWS)
def test_a_given_step_that_is_too_long_for_the_window_is_reported(written):
    model, interventions = WINDOWS[written]
    with pytest.raises(ensemble.RunError, match=r"too inaccurate.*time\.dt = 25"):
        ensemble.evaluate(model, {}, X, interventions=interventions, dt=25)


IMPORTING = (None, "I", "10 * exp(-(t - 365)^2 / (2 * 0.01^2)) / (0.01 * sqrt(2 * pi))")


@quick_with("taylor", "rk4", methods=METHODS)
def test_a_narrow_pulse_of_imports_starts_an_epidemic(method):
    model, rtol = epidemic(3650, {"N": 1e5}, {"I": 0}, importing=IMPORTING), 1e-4 if method == "rk4" else 1e-6
    outputs = {"imported": "total(importing)", "peak": "max(I)"}
    found = ensemble.evaluate(model, {}, outputs, time={"method": method, "rtol": rtol})
    assert_within(found, {"imported": 10, "peak": 30_056.26}, 1.2 * rtol)


@pytest.mark.parametrize("pulse", ["exp(-((t - day) / 0.01)^2)", "2^(-((t - day) / 0.01)^2 / log(2))"])
@pytest.mark.parametrize("method", ADAPTIVE)
def test_a_pulse_is_found_on_any_day(pulse, method):
    days = {"day": np.linspace(10, 990, 20_000)}
    found = ensemble.evaluate(equations(1000, {"day": 1}, x=(0, pulse)), days, X, time={"method": method})
    assert_within(found, {"x": 0.01 * np.sqrt(np.pi)}, 2e-6)


RATIONAL = {  # a shape in u, and its integral
    "1 / (1 + u^2)": np.arctan,
    "(1 + u^2)^(-1.5)": lambda u: u / np.hypot(1, u),
    "2 / (2 * (1 + u^2)^2)": lambda u: (np.arctan(u) + u / (1 + u * u)) / 2,
    "1 / (1 + u^8)": lambda u: np.sign(u) * np.pi / 8 / np.sin(np.pi / 8),  # to rounding, so far from the pulse
}


@pytest.mark.parametrize("shape", RATIONAL)
@quick_with("runge_kutta", methods=ADAPTIVE)
def test_a_rational_pulse_is_found_on_any_day(shape, method):
    day, area = np.linspace(10, 990, 2000), RATIONAL[shape]
    model = equations(1000, {"day": 1}, x=(1, shape.replace("u", "((t - day) / 0.01)")))
    found = ensemble.evaluate(model, {"day": day}, X, time={"method": method})
    exact = 1 + 0.01 * (area((1000 - day) / 0.01) - area(-day / 0.01))  # a missed pulse is an error of 0.02
    assert_within(found, {"x": exact}, 5e-6 if method == "stiff" else 2e-6)


@quick_with("taylor", methods=ADAPTIVE)
def test_a_divisor_may_pass_through_zero_where_it_is_not_used(method):
    model = equations(10, x=(0, "where(t > 5, 1 / (t - 4)^2 + 1 / (t - 4)^20 + 2 * t / (t^2 - 9), 0)"))
    found = ensemble.evaluate(model, {}, X, time={"method": method})
    assert_within(found, {"x": 5 / 6 + 1 / 19 + np.log(91 / 16)}, 1e-6)


def test_a_pulse_on_a_state_that_counts_the_time_is_found():
    model = equations(1000, clock=(0, "1"), x=(0, "exp(-((clock - 345) / 2)^2)"))
    assert_within(ensemble.evaluate(model, {}, X), {"x": 2 * np.sqrt(np.pi)}, 1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_threshold_that_is_only_grazed_is_met_each_time(method):
    gap = 10.0 ** -np.arange(1, 6)
    model = equations(30, {"gap": 1}, s=(0, "c"), c=(1, "-s"), x=(0, "s > 1 - gap"))
    found = ensemble.evaluate(model, {"gap": gap}, X, time={"method": method})
    assert_within(found, {"x": 10 * np.arccos(1 - gap)}, 1.2e-6)


@quick_with("taylor", methods=METHODS)
def test_floors_and_remainders_of_the_time(method):
    model = equations(700, a=(0, "floor(t)"), b=(0, "t % 7 < 5"), c=(0, "sin(2 * pi * t / 7) > 0.99"))
    outputs = {"a": "final(a)", "b": "final(b)", "c": "final(c)", "tooth": "max(t % 3)"}
    found = ensemble.evaluate(model, {}, outputs, time={"method": method})
    assert_within(found, {"a": 699 * 350, "b": 500, "c": 700 * np.arccos(0.99) / np.pi, "tooth": 3}, 1e-6)


@each_method(elsewhere=ONE_ON_EACH)
def test_two_surfaces_are_slid_along_at_once(method, backend):
    """a is on its surface from t = 1, above it for 2/3 of the time. b follows at `meets`, above it for 7/12."""
    model = equations(
        5, a=(1, "where(a > 0, -1, 2)"), b=(2, "where(b > 0, -1, 1) + where(a > 0, 0, 0.5)"), x=(0, "(a > 0) + (b > 0)")
    )
    meets = 1 + 1.2 * ((b := np.linspace(1, 4, 31)) - 1)
    found = ensemble.evaluate(model, {"b": b}, X, time={"method": method}, backend=backend)
    assert_within(found, {"x": 1 + 4 * 2 / 3 + meets + (5 - meets) * 7 / 12}, 1e-6)
    assert found.attrs["steps"] < 120


@quick_with("taylor", "stiff", methods=METHODS)
def test_doses_are_given_until_none_are_left_to_take_them(method):
    model = epidemic(365, {"beta": 0.2}, {"V": 0}, vaccination=("S", "V", "where(S > 0, 5000, 0)"))
    outputs = {"vaccinated": "final(V)", "cases": "total(infection)", "empty": "argmax(V)"}
    found = ensemble.evaluate(model, {}, outputs, time={"method": method})
    assert [found[name].item() for name in outputs] == pytest.approx([988_834, 11_156, 197.77], rel=5e-5)


@quick_with("taylor", "runge_kutta")
def test_a_solution_comes_to_rest_on_a_switch_in_few_steps(method):
    infection = ("S", "I", "beta * where(I > 20000, 0.4, 1) * S * I / N")
    model = epidemic(4000, {}, {}, infection=infection, waning=("R", "S", "R / 180"))
    found = ensemble.evaluate(model, {}, {"S": "final(S)", "I": "final(I)"}, time={"method": method})
    assert_within(found, {"S": 620_000, "I": 20_000}, 1e-6)
    assert found.attrs["steps"] < 300


@quick_with("auto", methods=["auto", "runge_kutta", "stiff"])
def test_roots_and_hill_terms_that_start_at_zero(method):
    power = np.array([0.5, 1, 2, 2.5, 4])
    model = equations(10, {"n": 2}, c=(0, "1"), x=(0, "c^n / (2^n + c^n) + sqrt(c)"))
    exact = [quad(lambda c, n=n: c**n / (2**n + c**n) + c**0.5, 0, 10, epsrel=1e-11)[0] for n in power]
    assert_within(ensemble.evaluate(model, {"n": power}, X, time={"method": method}), {"x": exact}, 1e-6)


def test_a_term_whose_whole_series_is_zero_at_the_start_is_not_dropped():
    model = equations(100, c=(0, "1"), x=(0, "c^12 / (2^12 + c^12)"))
    exact = 100 - 2 * (np.pi / 12) / np.sin(np.pi / 12)
    assert_within(ensemble.evaluate(model, {}, X, time={"method": "taylor"}), {"x": exact}, 1e-6)


@quick_with("auto", methods=["auto", "stiff"])
def test_a_guarded_root_drains_to_zero(method):
    model = equations(4, level=(1, "-sqrt(max(level, 0))"), x=(0, "level"))
    assert_within(ensemble.evaluate(model, {}, X, time={"method": method}), {"x": 2 / 3}, 1e-6)


@quick_with("auto", methods=["auto", *ADAPTIVE])
def test_a_root_is_not_continued_through_zero(method):
    model = equations(4 * np.pi, a=(0, "sqrt((t - 5)^2)"), b=(0, "sqrt(cos(t)^2)"))
    found = ensemble.evaluate(model, {}, {"a": "final(a)", "b": "final(b)"}, time={"method": method})
    assert_within(found, {"a": (25 + (4 * np.pi - 5) ** 2) / 2, "b": 8}, 1e-6)


@pytest.mark.parametrize("lost", ["max(S + I + R - N)", "integral(S + I + R - N)"])
@quick_with("taylor")
def test_an_output_that_is_zero_but_for_rounding_costs_no_steps(lost, method):
    with pytest.warns(UserWarning) as caught:
        found = ensemble.evaluate("sir", {"beta": np.linspace(0.2, 0.4, 9)}, {"lost": lost}, time={"method": method})
    assert any("outputs.lost is zero but for rounding" in str(warning.message) for warning in caught)
    assert np.abs(found["lost"]).max() < 1e-4 and found.attrs["steps"] < 400


THRESHOLD = epidemic(
    365,
    {"h": 0.02, "stay": 8, "limit": 2400, "cut": 0.6},
    {"H": 0},
    infection=("S", "I", "beta * where(H > limit, 1 - cut, 1) * S * I / N"),
    admission=("I", "H", "h * gamma * I"),
    recovery=("I", "R", "(1 - h) * gamma * I"),
    discharge=("H", "R", "H / stay"),
)


@quick_with("taylor", methods=METHODS)
def test_derivatives_follow_the_time_of_a_switch(method):
    found = ensemble.local(THRESHOLD, outputs={"peak": "max(H)"}, time={"method": method, "rtol": 1e-4})
    expected = {"limit": 0.5587, "beta": 0.7432, "gamma": -0.3050, "h": 0.4413, "stay": 0.4382, "cut": -0.2072}
    elasticities = found.summary["local"]["peak"]["elasticity"]
    assert {name: elasticities[name] for name in expected} == pytest.approx(expected, abs=2e-4)


@quick_with("auto", methods=["auto", "rk4", "runge_kutta", "stiff"])
def test_a_small_derivative_of_a_peak_is_right_at_its_own_scale(method):
    found = ensemble.local("sir", outputs={"peak": "max(I)"}, time={"method": method})
    assert found.summary["local"]["peak"]["derivative"]["I"] == pytest.approx(1e6 / (3 * 999_990), rel=1e-4)


def windowed_by_scipy(beta, day, length, cap):
    def rates(t, y, beta):
        return [beta * min(y[0], cap) * (1 - y[0]) - t * y[0] / 50, y[0]]

    def turn(t, y, beta):
        return rates(t, y, beta)[0]

    y = scipy(rates, (0, day), [0.01, 0], args=[beta]).y[:, -1]
    y = scipy(rates, (day, day + length), y, args=[beta / 2]).y[:, -1]
    late = scipy(rates, (day + length, 20), y, args=[beta], events=turn)
    return np.array([late.y_events[0][0, 0], late.t_events[0][0], late.y[1, -1]])


@each_method(elsewhere=ONE_ON_EACH)
def test_derivatives_through_a_window_a_kink_and_a_peak_equal_differences(method, backend):
    point = {"beta": 1.0, "day": 1.5, "length": 2.0, "cap": 0.3}
    found = ensemble.local(
        equations(20, point, x=(0.01, "beta * min(x, cap) * (1 - x) - t * x / 50")),
        outputs={"peak": "max(x)", "when": "argmax(x)", "days": "integral(x)"},
        interventions=[{"param": "beta", "start": "day", "end": "day + length", "factor": 0.5}],
        time={"method": method},
        backend=backend,
    ).summary["local"]
    for name, value in point.items():
        up, down = (windowed_by_scipy(**point | {name: value + shift}) for shift in (1e-4, -1e-4))
        assert [each["derivative"][name] for each in found.values()] == pytest.approx((up - down) / 2e-4, rel=1e-4)
