"""Compiling rk4.c around a model's formulas, and calling it."""

import ctypes
import functools
import os
import platform
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from benchmarks.peers.common import Goal, Run, Setting, padded
from benchmarks.problem import Problem
from benchmarks.source import ARITHMETIC, COMPARISONS, FUNCTIONS, assignments, evaluated
from ensemble.model.graph.nodes import Node, Scalar
from ensemble.model.graph.tracing import UnsupportedError

_WIDEST = 8  # lanes in a vector
_X86 = ["-march=native", "-mprefer-vector-width=512"]
_FLAGS = ["-O3", "-ffast-math", "-fopenmp", "-fPIC", *(_X86 if platform.machine() == "x86_64" else ["-mcpu=native"])]
# A truth value is a vector of ones and zeros.
_SPELLINGS = {
    **ARITHMETIC,
    **{name: f"pick({text}, ALL(1.0), ALL(0.0))" for name, text in COMPARISONS.items()},
    **{name: f"v_{name}({{}})" for name in FUNCTIONS},
    "pow": "v_pow({}, {})",
    "abs": "v_fabs({})",
    "min": "pick({0} < {1}, {0}, {1})",
    "max": "higher({}, {})",
    "select": "pick({} != 0, {}, {})",
    "and": "{} * {}",
    "or": "higher({}, {})",
    "not": "1 - {}",
    "number": "ALL({})",
}


def settings(problem: Problem, goal: Goal) -> list[Setting]:
    tiles = (1, 2) if problem.size > 24 else (8, 2, 16)  # one vector of a large model has work enough to hide latency
    return [{"steps": goal.steps, "vectors": vectors} for vectors in tiles]


def build(problem: Problem, steps: int, vectors: int) -> Run:
    scalars, kernel = problem.scalars, _compiled(problem, vectors)
    forcing = evaluated(scalars.forcing, {scalars.t: np.linspace(0, problem.end, 2 * steps + 1)}).T.copy()

    def run(draws: np.ndarray) -> np.ndarray:
        rows = np.ascontiguousarray(padded(draws, _WIDEST * vectors))
        outputs = np.empty((2, rows.shape[1]))
        kernel(rows.ctypes.data, rows.shape[1], forcing.ctypes.data, problem.end / steps, steps, outputs.ctypes.data)
        return outputs[:, : draws.shape[1]]

    return run


@functools.cache
def _compiled(problem: Problem, vectors: int) -> Callable[..., None]:
    if not (compiler := shutil.which(os.environ.get("CC", "cc"))):
        raise UnsupportedError("there is no C compiler")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.h").write_text(_header(problem, vectors))
        # Linking with -ffast-math would make the whole process flush denormals, the other contenders included.
        for arguments in (
            [*_FLAGS, *os.environ.get("CFLAGS", "").split(), "-I.", "-c", str(Path(__file__).with_name("rk4.c"))],
            ["-shared", "-fopenmp", "rk4.o", "-lm", "-o", "rk4.so"],
        ):
            done = subprocess.run([compiler, *arguments], cwd=folder, capture_output=True, text=True)
            if done.returncode and "openmp" in done.stderr.lower():
                raise UnsupportedError("the C compiler has no OpenMP; name one that has in CC")
            if done.returncode:
                raise RuntimeError(done.stderr)
        kernel = ctypes.CDLL(str(Path(folder, "rk4.so"))).kernel
    pointer, whole = ctypes.c_void_p, ctypes.c_int64
    kernel.argtypes, kernel.restype = [pointer, whole, pointer, ctypes.c_double, whole, pointer], None
    return kernel


def _header(problem: Problem, vectors: int) -> str:
    s = problem.scalars
    forcing = {node: f"ALL(f[{i}])" for i, node in enumerate(s.forcing)}
    definitions = {
        "TILE": vectors,
        "DRAWN": len(s.drawn),
        "STATES": problem.size,
        "CONSTANTS": len(s.constants),
        "FORCING": len(s.forcing),
        "PEAK": f"{problem.peak.start}, {problem.peak.stop}",
        "FINAL": f"{problem.final.start}, {problem.final.stop}",
        "START": _body("y", s.initial, _rows("draw", s.drawn)) + _body("c", s.constants, _rows("draw", s.drawn)),
        "RATES": _body("k", s.rates, _rows("y", s.y) | _rows("c", s.constants) | forcing),
    }
    return "".join(f"#define {name} {value}\n" for name, value in definitions.items())


def _rows(array: str, nodes: Sequence[Node]) -> dict[Node, str]:
    return {node: f"{array}[{i}]" for i, node in enumerate(nodes)}


def _body(array: str, roots: Sequence[Scalar], given: Mapping[Node, str]) -> str:
    steps, results = assignments(roots, given, _SPELLINGS)
    lines = [f"Vector {variable} = {formula};" for variable, formula in steps]
    lines += [f"{array}[{i}] = {result};" for i, result in enumerate(results)]
    return f"{{ {' '.join(lines)} }}"
