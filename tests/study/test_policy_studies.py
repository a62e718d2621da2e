"""Inputs in files, scenarios, dates and the start time, as a whole study meets them."""

import datetime
import re
from pathlib import Path

import pytest

import ensemble
from ensemble.errors import InputError
from ensemble.files.yaml_file import dump_yaml
from ensemble.study import schema
from ensemble.study.study import Study
from tests.evaluation.policy_reference import solve, time_closed

SUM = {"params": {"k": 1}, "states": {"x": 0}, "equations": {"x": "k"}, "time": {"end": 10}}
IN_PYTHON = """from ensemble import define_model

@define_model(params={}, states={"x": 0}, inputs={"k": "k.csv"}, time={"end": 10})
def model(t, y, p):
    return [p.k]
"""


def write(path, content):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(content if isinstance(content, str) else dump_yaml(content))


def constant(value):
    return f"day,k\n0,{value}\n"


@pytest.mark.parametrize("name", ["model.yaml", "model.py"])
def test_a_models_table_lies_beside_it_and_belongs_to_the_run(command, name):
    write(f"models/{name}", IN_PYTHON if name.endswith("py") else SUM | {"inputs": {"k": {"file": "k.csv"}}})
    write("models/k.csv", constant(2))
    write("k.csv", constant(7))
    first = command(f"model=models/{name}", "figures=false")
    again = command(str(first.folder / "study.yaml"))
    assert [first.summary["final"]["x"], again.summary["final"]["x"]] == pytest.approx([20, 20])
    write("models/k.csv", constant(3))
    assert command(f"model=models/{name}", "figures=false").summary["fingerprint"] != first.summary["fingerprint"]


def test_scenarios_replace_tables_and_values_alike(command):
    scenarios = {"study": {}, "table": {"inputs": {"k": "other.csv"}}, "value": {"params": {"k": 5}}}
    write("a/study.yaml", {"model": SUM, "inputs": {"k": "k.csv"}, "scenarios": scenarios, "figures": False})
    write("a/k.csv", constant(2))
    write("a/other.csv", constant(3))
    assert [run["final"]["x"] for run in command("a/study.yaml").summary["runs"]] == pytest.approx([20, 30, 50])
    result = ensemble.simulate(SUM, params={"k": 4}, scenarios={"table": {"inputs": {"k": "a/k.csv"}}})
    assert result.summary["final"]["x"] == pytest.approx(20)


def test_a_scenario_holds_still_a_name_that_only_a_table_declares():
    keys = {"inputs": {"m": {"times": [0, 10], "values": [0, 1]}}, "params": {"k": "2 * m"}}
    result = ensemble.simulate(SUM, scenarios={"study": {}, "still": {"params": {"m": 3}}}, **keys)
    assert [run["final"]["x"] for run in result.summary["runs"]] == pytest.approx([10, 60])


STEP = {"times": ["2020-03-01", "2020-03-06"], "values": [0, 1], "between": "step"}
COUNTS = {"values": [["date", "x"], ["2020-03-04", 0], ["2020-03-06", 0], ["2020-03-09", 3]]}


@pytest.mark.parametrize("keys", [{"model": SUM, "inputs": {"k": STEP}}, {"model": SUM | {"inputs": {"k": STEP}}}])
def test_dated_inputs_share_time_zero_with_the_data_in_every_task(keys):
    for task in ("simulate", "local"):
        study = Study.read({**keys, "task": task, "data": COUNTS})
        repeated = Study.read({key: value for key, value in study.settings.items() if key != "data"})
        assert study.scenario.inputs[0].times == repeated.scenario.inputs[0].times == (-3, 2)


def test_a_scenarios_table_shares_it_too_and_another_start_gets_a_warning():
    later = STEP | {"times": ["2020-03-05", "2020-03-08"]}
    result = ensemble.simulate(SUM, inputs={"k": STEP}, data=COUNTS, scenarios={"a": {}, "b": {"inputs": {"k": later}}})
    assert result.summary["errors"]["x"]["rmse"] == pytest.approx(0, abs=1e-9)
    assert [run["final"]["x"] for run in result.summary["runs"]] == pytest.approx([8, 6])
    (warning,) = ensemble.simulate(SUM, inputs={"k": STEP | {"start": "2020-03-01"}}, data=COUNTS).warnings
    assert "acts 3 days late" in warning


def test_a_file_with_a_date_format_takes_the_datas_start(tmp_path):
    write(tmp_path / "k.csv", "date,k\n01|03|20,0\n06|03|20,1\n")
    table = {"file": str(tmp_path / "k.csv"), "time": "date", "date_format": "%d|%m|%y"}
    (found,) = Study.read({"model": SUM, "inputs": {"k": table}, "data": COUNTS}).scenario.inputs
    assert (found.times, found.start) == ((-3, 2), datetime.date(2020, 3, 4))


@pytest.mark.parametrize(
    ("start", "kind", "values", "points", "left_out"),
    [
        (3, "level", [9, 9, 1, 3, 5], 3, ["2 observation(s) from before time.start = 3"]),
        (3, "incidence", [9, 9, 9, 2, 2], 2, ["2 observation(s)", "counts time before t = 3"]),
        (3, "cumulative", [0, 0, 50, 52, 54], 2, ["2 observation(s)"]),
        (-2, "incidence", [2, 2, 2, 2, 2], 5, []),
    ],
)
def test_observations_before_the_start_are_left_out(start, kind, values, points, left_out):
    data = {"values": [["day", "x"], *zip(range(0, 10, 2), values, strict=True)]}
    result = ensemble.simulate(SUM, time={"start": start}, data=data, observe={"x": {"model": "x", "kind": kind}})
    assert (result.summary["errors"]["x"]["points"], len(result.warnings)) == (points, len(left_out))
    assert result.summary["errors"]["x"]["rmse"] == pytest.approx(0, abs=1e-9)
    assert all(words in warning for words, warning in zip(left_out, result.warnings, strict=True))


def test_data_that_end_at_the_start_are_refused():
    with pytest.raises(InputError, match=r"every observation is at t = 5\. Give an earlier time\.start"):
        ensemble.simulate(SUM, time={"start": 5}, data=COUNTS)


@pytest.mark.exhaustive
def test_a_fit_from_a_later_start_finds_a_value_of_a_table():
    data = {"values": [["day", "x"], *([day, max(day - 4, 0) + 2 * max(day - 7, 0)] for day in range(11))]}
    keys = {"define": {"late": 2}, "inputs": {"k": {"times": [0, 7], "values": [1, "late"], "between": "step"}}}
    observe = {"x": {"model": "x", "sd": 0.1}}
    result = ensemble.fit(SUM, time={"start": 4}, data=data, observe=observe, uncertain={"late": [1, 5]}, n=64, **keys)
    assert result.summary["fit"]["estimate"]["late"] == pytest.approx(3, abs=1e-3)


def test_the_page_shows_the_policy_briefly_and_an_undefined_first_in_words(command):
    policy = [{"param": "k", "when": "x > 4", "until": "x < 1", "factor": 0.5}]
    policy += [{"move": 0.25, "from": "x", "start": 1, "every": 3}]
    policy += [{"param": "k", "start": n, "end": n + 0.5, "factor": 1} for n in range(300)]
    keys = {"inputs": {"k": STEP}, "interventions": policy, "outputs": {"day": "first(x > 99)"}, "figures": False}
    write("study.yaml", {"model": SUM, **keys})
    finished = command("study.yaml")
    assert finished.summary["outputs"] == {"day": None}
    assert any("day is undefined, since its condition never holds" in text for text in finished.summary["warnings"])
    text = re.sub(r"(<[^>]*>|\s)+", " ", (finished.folder / "report.html").read_text())
    for words in (
        "x &gt; 4",
        "The first 20 of 301",
        "Moves people from to start every",
        "0 to 5 days since 2020-03-01",
    ):
        assert words in text


def last_run(name):
    keys = schema.read_study(schema.EXPERIMENTS[name])
    return getattr(ensemble, keys.pop("task"))(**keys).summary["runs"][-1]["outputs"]


@pytest.mark.exhaustive
def test_a_table_outranks_a_models_default_spread_and_a_threshold_has_an_index():
    summary = ensemble.sobol(
        "sir",
        inputs={"mobility": {"times": [0, 50], "values": [1, 0.8]}},
        params={"beta": "0.3 * mobility"},
        define={"high": 1},
        amend={"uncertain": {"high": [1e3, 1e5], "gamma": [0.1, 0.100001]}},
        interventions=[{"param": "beta", "when": "I > high", "value": 0}],
        outputs={"peak": "max(I)"},
        n=256,
    ).summary
    assert summary["sobol"]["peak"]["ST"] == pytest.approx({"high": 1, "gamma": 0}, abs=0.03)


def test_the_shipped_lockdown():
    def rates(t, y, closed):
        new = (0.06 if closed else 0.3) * y[0] * y[1] / 1e6
        return [-new, new - 0.1 * y[1], 0.002 * y[1] - y[2] / 8]

    y, turns = solve(rates, [1e6 - 10, 10, 0], 500, 600, 200, row=2)
    found = last_run("lockdown_on_and_off")
    assert [found["cases"], found["days_closed"]] == pytest.approx([1e6 - 10 - y[0], time_closed(turns, 500)], 1e-5)
    assert len(turns) == 6


@pytest.mark.exhaustive
def test_the_shipped_pulse_vaccination():
    def rates(t, y, _):
        new = (520 * y[1] + 1e-6) * y[0]
        return [(1 - y[0]) / 70 - new, new - (365 / 7 + 1 / 70) * y[1], new]

    y, _ = solve(rates, [0.1, 2e-4, 0], 30, jumps=[(t, lambda y: y * [0.7, 1, 1]) for t in range(5, 30, 2)])
    assert last_run("pulse_vaccination")["cases"] == pytest.approx(y[2], rel=1e-5)
