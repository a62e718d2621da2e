"""The example notebook, in a real kernel and an empty folder."""

import json
import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
TOUR = ROOT / "examples/tour.ipynb"
BAR_AT_ONCE = "import ensemble.report.notebook\nensemble.report.notebook.SECONDS_UNSEEN = 0"


def test_it_is_stored_without_outputs():
    assert not any(cell.get("outputs") for cell in json.loads(TOUR.read_text("utf-8"))["cells"])


@pytest.mark.exhaustive
def test_it_runs_and_shows_results_figures_and_progress(tmp_path, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep if "PYTHONPATH" in os.environ else None)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    notebook, sent = nbformat.read(TOUR, 4), []
    notebook.cells.insert(0, nbformat.v4.new_code_cell(BAR_AT_ONCE))

    class Client(nbclient.NotebookClient):
        def process_message(self, message, *place):
            sent.append(message["content"].get("data", {}).get("text/html", ""))
            return super().process_message(message, *place)

    Client(notebook, timeout=None, resources={"metadata": {"path": tmp_path}}).execute()
    nbformat.write(notebook, tmp_path / TOUR.name)
    shown = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", ())]
    html = "".join(data.get("text/html", "") for data in shown)
    assert ("Model: school" in html, "Fit to data: school" in html) == (True, True)
    assert sum("image/png" in data for data in shown) == 2
    assert (any("<progress" in text for text in sent), "<progress" in html) == (True, False)
