"""The public `ensemble.evaluate`, with all that it does on each call: checking the input, the step and every draw."""

import warnings
from typing import Any

import numpy as np

import ensemble
from benchmarks.peers.common import Accurate, Run, Setting
from benchmarks.problem import Problem


def settings(problem: Problem, steps: int, accurate: Accurate) -> list[Setting]:
    return [{"steps": steps}]


def build(problem: Problem, steps: int, **keys: Any) -> Run:
    def run(draws: np.ndarray) -> list[np.ndarray]:
        result = evaluate(problem, draws, problem.end / steps, **keys)
        return [result[name].data for name in problem.workload.outputs]

    return run


def evaluate(problem: Problem, draws: np.ndarray, dt: float | str, **keys: Any) -> Any:
    columns, workload = dict(zip(problem.drawn, draws, strict=True)), problem.workload
    with warnings.catch_warnings(action="ignore"):  # they are about the error, which the benchmark measures itself
        return ensemble.evaluate(problem.study.model, columns, workload.outputs, t_end=problem.end, dt=dt, **keys)
