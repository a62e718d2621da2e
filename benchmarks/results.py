"""What the benchmark's items give back, and how it is shown and saved."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from ensemble.arrays import Raw
from ensemble.report.plots.style import render
from ensemble.report.result import Chart, Table, strict
from ensemble.report.tables import is_numeric, readable

FORMAT = 1


class Measure(NamedTuple):
    """One number, with its target if it has one."""

    what: str
    value: float
    unit: str = "times"
    at_least: float | None = None
    at_most: float | None = None

    @property
    def target(self) -> str:
        if self.at_least is not None:
            return f"≥ {self.at_least:g}"
        return "" if self.at_most is None else f"≤ {self.at_most:g}"

    @property
    def verdict(self) -> str:
        if self.at_least is not None:
            return "met" if self.value >= self.at_least else "MISSED"
        return "" if self.at_most is None else "met" if self.value <= self.at_most else "MISSED"


@dataclass
class Findings:
    """An item's result. `data` and `measures` go into the JSON file."""

    measures: list[Measure] = field(default_factory=list)
    data: dict[str, Raw] = field(default_factory=dict)
    tables: list[Table] = field(default_factory=list)
    charts: dict[str, Chart] = field(default_factory=dict)  # by file name
    skipped: list[str] = field(default_factory=list)
    failed: list[str] = field(default_factory=list)

    def extended(self, more: "Findings") -> "Findings":
        return Findings(
            self.measures + more.measures,
            self.data | more.data,
            self.tables + more.tables,
            self.charts | more.charts,
            list(dict.fromkeys(self.skipped + more.skipped)),
            self.failed + more.failed,
        )

    def markdown(self, title: str) -> str:
        tables = list(self.tables)
        if self.measures:
            rows = [(m.what, rounded(m.value), m.unit, m.target, m.verdict) for m in self.measures]
            tables.append(Table("", ["Measure", "Value", "Unit", "Target", "Verdict"], rows))
        notes = [f"- Skipped: {note}" for note in self.skipped] + [f"- FAILED: {note}" for note in self.failed]
        parts = [
            f"### {title}",
            *(part for table in tables for part in (table.title, markdown(table))),
            "\n".join(notes),
        ]
        return "\n\n".join(filter(None, parts)) + "\n"


def rounded(value: float) -> float:
    """Three digits, which is more than a timing repeats to."""
    return float(f"{value:.3g}")


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:400]}"


def markdown(table: Table) -> str:
    """Padded, so that it reads as well on a terminal."""
    cells = [[readable(value).replace("|", r"\|") for value in row] for row in (table.columns, *table.rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    right = [is_numeric(table, column) for column in range(len(widths))]

    def line(row: Iterable[str]) -> str:
        padded = (cell.rjust(w) if r else cell.ljust(w) for cell, w, r in zip(row, widths, right, strict=True))
        return f"| {' | '.join(padded)} |"

    rule = ("-" * (width - 1) + (":" if numeric else "-") for width, numeric in zip(widths, right, strict=True))
    return "\n".join(map(line, [cells[0], rule, *cells[1:]]))


@dataclass
class Record:
    """The output folder. It is brought up to date after each item, so an interrupted run keeps what it measured."""

    folder: Path
    machine: dict[str, Raw]
    quick: bool
    items: dict[str, Findings] = field(default_factory=dict)

    @property
    def heading(self) -> str:
        m = self.machine
        versions = ", ".join(f"{name} {version}" for name, version in m["versions"].items() if version)
        caution = "\n\nThis was a quick run: its sizes are tiny, and its timings mean nothing." if self.quick else ""
        return f"{m['cpu']}, {m['cores']} cores; JAX runs on {', '.join(m['devices'])}. {versions}.{caution}\n"

    def add(self, name: str, findings: Findings) -> None:
        self.items[name] = findings
        items = {
            name: {
                **item.data,
                "measures": [measure._asdict() for measure in item.measures],
                "skipped": item.skipped,
                "failed": item.failed,
            }
            for name, item in self.items.items()
        }
        content = {"format": FORMAT, "quick": self.quick, "machine": self.machine, "items": items}
        (self.folder / "results.json").write_text(json.dumps(strict(content), indent=1) + "\n")
        text = "\n".join([self.heading, *(item.markdown(name) for name, item in self.items.items())])
        (self.folder / "results.md").write_text(text, encoding="utf-8")
        for stem, chart in findings.charts.items():
            for ending, image in render(chart, ("png", "svg")).items():
                (self.folder / f"{stem}.{ending}").write_bytes(image)
