"""Choosing a back end for a program, and keeping what it has compiled."""

import contextlib
import functools
import logging
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ensemble.model.dynamics import Arrays
from ensemble.model.graph.tracing import UnsupportedError
from ensemble.solve.backends.simd import SimdKernel
from ensemble.solve.backends.xla import XlaKernel
from ensemble.solve.program import Grid, Kernel, Program

log = logging.getLogger(__name__)
_compiling = threading.Lock()


def has_accelerator() -> bool:
    return jax.default_backend() != "cpu"


@dataclass(frozen=True)
class Backend:
    """`name` is the wish: auto, simd or xla. A program that simd cannot compile runs on xla."""

    name: str = "auto"
    precision: str = "float64"

    @property
    def in_float64(self) -> "Backend":
        return Backend(self.name)

    @functools.cached_property
    def on_device(self) -> bool:
        """Whether draws are transformed and reduced on an accelerator, and not by NumPy."""
        return self.name != "simd" and has_accelerator()

    @property
    def xp(self) -> Any:
        return jnp if self.on_device else np

    @property
    def devices(self) -> int:
        return jax.local_device_count() if self.name == "xla" or self.on_device else 1

    @contextlib.contextmanager
    def placed(self, chunk: int) -> Iterator[None]:
        """The context in which a chunk is worked on: the devices take turns."""
        with contextlib.ExitStack() as stack:
            stack.enter_context(np.errstate(all="ignore"))  # failed draws are counted, not warned of
            if self.devices > 1:
                stack.enter_context(jax.default_device(jax.local_devices()[chunk % self.devices]))
            if self.on_device:
                stack.enter_context(jax.enable_x64(True))
            yield

    def run(self, program: Program, values: Arrays, grid: Grid) -> tuple[Any, Any]:
        """The kernel's results in float64. Each value is a scalar, or an array with one element for each draw."""
        drawn = [values[name] for name in program.inputs if _is_drawn(values[name])]
        fixed = np.array([values[name] for name in program.inputs if not _is_drawn(values[name])], float)
        results, series = self._kernel(program, values)(drawn, fixed, grid, len(drawn[0]) if drawn else 1)
        return self.xp.asarray(results, float), self.xp.asarray(series, float)

    def used(self, program: Program, values: Arrays) -> str:
        """The back end that really runs the program."""
        return "simd" if isinstance(self._kernel(program, values), SimdKernel) else "xla"

    def _kernel(self, program: Program, values: Arrays) -> Kernel:
        drawn = tuple(name for name in program.inputs if _is_drawn(values[name]))
        with _compiling:
            return compile_kernel(
                program, drawn, self.name != "xla" and not self.on_device, self.precision, self.on_device
            )


def _is_drawn(value: Any) -> bool:
    return getattr(value, "ndim", 0) > 0


@functools.lru_cache(maxsize=128)
def compile_kernel(program: Program, drawn: tuple[str, ...], try_simd: bool, precision: str, on_device: bool) -> Kernel:
    if try_simd:
        try:
            return SimdKernel(program, drawn, precision)
        except UnsupportedError as reason:
            log.info("The model runs on xla, not simd, because %s.", reason)
    return XlaKernel(program, drawn, precision, on_device)
