"""Hydra's multiruns: each job's share of the cores, and its record for the comparison at the end.

Jobs may run in other processes or on other machines, so they and the command meet only in the folder `.jobs`.
"""

import contextlib
import itertools
import json
import math
import os
import shutil
import time
import traceback
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from ensemble.cli import terminal
from ensemble.cli.arguments import Arguments, quoted
from ensemble.cli.comparison import JobRecord, compare
from ensemble.cli.single import Outcome, run_to_folder
from ensemble.errors import InputError
from ensemble.files import fields
from ensemble.study.folder import SUMMARY, check_free, claimed, new_folder
from ensemble.study.study import figure_formats

_RECORDS = ".jobs"


def run(arguments: Arguments, shared: Mapping[str, Any], call_hydra: Callable[[list[str]], int]) -> int:
    """Launch the jobs and compare them. `shared` has the keys `out`, `overwrite`, `resume` and `figures`."""
    root = Path(shared["out"]).expanduser().absolute() if shared["out"] else new_folder("multirun")
    formats, records = figure_formats(shared["figures"]), root / _RECORDS
    with claimed(root) as held:
        if not fields.flag(shared["resume"], "resume"):
            check_free(root, held, {"overwrite": fields.flag(shared["overwrite"], "overwrite"), "resume": False})
        shutil.rmtree(records, ignore_errors=True)
        records.mkdir()
        (records / "count").write_text(str(_count_jobs(arguments)))
        status = 0
        try:
            status = call_hydra([f"hydra.sweep.dir={quoted(str(root))}", "hydra.sweep.subdir=${hydra.job.num}"])
        except InputError:
            if not any(records.glob("*.json")):
                (root / "multirun.yaml").unlink(missing_ok=True)
                shutil.rmtree(records)
            raise
        except Exception as error:  # the launcher lost a job, and the others' results still count
            status = 1
            terminal.say(f"error: the launcher stopped: {str(error).strip().partition(chr(10))[0]}")
        jobs = sorted(JobRecord(**json.loads(file.read_text("utf-8"))) for file in records.glob("*.json"))
        if jobs:
            compare(root, jobs, formats)
        shutil.rmtree(records)
    return min({status, *(job.status for job in jobs)} - {0}, default=0)


def run_job(settings: Callable[[], dict[str, Any]], hydra: Any) -> None:
    """One job, in whichever process the launcher chose. It raises nothing, so that the others go on."""
    number, root = int(hydra.job.num), Path(hydra.runtime.cwd, hydra.sweep.dir)
    values = dict(_as_typed(override) for override in hydra.overrides.task)

    def record(outcome: Outcome) -> None:
        (root / _RECORDS / f"{number}.json").write_text(json.dumps(JobRecord(number, values, *outcome)._asdict()))

    (root / SUMMARY).unlink(missing_ok=True)  # that of an earlier multirun
    record(Outcome(1, "The job was killed before it finished."))
    with _share_of_cores(root / _RECORDS, hydra.launcher) as cores:

        def own_settings() -> dict[str, Any]:
            own = settings() | {"out": str(root / str(number))}
            return own | {"workers": cores} if cores and own["workers"] == "auto" else own

        try:
            record(run_to_folder(own_settings, f"job {number}"))
        except Exception as error:
            traceback.print_exc()
            record(Outcome(1, f"{type(error).__name__}: {error}"))


def _as_typed(override: str) -> tuple[str, str]:
    key, _, value = override.lstrip("+").removeprefix("amend.").partition("=")
    return key, value.strip("'\"")


def _count_jobs(arguments: Arguments) -> int:
    """0 if only Hydra's sweeper can tell."""
    try:
        overrides = OverridesParser.create().parse_overrides(arguments.overrides)
        sweeps = [override for override in overrides if override.is_sweep_override()]
        return math.prod(len(list(sweep.sweep_string_iterator())) for sweep in sweeps) if sweeps else 0
    except HydraException:
        return 0


@contextlib.contextmanager
def _share_of_cores(records: Path, launcher: Any) -> Iterator[int]:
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
