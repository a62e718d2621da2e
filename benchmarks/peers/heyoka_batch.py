"""heyoka's adaptive Taylor method in batch mode, with a process for each core."""

import functools
import math
import multiprocessing
import operator
import pickle
from concurrent.futures import ProcessPoolExecutor

import heyoka
import numpy as np

from benchmarks.peers import heyoka_worker
from benchmarks.peers.common import Goal, Run, Setting, padded
from benchmarks.problem import Problem
from benchmarks.source import FUNCTIONS, evaluated
from ensemble.model.graph.nodes import Node, Scalar, reachable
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


def settings(problem: Problem, goal: Goal, **options: object) -> list[Setting]:
    lanes = heyoka.recommended_simd_size()
    tolerance = goal.loosest(_TOLERANCES, lambda tolerance: build(problem, tolerance, lanes, compact=True))
    operations = len(reachable(problem.scalars.rates))
    if operations > _SMALL:
        compact = {"compact": True} if operations > _MOST_UNROLLED else {}
        return [{"tolerance": tolerance, "batch": width * lanes, **compact} for width in (2, 1, 4)]
    # Wide batches, and the longer steps of a higher order, both spread Python's cost for each step.
    tighter = [other for other in _TOLERANCES if other < tolerance][2:3] if goal.error_of else []
    return [{"tolerance": each, "batch": width * lanes} for each in (tolerance, *tighter) for width in (4, 8)]


def build(problem: Problem, tolerance: float, batch: int, compact: bool = False, peak: bool = True) -> Run:
    s, integrator = problem.scalars, _pickled_integrator(problem, tolerance, batch, compact)
    work = heyoka_worker.peak_and_final if peak and not problem.workload.trigger else heyoka_worker.final_only
    task = functools.partial(work, integrator, problem.end, problem.peak, problem.final)

    def values(roots: list[Scalar], draws: np.ndarray) -> np.ndarray:
        return evaluated(roots, dict(zip(s.drawn, draws, strict=True)))

    def inputs(draws: np.ndarray) -> np.ndarray:
        rows = values([*s.initial, *s.constants], draws)
        return np.r_[rows, values([*s.constants], problem.triggered(draws))] if problem.workload.trigger else rows

    def run(draws: np.ndarray) -> np.ndarray:
        rows = padded(draws, batch)
        size = min(_PIECE, batch * -(-rows.shape[1] // (batch * available_cores())))
        pieces = (inputs(rows[:, first : first + size]) for first in range(0, rows.shape[1], size))
        return np.concatenate(list(_pool().map(task, pieces)), axis=1)[:, : draws.shape[1]]

    return run


@functools.cache
def _pool() -> ProcessPoolExecutor:
    cores, context = available_cores(), multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(cores, context, heyoka_worker.join, (context.Barrier(cores),))
    list(pool.map(abs, range(cores)))  # or the last worker would still be starting during a timing
    # A process that multiprocessing started waits for its children before the pool's own exit hook has ended them.
    multiprocessing.util.Finalize(None, pool.shutdown, exitpriority=100)  # type: ignore[attr-defined]
    return pool


@functools.cache
def _pickled_integrator(problem: Problem, tolerance: float, batch: int, compact: bool) -> bytes:
    s = problem.scalars
    known: dict[Node, heyoka.expression] = {node: heyoka.expression(f"y{i}") for i, node in enumerate(s.y)}
    known |= {node: heyoka.par[i] for i, node in enumerate(s.constants)} | {s.t: heyoka.time}

    def expression(value: Scalar) -> heyoka.expression:
        return known[value] if isinstance(value, Node) else heyoka.expression(float(value))

    for node in reachable(s.rates, lambda node: () if node in known else node.args):
        if node not in known:
            if node.op not in _OPERATIONS:
                raise UnsupportedError(f"a Taylor series needs smooth equations, and these use `{node.op}`")
            known[node] = _OPERATIONS[node.op](*map(expression, node.args))
    system = [(known[state], expression(rate)) for state, rate in zip(s.y, s.rates, strict=True)]
    state = np.zeros((problem.size, batch))
    events = _switches(problem, [known[node] for node in s.y])
    return pickle.dumps(
        heyoka.taylor_adaptive_batch(
            system, state, tol=tolerance, compact_mode=compact, fast_math=True, t_events=events
        )
    )


def _switches(problem: Problem, states: list[heyoka.expression]) -> list[object]:
    """The events that turn the trigger off, and on."""
    if not (trigger := problem.workload.trigger):
        return []
    level, direction = heyoka.sum(states[problem.span(trigger.state)]), heyoka.event_direction
    return [
        heyoka.t_event_batch(level - float(threshold), callback=heyoka_worker.Switch(), direction=way)
        for threshold, way in ((trigger.low, direction.negative), (trigger.high, direction.positive))
    ]
