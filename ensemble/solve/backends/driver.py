"""Our few calls of NVIDIA's driver, through cuda-bindings or through the stand-in for it."""

import contextlib
import ctypes
import functools
from collections.abc import Iterator, Sequence
from typing import Any

from ensemble.solve.backends import devices, stand_in
from ensemble.solve.backends.devices import DeviceError, OutOfMemoryError

Argument = ctypes.c_void_p | ctypes.c_longlong | ctypes.c_double | ctypes.c_float
Handle = Any  # the driver's name for something of its own: a device, a context, a module or a function


class Driver:
    """The driver, for the GPU with this number. JAX's streams and arrays live in its primary context."""

    def __init__(self, api: Any, ordinal: int) -> None:
        self.api = api
        self._call("cuInit", 0)
        self.device = self._call("cuDeviceGet", ordinal)
        self.context = self._call("cuDevicePrimaryCtxRetain", self.device)

    @property
    def version(self) -> str:
        """The latest CUDA that it supports."""
        major, rest = divmod(self._call("cuDriverGetVersion"), 1000)
        return f"{major}.{rest // 10}"

    @property
    def capability(self) -> int:
        """80 for compute capability 8.0."""
        names = (f"CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_{part}" for part in ("MAJOR", "MINOR"))
        major, minor = (
            self._call("cuDeviceGetAttribute", getattr(self.api.CUdevice_attribute, name), self.device)
            for name in names
        )
        return 10 * major + minor

    def load(self, image: bytes) -> Handle:
        """The kernel that the driver compiles from PTX."""
        with self._current():
            return self._call("cuModuleGetFunction", self._call("cuModuleLoadData", image), b"kernel")

    def launch(self, kernel: Handle, blocks: int, threads: int, stream: int, given: Sequence[Argument]) -> None:
        """Run the kernel to its end, so that an error in it is reported here and not in some later call of JAX's."""
        arguments = tuple(argument.value for argument in given), tuple(map(type, given))
        with self._current():
            queue = self.api.CUstream(stream)
            self._call("cuLaunchKernel", kernel, blocks, 1, 1, threads, 1, 1, 0, queue, arguments, 0)
            self._call("cuStreamSynchronize", queue)

    @contextlib.contextmanager
    def _current(self) -> Iterator[None]:
        """Each thread has a stack of contexts, which JAX expects to find as it left it."""
        self._call("cuCtxPushCurrent", self.context)
        try:
            yield
        finally:
            self.api.cuCtxPopCurrent()

    def _call(self, name: str, *args: object) -> Any:
        try:
            status, *results = getattr(self.api, name)(*args)
        except RuntimeError as error:  # the driver's library is missing, or lacks the function
            raise DeviceError(f"NVIDIA's driver could not be called: {error}") from error
        if int(status):
            kind = OutOfMemoryError if status.name == "CUDA_ERROR_OUT_OF_MEMORY" else DeviceError
            raise kind(f"the driver answered {name} with {status.name}")
        return results[0] if results else None


def driver_for(ordinal: int) -> Driver:
    return _driver(stand_in.DRIVER if devices.simulated() else devices.cuda_bindings(), ordinal)


_driver = functools.cache(Driver)
