"""The catalogue's experiments, against the theses' printed values, tests/reference.json and closed forms."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ensemble
from ensemble.study import schema


def experiment(name, **changes):
    keys = schema.read_study(schema.EXPERIMENTS[name]) | changes
    return getattr(ensemble, keys.pop("task"))(keys.pop("model"), **keys)


def finals(result):
    """Over (scenario, start, state), without the dimensions that the study lacks."""
    return result.data[list(result.summary["final"])].isel(time=-1).to_dataarray().transpose(..., "variable").values


def row(state):
    return np.array(list(state.values()))


def test_two_city_travel(command, reference):
    little, more = (row(run["final"]) for run in command("experiment=two_city_travel").summary["runs"])
    assert little == pytest.approx(row(reference["two_city_sir"]["final"]), rel=1e-6)
    assert more == pytest.approx(row(reference["two_city_sir/more_travel"]["final"]), rel=1e-6)
    printed = [[625_396, 25_838, 31_729, 323_144, 6_112, 8_226], [548_978, 24_676, 26_112, 399_589, 7_180, 12_607]]
    shares = np.array([little, more]) / printed
    assert shares[:, [0, 1, 3, 4]] == pytest.approx(1, abs=0.08)
    assert shares[:, [2, 5]] == pytest.approx(0.26, abs=0.03)
    assert (abs(more[:3] - more[3:]) < abs(little[:3] - little[3:])).all(), "the cities draw together"


def test_two_city_stability(reference):
    (point,) = experiment("two_city_stability").summary["equilibria"]
    assert (point["kind"], point["stability"]) == ("disease_free", "stable")
    assert point["polynomial"] == pytest.approx(reference["two_city_sir"]["disease_free_polynomial"], rel=1e-7, abs=0)
    assert point["polynomial"][:3] == pytest.approx([1, 0.06245, 0.001507], rel=0.025)
    assert min(point["routh_first_column"]) > 0


def test_routh_example():
    (point,) = experiment("routh_example").summary["equilibria"]
    assert point["routh_first_column"] == pytest.approx([1, 2, -2, 18, 8])
    assert sum(real > 0 for real, _ in point["eigenvalues"]) == 2


def test_seitr_starts(reference):
    result = experiment("seitr_starts")
    ends, infected = finals(result), (result.data["E"] + result.data["I"])[0, :, 0].values > 0
    printed = [[1.01, 1.33, 3.14, 0.14, 0.37], [4.43, 0.19, 0.10, 0.09, 0.24], [2.77, 0.74, 0.40, 0.37, 0.93]]
    assert (abs(ends[:, 0] - printed) < [0.02, 0.02, 0.02, 0.08, 0.08]).all()
    assert infected.sum() == 5
    for end, key in zip(ends, ("seitr", "seitr/treated", "seitr/region_2"), strict=True):
        assert end[0] == pytest.approx(row(reference[key]["final"]), rel=1e-6)
        assert abs(end[infected] - row(reference[key]["endemic"])).max() < 0.01
        assert abs(end[~infected] - [5, 0, 0, 0, 0]).max() < 1e-6


def test_seitr_threshold():
    data = experiment("seitr_threshold").data
    assert data["R0"].values == pytest.approx([16.07, 0.641], rel=1e-3)
    assert data["S"][:, -1].values == pytest.approx([10 / 16.07, 5], rel=1e-3)


def test_seitr_stability(reference):
    free, endemic = experiment("seitr_stability").summary["equilibria"]
    assert (free["stability"], endemic["stability"]) == ("unstable", "stable")
    assert endemic["state"] == pytest.approx(reference["seitr"]["endemic"])


@pytest.mark.parametrize(
    ("name", "R0", "source", "share"),
    [("two_region_source", 3.346, "E1", 0.925), ("two_region_equal_treatment", 1.550, "E2", 0.866)],
)
def test_which_region_is_the_source(name, R0, source, share):
    summary = experiment(name).summary
    assert (summary["R0"], summary["infection_shares"][source]) == pytest.approx((R0, share), abs=5e-4)


def test_sveihr_elasticities():
    found = experiment("sveihr_elasticities").summary["elasticities"]
    assert (max(found, key=found.get), min(found, key=found.get)) == ("beta", "theta")


@pytest.mark.parametrize(("name", "axis"), [("sveihr_vaccination_map", "k"), ("sveihr_hospital_map", "theta")])
def test_sveihr_maps(name, axis, reference):
    R0 = experiment(name).data["R0"]
    p = reference["sveihr"]["params"] | {axis: R0[axis], "beta": R0["beta"]}
    at_risk = (p["eta"] + p["mu"] + p["epsilon"] * p["k"]) / (p["eta"] + p["mu"] + p["k"])
    removal = p["gamma"] + p["theta"] + p["xi"] + p["mu"]
    exact = p["beta"] * at_risk * p["sigma"] / (p["sigma"] + p["mu"]) / removal
    assert abs(R0 / exact - 1).max(skipna=False) < 1e-8
    assert R0.min() < 1 < R0.max()


def test_sveihr_threshold(reference):
    data = experiment("sveihr_threshold").data
    assert data["R0"].values == pytest.approx(np.array([0.6, 0.25]) / 0.3068, rel=2e-4)
    assert data["peak"][0] == pytest.approx(reference["sveihr"]["peak_I"], rel=1e-6)
    assert data["attack_rate"][1] < 0.02


def test_siqs_portraits(reference):
    result = experiment("siqs_portraits")
    dies_out, marginal, endemic = finals(result)
    assert result.data["R0"][:, 0].values == pytest.approx([0.661922366, 1, 1.983317261], rel=1e-9)
    assert abs(dies_out - [10, 0, 0, 10, 0, 0]).max() < 1e-9
    assert abs(endemic - row(reference["siqs_screening"]["endemic"])).max() < 1e-6
    # At the threshold I' = -(β + transit) I² / S to leading order, so I falls as 1 / t and not exponentially.
    assert marginal[:, 1] == pytest.approx(10 / 1.037 / 1000, rel=0.1)
    assert {"phase_1", "phase_2"} <= result.charts.keys()


def screened_R0(p):
    missed = (1 - p["theta_e"]) * (1 - p["theta_d"])
    return (p["beta"] + missed * p["alpha"] * p["gamma"]) / (p["c"] + p["d"] + (1 - missed) * p["alpha"])


@pytest.mark.exhaustive
@pytest.mark.parametrize(("name", "axis"), [("siqs_exit_screening", "theta_d"), ("siqs_entry_screening", "theta_e")])
def test_siqs_screening_sweeps(name, axis, reference):
    data, expected = experiment(name).data, reference["siqs_screening"]
    assert data["R0"].values == pytest.approx(screened_R0(expected["params"] | {axis: data[axis].values}))
    default = data.sel({axis: expected["params"][axis]}, method="nearest")
    found = [default[output].item() for output in ("susceptible", "infectious", "quarantined")]
    assert found == pytest.approx(row(expected["endemic"])[:3])
    assert (np.diff(data["infectious"]) < 0).all()


def test_siqs_low_transmission():
    data = experiment("siqs_low_transmission").data
    assert data["R0"][[0, -1]].values == pytest.approx([0.773, 0.636], abs=5e-4)
    assert not data["persists"].any()


def test_seiqr_threshold(reference):
    result, expected = experiment("seiqr_threshold"), reference["seiqr"]
    endemic, dies_out = finals(result)
    assert result.data["R0"][:, 0].values == pytest.approx([expected["R0"], 0.3041], abs=5e-5)
    assert endemic[0] == pytest.approx(row(expected["final"]), rel=1e-5)
    assert abs(endemic - row(expected["endemic"])).max() < 2e-3
    assert abs(dies_out - row(expected["disease_free"])).max() < 3e-3


def test_hariyanto():
    data, phi = experiment("hariyanto").data, np.array([0.2, 0.9])
    R0 = 0.4 * 0.25 / (0.2 * 0.6 * (phi + 0.14))
    assert data["R0"].values == pytest.approx(R0)
    assert data["S"][:, -1].values == pytest.approx(5 / np.maximum(R0, 1), rel=1e-3)


def test_wulansari():
    def rates(t, x, leaving):
        S, E, I, R = x.reshape(2, 2, 4).transpose(2, 0, 1)  # each over (route, direction)
        size = S + E + I + R
        new = 0.05 * 4 * I.sum(1, keepdims=True) / size * S
        moved = [(leaving * X)[::-1] - leaving * X for X in (S, E, R)]
        changes = [0.001 * size - new + moved[0], new - 0.25 * E + moved[1], 0.25 * E - 0.15 * I, 0.15 * I + moved[2]]
        return np.stack(changes, -1).ravel() - 0.001 * x

    start = np.array([5990, 0, 10, 0, 6000, 0, 0, 0, 3000, 0, 0, 0, 3000, 0, 0, 0.0])
    result = experiment("wulansari")
    for end, b in zip(finals(result), (0.02, 0.0002), strict=True):
        exact = solve_ivp(rates, (0, 200), start, "DOP853", args=(np.array([[b], [2 * b]]),), rtol=1e-11, atol=1e-12)
        assert end == pytest.approx(exact.y[:, -1], rel=1e-4)
    assert result.data["R0"].values == pytest.approx(2 * 0.05 * 4 * 0.25 / (0.251 * 0.151))


@pytest.mark.exhaustive
def test_seiqr_reinfection(reference):
    """The bifurcation turns backward where κ times the chance of reaching R alive is 1."""
    result, p = experiment("seiqr_reinfection"), reference["seiqr"]["params"]
    curves = {curve["kind"]: curve["values"] for curve in result.summary["sweep"]["bifurcation_curves"]}
    quarantined = (p["gamma"] + p["pi"] * p["sigma"] / (p["sigma"] + p["mu"])) / (p["gamma"] + p["pi"] + p["mu"])
    assert np.array(curves["transcritical"]["beta"]) == pytest.approx(p["beta"] / reference["seiqr"]["R0"])
    assert min(curves["fold"]["kappa"]) == pytest.approx((1 + p["mu"] / p["theta"]) / quarantined, abs=0.01)
    assert any("persist with R0 below 1" in finding for finding in result.findings)


def test_many_regions_travel():
    strata = schema.read_study(schema.EXPERIMENTS["many_regions_travel"])["strata"]
    sizes, moves = np.array(list(strata["groups"].values()), float), np.array(strata["travel"], float)
    beta = 0.3 * np.array([strata["relative"]["beta"].get(group, 1) for group in strata["groups"]])

    def rates(t, x, travel):
        S, I, _ = x = x.reshape(3, -1)
        new = beta * S * I / sizes
        return (np.array([-new, new - 0.1 * I, 0.1 * I]) + travel * (x @ moves - x * moves.sum(1))).ravel()

    result = experiment("many_regions_travel")
    assert not result.warnings
    first, times = 10 * np.eye(6)[0], np.linspace(0, 400, 40_001)
    for travel in result.data["travel"].values[[0, 20, -1]]:
        run = solve_ivp(
            rates,
            (0, 400),
            np.r_[sizes - first, first, 0 * first],
            "DOP853",
            times,
            args=(travel,),
            rtol=1e-10,
            atol=1e-12,
        )
        found = result.data.sel(travel=travel)
        assert found["peak"] == pytest.approx(run.y[6:12].sum(0).max(), rel=1e-5)
        assert found["island_peak_day"] == pytest.approx(times[run.y[11].argmax()], abs=0.02)
