"""The scale section: very long runs, several threads, a cluster and checkpoints."""

import functools
import importlib.util
import pickle

from benchmarks.measure import Effort, Finished, best_times, isolated, run_command, run_module, seconds
from benchmarks.results import Findings, Measure
from benchmarks.study import STANDARD_STUDY, cost
from ensemble.arrays import Tree

_NO_DASK = "Dask is not installed; it comes with the `cluster` extra."


@functools.cache
def _ensemble(n: int, *words: str) -> Finished:
    """Items that need the same long run share it."""
    return run_command(*words, task="ensemble", n=n, figures=False, **STANDARD_STUDY)


def _long(effort: Effort) -> int:
    return effort.size(10**8, 2 * 10**5)


def _task_seconds(run: Finished) -> float:
    return run.summary["timings"]["task"]


def salib(effort: Effort) -> Findings:
    if importlib.util.find_spec("diffrax") is None:
        return Findings(skipped=["diffrax is not installed."])
    ours = run_command("experiment=demo", *effort.size([], ["n=256"]))
    theirs = run_module("benchmarks.salib_diffrax", str(ours.summary["n"]))
    gaps = [
        abs(index - ours.summary["sobol"][output][kind][name])
        for output, kinds in theirs.summary["sobol"].items()
        for kind, indices in kinds.items()
        for name, index in indices.items()
    ]
    return Findings(
        [
            *cost("The demo", ours),
            *cost("The same with SALib and diffrax", theirs, megabytes=None),
            Measure("Their time over ours", theirs.seconds / ours.seconds),
            Measure("Largest difference between the two studies' indices", max(gaps), "", at_most=1e-4),
        ]
    )


def draws(effort: Effort) -> Findings:
    n = _long(effort)
    short, long = _ensemble(n // 10), _ensemble(n)
    return Findings(
        [
            *cost(f"{n // 10:,} draws", short),
            *cost(f"{n:,} draws", long),
            Measure("Growth in time", long.seconds / short.seconds, at_most=11),
            Measure("Growth in memory", long.megabytes / short.megabytes, at_most=1.1),
        ]
    )


def large_sobol(effort: Effort) -> Findings:
    run = run_command("sobol.engine=streaming", task="sobol", n=effort.size(2**23, 2**10), **STANDARD_STUDY)
    return Findings(cost(f"A Sobol study of {run.summary['draws']:,} runs", run))


def threads(effort: Effort) -> Findings:
    n = _long(effort) // 4
    one, two = (_task_seconds(_ensemble(n, f"workers={workers}")) for workers in (1, 2))
    return Findings(
        [
            Measure(f"{n:,} draws with workers=1", one, "s"),
            Measure(f"{n:,} draws with workers=2", two, "s"),
            Measure("Two threads' rate over one's", one / two, at_least=1.8),
        ]
    )


def cluster(effort: Effort) -> Findings:
    if importlib.util.find_spec("distributed") is None:
        return Findings(skipped=[_NO_DASK])
    n = _long(effort)
    threaded, spread = _ensemble(n), _ensemble(n, "cluster=local")
    return Findings(
        [
            Measure(f"{n:,} draws on threads", threaded.seconds, "s"),
            Measure(
                f"The same on {spread.summary['cluster_workers']} Dask workers, start included", spread.seconds, "s"
            ),
            Measure("The cluster's rate over the threads'", threaded.seconds / spread.seconds, at_least=0.8),
        ]
    )


def checkpoints(effort: Effort) -> Findings:
    run = _ensemble(n := _long(effort))
    share = 100 * run.summary["timings"]["checkpoints"] / _task_seconds(run)
    return Findings([Measure(f"The checkpoints' share of a run of {n:,} draws", share, "%", at_most=2)])


def chunk(effort: Effort) -> Findings:
    return isolated(_chunk, effort)


def _chunk(effort: Effort) -> Findings:
    import numpy as np

    from ensemble.solve.backends.backend import Backend
    from ensemble.solve.runner import Runner, merge
    from ensemble.study.api import read_keys
    from ensemble.study.job import Job
    from ensemble.uncertainty.ensemble import Ensemble
    from ensemble.uncertainty.sampling import RandomDraws
    from ensemble.uncertainty.statistics import marks_of

    study = read_keys("ensemble", STANDARD_STUDY["model"], STANDARD_STUDY)
    source = RandomDraws(study.factors, 10**10, study.seed)
    evaluator = Job(study, Runner(), Backend()).evaluator(source.pilot())
    sample = evaluator.on_host(source.draws(0, effort.size(2**16, 2**10), np)).columns()
    work = Ensemble(evaluator, source, marks=[marks_of(sample)])
    tally = work(0)
    times = best_times({"work": lambda: work(1), "merge": lambda: merge(tally, tally)}, 4 * effort.repeats)
    findings = Findings(
        [
            Measure(f"One chunk of {evaluator.chunk_draws:,} draws, on one core", 1e3 * times["work"], "ms"),
            Measure("Its message", len(pickle.dumps(tally)) / 1e3, "kB"),
            Measure("Merging the message", 1e3 * times["merge"], "ms"),
        ]
    )
    if importlib.util.find_spec("distributed") is None:
        findings.skipped.append(f"the cost of scheduling: {_NO_DASK}")
    else:
        each = _scheduling_seconds(tally, effort.size(2000, 20))
        findings.measures.append(Measure("Scheduling a chunk, fetching and merging, on loopback", 1e3 * each, "ms"))
    return findings


def _ready_made(tally: Tree, chunk: int) -> Tree:
    return tally


def _scheduling_seconds(tally: Tree, chunks: int) -> float:
    """The time for each chunk that the real runner takes on a local cluster, when a chunk is no work at all."""
    from ensemble.solve.cluster import Cluster
    from ensemble.solve.runner import Runner

    with Cluster("local", 2) as remote:
        fold = functools.partial(Runner(remote=remote).fold, functools.partial(_ready_made, tally))
        fold(16)  # starts the workers
        return seconds(lambda: fold(chunks)) / chunks


ITEMS = (salib, draws, large_sobol, threads, cluster, checkpoints, chunk)
