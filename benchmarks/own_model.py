"""The benchmark on a user's model: speed, speed against ensemble size and against error, compile time and memory."""

import functools
import math
import resource
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from benchmarks import kernel, plots
from benchmarks.measure import Effort, best_times, isolated, megabytes, seconds
from benchmarks.peers import CONTENDERS, OURS
from benchmarks.results import Findings, describe, rounded
from benchmarks.workloads import Workload, spreads
from ensemble import InputError, RunError
from ensemble.files import fields
from ensemble.report.result import Chart, Table
from ensemble.study.api import read_keys

if TYPE_CHECKING:
    from benchmarks.race import Race, Standings

Curves = dict[str, list[tuple[float, float]]]

_BY_ERROR = (OURS, "heyoka", "diffrax", "scipy")  # the other RK4 contenders would repeat our curve, shifted
_LONGEST_CALL = 0.25  # seconds, after which a contender gets no larger ensemble
_COLD_DRAWS = 2**16


def read_workload(model: str, end: float | None, dt: float | None, peak: str | None, final: str | None) -> Workload:
    """The model with its own uncertain values and time, where it has them. Bad input raises `InputError`."""
    keys: dict[str, Any] = {"time": {"end": end, "dt": dt}}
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
    return Workload(loaded.name, model, keys, peak, fields.choice(final or states[-1], "--final", states, "state"))


def measure(workload: Workload, peers: Sequence[str], effort: Effort) -> Findings:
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


def _warm(workload: Workload, peers: Sequence[str], effort: Effort) -> Findings:
    from benchmarks.race import Race

    race = Race(workload, effort)
    standings = race.run(peers)
    findings = kernel.report(workload, race.problem.end, standings, "speed", targets=False)
    for key, xlabel, points in (
        ("throughput", "Draws in one call", _by_size(race, standings)),
        ("work_precision", "Largest relative error", _by_error(race, standings, findings)),
    ):
        findings.data[key] = points
        draw = functools.partial(plots.curves, title=workload.title, xlabel=xlabel, points=points)
        findings.charts[key] = Chart(xlabel, draw)
    return findings


def _by_size(race: "Race", standings: "Standings") -> Curves:
    """At each size, a contender has the best of its batches that the draws fill, or else its smallest."""
    import jax

    curves: Curves = {}
    for name in (name for name in plots.COLOURS if name in standings.entries):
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


def _by_error(race: "Race", standings: "Standings", findings: Findings) -> Curves:
    """The race again with longer and shorter steps."""
    names = [name for name in _BY_ERROR if name in standings.entries]
    curves: Curves = {name: [] for name in names}
    for factor in race.effort.size((0.25, 0.5, 1, 2, 4, 8), (1, 2)):
        steps = math.ceil(factor * standings.steps)
        try:
            again = standings if factor == 1 else race.run(names, steps)
        except RunError:
            findings.skipped.append(f"work-precision at {steps} steps: the step is too long for this model.")
            continue
        findings.failed += [f"{name} at {steps} steps: {why}" for name, why in again.failed.items() if factor != 1]
        for name in curves.keys() & again.entries:
            curves[name].append((max(*again.entries[name].errors, 1e-16), again.entries[name].rate))
    return curves


def _cold(workload: Workload, name: str, setting: dict[str, Any], count: int) -> tuple[float, float]:
    """The first call's time beyond a warm one's, and the peak memory."""
    import jax

    from benchmarks.problem import Problem

    problem, contender = Problem(workload), CONTENDERS[name]
    draws, code = problem.draws(count), contender.code
    jax.devices()  # starting JAX is not compiling
    with jax.enable_x64(True):
        first, second = (seconds(lambda: code.build(problem, **setting)(draws)) for _ in range(2))
    return max(first - second, 0.0), megabytes(resource.getrusage(resource.RUSAGE_SELF))
