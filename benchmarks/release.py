"""The release section: this code against the first release, taken from git. The two take turns."""

import atexit
import compileall
import functools
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from benchmarks import calls
from benchmarks.measure import ROOT, Effort, Finished, run_module
from benchmarks.results import Findings, Measure, rounded
from benchmarks.study import MOST_MEGABYTES
from ensemble.report.result import Table

COMMIT = "fda65db"
_MOST_REPEATS = 2
# The words of each command, those that make it quick, and the most that it may take of the release's time.
_COMMANDS = (
    ("experiment=demo", "n=64", 0.7),
    ("model=sir task=r0", "", 0.6),
    ("model=sveihr task=sobol n=1048576", "n=64", 0.5),
)


@functools.cache
def unpacked(commit: str) -> Path | None:
    """The folder that holds that commit's package. Both packages get their bytecode, as installed ones have."""
    if not shutil.which("git"):
        return None
    archive = subprocess.run(
        ["git", "archive", commit, "ensemble", "conf", "experiments"], cwd=ROOT, capture_output=True
    )
    if archive.returncode:
        return None
    folder = Path(tempfile.mkdtemp(prefix="ensemble-release-")).resolve()
    atexit.register(shutil.rmtree, folder)
    subprocess.run(["tar", "-x"], cwd=folder, input=archive.stdout, check=True)
    for root in (folder, ROOT):
        compileall.compile_dir(root / "ensemble", quiet=2)
    return folder


def _against_release(item: Callable[[Path, Effort], Findings]) -> Callable[[Effort], Findings]:
    @functools.wraps(item)
    def measure(effort: Effort) -> Findings:
        if release := unpacked(COMMIT):
            return item(release, effort)
        return Findings(skipped=[f"git has no commit {COMMIT} here. It needs a clone with the whole history."])

    return measure


class Turns(NamedTuple):
    """The release's runs; this code's with no kernel kept on disk; and this code's with those of the run before."""

    then: list[Finished]
    cold: list[Finished]
    warm: list[Finished]


@_against_release
def commands(release: Path, effort: Effort) -> Findings:
    findings, rows = Findings(), []
    for words, quick, most in _COMMANDS:
        runs = _in_turns(release, effort, "ensemble", *words.split(), *effort.size([], quick.split()), "out=out")
        then, cold, warm = (min(run.seconds for run in side) for side in runs)
        held, holds = (max(run.megabytes for run in side) for side in (runs.then, runs.cold + runs.warm))
        rows.append((f"`{words}`", *map(rounded, (then, cold, warm, cold / then, warm / then, held, holds))))
        findings.measures += [
            Measure(f"{words}: cold time over the release's", cold / then, at_most=most),
            Measure(f"{words}: warm time over the release's", warm / then, at_most=most),
            Measure(f"{words}: peak memory", holds, "MB", at_most=MOST_MEGABYTES),
        ]
    columns = ["Command", f"{COMMIT} (s)", "Cold (s)", "Warm (s)", "Cold ratio", "Warm ratio"]
    columns += [f"{COMMIT} (MB)", "Now (MB)"]
    findings.tables.append(Table("From the command to its last figure.", columns, rows))
    findings.data["commands"] = [dict(zip(columns, row, strict=True)) for row in rows]
    return findings


@_against_release
def evaluations(release: Path, effort: Effort) -> Findings:
    runs = _in_turns(release, effort, "benchmarks.calls", *effort.size([], ["--quick"]), if_warm=["--quick"])
    if not Path(source := runs.then[0].summary["source"]).is_relative_to(release):
        raise RuntimeError(f"Python imported {source} in place of the release.")
    then, cold, warm = (min(run.summary["first"] for run in side) for side in runs)
    rows, measures = [], []
    for state, now in (("cold", cold), ("warm", warm)):
        what = f"A first call of {calls.SMALL} draws, {state}"
        rows.append((f"{what} (s)", *map(rounded, (then, now, now / then))))
        measures.append(Measure(f"{what}: time over the release's", now / then, at_most=1))
    for name in runs.then[0].summary["rates"]:
        then, now = (max(run.summary["rates"][name] for run in side) for side in (runs.then, runs.cold))
        rows.append((f"RK4 on `{name}` (draws a second)", *map(rounded, (then, now, now / then))))
        measures.append(Measure(f"RK4's rate on {name}, over the release's", now / then, at_least=1))
    return Findings(measures, tables=[Table("Calls of `evaluate`.", ["Call", COMMIT, "Now", "Ratio"], rows)])


def _in_turns(release: Path, effort: Effort, module: str, *words: str, if_warm: Sequence[str] = ()) -> Turns:
    runs = Turns([], [], [])
    for _ in range(min(effort.repeats, _MOST_REPEATS)):
        runs.then.append(run_module(module, *words, package=release))
        with tempfile.TemporaryDirectory() as cache:
            runs.cold.append(run_module(module, *words, cache=cache))
            runs.warm.append(run_module(module, *words, *if_warm, cache=cache))
    return runs


ITEMS = (commands, evaluations)
