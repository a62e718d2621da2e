"""Triggers, repeats, moves and tables, against SciPy's events and values that were worked out separately."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest

import ensemble
from ensemble import Flow, define_model
from ensemble.errors import RunError
from tests.evaluation.policy_reference import SIR, sir, solve, time_closed

exhaustive = pytest.mark.exhaustive
MILLION = {"params": {"N": 1e6}, "initial": {"I": 10}}
CASES = {"cases": "total(infection)"}


def outputs_of(model=SIR, end=200, outputs=CASES, time=None, **keys):
    found = ensemble.evaluate(model, {}, outputs, t_end=end, time=time, **keys)
    return {name: found[name].item() for name in outputs}


def test_the_first_day_over_a_limit():
    flows = SIR["flows"] | {
        "admission": {"from": "I", "to": "H", "rate": "0.02 * gamma * I"},
        "recovery": {"from": "I", "to": "R", "rate": "0.98 * gamma * I"},
        "discharge": {"from": "H", "to": "R", "rate": "H / 8"},
    }
    model = SIR | {"states": SIR["states"] | {"H": 0}, "flows": flows}
    outputs = {"day": "first(H > limit)", "late": "day > 30", "or_else": "first(H > limit, 999)"}
    with pytest.warns(UserWarning, match="(day|late) is undefined in 1 of 2 draws"):
        found = ensemble.evaluate(model, {"limit": [3500, 5000]}, outputs, t_end=365, define={"limit": 1}, **MILLION)
    assert found["day"].values == pytest.approx([61.8607, np.nan], abs=1e-4, nan_ok=True)
    assert found["late"].values == pytest.approx([1, np.nan], nan_ok=True)
    assert found["or_else"].values == pytest.approx([61.8607, 999], abs=1e-4)
    assert found.attrs["failed"] == 0


def test_one_pulse_of_vaccination():
    pulse = {"move": "0.5 * S", "from": "S", "to": "R", "start": 2}
    found = outputs_of(end=45, outputs={"peak": "max(I)"}, params={"beta": 1.2, "N": 100}, interventions=[pulse])
    assert found["peak"] == pytest.approx(31.2947, abs=1e-4)


@pytest.mark.parametrize("repeats", [True, pytest.param(False, marks=exhaustive)])
def test_term_time(repeats):
    term = "term" if repeats else "where(t % 365 < 280, 1, -1)"
    model = {
        "params": {"gamma": "1/13", "mu": "1/(50*365)", "term": 1},
        "states": {"S": "1/17", "I": 1e-4, "R": "1 - S - I"},
        "infected": ["I"],
        "flows": SIR["flows"]
        | {"infection": {"from": "S", "to": "I", "rate": f"17/13 * (1 + 0.25 * {term}) * S * I"}}
        | {"birth": {"to": "S", "rate": "mu"}}
        | {f"d{state}": {"from": state, "rate": f"mu * {state}"} for state in "SIR"},
    }
    holidays = [{"param": "term", "start": 280, "end": 365, "every": 365, "value": -1}] * repeats
    found = outputs_of(model, 3650, {"peak": "max(I)", **CASES}, interventions=holidays)
    assert found == pytest.approx({"peak": 0.0042705, "cases": 0.190766}, rel=1.5e-5)


@pytest.mark.parametrize("time", [{}, {"dt": 0.25}])
def test_a_rate_from_a_table(time):
    inputs = {"mobility": {"times": [0, 30, 60, 120], "values": [1, 1, 0.4, 0.8]}}
    found = outputs_of(inputs=inputs, params={"N": 1e6, "beta": "0.3 * mobility"}, initial={"I": 10}, time=time)
    assert found["cases"] == pytest.approx(782_792, abs=1)


def test_rt_follows_the_state_and_the_interventions():
    outputs = {"rt": "at(rt(), 60)", "turn": "first(rt() < 1)", "peak": "argmax(I)"}
    found = outputs_of(outputs=outputs, interventions=[{"param": "beta", "start": 40, "factor": 0.5}], **MILLION)
    assert found["rt"] == pytest.approx(1.26618, abs=1e-5)
    assert found["turn"] == pytest.approx(found["peak"], rel=1e-5)


# One policy with everything in it, whose numbers are drawn.
RANGES = {
    "high": (15, 80),
    "low": (3, 12),
    "strength": (0.05, 0.3),
    "first_dose": (0, 40),
    "gap": (25, 70),
    "share": (0, 0.1),
    "holiday": (5, 30),
    "dip": (0.6, 1.2),
    "seeds": (0, 30),
}
POLICY = {
    "define": {name: (low + high) / 2 for name, (low, high) in RANGES.items()},
    "inputs": {"mobility": {"times": [10, 50, 120], "values": [1, "dip", 1.1]}},
    "params": {"beta": "0.3 * mobility"},
    "interventions": [
        {"param": "beta", "when": "I > high", "until": "I < low", "factor": "strength"},
        {"param": "beta", "start": "holiday", "end": "holiday + 9", "every": 45, "factor": 0.7},
        {"move": "share * S", "from": "S", "to": "R", "start": "first_dose", "every": "gap"},
        {"move": "seeds", "to": "I", "start": 100},
    ],
}
OUTPUTS = CASES | {"left": "final(S)", "day": "first(I > high, 200)", "closed": "duration(beta < 0.11 * mobility)"}


def expected(high, low, strength, first_dose, gap, share, holiday, dip, seeds, start=0.0):
    def beta(t, closed):
        is_holiday = t >= holiday and (t - holiday) % 45 < 9
        return (
            0.3 * np.interp(t, [10, 50, 120], [1, dip, 1.1]) * (strength if closed else 1) * (0.7 if is_holiday else 1)
        )

    jumps = [(t, lambda y: y + share * y[0] * np.array([-1, 0, 1, 0])) for t in np.arange(first_dose, 200, gap)]
    jumps += [(100, lambda y: y + np.array([0, seeds, 0, 0]))]
    jumps += [(t, None) for t in (10, 50, 120, *np.arange(holiday, 200, 45), *np.arange(holiday + 9, 200, 45))]
    y, turns = solve(functools.partial(sir, beta=beta), [999, 1, 0, 0], 200, high, low, jumps, start)
    return np.array([y[3], y[0], [*turns, 200][0], time_closed(turns, 200)])


@functools.cache
def random_policies(start=0.0):
    random = np.random.default_rng(5)
    draws = {name: random.uniform(*bounds, 12) for name, bounds in RANGES.items()}
    return draws, np.transpose([expected(*row, start) for row in zip(*draws.values(), strict=True)])


def assert_matches_scipy(model=SIR, tolerance=1e-5, start=0.0, time=None, **keys):
    draws, exact = random_policies(start)
    found = ensemble.evaluate(model, draws, OUTPUTS, t_end=200, time={"start": start, **(time or {})}, **POLICY, **keys)
    for name, row in zip(OUTPUTS, exact, strict=True):
        np.testing.assert_allclose(found[name], row, 0, tolerance * row.max(), err_msg=name)
    return found.attrs


@pytest.mark.parametrize("start", [0.0, 57.5, pytest.param(-20.0, marks=exhaustive)])
def test_random_policies_match_scipy(start):
    assert_matches_scipy(start=start)


@exhaustive
@pytest.mark.parametrize("method", ["rk4", "taylor", "runge_kutta", "stiff"])
@pytest.mark.parametrize("backend", ["simd", "xla", "cuda"])
def test_every_method_and_back_end(method, backend, monkeypatch):
    if backend == "cuda":
        monkeypatch.setenv("ENSEMBLE_SIMULATE_GPU", "1")
    used = assert_matches_scipy(time={"method": method}, backend=backend)
    assert (used["method"], used["backend"]) == (method, backend)


@exhaustive
def test_float32():
    assert_matches_scipy(tolerance=2e-3, time={"rtol": 1e-3}, precision="float32")


@exhaustive
def test_a_python_model_with_no_graph():
    @define_model(params=SIR["params"], states=SIR["states"], infected=["I"])
    def model(t, y, p):
        share = jnp.tan(jnp.arctan(y.I / p.N))
        return {"infection": Flow("S", "I", p.beta * y.S * share), "recovery": Flow("I", "R", p.gamma * y.I)}

    assert assert_matches_scipy(model)["backend"] == "xla"


@exhaustive
def test_derivatives_in_every_number_of_a_policy():
    found = ensemble.local(SIR, outputs=OUTPUTS, time={"end": 200}, **POLICY).summary["local"]
    point = POLICY["define"]
    for name, value in point.items():
        up, down = (expected(**point | {name: value * (1 + step)}) for step in (1e-5, -1e-5))
        slopes = [found[output]["derivative"][name] for output in OUTPUTS]
        assert slopes == pytest.approx((up - down) / (2e-5 * value), rel=1e-3, abs=1e-5), name


LOCKDOWN = {
    "define": {"high": 50},
    "interventions": [{"param": "beta", "when": "I > high", "until": "I < 10", "factor": 0.1}],
}


def locked_down(high, end=200):
    return solve(functools.partial(sir, beta=lambda t, closed: 0.03 if closed else 0.3), [999, 1, 0, 0], end, high, 10)


def test_a_threshold_is_differentiated_and_an_undefined_first_is_named():
    outputs = CASES | {"day": "first(I > high)", "never": "first(I > 900)"}
    summary = ensemble.local(SIR, outputs=outputs, time={"end": 200}, **LOCKDOWN).summary
    (up, late), (down, early) = locked_down(50.001), locked_down(49.999)
    slopes = {name: own["derivative"]["high"] for name, own in summary["local"].items()}
    assert slopes.pop("never") is None
    assert slopes == pytest.approx({"cases": 500 * (up - down)[3], "day": 500 * (late[0] - early[0])}, 1e-4)
    assert [warning.split(",")[0] for warning in summary["warnings"]] == ["never is undefined"]


@exhaustive
def test_a_threshold_is_swept():
    found = ensemble.sweep(
        SIR,
        sweep={"high": {"low": 20, "high": 90, "points": 3}},
        bifurcations=False,
        outputs=CASES,
        time={"end": 200},
        **LOCKDOWN,
    )
    assert found.data["cases"].values == pytest.approx([locked_down(high)[0][3] for high in (20, 55, 90)], rel=1e-5)


@exhaustive
def test_a_threshold_is_fitted_and_an_undefined_first_is_left_out_of_the_quantiles():
    rows = [[day, locked_down(42, day)[0][1]] for day in range(4, 80, 4)]
    result = ensemble.fit(
        SIR,
        data={"values": [["day", "I"], *rows]},
        observe={"I": {"model": "I", "sd": 1}},
        uncertain={"high": [35, 50]},
        outputs={"day": "first(I > 41.99)"},
        time={"end": 80},
        n=256,
        **LOCKDOWN,
    )
    assert result.summary["fit"]["estimate"]["high"] == pytest.approx(42, abs=0.005)
    day, short = result.summary["outputs"]["day"], int((result.data["high"] < 41.99).sum())
    assert day["undefined"] == short > 50
    assert [day["q05"], day["q95"]] == pytest.approx([locked_down(41.99)[1][0]] * 2, rel=1e-5)
    assert any(f"undefined in {short} of 256 draws" in warning for warning in result.summary["warnings"])


def test_a_trigger_with_no_gap_fails_its_draw():
    policy = [{"param": "beta", "when": "I > 50", "until": "I < 50", "factor": 0.1}]
    with pytest.raises(RunError, match="leave a gap between `when` and `until`"):
        outputs_of(interventions=policy)


def test_triggers_within_a_period_without_an_until_and_on_moves():
    clock = {
        "params": {"a": 1, "b": 1, "c": 1},
        "states": {"x": 0, "n": 0},
        "equations": {"x": 1, "n": "0 * a * b * c"},
    }
    policy = [
        {"param": "a", "when": "x > 3", "value": 0},
        {"param": "b", "when": "x > 1", "start": 2, "end": 4, "every": 5, "value": 0},
        {"param": "c", "start": 1, "until": "x > 6", "value": 0},
        {"move": 1, "to": "n", "when": "sin(x) > 0.5", "until": "sin(x) < 0"},
        {"move": 10, "to": "n", "every": 2, "until": "x > 5"},
        {"move": 100, "to": "n", "when": "x > 1"},
    ]
    outputs = {name: f"duration({name} == 0)" for name in "abc"} | {"moved": "final(n)"}
    outputs |= {"at_once": "first(x >= 0)", "weekday": "first(floor(t) % 7 == 5)"}
    found = outputs_of(clock, 10, outputs, interventions=policy)
    assert found == pytest.approx({"a": 7, "b": 4, "c": 5, "moved": 132, "at_once": 0, "weekday": 5})


STILL = {"params": {"k": 1}, "states": {"A": 10, "B": 0, "x": 0}, "equations": {"A": 0, "B": 0, "x": "k"}}


@pytest.mark.parametrize("time", [{}, {"dt": 0.5}])
def test_moves_conserve_people_never_overdraw_and_come_before_a_save_time(time):
    moves = [
        {"move": "B - 1", "from": "A", "to": "B", "start": 0},
        *({"move": 4, "from": "A", "to": "B", "start": day} for day in (1, 2, 3, 4)),
        {"move": "B / 2", "from": "B", "to": "A", "start": 5},
    ]
    found = ensemble.evaluate(
        STILL,
        {},
        {"then": "at(A, 2)"},
        t_end=5,
        time={"save_every": 1, **time},
        over_time=["A", "B"],
        interventions=moves,
    )
    assert found["A"].values.tolist() == [[10, 6, 2, 0, 0, 5]]
    assert (found["A"] + found["B"] == 10).all()
    assert found["then"] == 2


def test_thousands_of_windows_equal_the_same_applied_one_by_one():
    random, windows, level = np.random.default_rng(0), [], np.ones(3000)
    amounts = {0.0: 0.0, 0.5: 0.5, 1.25: 1.25, "a": 0.9, "2 * a": 1.8}
    for _ in range(2000):
        start, length = int(random.integers(2990)), int(random.integers(1, 10))
        amount, sets = list(amounts)[random.integers(len(amounts))], random.random() < 0.4
        windows.append({"param": "k", "start": start, "end": start + length, "value" if sets else "factor": amount})
        level[start : start + length] = amounts[amount] * (1 if sets else level[start : start + length])
    found = ensemble.evaluate(
        STILL, {}, {}, t_end=3000, time={"save_every": 1}, over_time=["x"], define={"a": 0.9}, interventions=windows
    )
    np.testing.assert_allclose(np.diff(found["x"][0]), level, atol=1e-9)


@exhaustive
def test_thousands_of_windows_and_moves_equal_a_few_that_repeat():
    entries = [
        {"param": "beta", "start": 0, "end": 0.0625, "factor": 0.5},
        {"move": "S / 5000", "from": "S", "to": "R", "start": 0},
        {"move": 0.01, "to": "I", "start": 0},
    ]
    times = [
        {k: entry[k] + n / 8 for k in ("start", "end") if k in entry} | {"n": i}
        for n in range(1600)
        for i, entry in enumerate(entries)
    ]
    listed = [entries[own.pop("n")] | own for own in times]
    repeated = [entry | {"every": 0.125} for entry in entries]
    assert outputs_of(end=199.9, interventions=listed) == pytest.approx(
        outputs_of(end=199.9, interventions=repeated), 1e-6
    )


def test_windows_triggers_and_moves_read_a_table_as_it_flows():
    policy = [
        {"param": "ramp", "start": 2, "end": 4, "value": 1},
        {"param": "ramp", "start": 3, "end": 6, "factor": 2},
        {"move": "ramp", "from": "A", "to": "B", "when": "ramp > 9"},
    ]
    outputs = {
        "sum": "final(x)",
        "moved": "final(B)",
        "day": "first(B > 0)",
        "top": "max(k)",
        "long": "duration(k > 21)",
    }
    keys = {"inputs": {"ramp": {"times": [0, 10], "values": [0, 10]}}, "params": {"k": "3 * ramp"}}
    found = outputs_of(STILL, 10, outputs, interventions=policy, **keys)
    assert found == pytest.approx({"sum": 3 * (2 + 1 + 2 + 20 + 32), "moved": 9, "day": 4.5, "top": 36, "long": 5})


def test_many_moves_at_one_time_keep_their_order():
    there, back = {"move": "A", "from": "A", "to": "B"}, {"move": "B / 2", "from": "B", "to": "A"}
    moves = [move | {"start": day} for day in range(12) for move in (there, back)]
    moves += [back | {"start": 20}, there | {"start": 20}]
    assert outputs_of(STILL, 30, {"a": "at(A, 15)", "b": "final(A)"}, interventions=moves) == {"a": 5, "b": 0}


@pytest.mark.parametrize("between", ["linear", "step"])
def test_ten_years_of_daily_values_taken_up_part_way(between):
    values = np.random.default_rng(0).uniform(0, 2, 3653)
    table = {"times": list(range(3653)), "values": values.tolist(), "between": between}
    found = outputs_of(STILL, 3660, {"sum": "final(x)"}, {"start": 1000}, inputs={"k": table})
    within = np.trapezoid(values[1000:]) if between == "linear" else values[1000:-1].sum()
    assert found["sum"] == pytest.approx(within + 8 * values[-1], rel=1e-9)
