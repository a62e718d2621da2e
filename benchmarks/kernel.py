"""The races: draws a second on one workload, beside the peers."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from benchmarks import avx2, plots
from benchmarks.measure import Effort, isolated
from benchmarks.peers import CONTENDERS, OURS, RK4, lineup
from benchmarks.results import Findings, Measure, rounded
from benchmarks.workloads import STANDARD, Workload
from ensemble.report.result import Chart, Table

if TYPE_CHECKING:
    from benchmarks.race import Entry, Standings

Peers = Sequence[str] | None  # the user's choice

# On the standard workload: one of ours, what it is set against, and the least ratio.
_OWN_TARGETS = (("xla", "vmap", 4), ("float32", RK4, 1.7))
_SUSPECT = 10  # times the goal, past which a float64 contender is not solving the same problem
_WITH_AVX2 = (RK4, "c")


def among(usual: Sequence[str], peers: Peers) -> list[str]:
    return [name for name in usual if peers is None or name in peers]


def measure(name: str, workload: Workload, peers: Peers, effort: Effort) -> Findings:
    return isolated(_measure, name, workload, among(lineup(workload), peers), effort)


def measure_with_avx2(name: str, workload: Workload, peers: Peers, effort: Effort) -> Findings:
    return isolated(_with_avx2, name, workload, among(lineup(workload), peers or _WITH_AVX2), effort)


def _with_avx2(name: str, workload: Workload, names: Sequence[str], effort: Effort) -> Findings:
    if not avx2.is_a_restriction():
        return Findings(skipped=["this processor has no AVX-512 to leave out."])
    with avx2.only():
        findings = _measure(name, dataclasses.replace(workload, title=f"{workload.title}, AVX2"), names, effort)
    if free := [name for name in findings.data["contenders"] if CONTENDERS[name].needs in avx2.UNRESTRICTED]:
        findings.skipped.append(f"the restriction to AVX2 for {', '.join(free)}: there is no such setting.")
    return findings


def _measure(name: str, workload: Workload, names: Sequence[str], effort: Effort) -> Findings:
    from benchmarks.race import Race

    race = Race(workload, effort)
    standings = race.run(names)
    findings, entries = report(workload, race.problem.end, standings, f"speed_{name}", targets=True), standings.entries
    for faster, slower, least in _OWN_TARGETS if workload == STANDARD else ():
        if faster in entries and slower in entries:
            what = f"{CONTENDERS[faster].title} over {CONTENDERS[slower].title}"
            findings.measures.append(Measure(what, entries[faster].rate / entries[slower].rate, at_least=least))
    return findings


def report(workload: Workload, end: float, standings: "Standings", chart: str, targets: bool) -> Findings:
    findings, goal, rows, records = absences(standings), standings.goal, [], {}
    rates = {name: entry.rate for name, entry in standings.entries.items()}
    for name, entry in standings.entries.items():
        contender = CONTENDERS[name]
        least = workload.targets.get(name, contender.target) if targets else None
        ratio = Measure(name, rates.get(contender.against, math.nan) / entry.rate, at_least=least)
        errors = ("–" if math.isnan(error) else f"{error:.1e}" for error in entry.errors)
        judged = (ratio.target, ratio.verdict) if targets else ()
        rows.append((contender.title, rounded(entry.rate), rounded(ratio.value), *judged, *errors, _words(name, entry)))
        records[name] = dataclasses.asdict(entry) | {"ratio": ratio.value, "target": least}
        if contender.target and not all(error <= _SUSPECT * goal.error for error in entry.errors[contender.judged]):
            findings.failed.append(f"{contender.title}: its error is far above ours, so its rate is not comparable.")
    columns = ["Contender", "Draws a second", "Ours over it", *(["Target", "Verdict"] if targets else [])]
    columns += [*(f"Error of {output}" for output in workload.outputs.values()), "Best setting"]
    source = f", which is RK4's at dt = {end / goal.steps:g}" if goal.steps else ""
    title = f"{workload.title}: to t = {end:g}, at an error of {goal.error:.1e}{source}."
    findings.tables.append(Table(title, columns, rows))
    outputs = list(workload.outputs.values())
    findings.data = {"outputs": outputs, "steps": goal.steps, "error": goal.error, "contenders": records}
    findings.charts[chart] = Chart(title, functools.partial(plots.speed, title=workload.title, rates=rates))
    return findings


def absences(standings: "Standings", where: str = "") -> Findings:
    return Findings(
        skipped=[f"{CONTENDERS[name].title}{where}: {reason}." for name, reason in standings.skipped.items()],
        failed=[f"{CONTENDERS[name].title}{where}: {reason}" for name, reason in standings.failed.items()],
    )


def overview(races: Mapping[str, Findings]) -> Table | None:
    """Several races in one table, with a column for each."""
    columns = {name: found.data["contenders"] for name, found in races.items() if "contenders" in found.data}
    if len(columns) < 2:
        return None

    def cell(record: Mapping[str, float] | None) -> str:
        if record is None:
            return "–"
        ratio = Measure("", record["ratio"], at_least=record["target"])
        note = {"MISSED": f" (misses {ratio.at_least})"}.get(ratio.verdict, "")
        return f"{rounded(ratio.value):,g}{note}"

    names = [name for name in CONTENDERS if name != OURS and any(name in column for column in columns.values())]
    rows = [
        ("*Our draws a second*", *(f"*{rounded(column[OURS]['rate']):,.0f}*" for column in columns.values())),
        ("*Our method*", *(f"*{column[OURS]['chosen']['method']}*" for column in columns.values())),
        *((f"`{name}`", *(cell(column.get(name)) for column in columns.values())) for name in names),
    ]
    return Table("Our rate over each contender's.", ["Contender", *(f"`{name}`" for name in columns)], rows)


def _words(name: str, entry: "Entry") -> str:
    shown = {key: value for key, value in entry.setting.items() if key not in CONTENDERS[name].options} | entry.chosen
    return ", ".join(
        f"{key} {value:.4g}" if isinstance(value, float) else f"{key} {value}" for key, value in shown.items()
    )
