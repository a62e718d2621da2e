"""The hardware and the versions that a measurement belongs to."""

import datetime
import importlib.metadata
import os
import platform
import re
import shutil
import subprocess
from pathlib import Path

import ensemble

_LIBRARIES = (
    "jax",
    "llvmlite",
    "numpy",
    "scipy",
    "SALib",
    "diffrax",
    "numba",
    "heyoka",
    "libroadrunner",
    "distributed",
)


def describe_machine() -> dict[str, object]:
    import jax

    from ensemble.solve.backends.simd import host
    from ensemble.solve.runner import available_cores

    versions = {"ensemble": ensemble.__version__, "Python": platform.python_version()}
    return {
        "date": datetime.date.today().isoformat(),
        "system": platform.platform(),
        "cpu": f"{_cpu_name()} ({host().cpu}, {8 * host().vector_bytes}-bit vectors)",
        "cores": available_cores(),
        "memory_gb": os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9,
        "load": os.getloadavg()[0],
        "devices": [device.device_kind for device in jax.local_devices()],
        "versions": versions | {name: _version(name) for name in _LIBRARIES} | {"compiler": _compiler_version()},
    }


def _cpu_name() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return found[1] if found else platform.machine()


def _version(name: str) -> str | None:
    try:
        return importlib.metadata.version(name)
    except importlib.metadata.PackageNotFoundError:
        return None


def _compiler_version() -> str | None:
    if not (compiler := shutil.which(os.environ.get("CC", "cc"))):
        return None
    return subprocess.run([compiler, "--version"], capture_output=True, text=True).stdout.partition("\n")[0]
