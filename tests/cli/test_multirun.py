import csv
import os
import subprocess
import sys

import pytest

from ensemble.solve.backends import backend

PINNED = """
import os, time, pathlib, ensemble
with pathlib.Path(__file__).with_name("cores").open("a") as log:
    print(*os.sched_getaffinity(0), file=log)

@ensemble.define_model(params={"k": 1}, states={"x": 1}, time={"end": 1}, outputs={"x": "final(x)"})
def model(t, y, p):
    return [-p.k]
"""


def jobs(folder):
    with (folder / "jobs.csv").open() as file:
        return list(csv.DictReader(file))


def test_a_failed_job_loses_no_other(command):
    run = command("-m", "model=sir", "task=r0", "params.gamma=-1,0.1,-2")
    assert run.status != 0
    assert [(job["params.gamma"], job["status"]) for job in jobs(run.folder)] == [
        ("-1.0", "bad input"),
        ("0.1", "done"),
        ("-2.0", "bad input"),
    ]
    assert float(jobs(run.folder)[1]["R0"]) == pytest.approx(3)
    assert (run.folder / "1/summary.json").exists() and (run.folder / "jobs.png").exists()
    assert "bad input" in run.stdout


def test_commas_and_hydras_functions_sweep_and_jobs_compile_once(command):
    words = ("-m", "model=sir", "figures=false", "outputs.x=at(S,0)+beta")
    command(*words, "params.beta=0.2,0.3")
    compiled = backend.compile_kernel.cache_info().misses
    run = command(*words, "params.beta=range(1,3)", "initial.I=2*(1+1),6")
    assert backend.compile_kernel.cache_info().misses == compiled
    assert [float(job["outputs.x"]) for job in jobs(run.folder)] == [999_997, 999_995, 999_998, 999_996]
    assert run.summary["swept"] == ["params.beta", "initial.I"]


def test_a_multirun_is_not_overwritten_and_can_be_resumed(command):
    words = ("-m", "model=sir,seir", "figures=false", "out=a")
    first = jobs(command(*words).folder)
    assert command(*words).status == 2
    again = command(*words, "resume=true")
    assert (again.status, again.stderr.count("finished already"), jobs(again.folder)) == (0, 2, first)


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="needs processor affinity")
@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
@pytest.mark.exhaustive
def test_parallel_jobs_share_the_cores(launcher, tmp_path):
    (tmp_path / "m.py").write_text(PINNED)
    (tmp_path / "s.yaml").write_text("model: m.py\nfigures: false")
    code = f"""
import os, ensemble.cli.command
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
ensemble.cli.command.main(["s.yaml", "-m", "hydra/launcher={launcher}", "params.k=0.5,2,1/0", "out=a"])
"""
    run = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 2, run.stderr
    assert [job["outputs.x"] and round(float(job["outputs.x"]), 9) for job in jobs(tmp_path / "a")] == [0.5, -1, ""]
    assert {len(line.split()) for line in (tmp_path / "cores").read_text().splitlines()} == {1}


def test_local_jobs_are_compared_by_their_elasticities(command):
    run = command("-m", "model=sir", "task=local", "figures=false", "params.beta=0.2,0.4")
    assert ".elasticity." in list(jobs(run.folder)[0])[3]
