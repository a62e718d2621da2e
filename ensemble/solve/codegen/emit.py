"""The loops around a lowered program:

    once:            what depends on no draw
    for each tile:
        each vector:     the first carry, and what depends on the draw alone
        for each step:
            once:            what depends on the time alone
            each vector:     advance, while any lane asks to; observe, at a save time
        each vector:     finish

A tile's vectors are independent, so the processor overlaps their steps. Their carry stays in the first-level cache.
"""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np

from ensemble.model.graph.nodes import Node, Scalar
from ensemble.solve.codegen.assembly import Assembly
from ensemble.solve.codegen.instructions import Instructions
from ensemble.solve.codegen.lowering import CARRY, DRAW, STEP, Lowered

ARRAYS = ("drawn", "fixed", "edges", "rows", "results", "series", "shared", "tile")
TILE_BYTES = 24 * 1024
SMALL_CARRY = 20
_FLUSH_DENORMALS = 0x8040  # x86 takes a hundred times longer over them, and a compartment that dies out meets many


class Emitter:
    """Writes `kernel(*ARRAYS, steps, count)`. `rows[k]` is the row of `series` that step k fills, or -1.

    `shared` and `tile` are scratch space, of `shared_size` and `tile_size` floats. `count` is a multiple of the lanes.
    """

    def __init__(self, lowered: Lowered, dtype: np.dtype, lanes: int, x86: bool) -> None:
        self.lowered, self.code, self.x86 = lowered, Assembly(dtype, lanes), x86
        self.hoisted = lowered.hoisted()
        self.shared_slots = {node: slot for slot, node in enumerate(self.hoisted[0] + self.hoisted[STEP])}
        self.vector_slots = {node: slot for slot, node in enumerate(self.hoisted[DRAW], len(lowered.start))}
        self.slots = len(lowered.start) + len(self.vector_slots)
        self.tile_draws = lanes * max(2, TILE_BYTES // (max(self.slots, 1) * lanes * dtype.itemsize))
        self.shared_size, self.tile_size = len(self.shared_slots), self.slots * self.tile_draws
        # Reading a value at each use spares a register, but costs a load. Small models are shorter of loads.
        small = len(lowered.start) <= SMALL_CARRY
        self.body = Instructions(self.code, self._read, held=(STEP, CARRY) if small else (STEP,), eager=not small)
        self.times = self.draw = self.own = ""  # where the loops have got to

    def module(self) -> str:
        code, lowered = self.code, self.lowered
        with self._denormals_flushed():
            self._hoist(0)
            with code.loop(0, "%count", self.tile_draws) as first:
                last = code.intrinsic(
                    "i64", "llvm.smin.i64", "i64", [code.let(f"add i64 {first}, {self.tile_draws}"), "%count"]
                )
                with self._each_vector(first, last):
                    self._hoist(DRAW)
                    self._store_carry(self.body.compute(lowered.start))
                with code.loop(0, "%steps") as step:
                    self._step(step, first, last)
                with self._each_vector(first, last):
                    self._store_rows(lowered.finish, "%results")
        return code.module(", ".join([*(f"ptr noalias %{name}" for name in ARRAYS), "i64 %steps", "i64 %count"]))

    def _step(self, step: str, first: str, last: str) -> None:
        code, lowered = self.code, self.lowered
        self.times = code.address("%edges", step)
        self._hoist(STEP)
        with self._each_vector(first, last):
            self._advance()
        if lowered.observe:
            row = code.let(f"load i64, ptr {code.let(f'getelementptr i64, ptr %rows, i64 {step}')}")
            with code.only_if(code.let(f"icmp sge i64 {row}, 0")), self._each_vector(first, last):
                offset = code.let(f"mul i64 {code.let(f'mul i64 {row}, {len(lowered.observe)}')}, %count")
                self._store_rows(lowered.observe, code.address("%series", offset))

    def _advance(self) -> None:
        code, lowered = self.code, self.lowered
        if lowered.again is False:
            self._store_carry(self.body.compute(lowered.advance))
            return
        head = code.fresh("advance")
        code.do(f"br label %{head}")
        code.enter(head)
        *carry, again = self.body.compute([*lowered.advance, lowered.again])
        self._store_carry(carry)
        with code.only_if(code.any_lane(again)):
            code.do(f"br label %{head}")
            code.enter(code.fresh("unreachable"))

    @contextlib.contextmanager
    def _each_vector(self, first: str, last: str) -> Iterator[None]:
        code = self.code
        with code.loop(first, last, code.lanes) as self.draw:
            self.own = code.address(
                "%tile", code.let(f"mul i64 {code.let(f'sub i64 {self.draw}, {first}')}, {self.slots}")
            )
            yield

    @contextlib.contextmanager
    def _denormals_flushed(self) -> Iterator[None]:
        if not self.x86:
            yield
            return
        code = self.code
        code.declarations |= {f"declare void @llvm.x86.sse.{name}(ptr)" for name in ("stmxcsr", "ldmxcsr")}
        callers, ours = code.let("alloca i32"), code.let("alloca i32")
        code.do(f"call void @llvm.x86.sse.stmxcsr(ptr {callers})")
        flags = code.let(f"or i32 {code.let(f'load i32, ptr {callers}')}, {_FLUSH_DENORMALS}")
        code.do(f"store i32 {flags}, ptr {ours}")
        code.do(f"call void @llvm.x86.sse.ldmxcsr(ptr {ours})")
        yield
        code.do(f"call void @llvm.x86.sse.ldmxcsr(ptr {callers})")

    def _hoist(self, flags: int) -> None:
        nodes = self.hoisted[flags]
        for node, value in zip(nodes, self.body.compute(nodes), strict=True):
            if flags == DRAW:
                self.code.store(value, self._own_slot(self.vector_slots[node]))
            else:
                self.code.store_first_lane(value, self.code.address("%shared", self.shared_slots[node]))
        self.body.stored.update(nodes)

    def _store_carry(self, values: Sequence[str]) -> None:
        for slot, value in enumerate(values):
            self.code.store(value, self._own_slot(slot))

    def _store_rows(self, roots: Sequence[Scalar], array: str) -> None:
        for row, value in enumerate(self.body.compute(roots)):
            self.code.store(value, self._element(array, row))

    def _own_slot(self, slot: int) -> str:
        return self.code.address(self.own, slot * self.code.lanes)

    def _element(self, array: str, row: int) -> str:
        code = self.code
        return code.address(code.address(array, code.let(f"mul i64 {row}, %count")), self.draw)

    def _read(self, value: Node | float) -> str:
        code = self.code
        if value in self.body.stored and value in self.shared_slots:
            return code.load_for_all_lanes(code.address("%shared", self.shared_slots[value]))
        if not isinstance(value, Node):
            return code.constant(value)
        if value in self.body.stored:
            return code.load(self._own_slot(self.vector_slots[value]))
        array, index = value.label
        if array in ("fixed", "time"):
            return code.load_for_all_lanes(code.address("%fixed" if array == "fixed" else self.times, index))
        return code.load(self._own_slot(index) if array == "carry" else self._element("%drawn", index))
