"""The cuda back end, behind the stand-in for the driver; and, at the end, on a real GPU if there is one."""

import ctypes
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import ensemble
from ensemble.errors import InputError, RunError
from ensemble.solve.backends import devices, launches
from ensemble.solve.backends.agreement import require_agreement
from ensemble.solve.backends.backend import FEWEST_ON_GPU, Backend
from ensemble.solve.backends.devices import DeviceError
from ensemble.solve.backends.simd import SimdKernel
from ensemble.solve.program import ONE_STEP, Grid
from tests.solve.backends.programs import Calls, Product, Ticks

STUDY = {"model": "sir", "time": {"end": 20, "dt": 1, "rtol": 1e-3}, "outputs": {"I": "final(I)"}}
ENSEMBLE = {**STUDY, "n": 3 * 2**15, "uncertain": {"beta": [0.2, 0.4]}}
shares_the_gpu = settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=12)


@shares_the_gpu
@given(st.sampled_from([1, 127, 128, 129, 300]), st.sampled_from(["float64", "float32"]), st.integers(0, 3))
def test_each_thread_keeps_its_own_clock_on_a_grid_that_the_draws_do_not_fill(gpu, count, precision, saves):
    period, times = (1 + np.arange(count) % 37) / 16, np.array([0, 2.5, 7])[:saves]
    results, series = Backend("cuda", precision).run(Ticks(), {"x": period, "y": 3.0}, Grid.regular(10, 4, times))
    np.testing.assert_array_equal(results, [10 // period, 10 // period // 3])
    np.testing.assert_array_equal(series[:, 0], times[:, None] // period)
    np.testing.assert_array_equal(series[:, 1], times[:, None] + 0 * period)
    assert count <= gpu.launches[-1][1] < max(2 * count, 129)


def test_threads_past_the_last_draw_write_nothing(gpu):
    def out(arguments):
        return np.ctypeslib.as_array((ctypes.c_double * 256).from_address(arguments[5]))

    left = []
    gpu.before_launch = lambda threads, arguments: out(arguments).fill(-1)
    gpu.after_launch = lambda threads, arguments: left.extend(out(arguments))
    Backend("cuda").run(Product(), {"x": np.ones(130), "y": 2.0}, ONE_STEP)
    assert left == [2] * 130 + [-1] * 126


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_the_remainder_is_exact_where_the_quotient_rounds_to_a_whole_number(gpu, precision):
    special = [0.0, -0.0, 1.0, -7.5, np.inf, np.nan]
    x = np.r_[np.arange(-300, 300) / 10, np.repeat(special, 6)].astype(precision)
    y = np.r_[np.tile([0.1, -0.3, 0.7], 200), np.tile(special, 6)].astype(precision)
    with np.errstate(invalid="ignore"):
        exact = np.fmod(x, y)
    np.testing.assert_array_equal(
        Backend("cuda", precision).run(Calls(jnp.fmod), {"x": x, "y": y}, ONE_STEP)[0][0], exact
    )


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("precision", "rtol"), [("float64", 1e-11), pytest.param("float32", 1e-3, marks=pytest.mark.exhaustive)]
)
def test_interventions_r0_and_series_agree_with_the_cpu(gpu, precision, rtol):
    draws = {"beta": np.linspace(0.3, 0.6, 200)}
    keys = {"time": {"end": 60, "method": "taylor"}, "over_time": ["I"], "precision": precision}
    keys["interventions"] = [{"param": "beta", "start": 30.1, "factor": 0.4}]
    outputs = {"peak": "max(I)", "wave": "integral(exp(-I / N) * cos(t / 50))", "R0": "r0()", "exact": "beta / gamma"}
    cpu, cuda = (ensemble.evaluate("sir", draws, outputs, backend=name, **keys) for name in ("simd", "cuda"))
    assert (cuda.attrs["backend"], cuda.attrs["device"]) == ("cuda", "simulated")
    np.testing.assert_allclose(cuda["R0"], cuda["exact"], rtol=1e-12)
    for name in ("peak", "wave", "I"):
        np.testing.assert_allclose(cuda[name], cpu[name], rtol=rtol)


def test_derivatives_run_on_it(gpu):
    model = {"params": {"a": 0.5}, "states": {"x": 2.0}, "equations": {"x": "-a * x"}, "time": {"end": 3}}
    result = ensemble.local(model, outputs={"x": "final(x)"}, time={"dt": 0.05}, backend="cuda")
    assert result.summary["backend"] == "cuda"
    assert result.data["elasticity"].sel(output="x", param="a") == pytest.approx(-1.5, rel=1e-5)


def test_calls_that_wait_for_the_gpu_go_in_one_launch(gpu):
    chosen, first_is_running = Backend(), threading.Event()
    chunks = [{"x": np.arange(FEWEST_ON_GPU) + 0.5 + 1e4 * chunk, "y": 2.0} for chunk in range(5)]
    chunks.append({**chunks[0], "y": 3.0})  # which cannot share a launch
    kernel = chosen._choice(Product(), chunks[0])[1]

    def hold(threads, arguments):
        first_is_running.set()
        deadline = time.monotonic() + 60
        while not gpu.launches and len(kernel.waiting) < 5 and time.monotonic() < deadline:
            time.sleep(0.01)

    gpu.before_launch = hold
    with ThreadPoolExecutor(6) as pool:
        answers = [pool.submit(chosen.run, Product(), chunks[0], ONE_STEP)]
        first_is_running.wait(60)
        answers += [pool.submit(chosen.run, Product(), chunk, ONE_STEP) for chunk in chunks[1:]]
    assert sorted(threads // FEWEST_ON_GPU for _, threads in gpu.launches) == [1, 1, 4]
    for answer, chunk in zip(answers, chunks, strict=True):
        np.testing.assert_array_equal(answer.result()[0][0], chunk["x"] * chunk["y"])


def test_neither_threads_nor_a_shortage_of_memory_change_a_result(gpu):
    alone = ensemble.ensemble(**ENSEMBLE, workers=1)
    assert len({stream for stream, _ in gpu.launches}) == 2
    gpu.launches.clear()
    gpu.before_launch = lambda threads, arguments: threads > 5000 and "CUDA_ERROR_OUT_OF_MEMORY"
    cramped = ensemble.ensemble(**ENSEMBLE)
    assert {threads for _, threads in gpu.launches} == {4096}
    assert cramped.summary["backend"] == "cuda" and cramped.data.identical(alone.data)


def test_a_launch_is_sized_by_the_memory_that_the_device_tells(gpu, monkeypatch):
    monkeypatch.setattr(launches, "device_memory", lambda device: 40_000)
    np.testing.assert_array_equal(Backend("cuda").run(Product(), {"x": np.ones(1000), "y": 2.0}, ONE_STEP)[0], 2)
    assert [threads for _, threads in gpu.launches] == [256] * 4


def spoil(threads, arguments):
    np.ctypeslib.as_array((ctypes.c_double * threads).from_address(arguments[5]))[threads // 2 :] *= 1 + 1e-7


FAULTS = {
    "where the CPU gives": ("after_launch", spoil),
    "CUDA_ERROR_LAUNCH_FAILED": ("before_launch", lambda threads, arguments: "CUDA_ERROR_LAUNCH_FAILED"),
    "too little free memory": ("before_launch", lambda threads, arguments: "CUDA_ERROR_OUT_OF_MEMORY"),
    "CUDA_ERROR_UNSUPPORTED_PTX_VERSION": ("__dict__", {"version": 11000, "capability": 90}),
}


def break_with(gpu, cause):
    name, value = FAULTS[cause]
    vars(gpu).update(value if name == "__dict__" else {name: value})


@pytest.mark.parametrize("cause", FAULTS)
def test_after_a_fault_the_cpu_finishes_the_study_with_one_warning(gpu, cause, capfd):
    break_with(gpu, cause)
    expected, result = ensemble.ensemble(**ENSEMBLE, backend="simd"), ensemble.ensemble(**ENSEMBLE)
    (warning,) = set(result.summary["warnings"]) - set(expected.summary["warnings"])
    assert cause in warning and ". " not in warning
    assert (result.summary["backend"], result.summary["device"]) == ("simd", "cpu")
    np.testing.assert_allclose(result.data["statistics"], expected.data["statistics"], rtol=1e-12)
    assert "Traceback" not in capfd.readouterr().err


def test_a_fault_in_the_middle_of_a_study_loses_no_chunk(gpu):
    gpu.before_launch = lambda threads, arguments: len(gpu.launches) == 2 and "CUDA_ERROR_LAUNCH_FAILED"
    expected, result = (ensemble.ensemble(**ENSEMBLE, backend=name, workers=1) for name in ("simd", "auto"))
    assert (len(gpu.launches), result.summary["draws"], result.summary["device"]) == (2, ENSEMBLE["n"], "cpu")
    np.testing.assert_allclose(result.data["statistics"], expected.data["statistics"], rtol=1e-10)


@pytest.mark.parametrize("cause", FAULTS)
def test_a_fault_stops_a_study_that_asked_for_cuda(gpu, cause):
    break_with(gpu, cause)
    with pytest.raises(RunError, match=f"{cause}.*Use backend=simd"):
        ensemble.evaluate(draws={"beta": np.linspace(0.2, 0.4, 128)}, backend="cuda", **STUDY)


def test_asking_for_cuda_where_there_is_none_is_bad_input(command, monkeypatch):
    monkeypatch.setattr(devices, "gpus", lambda: None)
    finished = command("model=sir", "backend=cuda")
    assert finished.status == 2 and "Use backend=auto" in finished.stderr


def chaos(x, y):
    for _ in range(40):
        x = y * x * (1 - x)
    return x


@pytest.mark.parametrize(
    ("function", "other", "agrees"),
    [
        (chaos, lambda x, y: chaos(np.nextafter(x, 1), y), True),
        (lambda x, y: jnp.sqrt(x * y) ** 2 - x * y, lambda x, y: 2e-16 + 0 * x, True),
        (lambda x, y: jnp.log(x - 0.5), lambda x, y: np.log(x - 0.5), True),
        (lambda x, y: jnp.log(x - 0.5), lambda x, y: np.log(abs(x - 0.5)), False),
        (jnp.multiply, lambda x, y: np.where(x == x.max(), np.nan, x * y), False),
        (jnp.multiply, lambda x, y: np.float32(x * y), False),
        (lambda x, y: jnp.where(x < 0.11, 1e200, y) * x, lambda x, y: np.where(x < 0.11, 1e200, 3.0) * x, False),
    ],
    ids=["chaos", "rounding alone", "NaN on both", "NaN lost", "the last draw", "float32", "beside a blow-up"],
)
def test_the_check_tells_rounding_from_a_wrong_answer(function, other, agrees):
    x, cpu = np.linspace(0.1, 0.9, 1000), SimdKernel(Calls(function), ("x",), "float64")
    with np.errstate(invalid="ignore"):
        answer = other(x, 3.9)[None], np.zeros((0, 0, 1000))
    try:
        require_agreement(cpu, x[None], np.array([3.9]), ONE_STEP, answer)
    except DeviceError:
        assert not agrees
    else:
        assert agrees


@pytest.mark.parametrize(("capability", "target"), [(61, 60), (75, 75), (87, 86), (120, 90)])
def test_kernels_are_kept_for_the_gpu_that_is_present(gpu, capability, target, monkeypatch, tmp_path):
    gpu.capability = capability
    monkeypatch.setenv("ENSEMBLE_KEEP_PTX", str(tmp_path / "new folder"))
    Backend("cuda").run(Product(), {"x": 1.0, "y": 2.0}, ONE_STEP)
    (kept,) = tmp_path.glob("new folder/*.ptx")
    assert f".target sm_{target}\n" in kept.read_text()


def test_a_folder_for_kernels_that_cannot_be_made_is_bad_input(gpu, monkeypatch):
    monkeypatch.setenv("ENSEMBLE_KEEP_PTX", __file__)
    with pytest.raises(InputError, match="ENSEMBLE_KEEP_PTX: cannot write"):
        Backend("cuda").run(Product(), {"x": 1.0, "y": 2.0}, ONE_STEP)


@pytest.fixture
def real_gpu():
    if not ((gpus := devices.gpus()) and gpus.run_cuda):
        pytest.skip("needs an NVIDIA GPU and the `cuda` extra")
    return gpus


@pytest.mark.gpu
def test_a_real_gpu_passes_the_check(real_gpu, capsys):
    from ensemble.cli.check import check

    assert check() == 0, capsys.readouterr().out


@pytest.mark.gpu
@pytest.mark.parametrize("name", ["cuda", "xla"])
def test_a_real_gpu_gives_the_indices_of_the_cpu(real_gpu, name):
    keys = {"n": 2**15, "outputs": {"peak": "max(I)", "R0": "r0()"}}
    cpu, on_gpu = (ensemble.sobol("sveihr", backend=wish, **keys) for wish in ("simd", name))
    assert (on_gpu.summary["backend"], on_gpu.summary["device"]) == (name, real_gpu.name)
    np.testing.assert_allclose(on_gpu.data["ST"], cpu.data["ST"], atol=1e-5)
