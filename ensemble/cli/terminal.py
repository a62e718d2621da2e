"""What the command shows while it runs, and when it is done."""

import contextlib
import logging
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

from ensemble.arrays import Raw
from ensemble.report.result import Result, Table
from ensemble.report.tables import print_tables

_SECONDS_BETWEEN_LINES = 5.0


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def say_how_to_resume(folder: Path) -> None:
    say(f"Stopped. To carry on, repeat the command with: resume=true out={shown_path(folder)}")


def show_log() -> None:
    log = logging.getLogger("ensemble")
    if not log.handlers:
        log.addHandler(logging.StreamHandler())
        log.setLevel(logging.INFO)
        log.propagate = False


@contextlib.contextmanager
def progress(label: str, bar: bool) -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal, and a plain line now and then in a log."""
    if bar and sys.stderr.isatty():
        from rich.console import Console
        from rich.markup import escape
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True) as display:
            task = display.add_task(escape(label), total=None)
            yield lambda done, total: display.update(task, completed=done, total=total)
        return
    say(f"{label}: started")
    last = time.monotonic()

    def report(done: int, total: int) -> None:
        nonlocal last
        if time.monotonic() - last >= _SECONDS_BETWEEN_LINES:
            last = time.monotonic()
            say(f"{label}: {done / total:.0%}")

    yield report


def show_result(result: Result, folder: Path) -> None:
    print_tables(table for table in result.tables.values() if table.main)
    print()
    if line := effort(result.summary):
        print(line)
    sys.stdout.flush()
    for warning in result.warnings:
        say(f"warning: {warning}")
    print(f"Results: {shown_path(folder / 'report.html')} and the files beside it", flush=True)


def show_jobs(table: Table, root: Path) -> None:
    print_tables([table])
    print(f"\nResults: {shown_path(root / 'jobs.csv')}, and a folder for each job beside it")


def effort(summary: Mapping[str, Raw]) -> str:
    """How the numbers were computed, in one sentence."""
    method, error, solver = summary.get("method", "rk4"), summary.get("step_error"), ""
    if method != "rk4":
        solver = f"the {method} method" + (f", {steps:,.0f} steps a run" if (steps := summary.get("steps")) else "")
    elif summary.get("dt") is not None:
        solver = f"dt = {summary['dt']:g}"
    if solver and error is not None:
        solver += f" (estimated error {error:.1e})"
    if summary.get("draws", 0) <= 1:
        return solver and f"Integrated with {solver}."
    device = "" if summary.get("device", "cpu") == "cpu" else f" ({summary['device']})"
    backend = f" on {summary['backend']}{device}" if "backend" in summary else ""
    return f"{summary['draws']:,} runs{backend}{solver and f' with {solver}'} in {summary['timings']['task']:.1f} s."


def shown_path(path: Path) -> Path:
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path
