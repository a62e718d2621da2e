"""The public `ensemble.evaluate`, with all that it does on each call: its checks, and the runs of its pilot draws."""

import warnings
from typing import TYPE_CHECKING

import numpy as np

import ensemble
from benchmarks.peers.common import TOLERANCES, Goal, Run, Setting
from benchmarks.problem import Problem
from ensemble.arrays import Raw
from ensemble.model.graph.tracing import UnsupportedError
from ensemble.solve.backends import devices

if TYPE_CHECKING:
    import xarray

_NEAR = 500  # times the goal: where the search for rtol starts, since each that is tried may compile a new order


def settings(problem: Problem, goal: Goal, **options: Raw) -> list[Setting]:
    if options.get("backend") == "cuda" and not _has_cuda():
        raise UnsupportedError("there is no GPU that runs it")
    if options.get("method") == "rk4" and goal.steps:
        return [{"steps": goal.steps}]

    def loosest(tolerances: list[float]) -> float:
        return goal.loosest(tolerances, lambda rtol: build(problem, rtol=rtol, **options))

    rtol = loosest(near := [rtol for rtol in TOLERANCES if rtol <= _NEAR * goal.error])
    return [{"rtol": loosest(TOLERANCES) if rtol in near[:1] else rtol}]


def _has_cuda() -> bool:
    gpus = devices.gpus()
    return bool(gpus and gpus.run_cuda and gpus.name != "simulated")


def tighter(setting: Setting) -> Setting:
    if setting["rtol"] <= TOLERANCES[-1]:
        raise UnsupportedError("no rtol brings its error down to the goal")
    return setting | {"rtol": next(rtol for rtol in TOLERANCES if rtol < setting["rtol"])}


def build(problem: Problem, **setting: Raw) -> Run:
    def run(draws: np.ndarray) -> list[np.ndarray]:
        result = evaluate(problem, draws, **setting)
        return [result[name].data for name in problem.workload.outputs]

    return run


def evaluate(
    problem: Problem, draws: np.ndarray, method: str = "auto", steps: int = 0, rtol: float = 1e-6, **keys: Raw
) -> "xarray.Dataset":
    columns, workload = dict(zip(problem.drawn, draws, strict=True)), problem.workload
    time: Raw = {"end": problem.end, "method": method, "dt": problem.end / steps if steps else "auto", "rtol": rtol}
    if workload.trigger:
        keys["interventions"] = [workload.trigger.intervention]
    with warnings.catch_warnings(action="ignore"):  # they are about the error, which the benchmark measures itself
        return ensemble.evaluate(problem.study.model, columns, workload.outputs, time=time, **keys)
