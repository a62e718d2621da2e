"""Hydra's multiruns: their folder, and each job's record for the comparison at the end.

Jobs may run in other processes or on other machines, so they and the command meet only in the folder `.jobs`.
A multirun that replaces earlier files is made whole in `.unfinished-jobs`, and only then takes their place.
"""

import contextlib
import json
import math
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf

from ensemble.arrays import Raw
from ensemble.cli import application, terminal
from ensemble.cli.arguments import Arguments, quoted
from ensemble.cli.comparison import JobRecord, compare
from ensemble.cli.single import Planned, read_with_inputs, require_resumable
from ensemble.cli.sweep_job import run_job
from ensemble.errors import InputError
from ensemble.report.plots.style import Style
from ensemble.study import schema
from ensemble.study.contents import (
    HYDRAS_NOTES,
    OF_A_RUN,
    RECORDS,
    SUMMARY,
    Contents,
    edit_warnings,
    is_multirun,
    is_unfinished_multirun,
    job_folders,
    stored_summary,
)
from ensemble.study.folder import Destination, claimed, new_folder
from ensemble.study.study import figure_formats

_ASIDE = ".unfinished-jobs"
_AS_SINGLE_RUN = ("hydra.mode=RUN", "hydra.run.dir=.", "hydra.output_subdir=null")  # which writes nothing
_HYDRAS_SWEEP_DIR = "multirun/${now:%Y-%m-%d}/${now:%H-%M-%S}"


@dataclass(frozen=True)
class Options:
    """What a multirun takes for itself from the keys that its jobs share."""

    destination: Destination
    formats: tuple[str, ...]
    style: Style
    objective: str | None  # of a sweeper that chooses each job from the results so far

    @classmethod
    def read(cls, arguments: Arguments) -> "Options":
        (found,) = application.for_each(cls._of_job, arguments.unswept(), *_AS_SINGLE_RUN)
        if isinstance(found, InputError):
            raise found
        return found

    @classmethod
    def _of_job(cls, config: DictConfig) -> "Options":
        hydra = HydraConfig.get()
        shared = application.settings_of(config, "out", "overwrite", "resume", "figures", "figure", "objective")
        unresolved: Raw = OmegaConf.to_container(hydra.sweep)
        if not shared["out"] and unresolved["dir"] != _HYDRAS_SWEEP_DIR:
            shared |= schema.with_absolute_paths({"out": hydra.sweep.dir}, Path(hydra.runtime.cwd))
        searches = not hydra.sweeper["_target_"].endswith(".BasicSweeper")
        if searches and not shared["objective"]:
            raise InputError("objective: this sweeper needs a number to minimise. Add objective=OUTPUT.")
        objective = str(shared["objective"]) if searches else None
        return cls(Destination.read(shared), figure_formats(shared["figures"]), Style.read(shared["figure"]), objective)


def run(arguments: Arguments) -> int:
    """Launch the jobs and compare them."""
    options = Options.read(arguments)
    root = options.destination.out or new_folder("multirun")
    with claimed(root) as held:
        work = _place_of_work(arguments, options, root, held)
        try:
            status, jobs = _launch(arguments, work)
            if work != root and all(job.status for job in jobs):
                shutil.rmtree(work)
                terminal.say(f"No job finished, so {terminal.shown_path(root)} is left as it was.")
            elif jobs:
                _finish(root, work, jobs, options)
            else:
                _forget(work)
        except (InputError, OSError):
            if not any((work / RECORDS).glob("*.json")) and not job_folders(work):
                _forget(work)
            raise
        except KeyboardInterrupt:
            terminal.say_how_to_resume(root)
            raise
    return min({status, *(job.status for job in jobs)} - {0}, default=0)


def _place_of_work(arguments: Arguments, options: Options, root: Path, held: set[str]) -> Path:
    """The folder in which the jobs run. Every refusal comes here, before anything is changed."""
    destination, aside = options.destination, root / _ASIDE
    destination.check(root, held, can_resume=is_multirun(root) or is_multirun(aside))
    if not held:
        return root
    if destination.resume and is_multirun(aside):
        work, resumes = aside, True
    else:
        resumes = destination.resume and (not destination.overwrite or is_unfinished_multirun(root))
        work = root if resumes else aside
    if resumes and options.objective:
        raise InputError("resume: this sweeper cannot carry on from its folder. Start again with overwrite=true.")
    jobs = _planned(arguments, options)
    if resumes:
        _require_same_jobs(work, jobs)
    if work == aside:
        _require_replaceable(root, jobs)
    if not resumes:
        shutil.rmtree(aside, ignore_errors=True)
    return work


def _planned(arguments: Arguments, options: Options) -> list[Planned | InputError]:
    """Each job's study, or why it has none. Of a search, only what its jobs share is known."""

    def plan(config: DictConfig) -> Planned:
        return read_with_inputs(application.settings_of(config))

    if options.objective:
        return application.for_each(plan, arguments.unswept(), *_AS_SINGLE_RUN)
    with tempfile.TemporaryDirectory() as scratch:
        here = "hydra/launcher=basic", f"hydra.sweep.dir={quoted(scratch)}"
        return application.for_each(plan, arguments.without("hydra[./]launcher"), *here)


def _require_same_jobs(work: Path, jobs: list[Planned | InputError]) -> None:
    for folder in job_folders(work):
        if not Contents.of(folder).written:
            continue
        if int(folder.name) >= len(jobs):
            raise InputError(
                f"resume: the multirun in {work} had more than {len(jobs)} jobs. Restore its values, name another "
                "`out`, or start again with overwrite=true in place of resume=true."
            )
        if isinstance(job := jobs[int(folder.name)], InputError):
            raise job
        require_resumable(folder, job.study)


def _require_replaceable(root: Path, jobs: list[Planned | InputError]) -> None:
    contents = Contents.of(root, len(jobs))
    contents.require_unread({file for job in jobs if not isinstance(job, InputError) for file in job.inputs})
    contents.require_free([SUMMARY, *HYDRAS_NOTES, "jobs.csv"])
    contents.require_free(f"{number}/{name}" for number in range(len(jobs)) for name in OF_A_RUN)


def _launch(arguments: Arguments, work: Path) -> tuple[int, list[JobRecord]]:
    """The launcher's own status, and the record of each job that it started."""
    records = work / RECORDS
    records.mkdir(parents=True, exist_ok=True)
    for earlier in records.glob("*.json"):
        earlier.unlink()
    (records / "count").write_text(str(_count_jobs(arguments)))
    places = f"hydra.sweep.dir={quoted(str(work))}", "hydra.sweep.subdir=${hydra.job.num}"
    try:
        status = application.call(run_job, arguments, *places)
    except (InputError, OSError):
        raise
    except Exception as error:  # the launcher lost a job, and the others' results still count
        status = 1
        terminal.say(f"error: the launcher stopped: {str(error).strip().partition(chr(10))[0]}")
    return status, sorted(JobRecord(**json.loads(file.read_bytes())) for file in records.glob("[0-9]*.json"))


def _forget(work: Path) -> None:
    """Remove the traces of a multirun in which no job started."""
    if not stored_summary(work):
        (work / "multirun.yaml").unlink(missing_ok=True)
    shutil.rmtree(work / RECORDS, ignore_errors=True)
    with contextlib.suppress(OSError):
        work.rmdir()


def _finish(root: Path, work: Path, jobs: list[JobRecord], options: Options) -> None:
    table = compare(work, jobs, options.formats, options.style, options.objective)
    if work != root:
        contents = Contents.of(root, len(jobs))
        warnings = edit_warnings(contents)
        contents.replace_with(work)
        shutil.rmtree(work, ignore_errors=True)
        for warning in warnings:
            terminal.say(f"warning: {warning}")
    terminal.show_jobs(table, root)


def _count_jobs(arguments: Arguments) -> int:
    """0 if only Hydra's sweeper can tell."""
    try:
        overrides = OverridesParser.create().parse_overrides(arguments.overrides)
        sweeps = [override for override in overrides if override.is_sweep_override()]
        return math.prod(len(list(sweep.sweep_string_iterator())) for sweep in sweeps) if sweeps else 0
    except HydraException:
        return 0
