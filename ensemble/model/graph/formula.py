"""A piece of graph as a JAX function, for arithmetic that is derived from a model and not written by hand.

It is one JAX primitive, however large. So tracing it back into a graph is a substitution, and costs JAX nothing.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ensemble.arrays import Numeric
from ensemble.model.dynamics import stack
from ensemble.model.graph.nodes import OPERATIONS, Graph, Node, Scalar, reachable, rebuild, substitute
from ensemble.model.graph.series import derivatives

FORMULA = Primitive("formula")
_IN_JAX: dict[str, Callable[..., jax.Array]] = {
    **{op: getattr(jnp, meaning.__name__, meaning) for op, meaning in OPERATIONS.items()},
    "mul_add": lambda a, b, c: a * b + c,
    "exponent": lambda x: (jnp.frexp(x)[1] - 1).astype(x.dtype),
    "mantissa": lambda x: jnp.frexp(x)[0] * 2,
    "two_to": lambda k: jnp.ldexp(jnp.ones_like(k), k.astype(jnp.int32)),
}


class Formula:
    """Takes a scalar or a vector for each group of `inputs`, and gives the `outputs` as one vector."""

    def __init__(self, inputs: Sequence[Sequence[Node]], outputs: Sequence[Scalar]) -> None:
        self.inputs, self.outputs = inputs, list(outputs)
        self.in_jax = jax.jit(self._evaluate)

    @classmethod
    def of(cls, function: Callable[..., Sequence[Scalar]], *sizes: int) -> "Formula":
        """From a function of as many lists of nodes as there are sizes."""
        graph = Graph()
        inputs = [[graph.input((group, index)) for index in range(size)] for group, size in enumerate(sizes)]
        return cls(inputs, function(*inputs))

    def __call__(self, *operands: Numeric) -> jax.Array:
        return FORMULA.bind(*(jnp.asarray(operand, float) for operand in operands), formula=self)

    @functools.cached_property
    def operations(self) -> int:
        return len(reachable(self.outputs))

    @functools.cached_property
    def with_tangents(self) -> "Formula":
        """Takes the inputs and then their tangents, and gives the outputs and then theirs."""
        tangents = [[node.graph.input(("tangent", id(self), node)) for node in group] for group in self.inputs]
        direction = dict(zip(_joined(self.inputs), _joined(tangents), strict=True))
        return Formula([*self.inputs, *tangents], self.outputs + derivatives(self.outputs, direction))

    def on_nodes(self, *operands: np.ndarray) -> list[Scalar]:
        values = (value for operand in operands for value in operand.flat)
        return substitute(self.outputs, dict(zip(_joined(self.inputs), values, strict=True)))

    def _evaluate(self, *operands: jax.Array) -> jax.Array:
        scalars = (
            value for part in operands for value in ([part[i] for i in range(len(part))] if part.ndim else [part])
        )
        values = dict(zip(_joined(self.inputs), scalars, strict=True))

        def compute(node: Node, args: list[jax.Array]) -> jax.Array:
            if node.op == "lookup":
                return jnp.asarray(np.frombuffer(node.label)).take(args[0].astype(jnp.int32), mode="clip")
            return values[node] if node in values else _IN_JAX[node.op](*args)

        found = rebuild(self.outputs, compute)
        return stack([jnp.asarray(value, operands[0].dtype) for value in found])


def _joined(groups: Sequence[Sequence[Node]]) -> list[Node]:
    return [node for group in groups for node in group]


def _run(*operands: jax.Array, formula: Formula) -> jax.Array:
    return formula.in_jax(*operands)


def _shape(*operands: jax.Array, formula: Formula) -> object:
    return jax.core.ShapedArray((len(formula.outputs),), operands[0].dtype)


def _differentiate(operands: Sequence[jax.Array], tangents: Sequence[jax.Array], formula: Formula) -> object:
    both = formula.with_tangents(*operands, *map(ad.instantiate_zeros, tangents))
    return formula(*operands), both[len(formula.outputs) :]


def _batch(operands: Sequence[jax.Array], axes: Sequence[int | None], formula: Formula) -> object:
    return jax.vmap(formula.in_jax, tuple(axes))(*operands), 0


FORMULA.def_impl(_run)
FORMULA.def_abstract_eval(_shape)
mlir.register_lowering(FORMULA, mlir.lower_fun(_run, multiple_results=False))
ad.primitive_jvps[FORMULA] = _differentiate
batching.primitive_batchers[FORMULA] = _batch
