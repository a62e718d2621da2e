"""What the command shows while it runs, and when it is done."""

import contextlib
import logging
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from ensemble.report.result import Result
from ensemble.report.tables import print_tables

_SECONDS_BETWEEN_LINES = 5.0


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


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
    summary = result.summary
    print_tables(table for table in result.tables.values() if table.main)
    print()
    if summary.get("draws", 0) > 1:
        step = f" with dt = {summary['dt']:g} (estimated error {summary['step_error']:.1e})" if "dt" in summary else ""
        print(f"{summary['draws']:,} runs on {summary['backend']}{step} in {summary['timings']['task']:.1f} s.")
    elif "step_error" in summary:
        print(f"dt = {summary['dt']:g}, with an estimated error of {summary['step_error']:.1e}.")
    sys.stdout.flush()
    for warning in result.warnings:
        say(f"warning: {warning}")
    print(f"Results: {shown_path(folder / 'report.html')} and the files beside it", flush=True)


def shown_path(path: Path) -> Path:
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path
