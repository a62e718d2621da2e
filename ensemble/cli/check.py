"""`ensemble --check`: what this machine has, and whether each back end gives the right numbers on it."""

import importlib.metadata
import os
import platform
import time
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray

import ensemble
from ensemble.errors import InputError, RunError
from ensemble.solve import methods
from ensemble.solve.backends import devices
from ensemble.solve.backends.backend import FEWEST_ON_GPU, TABLE
from ensemble.solve.backends.driver import driver_for
from ensemble.solve.backends.simd import host
from ensemble.solve.runner import available_cores

DRAWS = [FEWEST_ON_GPU * 4**size for size in range(6)]
SECONDS = 0.2  # more draws are tried until a run takes so long
TOLERANCE = {"float64": 1e-5, "float32": 1e-3}  # of the largest relative error
_PACKAGES = ("jax", "jaxlib", "jax-cuda12-plugin", "jax-cuda13-plugin", "cuda-bindings", "llvmlite", "numpy")
_SWITCHES = ("ENSEMBLE_SIMULATE_GPU", "CUDA_VISIBLE_DEVICES", "JAX_PLATFORMS", "XLA_FLAGS")
_ROW = "{:<9}{:<13}{:<11}{:>8}{:>13}  {}"

# Logistic growth, and then logistic decline once transmission is cut, so that all three outputs have closed forms.
_GAMMA, _FIRST, _CUT_AT, _CUT_TO, _END = 0.2, 0.01, 20.3, 0.1, 40
_MODEL = {
    "params": {"beta": 0.5, "gamma": _GAMMA},
    "states": {"S": 1 - _FIRST, "I": _FIRST},
    "infected": ["I"],
    "flows": {
        "infection": {"from": "S", "to": "I", "rate": "beta * S * I"},
        "recovery": {"from": "I", "to": "S", "rate": "gamma * I"},
    },
}
_OUTPUTS = {"peak": "max(I)", "last": "final(I)", "R0": "r0()"}


class Trial(NamedTuple):
    backend: str
    method: str
    precision: str


def check() -> int:
    """Print the report. The exit status is 1 if a back end is wrong or a GPU cannot be used."""
    print(*_machine(), "", _ROW.format("back end", "method", "precision", "error", "draws/s", "device"), sep="\n")
    passed = [_try(trial) for trial in _trials()]
    print("\nThe error is the largest relative one, against the closed form of an epidemic with an intervention.")
    if devices.simulated():
        print("The simulated GPU runs on the CPU, so its speed says nothing about a real one.")
    if fault := devices.fault():
        print(f"The GPU cannot be used, because {fault}.")
    works = all(passed) and not fault
    print("Every back end agrees." if works else "The check FAILED. Please put all of the above in a bug report.")
    return int(not works)


def _machine() -> Iterator[str]:
    yield f"ensemble {ensemble.__version__}, Python {platform.python_version()}, {platform.platform()}"
    yield "Packages: " + ", ".join(f"{name} {version}" for name in _PACKAGES if (version := _version(name)))
    yield from (f"{name}={os.environ[name]}" for name in _SWITCHES if name in os.environ)
    yield f"CPU: {host().cpu}, {available_cores()} cores, {8 * host().vector_bytes}-bit vectors"
    if not (gpus := devices.gpus()):
        yield "GPU: none that JAX can use"
        return
    for device in gpus.devices:
        detail = _through_driver(device.local_hardware_id) if gpus.run_cuda else "not NVIDIA's, or no cuda-bindings"
        yield f"GPU {device.local_hardware_id}: {gpus.name}, {detail}"


def _through_driver(ordinal: int) -> str:
    try:
        driver = driver_for(ordinal)
        return f"compute capability {driver.capability / 10}, driver for CUDA {driver.version}"
    except devices.DeviceError as error:
        return str(error)


def _version(package: str) -> str | None:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None


def _trials() -> list[Trial]:
    """The CPU's come first. The cuda back end gets every method, since the tests may never have seen its GPU."""
    names = list(dict.fromkeys(row.name for row in reversed(TABLE)))
    if not ((gpus := devices.gpus()) and gpus.run_cuda):
        names.remove("cuda")
    trials = [Trial(name, "auto", precision) for name in names for precision in TOLERANCE]
    return trials + [Trial("cuda", method, "float64") for method in methods.NAMES if "cuda" in names]


def _try(trial: Trial) -> bool:
    try:
        for count in DRAWS:
            _run(trial, count)  # which may compile
            result, seconds = _run(trial, count)
            if seconds >= SECONDS:
                break
    except (InputError, RunError) as failure:
        print(_ROW.format(*trial, "FAILED", "", failure), flush=True)
        return False
    error = np.max([np.abs(result[name].data / exact - 1).max() for name, exact in _closed_form(count).items()])
    right, ran = error <= TOLERANCE[trial.precision], result.attrs
    note = ran["device"] + ("" if right else "  WRONG")
    speed = f"{count / seconds:,.0f}"
    print(_ROW.format(ran["backend"], ran["method"], trial.precision, f"{error:.1e}", speed, note), flush=True)
    return right


def _run(trial: Trial, count: int) -> tuple[xarray.Dataset, float]:
    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):  # the error is measured here, and a GPU's fault is told at the end
        result = ensemble.evaluate(
            _MODEL,
            {"beta": _betas(count)},
            _OUTPUTS,
            time={"end": _END, "method": trial.method},
            interventions=[{"param": "beta", "start": _CUT_AT, "factor": _CUT_TO}],
            backend=trial.backend,
            precision=trial.precision,
        )
    return result, time.perf_counter() - started


def _betas(count: int) -> np.ndarray:
    return np.linspace(0.3, 0.8, count)


def _closed_form(count: int) -> dict[str, np.ndarray]:
    def after(days: float, beta: np.ndarray, start: np.ndarray | float) -> np.ndarray:
        level = 1 - _GAMMA / beta
        return level / (1 + (level / start - 1) * np.exp(-(beta - _GAMMA) * days))

    beta = _betas(count)
    peak = after(_CUT_AT, beta, _FIRST)
    return {"peak": peak, "last": after(_END - _CUT_AT, _CUT_TO * beta, peak), "R0": beta / _GAMMA}
