"""heyoka's adaptive Taylor method in batch mode, with a process for each core."""

import functools
import math
import multiprocessing
import operator
import pickle
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import heyoka
import numpy as np

from benchmarks.peers import heyoka_worker
from benchmarks.peers.common import Accurate, Run, Setting, loosest, padded
from benchmarks.problem import Problem
from benchmarks.source import FUNCTIONS, evaluated
from ensemble.model.graph.nodes import Node, reachable
from ensemble.model.graph.tracing import UnsupportedError
from ensemble.solve.runner import available_cores

# The tolerance acts only through the method's order, so these are one for each order.
_TOLERANCES = [float(f"{1.5 * math.exp(2 - 2 * order):.1e}") for order in range(4, 21)]
_OPERATIONS = {
    "mul_add": lambda a, b, c: a * b + c,
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "pow")},
    **{name: getattr(heyoka, name) for name in FUNCTIONS if hasattr(heyoka, name)},
    "div": operator.truediv,
}
_SMALL, _MOST_UNROLLED = 200, 3000  # operations; compact mode is slower, but compiles a large model quickly
_PIECE = 8192  # draws in a message

if hasattr(heyoka.llvm_state, "set_diskcache_enabled"):
    heyoka.llvm_state.set_diskcache_enabled(False)  # or an earlier run would hide the time to compile


def settings(problem: Problem, steps: int, accurate: Accurate) -> list[Setting]:
    lanes = heyoka.recommended_simd_size()
    tolerance = loosest(_TOLERANCES, lambda tolerance: accurate(build(problem, tolerance, lanes, compact=True)))
    operations = len(reachable(problem.scalars.rates))
    if operations > _SMALL:
        compact = {"compact": True} if operations > _MOST_UNROLLED else {}
        return [{"tolerance": tolerance, "batch": width * lanes, **compact} for width in (2, 1, 4)]
    # Wide batches, and the longer steps of a higher order, both spread Python's cost for each step.
    tighter = _TOLERANCES[min(_TOLERANCES.index(tolerance) + 3, len(_TOLERANCES) - 1)]
    shapes = (tolerance, 4), (tolerance, 8), (tighter, 4), (tighter, 8)
    return [{"tolerance": tolerance, "batch": width * lanes} for tolerance, width in shapes]


def build(problem: Problem, tolerance: float, batch: int, compact: bool = False, peak: bool = True) -> Run:
    s, integrator = problem.scalars, _pickled_integrator(problem, tolerance, batch, compact)
    work = heyoka_worker.peak_and_final if peak else heyoka_worker.final_only
    task = functools.partial(work, integrator, problem.end, problem.peak, problem.final)

    def run(draws: np.ndarray) -> np.ndarray:
        rows = padded(draws, batch)
        size = min(_PIECE, batch * -(-rows.shape[1] // (batch * available_cores())))
        pieces = (rows[:, first : first + size] for first in range(0, rows.shape[1], size))
        inputs = (evaluated([*s.initial, *s.constants], dict(zip(s.drawn, piece, strict=True))) for piece in pieces)
        return np.concatenate(list(_pool().map(task, inputs)), axis=1)[:, : draws.shape[1]]

    return run


@functools.cache
def _pool() -> ProcessPoolExecutor:
    pool = ProcessPoolExecutor(available_cores(), multiprocessing.get_context("spawn"))
    # A process that multiprocessing started waits for its children before the pool's own exit hook has ended them.
    multiprocessing.util.Finalize(None, pool.shutdown, exitpriority=100)  # type: ignore[attr-defined]
    return pool


@functools.cache
def _pickled_integrator(problem: Problem, tolerance: float, batch: int, compact: bool) -> bytes:
    s = problem.scalars
    known: dict[Any, Any] = {node: heyoka.expression(f"y{i}") for i, node in enumerate(s.y)}
    known |= {node: heyoka.par[i] for i, node in enumerate(s.constants)} | {s.t: heyoka.time}

    def expression(value: Any) -> Any:
        return known[value] if isinstance(value, Node) else heyoka.expression(float(value))

    for node in reachable(s.rates, lambda node: () if node in known else node.args):
        if node not in known:
            if node.op not in _OPERATIONS:
                raise UnsupportedError(f"a Taylor series needs smooth equations, and these use `{node.op}`")
            known[node] = _OPERATIONS[node.op](*map(expression, node.args))
    system = [(known[state], expression(rate)) for state, rate in zip(s.y, s.rates, strict=True)]
    state = np.zeros((problem.size, batch))
    return pickle.dumps(
        heyoka.taylor_adaptive_batch(system, state, tol=tolerance, compact_mode=compact, fast_math=True)
    )
