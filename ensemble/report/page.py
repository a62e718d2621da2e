"""report.html: one file, with no script and no link to anything outside it."""

import base64
import re
import struct
from collections.abc import Iterator, Mapping
from pathlib import Path

import yaml

from ensemble.errors import listed
from ensemble.model.scenario import Scenario
from ensemble.report.markup import Markup, grid, joined, note, prose, scrolling, tag
from ensemble.report.model_section import describe
from ensemble.report.result import Result
from ensemble.report.tables import MOST_ROWS_SHOWN, is_numeric, shown_rows

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_LIBRARIES = {"python": "Python", "jax": "JAX", "numpy": "NumPy", "scipy": "SciPy"}
_TITLES = {
    "simulate": "Simulation",
    "ensemble": "Uncertainty of the outputs",
    "sobol": "Sobol sensitivity analysis",
    "r0": "Basic reproduction number",
    "equilibria": "Equilibria and their stability",
    "sweep": "Parameter sweep",
    "attraction": "Domain of attraction",
    "morris": "Morris screening",
    "prcc": "Partial rank correlations",
    "local": "Local sensitivity analysis",
    "fit": "Fit to data",
    "formulas": "Formulas",
    "shapley": "Shapley effects",
    "importance": "Importance of the uncertain values",
    "efast": "Extended Fourier amplitude sensitivity test",
}


def page(result: Result, scenario: Scenario, study_text: str, images: Mapping[str, bytes]) -> str:
    """`images` has the PNG of each chart that was drawn."""
    title = title_of(result)
    contents = {
        "Findings": findings(result, study_text),
        **result.sections,
        "Figures": figures(result, images),
        "Tables": _tables(result),
        "Model": describe(scenario),
        "Methods": _methods(result),
        "Study": _study(study_text),
    }
    sections = {heading: content for heading, parts in contents.items() if (content := joined(parts, "\n"))}
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("title", title),
        tag("style", Markup(Path(__file__).with_suffix(".css").read_text("utf-8"))),
    )
    links = joined((tag("a", heading, href=f"#{heading.lower()}") for heading in sections), " ")
    main = (tag("section", tag("h2", heading), content, id=heading.lower()) for heading, content in sections.items())
    body = tag("body", tag("header", tag("h1", title), tag("nav", links)), tag("main", *main))
    return f"<!doctype html>\n{tag('html', head, body, lang='en')}\n"


def title_of(result: Result) -> str:
    task, model = result.summary["task"], result.summary.get("model")
    return f"{_TITLES.get(task, task)}: {model}" if model else task


def findings(result: Result, study_text: str) -> Iterator[Markup]:
    if result.findings:
        yield tag("ul", *(tag("li", prose(finding)) for finding in result.findings), class_="findings")
    words = set(re.findall(r"\w+", " ".join(result.findings)))
    unexplained = [
        f"{name} is `{formula}`"
        for name, formula in _outputs(study_text).items()
        if name in words and not any(str(formula) in finding for finding in result.findings)
    ]
    if unexplained:
        yield note(f"Here {'; '.join(unexplained)}.")
    if result.warnings:
        warnings = tag("ul", *(tag("li", prose(warning)) for warning in result.warnings))
        yield tag("aside", tag("h3", "Warnings" if len(result.warnings) > 1 else "Warning"), warnings)


def _outputs(study_text: str) -> dict[str, str]:
    """Every value is read as text, so that a name such as `NO` stays one."""
    return yaml.load(study_text, getattr(yaml, "CBaseLoader", yaml.BaseLoader)).get("outputs", {})


def figures(result: Result, images: Mapping[str, bytes]) -> Iterator[Markup]:
    for number, (name, png) in enumerate(images.items(), 1):
        caption, inches = result.charts[name].caption, _inches_across(png)
        size = f"min-width:{55 * inches:.0f}px;max-width:{110 * inches:.0f}px"  # any smaller, and it cannot be read
        image = tag("img", src=f"data:image/png;base64,{base64.b64encode(png).decode()}", alt=caption, style=size)
        yield tag("figure", scrolling(image), tag("figcaption", tag("strong", f"Figure {number}. "), prose(caption)))


def _inches_across(png: bytes) -> float:
    (pixels,), (per_metre,) = (struct.unpack_from(">I", png, png.index(chunk) + 4) for chunk in (b"IHDR", b"pHYs"))
    return pixels / per_metre / 0.0254


def main_tables(result: Result) -> Iterator[Markup]:
    shown = {name: table for name, table in result.tables.items() if table.main and table.on_page}
    for number, (name, table) in enumerate(shown.items(), 1):
        yield tag("p", tag("strong", f"Table {number}. "), prose(table.title), class_="caption")
        yield grid(table.columns, shown_rows(table), [i for i in range(len(table.columns)) if is_numeric(table, i)])
        if len(table.rows) > MOST_ROWS_SHOWN:
            yield note(f"The first {MOST_ROWS_SHOWN} of {len(table.rows):,} rows; `{name}.csv` has them all.")


def _tables(result: Result) -> Iterator[Markup]:
    yield from main_tables(result)
    if result.tables:
        yield note("The result folder has each table in full as a CSV file, and the arrays in `results.nc`.")
    others = [joined([tag("code", f"{n}.csv"), prose(t.title)], ": ") for n, t in result.tables.items() if not t.main]
    if others:
        yield note("These are only there:")
        yield tag("ul", *(tag("li", other) for other in others), class_="note")


def _methods(result: Result) -> Iterator[Markup]:
    summary, sentences = result.summary, list(dict.fromkeys(result.methods))
    if summary.get("failed"):
        sentences.append(f"Of {summary['draws']:,} runs, {summary['failed']:,} failed and were left out.")
    versions = dict(summary["versions"])
    backend = f" on its {summary['backend']} back end" if summary.get("backend") else ""
    if (device := summary.get("device", "cpu")) != "cpu":
        backend += f" (GPU: {device})"
    sentences.append(
        f"The analysis was made with epi-ensemble {versions.pop('ensemble')}{backend}, with "
        f"{listed(f'{_LIBRARIES.get(name, name)} {version}' for name, version in versions.items())}."
    )
    yield tag("p", joined(map(prose, sentences), " "))


def _study(text: str) -> Iterator[Markup]:
    yield tag("p", prose("Saved as `study.yaml`, this repeats the run: `ensemble study.yaml`."))
    yield tag("pre", text, tabindex=0)
