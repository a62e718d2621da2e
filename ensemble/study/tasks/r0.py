"""task=r0: R0, what it is made of, and what it is sensitive to."""

from functools import partial
from typing import NotRequired, TypedDict

import numpy as np

from ensemble.analysis.elimination import matrix_backend
from ensemble.analysis.r0.audit import Audit, audits
from ensemble.analysis.r0.reproduction import Generation, NextGeneration, elasticities, from_start, next_generation
from ensemble.errors import listed
from ensemble.evaluation.periodic import Periods, periodic_r0, periodic_slopes
from ensemble.model.expressions.tree import evaluate
from ensemble.report.plots import index_plots
from ensemble.report.result import Chart, Table
from ensemble.study import checks
from ensemble.study.checks import threshold
from ensemble.study.job import Job

_WIDEST_MATRIX_SHOWN = 10
_LONGEST_SHOWN = 40  # a longer list of states goes to its CSV file only, where it does not bury R0


class R0Summary(TypedDict):
    R0: float
    R_initial: float
    disease_free: dict[str, float]
    elasticities: dict[str, float]
    period: NotRequired[float]


class Summary(R0Summary, total=False):
    """A periodic system has no one matrix."""

    next_generation: np.ndarray
    infection_shares: dict[str, float]


def run(job: Job) -> Summary:
    scenario, result = job.study.scenario, job.result
    generation = None if scenario.period else next_generation(scenario, job.backend)
    summary: Summary = {**(_stationary(job, generation) if generation else _periodic(job))}
    state, ranking = summary["disease_free"], result.tables.pop("elasticities")
    title = "Disease-free state" + ("" if generation else ", as a period begins")
    result.tables["disease_free"] = Table(
        title, ["state", "value"], [*state.items()], main=len(state) <= _LONGEST_SHOWN
    )
    result.coords |= {"state": list(state), "param": list(scenario.params)}
    result.arrays |= {
        "R0": ((), summary["R0"]),
        "disease_free": (("state",), list(state.values())),
        "elasticities": (("param",), list(summary["elasticities"].values())),
    }
    if generation:
        summary["next_generation"], summary["infection_shares"] = generation.matrix, _report_matrix(job, generation)
        dynamics = from_start(scenario).dynamics
        used = matrix_backend(dynamics, job.backend).used(Generation(dynamics), scenario.nominal)
    else:
        used = Periods.of(scenario, job.backend, {}).backend_used
    job.effort["backend"], result.tables["elasticities"] = used, ranking  # R0 is printed last
    return summary


def summarise_r0(job: Job) -> R0Summary:
    """Add R0 and its elasticities to the tables, figures and text of another task."""
    scenario = job.study.scenario
    return _periodic(job) if scenario.period else _stationary(job, next_generation(scenario, job.backend))


def _stationary(job: Job, generation: NextGeneration) -> R0Summary:
    scenario, result = job.study.scenario, job.result
    found = elasticities(scenario, generation, job.backend)
    (audit,) = audits(scenario, {}, matrix_backend(scenario.dynamics, job.backend))
    assert audit, "`next_generation` has found the disease-free state"
    summary = _describe(job, generation.R0, generation.disease_free, found, audit)
    if generation.R0 and generation.is_repeated and np.isfinite([*found.values()]).all():
        result.warn(
            "R0 is a repeated eigenvalue, as with identical separate patches, so a rise and a fall of a parameter need "
            "not change it equally. The elasticities are those of the mean of its copies."
        )
    _warn_of_state(job, generation.disease_free, audit)
    result.methods.append(
        "R0 is the spectral radius of the next-generation matrix (van den Driessche and Watmough, 2002) at the "
        "disease-free state, which was found numerically. The matrix and the elasticities, (∂R0/∂p)(p/R0), were "
        "computed by automatic differentiation."
    )
    return summary


def _periodic(job: Job) -> R0Summary:
    scenario, period = job.study.scenario, job.study.scenario.period or 0.0
    audit, start = periodic_r0(scenario, job.backend), scenario.start
    values = np.array([scenario.nominal[name] for name in scenario.params])
    changes = np.where(values == 0, 0.0, values * periodic_slopes(scenario, scenario.params, job.backend))
    found = dict(zip(scenario.params, changes / (audit.R0 or np.nan), strict=True))
    summary = _describe(job, audit.R0, audit.disease_free, found, audit)
    job.result.methods.append(
        f"R0 is that of the system with period {period:g} (Bacaër and Guernaoui, 2006; Wang and Zhao, 2008): the "
        "divisor of new infections at which the largest Floquet multiplier of the infected is 1, along the periodic "
        f"disease-free solution. It was found by integrating from t = {start:g} to {start + period:g}, with the "
        "interventions that repeat or last. The elasticities, (∂R0/∂p)(p/R0), are finite differences."
    )
    return {**summary, "period": period}


def _describe(job: Job, radius: float, state: dict[str, float], found: dict[str, float], audit: Audit) -> R0Summary:
    scenario, result = job.study.scenario, job.result
    result.warn(*checks.of_steady_values(job.study, job.backend, equilibria=False))
    if radius == 0:
        result.warn("R0 is 0, so its elasticities and the shares of new infections are undefined.")
    elif undefined := [name for name, value in found.items() if not np.isfinite(value)]:
        cause = ", as when a change would break the period" if scenario.period else ""
        result.warn(f"R0 has no finite derivative in {listed(undefined)} at these values{cause}.")
    if growing := [name for name, value in state.items() if np.isnan(value)]:
        result.warn(f"Without infection {listed(growing)} grows for ever. R0 does not depend on it.")
    result.warn(*threshold.doubts(job.backend, audit))

    ranked = sorted(found.items(), key=lambda item: -np.nan_to_num(round(abs(item[1]), 9)))
    rows = [(name, f"{scenario.nominal[name]:.6g}", value) for name, value in ranked]
    title = f"{'Periodic ' * bool(scenario.period)}R0 = {radius:.6g}, and its elasticities"
    result.tables["elasticities"] = Table(title, ["parameter", "value", "elasticity"], rows, decimals=4)
    if radius and found:
        caption = "Elasticities of R0 at the nominal values."
        result.charts["elasticities"] = Chart(caption, partial(index_plots.tornado, elasticities=found, title=title))
    fate = "is at the threshold of spread" if abs(radius - 1) < 1e-9 else "spreads" if radius > 1 else "dies out"
    meaning = f"so a rare infection {fate}" if threshold.tells_the_fate(audit) else "but see the warnings"
    result.findings.append(f"At the nominal values R0 is {radius:.4g}, {meaning}.")
    if abs(audit.initial_number - radius) > 1e-3 * radius:
        result.findings.append(f"From the initial state the reproduction number is {audit.initial_number:.4g}.")
    for sign, verb in ((1, "raises"), (-1, "lowers")):
        if leader := next(((name, value) for name, value in ranked if sign * value > 1e-6), None):
            result.findings.append(
                f"No parameter {verb} R0 more than {leader[0]}: by {abs(leader[1]):.3g}% for a rise of 1%."
            )
    return R0Summary(R0=radius, R_initial=audit.initial_number, disease_free=state, elasticities=found)


def _report_matrix(job: Job, generation: NextGeneration) -> dict[str, float]:
    """Add the matrix to the result, and give each infected state's share of new infections."""
    result, infected = job.result, list(job.study.scenario.dynamics.infected)
    shares = dict(zip(infected, generation.shares, strict=True))
    result.tables["next_generation"] = Table(
        "Next-generation matrix: new infections in each row's state, from one person entering each column's",
        ["state", *infected],
        [(name, *row) for name, row in zip(infected, generation.matrix, strict=True)],
        main=len(infected) <= _WIDEST_MATRIX_SHOWN,
    )
    result.tables["shares"] = Table(
        "Where new infections fall", ["state", "share"], [*shares.items()], len(shares) <= _LONGEST_SHOWN, decimals=4
    )
    result.coords |= {"infected": infected, "from_infected": infected}
    result.arrays |= {
        "next_generation": (("infected", "from_infected"), generation.matrix),
        "infection_shares": (("infected",), generation.shares),
    }
    return shares


def _warn_of_state(job: Job, state: dict[str, float], audit: Audit) -> None:
    scenario, result = job.study.scenario, job.result
    for name, tree in scenario.disease_free.items():
        if not np.isclose(given := evaluate(tree, scenario.nominal), state[name], rtol=1e-4, atol=0):
            result.warn(f"disease_free.{name} = {given:g} is not at rest. R0 uses {state[name]:g}, where it settles.")
    if not audit.settled:
        result.warn("Without infection the population never settles. R0 uses the state in `disease_free` as it is.")
    if not scenario.disease_free and audit.immune:
        result.warn(
            f"Those who start in {listed(audit.immune)} stay there without infection, which lowers R0. For R0 in a "
            "wholly susceptible population, name that state under `disease_free`."
        )
