"""Warnings that every task shares: of a study that runs, but may not mean what its author did."""

from collections.abc import Iterator

import numpy as np

from ensemble.analysis.elimination import matrix_backend
from ensemble.analysis.r0.audit import audits
from ensemble.analysis.r0.susceptibles import unmatched_infections
from ensemble.errors import listed
from ensemble.evaluation.evaluator import Evaluator
from ensemble.evaluation.periodic import Periods, passes
from ensemble.evaluation.plan import Plan
from ensemble.model.dynamics import Arrays
from ensemble.model.expressions.tree import names, show
from ensemble.model.policy import Intervention, Move
from ensemble.model.scenario import Scenario
from ensemble.model.structure import structure
from ensemble.solve.backends.backend import Backend
from ensemble.study.checks import instants, outputs, threshold, values
from ensemble.study.study import Study

_SAMPLE = 256  # draws, from which a share is estimated
_AUDITED, _AUDITED_ENTRIES = 16, 2**18  # the most draws whose Jacobians are examined, and the most entries in them all


def of_study(study: Study) -> Iterator[str]:
    dynamics = study.scenario.dynamics
    yield from study.warnings
    yield from values.idle_settings(study)
    if structure(dynamics).has_float32_constants and study.precision == "float64":
        yield "The model holds a float32 array, good to 7 digits only. Make its constants with NumPy, not jax.numpy."
    yield from _of_model(study, {})


def of_steady_values(study: Study, backend: Backend, equilibria: bool = True) -> Iterator[str]:
    """What bears on R0, and on any `equilibria`: rates that change with time, and doubtful new infections."""
    scenario = study.scenario
    policy: list[Intervention | Move] = [*scenario.interventions, *scenario.moves]
    events, when = scenario.dynamics.events, f"t = {scenario.start:g}"
    if not scenario.period:
        if policy or events:
            yield "R0 and equilibria use the parameters' values without any intervention or event."
        if scenario.inputs:
            yield f"R0 and equilibria use the value of {listed(each.name for each in scenario.inputs)} at {when}."
    elif equilibria and (policy or events or scenario.inputs):
        yield f"Equilibria ignore time.period: they use the values at {when}, without any intervention or event."
    passing = [_title(entry) for entry in policy if passes(entry)] + [e.place for e in events if not e.when]
    if scenario.period and passing:
        yield (
            f"The periodic R0 leaves out {listed(dict.fromkeys(passing), 4)}, which does not go on for ever. To count "
            "an intervention, repeat it with `every`."
        )
    if unmatched := unmatched_infections(scenario):
        yield (
            f"Apart from its new infections, the equation of {listed(unmatched)} still depends on uninfected "
            "states. Check that `new_infections` repeats the equations' terms exactly, or R0 will be wrong."
        )
    if structure(scenario.dynamics).depends_on_time and not scenario.period:
        yield (
            f"The model depends on t. R0 uses its rates at {when}, so it need not be the threshold of spread. If they "
            "repeat, as seasons do, give time.period."
        )


def _title(entry: Intervention | Move) -> str:
    return f"a window on {entry.param}" if isinstance(entry, Intervention) else f"the move of {show(entry.amount)}"


def of_r0(scenario: Scenario, backend: Backend, sample: Arrays | None = None) -> Iterator[str]:
    """For every task that states an R0: at the nominal values, and in a few of the `sample`'s draws."""
    some = _thinned(sample or {}, int(np.clip(_AUDITED_ENTRIES // len(scenario.dynamics.states) ** 2, 1, _AUDITED)))
    # The nominal values run as one more draw, so that nothing is compiled again.
    draws = {name: np.r_[scenario.nominal[name], row] for name, row in some.items()}
    if scenario.period:
        return threshold.doubts(backend, *Periods.of(scenario, backend, draws).audits())
    searching = backend if draws else matrix_backend(scenario.dynamics, backend)
    return threshold.doubts(backend, *audits(scenario, draws, searching))


def of_runs(study: Study, evaluator: Evaluator, pilot: Arrays) -> Iterator[str]:
    """What bears on the outputs of the runs that a task is about to make."""
    plan, sample = evaluator.plan, _typical_draws(study, pilot)
    yield from values.idle_draws(plan, pilot)
    yield from _of_model(study, sample)
    # A reduction of parameters alone, as in max(prevalence), is surely meant to follow the run.
    alone = [names(probe.quantity) for probe in plan.program.probes + plan.program.series]
    alone = [used for used in alone if all(name in study.scenario.params or name in plan.extra_inputs for name in used)]
    yield from values.frozen_parameters(study, [name for used in alone for name in used], sample)
    yield from outputs.as_written(study, plan)
    yield from outputs.cut_off_peaks(evaluator, sample, study.time.rtol)
    yield from of_steady_forms(study, plan, evaluator.backend, sample)


def of_steady_forms(study: Study, plan: Plan, backend: Backend, sample: Arrays) -> Iterator[str]:
    """What bears on the outputs r0(), stable() and endemic()."""
    if forms := {form.function for form in plan.steady.values()}:
        yield from of_steady_values(study, backend, equilibria=forms != {"r0"})
    if "r0" in forms:
        yield from of_r0(study.scenario, backend, sample)


def _of_model(study: Study, sample: Arrays) -> Iterator[str]:
    """What holds of the study's own values, and again of each scenario's and of the draws."""
    yield from values.frozen_parameters(study, values.used_during_run(study.scenario), sample)
    yield from instants.in_equations(study.scenario.dynamics)
    yield from instants.in_interventions(study.scenario)


def _typical_draws(study: Study, pilot: Arrays) -> Arrays:
    """A pilot of the uncertain values leans to their extremes, so a Latin hypercube takes its place."""
    factors = study.factors
    own = factors.pilot() if pilot and tuple(pilot) == factors.names else None
    if own is None or not all(np.array_equal(own[name], pilot[name]) for name in pilot):
        return _thinned(pilot, _SAMPLE)
    middles = np.tile((np.arange(_SAMPLE) + 0.5) / _SAMPLE, (len(pilot), 1))
    return factors.transform(np.random.default_rng(0).permuted(middles, axis=1))


def _thinned(draws: Arrays, most: int) -> Arrays:
    return {name: row[:: -(-len(row) // most)] for name, row in draws.items()}
