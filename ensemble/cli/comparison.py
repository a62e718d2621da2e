"""The table and the figure that compare a multirun's jobs along the swept keys."""

import re
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from ensemble.arrays import Raw
from ensemble.errors import unknown
from ensemble.report.plots import comparison_plots
from ensemble.report.plots.style import Style, render
from ensemble.report.result import FORMAT, Chart, Table
from ensemble.report.tables import write_csv
from ensemble.study.contents import Contents, stored_summary, write_summary

_STATUSES = {0: "done", 1: "failed", 2: "bad input"}
_BOOKKEEPING = ("format", "versions", "timings")
# The numbers of summary.json that the figure shows. The first group of a pattern names a panel, the second a line.
_HEADLINES = (
    r"(R0|attraction\.level|equilibria\.count)()",
    r"(outputs\.\w+)(?:\.(mean|q05|q95)|)",
    r"(sobol\.\w+\.ST|morris\.\w+\.mu_star|prcc\.\w+\.coefficient)\.(.+)",
    r"(local\.\w+\.elasticity)\.(.+)",
    r"(fit\.estimate\.\w+)()",
)
_FALLBACK = (r"(final\.\w+)()", r"(.+)()")
_MOST_COLUMNS_SHOWN = 6


class JobRecord(NamedTuple):
    number: int
    overrides: dict[str, str]
    status: int
    message: str


def compare(
    root: Path, jobs: Sequence[JobRecord], formats: Sequence[str], style: Style, objective: str | None
) -> Table:
    """Write jobs.csv, the figure and summary.json into the multirun's folder. Gives the table to show."""
    swept = [key for key in jobs[0].overrides if len({job.overrides.get(key) for job in jobs}) > 1]
    summaries = [{} if job.status else stored_summary(root / str(job.number)) for job in jobs]
    numbers = [{name: value for name, value in _numbers(summary) if value is not None} for summary in summaries]
    names = list(dict.fromkeys(name for found in numbers for name in found))
    headlines = _matching(names, _HEADLINES) or _matching(names, _FALLBACK[:1]) or _matching(names, _FALLBACK[1:])

    def table(columns: Sequence[str]) -> Table:
        rows = [
            (
                job.number,
                *(_typed(job.overrides.get(key, "")) for key in swept),
                _STATUSES[job.status],
                *map(found.get, columns),
            )
            for job, found in zip(jobs, numbers, strict=True)
        ]
        return Table("Jobs", ["job", *swept, "status", *columns], rows)

    whole = table([*headlines, *(name for name in names if name not in headlines)])
    rows = [(*row, job.message) for row, job in zip(whole.rows, jobs, strict=True)]
    contents = Contents.of(root).comparison()
    new = contents.workspace()
    write_csv(Table(whole.title, [*whole.columns, "message"], rows), new / "jobs.csv")
    if headlines and formats:
        places = [tuple(_typed(job.overrides.get(key, "")) for key in swept) or (job.number,) for job in jobs]
        draw = partial(
            comparison_plots.jobs, keys=swept or ["job"], places=places, numbers=numbers, headlines=headlines
        )
        for ending, image in render(Chart("The jobs' main numbers.", draw), formats, style).items():
            (new / f"jobs.{ending}").write_bytes(image)
    warnings = [
        f"job {job.number}: {text}"
        for job, summary in zip(jobs, summaries, strict=True)
        for text in summary.get("warnings", ())
    ]
    summary = {
        "format": FORMAT,
        "task": "multirun",
        "warnings": warnings,
        "swept": swept,
        "jobs": [job._asdict() for job in jobs],
    }
    write_summary(new, summary)
    contents.replace_with(new)
    varying = sorted(headlines, key=lambda name: len({found.get(name) for found in numbers} - {None}) < 2)
    first = [name for name in _spellings(objective) if name in names][:1] if objective else []
    return table([*dict.fromkeys([*first, *varying])][:_MOST_COLUMNS_SHOWN])


def named_number(summary: Mapping[str, Raw], name: str) -> float | None:
    """The number that `objective` names: an output, its mean over draws, or any column of jobs.csv."""
    numbers = dict(_numbers(summary))
    if found := [spelling for spelling in _spellings(name) if spelling in numbers]:
        return numbers[found[0]]
    raise unknown("objective", "number", name, numbers)


def _spellings(name: str) -> list[str]:
    return [f"outputs.{name}", f"outputs.{name}.mean", name]


def _numbers(summary: Mapping[str, Raw], prefix: str = "") -> Iterator[tuple[str, float | None]]:
    """Every single number, by its dotted name."""
    for key, value in summary.items():
        if not prefix and key in _BOOKKEEPING:
            continue
        if isinstance(value, Mapping):
            yield from _numbers(value, f"{prefix}{key}.")
        elif key == "equilibria" and isinstance(value, list):
            yield f"{prefix}{key}.count", len(value)
        elif isinstance(value, int | float | None):
            yield prefix + key, value


def _matching(names: Sequence[str], patterns: Sequence[str]) -> dict[str, tuple[str, str]]:
    matches = (re.fullmatch(pattern, name) for pattern in patterns for name in names)
    return {match[0]: (match[1], match[2] or "") for match in matches if match}


def _typed(text: str) -> float | str:
    try:
        return int(text) if text.isdigit() else float(text)
    except ValueError:
        return text
