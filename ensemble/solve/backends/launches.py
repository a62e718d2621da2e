"""What every back end on a GPU needs: calls joined into launches that fit its memory, and a check on the CPU."""

import logging
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np

from ensemble.arrays import Array, Namespace
from ensemble.solve.backends.agreement import require_agreement
from ensemble.solve.backends.devices import DeviceError, OutOfMemoryError, as_device_errors, fault, give_up
from ensemble.solve.program import Grid, Kernel

# So many full chunks are 131,072 threads. At 255 registers each, an H100 holds about 34,000 at once.
CALLS_IN_LAUNCH, MOST_DRAWS = 4, 2**17

log = logging.getLogger(__name__)


class Launch(Protocol):
    """A program compiled for one GPU."""

    joins_calls: bool  # whether it may, because a draw gives the same bits in a launch of any size

    def numbers_per_draw(self, grid: Grid) -> int:
        """About how many it keeps in the device's memory."""

    def __call__(self, rows: jax.Array, count: int, fixed: np.ndarray, grid: Grid) -> tuple[jax.Array, jax.Array]:
        """As `Kernel`, for `rows` over (input, draw). Only the first `count` columns, in and out, are draws."""


@dataclass(eq=False)
class _Call:
    rows: Array
    fixed: np.ndarray
    grid: Grid
    answer: tuple[Array, Array] | None = None

    @property
    def xp(self) -> Namespace:
        """Results go back to where the draws came from."""
        return jnp if isinstance(self.rows, jax.Array) else np

    def fits(self, other: "_Call") -> bool:
        return (self.grid, self.xp) == (other.grid, other.xp) and self.fixed.tobytes() == other.fixed.tobytes()


class GpuKernel:
    """The calls that threads make while the GPU is busy wait, and then go in one launch.

    So the GPU is filled whenever it is what sets the pace, and chunks stay as they are on a CPU.
    """

    def __init__(self, launch: Launch, device: jax.Device, on_cpu: Kernel, precision: str) -> None:
        self.launch, self.device, self.on_cpu, self.dtype = launch, device, on_cpu, np.dtype(precision)
        self.most, self.checked = MOST_DRAWS, 0
        self.waiting: list[_Call] = []
        self.busy, self.changed = False, threading.Condition()

    def __call__(self, drawn: Sequence[Array], fixed: np.ndarray, grid: Grid, count: int) -> tuple[Array, Array]:
        xp = jnp if any(isinstance(row, jax.Array) for row in drawn) else np
        with as_device_errors(), jax.default_device(self.device), jax.enable_x64(True):
            call = _Call(xp.asarray(drawn, self.dtype).reshape(len(drawn), count), fixed, grid)
            if calls := self._take_turn(call):
                try:
                    self._answer(calls)
                except DeviceError as error:
                    give_up(error)  # now, before a waiting call takes its turn
                    raise
                finally:
                    with self.changed:
                        self.busy = False
                        self.changed.notify_all()
        assert call.answer
        return call.answer

    def _take_turn(self, call: _Call) -> list[_Call]:
        """The calls that this thread is to launch: none, if another thread has answered its own."""
        with self.changed:
            self.waiting.append(call)
            self.changed.wait_for(lambda: call.answer or not self.busy)
            self.waiting.remove(call)
            if call.answer:
                return []
            self.busy = True
            calls = [call, *(other for other in self.waiting if not other.answer and call.fits(other))]
        # JAX compiles anew for each shape, so only a few sizes of launch are used.
        return calls[: power_of_two_below(min(len(calls), CALLS_IN_LAUNCH if self.launch.joins_calls else 1))]

    def _answer(self, calls: list[_Call]) -> None:
        if earlier := fault():
            raise DeviceError(earlier)
        first, xp = calls[0], calls[0].xp
        rows = xp.concatenate([call.rows for call in calls], axis=1)
        while not (answer := self._in_pieces(rows, first)):
            log.info("The GPU ran out of memory; now sending %d draws at once.", self.most)
        if rows.shape[1] > self.checked:  # some faults show only in a larger grid
            require_agreement(self.on_cpu, rows, first.fixed, first.grid, answer)
            self.checked = rows.shape[1]
        start = 0
        for call in calls:
            span = slice(start, start := start + call.rows.shape[1])
            call.answer = answer[0][..., span], answer[1][..., span]

    def _in_pieces(self, rows: Array, like: _Call) -> tuple[Array, Array] | None:
        """None if memory ran out; the next try then takes smaller pieces."""
        xp, count = like.xp, rows.shape[1]
        room = device_memory(self.device) / 4 / (self.dtype.itemsize * self.launch.numbers_per_draw(like.grid))
        width = power_of_two_below(min(self.most, room, 2 * count - 1))
        try:
            with as_device_errors():
                pieces = [self._piece(rows[:, at : at + width], width, like) for at in range(0, count, width)]
                results, series = (xp.concatenate(parts, axis=-1) for parts in zip(*pieces, strict=True))
                # Waiting here brings an allocation's failure to light while the draws can still be sent again.
                return jax.block_until_ready((results, series))
        except OutOfMemoryError as error:
            if width == 1:
                raise DeviceError("it has too little free memory for one draw") from error
            self.most = width // 2
            return None

    def _piece(self, rows: Array, width: int, like: _Call) -> list[Array]:
        xp, count = like.xp, rows.shape[1]
        padded = jax.device_put(xp.pad(rows, ((0, 0), (0, width - count)), "edge"), self.device)
        return [xp.asarray(part)[..., :count] for part in self.launch(padded, count, like.fixed, like.grid)]


def device_memory(device: jax.Device) -> float:
    """In bytes; infinite for a device that tells none, as a CPU does."""
    return (device.memory_stats() or {}).get("bytes_limit", np.inf)


def power_of_two_below(size: float) -> int:
    """The largest that is not above `size`, and at least 1."""
    return 1 << max(int(size).bit_length() - 1, 0)
