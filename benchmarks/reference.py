"""The true outputs, from SciPy at a tight tolerance, and a contender's error against them."""

import numpy as np
from scipy.integrate import solve_ivp

from benchmarks.peers.common import Run
from benchmarks.problem import Problem

TOLERANCE = 1e-12


class Reference:
    def __init__(self, problem: Problem, count: int) -> None:
        self.draws = problem.draws(count)
        self.outputs = np.transpose([_exact(problem, draw) for draw in self.draws.T])

    def errors(self, run: Run) -> np.ndarray:
        """For each output, the largest error of any draw, over the output's largest size."""
        sizes = np.maximum(np.abs(self.outputs).max(axis=1), np.finfo(float).tiny)
        return np.abs(run(self.draws) - self.outputs).max(axis=1) / sizes


def _exact(problem: Problem, draw: np.ndarray) -> tuple[float, float]:
    initial, field = problem.host_field(draw)

    def slope(t: float, x: np.ndarray) -> float:
        return float(np.sum(field(t, x)[problem.peak]))

    floor = 1e-3 * TOLERANCE * (np.abs(initial).max() or 1.0)
    solution = solve_ivp(field, (0, problem.end), initial, "DOP853", events=slope, rtol=TOLERANCE, atol=floor)
    if not solution.success:
        raise RuntimeError(f"SciPy found no reference solution: {solution.message}")
    last = solution.y[:, -1]
    return max(x[problem.peak].sum() for x in (initial, *solution.y_events[0], last)), last[problem.final].sum()
