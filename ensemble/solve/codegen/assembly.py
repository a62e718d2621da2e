"""Writing LLVM IR: one function's text, and the table from graph operations to vector instructions."""

import contextlib
import itertools
import struct
from collections.abc import Iterator, Sequence

import numpy as np

# `contract` allows fused multiply-add and nothing else, so NaN and infinity behave as they should.
_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv", "rem": "frem", "neg": "fneg"}
_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}
_INTRINSICS = {"abs": "fabs", "min": "minimum", "max": "maximum", "mul_add": "fmuladd"} | {
    op: op for op in ("sqrt", "floor", "rint", "fma", "copysign")
}


class Assembly:
    """The body of a function on vectors of `lanes` floats. Values and addresses are their names in the text."""

    def __init__(self, dtype: np.dtype, lanes: int) -> None:
        self.dtype, self.lanes, self.bits = dtype, lanes, 8 * dtype.itemsize
        self.scalar = "double" if self.bits == 64 else "float"
        self.vector, self.mask, self.integers = (f"<{lanes} x {kind}>" for kind in (self.scalar, "i1", f"i{self.bits}"))
        self.suffix = f"v{lanes}f{self.bits}"  # of an intrinsic's name
        self.lines: list[str] = []
        self.declarations: set[str] = set()
        self._tables: dict[bytes, str] = {}
        self._numbers = itertools.count()
        self.enter("entry")

    def fresh(self, prefix: str) -> str:
        return f"{prefix}{next(self._numbers)}"

    def do(self, instruction: str) -> None:
        self.lines.append(f"  {instruction}")

    def let(self, instruction: str) -> str:
        name = self.fresh("%v")
        self.do(f"{name} = {instruction}")
        return name

    def enter(self, block: str) -> None:
        self.lines.append(f"{block}:")
        self.block = block

    def module(self, parameters: str) -> str:
        return "\n".join([*sorted(self.declarations), self.header(parameters), *self.lines, "  ret void", "}"])

    def header(self, parameters: str) -> str:
        return f'define void @kernel({parameters}) nounwind alignstack(64) "min-legal-vector-width"="512" {{'

    @contextlib.contextmanager
    def loop(self, start: str | int, stop: str | int, step: int = 1) -> Iterator[str]:
        """Count from `start` while below `stop`. The body runs at least once."""
        before, head, after, following = self.block, self.fresh("loop"), self.fresh("after"), self.fresh("%next")
        self.do(f"br label %{head}")
        self.enter(head)
        counter = self.let(f"phi i64 [{start}, %{before}], [{following}, %{head}.end]")
        yield counter
        self.do(f"br label %{head}.end")
        self.enter(f"{head}.end")
        self.do(f"{following} = add i64 {counter}, {step}")
        self.do(f"br i1 {self.let(f'icmp slt i64 {following}, {stop}')}, label %{head}, label %{after}")
        self.enter(after)

    @contextlib.contextmanager
    def only_if(self, condition: str, seldom: bool = True) -> Iterator[None]:
        """A branch. One that is seldom taken is laid out away from the loop around it."""
        then, after = self.fresh("then"), self.fresh("after")
        weights = ', !prof !{!"branch_weights", i32 1, i32 100}' if seldom else ""
        self.do(f"br i1 {condition}, label %{then}, label %{after}{weights}")
        self.enter(then)
        yield
        self.do(f"br label %{after}")
        self.enter(after)

    def address(self, base: str, index: str | int) -> str:
        return self.let(f"getelementptr inbounds {self.scalar}, ptr {base}, i64 {index}")

    def load(self, address: str) -> str:
        """Volatile, so that each use reads it. LLVM would load once, run out of registers, and copy to the stack."""
        return self.let(f"load volatile {self.vector}, ptr {address}, align {self.dtype.itemsize}")

    def store(self, value: str, address: str) -> None:
        self.do(f"store {self.vector} {value}, ptr {address}, align {self.dtype.itemsize}")

    def load_for_all_lanes(self, address: str) -> str:
        value = self.let(f"load volatile {self.scalar}, ptr {address}")
        return self._first_lane(self.let(f"insertelement {self.vector} poison, {self.scalar} {value}, i32 0"))

    def _first_lane(self, value: str) -> str:
        """In every lane."""
        return self.let(
            f"shufflevector {self.vector} {value}, {self.vector} poison, <{self.lanes} x i32> zeroinitializer"
        )

    def lookup(self, table: bytes, rows: str) -> str:
        """Lanes are mostly at the same row, and one load then spares a slow gather."""

        def entry(lane: int) -> str:
            return self._entry(table, self.let(f"extractelement {self.vector} {rows}, i32 {lane}"))

        common, before = self.load_for_all_lanes(entry(0)), self.block
        with self.only_if(self.any_lane(self.operation("ne", [rows, self._first_lane(rows)]))):
            own, apart = common, self.block
            for lane in range(1, self.lanes):
                value = self.let(f"load {self.scalar}, ptr {entry(lane)}")
                own = self.let(f"insertelement {self.vector} {own}, {self.scalar} {value}, i32 {lane}")
        return self.let(f"phi {self.vector} [{own}, %{apart}], [{common}, %{before}]")

    def _entry(self, table: bytes, row: str) -> str:
        """The address of a row, or of the last if it is past the end."""
        if table not in self._tables:
            self._tables[table] = name = self.fresh("@table")
            with np.errstate(over="ignore"):
                content = np.frombuffer(table).astype(self.dtype).tobytes()
            text = "\\" + content.hex("\\")
            self.declarations.add(f'{name} = private constant [{len(content)} x i8] c"{text}", align 8')
        index = self.let(f"freeze i64 {self.let(f'fptosi {self.scalar} {row} to i64')}")
        return self.address(
            self._tables[table], self.intrinsic("i64", "llvm.umin.i64", "i64", [index, str(len(table) // 8 - 1)])
        )

    def store_first_lane(self, value: str, address: str) -> None:
        self.do(f"store {self.scalar} {self.let(f'extractelement {self.vector} {value}, i32 0')}, ptr {address}")

    def any_lane(self, mask: str) -> str:
        return self.intrinsic("i1", f"llvm.vector.reduce.or.v{self.lanes}i1", self.mask, [mask])

    def intrinsic(self, returns: str, name: str, takes: str, args: Sequence[str]) -> str:
        self.declarations.add(f"declare {returns} @{name}({', '.join([takes] * len(args))})")
        return self.let(f"call {returns} @{name}({', '.join(f'{takes} {arg}' for arg in args)})")

    def in_every_lane(self, kind: str, literal: str | int) -> str:
        return f"splat ({kind} {literal})"

    def truth(self, value: bool) -> str:
        return self.in_every_lane("i1", str(value).lower())

    def constant(self, value: float) -> str:
        with np.errstate(over="ignore"):
            rounded = float(self.dtype.type(value))
        return self.in_every_lane(self.scalar, f"0x{struct.pack('>d', rounded).hex()}")

    def operation(self, op: str, args: Sequence[str]) -> str:
        operands = ", ".join(args)
        if op in _ARITHMETIC:
            return self.let(f"{_ARITHMETIC[op]} contract {self.vector} {operands}")
        if op in _COMPARISONS:
            return self.let(f"fcmp {_COMPARISONS[op]} {self.vector} {operands}")
        if op in _INTRINSICS:
            return self.intrinsic(self.vector, f"llvm.{_INTRINSICS[op]}.{self.suffix}", self.vector, args)
        if op in ("and", "or"):
            return self.let(f"{op} {self.mask} {operands}")
        if op == "not":
            return self.let(f"xor {self.mask} {operands}, {self.truth(True)}")
        if op == "select":
            return self.let(f"select {self.mask} {args[0]}, {self.vector} {args[1]}, {self.vector} {args[2]}")
        return self._on_bits(op, *args)

    def _on_bits(self, op: str, x: str) -> str:
        """Adding 2^digits to a small whole number leaves it in the low bits, so no conversion to integers is needed."""
        digits, bias = np.finfo(self.dtype).nmant, np.finfo(self.dtype).maxexp - 1

        def through_integers(value: str, *steps: tuple[str, int]) -> str:
            value = self.let(f"bitcast {self.vector} {value} to {self.integers}")
            for instruction, operand in steps:
                operands = f"{value}, {self.in_every_lane(f'i{self.bits}', operand)}"
                value = self.let(f"{instruction} {self.integers} {operands}")
            return self.let(f"bitcast {self.integers} {value} to {self.vector}")

        shift = self.constant(2.0**digits + bias)
        if op == "two_to":
            return through_integers(self.operation("add", [x, shift]), ("shl", digits))
        if op == "exponent":
            return self.operation(
                "sub", [through_integers(x, ("lshr", digits), ("or", (bias + digits) << digits)), shift]
            )
        assert op == "mantissa", op
        return through_integers(x, ("and", (1 << digits) - 1), ("or", bias << digits))


class OneLane(Assembly):
    """The body of a CUDA kernel: a thread has one draw, so its values are plain numbers."""

    def __init__(self, dtype: np.dtype, block_threads: int) -> None:
        super().__init__(dtype, 1)
        self.vector, self.mask, self.integers, self.suffix = self.scalar, "i1", f"i{self.bits}", f"f{self.bits}"
        self.block_threads = block_threads

    def header(self, parameters: str) -> str:
        # Told that blocks are small, the assembler lets a thread have every register before it spills any.
        bounds = f'"nvvm.maxntid"="{self.block_threads}" "nvvm.minctasm"="1"'
        return f"define ptx_kernel void @kernel({parameters}) nounwind {bounds} {{"

    def load(self, address: str) -> str:
        return self.let(f"load {self.scalar}, ptr {address}")

    def lookup(self, table: bytes, rows: str) -> str:
        return self.load(self._entry(table, rows))

    def any_lane(self, mask: str) -> str:
        return mask

    def in_every_lane(self, kind: str, literal: str | int) -> str:
        return str(literal)

    def operation(self, op: str, args: Sequence[str]) -> str:
        return self._remainder(*args) if op == "rem" else super().operation(op, args)

    def _remainder(self, x: str, y: str) -> str:
        """C's fmod, exact while x / y is a number with a units digit.

        A GPU has no such instruction, and LLVM's substitute is a whole period out where the quotient rounds up.
        """

        def do(op: str, *args: str) -> str:
            return self.operation(op, args)

        size, period = do("abs", x), do("abs", y)
        turns = do("floor", do("div", size, period))
        rest, one_more = (do("fma", do("sub", self.constant(less), turns), period, size) for less in (0.0, 1.0))
        rest = do("select", do("lt", rest, self.constant(0.0)), one_more, rest)
        return do("select", do("lt", size, period), x, do("copysign", rest, x))
