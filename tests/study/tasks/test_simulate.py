import csv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import ensemble
from ensemble.errors import InputError, RunError

DECAY = {
    "params": {"k": 0.5, "source": 0},
    "states": {"x": 1, "y": "2 * x"},
    "equations": {"x": "source - k * x", "y": "-y"},
    "time": {"end": 2},
    "outputs": {"area": "integral(x)"},
}
SIS = {
    "params": {"beta": 0.5, "gamma": 1},
    "states": {"S": 9, "I": 1},
    "infected": ["I"],
    "flows": {
        "infection": {"from": "S", "to": "I", "rate": "beta * S * I"},
        "recovery": {"from": "I", "to": "S", "rate": "gamma * I"},
    },
    "time": {"end": 20},
}


def drawn(result, chart):
    figure = Figure(layout="constrained")
    result.charts[chart].draw(figure)
    return figure


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def equilibria_marked(axes):
    """Each mark's position, and whether it is filled."""
    marks = [line for line in axes.lines if line.get_marker() in ("s", "o", "D")]
    places = [np.ravel(line.get_data_3d() if axes.name == "3d" else line.get_data()) for line in marks]
    return {(*place.round(6), line.get_markerfacecolor() == "black") for place, line in zip(places, marks, strict=True)}


def test_one_run_has_no_extra_dimension():
    result = ensemble.simulate(DECAY)
    assert result.summary["final"] == pytest.approx({"x": np.exp(-1), "y": 2 * np.exp(-2)})
    assert result.summary["outputs"] == pytest.approx({"area": 2 * (1 - np.exp(-1))})
    assert "runs" not in result.summary
    assert result.data["x"].dims == ("time",)


@given(st.lists(st.floats(0.1, 3), min_size=1, max_size=3), st.lists(st.floats(0.1, 9), min_size=1, max_size=3))
def test_each_scenario_runs_from_each_start(rates, starts):
    scenarios = {f"case {index}": {"params": {"k": k}} for index, k in enumerate(rates)}
    result = ensemble.simulate(DECAY, scenarios=scenarios, starts=[{"x": x} for x in starts])
    data, runs = result.data, result.summary["runs"]
    exact = np.array(starts)[:, None] * np.exp(-np.multiply.outer(rates, data["time"].values))[:, None]
    assert data["x"].dims == ("scenario", "start", "time")
    assert data["x"].values == pytest.approx(exact, rel=1e-5)
    assert data["y"].values[0, :, 0] == pytest.approx(2 * np.array(starts))
    assert len(runs) == result.summary["draws"] == len(rates) * len(starts)
    for run in runs:
        own = data.sel(scenario=run["scenario"], start=run["start"])
        assert (run["final"]["x"], run["outputs"]["area"]) == (own["x"][-1], own["area"])
    assert result.summary["final"] == runs[0]["final"]


def test_a_scenario_merges_values_and_replaces_interventions():
    scenarios = {
        "as it is": None,
        "faster": {"params": {"k": 2}},
        "unchecked": {"interventions": [], "initial": {"x": 3}},
        "paused": {"interventions": [{"param": "k", "end": 0.5, "value": 0}]},
    }
    halved = [{"param": "k", "start": 1, "factor": 0.5}]
    result = ensemble.simulate(DECAY, params={"k": 1}, interventions=halved, scenarios=scenarios)
    assert result.data["x"][:, -1].values == pytest.approx(np.exp([-1.5, -3, -2, -1.5]) * [1, 1, 3, 1])


def test_a_value_that_every_run_overrides_gets_a_warning():
    result = ensemble.simulate(DECAY, params={"k": 3, "source": 1}, scenarios={"a": {"params": {"k": 1}}})
    assert [warning.split()[0] for warning in result.warnings] == ["params.k"]


def test_a_fault_of_one_run_names_it():
    scenarios = {"calm": {}, "fast": {"params": {"k": 6}}}
    (warning,) = ensemble.simulate(DECAY, scenarios=scenarios, time={"dt": 0.05, "save_every": 1}).warnings
    assert warning.startswith("fast: The step misses")
    with pytest.raises(RunError, match=r"^fast, start 1: .*time\.dt"):
        ensemble.simulate(DECAY, scenarios=scenarios, starts=[[1, 0]], time={"dt": 0.5, "save_every": 1})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"scenarios": ["a"]}, "scenarios: expected `name: value` pairs"),
        ({"scenarios": {"a": {"param": {}}}}, "scenarios.a: unknown key `param`. Did you mean `params`"),
        ({"scenarios": {"a": {"params": {"bta": 1}}}}, "scenarios.a: params.bta: .* Did you mean `beta`"),
        ({"scenarios": {"a": {"initial": 5}}, "starts": [{}]}, "scenarios.a: initial: expected"),
        ({"scenarios": {"a": {"initial": {"I": 1}}}, "starts": [{"I": 2}]}, "scenarios.a: `starts` also sets I"),
        ({"starts": [1, 2, 3]}, r"starts \(number 1\): .* a list of 3 values for S, I, R"),
        ({"starts": [{"I": 1}, {"I": -1}]}, r"starts \(number 2\): initial.I: .* negative"),
        ({"starts": [{}] * 201}, "limit of 200"),
        ({"phase": "S"}, "two or three different axes"),
        ({"phase": ["S", "S"]}, "two or three different axes"),
        ({"phase": ["S", "J"]}, "phase: unknown name `J`"),
        ({"phase": ["S", "max(I)"]}, "phase: "),
        ({"phase": [["S", "I"]] * 13}, "limit of 12"),
    ],
)
def test_bad_input(keys, message):
    with pytest.raises(InputError, match=message):
        ensemble.simulate("sir", **keys)


def test_courses_are_overlaid():
    scenarios = {"_slow": {}, "$fast$": {"params": {"k": 2}}}
    figure = drawn(ensemble.simulate(DECAY, scenarios=scenarios, starts=[[1, 1], [3, 1]]), "time_courses")
    lines = figure.axes[0].lines
    assert [line.get_ydata()[-1] for line in lines] == pytest.approx(np.exp([-1, -1, -4, -4]) * [1, 3, 1, 3], rel=1e-5)
    assert lines[0].get_color() == lines[1].get_color() != lines[2].get_color()
    assert legend(figure) == [" _slow", r"\$fast\$"]


def test_a_portrait_marks_the_equilibria_of_each_start_where_the_total_is_conserved():
    result = ensemble.simulate(SIS, starts=[[9, 1], [0.5, 1]], phase=["S", "2 * I"], time={"save_every": 10})
    (axes,) = drawn(result, "phase").axes
    assert equilibria_marked(axes) == {(10, 0, False), (2, 16, True), (1.5, 0, True)}
    S, doubled = axes.lines[0].get_data()
    assert S + doubled / 2 == pytest.approx(10)
    assert np.abs(np.diff(S)).max() < 0.1, "the path is smooth however seldom the run is saved"


def test_each_scenario_has_a_panel_in_each_portrait():
    scenarios = {"mild": {"params": {"beta": 0.05}}, "severe": {}}
    result = ensemble.simulate(SIS, scenarios=scenarios, phase=[["I", "S"], ["S", "I", "recovery"]])
    assert equilibria_marked(drawn(result, "phase_1").axes[0]) == {(0, 10, True)}
    assert equilibria_marked(drawn(result, "phase_2").axes[1]) == {(10, 0, 0, False), (2, 8, 8, True)}


def test_a_model_that_depends_on_time_gets_its_portrait_without_equilibria():
    result = ensemble.simulate(DECAY | {"equations": {"x": "sin(t) - x", "y": "-y"}}, phase=["x", "y"])
    assert not equilibria_marked(drawn(result, "phase").axes[0])
    assert "marks no equilibria" in result.warnings[0]


@pytest.mark.parametrize("count", [2, 20])
def test_strata_get_a_panel_for_each_block_and_a_line_for_each_group(count):
    groups = {f"g{index}": 1000 * (index + 1) for index in range(count)}
    result = ensemble.simulate("sir", strata={"groups": groups}, scenarios={"a": {}, "b": {"params": {"beta": 0.2}}})
    by_group, totals = drawn(result, "time_courses_by_group"), drawn(result, "time_courses")
    assert [axes.get_title() for axes in by_group.axes[:3]] == ["S", "I", "R"]
    ends = [[run["final"][f"R_{group}"] for group in groups] for run in result.summary["runs"]]
    assert [line.get_ydata()[-1] for line in by_group.axes[2].lines] == ends[0]
    assert [line.get_ydata()[-1] for line in totals.axes[2].lines] == pytest.approx(np.sum(ends, axis=1))


def test_the_command_writes_every_run(command):
    words = ("scenarios.slow.params.beta=0.2", "starts=[{I:10},{I:1e4}]", "time.save_every=100", "phase=[S,I]")
    finished = command("model=sir", *words)
    assert {"phase.png", "time_courses.png"} <= set(finished.summary["files"])
    rows = list(csv.DictReader((finished.folder / "time_courses.csv").read_text().splitlines()))
    assert [(row["scenario"], row["start"], float(row["I"])) for row in rows[::3]] == [
        ("slow", "1", 10),
        ("slow", "2", 1e4),
    ]
    assert command(str(finished.folder / "study.yaml"), "figures=false").summary["runs"] == finished.summary["runs"]


def test_the_first_run_is_compared_with_data(tmp_path):
    (tmp_path / "x.csv").write_text(f"t,seen\n1,{np.exp(-2) + 0.1}\n2,{np.exp(-4) + 0.1}\n")
    result = ensemble.simulate(
        DECAY,
        scenarios={"fast": {"params": {"k": 2}}, "slow": {}},
        data={"file": tmp_path / "x.csv", "time": "t"},
        observe={"seen": {"model": "x", "noise": "gaussian"}},
    )
    assert result.summary["errors"]["seen"]["bias"] == pytest.approx(-0.1, rel=1e-4)


def test_without_an_end_the_run_lasts_as_long_as_the_data():
    decay = {"params": {"k": 0.5}, "states": {"x": 1}, "equations": {"x": "-k * x"}}
    found = ensemble.simulate(decay, data={"values": {"day": [0, 2, 4], "x": [1, 0.4, 0.1]}})
    assert found.summary["final"]["x"] == pytest.approx(np.exp(-2), rel=1e-5)
