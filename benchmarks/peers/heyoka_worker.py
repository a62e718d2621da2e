"""What each of heyoka's processes runs. `inputs` has a row for each state's initial value, then for each parameter,
and then, if there is a trigger, for each parameter while that is on.

heyoka's grid and continuous outputs cost several times the integration. So this takes single steps, keeps their Taylor
polynomials, and finds the peaks of many batches at once. It calls Python at each step, so the workers are processes.
"""

import functools
import pickle
from collections.abc import Iterator
from multiprocessing.synchronize import Barrier

import heyoka
import numpy as np
from numpy.polynomial.polynomial import polyval

_KEPT_VALUES = 2**19  # coefficients that are gathered before they are reduced
_integrator = functools.lru_cache(maxsize=16)(pickle.loads)


class Switch:
    """An event's callback. It gives a lane the parameters that hold from then on."""

    pars: np.ndarray  # the integrator's own
    values: np.ndarray

    def __call__(self, taylor: object, sign: int, lane: int) -> bool:
        self.pars[:, lane] = self.values[:, lane]
        return True


def join(others: Barrier) -> None:
    others.wait()


def final_only(pickled: bytes, end: float, peak: slice, final: slice, inputs: np.ndarray) -> np.ndarray:
    taylor, outputs = _integrator(pickled), np.full((2, inputs.shape[1]), np.nan)
    ends, state = np.empty((final.stop - final.start, inputs.shape[1])), taylor.state[final]
    for draws in _batches(taylor, inputs):
        taylor.propagate_until(end)
        ends[:, draws] = state
    outputs[1] = ends.sum(axis=0)
    return outputs


def peak_and_final(pickled: bytes, end: float, peak: slice, final: slice, inputs: np.ndarray) -> np.ndarray:
    taylor, outputs = _integrator(pickled), np.full((2, inputs.shape[1]), np.nan)
    outputs[0] = inputs[peak].sum(axis=0)
    now, step, take, rows = taylor.time, taylor.step, taylor.tc.take, np.r_[peak, final]
    enough = max(1, _KEPT_VALUES // take(rows, 0).size)
    series, times = np.empty((2 * enough, *take(rows, 0).shape)), np.empty((2 * enough, len(now)))
    kept, batches = 0, []
    for draws in _batches(taylor, inputs):
        batches.append((draws.start, kept))
        while now.item(0) < end or now.min() < end:  # lanes that are past the end run on, to no effect
            if kept == len(times):
                series, times = np.concatenate([series, series]), np.concatenate([times, times])
            step(True)
            take(rows, 0, series[kept], "clip")
            times[kept] = now
            kept += 1
        if kept >= enough or draws.stop == inputs.shape[1]:
            peaks, finals = np.split(series[:kept], [peak.stop - peak.start], axis=1)
            _reduce(peaks, finals, times[:kept], batches, end, outputs)
            kept, batches = 0, []
    return outputs


def _batches(taylor: heyoka.taylor_adaptive_batch_dbl, inputs: np.ndarray) -> Iterator[slice]:
    """Load each batch of draws into the integrator in turn."""
    state, pars, size = taylor.state, taylor.pars, taylor.batch_size
    switches = [event.callback for event in taylor.t_events] if taylor.with_events else []
    initial, regimes = inputs[: len(state)], np.split(inputs[len(state) :], len(switches) or 1)
    for first in range(0, inputs.shape[1], size):
        draws = slice(first, first + size)
        taylor.set_time(0.0)
        state[:], pars[:] = initial[:, draws], regimes[0][:, draws]
        if switches:
            taylor.reset_cooldowns()
            for switch, regime in zip(switches, regimes, strict=True):
                switch.pars, switch.values = pars, regime[:, draws]
        yield draws


def _reduce(
    peak: np.ndarray,
    final: np.ndarray,
    times: np.ndarray,
    batches: list[tuple[int, int]],
    end: float,
    outputs: np.ndarray,
) -> None:
    """The series are (step, state, power, lane), `times` the steps' ends, and `batches` each first draw and step."""
    first_draws, first_steps = np.transpose(batches)
    starts, offsets = np.roll(times, 1, axis=0), np.repeat(first_draws, np.diff(first_steps, append=len(times)))
    starts[first_steps] = 0
    inside, rising = starts < end, peak[:, :, 1].sum(axis=1) > 0

    row, lane = np.nonzero(last := inside & (times >= end))
    at_end = [polyval(end - starts[row, lane], x[row, :, :, lane].sum(axis=1).T, tensor=False) for x in (peak, final)]
    np.fmax.at(outputs[0], offsets[row] + lane, at_end[0])
    outputs[1, offsets[row] + lane] = at_end[1]

    row, lane = np.nonzero(inside & rising & (last | ~np.roll(rising, -1, axis=0)))
    curve, length = peak[row, :, :, lane].sum(axis=1).T.copy(), np.minimum(times[row, lane], end) - starts[row, lane]
    slope = curve[1:] * np.arange(1, len(curve))[:, None]
    bend, s = slope[1:] * np.arange(1, len(slope))[:, None], length / 2
    with np.errstate(all="ignore"):
        for _ in range(4):  # Newton's method, kept uphill and inside the step
            s = np.clip(s + polyval(s, slope, tensor=False) / np.abs(polyval(s, bend, tensor=False)), 0, length)
    np.fmax.at(outputs[0], offsets[row] + lane, polyval(s, curve, tensor=False))
