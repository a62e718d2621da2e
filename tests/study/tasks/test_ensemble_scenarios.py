import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ensemble

GROWTH = {
    "params": {"r": 0.0, "k": 1},
    "states": {"x": 1},
    "equations": {"x": "r * x"},
    "time": {"end": 2},
    "uncertain": {"r": [-0.25, 0.75]},
    "outputs": {"log": "log(final(x))", "root": "sqrt(k + r)"},
}
HALVED = {"interventions": [{"param": "r", "start": 1, "factor": 0.5}]}


def cases(beta, factor):
    def rates(t, y, beta):
        return [-beta * y[0] * y[1] / 1e6, beta * y[0] * y[1] / 1e6 - 0.1 * y[1]]

    state = [1e6 - 10, 10]
    for span, rate in (((0, 20), beta), ((20, 600), factor * beta)):
        state = solve_ivp(rates, span, state, "DOP853", rtol=1e-10, atol=1e-10, args=(rate,)).y[:, -1]
    return 1e6 - 10 - state[0]


def test_cases_averted_match_scipy():
    keys = {"params": {"gamma": 0.1, "N": 1e6}, "initial": {"I": 10}, "time": {"end": 600}, "n": 1024}
    found = ensemble.ensemble(
        "sir",
        uncertain={"beta": [0.25, 0.35]},
        scenarios={"closure": {"interventions": [{"param": "beta", "start": 20, "factor": 0.5}]}},
        outputs={"cases": "total(infection)"},
        ensemble={"sampling": "sobol"},
        **keys,
    ).summary
    nodes, weights = np.polynomial.legendre.leggauss(8)
    without, closed = (weights @ [cases(0.3 + 0.05 * node, factor) for node in nodes] / 2 for factor in (1, 0.5))
    own = found["scenarios"]["closure"]
    means = [part["cases"]["mean"] for part in (found["outputs"], own["outputs"], own["difference"])]
    assert means == pytest.approx([without, closed, closed - without], rel=1e-3)
    assert (own["difference"]["cases"]["better"], own["difference"]["cases"]["worse"]) == (1, 0)


@pytest.mark.parametrize("n", [4096, 2**17])
def test_the_difference_is_taken_draw_by_draw_and_leaves_the_study_alone(n):
    keys = {"n": n, "ensemble": {"sampling": "latin", "thresholds": {"log": 1}}}
    alone, found = ensemble.ensemble(GROWTH, **keys), ensemble.ensemble(GROWTH, scenarios={"halved": HALVED}, **keys)
    assert [found.summary[key] for key in ("outputs", "thresholds")] == [
        alone.summary[key] for key in ("outputs", "thresholds")
    ]
    difference = found.summary["scenarios"]["halved"]["difference"]
    expected = {"mean": -0.125, "sd": 0.5 / np.sqrt(12), "q05": -0.35, "q95": 0.1, "better": 0.75, "worse": 0.25}
    assert {kind: difference["log"][kind] for kind in expected} == pytest.approx(expected, abs=0.003)
    assert (difference["root"]["sd"], difference["root"]["better"], difference["root"]["worse"]) == (0, 0, 0)


def test_a_value_that_a_scenario_sets_replaces_the_drawn_one():
    keys = {"n": 4096, "ensemble": {"sampling": "sobol", "higher_is_better": "log"}}
    own = ensemble.ensemble(GROWTH, scenarios={"fixed": {"params": {"r": 0.5}}}, **keys).summary["scenarios"]["fixed"]
    assert [own["outputs"]["log"][kind] for kind in ("mean", "sd")] == pytest.approx([1, 0], abs=1e-5)
    assert [own["difference"][name]["better"] for name in ("log", "root")] == pytest.approx([0.75, 0.25], abs=0.002)


def test_a_table_that_a_scenario_gives_replaces_the_drawn_value():
    rising = {"inputs": {"r": {"times": [0, 2], "values": [0, 1]}}}
    found = ensemble.ensemble(GROWTH, n=50, outputs={"log": "log(final(x))"}, scenarios={"rising": rising})
    own = found.summary["scenarios"]["rising"]["outputs"]["log"]
    assert [own["mean"], own["sd"]] == pytest.approx([1, 0], abs=1e-5)


def test_the_solvers_error_is_neither_better_nor_worse():
    idle = {"interventions": [{"param": "r", "start": 0.123, "end": 1.234, "factor": 1}]}
    found = ensemble.ensemble(GROWTH, n=500, outputs={"x": "final(x)"}, scenarios={"idle": idle, "same": None})
    for own in found.summary["scenarios"].values():
        assert (own["difference"]["x"]["better"], own["difference"]["x"]["worse"]) == (0, 0)


@pytest.mark.parametrize("n", [100, 70_000])
@pytest.mark.parametrize(
    ("broken", "message"),
    [
        ({"params": {"rr": 1}}, "Did you mean `r`"),
        ({"param": {}}, "unknown key"),
        ({"params": {"k": 0}}, "runs failed"),
        ({"params": {"k": -5}}, "runs failed"),
    ],
)
def test_a_scenario_that_cannot_run_gets_a_warning(n, broken, message):
    found = ensemble.ensemble(GROWTH, n=n, scenarios={"broken": broken, "halved": HALVED})
    assert found.summary["outputs"] == ensemble.ensemble(GROWTH, n=n).summary["outputs"]
    assert list(found.summary["scenarios"]) == ["halved"]
    assert found.warnings[-1].startswith("Scenario broken is left out.")
    assert message in found.warnings[-1]


def test_dropped_draws_leave_the_rest_paired():
    keys = {"params": {"k": 0.1}, "n": 4096, "on_failure": "drop", "ensemble": {"sampling": "sobol"}}
    found = ensemble.ensemble(GROWTH, scenarios={"less": HALVED | {"params": {"k": -0.25}}}, **keys)
    assert found.summary["outputs"]["log"]["min"] == pytest.approx(-0.2, abs=0.005)
    assert found.summary["scenarios"]["less"]["difference"]["log"]["mean"] == pytest.approx(-0.25, abs=0.002)
    assert "Scenario less:" in found.warnings[-1]


def test_scenarios_that_are_no_mapping_stop_nothing():
    found = ensemble.ensemble(GROWTH, n=10, scenarios=["a"])
    assert ("scenarios" in found.summary, found.warnings[0][:27]) == (False, "The scenarios are left out.")
