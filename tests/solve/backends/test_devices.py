"""Which device does the work, and what happens when it cannot."""

import json
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ensemble
from ensemble.errors import InputError
from ensemble.solve.backends import devices, launches, xla
from ensemble.solve.backends.backend import FEWEST_ON_GPU, Backend
from ensemble.solve.program import ONE_STEP
from tests.solve.backends.programs import Calls, Product

STUDY = {"model": "sir", "time": {"end": 20, "dt": 1, "rtol": 1e-3}, "outputs": {"I": "final(I)"}}
MANY = np.linspace(1, 2, FEWEST_ON_GPU + 5)


@pytest.mark.parametrize(
    ("wish", "count", "expected", "on_gpu"),
    [
        ("auto", FEWEST_ON_GPU, "cuda", True),
        ("auto", FEWEST_ON_GPU - 1, "simd", False),
        ("cuda", 1, "cuda", True),
        ("xla", FEWEST_ON_GPU, "xla", True),
        ("xla", 3, "xla", False),
        ("simd", FEWEST_ON_GPU, "simd", False),
    ],
)
def test_a_call_goes_to_the_gpu_if_it_is_large_or_told_to(gpu, wish, count, expected, on_gpu):
    backend, values = Backend(wish), {"x": MANY[:count], "y": 1 / 3}
    results, _ = backend.run(Product(), values, ONE_STEP)
    assert (backend.used(Product(), values), backend.used_on_gpu) == (expected, expected if on_gpu else None)
    assert backend.device == ("cpu" if wish == "simd" else "simulated")
    assert results.flags.writeable
    np.testing.assert_array_equal(results[0], MANY[:count] * (1 / 3))  # so no digit was lost on the way


def test_what_cuda_cannot_compile_runs_on_xla_on_the_gpu(gpu):
    backend = Backend()
    np.testing.assert_allclose(backend.run(Calls(jnp.arctan2), {"x": MANY, "y": 1.0}, ONE_STEP)[0][0], np.arctan(MANY))
    assert (backend.used_on_gpu, backend.warnings) == ("xla", [])


def test_a_wish_for_the_cpu_holds_for_the_back_ends_made_from_it(gpu):
    assert [Backend(wish).preferring("xla").on_device for wish in ("simd", "auto")] == [False, True]


def test_small_serial_work_launches_nothing(gpu):
    for task in (ensemble.equilibria, ensemble.r0, ensemble.simulate):
        summary = task("sir").summary
        assert (summary["device"], summary["backend"]) == ("simulated", "simd")
    assert gpu.launches == []


@pytest.mark.parametrize("wish", ["auto", pytest.param("xla", marks=pytest.mark.exhaustive)])
@pytest.mark.parametrize("task", ["ensemble", "sobol"])
def test_chunks_are_drawn_run_and_reduced_on_every_gpu(task, wish, gpu, monkeypatch):
    keys = {"n": 2**17} if task == "ensemble" else {"n": 2**14, "sobol": {"engine": "streaming"}}
    keys["uncertain"] = {"beta": {"dist": "lognormal", "median": 0.3, "sigma": 0.1}, "gamma": [0.05, 0.1]}
    seen, call = set(), launches.GpuKernel.__call__

    def watched(self, drawn, *rest):
        answer = call(self, drawn, *rest)
        if isinstance(drawn[0], jax.Array):
            seen.add((drawn[0].device, self.device, answer[0].device))
        return answer

    monkeypatch.setattr(launches.GpuKernel, "__call__", watched)
    on_cpu, on_gpu = (getattr(ensemble, task)(**STUDY, **keys, backend=name) for name in ("simd", wish))
    assert (on_gpu.summary["backend"], on_gpu.summary["device"]) == (wish.replace("auto", "cuda"), "simulated")
    assert seen == {(device,) * 3 for device in jax.devices()}
    for name in ("statistics",) if task == "ensemble" else ("S1", "ST"):
        np.testing.assert_allclose(on_gpu.data[name], on_cpu.data[name], rtol=1e-10)


@pytest.mark.parametrize(
    ("message", "device"), [("RESOURCE_EXHAUSTED: no room", "simulated"), ("INTERNAL: lost", "cpu")]
)
def test_a_chunk_whose_arrays_fail_on_the_gpu_is_done_again_with_numpy(gpu, message, device):
    def work(xp):
        if xp is jnp:
            raise jax.errors.JaxRuntimeError(message)
        return Backend().xp

    assert Backend().resident(0, FEWEST_ON_GPU, work) is np
    assert Backend().device == device


def test_xla_sends_fewer_draws_when_memory_runs_out(gpu, monkeypatch):
    widths, call = [], xla.XlaLaunch.__call__

    def cramped(self, rows, *rest):
        if rows.shape[1] > 1500:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        widths.append(rows.shape[1])
        return call(self, rows, *rest)

    monkeypatch.setattr(xla.XlaLaunch, "__call__", cramped)
    np.testing.assert_array_equal(Backend("xla").run(Product(), {"x": MANY, "y": 3.0}, ONE_STEP)[0][0], 3 * MANY)
    assert widths == [1024] * 5


def test_a_model_that_jax_has_for_a_cpu_only_runs_there(gpu, monkeypatch):
    def for_gpu(program, drawn, on_cpu, batched=xla.batched):
        function = batched(program, drawn, on_cpu)
        return function if on_cpu else lambda *args: jax.export.export(jax.jit(function), platforms=["cuda"])(*args)

    def eigenvalue(x, y):
        return jax.lax.linalg.schur(jnp.diag(jnp.stack([x, y])))[0].trace()

    monkeypatch.setattr(xla, "batched", for_gpu)
    backend = Backend()
    np.testing.assert_allclose(backend.run(Calls(eigenvalue), {"x": MANY, "y": 1.0}, ONE_STEP)[0][0], MANY + 1)
    assert "for a CPU only" in backend.warnings[0]


def test_matrix_products_keep_all_of_float32_on_a_gpu():
    function = xla.batched(Calls(lambda x, y: (jnp.full((9, 9), x) @ jnp.full(9, y))[0]), ("x",), on_cpu=False)
    exported = jax.export.export(jax.jit(function), platforms=["cuda"])(
        np.ones((1, 64), "float32"), np.ones(1, "float32"), np.zeros(2, "float32"), np.array([0, 1], "int32")
    )
    products = [line for line in exported.mlir_module().splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def found(platform, version):
    client = SimpleNamespace(platform_version=version)
    return lambda: (SimpleNamespace(platform=platform, device_kind="Card", client=client),)


@pytest.mark.parametrize(
    ("platform", "version", "device", "has_cuda"),
    [
        ("gpu", "PJRT C API\ncuda 12090", "Card", True),
        ("gpu", "PJRT C API\nrocm 60342", "Card", False),
        ("METAL", "metal_0.5.1", "cpu", False),
        ("tpu", "PJRT C API\nTFRT TPU v4", "cpu", False),
    ],
)
def test_only_a_device_with_float64_is_chosen(monkeypatch, platform, version, device, has_cuda):
    monkeypatch.setattr(devices, "_visible", found(platform, version))
    monkeypatch.setattr(devices, "cuda_bindings", lambda: sys)
    assert Backend().device == device
    if has_cuda:
        assert Backend("cuda").on_device
    else:
        with pytest.raises(InputError, match="needs an NVIDIA GPU"):
            Backend("cuda").threads(2)


def test_cuda_without_its_bindings_names_the_extra(monkeypatch):
    monkeypatch.setattr(devices, "_visible", found("gpu", "cuda 12090"))
    monkeypatch.setattr(devices, "cuda_bindings", lambda: None)
    with pytest.raises(InputError, match=r"pip install '\.\[cuda\]'"):
        ensemble.simulate("sir", backend="cuda")


BROKEN_PLUGINS = {
    "logs": "def initialize():\n    raise RuntimeError('no driver here')",
    "raises": """\
def initialize():
    from jax.extend.backend import register_backend_factory

    def start():
        raise RuntimeError("no driver here")

    register_backend_factory("card", start, priority=500, fail_quietly=False)
""",
}
MODEL = """\
import jax.numpy as jnp
import ensemble

RATES = jnp.array([0.5, 1.0])

@ensemble.define_model(params={"a": 1.0}, states={"x": 1.0}, time={"end": 1})
def decay(t, y, p):
    return [-p.a * RATES[0] * y.x]
"""


@pytest.mark.parametrize(
    ("plugin", "model"), [pytest.param("logs", "sir", marks=pytest.mark.exhaustive), ("raises", "decay.py")]
)
def test_a_gpu_that_will_not_start_gives_one_line_and_the_cpu_goes_on(tmp_path, plugin, model):
    (tmp_path / "jax_plugins").mkdir()
    (tmp_path / "jax_plugins/card.py").write_text(BROKEN_PLUGINS[plugin])
    (tmp_path / "decay.py").write_text(MODEL)
    env = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), str(Path(ensemble.__file__).parents[1])])}
    env.pop("JAX_PLATFORMS", None)
    command = [sys.executable, "-m", "ensemble", f"model={model}", "figures=[]", "out=run"]
    done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    summary, printed = json.loads((tmp_path / "run/summary.json").read_text()), done.stdout + done.stderr
    assert summary["device"] == "cpu"
    assert ["no driver here" in warning for warning in summary["warnings"]] == [True]
    assert printed.count("would not start") == 1 and "Traceback" not in printed
