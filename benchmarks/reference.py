"""The true outputs, from SciPy at a tight tolerance, and a contender's error against them."""

import functools
from collections.abc import Callable, Iterable

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import OptimizeResult, minimize_scalar

from benchmarks.peers.common import Run
from benchmarks.problem import Field, Problem

TOLERANCE, TIGHTEST = 1e-12, 2.5e-14


class Reference:
    def __init__(self, problem: Problem, count: int, tolerance: float = TOLERANCE) -> None:
        self.problem, self.tolerance, self.draws = problem, tolerance, problem.draws(count)
        exact = self._stiff if problem.workload.stiff else self._with_events
        self.outputs = np.transpose([exact(draw) for draw in self.draws.T])

    def errors(self, run: Run, draws: np.ndarray | None = None) -> np.ndarray:
        """`draws` is a larger call that starts with the reference's own."""
        return self.errors_of(run(self.draws if draws is None else draws))

    def errors_of(self, outputs: Iterable[np.ndarray]) -> np.ndarray:
        """For each output, the largest error of any draw, over the output's largest size."""
        found = np.array([row[: self.draws.shape[1]] for row in outputs])
        sizes = np.maximum(np.abs(self.outputs).max(axis=1), np.finfo(float).tiny)
        return np.abs(found - self.outputs).max(axis=1) / sizes

    def _with_events(self, draw: np.ndarray) -> tuple[float, float]:
        """The peak is an event, and so is each switch of a trigger, from which the run starts again."""
        problem, on, t = self.problem, False, 0.0
        state, _ = problem.host_field(draw)
        peak = state[problem.peak].sum()
        while t < problem.end:
            _, field = problem.host_field(problem.triggered(draw) if on else draw)
            events = [functools.partial(self._slope, field), *self._switches(on)]
            solution = self._solved(field, t, state, "DOP853", events=events)
            t, state, on = solution.t[-1], solution.y[:, -1], not on
            peak = max(peak, *(x[problem.peak].sum() for x in (*solution.y_events[0], state)))
        return peak, state[problem.final].sum()

    def _slope(self, field: Field, t: float, x: np.ndarray) -> float:
        return np.sum(field(t, x)[self.problem.peak])

    def _switches(self, on: bool) -> list[Callable[[float, np.ndarray], float]]:
        if not (trigger := self.problem.workload.trigger):
            return []
        watched, level = self.problem.span(trigger.state), trigger.low if on else trigger.high

        def gap(t: float, x: np.ndarray) -> float:
            return x[watched].sum() - level

        gap.terminal = True  # type: ignore[attr-defined]
        return [gap]

    def _stiff(self, draw: np.ndarray) -> tuple[float, float]:
        """A fast state's slope is mostly rounding error, so the peak is sought on the interpolant."""
        problem = self.problem
        initial, field = problem.host_field(draw)
        solution = self._solved(field, 0.0, initial, "LSODA", dense_output=True)
        top = (heights := solution.y[problem.peak].sum(axis=0)).argmax()
        left, right = solution.t[np.clip([top - 1, top + 1], 0, len(heights) - 1)]
        between = minimize_scalar(
            lambda share: -solution.sol(left + share * (right - left))[problem.peak].sum(), bounds=(0, 1)
        )
        return max(heights[top], -between.fun), solution.y[problem.final, -1].sum()

    def _solved(self, field: Field, start: float, state: np.ndarray, method: str, **more: object) -> OptimizeResult:
        floor = 1e-3 * self.tolerance * (np.abs(state[state != 0]).min() if state.any() else 1.0)
        solution = solve_ivp(field, (start, self.problem.end), state, method, rtol=self.tolerance, atol=floor, **more)
        if not solution.success:
            raise RuntimeError(f"SciPy found no reference solution: {solution.message}")
        return solution
