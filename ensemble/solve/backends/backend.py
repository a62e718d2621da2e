"""The table of back ends, and the one place that decides where, and in what precision, a program runs."""

import contextlib
import contextvars
import dataclasses
import functools
import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ensemble.arrays import Array, Namespace, Numeric
from ensemble.errors import InputError, RunError
from ensemble.model.dynamics import Arrays
from ensemble.model.graph.tracing import UnsupportedError
from ensemble.solve.backends import devices
from ensemble.solve.backends.cuda import CudaLaunch
from ensemble.solve.backends.devices import DeviceError, Gpus, OutOfMemoryError
from ensemble.solve.backends.launches import CALLS_IN_LAUNCH, GpuKernel, Launch
from ensemble.solve.backends.simd import SimdKernel
from ensemble.solve.backends.xla import XlaKernel, XlaLaunch
from ensemble.solve.program import Grid, Kernel, Program

FEWEST_ON_GPU = 4096  # draws in a call. Fewer leave most of a GPU idle, and do not repay the trip.

log = logging.getLogger(__name__)
_compiling = threading.RLock()
_chunk = contextvars.ContextVar("chunk", default=0)
_xp = contextvars.ContextVar[Namespace]("xp", default=np)
T = TypeVar("T")


class OnCpu(NamedTuple):
    name: str
    build: Callable[[Program, tuple[str, ...], str], Kernel]


class OnGpu(NamedTuple):
    name: str
    build: Callable[[Program, tuple[str, ...], str, jax.Device], Launch]


# Best first. `build` raises UnsupportedError to pass a program on, and xla takes any.
TABLE = (OnGpu("cuda", CudaLaunch), OnGpu("xla", XlaLaunch), OnCpu("simd", SimdKernel), OnCpu("xla", XlaKernel))


@dataclass(frozen=True)
class Backend:
    """`name` is the wish: auto, or a name in the table. What that back end cannot compile runs on xla."""

    name: str = "auto"
    precision: str = "float64"
    may_use_gpu: bool = True
    # The back ends that have run on a GPU, for this one and for those made from it.
    launched: set[str] = field(default_factory=set, compare=False, repr=False)

    @property
    def in_float64(self) -> "Backend":
        return dataclasses.replace(self, precision="float64")

    def preferring(self, name: str) -> "Backend":
        """Another wish, which uses no GPU if this one would not."""
        return dataclasses.replace(self, name=name, may_use_gpu=self._wants_gpu)

    @property
    def on_device(self) -> bool:
        """Whether large calls go to a GPU."""
        return self._gpus is not None

    @property
    def device(self) -> str:
        """`cpu`, `simulated`, or the GPU's name."""
        return gpus.name if (gpus := self._gpus) else "cpu"

    @property
    def devices(self) -> int:
        return len(gpus.devices) if (gpus := self._gpus) else 1

    def compiles_graphs(self, draws: int) -> bool:
        """Whether so many draws go to simd or cuda, which compile a scalar graph, rather than to xla."""
        return self._rows(draws)[0].name != "xla"

    def on_gpu(self, draws: int) -> bool:
        return isinstance(self._rows(draws)[0], OnGpu)

    def threads(self, cores: int) -> int:
        """How many chunks to work on at once. For a GPU, one launch's are made ready while another's run."""
        return max(cores, 2 * CALLS_IN_LAUNCH * self.devices) if self.on_device else cores

    @property
    def xp(self) -> Namespace:
        """NumPy; but JAX inside `resident`, where arrays live on a GPU."""
        return _xp.get()

    @property
    def used_on_gpu(self) -> str | None:
        """The slowest back end that has run on a GPU, unless the work ended on the CPU."""
        return next((row.name for row in reversed(TABLE) if row.name in self.launched and self.on_device), None)

    @property
    def warnings(self) -> list[str]:
        if self._wants_gpu and (fault := devices.fault()):
            return [f"The CPU did the work in place of the GPU, because {fault}; `ensemble --check` tells more."]
        return []

    @contextlib.contextmanager
    def placed(self, chunk: int) -> Iterator[None]:
        """The context in which a chunk is worked on. The devices take turns to run its programs."""
        cpu = (cpus := devices.cpus())[chunk % len(cpus)]
        # Failed draws are counted, not warned of.
        with np.errstate(all="ignore"), jax.default_device(cpu), _set(_chunk, chunk), _set(_xp, np):
            yield

    def resident(self, chunk: int, draws: int, work: Callable[[Namespace], T]) -> T:
        """`work(xp)` for a chunk of so many draws, with its arrays kept on a GPU if its programs run there.

        If the GPU fails, or has no room for the arrays, the work is done again with NumPy.
        """
        with self.placed(chunk):
            if draws >= FEWEST_ON_GPU and (gpu := self._gpu):
                try:
                    with devices.as_device_errors(), jax.default_device(gpu), jax.enable_x64(True), _set(_xp, jnp):
                        return work(jnp)
                except OutOfMemoryError:
                    log.info("The GPU has no room for the statistics of chunk %d, so the CPU takes them.", chunk)
                except DeviceError as error:
                    devices.give_up(error)
            return work(np)

    def run(self, program: Program, values: Arrays, grid: Grid) -> tuple[Array, Array]:
        """The kernel's results in float64. Each value is a scalar, or an array with one element for each draw.

        They are NumPy's, unless the draws are `resident` on a GPU.
        """
        drawn = [values[name] for name in program.inputs if _is_drawn(values[name])]
        fixed = np.array([values[name] for name in program.inputs if not _is_drawn(values[name])], float)
        count = len(drawn[0]) if drawn else 1
        name, kernel = self._choice(program, values)
        try:
            results, series = kernel(drawn, fixed, grid, count)
        except DeviceError as error:
            devices.give_up(error)
            return self.run(program, values, grid)
        if isinstance(kernel, GpuKernel):
            self.launched.add(name)
        if any(isinstance(row, jax.Array) for row in drawn) and self.xp is jnp:
            return jnp.asarray(results, float), jnp.asarray(series, float)
        return np.require(results, float, "W"), np.require(series, float, "W")  # a view of a JAX array is read-only

    def used(self, program: Program, values: Arrays) -> str:
        """The back end that really runs the program for these values."""
        return self._choice(program, values)[0]

    @property
    def _wants_gpu(self) -> bool:
        return self.may_use_gpu and any(isinstance(row, OnGpu) and self.name in ("auto", row.name) for row in TABLE)

    @property
    def _gpus(self) -> Gpus | None:
        gpus = devices.gpus() if self._wants_gpu else None
        if self.name == "cuda" and not (gpus and gpus.run_cuda):
            raise _no_cuda()
        return gpus

    @property
    def _gpu(self) -> jax.Device | None:
        """The one whose turn it is."""
        return gpus.devices[_chunk.get() % len(gpus.devices)] if (gpus := self._gpus) else None

    def _rows(self, draws: int) -> list[OnCpu | OnGpu]:
        """Those to try for a call of this size."""
        gpus = self._gpus

        def suits(row: OnGpu) -> bool:
            if gpus is None or (row.name == "cuda" and not gpus.run_cuda):
                return False
            return draws >= FEWEST_ON_GPU or self.name == row.name == "cuda"

        wished = [row for row in TABLE if self.name in ("auto", row.name) or row.name == "xla"]
        return [row for row in wished if isinstance(row, OnCpu) or suits(row)]

    def _choice(self, program: Program, values: Arrays) -> tuple[str, Kernel]:
        drawn = tuple(name for name in program.inputs if _is_drawn(values[name]))
        gpu, rows = self._gpu, self._rows(len(values[drawn[0]]) if drawn else 1)
        try:
            return _first_to_compile(rows, program, drawn, self.precision, gpu)
        except DeviceError as error:
            devices.give_up(error)
            return self._choice(program, values)


def _first_to_compile(
    rows: Sequence[OnCpu | OnGpu], program: Program, drawn: tuple[str, ...], precision: str, gpu: jax.Device | None
) -> tuple[str, Kernel]:
    with _compiling:
        kernels = (
            (row.name, compile_kernel(row, program, drawn, precision, gpu if isinstance(row, OnGpu) else None))
            for row in rows
        )
        return next((name, kernel) for name, kernel in kernels if kernel)


@functools.lru_cache(maxsize=128)
def compile_kernel(
    row: OnCpu | OnGpu, program: Program, drawn: tuple[str, ...], precision: str, gpu: jax.Device | None
) -> Kernel | None:
    """None if this back end cannot run the program."""
    try:
        if isinstance(row, OnCpu):
            return row.build(program, drawn, precision)
        launch = row.build(program, drawn, precision, gpu)
    except UnsupportedError as reason:
        log.info("The model runs on xla, not %s, because %s.", row.name, reason)
        return None
    _, on_cpu = _first_to_compile([row for row in TABLE if isinstance(row, OnCpu)], program, drawn, precision, None)
    return GpuKernel(launch, gpu, on_cpu, precision)


def _no_cuda() -> Exception:
    if fault := devices.fault():
        return RunError(
            f"backend=cuda: the GPU cannot be used, because {fault}. Use backend=simd to run on the CPU; "
            "`ensemble --check` tells more."
        )
    return InputError(
        "backend: cuda needs an NVIDIA GPU and the `cuda` extra. Use backend=auto; or, if there is such a GPU, run "
        "pip install '.[cuda]' in the clone of epi-ensemble, and then `ensemble --check`."
    )


def _is_drawn(value: Numeric) -> bool:
    return getattr(value, "ndim", 0) > 0


@contextlib.contextmanager
def _set(variable: contextvars.ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)
