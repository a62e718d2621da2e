"""A run replaces only what a run wrote and it does not read, and replaces it whole or not at all."""

import errno
import itertools
import json
import os
import shutil
from pathlib import Path

import pytest

from ensemble.study import swap
from ensemble.study.folder import claimed

QUICK = ("model=sir", "figures=false")
SEVERAL = ("-m", *QUICK, "out=a")
RELEASED = Path(__file__).parents[1] / "release/stored"
CASES = "day,I\n1,12\n2,15\n3,18\n"


def files(folder):
    return {path.relative_to(folder).as_posix(): path.is_dir() or path.read_bytes() for path in Path(folder).rglob("*")}


def write(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text)


@pytest.fixture
def refused(command):
    def check(message, *words):
        before = files("a")
        run = command(*words)
        assert (run.status, message in run.stderr, files("a")) == (2, True, before), run.stderr

    return check


@pytest.mark.parametrize("name", ["study.yaml", "summary.json", "results.nc", "report.html", "checkpoint.npz"])
def test_a_users_file_with_one_of_our_fixed_names_is_refused(refused, name):
    write(f"a/{name}", '{"files": ["study.yaml"]}')
    write(f"a/0/{name}", "mine")
    refused(f"{name}, which ensemble did not write", *QUICK, "out=a", "overwrite=true")
    refused("which ensemble did not write", *SEVERAL, "seed=1,2", "overwrite=true")


def test_a_table_or_figure_gives_way_to_a_users_file(command):
    write("a/observations.csv", CASES)
    write("a/time_courses.png", "mine")
    for _ in range(2):
        summary = command("model=sir", "data=a/observations.csv", "out=a", "overwrite=true").summary
        assert {"observations_2.csv", "time_courses_2.png"} <= {*summary["files"]}
        assert files("a").keys() == {*summary["files"], "summary.json", "observations.csv", "time_courses.png"}
        assert (files("a")["observations.csv"], files("a")["time_courses.png"]) == (CASES.encode(), b"mine")
        assert any("this run's is observations_2.csv" in warning for warning in summary["warnings"])


def test_a_file_that_the_run_reads_is_not_replaced(command, refused):
    shutil.copytree(RELEASED / "fit", "a")
    os.symlink("a/results.nc", "link.nc")
    again = (str(RELEASED / "outbreak.yaml"), "out=a", "overwrite=true")
    for draws in ("draws=a/results.nc", "draws=link.nc", "draws={file:a/fit.csv}"):
        refused("the run reads", *again, "task=ensemble", draws)
    refused("the run reads", *again, "task=ensemble", "-m", "draws=other.csv,a/results.nc")
    refused("the run reads", *again, "data=a/observations.csv")
    write(
        "m.py",
        "import ensemble\nrows = len(open('a/fit.csv').readlines())\n"
        "model = ensemble.define_model(params={'k': rows}, states={'x': 1})(lambda t, y, p: [-p.k])",
    )
    refused("fit.csv, and would replace it", "model=m.py", "time.end=1", "out=a", "overwrite=true")


def test_a_folder_is_rerun_from_its_own_study_and_an_edit_is_kept(command):
    first = command(*QUICK, "out=a").summary
    again = command("a/study.yaml", "out=a", "overwrite=true").summary
    assert (again["final"], again["warnings"], again["files"]) == (first["final"], [], first["files"])
    edited = "# my notes\n" + Path("a/study.yaml").read_text()
    write("a/study.yaml", edited)
    assert command("a/study.yaml", "out=a", "overwrite=true").summary["warnings"] == [
        "study.yaml had been edited, so it is kept as study_edited.yaml."
    ]
    assert Path("a/study_edited.yaml").read_text() == edited


@pytest.mark.parametrize("old", ["fit", "multirun", "killed_ensemble"])
@pytest.mark.parametrize("words", [(), ("-m", "seed=1")], ids=["single", "multirun"])
def test_the_first_releases_folders_are_overwritten_whole(command, old, words):
    shutil.copytree(RELEASED / old, "a")
    run = command(*QUICK, *words, "out=a", "overwrite=true")
    assert (run.status, "warning" in run.stderr) == (0, False)
    assert files("a").keys() == files(command(*QUICK, *words).folder).keys()


def test_an_edited_study_of_the_first_release_is_kept(command):
    shutil.copytree(RELEASED / "fit", "a")
    write("a/study.yaml", "model: sir  # mine")
    assert command("a/study.yaml", "figures=false", "out=a", "overwrite=true").status == 0
    assert files("a")["study_edited.yaml"] == b"model: sir  # mine"


@pytest.mark.exhaustive
def test_a_refused_multirun_changes_nothing(command, refused):
    write("a/jobs.csv", "mine")
    write("a/summary.json", "{}")
    refused("holds results", *SEVERAL, "seed=1,2", "resume=true")
    shutil.rmtree("a")
    assert command(*SEVERAL, "params.beta=0.2,0.3").status == 0
    for values, message in {
        "0.2,0.4,0.5": "had another params",
        "0.2": "more than 1",
        "0.2,1/0": "params.beta",
    }.items():
        refused(message, *SEVERAL, f"params.beta={values}", "resume=true")
    refused("left as it was", *SEVERAL, "params.bta=1,2", "overwrite=true")
    longer = command(*SEVERAL, "params.beta=0.2,0.3,0.4", "resume=true")
    assert (len(longer.summary["jobs"]), longer.stderr.count("finished already")) == (3, 2)


def test_overwriting_a_multirun_removes_its_old_jobs_and_nothing_else(command):
    command(*SEVERAL, "params.beta=0.2,0.3,0.4,0.5")
    command(*QUICK, "out=a/2024")
    write("a/3/notes.txt", "mine")
    assert command(*SEVERAL, "params.beta=0.6,1/0", "overwrite=true").status == 2
    assert sorted(os.listdir("a")) == ["0", "2024", "3", "jobs.csv", "multirun.yaml", "summary.json"]
    assert (os.listdir("a/3"), "0.6" in Path("a/0/study.yaml").read_text()) == (["notes.txt"], True)
    assert Path("a/2024/summary.json").exists()


@pytest.mark.parametrize("words", [(*QUICK, "out=a"), (*SEVERAL, "seed=1,2")], ids=["single", "multirun"])
def test_the_old_set_survives_a_file_that_cannot_be_replaced(command, monkeypatch, words):
    command(*words)
    before, replace = files("a"), os.replace

    def held_open(source, target):
        if Path(source).name == "states.csv" and ".unfinished" not in str(source):
            raise PermissionError(errno.EACCES, "Permission denied")
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", held_open)
        run = command(*words, "params.beta=0.5", "overwrite=true")
    assert (run.status, "states.csv (Permission denied)" in run.stderr) == (1, True)
    assert {name: content for name, content in files("a").items() if not name.startswith(".")} == before
    assert command(*words, "params.beta=0.5", "overwrite=true", "resume=true").status == 0
    assert files("a").keys() == before.keys() and files("a") != before


def test_a_swap_that_is_killed_at_any_move_is_undone_by_the_next_run(tmp_path, monkeypatch):
    moves = [("x", ".unfinished/old/x"), ("y", ".unfinished/old/y"), (".unfinished/x", "x"), (".unfinished/z", "z")]
    move, snapshots = swap._move, itertools.count()
    for name in ("x", "y", ".unfinished/x", ".unfinished/z"):
        write(tmp_path / "live" / name, name)

    def watched(source, target):
        move(source, target)
        shutil.copytree(tmp_path / "live", tmp_path / str(next(snapshots)))

    with monkeypatch.context() as patch:
        patch.setattr(swap, "_move", watched)
        swap.swap(tmp_path / "live", moves)
    for folder, kept in {**dict.fromkeys("0123", ("x", "y")), "live": (".unfinished/x", ".unfinished/z")}.items():
        with claimed(tmp_path / folder):
            pass
        assert files(tmp_path / folder) == {Path(name).name: name.encode() for name in kept}


@pytest.mark.parametrize("name", ["count", ".0.json", "jobs.csv", "summary.json"])
@pytest.mark.exhaustive
def test_a_multirun_on_a_full_disk_ends_in_a_message_and_resumes(command, monkeypatch, name):
    words, real_open = (*SEVERAL, "seed=1,2"), Path.open

    def filling(path, mode="r", *arguments, **options):
        if path.name == name and "w" in mode:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return real_open(path, mode, *arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", filling)
        run = command(*words)
    assert (run.status, "No space left" in run.stderr, "Traceback" in run.stderr) == (1, True, False)
    assert [job["status"] for job in command(*words, "resume=true").summary["jobs"]] == [0, 0]


def test_a_read_only_folder_is_one_line(tmp_path, monkeypatch, capsys):
    from ensemble.cli.command import main

    def read_only(path, mode=0):
        raise OSError(*(errno.EEXIST, "File exists") if os.path.exists(path) else (errno.EROFS, "Read-only"))

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "mkdir", read_only)
    for words in (["-m", "seed=1,2"], ["-m", "seed=1,2", "out=a"], []):
        with pytest.raises(SystemExit, match=r"^2$"):
            main([*QUICK, *words])
        lines = capsys.readouterr().err.splitlines()
        assert (len(lines), "cannot write to" in lines[0]) == (1, True), lines


def test_a_job_that_its_scheduler_requeues_carries_on(command, monkeypatch):
    from ensemble.cli import multirun
    from ensemble.study.checkpoint import Checkpoint

    run_job, save = multirun.run_job, Checkpoint.save

    def stopping(self, done, tally, now=False):
        save(self, done, tally, now=True)
        raise SystemExit  # as submitit's signal handler does

    def requeued(config):
        with monkeypatch.context() as patch, pytest.raises(SystemExit):
            patch.setattr(Checkpoint, "save", stopping)
            run_job(config)
        return run_job(config)

    monkeypatch.setattr(multirun, "run_job", requeued)
    assert command(*SEVERAL, "task=ensemble", "n=1e5").status == 0
    summary = json.loads(Path("a/0/summary.json").read_text())
    assert 0 < summary["resumed"] < summary["draws"]
