"""`run`, a result's figures and tables, and its way to a folder and back."""

import io
import json
import pickle
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pandas
import pytest
import yaml

import ensemble
from ensemble import InputError
from ensemble.report import recipes
from ensemble.report.plots.style import PLAIN
from ensemble.report.result import Chart, Result

STORED = Path(__file__).parents[1] / "release/stored"
DECAY = {"params": {"k": 0.5, "c": 1}, "states": {"x": "c"}, "equations": {"x": "-k * x"}}
STUDY = {"model": DECAY, "time": {"end": 2, "dt": 0.02}, "outputs": {"last": "final(x)"}, "figures": False}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def pixels(figure):
    figure.savefig(buffer := io.BytesIO(), format="raw", dpi=30)
    return buffer.getvalue()


def test_keys_change_only_what_they_name_and_nothing_is_written():
    Path("a.yaml").write_text(yaml.dump(STUDY | {"params": {"c": 3}, "out": "somewhere"}))
    result = ensemble.run("a.yaml", params={"k": 1}, time={"end": 1}, outputs={"area": "integral(x)"})
    assert result.summary["outputs"] == pytest.approx({"last": 3 / np.e, "area": 3 - 3 / np.e})
    assert (result.summary["dt"], [file.name for file in Path().iterdir()]) == (0.02, ["a.yaml"])


def test_a_study_may_have_a_defaults_list():
    Path("base.yaml").write_text(yaml.dump(STUDY))
    Path("rate").mkdir()
    Path("rate/fast.yaml").write_text("# @package _global_\nparams: {k: 1}\n")
    Path("a.yaml").write_text("defaults: [base, {rate: fast}]\nparams: {c: 2}\n")
    assert ensemble.run("a.yaml").summary["outputs"]["last"] == pytest.approx(2 * np.exp(-2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ensemble.run("dmeo"), "Did you mean `demo`"),
        (lambda: ensemble.run(STUDY, out="a"), "result.save"),
        (lambda: ensemble.run(STUDY, parms={}), "Did you mean `params`"),
        (lambda: ensemble.run(STUDY).figure("time"), "Known: time_courses"),
        (lambda: ensemble.run(STUDY).to_arviz(), "only a fit"),
        (lambda: ensemble.load("."), "no result folder"),
        (lambda: ensemble.load(STORED / "killed_sobol"), "unfinished run"),
        (lambda: ensemble.run(STUDY, task="ensemble", draws=pandas.DataFrame({"k": ["a"]})), "numbers only"),
        (lambda: ensemble.run(STUDY, task="ensemble", draws=pandas.DataFrame({"k": [1, None]})), "in draw 2"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_a_saved_result_is_the_commands_folder_and_loads_whole(command):
    Path("decay.yaml").write_text(yaml.dump(DECAY))
    result = ensemble.run(STUDY, model=ensemble.load_model("decay.yaml"), task="sobol", n=64, uncertain={"k": [0, 1]})
    Path("decay.yaml").unlink()
    loaded, again = ensemble.load(result.save("a")), command("a/study.yaml").summary
    assert (loaded.summary["files"], loaded.summary["sobol"]) == (again["files"], again["sobol"])
    assert loaded.data.equals(result.data)
    for frame in (loaded.table("sobol"), pandas.read_csv("a/sobol.csv")):
        pandas.testing.assert_frame_equal(frame, result.table("sobol"))
    assert pixels(loaded.figure("sobol")) == pixels(result.figure("sobol"))
    with pytest.raises(InputError, match="overwrite=True"):
        loaded.save("a")
    Path("a/notes.txt").write_text("mine")
    result.save("a", overwrite=True)
    assert Path("a/notes.txt").read_text() == "mine"
    assert ensemble.load(loaded.save("b")).summary == loaded.summary


def test_a_model_of_the_notebooks_own_saves_and_its_result_pickles():
    decay = ensemble.define_model(params={"k": 0.5}, states={"x": 1})(lambda t, y, p: [-p.k * y.x])
    result = ensemble.simulate(decay, time={"end": 2, "dt": 0.1}, figures=False)
    assert (result.save("a") / "study.yaml").read_text().startswith("# The model was a Python object")
    assert pickle.loads(pickle.dumps(result)).summary == result.summary


def test_a_released_fit_opens_with_its_figures_and_chains():
    result = ensemble.load(STORED / "fit")
    assert result.table("observations")["observed"].tolist() == [9, 48, 160, 301, 255, 150, 88]
    assert all(result.figure(name).axes for name in ("observations", "pairs"))
    pytest.importorskip("arviz")
    posterior, flat = result.to_arviz().posterior["beta"], result.data["beta"].data
    assert dict(posterior.sizes) == {"chain": 128, "draw": 4}
    assert posterior.sel(chain=5).data.tolist() == flat[5::128][::-1].tolist()


def test_a_released_multirun_opens_and_so_do_its_jobs():
    assert len(ensemble.load(STORED / "multirun").table("jobs")) == 2
    assert ensemble.load(STORED / "multirun/0").figure("elasticities").axes


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("task", "keys", "figures"),
    [
        ("simulate", {"scenarios": {"a": {}, "b": {"params": {"k": 1}}}}, ["time_courses"]),
        ("ensemble", {"ensemble": {"over_time": ["x"]}}, ["fan"]),
        ("sobol", {"sobol": {"second_order": True, "over_time": ["x"]}}, ["sobol", "sobol_pairs", "sobol_over_time"]),
        *((task, {}, [task]) for task in ("morris", "prcc", "local")),
    ],
)
def test_without_recipes_the_arrays_give_figures(task, keys, figures):
    result = ensemble.run(STUDY, task=task, n=64, uncertain={"k": [0, 1], "c": [1, 2]}, **keys)
    (result.save("a") / "display.npz").write_bytes(b"damaged")
    loaded = ensemble.load("a")
    assert all(loaded.figure(name).axes for name in figures)


def test_a_later_format_is_refused():
    summary = Path(shutil.copytree(STORED / "fit", "a"), "summary.json")
    summary.write_text(json.dumps(json.loads(summary.read_text()) | {"format": 99}))
    with pytest.raises(InputError, match="Upgrade"):
        ensemble.load("a")


def test_a_figure_that_cannot_be_drawn_again_is_its_image():
    result = ensemble.run(STUDY, figures=True)
    result.charts = {"own": Chart("Not plain data.", lambda figure: figure.subplots())}
    assert ensemble.load(result.save("a")).figure("own").axes[0].images


@pytest.mark.parametrize(
    "name", ["builtins:print", "ensemble.report.plots.style:listed", "ensemble.report.plots.style:label"]
)
def test_a_recipe_can_name_only_a_plot(name, monkeypatch):
    monkeypatch.setattr(recipes, "_name", lambda *_: name)
    content = recipes.packed(Result(charts={"a": Chart("", partial(print))}), None, "1")
    monkeypatch.undo()
    recipes.unpack(content, result := Result(style=PLAIN), "1")
    assert (result.charts, result.style) == ({}, None)  # it was read to the end


def test_a_frame_serves_as_draws_and_is_saved_with_them(command):
    frame = pandas.DataFrame({"k": [0.1, 0.2, 0.7], "c": [1, 2, 3]}).set_index("c")
    expected = np.array([1, 2, 3]) * np.exp(-2 * frame["k"].to_numpy())
    result = ensemble.run(STUDY, task="ensemble", draws=frame)
    frame["k"] = 0.0
    again = command(str(result.save("a") / "study.yaml")).summary
    assert (
        again["outputs"]["last"]["mean"] == result.summary["outputs"]["last"]["mean"] == pytest.approx(expected.mean())
    )
    found = ensemble.evaluate(DECAY, frame, STUDY["outputs"], t_end=2, dt=0.02)
    assert found["last"].data == pytest.approx([1, 2, 3])


@pytest.mark.parametrize(
    "frame",
    [
        pandas.DataFrame({"day": [0, 1, 2], "x": [1, None, 0.5]}),
        pandas.DataFrame({"day": [0, 1, 2], "x": pandas.array([1, None, 0.5], "Float64")}, index=[7, 8, 9]),
        pandas.DataFrame({"x": [1, None, 0.5]}, pandas.date_range("2024-03-30", periods=3, tz="Europe/Vienna")),
        pandas.Series([1, None, 0.5], pandas.period_range("2024-02-28", periods=3), name="x"),
    ],
    ids=["plain", "filtered", "dates", "series"],
)
def test_a_frame_serves_as_data(frame):
    table = ensemble.load(ensemble.run(STUDY, data=frame).save("a")).table("observations")
    assert table[["t", "observed", "model"]].to_numpy() == pytest.approx(np.array([[0, 1, 1], [2, 0.5, 1 / np.e]]))


def test_a_result_and_a_model_show_themselves_and_text_stays_text():
    model = ensemble.load_model(DECAY | {"name": "<b>decay"})
    of_model, of_result = model._repr_html_(), ensemble.run(STUDY, model=model)._repr_html_()
    assert ("Equations" in of_model, "data:image/png" in of_result, "<table>" in of_result) == (True, True, True)
    assert all("&lt;b&gt;decay" in html and "<b>decay" not in html for html in (of_model, of_result))
