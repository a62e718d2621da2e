import dataclasses
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from benchmarks import __main__ as command_line
from benchmarks import kernel, measure, own_model, study
from benchmarks.measure import Effort
from benchmarks.peers import CONTENDERS, OURS
from benchmarks.race import Race
from benchmarks.results import Findings, Measure
from benchmarks.workloads import WORKLOADS, Workload

QUICK = Effort(quick=True, repeats=1)
# x = exp(-a t), y = (x - exp(-b t)) a / (b - a), and z = sin(t) exp(-x).
CHAIN = {
    "params": {"a": 0.5, "b": 1.5},
    "states": {"x": 1, "y": 0, "z": 0},
    "equations": {"x": "-a * x", "y": "a * x - b * y", "z": "(cos(t) + a * x * sin(t)) * exp(-x)"},
    "time": {"end": 5, "dt": 0.05},
    "uncertain": {"a": [0.3, 0.7], "b": [1, 2]},
}


@pytest.fixture(scope="module")
def chain():
    return Race(Workload("chain", CHAIN, {}, "y", "z"), QUICK)


def closed_form(a, b):
    return np.array([(a / b) ** (b / (b - a)), np.sin(5) * np.exp(-np.exp(-5 * a))])


def test_the_reference_is_the_closed_form(chain):
    np.testing.assert_allclose(chain.reference.outputs, closed_form(*chain.reference.draws), rtol=1e-10)


@pytest.mark.parametrize("name", ["c", "heyoka", "numba", "numba_lanes", "vmap_threads", "diffrax", "scipy"])
def test_a_peer_gives_the_closed_form_at_about_our_error(chain, name):
    standings = chain.run([name])
    if name in standings.skipped and any(word in standings.skipped[name] for word in ("installed", "compiler")):
        pytest.skip(standings.skipped[name])
    assert not standings.failed and not standings.skipped
    entry = standings.entries[name]
    assert max(entry.errors) <= 2 * max(standings.entries[OURS].errors)
    draws = chain.pool[:, :37]  # not a whole batch
    np.testing.assert_allclose(CONTENDERS[name].build(chain.problem, entry.setting)(draws), closed_form(*draws), 1e-5)


@pytest.mark.parametrize("name", WORKLOADS)
def test_the_peers_equations_are_those_of_our_model(name):
    assert max(Race(WORKLOADS[name], QUICK).run([]).entries[OURS].errors) < 1e-6


def test_a_missing_peer_is_skipped_and_a_broken_one_loses_no_other(chain, monkeypatch):
    monkeypatch.setitem(CONTENDERS, "heyoka", dataclasses.replace(CONTENDERS["heyoka"], needs="absent_library"))
    monkeypatch.setitem(CONTENDERS, "vmap", dataclasses.replace(CONTENDERS["vmap"], options={"no_such_option": 1}))
    findings = kernel.report(chain.problem.workload, 5, chain.run(["heyoka", "vmap", "scipy"]), "speed", targets=True)
    assert findings.skipped == ["heyoka, batch mode: absent_library is not installed."]
    assert len(findings.failed) == 1 and "no_such_option" in findings.failed[0]
    assert list(findings.data["contenders"]) == [OURS, "scipy"]


def test_peers_are_skipped_for_a_model_that_switches():
    model = CHAIN | {"equations": CHAIN["equations"] | {"x": "-a * x * (t < 2)"}}
    assert "switches" in Race(Workload("switch", model, {}, "y", "x"), QUICK).run(["scipy"]).skipped["scipy"]


def test_timings_take_turns_and_the_shortest_counts(monkeypatch):
    order, clock = [], iter([3.0, 5.0, 4.0, 2.0])
    monkeypatch.setattr(measure, "seconds", lambda work: work() or next(clock))
    assert measure.best_times({name: lambda name=name: order.append(name) for name in "ab"}, 2) == {"a": 3, "b": 2}
    assert order == list("abab")


def test_a_failed_item_loses_no_other(tmp_path, monkeypatch, capsys):
    def broken(effort):
        raise RuntimeError("out of luck")

    def sound(effort):
        return Findings([Measure("fast", 3.0, at_least=2), Measure("small", 3.0, at_most=2)])

    monkeypatch.setattr(study, "ITEMS", (broken, sound))
    monkeypatch.setattr(command_line, "isolated", lambda function: function())
    assert command_line.main(["study", "--out", str(tmp_path)]) == 1
    items = json.loads((tmp_path / "results.json").read_text())["items"]
    assert items["broken"]["failed"] == ["RuntimeError: out of luck"]
    assert [found["value"] for found in items["sound"]["measures"]] == [3, 3]
    lines = capsys.readouterr().out.splitlines()
    assert [line.split("|")[-2].strip() for line in lines if "| times" in line] == ["met", "MISSED"]


@pytest.mark.parametrize(
    ("words", "message"),
    [(["kernal"], "kernel"), (["--peers", "nuba"], "numba"), (["--dt", "1"], "--model"), (["--repeats", "0"], "1 or")],
)
def test_bad_input_is_refused(words, message, capsys):
    assert command_line.main(words) == 2
    assert message in capsys.readouterr().err


def test_a_model_without_uncertain_values_varies_its_numbers():
    model = CHAIN | {"params": {"a": 0.5, "b": "3 * a", "off": 0}, "uncertain": {}}
    assert list(own_model.read_workload(model, None, None, None, None).keys["uncertain"]) == ["a"]


def test_a_users_model_from_the_command_line(tmp_path):
    (model := tmp_path / "chain.yaml").write_text(json.dumps(CHAIN))
    words = ["--model", model, "--peak", "y", "--peers", "scipy", "--quick", "--out", tmp_path]
    subprocess.run([sys.executable, "-m", "benchmarks", *words], cwd=Path(__file__).parents[2], check=True)
    results = json.loads((tmp_path / "results.json").read_text())
    assert results["machine"]["versions"]["numpy"] == np.__version__
    found = results["items"]["model"]
    assert [size for size, _ in found["throughput"][OURS]][:1] == [1]
    (rough, _), (fine, _) = found["work_precision"][OURS]
    assert rough / fine == pytest.approx(16, rel=0.5)
    assert 50 < found["contenders"][OURS]["peak_megabytes"] < 2000
    assert {path.stem for path in tmp_path.glob("*.png")} == {"speed", "throughput", "work_precision"}
