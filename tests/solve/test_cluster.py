"""A real scheduler and real workers, on loopback."""

import json
import os
import shutil
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import psutil
import pytest
from dask import config
from distributed import Client, LocalCluster, Security

import ensemble
from ensemble.solve import cluster as cluster_module
from ensemble.solve.cluster import Cluster

MODEL = """
import ensemble, contacts
@ensemble.define_model(params={"beta": 0.3, "gamma": 0.1}, states={"S": 0.99, "I": 0.01}, time={"end": 100, "dt": 0.25},
                       uncertain={"beta": [0.2, 0.4], "gamma": [0.05, 0.1]}, outputs={"peak": "max(I)"})
def model(t, y, p):
    new = contacts.force(p.beta, y.I) * y.S
    return [-new, new - p.gamma * y.I]
"""


def numbers(value):
    return [number for item in value.values() for number in numbers(item)] if isinstance(value, dict) else [value]


@pytest.fixture
def dask(tmp_path_factory):
    """Starts a scheduler or a worker, in a folder with no model in it. `dask.file` is the scheduler's file."""
    folder, processes = tmp_path_factory.mktemp("elsewhere"), []

    def start(kind, *words, cwd=folder):
        own = ["--port", "0"] if kind == "scheduler" else ["--nthreads", "1", "--no-nanny"]
        shared = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [sys.executable, "-m", "dask", kind, *own, *shared, "--scheduler-file", str(start.file), *words]
        processes.append(subprocess.Popen(command, cwd=cwd, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL))
        return processes[-1]

    start.file = folder / "at.json"
    yield start
    for process in processes:
        process.kill()
        process.wait()


def watching(dask, workers):
    client = Client(scheduler_file=dask.file, timeout=120, set_as_default=False)
    client.wait_for_workers(workers, timeout=120)
    return client


@pytest.fixture
def scheduler(dask):
    """Its address, a client that watches it, and its two workers' processes."""
    dask("scheduler")
    workers = [dask("worker") for _ in range(2)]
    with watching(dask, 2) as client:
        yield json.loads(dask.file.read_text())["address"], client, workers


@pytest.mark.exhaustive
def test_workers_without_the_model_agree_with_one_process_though_one_is_killed(command, scheduler, tmp_path):
    address, client, workers = scheduler
    (tmp_path / "m.py").write_text(MODEL)
    (tmp_path / "contacts.py").write_text("def force(beta, infectious): return beta * infectious")
    words = ("model=m.py", "figures=false", "task=sobol", "n=524288")
    alone, shared = command(*words).summary, command(*words, f"cluster={address}").summary
    assert shared["cluster_workers"] == 2
    assert numbers(shared["sobol"]) == pytest.approx(numbers(alone["sobol"]), abs=1e-12)

    def kill_a_busy_worker():
        deadline = time.monotonic() + 60
        while not all(client.processing().values()) and time.monotonic() < deadline:
            time.sleep(0.01)
        workers[0].kill()

    words = ("model=m.py", "figures=false", "task=ensemble", "n=3e6")
    (killer := threading.Thread(target=kill_a_busy_worker)).start()
    survived = command(*words, f"cluster={address}").summary
    assert workers[0].poll() is not None
    killer.join()
    assert numbers(survived["outputs"]) == pytest.approx(numbers(command(*words).summary["outputs"]), rel=1e-12)


@pytest.mark.exhaustive
def test_a_local_cluster_listens_on_loopback_alone():
    with Cluster("local", 2) as cluster:
        assert list(cluster.map(abs, range(0, -500, -1), 500)) == list(range(500))  # in order, many to a task
        processes = [psutil.Process(os.getpid()), *psutil.Process().children(recursive=True)]
        listening = {
            link.laddr.ip for process in processes for link in process.net_connections() if link.status == "LISTEN"
        }
    assert listening == {"127.0.0.1"}


@pytest.mark.exhaustive
def test_an_unreachable_scheduler_is_a_clear_error(command):
    with socket.socket() as deaf:  # bound but not listening, so the port is ours and refuses
        deaf.bind(("127.0.0.1", 0))
        run = command("model=sir", "task=ensemble", f"cluster=tcp://127.0.0.1:{deaf.getsockname()[1]}")
    assert (run.status, "no Dask scheduler answers" in run.stderr) == (2, True)


@pytest.mark.exhaustive
def test_a_worker_with_other_source_is_refused(command, dask, tmp_path):
    other = tmp_path / "other/ensemble"
    shutil.copytree(Path(ensemble.__file__).parent, other)
    (other / "solve/runner.py").write_text((other / "solve/runner.py").read_text().replace("2**15", "2**14"))
    dask("scheduler"), dask("worker", cwd=other.parent)
    with watching(dask, 1) as client:
        words = ("model=sir", "task=ensemble", "n=2e5", f"cluster={dask.file}")
        run = command(*words)
        assert (run.status, "Install the same release" in run.stderr, run.folder.exists()) == (2, True, False)
        client.run(lambda: delattr(sys.modules["ensemble.solve.cluster"], "release"))  # as in the first release
        assert "has ensemble 0.1.0, and" in command(*words).stderr


def test_workers_that_join_late_get_their_share_of_tasks(monkeypatch):
    monkeypatch.setattr(cluster_module, "_COUNT_SECONDS", 0)
    monkeypatch.setattr(cluster_module, "TASK_BYTES", 8)  # one item to a task
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp", "processes": False}
    started = []
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **local) as pool,
        Cluster(pool.scheduler_address, 1) as cluster,
    ):
        results = cluster.map(abs, (started.append(item) or item for item in range(100)), 100)
        assert (next(results), len(started)) == (0, 5)
        pool.scale(6)
        cluster.client.wait_for_workers(6, timeout=120)
        assert (next(results), len(started)) == (1, 2 + 4 * 6)
        assert list(results) == list(range(2, 100))


@pytest.mark.parametrize(
    ("settings", "message"),
    [({}, "needs Dask's TLS settings"), ({"ca-file": "none.pem", "client.cert": "none.pem"}, "cannot use Dask's TLS")],
)
def test_tls_without_its_settings_is_a_clear_error(command, settings, message):
    with socket.socket() as deaf, config.set({f"distributed.comm.tls.{key}": v for key, v in settings.items()}):
        deaf.bind(("127.0.0.1", 0))
        run = command("model=sir", "task=ensemble", f"cluster=tls://127.0.0.1:{deaf.getsockname()[1]}")
    assert (run.status, message in run.stderr) == (2, True)


def test_a_scheduler_file_and_tls_settings_reach_a_secured_cluster(command, tmp_path):
    security = Security.temporary()
    for name in ("ca_file", "client_cert", "client_key"):
        (tmp_path / name).write_text(getattr(security, f"tls_{name}"))
    files = {"ca-file": "ca_file", "client.cert": "client_cert", "client.key": "client_key"}
    words = ("model=sir", "task=ensemble", "n=1e5", "figures=false")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tls", "processes": False}
    with (
        LocalCluster(n_workers=1, security=security, scheduler_kwargs={"scheduler_file": "at.json"}, **local),
        config.set({f"distributed.comm.tls.{key}": str(tmp_path / name) for key, name in files.items()}),
    ):
        assert json.loads((tmp_path / "at.json").read_text())["address"].startswith("tls://")
        secured = command(*words, "cluster=at.json").summary
    assert (secured["cluster_workers"], secured["outputs"]) == (1, command(*words).summary["outputs"])
    assert "is missing" in command(*words, "cluster=none.json").stderr


@pytest.mark.exhaustive
def test_a_script_without_a_main_guard_is_told_so(tmp_path):
    (tmp_path / "script.py").write_text("import ensemble\nensemble.ensemble('sir', cluster='local', workers=1)")
    run = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert '__name__ == "__main__"' in run.stderr.splitlines()[-1]
    assert run.stderr.count("Traceback") == 1
