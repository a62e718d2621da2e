"""Which devices this process has: the one place that answers "is there a GPU?"."""

import contextlib
import functools
import importlib
import logging
import os
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from types import ModuleType

import jax

log = logging.getLogger(__name__)
_starting = threading.Lock()
_faults: list[str] = []


class DeviceError(Exception):
    """The GPU cannot be used, or cannot be trusted. The message is a clause that says why."""


class OutOfMemoryError(DeviceError):
    """The same work may succeed in smaller pieces."""


@dataclass(frozen=True)
class Gpus:
    name: str
    devices: tuple[jax.Device, ...]

    @property
    def run_cuda(self) -> bool:
        """Whether they are NVIDIA's, and cuda-bindings is installed."""
        return simulated() or ("cuda" in self.devices[0].client.platform_version.lower() and bool(cuda_bindings()))


def simulated() -> bool:
    return os.environ.get("ENSEMBLE_SIMULATE_GPU", "") not in ("", "0")


def gpus() -> Gpus | None:
    """The GPUs to use. A simulation takes JAX's CPU devices for them."""
    found = _visible()
    if _faults:
        return None
    if simulated():
        return Gpus("simulated", cpus())
    if found[0].platform != "gpu":  # JAX's name for CUDA and ROCm. Apple's Metal and TPUs have no float64.
        return None
    return Gpus(found[0].device_kind, found)


@functools.cache
def cuda_bindings() -> ModuleType | None:
    try:
        return importlib.import_module("cuda.bindings.driver")
    except ImportError:
        return None


def cpus() -> tuple[jax.Device, ...]:
    found = _visible()
    try:
        return tuple(jax.local_devices(backend="cpu"))
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out
        return found


def give_up(reason: object) -> None:
    """Use no GPU from now on. After many of CUDA's errors, a process cannot."""
    _faults.append(str(reason).strip().partition("\n")[0].rstrip("."))
    log.debug("The GPU is given up: %s", reason)


def fault() -> str | None:
    """Why the GPUs were given up, if they were."""
    return _faults[0] if _faults else None


@contextlib.contextmanager
def on_cpu() -> Iterator[None]:
    """JAX's operations in here run on the CPU. Left alone, JAX sends even the smallest to any accelerator it finds."""
    chosen = jax.default_device.value
    with jax.default_device(chosen if chosen in cpus() else cpus()[0]):
        yield


@contextlib.contextmanager
def as_device_errors() -> Iterator[None]:
    """JAX's failures on a device, as ours."""
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        kind = OutOfMemoryError if "RESOURCE_EXHAUSTED" in str(error) else DeviceError
        raise kind(f"JAX reported {error}") from error


def _visible() -> tuple[jax.Device, ...]:
    with _starting:
        return _start()


@functools.cache
def _start() -> tuple[jax.Device, ...]:
    """JAX's default devices. A GPU's plugin that fails may raise, or may log a traceback; both become a fault."""
    # Or this process would claim three quarters of the memory, and leave none for a multirun's other jobs.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    errors: list[object] = []

    def is_harmless(record: logging.LogRecord) -> bool:
        if record.exc_info:
            errors.append(record.exc_info[1])
        return not errors

    bridge = logging.getLogger("jax._src.xla_bridge")
    bridge.addFilter(is_harmless)
    try:
        found = jax.local_devices()
    except (RuntimeError, AssertionError) as error:  # the second: JAX_PLATFORMS names only what is not there
        errors.append(str(error) or "JAX_PLATFORMS names no device that is here")
        jax.config.update("jax_platforms", "cpu")
        found = jax.local_devices()
    finally:
        bridge.removeFilter(is_harmless)
    if errors and found[0].platform == "cpu":
        give_up(f"it would not start: {errors[0]}")
    return tuple(found)
