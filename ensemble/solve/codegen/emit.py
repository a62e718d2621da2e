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
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ensemble.model.graph.nodes import Node, Scalar, reachable
from ensemble.solve.codegen.assembly import Assembly
from ensemble.solve.codegen.lowering import CARRY, DRAW, STEP, Lowered

ARRAYS = ("drawn", "fixed", "edges", "rows", "results", "series", "shared", "tile")
TILE_BYTES = 24 * 1024
SMALL_CARRY = 20
_FLUSH_DENORMALS = 0x8040  # x86 takes a hundred times longer over them, and a compartment that dies out meets many

Known = dict[Scalar, str]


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
        self.small = len(lowered.start) <= SMALL_CARRY
        self.held = (STEP, CARRY) if self.small else (STEP,)
        self.stored: set[Scalar] = set()  # the hoisted nodes that are in their slots by now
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
                    self._store_carry(self._compute(lowered.start))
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
            self._store_carry(self._compute(lowered.advance))
            return
        head = code.fresh("advance")
        code.do(f"br label %{head}")
        code.enter(head)
        *carry, again = self._compute([*lowered.advance, lowered.again])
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
        for node, value in zip(nodes, self._compute(nodes), strict=True):
            if flags == DRAW:
                self.code.store(value, self._own_slot(self.vector_slots[node]))
            else:
                self.code.store_first_lane(value, self.code.address("%shared", self.shared_slots[node]))
        self.stored.update(nodes)

    def _store_carry(self, values: Sequence[str]) -> None:
        for slot, value in enumerate(values):
            self.code.store(value, self._own_slot(slot))

    def _store_rows(self, roots: Sequence[Scalar], array: str) -> None:
        for row, value in enumerate(self._compute(roots)):
            self.code.store(value, self._element(array, row))

    def _own_slot(self, slot: int) -> str:
        return self.code.address(self.own, slot * self.code.lanes)

    def _element(self, array: str, row: int) -> str:
        code = self.code
        return code.address(code.address(array, code.let(f"mul i64 {row}, %count")), self.draw)

    def _compute(self, roots: Sequence[Scalar], outer: Known | None = None) -> list[str]:
        """Emit what the roots need, given the values that an enclosing block has computed."""
        known = dict(outer or {})

        def needs(node: Node) -> Sequence[Scalar]:
            if node in known or self._is_in_memory(node):
                return ()
            return (node.args[0], *node.args[len(node.args) // 2 + 1 :]) if node.op == "guard" else node.args

        nodes = reachable(roots, needs)
        for node in nodes if self.small else _eagerly(nodes, needs):
            if node in known or self._is_in_memory(node):
                continue
            if node.op == "guard":
                known[node] = self._guarded(node, known)
            elif node.op == "item":
                known[node] = f"{self._value(node.args[0], known)}.{node.label}"
            else:
                known[node] = self.code.operation(node.op, [self._value(arg, known) for arg in node.args])
        return [self._value(root, known) for root in roots]

    def _guarded(self, guard: Node, known: Known) -> str:
        """A guard holds a condition, new values and old ones. The new are computed only if a lane wants them."""
        code, half = self.code, len(guard.args) // 2
        holds, *olds = (self._value(arg, known) for arg in (guard.args[0], *guard.args[half + 1 :]))
        skipped, name = code.block, code.fresh("%guard")
        with code.only_if(code.any_lane(holds)):
            news = self._compute(guard.args[1 : half + 1], known)
            chosen = [code.operation("select", [holds, new, old]) for new, old in zip(news, olds, strict=True)]
            taken = code.block
        for index, (new, old) in enumerate(zip(chosen, olds, strict=True)):
            code.do(f"{name}.{index} = phi {code.vector} [{new}, %{taken}], [{old}, %{skipped}]")
        return name

    def _is_in_memory(self, node: Node) -> bool:
        return node.op == "input" or node in self.stored

    def _value(self, value: Scalar, known: Known) -> str:
        if isinstance(value, bool):
            return f"splat (i1 {str(value).lower()})"
        if value in known:
            return known[value]
        read = self._read(value)
        if isinstance(value, Node) and value.varies in self.held:
            known[value] = read
        return read

    def _read(self, value: Node | float) -> str:
        code = self.code
        if value in self.stored and value in self.shared_slots:
            return code.load_for_all_lanes(code.address("%shared", self.shared_slots[value]))
        if not isinstance(value, Node):
            return code.constant(value)
        if value in self.stored:
            return code.load(self._own_slot(self.vector_slots[value]))
        array, index = value.label
        if array in ("fixed", "time"):
            return code.load_for_all_lanes(code.address("%fixed" if array == "fixed" else self.times, index))
        return code.load(self._own_slot(index) if array == "carry" else self._element("%drawn", index))


def _eagerly(nodes: list[Node], needs: Callable[[Node], Sequence[Scalar]]) -> list[Node]:
    """The nodes reordered so that a value's last user follows as soon as it can, which frees its register."""
    users: dict[Node, list[Node]] = {node: [] for node in nodes}
    waiting = {node: {arg for arg in needs(node) if isinstance(arg, Node) and needs(arg)} for node in nodes}
    for node in nodes:
        for arg in waiting[node]:
            users[arg].append(node)
    done: dict[Node, None] = {}
    for node in nodes:
        ready = [node]
        while ready:
            if (current := ready.pop()) in done:
                continue
            done[current] = None
            for user in users[current]:
                waiting[user].discard(current)
            if len(users[current]) <= 3:  # chasing the many users of a shared value would hold more, not fewer
                ready += [user for user in users[current] if not waiting[user] and user.op != "guard"]
    return list(done)
