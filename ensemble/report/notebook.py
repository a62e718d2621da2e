"""What Jupyter shows: a result, a model, and the progress of a run."""

import contextlib
import re
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from ensemble.errors import InputError
from ensemble.model import Model
from ensemble.model.scenario import Scenario
from ensemble.report import page
from ensemble.report.markup import Markup, joined, note, tag
from ensemble.report.model_section import describe
from ensemble.report.plots.style import PLAIN, drawing_of
from ensemble.report.result import Result

SECONDS_UNSEEN = 1.0  # shorter work gets no bar
_SECONDS_BETWEEN = 0.2


def result_html(result: Result) -> Markup:
    images = {
        name: drawing_of(chart, ["png"], result.style or PLAIN).files["png"] for name, chart in result.charts.items()
    }
    calls = [f'`.{kind}("{name}")`' for kind, of in (("figure", images), ("table", result.tables)) for name in of]
    parts = [
        *page.findings(result, "outputs: {}"),
        *(joined(section) for section in result.sections.values()),
        *page.figures(result, images),
        *page.main_tables(result),
        note(f"Also as {', '.join(calls)}." if calls else ""),
    ]
    return _framed(page.title_of(result), parts)


def model_html(model: Model) -> Markup | None:
    """None, which has Jupyter show the plain text, for a model that cannot be read without a study's keys."""
    try:
        return _framed(f"Model: {model.name}", list(describe(Scenario.of(model))))
    except InputError:
        return None


def _framed(title: str, parts: Iterable[Markup]) -> Markup:
    """The page's own style, nested in a class so that it touches nothing else in the notebook."""
    rules = re.sub(r"(?m)^\s*(:root|body)\b", "&", Path(page.__file__).with_suffix(".css").read_text("utf-8"))
    style = Markup(f".ensemble {{ {rules} & {{ margin: 0; padding: 0 1rem 1rem; }} table {{ color: inherit; }} }}")
    return tag("div", tag("style", style), tag("h3", title), *parts, class_="ensemble tex2jax_ignore mathjax_ignore")


@contextlib.contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """A bar that goes when the work is done. It needs no widgets, and outside a notebook it shows nothing."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if not hasattr(shell, "kernel"):
        yield lambda done, total: None
        return
    from IPython.display import HTML, DisplayHandle

    handle, is_shown, due = DisplayHandle(), False, time.monotonic() + SECONDS_UNSEEN

    def report(done: int, total: int) -> None:
        nonlocal is_shown, due
        if time.monotonic() >= due:
            bar = HTML(str(tag("div", tag("progress", value=done, max=total), f" {label}: {done / total:.0%}")))
            (handle.update if is_shown else handle.display)(bar)
            is_shown, due = True, time.monotonic() + _SECONDS_BETWEEN

    try:
        yield report
    finally:
        if is_shown:
            handle.update(HTML(""))
