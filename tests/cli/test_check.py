import re

import pytest

from ensemble.cli import check
from ensemble.solve.backends import backend, devices, stand_in


@pytest.fixture(autouse=True)
def briefly(monkeypatch):
    monkeypatch.setattr(check, "SECONDS", 0)
    monkeypatch.setattr(devices, "_faults", [])
    monkeypatch.delenv("ENSEMBLE_SIMULATE_GPU", raising=False)


def only(monkeypatch, *backends):
    monkeypatch.setattr(check, "_trials", lambda: [check.Trial(name, "auto", "float64") for name in backends])


def run(capsys):
    from ensemble.cli.command import main

    with pytest.raises(SystemExit) as stop:
        main(["--check"])
    return stop.value.code, capsys.readouterr().out


@pytest.mark.exhaustive
def test_every_back_end_and_method_is_tried(monkeypatch, capsys):
    monkeypatch.setenv("ENSEMBLE_SIMULATE_GPU", "1")
    status, printed = run(capsys)
    rows = re.findall(r"^(simd|xla|cuda) +(\w+) +float\d\d .* (\w+)$", printed, re.MULTILINE)
    assert status == 0 and "compute capability 8.0, driver for CUDA 12.0" in printed
    assert {(name, device) for name, _, device in rows} == {
        ("simd", "cpu"),
        ("xla", "simulated"),
        ("cuda", "simulated"),
    }
    assert {method for name, method, _ in rows if name == "cuda"} == {"rk4", "taylor", "runge_kutta", "stiff"}


def test_without_a_gpu_cuda_is_left_out(monkeypatch, capsys):
    monkeypatch.setattr(devices, "gpus", lambda: None)
    assert {trial.backend for trial in check._trials()} == {"simd", "xla"}
    only(monkeypatch, "simd")
    status, printed = run(capsys)
    assert status == 0 and "GPU: none" in printed and re.search(r"jax \d.*llvmlite \d", printed)


def test_a_wrong_number_fails_the_check(monkeypatch, capsys):
    only(monkeypatch, "simd")
    plain = backend.Backend.run
    monkeypatch.setattr(
        backend.Backend,
        "run",
        lambda self, program, values, grid: plain(self, program, values | {"gamma": 0.2001}, grid),
    )
    status, printed = run(capsys)
    assert status == 1 and "WRONG" in printed


def test_a_driver_that_refuses_fails_the_check_and_is_quoted(monkeypatch, capsys):
    only(monkeypatch, "simd", "cuda")
    monkeypatch.setenv("ENSEMBLE_SIMULATE_GPU", "1")
    monkeypatch.setattr(stand_in, "DRIVER", stand_in.StandIn(capability=90, version=11000))
    backend.compile_kernel.cache_clear()
    status, printed = run(capsys)
    assert status == 1 and re.search(r"cuda .*FAILED .*CUDA_ERROR_UNSUPPORTED_PTX_VERSION", printed)
