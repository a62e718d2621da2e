"""Rodas5P: a Rosenbrock method of order 5, with an interpolant of order 4 (Steinebach, 2023).

It is stable for any rate, and solves only linear systems. With no Newton iteration, a vector's lanes stay together.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve

from ensemble.model.graph.formula import Formula
from ensemble.model.graph.linear import Elimination
from ensemble.model.graph.nodes import Node, Scalar, apply, reachable
from ensemble.model.graph.series import derivatives
from ensemble.solve.methods.base import Control, Step, combination, greatest, largest_error, next_length
from ensemble.solve.system import GraphSystem, Piece, System

MAX_SPARSE_OPERATIONS = 50_000  # past this, the dense factors of a library are quicker to compile

_GAMMA = 0.21193756319429014
_FIFTH = [-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256, 0.030198172008377946]
# fmt: off
_A = [
    [],
    [3.0],
    [2.849394379747939, 0.45842242204463923],
    [-6.954028509809101, 2.489845061869568, -10.358996098473584],
    [2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641],
    _FIFTH,
    [*_FIFTH, 1.0],
    [*_FIFTH, 1.0, 1.0],
]
_C = [
    [],
    [-14.155112264123755],
    [-17.97296035885952, -2.859693295451294],
    [147.12150275711716, -1.41221402718213, 71.68940251302358],
    [165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306],
    [24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125, -0.6610691825249471],
    [30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783, -19.097331116725623,
     -28.087943162872662],
    [37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047, -40.06618937091002,
     -54.66780262877968, -9.48861652309627],
]
_TIMES = [0.0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1.0, 1.0, 1.0]
_DRIFTS = [_GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069, 0.0, 0.0, 0.0]
_DENSE = [  # the multiples of s(1 - s), s²(1 - s) and s³(1 - s)
    [25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204, 0.524948541321073,
     1.1241088310450404, 0.4272876194431874, -0.17202221070155493],
    [-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796, 20.176138334709044,
     15.98066361424651, -6.789040303419874, -6.710236069923372],
    [11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643, -52.072871366152654,
     -59.78993625266729, -0.15582684282751913, 4.883087185713722],
]
# fmt: on
_STAGES = 8
_TABLEAU = np.array(
    [np.r_[np.pad(a, (0, 8 - len(a))), np.pad(c, (0, 8 - len(c)))] for a, c in zip(_A, _C, strict=True)]
)
_TABLEAU = np.c_[_TABLEAU, _TIMES, _DRIFTS]


def for_accuracy(rtol: float) -> "Stiff":
    return Stiff()


@dataclass(frozen=True)
class Stiff:
    name = "stiff"
    title = "the Rosenbrock method Rodas5P"
    noise = 64.0
    is_implicit = True

    def stride(self, tolerance: float) -> float:
        return (tolerance * 1e3) ** (1 / 5)

    def operations(self, system: System) -> float:
        sparse = _sparse(system)
        linear = sparse.operations if sparse else system.size * (system.operations + system.size**2 / 3)
        return linear + _STAGES * system.operations + 90 * system.size

    def step(self, system: System, piece: Piece, control: Control) -> Step:
        h = control.fit(control.proposal)
        solve, drift, fastest = _linearised(system, piece, _GAMMA * h)

        def stage(index: jax.Array, ks: jax.Array) -> jax.Array:
            row = lax.dynamic_index_in_dim(jnp.asarray(_TABLEAU), index, keepdims=False)
            slope = system.rates(piece, piece.t + row[-2] * h, piece.z + combination(row[:8], ks))
            k = solve((_GAMMA * h) * (slope + (row[-1] * h) * drift) + combination(_GAMMA * row[8:16], ks))
            return lax.dynamic_update_index_in_dim(ks, k, index, 0)

        ks = lax.fori_loop(0, _STAGES, stage, jnp.zeros((_STAGES, system.size)))
        change = combination(_TABLEAU[-1, :8], ks) + ks[-1]
        a, b, c = combination(np.array(_DENSE), ks)
        error = largest_error(system, ks[-1], end := piece.z + change, control)
        course = jnp.stack([piece.z, change + a, b - a, c - b, -c])
        return Step(h, end, course, error <= 1, next_length(h, error, 5, control), lax.stop_gradient(fastest))


def _linearised(
    system: System, piece: Piece, scale: jax.Array
) -> tuple[Callable[[jax.Array], jax.Array], jax.Array, jax.Array]:
    """A solver for 1 - scale * ∂F/∂z; ∂F/∂t; and the fastest decay.

    An infinite slope, as a root has at 0, counts as none. The error control then shortens that one step.
    """
    if isinstance(system, GraphSystem) and (sparse := _sparse(system)):
        found = sparse.factor(*system.operands(piece, piece.t, piece.z), scale)
        return functools.partial(sparse.solve, found[system.size + 1 :]), found[: system.size], found[system.size]
    slopes = jax.jacfwd(functools.partial(system.rates, piece), (0, 1))(piece.t, piece.z)
    drift, jacobian = (jnp.where(jnp.isfinite(part), part, 0.0) for part in slopes)
    factors = lu_factor(jnp.eye(system.size) - scale * jacobian)
    return functools.partial(lu_solve, factors), drift, jnp.abs(jnp.diag(jacobian)).max()


class _Sparse(NamedTuple):
    factor: Formula  # gives ∂F/∂t, the fastest decay, and the factors
    solve: Formula

    @property
    def operations(self) -> int:
        return self.factor.operations + _STAGES * self.solve.operations


@functools.lru_cache(maxsize=64)
def _sparse(system: System) -> _Sparse | None:
    if not isinstance(system, GraphSystem):
        return None
    drift, *columns = (_slopes(system, node) for node in (system.t, *system.z[: system.states]))
    jacobian = {(i, j): entry for j, column in enumerate(columns) for i, entry in enumerate(column) if entry != 0.0}
    elimination, scale = Elimination(system.size, jacobian), system.graph.input(("stiff", "scale"))
    if elimination.operations + _STAGES * len(elimination.places) > MAX_SPARSE_OPERATIONS:
        return None
    places = [*jacobian, *((i, i) for i in range(system.size))]
    matrix = {(i, j): apply("mul_add", -scale, jacobian.get((i, j), 0.0), float(i == j)) for i, j in places}
    fastest = greatest((apply("abs", entry) for (i, j), entry in jacobian.items() if i == j), 0.0)
    factor = system.formula([*drift, fastest, *elimination.factor(matrix)], [scale])
    return _Sparse(factor, Formula.of(elimination.solve, len(elimination.places), system.size))


def _slopes(system: GraphSystem, along: Node) -> list[Scalar]:
    slopes = derivatives(system.field, {along: 1.0})
    if not any(node.op in ("pow", "sqrt", "log") for node in reachable(slopes)):
        return slopes
    return [apply("select", apply("lt", apply("abs", slope), math.inf), slope, 0.0) for slope in slopes]
