"""Warnings that every task shares: of a study that runs, but may not mean what its author did."""

from collections.abc import Iterator

from ensemble.analysis.r0.susceptibles import unmatched_infections
from ensemble.errors import listed
from ensemble.evaluation.evaluator import Evaluator
from ensemble.model.dynamics import Arrays
from ensemble.model.expressions.tree import names
from ensemble.model.structure import structure
from ensemble.solve.backends.backend import Backend
from ensemble.study.models import mentioned
from ensemble.study.study import Study


def of_study(study: Study) -> Iterator[str]:
    yield from study.warnings
    yield from _idle_settings(study)
    if structure(study.scenario.dynamics).has_float32_constants and study.precision == "float64":
        yield "The model holds a float32 array, good to 7 digits only. Make its constants with NumPy, not jax.numpy."


def of_steady_values(study: Study, backend: Backend) -> Iterator[str]:
    """What bears on R0 and equilibria: rates that change with time, and doubtful new infections."""
    scenario = study.scenario
    if scenario.interventions or scenario.dynamics.events:
        yield "R0 and equilibria use the parameters' values without any intervention or event."
    if unmatched := unmatched_infections(scenario):
        yield (
            f"Apart from its new infections, the equation of {listed(unmatched)} still depends on uninfected "
            "states. Check that `new_infections` repeats the equations' terms exactly, or R0 will be wrong."
        )
    if structure(scenario.dynamics).depends_on_time:
        yield "The model depends on t. R0 uses its rates at t = 0, so it need not be the threshold of spread."


def of_runs(study: Study, evaluator: Evaluator, pilot: Arrays) -> Iterator[str]:
    """What bears on the outputs of the runs that a task is about to make."""
    plan, scenario = evaluator.plan, evaluator.plan.scenario
    trees = [*plan.formulas.values(), *plan.extra_inputs.values(), *scenario.disease_free.values()]
    trees += [*plan.steady.values(), *(probe.quantity for probe in plan.program.probes + plan.program.series)]
    wanted = {*scenario.model.params, *scenario.model.states, *(name for tree in trees for name in names(tree))}
    if idle := [name for name in pilot if name not in scenario.sources(wanted, pilot)]:
        yield f"Nothing uses {listed(idle)}, so drawing it changes no result. Refer to it in `params`."


def _idle_settings(study: Study) -> Iterator[str]:
    """Warnings of parameters that the study changes, and that neither the equations nor any other key leads to."""
    scenario, dynamics = study.scenario, study.scenario.dynamics
    trees = [tree for _, tree in dynamics.let] + [event.time for event in dynamics.events]
    trees += [tree for event in dynamics.events for _, tree in event.assignments]
    during_run = {*structure(dynamics).used_params, *(name for tree in trees for name in names(tree))}
    keys = {**study.settings, "bounds": study.model.region}
    used = scenario.sources(during_run | {*dynamics.states} | mentioned(keys, "params"))
    if idle := [name for name in study.settings["params"] if name not in used]:
        yield f"Nothing in the model uses {listed(idle)}, so setting it in `params` changes no result."
    used = scenario.sources(during_run)
    if idle := sorted({window.param for window in scenario.interventions} - used):
        yield f"No rate uses {listed(idle)}, so an intervention on it does not change the run."
