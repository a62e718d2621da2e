"""The effective reproduction number: the next-generation number at the present state and rates.

Divisors keep their present values while F and V are found. So βSI/(S + I + R) gives the usual βS/(γN), and a
saturating βSI/(1 + aI) gives βS/(γ(1 + aI)). Either is 1 exactly where I peaks, and R0 where infection is rare.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var

from ensemble.analysis.elimination import invert, solve
from ensemble.analysis.r0.disease_free import vector
from ensemble.analysis.r0.reproduction import Generation, infection_rates
from ensemble.arrays import Numeric
from ensemble.model.dynamics import TRACE_OF_INFECTION, Arrays, Dynamics

_SQUARINGS = 30  # they part eigenvalues that differ by a hundred-millionth
_LARGEST_UNROLLED = 4

_Pair = tuple[jax.Array, jax.Array]  # a value at the present state, and with the infected moved


def effective_number(dynamics: Dynamics, t: Numeric, y: Arrays, p: Arrays) -> jax.Array:
    """It is straight-line arithmetic if at most four states receive new infections, and a closed form up to two."""
    blocks = [block for block in dynamics.blocks if dynamics.is_infected(block)]
    present = vector(dynamics, y, blocks).astype(float) + TRACE_OF_INFECTION
    f, v = jax.jacfwd(_with_fixed_divisors(lambda x: infection_rates(dynamics, t, y, p, x), present))(present)
    matrix = solve(invert(v)[0].T, lambda x: v.T @ x, f.T).T
    return _radius(jnp.stack([matrix[:, row] for row in Generation(dynamics).rows], axis=1))


def _radius(matrix: jax.Array) -> jax.Array:
    size, tiny = len(matrix), float(jnp.finfo(matrix.dtype).tiny) ** 0.5
    if size == 1:
        return matrix[0, 0]
    if size == 2:
        (a, b), (c, d) = matrix
        return 0.5 * (a + d + jnp.sqrt((a - d) ** 2 + 4 * b * c + tiny))

    def square(power: jax.Array) -> jax.Array:
        unit = power * (1.0 / power.sum())
        return unit @ unit

    # The shift leaves the leading eigenvector alone in its size, even where hosts and vectors take turns.
    power = matrix + (matrix.sum() / size**2 + tiny) * jnp.eye(size)
    if size <= _LARGEST_UNROLLED:
        power = lax.fori_loop(0, _SQUARINGS, lambda _, power: square(power), power)
    else:  # no scalar graph is made of a `while`, which leaves so much arithmetic to xla
        power = lax.while_loop(lambda c: c[0] < _SQUARINGS, lambda c: (c[0] + 1, square(c[1])), (0, power))[1]
    return (matrix @ power.sum(axis=1)).sum() / power.sum()


def _with_fixed_divisors(
    function: Callable[[jax.Array], Sequence[jax.Array]], present: jax.Array
) -> Callable[[jax.Array], list[jax.Array]]:
    """`function`, dividing by what it would at `present`. `stop_gradient` would spoil outer derivatives."""
    traced = jax.make_jaxpr(function)(present)
    return lambda x: [moved for _, moved in _run_twice(traced, [(present, x)])]


def _run_twice(traced: ClosedJaxpr | Jaxpr, args: Sequence[_Pair]) -> list[_Pair]:
    jaxpr, constants = getattr(traced, "jaxpr", traced), getattr(traced, "consts", ())
    pairs = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*((c, c) for c in constants), *args], strict=True))

    def read(var: Var | Literal) -> _Pair:
        return (var.val, var.val) if isinstance(var, Literal) else pairs[var]

    for step in jaxpr.eqns:
        name, inputs = step.primitive.name, [read(var) for var in step.invars]
        if name not in ("scan", "while") and (inner := step.params.get("jaxpr", step.params.get("call_jaxpr"))):
            pairs |= zip(step.outvars, _run_twice(inner, inputs), strict=True)
            continue
        if name == "div" or (name == "integer_pow" and step.params["y"] < 0):
            inputs[-1] = inputs[-1][0], inputs[-1][0]
        both = [step.primitive.bind(*(pair[side] for pair in inputs), **step.params) for side in (0, 1)]
        results = zip(*both, strict=True) if step.primitive.multiple_results else [(both[0], both[1])]
        pairs |= zip(step.outvars, results, strict=True)
    return [read(var) for var in jaxpr.outvars]
