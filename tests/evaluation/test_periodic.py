import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import ensemble
from ensemble import InputError, RunError

YEAR = {"period": 365}
SEASON = "(1 + swing * cos(2 * pi * t / year))"


def model(params, states, infected, *rows):
    flows = {f"f{i}": dict(zip(("from", "to", "rate"), row, strict=True)) for i, row in enumerate(rows)}
    return {"params": params, "states": states, "infected": infected, "flows": flows}


SIRS = model(
    {"beta": 0.09, "swing": 0.5, "gamma": 0.1, "year": 365, "imports": 0},
    {"S": 990, "I": 10, "R": 0},
    ["I"],
    ("S", "I", f"beta * {SEASON} * S * I / (S + I + R) + imports"),
    ("I", "R", "gamma * I"),
    ("R", "S", "R / 365"),
)
SEIR = model(
    {"beta": 0.03, "swing": 0.8, "sigma": 0.02, "gamma": 0.025, "year": 365},
    {"S": 990, "E": 0, "I": 10, "R": 0},
    ["E", "I"],
    ("S", "E", f"beta * {SEASON} * S * I / 1000"),
    ("E", "I", "sigma * E"),
    ("I", "R", "gamma * I"),
)


def season(t, swing):
    return 1 + swing * np.cos(2 * np.pi * t / 365)


def floquet(matrix):
    """R0 by SciPy, from `matrix(t, R0)`, which is F/R0 − V."""

    def growth(radius):
        def rates(t, x):
            return (np.array(matrix(t, radius)) @ x.reshape(2, 2)).ravel()

        end = solve_ivp(rates, (0, 365), np.eye(2).ravel(), "DOP853", rtol=1e-11, atol=1e-30, first_step=1).y[:, -1]
        return np.log(np.abs(np.linalg.eigvals(end.reshape(2, 2))).max())

    return brentq(growth, 0.3, 30, xtol=1e-11)


def seir_number(beta=0.03, swing=0.8, sigma=0.02, gamma=0.025):
    return floquet(lambda t, radius: [[-sigma, beta * season(t, swing) / radius], [sigma, -gamma]])


def test_one_infected_state_has_the_mean_rates_number():
    found = ensemble.r0(SIRS, time=YEAR, params={"imports": 0})
    assert (found.summary["R0"], found.summary["period"]) == (pytest.approx(0.9, rel=1e-9), 365)
    expected = {"beta": 1, "swing": 0, "gamma": -1, "year": None, "imports": 0}
    assert found.summary["elasticities"] == pytest.approx(expected, abs=1e-6)
    assert found.summary["disease_free"] == {"S": 1000, "I": 0, "R": 0} and "dies out" in found.findings[0]
    assert found.warnings == [
        "R0 has no finite derivative in year at these values, as when a change would break the period."
    ]


@pytest.mark.exhaustive
def test_without_a_period_the_time_is_stated():
    found = ensemble.r0(SIRS)
    assert found.summary["R0"] == pytest.approx(1.35) and "at t = 0" in found.warnings[0]
    found = ensemble.r0(SIRS, time={"start": 182.5})
    assert (found.summary["R0"], found.summary["R_initial"]) == pytest.approx((0.45, 0.45))
    assert found.summary["elasticities"]["swing"] == pytest.approx(-1) and "at t = 182.5" in found.warnings[0]


@pytest.mark.exhaustive
def test_a_latent_stage_agrees_with_scipy_and_not_with_the_mean_rates():
    summary, exact = ensemble.r0(SEIR, time=YEAR).summary, seir_number()
    assert summary["R0"] == pytest.approx(exact, rel=1e-8) and abs(exact - 1.2) > 0.01
    for name in ("swing", "sigma"):
        up, down = (seir_number(**{name: SEIR["params"][name] * (1 + step)}) for step in (1e-4, -1e-4))
        assert summary["elasticities"][name] == pytest.approx((up - down) / 2e-4 / exact, abs=1e-5)


def test_each_draw_has_its_own_number_whatever_its_neighbours():
    draws = {"beta": np.array([0.015, 0.03, 0.5, 0.0]), "swing": np.array([1, 0, 0.5, 0.5])}
    found = ensemble.evaluate(SEIR, draws, {"R0": "r0()"}, time=YEAR)["R0"].values
    assert found == pytest.approx([seir_number(0.015, 1), 1.2, seir_number(0.5, 0.5), 0], rel=1e-8)
    alone = ensemble.evaluate(SEIR, {name: row[2:3] for name, row in draws.items()}, {"R0": "r0()"}, time=YEAR)
    assert alone["R0"].item() == found[2]


@given(st.lists(st.sampled_from([0.0, 1.0]) | st.floats(1e-2, 1e2), min_size=4, max_size=4), st.floats(0.01, 10))
def test_constant_rates_give_the_next_generation_number(entries, slow):
    new = {"A": "a * A + b * B", "B": "c * A + d * B"}
    spec = {"params": dict.fromkeys("abcds", 1), "states": {"A": 1, "B": 1}, "infected": ["A", "B"]}
    spec |= {"equations": {"A": f"{new['A']} - A", "B": f"{new['B']} - s * B"}, "new_infections": new}
    draws = dict(zip("abcds", [*entries, slow], strict=True))
    exact = np.abs(np.linalg.eigvals(np.reshape(entries, (2, 2)) / [1, slow])).max()
    found = ensemble.evaluate(spec, draws, {"R0": "r0()"}, time={"period": 2})["R0"].item()
    assert found == pytest.approx(exact, rel=1e-7, abs=1e-6)


@pytest.mark.exhaustive
def test_mosquitoes_follow_their_periodic_solution_from_a_few():
    spec = model(
        {"swing": 0.9, "year": 365},
        {"S": 999, "I": 1, "M": 0.01, "W": 0},
        ["I", "W"],
        ("S", "I", "0.1 * W * S / 1000"),
        ("I", "S", "0.05 * I"),
        (None, "M", f"0.11 * {SEASON} * (M + W)"),
        ("M", "W", "0.1 * M * I / 1000"),
        ("M", None, "(0.1 + 1e-6 * M) * M"),
        ("W", None, "(0.1 + 1e-6 * M) * W"),
    )
    settling = solve_ivp(
        lambda t, m: (0.11 * season(t, 0.9) - 0.1 - 1e-6 * m) * m,
        (0, 15 * 365),
        [0.01],
        "DOP853",
        None,
        True,
        rtol=1e-12,
        atol=0,
    )

    def matrix(t, radius):
        (m,) = settling.sol(14 * 365 + t)
        return [[-0.05, 0.1 / radius], [1e-4 * m / radius, -0.1 - 1e-6 * m]]

    summary = ensemble.r0(spec, time=YEAR).summary
    assert summary["R0"] == pytest.approx(floquet(matrix), rel=1e-7)
    assert summary["disease_free"]["M"] == pytest.approx(settling.y[0, -1], rel=1e-6)


def test_a_period_that_the_rates_do_not_have_is_reported():
    assert any("do not repeat" in warning for warning in ensemble.r0(SIRS, time={"period": 360}).warnings)
    assert not any("do not repeat" in warning for warning in ensemble.r0(SIRS, time={"period": 730}).warnings)


def test_imports_leave_no_disease_free_solution():
    with pytest.raises(InputError, match="infection arrives from outside"):
        ensemble.r0(SIRS, time=YEAR, params={"imports": 1e-3})


@pytest.mark.exhaustive
def test_a_draw_whose_infected_never_leave_fails_with_the_reason():
    with pytest.raises(RunError, match=r"1 of 2 runs failed.*positive rate of leaving"):
        ensemble.evaluate(SIRS, {"gamma": [0.1, 0]}, {"R0": "r0()"}, time=YEAR)


@pytest.mark.exhaustive
def test_local_sensitivity_uses_the_periodic_number():
    found = ensemble.local(SEIR, time=YEAR, outputs={"R0": "r0()"}).summary
    assert found["local"]["R0"]["value"] == pytest.approx(seir_number(), rel=1e-8)
    assert found["local"]["R0"]["elasticity"]["beta"] == pytest.approx(1)


@pytest.mark.exhaustive
def test_a_relapse_is_reported_with_the_periodic_number():
    spec = SIRS | {"flows": SIRS["flows"] | {"relapse": {"from": "R", "to": "I", "rate": "R / 365"}}}
    exact = floquet(lambda t, radius: [[0.09 * season(t, 0.5) / radius - 0.1, 1 / 365], [0.1, -2 / 365]])
    assert any("R feeds I" in w and f"R0 = {exact:.6g} " in w for w in ensemble.r0(spec, time=YEAR).warnings)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("contact", "mean"),
    [
        ("where(t % 365 < 280, 1.25, 0.75)", 0.75 + 0.5 * 280 / 365),
        ("1 + 100 * exp(-((t % 365 - 99) / 0.03)^2)", 1 + 3 * np.pi**0.5 / 365),
    ],
    ids=["term time", "a gathering of an hour"],
)
def test_brief_and_sudden_changes_are_not_stepped_over(contact, mean):
    spec = model({}, {"S": 990, "I": 10}, ["I"], ("S", "I", f"({contact}) * S * I / 1000"), ("I", "S", "0.5 * I"))
    assert ensemble.r0(spec, time=YEAR).summary["R0"] == pytest.approx(2 * mean, rel=1e-8)


@pytest.mark.exhaustive
def test_age_groups_with_constant_rates_keep_their_number():
    keys = {"strata": {"groups": {"young": 3e5, "old": 7e5}, "contacts": [[3, 1.4], [0.6, 1]]}}
    plain, periodic = (ensemble.r0("seir", time=time, **keys).summary for time in ({}, {"period": 30}))
    assert periodic["R0"] == pytest.approx(plain["R0"], rel=1e-8)
    assert periodic["elasticities"] == pytest.approx(plain["elasticities"], abs=1e-5)


MEASLES = model(
    {"beta": 520 / 365, "gamma": 1 / 7, "mu": 1 / (70 * 365), "cover": 0.1, "day": 2},
    {"S": 0.999, "I": 0.001, "R": 0},
    ["I"],
    (None, "S", "mu"),
    ("S", "I", "beta * S * I"),
    ("I", "R", "gamma * I"),
    *((state, None, f"mu * {state}") for state in "SIR"),
)
ROUNDS = {
    "time": {"period": 730},
    "interventions": [{"move": "cover * S", "from": "S", "to": "R", "start": "day", "every": 730}],
}


def pulsed_number(cover):
    """Between pulses the susceptibles recover towards 1 at the rate mu, which gives their mean."""
    rise, mu = np.expm1(730 / (70 * 365)), 1 / (70 * 365)
    return 520 / 365 / (1 / 7 + mu) * (1 - cover * rise / (mu * 730 * (cover + rise)))


def test_pulse_vaccination_has_its_closed_form():
    found = ensemble.r0(MEASLES, **ROUNDS)
    assert found.summary["R0"] == pytest.approx(pulsed_number(0.1), rel=1e-8) == pytest.approx(2.128819, abs=1e-6)
    slope = (pulsed_number(0.10001) - pulsed_number(0.09999)) / 2e-4 / pulsed_number(0.1)
    elasticities = found.summary["elasticities"]
    assert (elasticities["cover"], elasticities["day"], found.warnings) == (pytest.approx(slope, abs=1e-5), 0, [])


@pytest.mark.exhaustive
def test_pulses_keep_their_number_whenever_they_begin():
    draws = {"cover": np.array([0, 0.01, 0.5, 1]), "day": np.array([0, 730, -5, 1e4])}
    found = ensemble.evaluate(MEASLES, draws, {"R0": "r0()"}, **ROUNDS)["R0"].values
    assert found == pytest.approx(pulsed_number(draws["cover"]), rel=1e-7)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("keys", "share", "warning"),
    [
        ({"interventions": [{"param": "beta", "start": 700, "end": 773, "every": 365, "factor": 0.5}]}, 0.9, None),
        ({"interventions": [{"param": "beta", "start": 40, "factor": 0.5}]}, 0.5, None),
        ({"interventions": [{"param": "beta", "when": "I > 1", "factor": 0.5}]}, 1, None),
        (
            {"interventions": [{"move": "0.5 * I", "from": "I", "to": "R", "every": 365}]},
            36.5 / (36.5 + np.log(2)),
            None,
        ),
        (
            {"interventions": [{"param": "beta", "start": 40, "end": 90, "factor": 0.5}]},
            1,
            "leaves out a window on beta",
        ),
        (
            {"interventions": [{"param": "beta", "start": 0, "end": 73, "every": 400, "factor": 0.5}]},
            0.9,
            "do not repeat",
        ),
        (
            {
                "inputs": {"k": {"times": [0, 200, 365], "values": [1, 0, 1]}},
                "params": {"swing": 0, "beta": "0.09 * k"},
            },
            0.5,
            "do not repeat",
        ),
    ],
    ids=["holidays", "for ever", "a trigger", "mass treatment", "once", "another cycle", "a table"],
)
def test_what_repeats_or_lasts_is_counted(keys, share, warning):
    found = ensemble.r0(SIRS, time=YEAR, **{"params": {"swing": 0}} | keys)
    assert found.summary["R0"] == pytest.approx(0.9 * share, rel=1e-8)
    assert len(found.warnings) == bool(warning) and all(warning in sentence for sentence in found.warnings)
