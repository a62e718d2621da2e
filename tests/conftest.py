import gc
import json
import logging
import os
from pathlib import Path
from typing import NamedTuple

import pytest
from hypothesis import settings

from ensemble.cli.command import main

# The xla back end then has several devices to spread its chunks over, as on a machine with several GPUs.
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "2")
os.environ["ENSEMBLE_CACHE"] = "off"  # tests compile what they run, and leave nothing in the user's home

gc.set_threshold(50_000, 20, 100)  # JAX's caches are large, and each full collection walks all of them

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

ROOT = Path(__file__).parents[1]


class Finished(NamedTuple):
    status: int
    stdout: str
    stderr: str
    folder: Path

    @property
    def summary(self):
        assert self.status == 0, self.stderr
        return json.loads((self.folder / "summary.json").read_text())


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run `ensemble WORDS...` in this process, in an empty folder. Each run gets a new `out` unless it names one."""
    monkeypatch.chdir(tmp_path)
    folders = (tmp_path / f"run{number}" for number in range(1000))

    def run(*words):
        named = [word.removeprefix("out=") for word in words if word.startswith("out=")]
        folder = tmp_path / named[0] if named else next(folders)
        status = 0
        try:
            main([*words, *([] if named else [f"out={folder}"])])
        except SystemExit as stop:
            status = stop.code
        finally:
            logging.getLogger("ensemble").handlers.clear()
            logging.getLogger("ensemble").propagate = True
        return Finished(status, *capsys.readouterr(), folder)

    return run


@pytest.fixture(scope="session")
def reference():
    """Values for the built-in models, computed with SciPy from separately written equations."""
    return json.loads((ROOT / "tests/reference.json").read_text())


@pytest.fixture(scope="session")
def real_files():
    """Other people's files, which are not part of the repository."""
    if not (folder := ROOT.parent / "shared/data").is_dir():
        pytest.skip("needs the real case and SBML files in ../shared/data")
    return folder
