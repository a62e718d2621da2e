"""The back end for NVIDIA's GPUs: a whole solve in one launch, on JAX's own stream and arrays."""

import ctypes
import functools
import hashlib
import os
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import Buffer, ExecutionContext, buffer_callback

from ensemble.errors import InputError
from ensemble.solve.backends import devices, stand_in
from ensemble.solve.backends.devices import DeviceError
from ensemble.solve.backends.driver import Argument, driver_for
from ensemble.solve.codegen.lowering import lower
from ensemble.solve.codegen.registers import Shared
from ensemble.solve.codegen.thread import ARCHITECTURES, BLOCK_THREADS, Image, ThreadEmitter
from ensemble.solve.program import Grid, Program


class Compiled(NamedTuple):
    image: Image
    shared: Shared
    finished: int  # how many numbers `finish` gives
    observed: int


@functools.lru_cache(maxsize=8)  # so that several GPUs share the work
def compiled(program: Program, drawn: tuple[str, ...], precision: str, architecture: int) -> Compiled:
    lowered = lower(program, drawn, np.dtype(precision))
    emitter = ThreadEmitter(lowered, np.dtype(precision))
    return Compiled(Image.of(emitter.module(), architecture), emitter.shared, len(lowered.finish), len(lowered.observe))


class CudaLaunch:
    """JAX allocates the results, and calls back with its stream when the inputs are ready. Use one thread at a time."""

    joins_calls = True

    def __init__(self, program: Program, drawn: tuple[str, ...], precision: str, device: jax.Device) -> None:
        self.driver, self.inputs = driver_for(ordinal := device.local_hardware_id), len(drawn)
        architecture = max((a for a in ARCHITECTURES if a <= self.driver.capability), default=ARCHITECTURES[0])
        image, self.shared, self.finished, self.observed = compiled(program, drawn, precision, architecture)
        _keep(image, f"{type(program).__name__.lower()}-{precision}-sm_{architecture}")
        self.kernel = self.driver.load(image)
        self.numbers: list[Argument] = []  # for the launch that is under way
        self.error: DeviceError | None = None
        callback = stand_in.DRIVER.as_on_gpu(self._launch, ordinal) if devices.simulated() else self._launch

        def on_stream(saves: int, rows: jax.Array, *others: jax.Array) -> tuple[jax.Array, jax.Array]:
            # No array may be empty, since it would have no address.
            rows = rows if len(rows) else jnp.zeros((1, rows.shape[1]), rows.dtype)
            shape = jax.ShapeDtypeStruct((self.finished + saves * self.observed or 1, rows.shape[1]), rows.dtype)
            results, series, _ = jnp.split(
                buffer_callback(callback, shape)(rows, *others), np.cumsum([self.finished, saves * self.observed])
            )
            return results, series.reshape(saves, self.observed, rows.shape[1])

        self.on_stream = jax.jit(on_stream, static_argnums=0)

    def numbers_per_draw(self, grid: Grid) -> int:
        return 2 * (self.inputs + self.finished + len(grid.saves) * self.observed)

    def __call__(self, rows: jax.Array, count: int, fixed: np.ndarray, grid: Grid) -> tuple[jax.Array, jax.Array]:
        ends = np.full(grid.steps, -1, np.int64)
        ends[grid.saves] = np.arange(len(grid.saves))
        fixed, edges = np.r_[fixed, 0].astype(rows.dtype), grid.edges.astype(rows.dtype)
        number = ctypes.c_double if rows.dtype == np.float64 else ctypes.c_float
        sizes = [ctypes.c_longlong(size) for size in (grid.steps, rows.shape[1])]
        self.numbers, self.error = [*sizes, *(number(value) for value in self.shared.values(fixed))], None
        answer = jax.block_until_ready(self.on_stream(len(grid.saves), rows, fixed, edges, ends, np.array([count])))
        if self.error:
            raise self.error
        return answer

    def _launch(self, context: ExecutionContext, out: Buffer, *inputs: Buffer) -> None:
        pointers = [ctypes.c_void_p(buffer.__cuda_array_interface__["data"][0]) for buffer in (*inputs, out)]
        blocks = -(-out.shape[1] // BLOCK_THREADS)
        try:
            self.driver.launch(self.kernel, blocks, BLOCK_THREADS, context.stream, [*pointers, *self.numbers])
        except DeviceError as error:  # XLA would print a traceback, and pass on only its text
            self.error = error


def _keep(image: Image, name: str) -> None:
    if folder := os.environ.get("ENSEMBLE_KEEP_PTX"):
        try:
            (path := Path(folder).expanduser()).mkdir(parents=True, exist_ok=True)
            (path / f"{name}-{hashlib.sha256(image).hexdigest()[:8]}.ptx").write_text(image.ptx)
        except OSError as error:
            raise InputError(
                f"ENSEMBLE_KEEP_PTX: cannot write to {folder} ({error.strerror}). Name another folder."
            ) from error
