"""Running a JAX function on graph nodes: a table from JAX's primitives to scalar operations.

Arrays become NumPy arrays of nodes, so whatever only moves elements about leaves no trace in the graph.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, Var

from ensemble.arrays import Tree
from ensemble.model.graph.formula import FORMULA
from ensemble.model.graph.nodes import OPERATIONS, Node, Scalar, apply, power

Equation: TypeAlias = Any  # a `JaxprEqn`, whose parameters and types differ with its primitive
MAX_ELEMENTS = 1_000_000  # of all intermediate arrays together; a larger function is better left to XLA


class UnsupportedError(Exception):
    """The function has no scalar graph. The message says why."""


def trace(function: Callable[..., Tree], *args: Tree) -> Tree:
    """Call `function` on pytrees whose leaves are nodes or arrays of nodes, and give its result in the same form."""
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), np.float64), args)
    with jax.enable_x64(True):
        closed, result = jax.make_jaxpr(function, return_shape=True)(*shapes)
        leaves = _Interpreter().run(closed, *map(_objects, jax.tree.leaves(args)))
    return jax.tree.unflatten(jax.tree.structure(result), [leaf[()] for leaf in leaves])


def _objects(value: object) -> np.ndarray:
    return np.asarray(value).astype(object)


def _indices(array: np.ndarray, dtype: type | np.dtype = int) -> np.ndarray:
    if any(isinstance(element, Node) for element in array.flat):
        raise UnsupportedError("it indexes an array by a computed value")
    return array.astype(dtype)


def _sign(x: Scalar) -> Scalar:
    return apply("select", apply("lt", 0.0, x), 1.0, apply("select", apply("lt", x, 0.0), -1.0, x))


def _select(which: Scalar, *cases: Scalar) -> Scalar:
    if not isinstance(which, Node):
        return cases[int(which)]
    return apply("select", which, cases[1], cases[0])


ELEMENTWISE: dict[str, Callable[..., Scalar]] = {
    **{name: functools.partial(apply, name) for name in OPERATIONS},
    **dict.fromkeys(("copy", "copy_p", "stop_gradient", "real"), lambda x: x),
    "add_any": lambda x, y: apply("add", x, y),
    "gt": lambda x, y: apply("lt", y, x),
    "ge": lambda x, y: apply("le", y, x),
    "square": lambda x: apply("mul", x, x),
    "rsqrt": lambda x: apply("div", 1.0, apply("sqrt", x)),
    "tan": lambda x: apply("div", apply("sin", x), apply("cos", x)),
    "logistic": lambda x: apply("div", 1.0, apply("add", 1.0, apply("exp", apply("neg", x)))),
    "ceil": lambda x: apply("neg", apply("floor", apply("neg", x))),
    "clamp": lambda low, x, high: apply("min", apply("max", x, low), high),
    "is_finite": lambda x: apply("lt", apply("abs", x), np.inf),
    "sign": _sign,
    "select_n": _select,
}
_REDUCTIONS = {"reduce_sum": "add", "reduce_prod": "mul", "reduce_max": "max", "reduce_min": "min"}
_REDUCTIONS |= {"reduce_and": "and", "reduce_or": "or"}
_CALLS = ("jit", "pjit", "closed_call", "core_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat")
# Rarer primitives that only move elements, and the arguments that they move. JAX itself is asked where each goes.
_MOVES = {"gather": [0], "scatter": [0, 2], "pad": [0, 1], "rev": [0], "split": [0], "tile": [0]}


def _broadcast(x: np.ndarray, *, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: object) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(
    x: np.ndarray, *, start_indices: Sequence[int], limit_indices: Sequence[int], strides: Sequence[int] | None
) -> np.ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _window(x: np.ndarray, starts: Sequence[np.ndarray], sizes: Sequence[int]) -> tuple[slice, ...]:
    firsts = np.clip([_indices(start) for start in starts], 0, np.subtract(x.shape, sizes))
    return tuple(map(slice, firsts, firsts + sizes))


def _update(x: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    x = x.copy()
    x[_window(x, starts, update.shape)] = update
    return x


def _dot(x: np.ndarray, y: np.ndarray, *, dimension_numbers: Tree, **_: object) -> np.ndarray:
    contracted, (batch, _) = dimension_numbers
    if batch:
        raise UnsupportedError("it uses a batched matrix product")
    if x.size * y.size > MAX_ELEMENTS * np.prod([x.shape[axis] for axis in contracted[0]]):
        raise UnsupportedError("it is too large to compile as straight-line code")
    return np.tensordot(x, y, contracted)


STRUCTURAL: dict[str, Callable[..., Tree]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "dot_general": _dot,
    "dynamic_update_slice": _update,
    "dynamic_slice": lambda x, *starts, slice_sizes: x[_window(x, starts, slice_sizes)],
    "reshape": lambda x, *, new_sizes, dimensions, **_: (x.transpose(dimensions) if dimensions else x).reshape(
        new_sizes
    ),
    "squeeze": lambda x, *, dimensions: x.squeeze(dimensions),
    "transpose": lambda x, *, permutation: x.transpose(permutation),
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "unstack": lambda x, *, axis: list(np.moveaxis(x, axis, 0)),
    "iota": lambda *, dtype, shape, dimension, **_: np.indices(shape)[dimension].astype(dtype),
}


def _convert(x: Scalar, old: np.dtype, new: np.dtype) -> Scalar:
    """Whole numbers live in the graph as floats, which is exact for the flags and counts that models use."""
    if not isinstance(x, Node):
        return new.type(x).item()
    if old == new:
        return x
    if new.kind == "b":
        return apply("ne", x, 0.0)
    if old.kind == "f" and new != np.float64:
        raise UnsupportedError(f"it converts a value to {new}")
    return apply("select", x, 1.0, 0.0) if old.kind == "b" else x


def _each(function: Callable[..., Tree], *arrays: np.ndarray) -> Tree:
    with np.errstate(all="ignore"):
        return np.frompyfunc(function, len(arrays), 1)(*arrays)


class _Interpreter:
    def __init__(self) -> None:
        self.elements = 0

    def run(self, closed: ClosedJaxpr, *args: np.ndarray) -> list[np.ndarray]:
        jaxpr = getattr(closed, "jaxpr", closed)
        values = dict(zip(jaxpr.invars, args, strict=True))
        values |= zip(jaxpr.constvars, map(_objects, getattr(closed, "consts", ())), strict=True)

        def read(var: Var | Literal) -> np.ndarray:
            return _objects(var.val) if isinstance(var, Literal) else values[var]

        for equation in jaxpr.eqns:
            self.elements += sum(var.aval.size for var in equation.outvars)
            if self.elements > MAX_ELEMENTS:
                raise UnsupportedError("it is too large to compile as straight-line code")
            result = self.primitive(equation, [read(var) for var in equation.invars])
            results = result if equation.primitive.multiple_results else [result]
            values |= zip(equation.outvars, map(_objects, results), strict=True)
        return [read(var) for var in jaxpr.outvars]

    def primitive(self, equation: Equation, args: list[np.ndarray]) -> Tree:
        name, params = equation.primitive.name, equation.params
        kinds = "".join(var.aval.dtype.kind for var in equation.invars)
        if name in _CALLS:
            return self.run(params.get("jaxpr", params.get("call_jaxpr")), *args)
        if name == FORMULA.name:
            return np.array(params["formula"].on_nodes(*args), object)
        if name in STRUCTURAL:
            return STRUCTURAL[name](*args, **params)
        if name in _MOVES:
            return _moved(equation, args, _MOVES[name])
        if name in _REDUCTIONS and args[0].size:
            combine = np.frompyfunc(ELEMENTWISE[_REDUCTIONS[name]], 2, 1)
            return functools.reduce(combine.reduce, sorted(params["axes"], reverse=True), args[0])
        if name == "convert_element_type":
            return _each(lambda x: _convert(x, equation.invars[0].aval.dtype, np.dtype(params["new_dtype"])), *args)
        if name == "integer_pow":
            return _each(lambda x: power(x, params["y"]), *args)
        if name in ("eq", "ne") and kinds == "bb":
            same = _each(lambda x, y: apply("select", x, y, apply("not", y)), *args)
            return same if name == "eq" else _each(ELEMENTWISE["not"], same)
        if name == "cond" and len(params["branches"]) == 2:
            return self.cond(params["branches"], *args)
        if name == "scan" and _only_carries(equation):
            return self.repeat(params["jaxpr"], params["length"], args, len(equation.outvars))
        if name in ELEMENTWISE and _means_the_same_on_floats(name, kinds, args):
            return _each(ELEMENTWISE[name], *args)
        raise UnsupportedError(f"it uses the JAX primitive `{name}`")

    def cond(self, branches: Sequence[ClosedJaxpr], index: np.ndarray, *args: np.ndarray) -> list[Tree]:
        """Both branches, then a choice. Where the false branch does nothing, the true one may be skipped."""
        which = index.item()
        holds = which.args[0] if isinstance(which, Node) and which.args[1:] == (1.0, 0.0) else apply("ne", which, 0.0)
        olds, news = (self.run(branch, *args) for branch in branches)
        floats = all(aval.dtype.kind == "f" for aval in branches[0].out_avals)
        if branches[0].eqns or not floats or not isinstance(holds, Node):
            return [_each(_select, _objects(holds), old, new) for old, new in zip(olds, news, strict=True)]
        pairs = [(n, o) for new, old in zip(news, olds, strict=True) for n, o in zip(new.flat, old.flat, strict=True)]
        position = {pair: i for i, pair in enumerate(dict.fromkeys(pair for pair in pairs if pair[0] != pair[1]))}
        guard = holds.graph.node("guard", (holds, *(new for new, _ in position), *(old for _, old in position)))

        def item(new: Scalar, old: Scalar) -> Scalar:
            return guard.graph.node("item", (guard,), position[new, old]) if (new, old) in position else old

        return [_each(item, new, old) for new, old in zip(news, olds, strict=True)]

    def repeat(self, body: ClosedJaxpr, turns: int, args: list[np.ndarray], carried: int) -> list[np.ndarray]:
        fixed, carry = args[:-carried], args[-carried:]
        for _ in range(turns):
            carry = self.run(body, *fixed, *carry)
        return carry


def _only_carries(scan: Equation) -> bool:
    """Whether a scan is a `fori_loop`: it neither slices inputs nor stacks outputs."""
    body = getattr(scan.params["jaxpr"], "jaxpr", scan.params["jaxpr"])
    inner, outer = ([var.aval.shape for var in (*part.invars, *part.outvars)] for part in (body, scan))
    return inner == outer


def _means_the_same_on_floats(name: str, kinds: str, args: list[np.ndarray]) -> bool:
    if name in ("and", "or", "not"):
        return set(kinds) == {"b"}
    if name == "select_n":
        return kinds[0] == "b" or not any(isinstance(element, Node) for element in args[0].flat)
    if name in ("div", "pow"):
        return kinds[0] == "f"
    return "c" not in kinds and ("b" not in kinds or name in ("copy", "stop_gradient"))


def _moved(equation: Equation, args: list[np.ndarray], moved: list[int]) -> Tree:
    pool: list[Scalar] = []
    operands = []
    for position, (arg, var) in enumerate(zip(args, equation.invars, strict=True)):
        if position in moved:
            operands.append(np.arange(len(pool), len(pool) + arg.size, dtype=float).reshape(arg.shape))
            pool.extend(arg.flat)
        else:
            operands.append(_indices(arg, var.aval.dtype))
    with jax.ensure_compile_time_eval():
        places = equation.primitive.bind(*operands, **equation.params)
    if any(np.isnan(part).any() for part in jax.tree.leaves(places)):
        raise UnsupportedError("it indexes past the end of an array")
    return jax.tree.map(lambda part: np.array(pool, object)[np.asarray(part, int)], places)
