"""The benchmark on a user's model: speed, speed against ensemble size and against error, compile time and memory."""

import dataclasses
import functools
import math
import resource
from typing import TYPE_CHECKING

from benchmarks import kernel, plots, precision
from benchmarks.measure import Effort, best_times, isolated, megabytes, seconds
from benchmarks.peers import CONTENDERS, lineup
from benchmarks.results import Findings, describe, rounded
from benchmarks.workloads import Workload, spreads
from ensemble import InputError
from ensemble.arrays import Raw
from ensemble.files import fields
from ensemble.report.result import Chart, Table
from ensemble.study.api import read_keys

if TYPE_CHECKING:
    from benchmarks.race import Race, Standings

Curves = dict[str, list[tuple[float, float]]]

_LONGEST_CALL = 0.25  # seconds, after which a contender gets no larger ensemble
_COLD_DRAWS = 2**16


def read_workload(model: str, end: float | None, dt: float | None, peak: str | None, final: str | None) -> Workload:
    """The model with its own uncertain values and time, where it has them. Bad input raises `InputError`."""
    keys: dict[str, Raw] = {"time": {"end": end, "dt": dt}}
    study = read_keys("simulate", model, keys)
    if study.time.end is None:
        raise InputError("--end: the model does not say how long to run. Add --end 100, say.")
    loaded = study.model
    if not study.factors.names:
        numbers = [name for name in loaded.params if study.scenario.sources([name]) == {name}]
        keys["uncertain"] = spreads(0.1, *(name for name in numbers if study.scenario.nominal[name]))
        if not keys["uncertain"]:
            raise InputError("--model: it has no parameter to vary. Give it `uncertain` values.")
    states = list(loaded.states)
    own = next((state for state in states if f"max({state})" in loaded.outputs.values()), None)
    peak = fields.choice(peak or own or (loaded.infected or states)[-1], "--peak", states, "state")
    workload = Workload(loaded.name, model, keys, peak, fields.choice(final or states[-1], "--final", states, "state"))
    return dataclasses.replace(workload, stiff=study.time.dt is None and _is_stiff(workload))


def _is_stiff(workload: Workload) -> bool:
    from benchmarks.peers import ours
    from benchmarks.problem import Problem

    problem = Problem(workload)
    return ours.evaluate(problem, problem.draws(4096)).attrs["method"] == "stiff"


def measure(workload: Workload, peers: kernel.Peers, effort: Effort) -> Findings:
    findings, rows = isolated(_warm, workload, peers, effort), []
    for name, record in findings.data["contenders"].items():
        count = min(record["draws"], _COLD_DRAWS)
        try:
            compiling, memory = isolated(_cold, workload, name, record["setting"], count)
        except Exception as error:
            findings.failed.append(f"{CONTENDERS[name].title}, in a new process: {describe(error)}")
        else:
            record |= {"compile_seconds": compiling, "peak_megabytes": memory}
            rows.append((CONTENDERS[name].title, rounded(compiling), rounded(memory), count))
    columns = ["Contender", "Compile time (s)", "Peak memory (MB)", "Draws"]
    findings.tables.append(Table("Each in a new process. Memory is the host's, imports included.", columns, rows))
    return findings


def _warm(workload: Workload, peers: kernel.Peers, effort: Effort) -> Findings:
    from benchmarks.race import Race

    race = Race(workload, effort)
    standings = race.run(kernel.among(lineup(workload), peers))
    findings = kernel.report(workload, race.problem.end, standings, "speed", targets=False)
    findings.data["throughput"] = points = _by_size(race, standings)
    draw = functools.partial(plots.curves, title=workload.title, xlabel="Draws in one call", points=points)
    findings.charts["throughput"] = Chart("Draws in one call", draw)
    return findings.extended(precision.measure(workload, peers, effort))


def _by_size(race: "Race", standings: "Standings") -> Curves:
    """At each size, a contender has the best of its batches that the draws fill, or else its smallest."""
    import jax

    curves: Curves = {}
    for name in (name for name in plots.LINES if name in standings.entries):
        settings, curves[name] = standings.entries[name].settings, []
        smallest = min(setting.get("batch", 1) for setting in settings)
        for size in (4**power for power in range(round(math.log(race.pool.shape[1], 4)) + 1)):
            draws = race.pool[:, :size].copy()
            fitting = [setting for setting in settings if setting.get("batch", 1) <= max(size, smallest)]
            runs = [functools.partial(CONTENDERS[name].build(race.problem, setting), draws) for setting in fitting]
            with jax.enable_x64(True):
                shortest = min(best_times(dict(enumerate(runs)), 2).values())
            curves[name].append((size, size / shortest))
            if shortest > _LONGEST_CALL:
                break
    return curves


def _cold(workload: Workload, name: str, setting: dict[str, Raw], count: int) -> tuple[float, float]:
    """The first call's time beyond a warm one's, and the peak memory."""
    import jax

    from benchmarks.problem import Problem

    problem, contender = Problem(workload), CONTENDERS[name]
    draws, code = problem.draws(count), contender.code
    jax.devices()  # starting JAX is not compiling
    with jax.enable_x64(True):
        first, second = (seconds(lambda: code.build(problem, **setting)(draws)) for _ in range(2))
    return max(first - second, 0.0), megabytes(resource.getrusage(resource.RUSAGE_SELF))
