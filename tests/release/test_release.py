"""What users made with release 0.1.0 keeps working. These are the only tests that rest on our own past output."""

import json
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import xarray

from ensemble.study.checkpoint import Checkpoint

HERE = Path(__file__).parent
KILLED = runpy.run_path(HERE / "make_stored.py")["KILLED"]


@pytest.fixture(autouse=True)
def stored(tmp_path):
    shutil.copytree(HERE / "stored", tmp_path, dirs_exist_ok=True)


def numbers(value, prefix=""):
    if not isinstance(value, dict):
        return {prefix: value}
    return {name: number for key, item in value.items() for name, number in numbers(item, f"{prefix}.{key}").items()}


def test_a_fit_serves_as_draws(command):
    run = command("outbreak.yaml", "task=ensemble", "draws=fit/results.nc")
    posterior = xarray.load_dataset("fit/results.nc")
    assert run.summary["draws"] == posterior.sizes["draw"]
    assert xarray.load_dataset(run.folder / "results.nc")["peak"].data == pytest.approx(posterior["peak"].data, 1e-5)


def test_a_finished_folder_is_known_by_its_own_study(command):
    run = command("fit/study.yaml", "out=fit", "resume=true")
    assert (run.status, "finished already" in run.stderr) == (0, True), run.stderr


@pytest.mark.parametrize(("task", "key"), [("ensemble", "outputs"), ("sobol", "sobol")])
def test_a_killed_run_resumes_to_the_result_of_an_unbroken_one(command, task, key):
    unbroken = json.loads(Path(f"unbroken_{task}.json").read_text())
    assert Checkpoint(Path(f"killed_{task}"), unbroken["fingerprint"], resume=True).recall() == {"method": "rk4"}
    resumed = command("outbreak.yaml", *KILLED[task], f"out=killed_{task}", "resume=true").summary
    assert 0 < resumed["resumed"] < resumed["draws"] == unbroken["draws"]
    assert resumed["dt"] == unbroken["dt"]
    expected, found = numbers(unbroken[key]), numbers(resumed[key])
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=1e-9)


def test_a_script_runs_and_finds_every_name(tmp_path):
    """In a process of its own, since Hydra's help resets logging, and with it pytest's captured streams."""
    code = "import runpy, sys; print(*runpy.run_path(sys.argv[1])['names'], sep='\\n')"
    run = subprocess.run([sys.executable, "-c", code, HERE / "script.py"], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert set((tmp_path / "names.txt").read_text().splitlines()) - set(run.stdout.splitlines()) == set()
