"""The derivatives of a plan's outputs at the nominal values."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ensemble.analysis.r0.reproduction import next_generation, relative_changes
from ensemble.evaluation.evaluator import Evaluator, Runs
from ensemble.evaluation.periodic import periodic_r0, periodic_slopes
from ensemble.evaluation.plan import Plan
from ensemble.evaluation.steady import steady_outputs
from ensemble.model.dynamics import Arrays
from ensemble.solve.backends.backend import Backend

ROUGH = 1e-3  # a change with finer steps, as a share of the derivative itself
_SETTLED, _NEGLIGIBLE = 1e-5, 1e-10  # the same; and an elasticity
_MOST_REFINEMENTS = 5
_STEP = 1e-5  # of a difference, as a share of the value


class Derivatives(NamedTuple):
    run: Runs
    slopes: Runs  # their last axis is over the names
    rough: list[str]  # the outputs and series that have a derivative which finer steps still change


def derivatives(evaluator: Evaluator, names: Sequence[str], refine: bool) -> Derivatives:
    """The steps were chosen for the values. A small derivative needs finer ones, so each is judged at its own scale."""
    plan = evaluator.plan
    steady, scales = steady_derivatives(plan, names, evaluator.backend), _steps(plan, names) / _STEP
    run, slopes = evaluator.derivatives({}, names, steady)
    changes = np.zeros(len(plan.formulas) + len(plan.series))
    for _ in range(_MOST_REFINEMENTS if plan.integrates else 0):
        finer_run, finer = (evaluator := evaluator.finer()).derivatives({}, names, steady)
        if finer_run.status.any():
            break
        moved = _sizes(Runs(slopes.outputs - finer.outputs, slopes.series - finer.series, run.status))
        # Rounding leaves a little of the value in a derivative that is really 0.
        noise = max(_NEGLIGIBLE, 1e3 * float(np.finfo(evaluator.backend.precision).eps)) * _sizes(run) / scales
        changes = (np.maximum(moved - noise, 0) / (_sizes(finer) + 1e-200)).max(axis=1)
        if refine:
            run, slopes = finer_run, finer
        if not refine or changes.max() <= _SETTLED:
            break
    return Derivatives(run, slopes, np.array([*plan.formulas, *plan.series])[changes > ROUGH].tolist())


def _sizes(runs: Runs) -> np.ndarray:
    """A row for each output, and then for each series at its largest."""
    outputs, series = (np.nan_to_num(np.abs(part), posinf=0.0) for part in runs[:2])
    return np.r_[outputs, series.max(axis=0, initial=0)]


def steady_derivatives(plan: Plan, names: Sequence[str], backend: Backend) -> tuple[Arrays, Arrays]:
    """The plan's steady forms, and their derivatives over `names`, for `Evaluator.derivatives`."""
    scenario, values, slopes = plan.scenario, {}, {}
    if searched := {label: form for label, form in plan.steady.items() if form.function != "r0"}:
        steps = _steps(plan, names)
        shifts = np.hstack([np.zeros((len(names), 1)), np.diag(steps), 2 * np.diag(steps)])
        moved = scenario.resolve({}, np, dict(zip(names, shifts, strict=True)))
        with backend.placed(0):
            for label, found in steady_outputs(scenario, searched, moved, backend).items():
                row = np.broadcast_to(np.asarray(found), shifts.shape[1])
                values[label], slopes[label] = row[0], _difference(row) / steps
    for label in plan.steady.keys() - searched.keys():
        if scenario.period:
            values[label], slopes[label] = periodic_r0(scenario, backend).R0, periodic_slopes(scenario, names, backend)
            continue
        generation = next_generation(scenario, backend)
        changes = relative_changes(scenario, generation, backend, dict.fromkeys(names, 1.0))
        values[label], slopes[label] = generation.R0, generation.R0 * np.array(list(changes.values()))
    return values, slopes


def _steps(plan: Plan, names: Sequence[str]) -> np.ndarray:
    """A value of 0 has no size of its own: a state borrows the population's, and a parameter that of a slow rate."""
    nominal, params = plan.scenario.nominal, plan.scenario.params
    population = sum(abs(nominal[state]) for state in plan.scenario.dynamics.states) or 1.0
    return _STEP * np.array([abs(nominal[name]) or 1e-4 if name in params else population for name in names])


def _difference(row: np.ndarray) -> np.ndarray:
    """The change in one step, to second order, from values after 0, 1 and 2 steps up. NaN across a jump or a kink.

    An equilibrium comes from a search, and can jump where autodiff would see nothing: births, however few, give a
    closed population an endemic state. Steps go up only, since a value of 0 may not fall.
    """
    first, second = np.diff([np.full(len(row) // 2, row[0]), *row[1:].reshape(2, -1)], axis=0)
    rounding = 1e-12 * abs(row[0])
    change = np.where(np.abs(first) <= rounding, 0.0, 1.5 * first - 0.5 * second)
    return np.where(np.abs(second - first) <= 0.02 * np.abs(first) + rounding, change, np.nan)
