"""The kernel section: draws a second on one workload, beside the peers."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING

from benchmarks import plots
from benchmarks.measure import Effort, isolated
from benchmarks.peers import CONTENDERS, OURS
from benchmarks.results import Findings, Measure, rounded
from benchmarks.workloads import STANDARD, WORKLOADS, Workload
from ensemble.report.result import Chart, Table

if TYPE_CHECKING:
    from benchmarks.race import Standings

# On the standard workload: one of ours, what it is set against, and the least ratio.
_OWN_TARGETS = (("xla", "vmap", 4), ("float32", OURS, 1.7))
_SUSPECT = 10  # times our error, past which a float64 contender is not solving the same problem


def measure(name: str, peers: Sequence[str], effort: Effort) -> Findings:
    return isolated(_measure, name, peers, effort)


def _measure(name: str, peers: Sequence[str], effort: Effort) -> Findings:
    from benchmarks.race import Race

    workload = WORKLOADS[name]
    race = Race(workload, effort)
    standings = race.run(peers)
    findings, entries = report(workload, race.problem.end, standings, f"speed_{name}", targets=True), standings.entries
    for faster, slower, least in _OWN_TARGETS if workload is STANDARD else ():
        if faster in entries and slower in entries:
            what = f"{CONTENDERS[faster].title} over {CONTENDERS[slower].title}"
            findings.measures.append(Measure(what, entries[faster].rate / entries[slower].rate, at_least=least))
    return findings


def report(workload: Workload, end: float, standings: "Standings", chart: str, targets: bool) -> Findings:
    findings, ours = Findings(), standings.entries[OURS]
    rows, records = [], {}
    for name, entry in standings.entries.items():
        contender = CONTENDERS[name]
        ratio = Measure(name, ours.rate / entry.rate, at_least=workload.targets.get(name, contender.target))
        errors = ("–" if error != error else f"{error:.1e}" for error in entry.errors)
        setting = ", ".join(f"{k} {v}" for k, v in entry.setting.items() if k != "steps" and k not in contender.options)
        judged = (ratio.target, ratio.verdict) if targets else ()
        rows.append((contender.title, rounded(entry.rate), rounded(ratio.value), *judged, *errors, setting))
        records[name] = dataclasses.asdict(entry) | {
            "ratio": ratio.value,
            "target": ratio.at_least if targets else None,
        }
        if contender.target and not all(error <= _SUSPECT * max(*ours.errors, 1e-11) for error in entry.errors):
            findings.failed.append(f"{contender.title}: its error is far above ours, so its rate is not comparable.")
    columns = ["Contender", "Draws a second", "Ours over it", *(["Target", "Verdict"] if targets else [])]
    columns += [*(f"Error of {output}" for output in workload.outputs.values()), "Best setting"]
    title = f"{workload.title}: to t = {end:g}, RK4 at dt = {end / standings.steps:g}."
    findings.tables.append(Table(title, columns, rows))
    findings.data = {"outputs": list(workload.outputs.values()), "steps": standings.steps, "contenders": records}
    findings.skipped += [f"{CONTENDERS[name].title}: {reason}." for name, reason in standings.skipped.items()]
    findings.failed += [f"{CONTENDERS[name].title}: {reason}" for name, reason in standings.failed.items()]
    rates = {name: entry.rate for name, entry in standings.entries.items()}
    findings.charts[chart] = Chart(title, functools.partial(plots.speed, title=workload.title, rates=rates))
    return findings
