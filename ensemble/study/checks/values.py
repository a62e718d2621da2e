"""Warnings of values that do nothing, or that stand still where their author meant them to move."""

from collections.abc import Collection, Iterator

import numpy as np

from ensemble.errors import InputError, RunError, listed
from ensemble.evaluation.plan import Plan
from ensemble.evaluation.settle import settle
from ensemble.model.dynamics import Arrays
from ensemble.model.expressions.tree import Expression, Name, Number, call, evaluate, names, rewrite, show, walk
from ensemble.model.scenario import Scenario
from ensemble.model.structure import structure
from ensemble.solve.backends.backend import Backend
from ensemble.study.models import mentioned
from ensemble.study.study import Study

_STILL = 1e-5  # a formula that changes by a smaller share of itself is constant
_END_IF_NONE = 100.0


def used_during_run(scenario: Scenario) -> set[str]:
    """The names that the equations, events, triggers and moves read."""
    dynamics, policy = scenario.dynamics, (*scenario.interventions, *scenario.moves)
    trees = [tree for _, tree in dynamics.let] + [event.when or event.time for event in dynamics.events]
    trees += [tree for event in dynamics.events for _, tree in event.assignments]
    trees += [tree for entry in policy for tree in (entry.when, entry.until) if tree]
    trees += [move.amount for move in scenario.moves]
    return {*structure(dynamics).used_params, *(name for tree in trees for name in names(tree))}


def idle_settings(study: Study) -> Iterator[str]:
    """Parameters that the study changes, and that neither the equations nor any other key leads to."""
    scenario, during_run = study.scenario, used_during_run(study.scenario)
    keys = {**study.settings, "bounds": study.model.region}
    used = scenario.sources(during_run | {*scenario.dynamics.states} | mentioned(keys, "params"))
    if idle := [name for name in study.settings["params"] if name not in used]:
        yield f"Nothing in the model uses {listed(idle)}, so setting it in `params` changes no result."
    used = scenario.sources(during_run)
    if idle := sorted({window.param for window in scenario.interventions} - used):
        yield f"No rate uses {listed(idle)}, so an intervention on it does not change the run."


def idle_draws(plan: Plan, drawn: Collection[str]) -> Iterator[str]:
    scenario = plan.scenario
    trees = [*plan.formulas.values(), *plan.extra_inputs.values(), *scenario.disease_free.values()]
    trees += [*plan.steady.values(), *(probe.quantity for probe in plan.program.probes + plan.program.series)]
    trees += [value for table in scenario.inputs for value in table.values]
    trees += [trigger.when for trigger in plan.program.timeline.triggers]
    wanted = {*scenario.model.params, *scenario.model.states, *(name for tree in trees for name in names(tree))}
    used = scenario.sources(wanted | used_during_run(scenario), drawn)
    if idle := [name for name in drawn if name not in used]:
        yield f"Nothing uses {listed(idle)}, so drawing it changes no result. Refer to it in `params`."


def frozen_parameters(study: Study, followed: Collection[str], pilot: Arrays) -> Iterator[str]:
    """Parameters that name a state, where a state means its initial value. A run reads the `followed` names."""
    scenario, model = study.scenario, study.model
    if model.source.startswith("SBML"):  # there an initial assignment and a rule cannot be mistaken for each other
        return
    states, used = {*model.states, *model.totals}, scenario.sources(followed, pilot)
    suspects = {
        name: tree
        for name in scenario.params
        if name in used and name not in pilot and not states.isdisjoint(names(tree := scenario.definitions[name]))
        if not _is_closed_total(tree, scenario)
    }
    if frozen := _changing(study, suspects, pilot) if suspects else []:
        yield (
            f"{listed((f'{name} = {show(suspects[name])}' for name in frozen), most=4)}: a parameter is computed once, "
            "from the states' initial values, but this formula would change during the run. To follow the states, "
            "move it from `params` to `let` (in Python, into the function). If the initial value is meant, give it a "
            "parameter of its own, and start the state from that."
        )


def _is_closed_total(tree: Expression, scenario: Scenario) -> bool:
    """The usual N = S + I + R, where flows only move people about. That needs no run."""
    flows = structure(scenario.dynamics).flows.values()
    parts = sorted(show(node) for node in walk(tree) if getattr(node, "function", None) != "+")
    ends = [(flow.source, flow.target) for flow in flows] + [(move.source, move.target) for move in scenario.moves]
    closed = bool(flows) and all(map(all, ends)) and not scenario.dynamics.events
    return closed and parts == sorted(scenario.dynamics.states)


def _changing(study: Study, formulas: dict[str, Expression], pilot: Arrays) -> list[str]:
    """The formulas whose value the states would change in some run."""
    scenario, time = study.scenario, study.time

    def fixed(node: Expression) -> Expression | None:
        is_parameter = isinstance(node, Name) and node.name in scenario.params
        return Number(float(evaluate(node, scenario.nominal))) if is_parameter else None

    ends = [call(form, rewrite(tree, fixed)) for tree in formulas.values() for form in ("min", "max")]
    try:
        plan = Plan.of(scenario, {f"end{index}": end for index, end in enumerate(ends)}, tuple(pilot))
        step = settle(plan, Backend(study.backend), pilot, time.request(1, time.end or _END_IF_NONE))
    except (InputError, RunError):
        return []  # the task's own run will say what is wrong
    lows, highs = step.evaluator.on_host(pilot).outputs.reshape(len(formulas), 2, -1).swapaxes(0, 1)
    moves = (highs - lows > _STILL * np.maximum(np.abs(lows), np.abs(highs))).any(axis=1)
    return [name for name, changes in zip(formulas, moves, strict=True) if changes]
