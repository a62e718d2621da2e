"""The path that a GPU takes, run on two CPU devices."""

import jax
import numpy as np
import pytest

import ensemble
from ensemble.solve.backends import backend, xla

STUDY = {"model": "sir", "time": {"end": 20, "dt": 1, "rtol": 1e-3}, "outputs": {"I": "final(I)"}}


@pytest.fixture
def sent(monkeypatch):
    """Records each call's device and draws. Calls with more draws than `sent.room` run out of memory."""

    class Calls(list):
        room = np.inf

    calls, build = Calls(), xla.XlaKernel.__init__

    def watched_build(self, *args):
        build(self, *args)
        compiled = self.compiled

        def watched(rows, *shared):
            if rows.shape[1] > calls.room:
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
            results = compiled(rows, *shared)
            calls.append((results[0].device, rows.shape[1], isinstance(rows, jax.Array)))
            return results

        self.compiled = watched

    monkeypatch.setattr(xla.XlaKernel, "__init__", watched_build)
    backend.compile_kernel.cache_clear()
    yield calls
    backend.compile_kernel.cache_clear()


@pytest.mark.parametrize("task", ["ensemble", "sobol"])
def test_chunks_are_drawn_run_and_reduced_on_every_device(task, sent, monkeypatch):
    keys = {"n": 70_000} if task == "ensemble" else {"n": 2**15}
    keys["uncertain"] = {"beta": {"dist": "lognormal", "median": 0.3, "sigma": 0.1}, "gamma": [0.05, 0.1]}
    on_host = getattr(ensemble, task)(**STUDY, **keys)
    monkeypatch.setattr(backend, "has_accelerator", lambda: True)
    monkeypatch.setattr(xla, "CPU_DRAWS", 2**15)
    on_device = getattr(ensemble, task)(**STUDY, **keys)
    assert on_device.summary["backend"] == "xla"
    assert {(device, resident) for device, _, resident in sent} == {(device, True) for device in jax.devices()}
    for name in ("statistics",) if task == "ensemble" else ("S1", "ST", "ST_conf"):
        np.testing.assert_allclose(on_device.data[name], on_host.data[name], rtol=1e-10)


def test_draws_sent_at_once_halve_when_memory_runs_out(sent):
    sent.room, draws = 20, {"beta": np.linspace(0.2, 0.4, 100)}
    found, expected = (ensemble.evaluate(draws=draws, backend=name, **STUDY) for name in ("xla", "simd"))
    assert {lanes for _, lanes, _ in sent} == {16}
    np.testing.assert_allclose(found["I"], expected["I"], rtol=1e-12)


def test_draws_sent_at_once_follow_the_devices_memory(sent, monkeypatch):
    monkeypatch.setattr(xla, "device_memory", lambda: 20_000)
    ensemble.evaluate(draws={"beta": np.linspace(0.2, 0.4, 100)}, backend="xla", **STUDY)
    assert {lanes for _, lanes, _ in sent} == {8}
