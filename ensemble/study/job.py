"""Running a study's task, with the steps that tasks share."""

import contextlib
import importlib
import importlib.metadata
import platform
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypedDict

import numpy as np

from ensemble import __version__
from ensemble.arrays import Raw
from ensemble.errors import InputError
from ensemble.evaluation.evaluator import Evaluator
from ensemble.evaluation.failures import check_failures
from ensemble.evaluation.pilots import Settled
from ensemble.evaluation.plan import Plan
from ensemble.evaluation.settle import settle
from ensemble.files import fields
from ensemble.model.dynamics import Arrays
from ensemble.report.result import FORMAT, Result, strict
from ensemble.solve.backends import devices
from ensemble.solve.backends.backend import Backend
from ensemble.solve.cluster import Cluster
from ensemble.solve.program import ONE_STEP
from ensemble.solve.runner import Progress, Runner, Store, Tally, available_cores, ignore_progress
from ensemble.study import checks
from ensemble.study.study import Study
from ensemble.uncertainty.factors import Factors

MAX_KEPT_BYTES = 2**31
MAX_SERIES_VALUES = 20_000  # save times × quantities, where statistics of each are kept


class Effort(TypedDict, total=False):
    """The part of a summary that says how its numbers were computed. A task's `run` returns the rest."""

    backend: str
    device: str
    method: str
    steps: float  # the mean for a draw
    dt: float | None
    step_error: float
    draws: int
    failed: int
    cluster_workers: int


@dataclass
class Job:
    study: Study
    runner: Runner
    backend: Backend
    result: Result = field(default_factory=Result)
    effort: Effort = field(default_factory=Effort)

    def of(self, study: Study, result: Result | None = None) -> "Job":
        """A job for another study on the same workers, with a result of its own unless one is given."""
        return Job(study, self.runner, self.backend, result or Result())

    def factors(self) -> Factors:
        """The uncertain values, for a task that needs some."""
        study = self.study
        if not study.factors.names:
            raise InputError(f"uncertain: task={study.task} needs an uncertain value. Add 'uncertain.NAME=[low,high]'.")
        self.result.warn(*study.sampling_warnings)
        self.result.methods.append(study.factors.description)
        return study.factors

    def over_time(self, value: Raw, key: str) -> dict[str, Raw]:
        """The series that a task's `over_time` key asks statistics of."""
        series = {str(text): text for text in fields.sequence(value, key)}
        if series and (size := len(series) * len(self.study.time.save_times())) > MAX_SERIES_VALUES:
            raise InputError(
                f"{key}: {size:,} values over time pass the limit of {MAX_SERIES_VALUES:,}. Raise time.save_every."
            )
        return series

    def evaluator(
        self,
        pilot: Arrays,
        series: Mapping[str, Raw] | None = None,
        series_key: str = "over_time",
        save_at: Sequence[float] | np.ndarray | None = None,
        outputs: Mapping[str, Raw] | None = None,
        draws: int | None = None,
    ) -> Evaluator:
        """An evaluator whose step has been chosen or checked on `pilot`, which also says what is drawn.

        It gives the study's outputs, and `series` at the study's save times, unless others are passed. `draws`
        is about how many there will be, if not the study's `n`.
        """
        study, result = self.study, self.result
        plan = Plan.of(study.scenario, study.outputs if outputs is None else outputs, tuple(pilot), series, series_key)
        if not plan.formulas and not plan.series:
            raise InputError(
                f"outputs: task={study.task} needs an output. Add one, such as 'outputs.last=final(STATE)'."
            )
        evaluator = Evaluator(plan, ONE_STEP, self.backend)
        if plan.integrates:
            times = () if not series else study.time.save_times() if save_at is None else save_at
            request, store = study.time.request(draws or (study.n if pilot else 1)), self.runner.store
            if store and (earlier := store.recall()):
                request = replace(request, earlier=str(earlier["method"]))
            self.note_steps(settled := settle(plan, self.backend, pilot, request, times))
            result.warn(*settled.late)
            evaluator = settled.evaluator
            if store:
                store.remember({"method": evaluator.stepping.method.name})
        result.warn(*checks.of_runs(study, evaluator, pilot))
        self.effort["backend"] = evaluator.backend_used(pilot)
        return evaluator

    def note_steps(self, settled: Settled) -> None:
        self.result.warn(*settled.warnings)
        method = settled.evaluator.stepping.method.name
        self.effort |= {"method": method, "steps": settled.steps, "dt": settled.dt, "step_error": settled.error}
        self.result.methods.append(
            f"The equations were integrated from t = {settled.request.start:g} to {settled.request.end:g} in "
            f"{self.backend.precision} {settled.description}."
        )

    def count_runs(self, evaluator: Evaluator, drawn: Sequence[str], tally: Tally) -> None:
        """Record the runs of a `count_failures` tally, and stop or warn if any failed."""
        self.result.warn(*check_failures(evaluator, tuple(drawn), tally, self.study.on_failure))
        self.effort |= {"draws": int(tally["runs"]), "failed": int(tally["failed"])}

    def note_steady_values(self) -> None:
        self.result.warn(*checks.of_steady_values(self.study, self.backend))


def refuse_if_too_large(count: int, values_each: int, what: str, remedy: str) -> None:
    """For tasks that keep every run's numbers."""
    if (size := 8 * count * values_each) > MAX_KEPT_BYTES:
        raise InputError(
            f"{what} would need {size / 2**30:,.1f} GB, past the limit of {MAX_KEPT_BYTES // 2**30} GB. {remedy}"
        )


@contextlib.contextmanager
def running(study: Study, progress: Progress = ignore_progress, store: Store | None = None) -> Iterator[Job]:
    """A job with the study's workers: a cluster, or threads."""
    backend, address = Backend(study.backend, study.precision), study.settings["cluster"]
    threads = backend.threads(available_cores())
    with contextlib.ExitStack() as stack:
        stack.enter_context(devices.on_cpu())
        cluster = None if address is None else stack.enter_context(Cluster(address, study.workers or available_cores()))
        yield (job := Job(study, Runner(study.workers or threads, progress, store, cluster), backend))
    if cluster:
        job.effort["cluster_workers"] = len(cluster.workers_used)
    job.effort["device"] = backend.device
    if used := backend.used_on_gpu:  # the pilots are too few to have gone there
        job.effort["backend"] = used
    job.result.warn(*backend.warnings)


def run_task(study: Study, progress: Progress = ignore_progress, store: Store | None = None) -> Result:
    started = time.perf_counter()
    with running(study, progress, store) as job:
        job.result.warn(*checks.of_study(study))
        found = importlib.import_module(f"ensemble.study.tasks.{study.task}").run(job)
    libraries = {name: importlib.metadata.version(name) for name in ("jax", "llvmlite", "numpy", "scipy", "SALib")}
    head = {"format": FORMAT, "task": study.task, "model": study.model.name, "warnings": job.result.warnings}
    tail = {
        "versions": {"ensemble": __version__, "python": platform.python_version(), **libraries},
        "timings": {"task": time.perf_counter() - started},
    }
    job.result.summary = strict({**head, **job.effort, **found, **tail})
    return job.result
