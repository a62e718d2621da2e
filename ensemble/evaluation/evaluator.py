"""Running a plan for a batch of draws."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ensemble.arrays import Array, Namespace
from ensemble.evaluation.plan import Plan
from ensemble.evaluation.steady import steady_backend, steady_outputs
from ensemble.evaluation.stepping import FixedSteps, Stepping, Times, has_switches, rk4_steps, suited
from ensemble.model.dynamics import Arrays
from ensemble.solve.backends.backend import Backend
from ensemble.solve.program import Grid, Program
from ensemble.solve.runner import Runner, chunk_draws
from ensemble.solve.status import Status, classify
from ensemble.solve.tangent import Dual, push_forward, run_tangents

OK = Status.OK


class Runs(NamedTuple):
    """The draw is the last axis of each. Inside `Backend.resident`, they are arrays of its `xp`."""

    outputs: np.ndarray  # (output, draw)
    series: np.ndarray  # (save time, series, draw)
    status: np.ndarray

    def columns(self, xp: Namespace = np) -> np.ndarray:
        """Every number of each draw: the outputs, and then the series time by time."""
        series = self.series.reshape(-1, len(self.status))
        return xp.concatenate([self.outputs, series]) if len(series) else self.outputs


@dataclass(frozen=True, eq=False)
class Evaluator:
    """A draw that `stepping` cannot finish is run again with each of `retries`, until one does."""

    plan: Plan
    grid: Grid
    backend: Backend
    stepping: Stepping = dataclasses.field(default_factory=FixedSteps)
    retries: tuple[Stepping, ...] = ()

    @property
    def width(self) -> int:
        """How many numbers a draw gives."""
        return len(self.plan.formulas) + len(self.grid.saves) * len(self.plan.series)

    @property
    def chunk_draws(self) -> int:
        return chunk_draws(self.width + len(self.plan.program.inputs) // 4)

    def by(self, stepping: Stepping, *retries: Stepping) -> "Evaluator":
        """The same runs, stepped otherwise."""
        stepping = suited(stepping, self.plan.program, np.ptp(self.grid.edges))
        return dataclasses.replace(self, stepping=stepping, retries=retries).saving(self.grid.save_times)

    def saving(self, times: Times) -> "Evaluator":
        return dataclasses.replace(self, grid=self.stepping.grid(self.grid.edges[0], self.grid.edges[-1], times))

    def until(self, end: float) -> "Evaluator":
        times = self.grid.save_times
        return dataclasses.replace(self, grid=self.stepping.grid(self.grid.edges[0], end, times[times <= end]))

    def finer(self) -> "Evaluator":
        return self.by(self.stepping.finer(), *(retry.finer() for retry in self.retries))

    def __call__(self, draws: Arrays) -> Runs:
        """The runs, as arrays of `backend.xp`. No draws means one run at the nominal values. Use `backend.placed`."""
        return self.with_results(draws)[0]

    def with_results(self, draws: Arrays) -> tuple[Runs, Array]:
        """The runs, and all that the program gave for them."""
        plan, xp = self.plan, self.backend.xp
        count = len(next(iter(draws.values()))) if draws else 1
        values = plan.inputs(draws, xp)
        results, series = xp.zeros((1, count)), xp.zeros((len(self.grid.saves), 0, count))
        if plan.integrates:
            results, series = self.integrate(values)
        values |= steady_outputs(plan.scenario, plan.steady, values, self.backend, draws)
        probes = results[: len(plan.program.probes)]
        outputs = [xp.broadcast_to(value, count) for value in plan.outputs(values, probes, xp).values()]
        outputs = xp.asarray(outputs, float).reshape(-1, count)
        # What outputs are made from is checked too, since a comparison would turn its NaN into 0.
        finite = xp.isfinite(outputs)
        if plan.firsts:
            never = xp.stack(plan.never(probes, xp))
            outputs, finite = xp.where(never, np.nan, outputs), finite | never
        defined = finite.all(0) & ~xp.isnan(probes).any(0) & xp.isfinite(series).all((0, 1))
        for name in plan.steady:
            defined &= xp.isfinite(values[name])
        status = xp.asarray(classify(results[-1], defined, self.backend.precision, xp))
        return Runs(outputs, series, status), results

    def on_host(self, draws: Arrays, chunk: int = 0) -> Runs:
        """The runs as NumPy arrays."""
        with self.backend.placed(chunk):
            return self(draws)

    def in_chunks(self, draws: Arrays, runner: Runner) -> Runs:
        """The same, for any number of draws, on all the runner's workers."""
        count = len(next(iter(draws.values()))) if draws else 1
        # No statistic is merged here, so on a CPU the pieces shrink towards the end, and all workers finish together.
        edges = [0]
        while (left := count - edges[-1]) > 0:
            share = count if self.backend.on_device else 256 * -(-left // (512 * runner.threads))
            edges.append(edges[-1] + min(self.chunk_draws, share))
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

    def tangents(self, values: Arrays, tangents: Arrays) -> tuple[Dual, Dual, np.ndarray]:
        """One run's probes and series, each with its derivatives along some directions; and its status in each."""
        if isinstance(self.stepping, FixedSteps) and has_switches(self.plan.program):
            # A grid cannot see a switch's time move.
            span, dt = np.ptp(self.grid.edges), np.diff(self.grid.edges).max()
            return self.by(rk4_steps(dt, span, located=True)).tangents(values, tangents)
        settings = self.stepping.settings(self.grid, self.backend.precision)
        still = dict.fromkeys(settings, np.zeros_like(next(iter(tangents.values()))))
        (results, d_results), series = run_tangents(
            self.backend, self._program, values | settings, tangents | still, self.grid
        )
        if self.retries and self._is_spoilt(results, series[0]).any():
            return self._retry.tangents(values, tangents)
        probes = len(self.plan.program.probes)
        status = classify(results[-1], np.array(True), self.backend.precision, np)
        return (results[:probes], d_results[:probes]), series, np.asarray(status)

    def derivatives(self, point: Arrays, names: Sequence[str], steady: Dual = ({}, {})) -> tuple[Runs, Runs]:
        """One run at `point`, and its derivatives by autodiff, whose last axis is over `names`.

        `point` holds the plan's drawn values as scalars. A name is a parameter, or a state for its initial value; what
        is derived from it moves with it. `steady` gives the values and derivatives of the plan's steady forms.
        """
        plan, directions = self.plan, dict(zip(names, np.eye(len(names)), strict=True))
        values, tangents = push_forward(
            lambda shifts: plan.inputs(point, jnp, shifts), dict.fromkeys(names, 0.0), directions
        )
        results, (series, d_series), status = self.tangents({name: row[0] for name, row in values.items()}, tangents)

        def finish(scope: Arrays) -> Arrays:
            return plan.outputs(scope, (), jnp)

        probes, d_probes = ({f"#probe {i}": row for i, row in enumerate(rows)} for rows in results)
        outputs, d_outputs = (
            np.array([found[name] for name in plan.formulas]).reshape(-1, len(names))
            for found in push_forward(finish, values | probes | steady[0], tangents | d_probes | steady[1])
        )
        if plan.firsts:
            outputs, d_outputs = np.where(plan.never(results[0], np), np.nan, [outputs, d_outputs])
        return Runs(outputs[:, :1], series[..., :1], status[:1]), Runs(d_outputs, d_series, status)

    def backend_used(self, draws: Arrays) -> str:
        with self.backend.placed(0):
            values = self.plan.inputs(draws, np)
            if self.plan.steady and not self.plan.integrates:
                return steady_backend(self.plan, values, self.backend, draws)
        return self.backend.used(self._program, values | self.stepping.settings(self.grid, self.backend.precision))

    @functools.cached_property
    def _program(self) -> Program:
        return self.stepping.program(self.plan.program)

    @functools.cached_property
    def _retry(self) -> "Evaluator":
        return self.by(*self.retries)

    def integrate(self, values: Arrays) -> tuple[Array, Array]:
        """The program's results and series for the plan's `inputs`."""
        settings, xp = self.stepping.settings(self.grid, self.backend.precision), self.backend.xp
        results, series = self.backend.run(self._program, values | settings, self.grid)
        if not self.retries or not (spoilt := np.flatnonzero(self._is_spoilt(results, series))).size:
            return results, series
        again = {name: np.asarray(row)[spoilt] if np.ndim(row) else row for name, row in values.items()}
        results, series = np.array(results), np.array(series)
        results[:, spoilt], series[..., spoilt] = self._retry.integrate(again)
        return xp.asarray(results), xp.asarray(series)

    def _is_spoilt(self, results: Array, series: Array) -> Array:
        """Whether other steps might mend a draw. A state that goes negative under error control really does."""
        xp = np if isinstance(results, np.ndarray) else jnp
        spoilt = xp.isnan(results).any(0) | xp.isnan(series).any((0, 1)) | (results[-1] == int(Status.TOO_MANY_STEPS))
        if self.stepping.method.name == "rk4":
            return classify(results[-1], ~spoilt, self.backend.precision, xp) != 0
        return spoilt

    def _piece(self, piece: tuple[int, Arrays]) -> Runs:
        return self.on_host(piece[1], piece[0])
