"""Warnings that R0 is not the threshold that it is taken for."""

from collections.abc import Iterator
from dataclasses import replace

from ensemble.analysis.r0.audit import Audit, PeriodicAudit
from ensemble.errors import InputError, listed
from ensemble.evaluation.periodic import nominal_r0
from ensemble.model.scenario import Scenario
from ensemble.solve.backends.backend import Backend

_MARGIN = 1e-6  # a number so close to 1 is on neither side of it
_CLEARLY_BELOW = 0.9  # a start near an endemic state has a number near 1, and that is no surprise


def doubts(backend: Backend, nominal: Audit | None, *of_draws: Audit | None) -> Iterator[str]:
    """A fault of the model counts in any draw. A start that belies R0 counts if it is nominal, or usual."""
    drawn = list(filter(None, of_draws))
    if odd := next((a for a in (nominal, *drawn) if isinstance(a, PeriodicAudit) and not a.repeats), None):
        yield _not_periodic(odd.scenario, "" if odd is nominal else " in some draws")
    if faulty := next((audit for audit in (nominal, *drawn) if audit and (audit.feeders or _is_belied(audit))), None):
        place = "" if faulty is nominal else " in one of the draws"
        yield _hidden_stage(faulty, place, backend) if faulty.feeders else _other_verdict(faulty, place)
    elif nominal and (sentence := _other_start(nominal, "")):
        yield sentence
    elif 2 * len(sentences := [s for audit in drawn if (s := _other_start(audit, " in one draw"))]) > len(drawn):
        yield f"{sentences[0]} So it is in most draws."


def tells_the_fate(audit: Audit) -> bool:
    """Whether R0's side of 1 says what a rare infection does, from the disease-free state and from the start."""
    return not (audit.feeders or _is_belied(audit) or _other_start(audit, ""))


def _is_belied(audit: Audit) -> bool:
    return (audit.R0 < 1 - _MARGIN and audit.growth > 0) or (audit.R0 > 1 + _MARGIN and audit.growth < 0)


def _not_periodic(scenario: Scenario, place: str) -> str:
    start, period = scenario.start, scenario.period or 0.0
    return (
        f"The rates, tables or interventions do not repeat after time.period = {period:g}{place}. R0 is that of a "
        f"system which repeats t = {start:g} to {start + period:g} for ever. Give a multiple of every cycle's length."
    )


def _hidden_stage(audit: Audit, place: str, backend: Backend) -> str:
    feeders, fed = listed(audit.feeders), listed(audit.fed)
    verdict = " The disease-free state is in fact unstable." if audit.R0 < 1 and audit.growth > 0 else ""
    if not audit.feeders_are_empty:
        return (
            f"R0 is not the threshold of spread: the equation of {fed} changes with {feeders} even where nobody is "
            f"infected.{verdict} Write the force of infection in terms of the infected states."
        )
    scenario = audit.scenario.with_values(audit.values)
    mended = replace(scenario, model=replace(scenario.model, infected=[*scenario.model.infected, *audit.feeders]))
    try:
        outcome = f", which gives R0 = {nominal_r0(mended, backend):.6g} in place of {audit.R0:.6g}{place}"
    except InputError:
        outcome = ""
    return (
        f"R0 is not the threshold of spread: {feeders} feeds {fed}, as in a relapse, but does not count as infected."
        f"{verdict} Add {feeders} to `infected`{outcome}."
    )


def _other_verdict(audit: Audit, place: str) -> str:
    return (
        f"R0 is {audit.R0:.4g}{place}, but the disease-free state is {'unstable' if audit.growth > 0 else 'stable'}: "
        f"an eigenvalue of its Jacobian has the real part {audit.growth:+.3g}. Check `infected`, what counts as a new "
        "infection, and `disease_free`; task=equilibria lists the eigenvalues."
    )


def _other_start(audit: Audit, place: str) -> str | None:
    both = (
        f"R0 is {audit.R0:.4g}{place}, but the reproduction number at the initial state is {audit.initial_number:.4g}. "
        "The two disagree because R0 is taken at the disease-free state, and the run starts elsewhere"
    )
    if audit.R0 < 1 - _MARGIN and audit.initial_number > 1 + _MARGIN:
        return f"{both}: an infection grows at first, so there can be an outbreak. For the start, use at(rt(), 0)."
    seeded = any(audit.values[state] for state in audit.scenario.dynamics.infected)
    if audit.R0 > 1 + _MARGIN and audit.initial_number < _CLEARLY_BELOW and seeded and not audit.scenario.disease_free:
        return f"{both}: the infection falls at first, and spreads only later. For the start, use at(rt(), 0)."
    if audit.R0 < 1 - _MARGIN and audit.grows_when_common:
        return (
            f"R0 is {audit.R0:.4g}{place}, but the infection grows from the initial state, where it is too common for "
            "R0 to decide its fate. Look for an endemic state with task=equilibria."
        )
    return None
