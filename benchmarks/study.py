"""The study section: what whole studies cost beside their integration, and how much memory they take."""

import warnings
from collections.abc import Callable, Mapping

import numpy as np

import ensemble
from benchmarks.calls import Work, evaluation
from benchmarks.measure import Effort, Finished, best_times, isolated, run_command, seconds
from benchmarks.results import Findings, Measure
from benchmarks.workloads import SEIR, STANDARD

MOST_MEGABYTES = 1000
STANDARD_STUDY = {"model": STANDARD.model, **STANDARD.keys, "outputs": STANDARD.outputs}


def cost(
    what: str, run: Finished, time: float | None = None, megabytes: float | None = MOST_MEGABYTES
) -> list[Measure]:
    return [
        Measure(f"{what}: time", run.seconds, "s", at_most=time),
        Measure(f"{what}: peak memory", run.megabytes, "MB", at_most=megabytes),
    ]


def demo(effort: Effort) -> Findings:
    ours = run_command("experiment=demo", *effort.size([], ["n=256"]))
    return Findings(cost(f"The demo, {ours.summary['draws']:,} runs", ours))


def sobol_overhead(effort: Effort) -> Findings:
    run = run_command(task="sobol", n=effort.size(2**20, 256), **STANDARD_STUDY)
    count, runs = effort.size(2**20, 256), run.summary["draws"]
    bare = isolated(warm_times, _integration, count, effort.repeats)["bare"] * runs / count
    return Findings(
        [
            *cost(f"A Sobol study of {runs:,} runs, from command to figures", run),
            Measure("Its bare integration", bare, "s"),
            Measure("The study over its integration", run.seconds / bare, at_most=2),
        ]
    )


def r0(effort: Effort) -> Findings:
    count = effort.size(10**6, 256)
    return _against_bare(f"r0() for {count:,} draws", isolated(warm_times, _r0, count, effort.repeats), 3)


def r0_map(effort: Effort) -> Findings:
    side = effort.size(200, 8)
    return _against_bare(f"A {side} × {side} map of R0", isolated(warm_times, _r0_map, side, effort.repeats), 10)


def interventions(effort: Effort) -> Findings:
    count = effort.size(2**19, 256)
    times = isolated(warm_times, _interventions, count, effort.repeats)
    return _against_bare(f"{count:,} draws with two uncertain interventions", times, 2)


def fan_chart(effort: Effort) -> Findings:
    n = effort.size(10**6, 256)
    run = run_command(task="ensemble", n=n, ensemble={"over_time": ["I"]}, **STANDARD_STUDY)
    return Findings(cost(f"A fan chart of {n:,} draws", run))


def sobol_over_time(effort: Effort) -> Findings:
    n = effort.size(65536, 64)
    run = run_command(task="sobol", n=n, sobol={"over_time": ["I"]}, **STANDARD_STUDY)
    return Findings(cost(f"Sobol indices on each of 200 days, n = {n:,}", run))


def patches(effort: Effort) -> Findings:
    count = effort.size(200, 4)
    apart = np.abs(np.arange(count)[:, None] - np.arange(count))
    strata = {"groups": count, "travel": np.where(apart, 0.01 / np.maximum(apart, 1) ** 2, 0).tolist()}
    first, second, backend = isolated(_first_runs, strata)
    what = f"{count} patches, all joined by travel, on {backend}"
    return Findings([Measure(f"{what}: first run", first, "s", at_most=10), Measure(f"{what}: next run", second, "s")])


def basin(effort: Effort) -> Findings:
    starts = effort.size(10**6, 256)
    run = run_command(
        model="seitr", task="attraction", n=starts, attraction={"states": ["S", "E", "I"], "certify": False}
    )
    rate = Measure("Starts a second, over the whole task", starts / run.summary["timings"]["task"], "1/s")
    return Findings([*cost(f"The basin of seitr from {starts:,} starts", run), rate])


def influenza(effort: Effort) -> Findings:
    run = run_command("experiment=influenza_1978", *effort.size([], ["fit.starts=2", "fit.max_steps=200"]))
    return Findings(cost("The fit to the 1978 influenza counts", run, time=60))


def _against_bare(what: str, times: Mapping[str, float], at_most: float) -> Findings:
    return Findings(
        [
            Measure(what, times["study"], "s"),
            Measure("Integrating as many plain draws", times["bare"], "s"),
            Measure("The first over the second", times["study"] / times["bare"], at_most=at_most),
        ]
    )


def warm_times(prepare: Callable[[int], Mapping[str, Work]], size: int, repeats: int) -> dict[str, float]:
    works = prepare(size)
    with warnings.catch_warnings(action="ignore"):  # the step is held at 0.5, whether or not it meets time.rtol
        best_times(works, 1)  # compiles
        return best_times(works, repeats)


def _integration(count: int) -> dict[str, Work]:
    return {"bare": evaluation(STANDARD, count)}


def _r0(count: int) -> dict[str, Work]:
    return _integration(count) | {"study": evaluation(STANDARD, count, outputs={"R0": "r0()"})}


def _r0_map(side: int) -> dict[str, Work]:
    axes = {"beta": {"low": 0.1, "high": 1, "points": side}, "k": {"low": 0, "high": 0.05, "points": side}}
    return _integration(side**2) | {"study": lambda: ensemble.sweep(STANDARD.model, sweep=axes, outputs={"R0": "r0()"})}


def _interventions(count: int) -> dict[str, Work]:
    define = {"lock_day": 30, "lock_days": 40, "lock_factor": 0.5, "drive_day": 60, "drive_days": 50, "drive_factor": 3}
    windows = [
        {"param": param, "start": f"{name}_day", "end": f"{name}_day + {name}_days", "factor": f"{name}_factor"}
        for param, name in (("beta", "lock"), ("k", "drive"))
    ]
    return _integration(count) | {"study": evaluation(STANDARD, count, define=define, interventions=windows)}


def _first_runs(strata: Mapping[str, object]) -> tuple[float, float, str]:
    backends = []

    def run() -> None:
        draws = {"beta": np.linspace(0.4, 0.6, 8)}
        found = ensemble.evaluate(SEIR, draws, {"peak": "max(I)"}, t_end=200, dt=0.5, strata=strata)
        backends.append(found.attrs["backend"])

    return seconds(run), seconds(run), backends[0]


ITEMS = (demo, sobol_overhead, r0, r0_map, interventions, fan_chart, sobol_over_time, patches, basin, influenza)
