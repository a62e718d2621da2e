"""Warnings of outputs that are computed as written, but that are not what their author is likely to have meant."""

from collections.abc import Iterator, Mapping

import numpy as np

from ensemble.errors import listed
from ensemble.evaluation.evaluator import Evaluator
from ensemble.evaluation.plan import EQUILIBRIA, FORMS, FUNCTIONS, RUN_FORMS, Plan
from ensemble.model.dynamics import Arrays, Dynamics
from ensemble.model.expressions.parser import parse
from ensemble.model.expressions.tree import (
    COMPARISONS,
    Call,
    Expression,
    Name,
    Number,
    evaluate,
    names,
    rewrite,
    show,
    walk,
)
from ensemble.model.scenario import Scenario
from ensemble.model.structure import structure
from ensemble.study.checks.instants import in_condition, instant_tests
from ensemble.study.study import Study

_LAST_STRETCH = 1e-3  # of the run: a peak that grows in it is cut off
_LEVEL = 1e-2  # unless, at that rate, a second run as long would add less than this share of it
_FEW = 0.02  # so small a share of the draws moves no quantile that is shown


def as_written(study: Study, plan: Plan) -> Iterator[str]:
    scenario, planned = study.scenario, {name: text for name, text in study.outputs.items() if name in plan.formulas}
    known = dict.fromkeys(["t", *scenario.params, *structure(scenario.dynamics).names, *planned, *EQUILIBRIA, "r0()"])
    trees = {name: parse(text, f"outputs.{name}", known, FUNCTIONS) for name, text in planned.items()}
    yield from _clashes(scenario, trees)
    changes, expanded = _first_changes(scenario), dict[str, Expression]()
    for name, tree in trees.items():
        for form in _run_forms(tree):
            yield from _misused(name, form, scenario.dynamics)
        if name not in scenario.nominal:
            tree = expanded[name] = rewrite(tree, lambda n: expanded.get(n.name) if isinstance(n, Name) else None)
        yield from _stale(name, tree, changes, scenario)


def cut_off_peaks(evaluator: Evaluator, sample: Arrays, rtol: float) -> Iterator[str]:
    """Peaks that are only the end of the run. They show when the same compiled program stops a little sooner."""
    plan, grid, backend = evaluator.plan, evaluator.grid, evaluator.backend
    peaks = {index: probe for index, probe in enumerate(plan.program.probes) if probe.kind in ("max", "argmax")}
    if not peaks:
        return
    end = grid.edges[-1]
    sooner = end - _LAST_STRETCH * (end - grid.edges[0])
    with backend.placed(0):
        values = plan.inputs(sample, backend.xp)
        whole, short = (np.asarray(run.integrate(values)[0]) for run in (evaluator, evaluator.until(sooner)))
    # The two runs take different steps, so a gain within the solver's error, or within rounding, says nothing.
    rounding = 100 * float(np.finfo(backend.precision).eps)
    least = max(_LEVEL * _LAST_STRETCH, 3 * rtol, 3 * rounding)
    floors = rounding * plan.cancelling(plan.inputs(sample, np))
    shares: dict[str, float] = {}
    for index, probe in peaks.items():
        rising = whole[index] > sooner
        if probe.kind == "max":
            rising = whole[index] - short[index] > least * np.abs(whole[index]) + floors[index]
        text = show(rewrite(probe.quantity, lambda n: plan.extra_inputs.get(n.name) if isinstance(n, Name) else None))
        shares[text] = max(shares.get(text, 0.0), rising.mean())
    for text, share in shares.items():
        if share >= _FEW:
            draws = (
                "" if whole.shape[1] == 1 else " in every draw" if share == 1 else f" in about {share:.0%} of the draws"
            )
            yield (
                f"{text} still rises at the end of the run, t = {end:g},{draws + ',' * bool(draws)} so its peak is cut "
                f"off. Raise time.end, or write final({text}) if the last value is meant."
            )


def _clashes(scenario: Scenario, trees: Mapping[str, Expression]) -> Iterator[str]:
    for name, tree in trees.items():
        users = [f"outputs.{other}" for other in trees if other != name and name in names(trees[other])]
        if name in scenario.params and tree != Name(name) and users:
            yield (
                f"In {listed(users)}, `{name}` is the parameter ({scenario.nominal[name]:.6g}), not the output of that "
                "name. To use the output, rename one of the two."
            )


def _misused(name: str, form: Call, dynamics: Dynamics) -> Iterator[str]:
    quantity, let = form.args[0], dict(dynamics.let)
    if form.function == "argmax" and _is_condition(quantity, let):
        yield (
            f"outputs.{name}: {show(form)} is the end of the solver's first step in which the condition holds, and 0 "
            f"if it never does. For the time itself, write first({show(quantity)})."
        )
    if form.function == "duration":
        yield from in_condition(f"outputs.{name}", quantity, dynamics)
    elif form.function not in ("at", "final", "first"):
        for test in instant_tests(quantity, let):
            yield f"outputs.{name}: `{show(test)}` lasts no time. To read a value at one time, write at(…, TIME)."


def _is_condition(tree: Expression, let: Mapping[str, Expression]) -> bool:
    """Whether it is a comparison, or is made of comparisons and numbers."""
    if isinstance(tree, Name):
        return tree.name in let and _is_condition(let[tree.name], let)
    if isinstance(tree, Number):
        return False
    parts = [arg for arg in tree.args if not isinstance(arg, Number)]
    return tree.function in COMPARISONS or (bool(parts) and all(_is_condition(part, let) for part in parts))


def _first_changes(scenario: Scenario) -> dict[str, float]:
    """When each parameter that changes during the run first does so, at the nominal values."""
    starts = [(window.param, window.start) for window in scenario.interventions]
    starts += [
        (name, Number(-np.inf) if e.when else e.time) for e in scenario.dynamics.events for name, _ in e.assignments
    ]
    changes: dict[str, float] = {}
    for name, start in starts:
        changes[name] = min(changes.get(name, np.inf), float(evaluate(start, scenario.nominal)))
    changes = {name: time for name, time in changes.items() if name in scenario.params}
    changes |= dict.fromkeys(scenario.following, -np.inf)
    for name, tree in scenario.definitions.items():  # each comes after those that it uses
        if name in scenario.params and (times := [changes[used] for used in (name, *names(tree)) if used in changes]):
            changes[name] = min(times)
    return changes


def _stale(name: str, tree: Expression, changes: Mapping[str, float], scenario: Scenario) -> Iterator[str]:
    """A changing parameter beside a value that is read from the run, as in `beta * at(S, 60)`."""
    times = [float(evaluate(f.args[1], scenario.nominal)) if f.function == "at" else np.inf for f in _run_forms(tree)]
    outside = names(rewrite(tree, lambda node: Number(0) if _is_form(node, FORMS) else None))
    if stale := [param for param in outside if changes.get(param, np.inf) < max(times, default=-np.inf)]:
        yield (
            f"outputs.{name}: outside at(), final() and the like, {listed(stale)} keeps its first value, from "
            f"before any intervention or change. For the value in force, move it inside: at({stale[0]} * …, TIME)."
        )


def _run_forms(tree: Expression) -> list[Call]:
    return [node for node in walk(tree) if isinstance(node, Call) and _is_form(node, RUN_FORMS)]


def _is_form(node: Expression, forms: Mapping[str, int]) -> bool:
    return isinstance(node, Call) and (node.function == "first" or forms.get(node.function) == len(node.args))
