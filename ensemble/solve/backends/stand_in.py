"""A stand-in for NVIDIA's driver, with the interface of `cuda.bindings.driver`, for a machine that has no GPU.

It refuses what the driver's documentation says the real one does, with the same codes. A launch runs the kernel's own
LLVM IR on the CPU, once for each thread of the grid: only the reading of the thread's index is replaced.
"""

import ctypes
import enum
import functools
import itertools
import re
import threading
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, NamedTuple

import llvmlite.binding as llvm
import numpy as np

from ensemble.solve.backends.simd import host
from ensemble.solve.codegen.thread import Image

# The latest PTX that a driver accepts, by the version of CUDA that it reports.
_NEWEST_PTX = {11000: 7.0, 11010: 7.1, 11080: 7.8, 12000: 8.0, 12080: 8.7, 13000: 9.0}
_LARGEST_GRID, _LARGEST_BLOCK, _MOST_THREADS = (2**31 - 1, 65535, 65535), (1024, 1024, 64), 1024
_MOST_SHARED_BYTES, _MOST_ARGUMENT_BYTES = 48 * 1024, 4096
_C_TYPES = {"ptr": ctypes.c_void_p, "i64": ctypes.c_int64, "double": ctypes.c_double, "float": ctypes.c_float}
_INDICES = ("ctaid", "ntid", "tid")

Reply = tuple[Any, ...]  # a CUresult, and then the function's results


class CUresult(enum.IntEnum):
    CUDA_SUCCESS = 0
    CUDA_ERROR_INVALID_VALUE = 1
    CUDA_ERROR_OUT_OF_MEMORY = 2
    CUDA_ERROR_NOT_INITIALIZED = 3
    CUDA_ERROR_INVALID_DEVICE = 101
    CUDA_ERROR_INVALID_CONTEXT = 201
    CUDA_ERROR_INVALID_PTX = 218
    CUDA_ERROR_UNSUPPORTED_PTX_VERSION = 222
    CUDA_ERROR_INVALID_HANDLE = 400
    CUDA_ERROR_NOT_FOUND = 500
    CUDA_ERROR_ILLEGAL_ADDRESS = 700
    CUDA_ERROR_LAUNCH_FAILED = 719


class CUdevice_attribute(enum.IntEnum):
    CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR = 75
    CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR = 76


class _Refusal(Exception):
    pass


def _require(holds: object, error: str) -> None:
    if not holds:
        raise _Refusal(CUresult[f"CUDA_ERROR_{error}"])


def _entry(results: int = 0, needs_init: bool = True) -> Callable[[Callable[..., Any]], Callable[..., Reply]]:
    """A function of the driver. It never raises: it gives a status, and None for each result if it failed."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Reply]:
        @functools.wraps(function)
        def call(self: "StandIn", *args: Any) -> Reply:
            try:
                _require(self.initialised or not needs_init, "NOT_INITIALIZED")
                return (CUresult.CUDA_SUCCESS, function(self, *args))[: 1 + results]
            except _Refusal as refusal:
                return (refusal.args[0], *[None] * results)

        return call

    return decorate


class _Module(NamedTuple):
    context: int
    image: Image
    engine: llvm.ExecutionEngine  # which owns the code of `grid`
    grid: Callable[..., None]


@dataclass
class _Context:
    ordinal: int
    stream: int
    crash: CUresult | None = None  # after a kernel has crashed, the context is of no more use


class _Thread(threading.local):
    def __init__(self) -> None:
        self.contexts: list[int] = []
        self.buffers: set[tuple[int, int]] = set()  # those that JAX last lent it, by device and address


class StandIn:
    """By default an A100 with the first driver of CUDA 12. Handles are integers."""

    CUresult, CUdevice_attribute, CUstream = CUresult, CUdevice_attribute, int

    def __init__(self, capability: int = 80, version: int = 12000, devices: int = 64) -> None:
        self.capability, self.version, self.initialised = capability, version, False
        self.handles = itertools.count(1000)
        self.primary = [next(self.handles) for _ in range(devices)]
        self.contexts = {handle: _Context(n, next(self.handles)) for n, handle in enumerate(self.primary)}
        self.modules: dict[int, _Module] = {}
        self.functions: dict[int, int] = {}  # the module of each
        self.thread = _Thread()

    def as_on_gpu(self, callback: Callable[..., None], ordinal: int) -> Callable[..., None]:
        """A callback for JAX's CPU, which hands `callback` a stream and buffers as JAX's GPU would."""
        context = self.contexts[self.primary[ordinal]]

        def on_cpu(_: object, *buffers: Any) -> None:
            addresses = [np.asarray(buffer).ctypes.data for buffer in buffers]
            self.thread.buffers = {(ordinal, address) for address in addresses}
            on_gpu = [
                SimpleNamespace(shape=buffer.shape, __cuda_array_interface__={"data": (address, False)})
                for buffer, address in zip(buffers, addresses, strict=True)
            ]
            callback(SimpleNamespace(stream=context.stream), *on_gpu)

        return on_cpu

    @_entry(needs_init=False)
    def cuInit(self, Flags: int) -> None:
        _require(Flags == 0, "INVALID_VALUE")
        self.initialised = True

    @_entry(1, needs_init=False)
    def cuDriverGetVersion(self) -> int:
        return self.version

    @_entry(1)
    def cuDeviceGet(self, ordinal: int) -> int:
        _require(0 <= ordinal < len(self.primary), "INVALID_DEVICE")
        return ordinal

    @_entry(1)
    def cuDeviceGetAttribute(self, attrib: int, dev: int) -> int:
        _require(0 <= dev < len(self.primary), "INVALID_DEVICE")
        _require(attrib in tuple(CUdevice_attribute), "INVALID_VALUE")
        return divmod(self.capability, 10)[tuple(CUdevice_attribute).index(attrib)]

    @_entry(1)
    def cuDevicePrimaryCtxRetain(self, dev: int) -> int:
        _require(0 <= dev < len(self.primary), "INVALID_DEVICE")
        return self.primary[dev]

    @_entry()
    def cuCtxPushCurrent(self, ctx: int) -> None:
        _require(ctx in self.contexts, "INVALID_CONTEXT")
        self.thread.contexts.append(ctx)

    @_entry(1)
    def cuCtxPopCurrent(self) -> int:
        _require(self.thread.contexts, "INVALID_CONTEXT")
        return self.thread.contexts.pop()

    @_entry(1)
    def cuModuleLoadData(self, image: Image) -> int:
        context = self._current()
        head = re.search(rb"^\.version (\d+\.\d+)\s+\.target sm_(\d+)", image, re.MULTILINE)
        _require(head and image.endswith(b"\0") and b".extern .func" not in image, "INVALID_PTX")
        assert head
        newest = max(ptx for version, ptx in _NEWEST_PTX.items() if version <= self.version)
        _require(float(head[1]) <= newest, "UNSUPPORTED_PTX_VERSION")
        _require(int(head[2]) <= self.capability, "INVALID_PTX")
        self.modules[handle := next(self.handles)] = _Module(context, image, *_on_host(image.ir))
        return handle

    @_entry(1)
    def cuModuleGetFunction(self, hmod: int, name: bytes) -> int:
        _require(b".entry " + name + b"(" in self._module(hmod).image, "NOT_FOUND")
        self.functions[handle := next(self.handles)] = hmod
        return handle

    @_entry()
    def cuLaunchKernel(
        self,
        f: int,
        gridDimX: int,
        gridDimY: int,
        gridDimZ: int,
        blockDimX: int,
        blockDimY: int,
        blockDimZ: int,
        sharedMemBytes: int,
        hStream: int,
        kernelParams: tuple[tuple[int, ...], tuple[Any, ...]],
        extra: int,
    ) -> None:
        module, context = self._module(self.functions.get(f)), self._of_stream(hStream)
        shape = (gridDimX, gridDimY, gridDimZ, blockDimX, blockDimY, blockDimZ)
        limits = zip(shape, _LARGEST_GRID + _LARGEST_BLOCK, strict=True)
        _require(all(1 <= size <= most for size, most in limits), "INVALID_VALUE")
        bound = re.search(rb"\.maxntid (\d+)", module.image)
        _require(blockDimX * blockDimY * blockDimZ <= (int(bound[1]) if bound else _MOST_THREADS), "INVALID_VALUE")
        _require(sharedMemBytes <= _MOST_SHARED_BYTES and not extra, "INVALID_VALUE")
        # The real driver would read past an argument that is too short, and the kernel would get rubbish.
        values, kinds = kernelParams
        bits = [int(size) for size in re.findall(rb"\.param \.[usbf](\d+) [^,)]*kernel_param_\d+", module.image)]
        _require(sum(bits) <= 8 * _MOST_ARGUMENT_BYTES, "INVALID_VALUE")
        _require([8 * ctypes.sizeof(kind) for kind in kinds] == bits and len(values) == len(bits), "INVALID_VALUE")
        pointers = [value for value, kind in zip(values, kinds, strict=True) if kind is ctypes.c_void_p]
        if all((context.ordinal, pointer) in self.thread.buffers for pointer in pointers):
            module.grid(gridDimX, blockDimX, *values)
        else:  # a launch returns at once, so only a later call can tell of this
            context.crash = CUresult.CUDA_ERROR_ILLEGAL_ADDRESS

    @_entry()
    def cuStreamSynchronize(self, hStream: int) -> None:
        self._of_stream(hStream)

    def _current(self) -> int:
        _require(self.thread.contexts, "INVALID_CONTEXT")
        if crash := self.contexts[self.thread.contexts[-1]].crash:
            raise _Refusal(crash)
        return self.thread.contexts[-1]

    def _module(self, handle: int | None) -> _Module:
        context, module = self._current(), self.modules.get(handle or 0)
        _require(module and module.context == context, "INVALID_HANDLE")
        assert module
        return module

    def _of_stream(self, stream: int) -> _Context:
        context = self.contexts[self._current()]
        _require(stream == context.stream, "INVALID_HANDLE")
        return context


@functools.lru_cache(maxsize=8)
def _on_host(ir: str) -> tuple[llvm.ExecutionEngine, Callable[..., None]]:
    """`grid(blocks, threads, *arguments)`, and the engine that owns its code. The indices become parameters."""
    parameters = re.findall(r"@kernel\((.*?)\)", ir)[0]
    kinds = [parameter.split()[0] for parameter in parameters.split(",")]
    arguments = ", ".join(f"{kind} %a{index}" for index, kind in enumerate(kinds))
    ir = re.sub(r"declare i32 @llvm\.nvvm\..*\n", "", ir)
    ir = re.sub(r"call i32 @llvm\.nvvm\.read\.ptx\.sreg\.(\w+)\.x\(\)", r"add i32 %\1, 0", ir)
    ir = ir.replace("ptx_kernel void @kernel(", f"void @kernel({''.join(f'i32 %{name}, ' for name in _INDICES)}")
    ir += f"""
define void @grid(i32 %blocks, i32 %threads, {arguments}) {{
entry:
  %all = mul i32 %blocks, %threads
  br label %thread
thread:
  %number = phi i32 [0, %entry], [%next, %thread]
  %block = udiv i32 %number, %threads
  %within = urem i32 %number, %threads
  call void @kernel(i32 %block, i32 %threads, i32 %within, {arguments})
  %next = add i32 %number, 1
  %more = icmp ult i32 %next, %all
  br i1 %more, label %thread, label %done
done:
  ret void
}}"""
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(ir), host().machine())
    engine.finalize_object()
    types = [_C_TYPES[kind] for kind in kinds]
    return engine, ctypes.CFUNCTYPE(None, ctypes.c_int32, ctypes.c_int32, *types)(engine.get_function_address("grid"))


DRIVER = StandIn()
