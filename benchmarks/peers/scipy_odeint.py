"""SciPy's `odeint` in a Python loop, on one core."""

import numpy as np
from scipy.integrate import odeint

from benchmarks.peers.common import TOLERANCES, Goal, Run, Setting, hermite_peak, smallest
from benchmarks.problem import Problem


def settings(problem: Problem, goal: Goal) -> list[Setting]:
    points = goal.steps or 400
    return [{"tolerance": goal.loosest(TOLERANCES, lambda rtol: build(problem, rtol, points)), "points": points}]


def build(problem: Problem, tolerance: float, points: int) -> Run:
    """The solver's own interpolant gives the state at `points` times, between two of which the peak is located."""
    times, h = np.linspace(0, problem.end, points + 1, retstep=True)

    def one(draw: np.ndarray) -> tuple[float, float]:
        initial, field = problem.host_field(draw)
        floor = tolerance * float(smallest(initial, np))
        path = odeint(field, initial, times, rtol=tolerance, atol=floor, tfirst=True, mxstep=100_000)
        x = path[:, problem.peak].sum(axis=1)

        def rise(i: int) -> float:
            return float(h * sum(field(times[i], path[i])[problem.peak]))

        top = int(x.argmax())
        left, peak = top if rise(top) > 0 else top - 1, x[top]
        if 0 <= left < points and (rise0 := rise(left)) > 0 >= (rise1 := rise(left + 1)):
            peak = hermite_peak(x[left], x[left + 1], rise0, rise1)
        return peak, path[-1, problem.final].sum()

    return lambda draws: np.transpose([one(draw) for draw in draws.T])
