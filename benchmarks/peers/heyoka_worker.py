"""What each of heyoka's processes runs. `inputs` has the initial state and then the parameters, a row for each.

heyoka's own ways to a peak (events, a grid, continuous output) cost several times the integration. So this takes single
steps, keeps their Taylor polynomials, and finds the peaks of many batches at once. A single step holds the GIL, which
is why the workers are processes.
"""

import functools
import pickle
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval

_MOST_ROWS = 2**14  # steps times lanes that are kept at once, so that they stay in the cache
_integrator = functools.lru_cache(maxsize=16)(pickle.loads)


def final_only(pickled: bytes, end: float, weights: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    taylor, outputs = _integrator(pickled), np.full((2, inputs.shape[1]), np.nan)
    state, pars, batch = taylor.state, taylor.pars, taylor.batch_size
    for first in range(0, inputs.shape[1], batch):
        taylor.set_time(0.0)
        state[:], pars[:] = inputs[: len(state), first : first + batch], inputs[len(state) :, first : first + batch]
        taylor.propagate_until(end)
        outputs[1, first : first + batch] = weights[1] @ state
    return outputs


def peak_and_final(pickled: bytes, end: float, weights: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    taylor, outputs = _integrator(pickled), np.full((2, inputs.shape[1]), np.nan)
    state, pars, batch, now, step = taylor.state, taylor.pars, taylor.batch_size, taylor.time, taylor.step
    coefficients = taylor.tc.reshape(len(state), -1)
    series, times, owners, expected = [], [], [], 1
    outputs[0] = weights[0] @ inputs[: len(state)]
    for first in range(0, inputs.shape[1], batch):
        taylor.set_time(0.0)
        state[:], pars[:] = inputs[: len(state), first : first + batch], inputs[len(state) :, first : first + batch]
        taken = 0
        while taken < expected or now.min() < end:  # lanes that are past the end run on, to no effect
            step(True)
            series.append(weights.dot(coefficients))
            times.append(now.copy())
            taken += 1
        owners.append((first, taken))
        expected = max(1, 3 * taken // 4)  # looking at the time costs as much as a step
        if len(times) * batch >= _MOST_ROWS or first + batch == inputs.shape[1]:
            _reduce(np.array(series).reshape(len(times), 2, -1, batch), np.array(times), owners, end, outputs)
            series, times, owners = [], [], []
    return outputs


def _reduce(series: Any, times: Any, owners: list[tuple[int, int]], end: float, outputs: np.ndarray) -> None:
    """`series` is (step, output, power, lane) and `times` the steps' ends. `owners`: each batch's start and steps."""
    firsts, counts = np.transpose(owners)
    starts, offsets = np.roll(times, 1, axis=0), np.repeat(firsts, counts)
    starts[np.cumsum(counts) - counts] = 0
    inside, rising = starts < end, series[:, 0, 1] > 0
    row, lane = np.nonzero(last := inside & (times >= end))
    at_end = polyval(end - starts[row, lane], series[row, :, :, lane].T, tensor=False)
    outputs[1, offsets[row] + lane] = at_end[1]
    np.fmax.at(outputs[0], offsets[row] + lane, at_end[0])

    row, lane = np.nonzero(inside & rising & (last | ~np.roll(rising, -1, axis=0)))
    curve, length = series[row, 0, :, lane].T, np.minimum(times[row, lane], end) - starts[row, lane]
    slope = curve[1:] * np.arange(1, len(curve))[:, None]
    bend, s = slope[1:] * np.arange(1, len(slope))[:, None], length / 2
    with np.errstate(all="ignore"):
        for _ in range(4):
            s = np.clip(s + polyval(s, slope, tensor=False) / np.abs(polyval(s, bend, tensor=False)), 0, length)
    np.fmax.at(outputs[0], offsets[row] + lane, polyval(s, curve, tensor=False))
