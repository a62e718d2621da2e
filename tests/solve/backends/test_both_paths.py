"""Every task and every shipped experiment, with and without a simulated GPU."""

import numpy as np
import pytest

import ensemble
from ensemble.study import schema

pytestmark = pytest.mark.exhaustive

MOST_DRAWS = 2**13  # enough for the GPU to be chosen
SEIR = {"model": "seir", "uncertain": {"beta": {"spread": 0.2}, "gamma": {"spread": 0.2}}}
STEADY = {"R0": "r0()", "level": "endemic(I)", "holds": "stable(endemic)"}
# Large enough for `auto` to choose the GPU, where a task ever has many draws.
LARGE = {
    "ensemble": {**SEIR, "n": 2**16 + 2**13, "ensemble": {"over_time": ["I"]}, "time": {"save_every": 20}},
    "steady outputs": {**SEIR, "task": "ensemble", "model": "sveihr", "n": 2**13, "outputs": STEADY},
    "failed draws": {
        **SEIR,
        "task": "ensemble",
        "n": 2**13,
        "outputs": {"x": "log(max(I) - 1e5)"},
        "on_failure": "drop",
    },
    "sobol": {**SEIR, "n": 2**12, "sobol": {"engine": "streaming"}},
    "efast": {**SEIR, "n": 2**12},
    "shapley": {**SEIR, "n": 2**15},
    "importance": {**SEIR, "n": 2**13},
    "morris": {**SEIR, "n": 2**11},
    "prcc": {**SEIR, "n": 2**13},
    "sweep": {"model": "seir", "sweep": {"beta": {"low": 0.3, "high": 0.6, "points": 5000}}},
}
SMALL = {
    "simulate": {"model": "sveihr"},
    "portrait": {"task": "simulate", "model": "sir", "phase": [["S", "I"]]},
    "local": {"model": "sir", "outputs": {"peak": "max(I)", "R0": "r0()"}},
    "r0": {"model": "sveihr"},
    "equilibria": {"model": "sveihr"},
    "formulas": {"model": "seir"},
    "attraction": {**schema.read_study(schema.EXPERIMENTS["van_der_pol_attraction"]), "n": 2**10},
}


def run(keys, **changes):
    keys = keys | changes
    return getattr(ensemble, keys.pop("task"))(keys.pop("model"), **keys)


def compare(keys, monkeypatch, backend="auto"):
    cpu = run(keys)
    monkeypatch.setenv("ENSEMBLE_SIMULATE_GPU", "1")
    gpu = run(keys, backend=backend)
    assert (cpu.summary["device"], gpu.summary["device"]) == ("cpu", "simulated"), gpu.summary["warnings"]
    assert len(gpu.summary["warnings"]) == len(cpu.summary["warnings"])
    assert_close(*({key: value for key, value in r.summary.items() if key not in HOW} for r in (gpu, cpu)), "summary")
    assert list(gpu.data) == list(cpu.data)
    for name in cpu.data:
        assert_close(gpu.data[name].values, cpu.data[name].values, name)
    return gpu.summary


HOW = ("device", "backend", "method", "steps", "dt", "step_error", "timings", "warnings")


def assert_close(found, expected, place):
    """The two may use different methods, and a quantile may move by a rank."""
    if isinstance(expected, dict):
        assert found.keys() == expected.keys(), place
        for key in expected:
            assert_close(found[key], expected[key], f"{place}.{key}")
    elif isinstance(expected, list):
        for index, pair in enumerate(zip(found, expected, strict=True)):
            assert_close(*pair, f"{place}.{index}")
    elif np.asarray(expected).dtype.kind in "fc":
        size = np.abs(np.nan_to_num(expected, posinf=0, neginf=0)).max(initial=0)
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-5 * max(size, 1), err_msg=place)
    else:
        np.testing.assert_array_equal(found, expected, place)


@pytest.mark.parametrize("name", schema.EXPERIMENTS)
def test_an_experiment_agrees(name, monkeypatch):
    keys = schema.read_study(schema.EXPERIMENTS[name])
    if any(table == {"file": None} for table in (keys["data"].values() if isinstance(keys.get("data"), dict) else ())):
        pytest.skip("it needs the user's own case files")
    compare(keys | ({"n": MOST_DRAWS} if float(keys.get("n", 0)) > MOST_DRAWS else {}), monkeypatch)


@pytest.mark.parametrize("name", LARGE)
def test_a_large_task_goes_to_the_gpu_and_agrees(name, monkeypatch):
    assert compare({"task": name} | LARGE[name], monkeypatch)["backend"] == "cuda"


@pytest.mark.parametrize("name", SMALL)
def test_a_small_task_agrees_when_told_to_use_cuda(name, monkeypatch):
    compare({"task": name} | SMALL[name], monkeypatch, "cuda")


def test_no_task_is_left_out():
    studies = [{"task": name} | keys for name, keys in (LARGE | SMALL).items()]
    studies += map(schema.read_study, schema.EXPERIMENTS.values())
    assert {keys["task"] for keys in studies} == set(schema.TASKS)
