"""One job of a multirun: its share of the cores, its record, and its objective."""

import contextlib
import itertools
import json
import math
import os
import time
import traceback
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, Timeout
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from ensemble.cli import application
from ensemble.cli.comparison import JobRecord, named_number
from ensemble.cli.single import Outcome, outcome_of, run_to_folder
from ensemble.study.contents import RECORDS, stored_summary
from ensemble.study.swap import write_whole


def run_job(config: DictConfig) -> float | None:
    """One job, in whichever process the launcher chose. Gives its objective. A failure stops no other job."""
    hydra = HydraConfig.get()
    number, root = int(hydra.job.num), Path(hydra.runtime.cwd, hydra.sweep.dir)
    values = dict(_as_typed(override) for override in hydra.overrides.task)
    folder, own_record = root / str(number), root / RECORDS / f"{number}.json"
    requeued = own_record.exists()  # by a scheduler, after it stopped the job
    objective = None if not config.objective else -math.inf if _maximises(hydra.sweeper) else math.inf

    def record(outcome: Outcome) -> None:
        write_whole(own_record, json.dumps(JobRecord(number, values, *outcome)._asdict()).encode())

    def work() -> None:
        nonlocal objective
        settings = application.settings_of(config) | {"out": str(folder), "overwrite": False}
        settings |= {"resume": True} if requeued else {}
        settings |= {"workers": cores} if cores and settings["workers"] == "auto" else {}
        run_to_folder(settings, f"job {number}")
        if objective is not None and (found := named_number(stored_summary(folder), str(config.objective))) is not None:
            objective = found

    record(Outcome(1, "The job was killed before it finished."))
    with _share_of_cores(root / RECORDS, hydra.launcher) as cores:
        try:
            outcome = outcome_of(work, f"job {number}")
        except Exception as error:
            traceback.print_exc()
            outcome = Outcome(1, f"{type(error).__name__}: {error}")
    record(outcome)
    with contextlib.suppress(OSError):
        folder.rmdir()  # Hydra makes it, even for a job that never starts
    return objective


def _maximises(sweeper: DictConfig) -> bool:
    return "maximize" in str(sweeper.get("direction"))


def _as_typed(override: str) -> tuple[str, str]:
    key, _, value = override.lstrip("+").removeprefix("amend.").partition("=")
    return key, value.strip("'\"")


@contextlib.contextmanager
def _share_of_cores(records: Path, launcher: DictConfig) -> Iterator[int]:
    """Wait for a free share of this machine's cores, and keep to it. Gives their number, or 0 for all there are."""
    target = launcher["_target_"]
    if "Joblib" not in target and "LocalLauncher" not in target:  # one job at a time, or a scheduler's business
        yield 0
        return
    can_pin = hasattr(os, "sched_setaffinity")
    cores = sorted(os.sched_getaffinity(0)) if can_pin else list(range(os.cpu_count() or 1))
    wanted = launcher.get("n_jobs", -1)
    at_once = min(
        len(cores),
        wanted if wanted > 0 else len(cores) + 1 + wanted,
        int((records / "count").read_text()) or len(cores),
    )
    at_once = max(at_once, 1)
    for turn in itertools.count():
        with contextlib.suppress(Timeout):
            held = FileLock(records / f"share{turn % at_once}").acquire(blocking=False)
            break
        time.sleep(0.2 / at_once)
    share = cores[turn % at_once :: at_once]
    with held:
        if can_pin:  # XLA and BLAS size their own thread pools by this
            os.sched_setaffinity(0, share)
        try:
            yield len(share)
        finally:
            if can_pin:
                os.sched_setaffinity(0, cores)
