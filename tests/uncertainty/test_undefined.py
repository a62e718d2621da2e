"""x = speed × t reaches 1 at t = 1 / speed, so by t = 2 only with a speed above 1/2."""

import numpy as np
import pytest

import ensemble

RAMP = {
    "params": {"speed": 1, "other": 0},
    "states": {"x": 0},
    "equations": {"x": "speed"},
    "time": {"end": 2},
    "uncertain": {"speed": [0.25, 1.25], "other": [0, 1]},
    "outputs": {"day": "first(x > 1)", "capped": "first(x > 1, 2)", "never": "first(x > 9)"},
}


@pytest.mark.parametrize("n", [4096, 2**17])
def test_an_ensemble_counts_undefined_draws_and_describes_the_others(n):
    keys = {"sampling": "sobol", "thresholds": {"day": 1, "never": 1}}
    found = ensemble.ensemble(RAMP, n=n, ensemble=keys, scenarios={"slow": {"params": {"speed": 0.8}}})
    summary = found.summary
    day, never = (summary["outputs"][name] for name in ("day", "never"))
    expected = {"mean": np.log(2.5) / 0.75, "q50": 1 / 0.875, "min": 0.8, "max": 2}
    assert {kind: day[kind] for kind in expected} == pytest.approx(expected, rel=0.003)
    assert (summary["failed"], day["undefined"], never.pop("undefined")) == (0, pytest.approx(n / 4, abs=2), n)
    assert set(never.values()) == {None}
    assert [chance["probability"] for chance in summary["thresholds"]] == [pytest.approx(2 / 3, abs=0.002), None]
    difference = summary["scenarios"]["slow"]["difference"]["day"]
    assert [difference["mean"], difference["better"]] == pytest.approx([1.25 - day["mean"], 0.4], abs=0.002)
    assert f"day is undefined in {day['undefined']:,} of {n:,} runs" in found.warnings[0]


@pytest.mark.parametrize(
    ("task", "kind", "keys"),
    [
        ("sobol", "ST", {"sobol": {"engine": "salib"}}),
        ("sobol", "ST", {"sobol": {"engine": "streaming"}}),
        ("sobol", "ST", {"sobol": {"intervals": "replicates"}}),
        ("shapley", "effect", {}),
        ("importance", "S1", {}),
        ("efast", "ST", {}),
        ("morris", "mu_star", {}),
        ("prcc", "coefficient", {}),
    ],
)
def test_a_sensitivity_task_gives_null_and_names_the_second_argument(task, kind, keys):
    found = getattr(ensemble, task)(RAMP, n=512, **keys)
    own = found.summary[task]
    assert {value for name in ("day", "never") for values in own[name].values() for value in values.values()} == {None}
    assert abs(own["capped"][kind]["speed"]) > 0.9
    assert found.summary["failed"] == 0
    assert [warning.split()[0] for warning in found.warnings if "first(condition, 999)" in warning] == ["day", "never"]
