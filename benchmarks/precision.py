"""Work against precision: each method's rate and error as its tolerance tightens."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING

from benchmarks import kernel, plots
from benchmarks.measure import Effort, isolated
from benchmarks.peers import CONTENDERS, RK4
from benchmarks.results import Findings, rounded
from benchmarks.workloads import STANDARD, Workload
from ensemble.report.result import Chart, Table

if TYPE_CHECKING:
    from benchmarks.race import Standings

TOLERANCES = (1e-3, 1e-6, 1e-9, 1e-12)
_TUNED_AT = 1e-6
_EXPLICIT = ("taylor", "runge_kutta", RK4, "stiff", "heyoka", "heyoka_final", "diffrax_threads", "dopri8")
_IMPLICIT = ("stiff", "roadrunner", "kvaerno")
_MOST_REPEATS = 2  # on logarithmic axes, more would not show


def work_precision(peers: kernel.Peers, effort: Effort) -> Findings:
    return isolated(measure, STANDARD, peers, effort)


def measure(workload: Workload, peers: kernel.Peers, effort: Effort) -> Findings:
    from benchmarks.race import Race
    from benchmarks.reference import TIGHTEST

    usual = _IMPLICIT if workload.stiff else _EXPLICIT
    names = [name for name in usual if CONTENDERS[name].is_ours or name in kernel.among(usual, peers)]
    race = Race(workload, effort._replace(repeats=min(effort.repeats, _MOST_REPEATS)), TIGHTEST)
    runs = {_TUNED_AT: race.run_at(names, _TUNED_AT)}
    for tolerance in effort.size(TOLERANCES, (TOLERANCES[0], TOLERANCES[-1])):
        if tolerance not in runs:
            runs[tolerance] = race.run_at(names, tolerance, tuned=runs[_TUNED_AT])
    runs = dict(sorted(runs.items(), reverse=True))
    curves = {name: points for name in names if (points := _points(name, list(runs.values())))}
    findings = Findings(data={"work_precision": curves})
    for tolerance, standings in runs.items():
        findings.skipped += [note for note in kernel.absences(standings).skipped if note not in findings.skipped]
        findings.failed += kernel.absences(standings, f" at {tolerance:g}").failed
    rows = [(CONTENDERS[name].title, *(_cell(name, standings) for standings in runs.values())) for name in curves]
    title = f"{workload.title}: draws a second (and the error) at each tolerance."
    findings.tables.append(Table(title, ["Contender", *(f"{tolerance:.0e}" for tolerance in runs)], rows))
    draw = functools.partial(plots.curves, title=workload.title, xlabel="Largest relative error", points=curves)
    findings.charts["work_precision"] = Chart(title, draw)
    return findings


def _points(name: str, runs: Sequence["Standings"]) -> list[tuple[float, float]]:
    """Errors and rates."""
    entries = (standings.entries[name] for standings in runs if name in standings.entries)
    return [(max(*entry.errors[CONTENDERS[name].judged], 1e-16), entry.rate) for entry in entries]


def _cell(name: str, standings: "Standings") -> str:
    return next((f"{rounded(rate):,.0f} ({error:.0e})" for error, rate in _points(name, [standings])), "–")
