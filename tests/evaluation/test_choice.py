"""`time.method: auto`, and what becomes of draws that the pilots did not foresee."""

import json
import os

import jax.numpy as jnp
import numpy as np
import pytest

import ensemble
from ensemble import RunError, catalog
from ensemble.evaluation.failures import explain
from ensemble.evaluation.plan import Plan
from ensemble.evaluation.request import Request
from ensemble.evaluation.settle import settle
from ensemble.model.scenario import Scenario
from ensemble.solve.backends.backend import Backend
from ensemble.solve.status import Status
from ensemble.study import checkpoint
from tests.solve.methods.problems import METHODS, assert_within, equations, quick_with, sir_peak

X = {"x": "final(x)"}


def settled_on(pilot, model, outputs, end, method="auto"):
    plan = Plan.of(Scenario.of(ensemble.load_model(model)), outputs, tuple(pilot))
    return settle(plan, Backend("simd"), pilot, Request(0.0, end, method, draws=10**6)).evaluator


@quick_with("auto", methods=["auto", "runge_kutta", "stiff"])
def test_a_draw_unlike_the_pilots_controls_its_own_error(method):
    evaluator = settled_on({"beta": np.array([0.2, 0.21])}, "sir", {"peak": "max(I)"}, 300, method)
    runs = evaluator.on_host({"beta": (beta := np.geomspace(0.2, 200, 40))})
    np.testing.assert_allclose(runs.outputs[0], sir_peak(beta), rtol=3e-6)


RELAXING = equations(10, {"k": 1, "w": 1, "blast": 0}, x=(0, "k * (cos(w * t) - x) + blast * (1 + x^2)"))
EASY = {"k": np.linspace(0.5, 2, 37), "w": np.ones(37), "blast": np.zeros(37)}


def with_one_draw_changed(**changes):
    """The evaluator, the runs of the easy draws, and the same with one among them made hard."""
    evaluator = settled_on(EASY, RELAXING, X, 10)
    draws = {name: np.where(np.arange(37) == 5, changes.get(name, row), row) for name, row in EASY.items()}
    easy, mixed = evaluator.on_host(EASY), evaluator.on_host(draws)
    np.testing.assert_array_equal(np.delete(mixed.outputs, 5), np.delete(easy.outputs, 5))
    assert not np.delete(mixed.status, 5).any()
    return evaluator, {name: row[5] for name, row in draws.items()}, mixed.outputs[0, 5], mixed.status[5]


def test_a_stiff_draw_among_easy_ones_is_run_again():
    evaluator, _, x, status = with_one_draw_changed(k=(k := 1e9))
    assert (evaluator.stepping.method.name, status) == ("taylor", Status.OK)
    assert x == pytest.approx(k * (k * np.cos(10) + np.sin(10)) / (k * k + 1), rel=1e-6)


@pytest.mark.parametrize(
    ("change", "expected", "cause"),
    [
        ({"w": 1e7}, Status.TOO_MANY_STEPS, "the limit of 262,144 steps"),
        ({"blast": 5}, Status.NOT_FINITE, "`x` became NaN or infinite by t = 0.3"),
    ],
)
def test_a_draw_that_cannot_finish_fails_alone_with_its_cause(change, expected, cause):
    evaluator, draw, _, status = with_one_draw_changed(**change)
    assert status == expected
    assert cause in explain(evaluator, draw)


SLIDING = equations(5, a=(1, "-a / abs(a)"), x=(0, "a"))


def test_auto_falls_back_to_rk4_and_says_so():
    with pytest.warns(UserWarning, match="checked on the pilot draws only"):
        found = ensemble.evaluate(SLIDING, {}, X, time={"rtol": 1e-3})
    assert (found.attrs["method"], found["x"].item()) == ("rk4", pytest.approx(0.5, rel=1e-2))


def test_a_named_method_does_not_fall_back():
    with pytest.raises(RunError, match="a switch goes back and forth"):
        ensemble.evaluate(SLIDING, {}, X, time={"method": "taylor"})


@pytest.mark.exhaustive
def test_a_model_with_no_graph_that_slides_still_runs():
    @ensemble.define_model(states={"a": 1, "x": 0}, params={}, time={"end": 5})
    def model(t, y, p):
        return [jnp.where(jnp.arctan(y.a) > 0, -1.0, 2.0), y.a]

    with pytest.warns(UserWarning, match="checked on the pilot draws only"):
        assert_within(ensemble.evaluate(model, {}, X, time={"rtol": 1e-3}), {"x": 0.5}, 1e-2)


@pytest.mark.exhaustive
def test_many_groups_are_spared_dense_matrices():
    strata, beta = {"groups": 200, "contacts": np.full((200, 200), 1 / 200).tolist()}, np.array([0.25, 0.5])
    found = ensemble.evaluate("sir", {"beta": beta}, {"peak": "max(I)"}, strata=strata)
    assert found.attrs["method"] == "runge_kutta"
    assert_within(found, {"peak": sir_peak(beta)}, 1e-6)


KINKED = equations(30, {"k": 1, "day": 9}, x=(0.01, "k * min(x, 0.2) * (1 - x) - 0.1 * x - 0.01 * x * abs(t - day)"))
UNCERTAIN = {"uncertain": {"k": [0.5, 2], "day": [3, 20]}, "outputs": {"peak": "max(x)", "days": "integral(x)"}}


@quick_with("auto", methods=["auto", *METHODS])
def test_the_number_of_workers_changes_no_bit(method):
    draws = {"k": np.geomspace(0.5, 3000, 3001), "day": np.linspace(3, 20, 3001)}
    one, three = (
        ensemble.evaluate(KINKED, draws, UNCERTAIN["outputs"], time={"method": method, "rtol": 1e-3}, workers=workers)
        for workers in (1, 3)
    )
    assert one.equals(three)


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (KINKED, "auto"),
        (KINKED, "rk4"),
        pytest.param(KINKED, "stiff", marks=pytest.mark.exhaustive),
        pytest.param(
            equations(1, {"k": 1, "day": 9}, x=(1, "-2 * k * x / abs(x)")), "auto", marks=pytest.mark.exhaustive
        ),
    ],
    ids=["auto", "rk4", "stiff", "fallback"],
)
def test_a_resume_changes_no_bit(command, tmp_path, monkeypatch, model, method):
    study = {"model": model, "task": "ensemble", "n": 140_000, "time": {"method": method, "rtol": 1e-3}, **UNCERTAIN}
    (tmp_path / "study.yaml").write_text(json.dumps(study))
    words, writes = ("study.yaml", "figures=false"), iter(range(1))

    def filling(_):
        if next(writes, None) is None:
            raise OSError(28, "No space left")

    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "SECONDS_BETWEEN", 0)
        patch.setattr(checkpoint, "MOST_TIME_SHARE", np.inf)
        patch.setattr(os, "fsync", filling)
        assert command(*words, "out=a").status == 1
    resumed, whole = command(*words, "out=a", "resume=true").summary, command(*words).summary
    assert 0 < resumed["resumed"] < resumed["draws"]
    for key in ("outputs", "method", "dt", "warnings"):
        assert resumed[key] == whole[key]


def assert_the_reported_step_meets_rtol(model, draws, outputs, **keys):
    dt = ensemble.evaluate(model, draws, outputs, **keys).attrs["dt"]
    by_rk4 = ensemble.evaluate(model, draws, outputs, dt=dt, **keys)
    exact = ensemble.evaluate(model, draws, outputs, time={"rtol": 1e-10}, **keys)
    assert by_rk4.attrs["method"] == "rk4"
    assert_within(by_rk4, {name: row.values for name, row in exact.items() if row.values.any()}, 1e-6)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name == "sir" else pytest.mark.exhaustive) for name in catalog.NAMES]
)
def test_a_reported_step_meets_rtol_in_the_catalogue(name):
    assert_the_reported_step_meets_rtol(name, {}, None)


@pytest.mark.parametrize("factor", [0, 5])
def test_a_reported_step_meets_rtol_with_kinks_and_a_short_window(factor):
    window = [{"param": "k", "start": 2.2, "end": 2.3, "factor": factor}]
    draws = {"k": np.linspace(0.5, 2, 20), "day": np.linspace(3, 20, 20)}
    assert_the_reported_step_meets_rtol(KINKED, draws, UNCERTAIN["outputs"], interventions=window)
