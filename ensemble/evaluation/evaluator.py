"""Running a plan for a batch of draws."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ensemble.evaluation.plan import Plan
from ensemble.evaluation.steady import steady_backend, steady_outputs
from ensemble.model.dynamics import Arrays
from ensemble.solve.backends.backend import Backend
from ensemble.solve.program import Grid
from ensemble.solve.runner import Runner, chunk_draws
from ensemble.solve.tangent import Dual, push_forward, run_tangents

# A draw's status. Negative means below 0 by more than rounding error, as a share of the population.
OK, NOT_FINITE, NEGATIVE, UNDEFINED = range(4)
ROUNDING = {"float64": 1e-12, "float32": 1e-5}


class Runs(NamedTuple):
    """The draw is the last axis of each."""

    outputs: Any  # (output, draw)
    series: Any  # (save time, series, draw)
    status: Any

    def columns(self, xp: Any = np) -> Any:
        """Every number of each draw: the outputs, and then the series time by time."""
        series = self.series.reshape(-1, len(self.status))
        return xp.concatenate([self.outputs, series]) if len(series) else self.outputs


@dataclass(frozen=True, eq=False)
class Evaluator:
    plan: Plan
    grid: Grid
    backend: Backend

    @property
    def width(self) -> int:
        """How many numbers a draw gives."""
        return len(self.plan.formulas) + len(self.grid.saves) * len(self.plan.series)

    @property
    def chunk_draws(self) -> int:
        return chunk_draws(self.width + len(self.plan.program.inputs) // 4)

    def on(self, grid: Grid) -> "Evaluator":
        return dataclasses.replace(self, grid=grid)

    def __call__(self, draws: Arrays) -> Runs:
        """The runs, as arrays of `backend.xp`. No draws means one run at the nominal values. Use `backend.placed`."""
        plan, xp = self.plan, self.backend.xp
        count = len(next(iter(draws.values()))) if draws else 1
        values = plan.inputs(draws, xp)
        results, series = xp.zeros((1, count)), xp.zeros((len(self.grid.saves), 0, count))
        if plan.integrates:
            results, series = self.backend.run(plan.program, values, self.grid)
        values |= steady_outputs(plan.scenario, plan.steady, values, self.backend)
        outputs = [xp.broadcast_to(value, count) for value in plan.outputs(values, results[:-1], xp).values()]
        outputs = xp.asarray(outputs, float).reshape(-1, count)
        # What outputs are made from is checked too, since a comparison would turn its NaN into 0.
        defined = xp.isfinite(outputs).all(0) & ~xp.isnan(results).any(0) & xp.isfinite(series).all((0, 1))
        for name in plan.steady:
            defined &= xp.isfinite(values[name])
        health = results[-1]
        status = xp.where(health < -ROUNDING[self.backend.precision], NEGATIVE, xp.where(defined, OK, UNDEFINED))
        return Runs(outputs, series, xp.where(xp.isnan(health), NOT_FINITE, status))

    def on_host(self, draws: Arrays, chunk: int = 0) -> Runs:
        """The runs as NumPy arrays."""
        with self.backend.placed(chunk):
            return Runs(*map(np.asarray, self(draws)))

    def in_chunks(self, draws: Arrays, runner: Runner) -> Runs:
        """The same, for any number of draws, on all the runner's workers."""
        count = len(next(iter(draws.values()))) if draws else 1
        # No statistic is merged here, so the pieces may shrink towards the end, and all workers finish together.
        edges = [0]
        while (left := count - edges[-1]) > 0:
            edges.append(edges[-1] + min(self.chunk_draws, 256 * -(-left // (512 * runner.threads))))
        spans = list(map(slice, edges, edges[1:]))
        pieces = enumerate({name: row[span] for name, row in draws.items()} for span in spans)
        runs = Runs(
            np.empty((len(self.plan.formulas), count)),
            np.empty((len(self.grid.saves), len(self.plan.series), count)),
            np.empty(count, np.int8),
        )
        for part, span in zip(runner.map(self._piece, pieces, len(spans)), spans, strict=True):
            for whole, piece in zip(runs, part, strict=True):
                whole[..., span] = piece
        return runs

    def derivatives(self, point: Arrays, names: Sequence[str], steady: Dual = ({}, {})) -> tuple[Runs, Runs]:
        """One run at `point`, and its derivatives by autodiff, whose last axis is over `names`.

        `point` holds the plan's drawn values as scalars. A name is a parameter, or a state for its initial value; what
        is derived from it moves with it. `steady` gives the values and derivatives of the plan's steady forms.
        """
        plan, directions = self.plan, dict(zip(names, np.eye(len(names)), strict=True))
        values, tangents = push_forward(
            lambda shifts: plan.inputs(point, jnp, shifts), dict.fromkeys(names, 0.0), directions
        )
        shared = {name: value[0] for name, value in values.items()}
        (results, d_results), (series, d_series) = run_tangents(self.backend, plan.program, shared, tangents, self.grid)

        def finish(scope: Arrays) -> Arrays:
            return plan.outputs(scope, (), jnp)

        probes, d_probes = ({f"#probe {i}": row for i, row in enumerate(rows[:-1])} for rows in (results, d_results))
        outputs, d_outputs = (
            np.array([found[name] for name in plan.formulas]).reshape(-1, len(names))
            for found in push_forward(finish, values | probes | steady[0], tangents | d_probes | steady[1])
        )
        health = results[-1]
        status = np.select([np.isnan(health), health < -ROUNDING[self.backend.precision]], [NOT_FINITE, NEGATIVE], OK)
        return Runs(outputs[:, :1], series[..., :1], status[:1]), Runs(d_outputs, d_series, status)

    def backend_used(self, draws: Arrays) -> str:
        with self.backend.placed(0):
            values = self.plan.inputs(draws, self.backend.xp)
            if self.plan.steady and not self.plan.integrates:
                return steady_backend(self.plan, values, self.backend)
        return self.backend.used(self.plan.program, values)

    def _piece(self, piece: tuple[int, Arrays]) -> Runs:
        return self.on_host(piece[1], piece[0])
