"""A lowered program as a CUDA kernel, in which each thread takes one draw from start to finish:

    what does not change with time, and the first carry
    for each step:
        what depends on the time alone
        advance, for as long as the draw asks to; observe, at a save time
    finish

The carry never leaves the thread's registers. Neighbouring threads have neighbouring columns of each array, so their
reads and writes coalesce.
"""

from collections.abc import Sequence

import llvmlite.binding as llvm
import numpy as np

from ensemble.model.graph.nodes import Node, Scalar
from ensemble.solve.codegen.assembly import OneLane
from ensemble.solve.codegen.instructions import Instructions, Known
from ensemble.solve.codegen.lowering import CARRY, DRAW, STEP, Lowered
from ensemble.solve.codegen.registers import Shared, with_few_coefficients

BLOCK_THREADS = 128  # even at 255 registers each, the most that a thread can have, such a block fits on any GPU
# PTX for one compute capability runs on every later one. These need no more than CUDA 11.8 of a driver.
ARCHITECTURES = (50, 60, 70, 75, 80, 86, 89, 90)
_TRIPLE = "nvptx64-nvidia-cuda"
_INPUTS = ("drawn", "fixed", "edges", "rows", "count")


class ThreadEmitter:
    """Writes `kernel(drawn, fixed, edges, rows, count, out, steps, width, *shared)`.

    `drawn` and `out` have `width` columns, of which the first `count[0]` are draws. `out` has the rows of `finish`, and
    then those of `observe` for each save time. `rows[k]` is the number of the save time that ends step k, or -1.
    """

    def __init__(self, lowered: Lowered, dtype: np.dtype) -> None:
        self.lowered, self.code = with_few_coefficients(lowered), OneLane(dtype, BLOCK_THREADS)
        self.body = Instructions(self.code, self._read, held=(0, DRAW, STEP, CARRY))
        self.hoisted = self.lowered.hoisted()
        self.shared = Shared.among(self.hoisted[0])
        # LLVM makes registers of these slots.
        self.carry = [self.code.let(f"alloca {self.code.scalar}") for _ in lowered.start]
        self.draw = self._thread_number()
        self.times = ""  # where the loop has got to

    def module(self) -> str:
        code, lowered = self.code, self.lowered
        shared = {node: f"%shared{index}" for index, node in enumerate(self.shared.nodes)}
        count = code.let("load i64, ptr %count, align 8")
        with code.only_if(code.let(f"icmp slt i64 {self.draw}, {count}"), seldom=False):
            known = self._with(self.hoisted[0] + self.hoisted[DRAW], shared)
            self._store_carry(self.body.compute(lowered.start, known))
            with code.loop(0, "%steps") as step:
                self.times = code.address("%edges", step)
                self._step(step, self._with(self.hoisted[STEP], known))
            self._store_rows(self.body.compute(lowered.finish, known), "0")
        arrays = [*(f"ptr noalias readonly %{name}" for name in _INPUTS), "ptr noalias %out"]
        numbers = ["i64 %steps", "i64 %width", *(f"{code.scalar} {name}" for name in shared.values())]
        return code.module(", ".join(arrays + numbers))

    def _thread_number(self) -> str:
        code = self.code
        block, size, thread = (
            code.let(f"zext i32 {code.intrinsic('i32', f'llvm.nvvm.read.ptx.sreg.{name}.x', '', [])} to i64")
            for name in ("ctaid", "ntid", "tid")
        )
        return code.let(f"add i64 {code.let(f'mul i64 {block}, {size}')}, {thread}")

    def _step(self, step: str, known: Known) -> None:
        code, lowered = self.code, self.lowered
        head, done = code.fresh("advance"), code.fresh("advanced")
        code.do(f"br label %{head}")
        code.enter(head)
        *carry, again = self.body.compute([*lowered.advance, lowered.again], known)
        self._store_carry(carry)
        code.do(f"br i1 {again}, label %{head}, label %{done}")
        code.enter(done)
        if lowered.observe:
            save = code.let(f"load i64, ptr {code.let(f'getelementptr i64, ptr %rows, i64 {step}')}, align 8")
            with code.only_if(code.let(f"icmp sge i64 {save}, 0")):
                first = code.let(
                    f"add i64 {code.let(f'mul i64 {save}, {len(lowered.observe)}')}, {len(lowered.finish)}"
                )
                self._store_rows(self.body.compute(lowered.observe, known), first)

    def _with(self, values: Sequence[Scalar], known: Known) -> Known:
        """`known`, and these values computed here and now."""
        nodes: list[Scalar] = [value for value in values if isinstance(value, Node)]
        return known | dict(zip(nodes, self.body.compute(nodes, known), strict=True))

    def _store_carry(self, values: Sequence[str]) -> None:
        for value, slot in zip(values, self.carry, strict=True):
            self.code.store(value, slot)

    def _store_rows(self, values: Sequence[str], first: str) -> None:
        for row, value in enumerate(values):
            self.code.store(value, self._element("%out", self.code.let(f"add i64 {first}, {row}")))

    def _element(self, array: str, row: str | int) -> str:
        code = self.code
        return code.address(code.address(array, code.let(f"mul i64 {row}, %width")), self.draw)

    def _read(self, value: Node | float) -> str:
        code = self.code
        if not isinstance(value, Node):
            return code.constant(value)
        array, index = value.label
        if array in ("fixed", "time"):
            return code.load(code.address("%fixed" if array == "fixed" else self.times, index))
        return code.load(self.carry[index] if array == "carry" else self._element("%drawn", index))


class Image(bytes):
    """What the driver loads: PTX, NVIDIA's portable assembly, as a C string. It remembers the LLVM IR it came from."""

    ir: str

    @classmethod
    def of(cls, ir: str, architecture: int) -> "Image":
        """LLVM writes the oldest version of PTX that has the architecture, so old drivers accept it."""
        llvm.initialize_all_targets()
        llvm.initialize_all_asmprinters()
        machine = llvm.Target.from_triple(_TRIPLE).create_target_machine(f"sm_{architecture}", opt=2)
        module = llvm.parse_assembly(ir)
        module.triple, module.data_layout = _TRIPLE, str(machine.target_data)
        image = cls(machine.emit_assembly(module).encode() + b"\0")
        image.ir = ir
        return image

    @property
    def ptx(self) -> str:
        return self[:-1].decode()
