"""A real scheduler and real workers, on loopback."""

import json
import os
import socket
import subprocess
import sys
import threading
import time

import psutil
import pytest
from distributed import Client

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
def scheduler(tmp_path_factory):
    """Its address, a client that watches it, and its two workers' processes, in a folder with no model in it."""
    folder = tmp_path_factory.mktemp("elsewhere")

    def start(*words):
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        shared = [
            "--host",
            "127.0.0.1",
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
            "--scheduler-file",
            "at.json",
        ]
        return subprocess.Popen([sys.executable, "-m", "dask", *words, *shared], cwd=folder, **quiet)

    processes = [
        start("scheduler", "--port", "0"),
        *(start("worker", "--nthreads", "1", "--no-nanny") for _ in range(2)),
    ]
    try:
        with Client(scheduler_file=folder / "at.json", timeout=120, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
            yield json.loads((folder / "at.json").read_text())["address"], client, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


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


def test_a_local_cluster_listens_on_loopback_alone():
    with Cluster("local", 2) as cluster:
        assert list(cluster.map(abs, range(0, -500, -1), 500)) == list(range(500))  # in order, many to a task
        processes = [psutil.Process(os.getpid()), *psutil.Process().children(recursive=True)]
        listening = {
            link.laddr.ip for process in processes for link in process.net_connections() if link.status == "LISTEN"
        }
    assert listening == {"127.0.0.1"}


def test_an_unreachable_scheduler_is_a_clear_error(command):
    with socket.socket() as deaf:  # bound but not listening, so the port is ours and refuses
        deaf.bind(("127.0.0.1", 0))
        run = command("model=sir", "task=ensemble", f"cluster=tcp://127.0.0.1:{deaf.getsockname()[1]}")
    assert (run.status, "no Dask scheduler answers" in run.stderr) == (2, True)
