"""report.html: one file that needs no network."""

import base64
from collections.abc import Mapping
from html import escape

from ensemble.model.scenario import Scenario
from ensemble.report.result import Result
from ensemble.report.tables import shown_rows


def page(result: Result, scenario: Scenario, study_text: str, images: Mapping[str, bytes]) -> str:
    """`images` has the PNG of each chart that was drawn."""
    parts = [f"<!doctype html><meta charset=utf-8><h1>{escape(scenario.model.name)}</h1>"]
    parts += [f"<p>{escape(text)}</p>" for text in (*result.findings, *result.warnings, *result.methods)]
    parts += [f'<img src="data:image/png;base64,{base64.b64encode(image).decode()}">' for image in images.values()]
    for table in (table for table in result.tables.values() if table.main):
        rows = ("".join(f"<td>{escape(cell)}" for cell in row) for row in (table.columns, *shown_rows(table)))
        parts.append(f"<h2>{escape(table.title)}</h2><table><tr>{'<tr>'.join(rows)}</table>")
    return "\n".join([*parts, f"<pre>{escape(study_text)}</pre>"])
