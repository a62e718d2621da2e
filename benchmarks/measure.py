"""Clocks and memory gauges. Nothing here imports JAX, since a child's peak memory starts at its parent's."""

import json
import math
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeVar

if TYPE_CHECKING:
    from ensemble.arrays import Raw

T = TypeVar("T")
ROOT = Path(__file__).parents[1]


class Effort(NamedTuple):
    """A quick run has tiny sizes: it shows that everything works, and its timings mean nothing."""

    quick: bool = False
    repeats: int = 3

    def size(self, full: T, quick: T) -> T:
        return quick if self.quick else full


class Finished(NamedTuple):
    seconds: float
    megabytes: float
    summary: dict[str, "Raw"]


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def best_times(works: Mapping[T, Callable[[], object]], repeats: int) -> dict[T, float]:
    """The shortest time of each. They take turns, so that a slow spell of the machine falls on all alike."""
    best = dict.fromkeys(works, math.inf)
    for _ in range(repeats):
        for name, work in works.items():
            best[name] = min(best[name], seconds(work))
    return best


def isolated(function: Callable[..., T], *args: object) -> T:
    """The call's result from a new process, where nothing is compiled yet and a crash harms nothing else."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def megabytes(usage: resource.struct_rusage) -> float:
    """The peak resident memory in a `getrusage` record, which macOS gives in bytes and Linux in kibibytes."""
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def run_module(
    module: str, *words: str, files: Mapping[str, str] | None = None, package: Path = ROOT, cache: str = "off"
) -> Finished:
    """Time `python -m module words…` in an empty folder that gets `files`. It must write out/summary.json.

    `package` is the folder whose `ensemble` it imports, and `cache` the one where that keeps compiled kernels.
    """
    path = os.pathsep.join(filter(None, [str(package), str(ROOT), os.environ.get("PYTHONPATH")]))
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as log:
        for name, text in (files or {}).items():
            Path(folder, name).write_text(text)
        started = time.perf_counter()
        arguments = [sys.executable, "-m", module, *words]
        with subprocess.Popen(
            arguments,
            cwd=folder,
            env=os.environ | {"PYTHONPATH": path, "ENSEMBLE_CACHE": cache},
            stdout=log,
            stderr=log,
        ) as child:
            _, status, usage = os.wait4(child.pid, 0)
        elapsed = time.perf_counter() - started
        if status:
            log.seek(0)
            last = log.read().strip().rpartition("\n")[2]
            raise RuntimeError(f"`{module} {' '.join(words)}` ended with {os.waitstatus_to_exitcode(status)}: {last}")
        return Finished(elapsed, megabytes(usage), json.loads(Path(folder, "out/summary.json").read_text()))


def run_command(*words: str, **study: object) -> Finished:
    """The whole `ensemble` command, from the interpreter's start to its last file. `study` becomes its study file."""
    files = {"study.yaml": json.dumps(study)} if study else {}
    return run_module("ensemble", *files, *words, "out=out", files=files)
