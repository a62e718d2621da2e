import dataclasses
import json
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from benchmarks import __main__ as command_line
from benchmarks import avx2, kernel, measure, own_model, policies, release
from benchmarks.calls import evaluation
from benchmarks.measure import Effort
from benchmarks.peers import CONTENDERS, OURS, RK4, ours
from benchmarks.peers.common import TOLERANCES
from benchmarks.race import Race
from benchmarks.results import Findings, Measure
from benchmarks.workloads import LOCKDOWN, STANDARD, STIFF, WORKLOADS, Trigger, Workload
from ensemble.model.graph.tracing import UnsupportedError
from ensemble.solve.backends import simd
from ensemble.solve.backends.backend import compile_kernel

EXHAUSTIVE = pytest.mark.exhaustive
QUICK = Effort(quick=True, repeats=1)
# x = exp(-a t), y = (x - exp(-b t)) a / (b - a), and z = sin(t) exp(-x).
CHAIN = {
    "params": {"a": 0.5, "b": 1.5},
    "states": {"x": 1, "y": 0, "z": 0},
    "equations": {"x": "-a * x", "y": "a * x - b * y", "z": "(cos(t) + a * x * sin(t)) * exp(-x)"},
    "time": {"end": 5, "dt": 0.05},
    "uncertain": {"a": [0.3, 0.7], "b": [1, 2]},
}
THERMOSTAT = {
    "params": {"a": 0.5},
    "states": {"x": 1},
    "equations": {"x": "a * x"},
    "time": {"end": 5},
    "uncertain": {"a": [0.3, 0.7]},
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
    assert max(entry.errors) <= 2 * standings.goal.error
    draws = chain.pool[:, :37]  # not a whole batch
    np.testing.assert_allclose(CONTENDERS[name].build(chain.problem, entry.setting)(draws), closed_form(*draws), 1e-5)


@pytest.mark.parametrize("name", WORKLOADS)
def test_the_peers_equations_are_those_of_our_model(name):
    assert Race(WORKLOADS[name], QUICK).goal.error < 1e-6


@pytest.mark.parametrize("name", STIFF)
def test_the_stiff_workloads_are_stiff_and_the_peers_have_their_equations(name):
    race = Race(STIFF[name], QUICK)
    assert ours.evaluate(race.problem, race.pool).attrs["method"] == "stiff"
    assert race.reference.errors(ours.build(race.problem)).max() < 1e-5


def test_ours_takes_the_loosest_rtol_that_is_as_accurate_as_rk4(chain):
    entries = chain.run([RK4]).entries
    assert max(entries[OURS].errors) <= max(entries[RK4].errors)
    assert entries[OURS].chosen["method"] != "rk4"
    looser = TOLERANCES[TOLERANCES.index(entries[OURS].setting["rtol"]) - 1]
    assert chain.reference.errors(ours.build(chain.problem, rtol=looser), chain.pool).max() > max(entries[RK4].errors)


@pytest.mark.parametrize("name", ["roadrunner", "roadrunner_final", pytest.param("kvaerno", marks=EXHAUSTIVE)])
def test_a_stiff_peer_gives_the_closed_form(name):
    race = Race(Workload("chain", CHAIN, {}, "y", "z", stiff=True), QUICK)
    np.testing.assert_allclose(race.reference.outputs, closed_form(*race.reference.draws), rtol=1e-9)
    draws, judged = race.pool[:, :37], CONTENDERS[name].judged
    np.testing.assert_allclose(at_its_goal(race, name)(draws)[judged], closed_form(*draws)[judged], 2e-5)


@pytest.mark.parametrize("name", ["heyoka_events", pytest.param("diffrax_events", marks=EXHAUSTIVE)])
def test_a_peers_events_give_the_closed_form(name):
    race = Race(Workload("thermostat", THERMOSTAT, {}, "x", "x", trigger=Trigger("a", -1, "x", 2, 1)), QUICK)

    def last(a):  # log(x) goes up and down between 0 and log(2)
        return 2 ** (1 - np.abs(5 * a / np.log(2) % 2 - 1))

    np.testing.assert_allclose(race.reference.outputs, [[2] * 4, last(race.reference.draws[0])], rtol=1e-9)
    np.testing.assert_allclose(at_its_goal(race, name)(race.pool[:, :37])[1], last(race.pool[0, :37]), 1e-4)


def test_the_lockdown_goes_on_and_off_in_most_draws():
    keys = {"interventions": [LOCKDOWN.trigger.intervention], "time": {"end": 200}}
    above = evaluation(LOCKDOWN, 64, over_time=["H"], **keys)()["H"].data > LOCKDOWN.trigger.high
    assert np.median((np.diff(above.astype(int)) == 1).sum(axis=1)) >= 3


@pytest.mark.filterwarnings("ignore")
def test_with_a_table_of_ones_the_tables_model_is_the_standard_one():
    plain, tabled = (evaluation(workload, 8)() for workload in (STANDARD, policies.with_mobility(np.ones(201))))
    np.testing.assert_allclose(tabled.to_array(), plain.to_array(), rtol=1e-10)


def at_its_goal(race, name):
    if not (contender := CONTENDERS[name]).installed:
        pytest.skip(f"{contender.needs} is not installed")
    with jax.enable_x64(True):
        return contender.build(race.problem, contender.settings(race.problem, race.goal_for(contender))[-1])


def test_cuda_joins_only_on_a_real_gpu(chain, monkeypatch):
    monkeypatch.setenv("ENSEMBLE_SIMULATE_GPU", "1")
    with pytest.raises(UnsupportedError, match="no GPU"):
        CONTENDERS["cuda"].settings(chain.problem, chain.goal)


@pytest.mark.skipif(not avx2.is_a_restriction(), reason="this processor has no AVX-512")
def test_with_avx2_our_code_has_no_wider_instruction(monkeypatch):
    import llvmlite.binding as llvm

    listings, emit_object = [], llvm.TargetMachine.emit_object

    def listed(machine, module):
        listings.append(machine.emit_assembly(module.clone()))
        return emit_object(machine, module)

    monkeypatch.setattr(llvm.TargetMachine, "emit_object", listed)
    compile_kernel.cache_clear()
    with avx2.only():
        assert Race(Workload("chain", CHAIN, {}, "y", "z"), QUICK).goal.error < 1e-6
    compile_kernel.cache_clear()
    assert "%ymm" in (code := "".join(listings))
    assert not re.search(r"%zmm|%k[0-7]|%ymm(1[6-9]|[23]\d)", code)
    assert simd.host().vector_bytes == 64


def test_without_the_history_the_release_is_skipped(monkeypatch):
    monkeypatch.setattr(release, "COMMIT", "0" * 40)
    assert "whole history" in release.commands(QUICK).skipped[0]


@EXHAUSTIVE
def test_the_release_runs_its_own_code():
    if not release.unpacked(release.COMMIT):
        pytest.skip("this clone lacks the history")
    assert [found.value > 0 for found in release.evaluations(QUICK).measures] == [True] * 3


def test_the_overview_has_a_column_for_each_race_and_marks_a_miss():
    def race(ratio):
        own = {"rate": 1234.0, "chosen": {"method": "taylor"}}
        return Findings(data={"contenders": {OURS: own, RK4: {"ratio": ratio, "target": 2.5}}})

    table = kernel.overview({"a": race(3.0), "broken": Findings(), "b": race(2.0)})
    assert table.columns == ["Contender", "`a`", "`b`"]
    assert table.rows[-1] == ("`rk4`", "3", "2 (misses 2.5)")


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

    monkeypatch.setattr(command_line, "sections", lambda peers: {"study": {"broken": broken, "sound": sound}})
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


@EXHAUSTIVE
def test_a_users_model_from_the_command_line(tmp_path):
    (model := tmp_path / "chain.yaml").write_text(json.dumps(CHAIN))
    words = ["--model", model, "--peak", "y", "--peers", "scipy", "--quick", "--out", tmp_path]
    subprocess.run([sys.executable, "-m", "benchmarks", *words], cwd=Path(__file__).parents[2], check=True)
    results = json.loads((tmp_path / "results.json").read_text())
    assert results["machine"]["versions"]["numpy"] == np.__version__
    found = results["items"]["model"]
    assert [size for size, _ in found["throughput"][OURS]][:1] == [1]
    for method in ("taylor", "runge_kutta", RK4, "stiff"):
        errors = [error for error, _ in found["work_precision"][method]]
        assert np.less(errors, [1e-3, 1e-6, 1e-11]).all()
    assert 50 < found["contenders"][OURS]["peak_megabytes"] < 2000
    assert {path.stem for path in tmp_path.glob("*.png")} == {"speed", "throughput", "work_precision"}
