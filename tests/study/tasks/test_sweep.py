import csv

import numpy as np
import pytest

import ensemble
from ensemble.errors import InputError, RunError

BETA = {"low": 0.05, "high": 0.5, "points": 10}


def test_a_map_of_r0_integrates_nothing():
    axes = {"beta": BETA | {"points": 200}, "gamma": {"low": 0.01, "high": "1/2", "points": 200, "log": True}}
    result = ensemble.sweep("sir", sweep=axes, outputs={"R0": "r0()"})
    assert result.data.R0.dims == ("beta", "gamma")
    np.testing.assert_allclose(result.data.R0, np.linspace(0.05, 0.5, 200)[:, None] / np.geomspace(0.01, 0.5, 200))
    assert result.summary["draws"] == 40_000
    assert "dt" not in result.summary


def test_a_curve_brings_r0_its_threshold_and_the_branches():
    result = ensemble.sweep("seir", sweep={"beta": BETA}, outputs={"S": "endemic(S)"})
    threshold, beta, summary = 0.20004**2 / 0.2, result.data.beta, result.summary["sweep"]
    np.testing.assert_allclose(result.data.R0, beta / threshold)
    np.testing.assert_allclose(result.data.S, 1e6 * np.minimum(1, threshold / beta))
    assert summary["thresholds"] == pytest.approx([threshold], rel=1e-12)
    near = pytest.approx(threshold, abs=1e-3)
    assert [tuple(branch.values()) for branch in summary["branches"]] == [
        (1, "disease_free", "stable", 0.05, near),
        (1, "disease_free", "unstable", near, 0.5),
        (2, "endemic", "stable", near, 0.5),
    ]


def test_the_branches_of_a_fold_without_any_output():
    model = {"params": {"r": 0}, "states": {"x": 0}, "equations": {"x": "r - x^2"}}
    result = ensemble.sweep(model, sweep={"r": {"low": -1, "high": 2, "points": 12}})
    rows = result.tables["bifurcation"].rows
    assert len({(branch, stability) for branch, _, _, stability, _ in rows if stability != "marginal"}) == 2
    assert [x**2 for *_, x in rows] == pytest.approx([r for _, r, *_ in rows])
    assert all((x > 0) == (stability == "stable") for *_, stability, x in rows if stability != "marginal")
    assert min(r for _, r, *_ in rows) == pytest.approx(0)


def test_failed_points_follow_on_failure():
    model = {"params": {"a": 1, "k": 1}, "states": {"x": 1}, "equations": {"x": "-sqrt(k) * a * x"}, "time": {"end": 1}}
    keys = {"sweep": {"k": {"low": -1, "high": 4, "points": 6}, "x": BETA}, "outputs": {"last": "final(x)"}}
    with pytest.raises(RunError, match="k = -1"):
        ensemble.sweep(model, **keys)
    result = ensemble.sweep(model, on_failure="drop", **keys)
    assert result.summary["failed"] == 10
    assert np.isnan(result.data["last"][0]).all()
    np.testing.assert_allclose(result.data["last"][1:], np.exp(-np.sqrt(result.data.k[1:])) * result.data.x, rtol=1e-5)


def test_a_point_without_r0_is_no_failure_unless_r0_was_asked_for():
    axes = {"beta": BETA, "gamma": {"low": 0, "high": 1, "points": 3}}
    result = ensemble.sweep("sir", sweep=axes, outputs={"twice": "2 * beta"})
    assert "R0 is undefined at 10 of 30 points" in result.warnings[0]
    with pytest.raises(RunError, match="transition matrix"):
        ensemble.sweep("sir", sweep=axes, outputs={"R0": "r0()"})


@pytest.mark.parametrize(
    ("sweep", "message"),
    [
        ({}, "one or two parameters, not 0"),
        ({"beta": BETA, "gamma": BETA, "N": BETA}, "one or two parameters, not 3"),
        ({"bta": BETA}, "Did you mean `beta`"),
        ({"beta": {"low": 1}}, "high must be given"),
        ({"beta": {"low": 1, "high": 0}}, "low must be below high"),
        ({"beta": BETA | {"points": 1}}, "at least 2"),
        ({"beta": BETA | {"low": 0, "log": True}}, "must start above 0"),
        ({"beta": BETA | {"points": 1e4}, "gamma": BETA | {"points": 1e4}}, "more than the limit"),
    ],
)
def test_bad_axes_are_refused(sweep, message):
    with pytest.raises(InputError, match=message):
        ensemble.sweep("sir", sweep=sweep)


@pytest.mark.parametrize(
    ("second", "figures"),
    [([], {"curves.png", "bifurcation.png"}), (["sweep.gamma={low: 0.1, high: 0.2, points: 2}"], {"map.png"})],
)
def test_the_command_line_sets_the_axes(command, second, figures):
    words = ["sweep.beta.low=0.05", "sweep.beta.high=0.5", "sweep.beta.points=4", *second]
    finished = command("model=sir", "task=sweep", "outputs={}", *words)
    assert figures <= set(finished.summary["files"])
    rows = list(csv.DictReader((finished.folder / "sweep.csv").read_text().splitlines()))
    assert len(rows) == 4 * (1 + len(second))
    assert [float(row["R0"]) for row in rows] == pytest.approx(
        [float(row["beta"]) / float(row.get("gamma", 0.1)) for row in rows]
    )


def test_a_condition_that_never_holds_leaves_points_blank():
    model = {"params": {"a": 1}, "states": {"x": 0}, "equations": {"x": "a"}, "time": {"end": 1}}
    outputs = {"half": "first(x > 1)", "never": "first(x > 9)"}
    result = ensemble.sweep(
        model, sweep={"a": {"low": 0.5, "high": 2, "points": 2}}, outputs=outputs, bifurcations=False
    )
    assert result.summary["sweep"]["outputs"] == {
        "half": pytest.approx({"min": 0.5, "max": 0.5}),
        "never": {"min": None, "max": None},
    }
    assert "half is undefined at 1 of 2 points" in result.warnings[0]
