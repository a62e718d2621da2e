"""RK4 in Numba, with `prange` and fastmath. States are tuples, so they stay in registers.

The usual form gives each draw its own time loop. With `lanes` the draws are the inner loop, which LLVM can vectorise.
"""

import functools
from collections.abc import Callable
from types import SimpleNamespace

import numba
import numpy as np

from benchmarks.peers.common import Goal, Run, Setting, hermite_peak, padded
from benchmarks.problem import Problem
from benchmarks.source import compiled, evaluated, function

Values = tuple[float, ...]

TILE = 64
_inlined = numba.njit(fastmath=True, error_model="numpy", forceinline=True)
_parallel = numba.njit(fastmath=True, error_model="numpy", parallel=True)
_hermite_peak = _inlined(hermite_peak)


def settings(problem: Problem, goal: Goal, **options: object) -> list[Setting]:
    return [{"steps": goal.steps}]


def build(problem: Problem, steps: int, lanes: bool = False) -> Run:
    scalars, kernel = problem.scalars, (_in_lanes if lanes else _draw_by_draw)(problem)
    times = np.linspace(0, problem.end, 2 * steps + 1)
    forcing = evaluated(scalars.forcing, {scalars.t: times}).T.copy()

    def run(draws: np.ndarray) -> np.ndarray:
        rows = np.ascontiguousarray(padded(draws, TILE))
        kernel(rows, forcing, problem.end / steps, steps, outputs := np.empty((2, rows.shape[1])))
        return outputs[:, : draws.shape[1]]

    return run


@functools.cache
def _pieces(problem: Problem) -> SimpleNamespace:
    """Tuples cannot be built in a loop, so these functions are written out for the model's size."""
    s, size = problem.scalars, problem.size

    def each(text: str, count: int) -> str:
        return f"({''.join(text.format(i=i) + ', ' for i in range(count))})"

    def total(span: slice) -> str:
        return " + ".join(f"y[{i}]" for i in range(size)[span])

    sources = [
        function("initial", {"draw": s.drawn}, s.initial),
        function("constants", {"draw": s.drawn}, s.constants or [0.0]),
        function("rates", {"y": s.y, "c": s.constants, "f": s.forcing}, s.rates),
        f"def draw_at(draws, j): return {each('draws[{i}, j]', len(s.drawn))}",
        f"def forcing_at(table, row): return {each('table[row, {i}]', len(s.forcing))}",
        f"def moved(y, h, k): return {each('y[{i}] + h * k[{i}]', size)}",
        f"def watched(y): return {total(problem.peak)}",
        f"def kept(y): return {total(problem.final)}",
    ]
    for name, first, count in (("y", 0, size), ("c", size, len(s.constants) or 1)):
        row = each(f"tile[({first} + {{i}}) * {TILE} + j]", count)
        sources += [f"def get_{name}(tile, j): return {row}", f"def put_{name}(tile, j, values): {row} = values"]
    f = SimpleNamespace(**{name: _inlined(piece) for name, piece in compiled(*sources).items()})
    rates, moved = f.rates, f.moved

    def step(y: Values, k1: Values, c: Values, middle: Values, end: Values, h: float) -> Values:
        k2 = rates(moved(y, h / 2, k1), c, middle)
        k3 = rates(moved(y, h / 2, k2), c, middle)
        k4 = rates(moved(y, h, k3), c, end)
        return moved(moved(moved(moved(y, h / 6, k1), h / 3, k2), h / 3, k3), h / 6, k4)

    f.step = _inlined(step)
    return f


@functools.cache
def _draw_by_draw(problem: Problem) -> Callable[..., None]:
    f = _pieces(problem)
    initial, constants, rates, step, watched, kept = f.initial, f.constants, f.rates, f.step, f.watched, f.kept
    draw_at, forcing_at = f.draw_at, f.forcing_at

    @_inlined
    def one(draws: np.ndarray, j: int, table: np.ndarray, h: float, steps: int) -> tuple[float, float]:
        y, c = initial(draw_at(draws, j)), constants(draw_at(draws, j))
        k, peak = rates(y, c, forcing_at(table, 0)), watched(y)
        for n in range(steps):
            x0, rate0, end = watched(y), watched(k), forcing_at(table, 2 * n + 2)
            y = step(y, k, c, forcing_at(table, 2 * n + 1), end, h)
            k = rates(y, c, end)
            if rate0 > 0 >= watched(k):
                peak = max(peak, _hermite_peak(x0, watched(y), h * rate0, h * watched(k)))
        return max(peak, watched(y)), kept(y)

    @_parallel
    def kernel(draws: np.ndarray, table: np.ndarray, h: float, steps: int, outputs: np.ndarray) -> None:
        for j in numba.prange(draws.shape[1]):
            outputs[0, j], outputs[1, j] = one(draws, j, table, h, steps)

    return kernel


@functools.cache
def _in_lanes(problem: Problem) -> Callable[..., None]:
    f = _pieces(problem)
    initial, constants, rates, step, watched, kept = f.initial, f.constants, f.rates, f.step, f.watched, f.kept
    draw_at, forcing_at, get_y, put_y, get_c, put_c = f.draw_at, f.forcing_at, f.get_y, f.put_y, f.get_c, f.put_c
    # One flat array with constant offsets lets LLVM see that its rows do not overlap.
    X0, RATE0, X1, RATE1, PEAK, LENGTH = (
        TILE * (problem.size + len(problem.scalars.constants) + i) for i in range(1, 7)
    )

    @_inlined
    def one_tile(draws: np.ndarray, first: int, table: np.ndarray, h: float, steps: int, outputs: np.ndarray) -> None:
        tile = np.zeros(LENGTH)
        for j in range(TILE):
            put_y(tile, j, initial(draw_at(draws, first + j)))
            put_c(tile, j, constants(draw_at(draws, first + j)))
            tile[PEAK + j] = watched(get_y(tile, j))
        for n in range(steps + 1):  # the last turn only looks for a peak in the step before it
            start, middle = forcing_at(table, 2 * n), forcing_at(table, min(2 * n + 1, 2 * steps))
            end, length, turns = forcing_at(table, min(2 * n + 2, 2 * steps)), h * (n < steps), 0
            for j in range(TILE):
                y, c = get_y(tile, j), get_c(tile, j)
                k = rates(y, c, start)
                tile[X0 + j], tile[RATE0 + j] = tile[X1 + j], tile[RATE1 + j]
                tile[X1 + j], tile[RATE1 + j] = watched(y), watched(k)
                turns += (tile[RATE0 + j] > 0) & (watched(k) <= 0)
                put_y(tile, j, step(y, k, c, middle, end, length))
            if turns:
                for j in range(TILE):
                    top = _hermite_peak(tile[X0 + j], tile[X1 + j], h * tile[RATE0 + j], h * tile[RATE1 + j])
                    turned = (tile[RATE0 + j] > 0) & (tile[RATE1 + j] <= 0)
                    tile[PEAK + j] = max(tile[PEAK + j], top if turned else tile[X1 + j])
        for j in range(TILE):
            outputs[0, first + j], outputs[1, first + j] = max(tile[PEAK + j], tile[X1 + j]), kept(get_y(tile, j))

    @_parallel
    def kernel(draws: np.ndarray, table: np.ndarray, h: float, steps: int, outputs: np.ndarray) -> None:
        for index in numba.prange(draws.shape[1] // TILE):
            one_tile(draws, index * TILE, table, h, steps, outputs)

    return kernel
