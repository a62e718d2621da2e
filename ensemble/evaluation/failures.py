"""Counting the draws that fail, and finding out why one did."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ensemble.analysis.r0.reproduction import next_generation
from ensemble.errors import InputError, RunError, listed
from ensemble.evaluation.evaluator import OK, ROUNDING, UNDEFINED, Evaluator
from ensemble.evaluation.plan import Plan
from ensemble.evaluation.steady import unsettled_equilibrium
from ensemble.model.dynamics import Arrays
from ensemble.model.structure import structure
from ensemble.solve.program import Grid
from ensemble.solve.runner import Tally

FINEST_STEPS = 2**18  # a draw that fails with this many steps is taken to fail with any number
STABILITY_LIMIT = 2.78  # RK4 follows a decay at rate r only while r * dt is below this


def count_failures(draws: Arrays, status: Any) -> Tally:
    """`runs`, `failed`, and the values of the first failed draw, in the order of `draws`."""
    failed = np.flatnonzero(np.asarray(status))
    tally = {"runs": np.array(len(status)), "failed": np.array(len(failed))}
    if len(failed):
        tally["first_failure"] = np.array([float(row[failed[0]]) for row in draws.values()])
    return tally


def failure_report(evaluator: Evaluator, names: tuple[str, ...], tally: Tally) -> str:
    """The count, one failed draw and its likely cause, as sentences."""
    draw = dict(zip(names, tally["first_failure"].tolist(), strict=True))
    if not draw:
        return f"The run failed: {explain(evaluator, draw)}"
    values = listed(f"{name} = {value:.6g}" for name, value in draw.items())
    return f"{tally['failed']:,} of {tally['runs']:,} runs failed. With {values}: {explain(evaluator, draw)}"


def finest(grid: Grid) -> Grid:
    return (
        grid
        if grid.steps > FINEST_STEPS
        else Grid.regular(grid.edges[-1], grid.edges[-1] / FINEST_STEPS, grid.save_times)
    )


def explain(evaluator: Evaluator, draw: Mapping[str, float]) -> str:
    """Why this draw fails, and what to do. It runs the draw again, more closely watched."""
    draws = {name: np.array([value]) for name, value in draw.items()}
    runs = evaluator.on_host(draws)
    if runs.status[0] == UNDEFINED:
        return _undefined_output(evaluator, draw, runs.outputs[:, 0])
    if evaluator.backend.precision == "float32":
        exact = Evaluator(evaluator.plan, evaluator.grid, evaluator.backend.in_float64)
        if exact.on_host(draws).status[0] == OK:
            return "float32 is not accurate enough for it. Use precision=float64."
    if evaluator.on(finest(evaluator.grid)).on_host(draws).status[0] == OK:
        return "the step is too long for its fastest rate. Lower time.dt; or, with time.dt=auto, lower time.rtol."
    return _broken_state(evaluator, draw)


def _undefined_output(evaluator: Evaluator, draw: Mapping[str, float], outputs: np.ndarray) -> str:
    plan = evaluator.plan
    if any(form.function == "r0" for form in plan.steady.values()):
        try:
            next_generation(plan.scenario.with_values(draw), evaluator.backend)
        except InputError as reason:
            return f"r0() is undefined. {reason}"
    if doubt := unsettled_equilibrium(plan, draw, evaluator.backend):
        return doubt
    undefined = [
        f"outputs.{name}" for name, value in zip(plan.formulas, outputs, strict=True) if not np.isfinite(value)
    ]
    return (
        f"{listed(undefined) or 'a quantity that is read from the run'} is NaN or infinite. Look for a division "
        "by zero, the log or root of a negative number, or a time past time.end."
    )


def _broken_state(evaluator: Evaluator, draw: Mapping[str, float]) -> str:
    scenario, end = evaluator.plan.scenario.with_values(draw), evaluator.grid.edges[-1]
    states = scenario.dynamics.states
    grid = Grid.regular(end, end / FINEST_STEPS, np.linspace(0, end, 2049))
    watch = Evaluator(
        Plan.of(scenario, {}, series={state: state for state in states}), grid, evaluator.backend.in_float64
    )
    path = watch.on_host({}).series[..., 0]
    floor = -ROUNDING["float64"] * np.abs(path[0]).sum() if structure(scenario.dynamics).non_negative else -np.inf
    broken = ~np.isfinite(path) | (path < floor)
    if not broken.any():
        return "a state dips below zero for a moment. Check that each outflow vanishes when its source is empty."
    first = int(broken.any(axis=1).argmax())
    culprits, t = listed(f"`{state}`" for state in np.array(states)[broken[first]]), grid.save_times[first]
    rate = fastest_rate(
        scenario.dynamics, grid.save_times[max(first - 1, 0)], path[max(first - 1, 0)], scenario.nominal
    )
    if np.isfinite(rate) and rate * end / FINEST_STEPS > STABILITY_LIMIT:
        return (
            f"the model is too stiff for RK4: a rate of {rate:.3g} needs time.dt below {STABILITY_LIMIT / rate:.2g}. "
            "Shorten time.end, put the fast state at its equilibrium, or use an implicit solver."
        )
    if not np.isfinite(path[first]).all():
        return (
            f"{culprits} became NaN or infinite by t = {t:.4g}, whatever time.dt. Look for 0/0, the log, root or power "
            "of a negative number, or growth without bound."
        )
    negative = [name for name in scenario.params if scenario.nominal[name] < 0]
    remedy = "Check that each outflow vanishes when its source is empty."
    if negative:
        remedy = f"A negative {listed(negative)} is the likely cause. Check its sign; a distribution may need `low: 0`."
    if t == 0:
        return f"{culprits} starts below zero. Check the initial values and their ranges."
    return f"{culprits} went negative by t = {t:.4g}, whatever time.dt. {remedy}"


def fastest_rate(dynamics: Any, t: float, x: np.ndarray, p: Arrays) -> float:
    """The fastest decay in the model's Jacobian."""
    with jax.enable_x64(True):
        jacobian = np.asarray(jax.jit(jax.jacfwd(dynamics.vector_field, 1))(t, x, p))
    return float(-np.linalg.eigvals(jacobian).real.min()) if np.isfinite(jacobian).all() else np.nan


def should_stop(tally: Tally, on_failure: str) -> bool:
    """Whether a long run is past saving. A short one goes on to its end, so that its failures are all counted."""
    return on_failure != "drop" and bool(tally["failed"] and tally["runs"] >= 2**20)


def check_failures(evaluator: Evaluator, names: tuple[str, ...], tally: Tally, on_failure: str) -> list[str]:
    """Stop if a draw failed, unless failures are to be dropped: then give the warning."""
    if not tally["failed"]:
        return []
    report = failure_report(evaluator, names, tally)
    if tally["failed"] == tally["runs"]:
        raise RunError(report)
    if on_failure != "drop":
        raise RunError(f"{report} To go on without such runs, set on_failure=drop.")
    return [f"{report} They were dropped, which biases the results towards the values that do not fail."]
