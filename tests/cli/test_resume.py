import errno
import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from ensemble import InputError
from ensemble.study import checkpoint, schema

MODEL = """
import ensemble, rates
@ensemble.define_model(params={"k": 1, "a": 1}, states={"x": 1}, time={"end": 1}, outputs={"x": "final(x)"},
                       uncertain={"k": [1, 2], "a": [0, 1]})
def model(t, y, p):
    return [p.a - rates.SCALE * p.k * y.x]
"""
STUDIES = {
    "ensemble": ("task=ensemble", "n=2e5"),
    "sobol": ("task=sobol", "n=65536"),
    "tolerance": ("task=sobol", "n=65536", "sobol.tolerance=0.02"),
}


def numbers(summary):
    return {key: summary.get(key) for key in ("outputs", "sobol", "draws", "dt", "warnings")}


@pytest.fixture
def stopped(command, tmp_path, monkeypatch):
    """Runs a study into `a` until its disk fills up at the third checkpoint, and gives the command's words."""
    (tmp_path / "m.py").write_text(MODEL)
    (tmp_path / "rates.py").write_text("SCALE = 1")
    monkeypatch.delitem(sys.modules, "rates", raising=False)

    def run(study):
        writes = iter(range(3))

        def filling(_):
            if next(writes) == 2:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

        words = ("model=m.py", "figures=false", *STUDIES[study])
        with monkeypatch.context() as patch:
            patch.setattr(checkpoint, "SECONDS_BETWEEN", 0)
            patch.setattr(checkpoint, "MOST_TIME_SHARE", np.inf)
            patch.setattr(os, "fsync", filling)
            failed = command(*words, "out=a")
        assert (failed.status, "No space left" in failed.stderr, "resume=true out=a" in failed.stderr) == (
            1,
            True,
            True,
        )
        assert os.listdir(tmp_path / "a") == ["checkpoint.npz"]
        return words

    return run


@pytest.mark.parametrize("study", STUDIES)
def test_a_run_carries_on_after_a_full_disk(command, stopped, study):
    words = stopped(study)
    assert "resume=true" in command(*words, "out=a").stderr
    resumed = command(*words, "out=a", "resume=true", "workers=1")
    assert 0 < resumed.summary["resumed"] < resumed.summary["draws"]
    assert numbers(resumed.summary) == numbers(command(*words).summary)
    assert not (resumed.folder / "checkpoint.npz").exists()


def test_a_changed_study_or_model_is_refused(command, stopped, tmp_path):
    words = (*stopped("ensemble"), "out=a", "resume=true")
    assert "had another seed" in command(*words, "seed=1").stderr
    (tmp_path / "m.py").write_text(MODEL.replace("p.a -", "2 * p.a -"))
    assert "had another model" in command(*words).stderr
    (tmp_path / "m.py").write_text(MODEL)
    sys.modules["rates"].SCALE = 1.001
    from ensemble.solve.backends.backend import compile_kernel
    from ensemble.solve.system import system_of

    for traced in (compile_kernel, system_of):  # a new process would have neither
        traced.cache_clear()
    assert "no longer gives the numbers" in command(*words).stderr
    assert (tmp_path / "a/checkpoint.npz").exists()


def test_a_damaged_or_newer_checkpoint_is_refused(command, stopped, tmp_path):
    words, path = (*stopped("ensemble"), "out=a", "resume=true"), tmp_path / "a/checkpoint.npz"
    whole, arrays = path.read_bytes(), dict(np.load(path, allow_pickle=False))
    middle = len(whole) // 2
    for damaged in (
        b"",
        whole[:middle],
        whole[:middle] + bytes(255 - byte for byte in whole[middle : middle + 400]) + whole[middle + 400 :],
    ):
        path.write_bytes(damaged)
        run = command(*words)
        assert (run.status, "is damaged" in run.stderr) == (2, True)
    np.savez(path, **arrays | {"header": json.dumps(json.loads(arrays["header"].item()) | {"format": 99})})
    assert "has format 99" in command(*words).stderr


def test_the_solvers_settings_are_recalled_only_on_resuming(tmp_path):
    store = checkpoint.Checkpoint(tmp_path, {}, resume=True)
    store.remember({"method": "taylor", "tolerance": np.float64(1e-7 / 3)})
    store.save(1, {"runs": np.array(5)}, now=True)
    assert store.recall() is None
    assert checkpoint.Checkpoint(tmp_path, {}, resume=False).recall() is None
    assert checkpoint.Checkpoint(tmp_path, {}, resume=True).recall() == {"method": "taylor", "tolerance": 1e-7 / 3}


def test_a_key_of_a_later_release_stops_a_resume_only_when_it_is_set(monkeypatch, tmp_path):
    sobol = schema.all_keys()["sobol"]
    stored = checkpoint.fingerprint({"sobol": sobol})
    later = {"sobol": {"added": "off", **sobol}, "new": []}
    monkeypatch.setattr(schema, "all_keys", lambda: later)
    checkpoint.require_same(stored, checkpoint.fingerprint(later), tmp_path)
    for key, value in {"sobol": {**sobol, "added": "on"}, "new": [1]}.items():
        with pytest.raises(InputError, match=f"had another {key}"):
            checkpoint.require_same(stored, checkpoint.fingerprint(later | {key: value}), tmp_path)


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT], ids=["kill -9", "Ctrl-C"])
@pytest.mark.exhaustive
def test_a_killed_run_gives_the_result_of_an_unbroken_one(command, tmp_path, stop):
    words = ("model=sir", "task=ensemble", "n=1e6", "figures=false")
    # Each checkpoint is slowed, so that the signal finds the run unfinished on a machine of any speed.
    code = f"""
import os, signal, time
from ensemble.study import checkpoint
from ensemble.cli import command
signal.signal(signal.SIGINT, signal.default_int_handler)
checkpoint.SECONDS_BETWEEN, checkpoint.MOST_TIME_SHARE, os.fsync = 0, 1e9, lambda _: time.sleep(0.3)
command.main({[*words, "out=a"]})
"""
    process = subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path, stderr=subprocess.PIPE, text=True)
    while not (tmp_path / "a/checkpoint.npz").exists():
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.05)
    process.send_signal(stop)
    assert "Traceback" not in process.communicate()[1]
    assert process.returncode != 0 and not (tmp_path / "a/summary.json").exists()
    resumed = command(*words, "out=a", "resume=true").summary
    assert resumed["resumed"] > 0 and numbers(resumed) == numbers(command(*words).summary)


def test_a_table_that_only_the_model_names_counts_as_part_of_the_study(command, tmp_path):
    (folder := tmp_path / "models").mkdir()
    (folder / "m.yaml").write_text(
        "states: {x: 0}\ninputs: {rain: {file: rain.csv}}\nequations: {x: rain}\ntime: {end: 2}\nparams: {k: 1}"
    )
    (folder / "rain.csv").write_text("day,rain\n0,1\n2,3\n")
    words = ("model=models/m.yaml", "figures=false", "out=a")
    assert command(*words).summary["final"]["x"] == pytest.approx(4)
    assert command("a/study.yaml").summary["final"]["x"] == pytest.approx(4)
    (folder / "rain.csv").write_text("day,rain\n0,1\n2,5\n")
    assert "had another inputs" in command(*words, "resume=true").stderr
