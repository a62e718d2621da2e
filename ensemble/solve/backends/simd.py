"""Compiling the emitted code for a processor, and calling it."""

import ctypes
import functools
import struct
from collections.abc import Sequence
from dataclasses import dataclass

import llvmlite.binding as llvm
import numpy as np

from ensemble.arrays import Array
from ensemble.solve.backends.kept import kept
from ensemble.solve.codegen.emit import ARRAYS, Emitter
from ensemble.solve.codegen.lowering import lower
from ensemble.solve.program import Grid, Program

_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(ARRAYS), ctypes.c_int64, ctypes.c_int64)
_SIZES = struct.Struct("5q")
_CACHE_LINE = 64
_ENOUGH_PARALLELISM = 4
_LONG_CHAIN, _ENOUGH_IF_LONG = 56, 6  # past this, the processor cannot overlap one step with the next


@dataclass(frozen=True)
class Target:
    """A processor, in LLVM's terms."""

    triple: str
    cpu: str
    features: str

    @property
    def vector_bytes(self) -> int:
        features = self.features.split(",")
        return 64 if "+avx512f" in features else 32 if "+avx" in features else 16

    def machine(self) -> llvm.TargetMachine:
        llvm.initialize_all_targets()
        llvm.initialize_all_asmprinters()
        return llvm.Target.from_triple(self.triple).create_target_machine(self.cpu, self.features, opt=2, jit=True)


@functools.cache
def host() -> Target:
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # some systems do not tell; the processor's name then implies them
        features = ""
    return Target(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


def emitter(program: Program, drawn: tuple[str, ...], dtype: np.dtype, target: Target) -> Emitter:
    lowered = lower(program, drawn, dtype)
    # Where most operations wait for the one before, a second register's worth of draws comes free.
    operations, chain = lowered.work()
    registers = 2 if operations / chain < (_ENOUGH_IF_LONG if chain > _LONG_CHAIN else _ENOUGH_PARALLELISM) else 1
    return Emitter(
        lowered, dtype, registers * target.vector_bytes // dtype.itemsize, x86=target.triple.startswith("x86")
    )


def _compile(program: Program, drawn: tuple[str, ...], dtype: np.dtype, target: Target) -> bytes:
    """The sizes that a call needs, and then an object file."""
    plan, machine = emitter(program, drawn, dtype, target), target.machine()
    module = llvm.parse_assembly(plan.module())
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    sizes = plan.code.lanes, plan.shared_size, plan.tile_size, len(plan.lowered.finish), len(plan.lowered.observe)
    # The graph is already as simple as LLVM's optimiser would leave it, so only its code generator runs.
    return _SIZES.pack(*sizes) + machine.emit_object(module)


class SimdKernel:
    """ctypes lets go of the GIL during a call, so threads that share a kernel run side by side."""

    def __init__(self, program: Program, drawn: tuple[str, ...], precision: str, target: Target | None = None) -> None:
        target, self.dtype = target or host(), np.dtype(precision)
        compiled = kept((program, drawn, precision, target), lambda: _compile(program, drawn, self.dtype, target))
        self.lanes, *self.scratch, self.finished, self.observed = _SIZES.unpack_from(compiled)
        self.engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target.machine())
        self.engine.add_object_file(llvm.ObjectFileRef.from_data(compiled[_SIZES.size :]))
        self.engine.finalize_object()
        self.function = _SIGNATURE(self.engine.get_function_address("kernel"))

    def __call__(
        self, drawn: Sequence[Array], fixed: np.ndarray, grid: Grid, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        padded = count + -count % self.lanes
        inputs = np.empty((len(drawn), padded), self.dtype)
        for row, values in zip(inputs, drawn, strict=True):
            row[:count], row[count:] = values, values[-1]
        rows = np.full(grid.steps, -1, np.int64)
        rows[grid.saves] = np.arange(len(grid.saves))
        results = np.empty((self.finished, padded), self.dtype)
        series = np.empty((len(grid.saves), self.observed, padded), self.dtype)
        arrays = [inputs, fixed.astype(self.dtype), grid.edges.astype(self.dtype), rows, results, series]
        arrays += [self._aligned(size) for size in self.scratch]
        self.function(*(array.ctypes.data for array in arrays), grid.steps, padded)
        return results[:, :count], series[..., :count]

    def _aligned(self, size: int) -> np.ndarray:
        """Scratch space that shares no cache line with another thread's, and splits no vector over two."""
        space = np.empty(size * self.dtype.itemsize + 2 * _CACHE_LINE, np.uint8)
        return space[-space.ctypes.data % _CACHE_LINE :]
