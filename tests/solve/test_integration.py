import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import ensemble
from ensemble import InputError
from ensemble.evaluation.evaluator import Evaluator
from ensemble.evaluation.plan import Plan
from ensemble.model.scenario import Scenario
from ensemble.solve.backends.backend import Backend
from ensemble.solve.program import Grid

BACKENDS = pytest.mark.parametrize("backend", ["simd", "xla"])
LOGISTIC = {"params": {"r": 1.0}, "states": {"x": 0.1}, "equations": {"x": "r * x * (1 - x)"}}
DECAY = {
    "params": {"k": 0.1, "rate": "2 * k"},
    "states": {"x": 1},
    "equations": {"x": "-rate * x"},
    "time": {"end": 10},
}
LOCKDOWN = {"define": {"day": 20.3}, "interventions": [{"param": "beta", "start": "day", "end": 41.7, "factor": 0.4}]}


def evaluator(model, outputs, end, dt, backend="simd", drawn=(), **keys):
    plan = Plan.of(Scenario.of(ensemble.load_model(model), **keys), outputs, drawn)
    return Evaluator(plan, Grid.regular(end, dt), Backend(backend))


def fitted_order(model, output, end, exact, steps, backend, **keys):
    found = [evaluator(model, {"y": output}, end, dt, backend, **keys).on_host({}).outputs[0, 0] for dt in steps]
    return np.polyfit(np.log(steps), np.log(np.abs(np.array(found) - exact)), 1)[0]


def sir_with_lockdown(day, end):
    x = [999_990, 10]
    for start, stop, beta in ((0, day, 0.3), (day, 41.7, 0.12), (41.7, end, 0.3)):

        def field(t, x, beta=beta):
            return -beta * x[0] * x[1] / 1e6, beta * x[0] * x[1] / 1e6 - 0.1 * x[1]

        x = solve_ivp(field, (start, stop), x, "DOP853", rtol=1e-13, atol=1e-12).y[:, -1]
    return x[1]


@BACKENDS
def test_the_order_of_convergence_is_four(backend):
    exact = 1 / (1 + 9 * np.exp(-4))
    assert fitted_order(LOGISTIC, "final(x)", 4, exact, [0.2, 0.1, 0.05, 0.025], backend) == pytest.approx(4, abs=0.1)


@BACKENDS
def test_a_switch_between_steps_keeps_the_order(backend):
    order = fitted_order("sir", "final(I)", 50, sir_with_lockdown(20.3, 50), [1, 0.5, 0.25, 0.125], backend, **LOCKDOWN)
    assert order == pytest.approx(4, abs=0.15)


@pytest.mark.parametrize("test", ["t < 1.03", "t <= 1.03", "2.06 > 2 * t", "t - 1.03 < 0"])
def test_a_comparison_with_the_time_keeps_the_order(test):
    model = LOGISTIC | {"equations": {"x": f"where({test}, 1, 0.5) * x * (1 - x)"}}
    exact = 1 / (1 + 9 * np.exp(-1.03 - 0.5 * 2.97))
    assert fitted_order(model, "final(x)", 4, exact, [0.2, 0.1, 0.05, 0.025], "simd") == pytest.approx(4, abs=0.2)


@BACKENDS
@pytest.mark.parametrize("day", [20.3, 20.0])
def test_the_gradient_in_the_start_day_matches_differences(backend, day):
    run = evaluator("sir", {"I": "final(I)"}, 50, 0.25, backend, ("day",), **LOCKDOWN)
    expected = (sir_with_lockdown(day + 1e-4, 50) - sir_with_lockdown(day - 1e-4, 50)) / 2e-4
    assert run.derivatives({"day": day}, ["day"])[1].outputs[0, 0] == pytest.approx(expected, rel=1e-5)


def test_switches_on_one_day_get_their_own_gradients():
    windows = [{"param": "rate", "start": "a", "factor": 2}, {"param": "k", "start": "b", "factor": 1}]
    run = evaluator(DECAY, {"y": "log(final(x))"}, 10, 0.05, define={"a": 4, "b": 4}, interventions=windows)
    np.testing.assert_allclose(run.derivatives({}, ["a", "b", "rate"])[1].outputs[0], [0.2, 0, -16], atol=1e-6)


def test_a_longer_run_passes_through_the_same_states():
    short, long = (evaluator("sir", {"I": "at(I, 50)"}, end, 0.5, **LOCKDOWN).on_host({}).outputs for end in (100, 400))
    assert short == long


def test_each_draw_has_its_own_window_whatever_its_neighbours():
    days = np.random.default_rng(0).uniform(0, 41, 37)
    run = evaluator("sir", {"I": "final(I)"}, 50, 0.25, drawn=("day",), **LOCKDOWN)
    together = run.on_host({"day": days}).outputs[0]
    np.testing.assert_allclose(together[:3], [sir_with_lockdown(day, 50) for day in days[:3]], rtol=1e-6)
    np.testing.assert_array_equal(together, [run.on_host({"day": day[None]}).outputs[0, 0] for day in days])


@given(st.lists(st.floats(-1, 12), min_size=4, max_size=4))
def test_windows_overlap_in_their_order_and_derived_values_follow(times):
    (a, b), (c, d) = sorted(times[:2]), sorted(times[2:])
    windows = [{"param": "k", "start": a, "end": b, "value": 0.3}, {"param": "k", "start": c, "end": d, "factor": 0.5}]
    found = evaluator(DECAY, {"y": "integral(rate)"}, 10, 0.5, interventions=windows).on_host({}).outputs[0, 0]
    edges = np.sort(np.clip([0, a, b, c, d, 10], 0, 10))
    t = (edges[1:] + edges[:-1]) / 2
    rates = 2 * np.where((a <= t) & (t < b), 0.3, 0.1) * np.where((c <= t) & (t < d), 0.5, 1)
    assert found == pytest.approx(rates @ np.diff(edges), rel=1e-12)


@BACKENDS
def test_peaks_lie_between_steps(backend):
    spring = {"params": {"w": 1.0}, "states": {"x": 0, "v": "w"}, "equations": {"x": "v", "v": "-w^2 * x"}}
    w = np.linspace(0.9, 1.1, 41)
    outputs = {
        "top": "max(x)",
        "when": "argmax(x)",
        "bottom": "min(x + 3)",
        "first": "argmax(v^2)",
        "last": "argmax(t)",
    }
    top, when, bottom, first, last = evaluator(spring, outputs, 6, 0.1, backend).on_host({"w": w}).outputs
    np.testing.assert_allclose([top, when, bottom], [w * 0 + 1, np.pi / 2 / w, w * 0 + 2], rtol=1e-5)
    assert (first == 0).all() and (last == 6).all()


def test_the_highest_of_nearly_equal_peaks_is_found():
    wave = {"states": {"x": 0}, "equations": {"x": "cos(t) - 1e-5 * (t - 14)"}}
    assert evaluator(wave, {"when": "argmax(x)"}, 30, 0.3).on_host({}).outputs[0, 0] == pytest.approx(
        4.5 * np.pi, abs=1e-3
    )


def test_a_flow_peaks_just_before_a_lockdown_and_not_before_one_from_the_start():
    def peak(start):
        windows = [{"param": "beta", "start": start, "factor": 0.1}]
        outputs = {"top": "max(infection)", "when": "argmax(infection)", "then": f"at(S * I / N, {start})"}
        return evaluator("sir", outputs, 100, 0.5, interventions=windows).on_host({}).outputs[:, 0]

    (top, when, contacts), (first, _, initial) = peak(20.3), peak(0)
    assert (top, when, first) == pytest.approx((0.3 * contacts, 20.3, 0.03 * initial), rel=1e-12)


def test_a_run_ends_at_its_end():
    final = ensemble.simulate(DECAY, time={"end": 10.3, "dt": 0.5, "rtol": 1e-4}).summary["final"]
    assert final["x"] == pytest.approx(np.exp(-2.06), rel=1e-5)


def test_a_total_is_what_went_through_the_flow():
    found = ensemble.evaluate("sir", {"beta": [0.2, 0.5]}, {"flow": "total(infection)", "fall": "at(S, 0) - final(S)"})
    np.testing.assert_allclose(found["flow"], found["fall"], rtol=1e-12)


@given(st.floats(0.1, 50), st.floats(0.01, 3), st.lists(st.floats(0, 1), max_size=5))
def test_a_grid_lands_on_its_save_times_and_halves_every_step(end, dt, shares):
    times = np.unique(np.array(shares) * end)
    grid = Grid.regular(end, dt, times)
    assert grid.edges[-1] == end and np.diff(grid.edges).max() <= dt * (1 + 1e-8)
    np.testing.assert_array_equal([grid.save_times, grid.halved().save_times], [times, times])
    assert np.diff(grid.halved().edges).max() == pytest.approx(np.diff(grid.edges).max() / 2)


@pytest.mark.parametrize(
    ("window", "message"),
    [
        ({"start": 5, "end": 2, "factor": 1}, "interventions.0: ends at 2, before it starts at 5"),
        ({"start": "100 * k", "end": 15, "factor": 1}, "in some draws the window on rate ends before it starts"),
        ({"factor": 1, "value": 2}, "either `factor`"),
        ({"param": "x", "factor": 1}, "unknown parameter `x`"),
    ],
)
def test_a_faulty_window_is_refused(window, message):
    with pytest.raises(InputError, match=message):
        ensemble.evaluate(DECAY, {"k": [0.1, 0.2]}, {"x": "final(x)"}, interventions=[{"param": "rate"} | window])


@pytest.mark.parametrize(
    "window", [{"factor": "where(I > 100, 0.2, 1)"}, {"factor": "1 + t"}, {"start": "I > 100", "value": 0}]
)
def test_a_window_cannot_follow_the_run(window):
    with pytest.raises(ensemble.InputError, match="fixed before the run"):
        ensemble.simulate("sir", interventions=[{"param": "beta", **window}])


def test_a_window_that_no_rate_sees_gets_a_warning():
    study = {"define": {"seed": 10}, "initial": {"I": "seed"}, "interventions": [{"param": "seed", "factor": 5}]}
    assert "No rate uses seed" in ensemble.simulate("sir", **study).warnings[0]
