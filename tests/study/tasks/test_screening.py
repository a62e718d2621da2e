"""The tasks morris, prcc and local."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from SALib.analyze import morris as salib_analyser
from SALib.sample import morris as salib_sampler
from scipy import stats

import ensemble
from ensemble.errors import InputError, RunError
from ensemble.uncertainty.prcc import latin_hypercube, partial_correlations, ranks

ALGEBRA = {"params": {"a": 0.5, "b": 0.5, "c": 0.5}, "states": {"x": 1}, "equations": {"x": "-a * x"}}
UNIT = {name: [0, 1] for name in "abc"}


def run(task, formula, uncertain=UNIT, **keys):
    result = getattr(ensemble, task)(ALGEBRA, uncertain=uncertain, outputs={"y": formula}, **keys)
    return result.summary[task]["y"], " ".join(result.warnings)


def test_morris_gives_a_linear_output_its_change_over_each_range():
    found, _ = run("morris", "3 * a - b", UNIT | {"a": [1, 3]})
    assert found["mu"] == pytest.approx({"a": 6, "b": -1, "c": 0})
    assert found["mu_star"] == pytest.approx({"a": 6, "b": 1, "c": 0})
    assert found["sigma"] == pytest.approx(dict.fromkeys("abc", 0), abs=1e-12)


@pytest.mark.parametrize("groups", [["a", "b", "c"], ["z", "b", "z"], ["z", "z", "z"]])
def test_morris_equals_salib_on_the_same_design(groups):
    problem = {"num_vars": 3, "names": list("abc"), "bounds": [[0, 2]] * 3, "groups": groups}
    x = salib_sampler.sample(problem, 30, 6, seed=0)
    expected = salib_analyser.analyze(problem, x, np.exp(x[:, 0]) * x[:, 1] - x[:, 2], num_levels=6)
    uncertain = {name: {"low": 0, "high": 2, "group": group} for name, group in zip("abc", groups, strict=True)}
    found, again = (run("morris", "exp(a) * b - c", uncertain, n=30, morris={"levels": 6})[0] for _ in range(2))
    assert found == again
    for index, group in enumerate(expected["names"]):
        assert found["mu_star"][group] == pytest.approx(expected["mu_star"][index])
        for kind in ("mu", "sigma"):
            assert found[kind][group] == (None if group == "z" else pytest.approx(expected[kind][index]))


def test_morris_keeps_a_lognormal_finite_and_says_how():
    found, warnings = run("morris", "a", {"a": {"dist": "lognormal", "median": 1, "sigma": 1}}, morris={"levels": 2})
    assert found["mu"]["a"] == pytest.approx(np.diff(stats.lognorm(1).ppf([0.25, 0.75]))[0])
    assert "avoids the quantiles 0 and 1" in warnings


@given(st.integers(0, 1000), st.integers(1, 5))
def test_prcc_is_the_correlation_of_rank_residuals(seed, inputs):
    x = latin_hypercube(inputs, 40, seed)
    y = np.round(x.sum(axis=0) ** 3 + np.random.default_rng(seed).normal(size=40))  # with ties
    found = partial_correlations(ranks(x), ranks(y))
    others, both = np.c_[np.ones(40), stats.rankdata(x[1:], axis=1).T], stats.rankdata([x[0], y], axis=1).T
    r = np.corrcoef((both - others @ np.linalg.lstsq(others, both)[0]).T)[0, 1]
    freedom = 40 - 2 - (inputs - 1)
    assert found.coefficient[0] == pytest.approx(r)
    assert found.p_value[0] == pytest.approx(stats.beta(freedom / 2, 0.5).cdf(1 - r**2))


def test_prcc_of_an_output_that_one_input_fixes():
    found, warnings = run("prcc", "exp(-b)")
    assert found["coefficient"] == pytest.approx({"a": 0, "b": -1, "c": 0})
    assert (found["p_value"], warnings) == (pytest.approx({"a": 1, "b": 0, "c": 1}), "")


@pytest.mark.parametrize(
    ("formula", "n", "warning"),
    [
        ("4 * (a - 0.5)**2 + b", 200, "not monotone in a:"),
        ("(a - 0.3)**2 + 3 * b", 2000, "not monotone in a:"),
        ("(a - 0.5) * (b - 0.5)", 2000, "explain only"),
        ("exp(5 * a) * b + max(c, 0.5)", 20000, ""),
    ],
)
def test_prcc_warns_only_where_it_misleads(formula, n, warning):
    warnings = run("prcc", formula, n=n)[1]
    assert warning in warnings if warning else not warnings


@pytest.mark.parametrize("task", ["morris", "prcc"])
def test_a_constant_output_is_null_with_a_warning(task):
    found, warnings = run(task, "(a + 1) - a")
    assert {value for by_name in found.values() for value in by_name.values()} == {None}
    assert "same in every draw" in warnings


@pytest.mark.parametrize(("task", "kind"), [("morris", "mu"), ("prcc", "coefficient")])
def test_failed_runs_stop_the_task_or_are_dropped(task, kind):
    with pytest.raises(RunError, match="on_failure=drop"):
        run(task, "b + 0 * sqrt(a - 0.1)")
    found, warnings = run(task, "b + 0 * sqrt(a - 0.1)", on_failure="drop")
    assert found[kind] == pytest.approx({"a": 0, "b": 1, "c": 0})
    assert "biases" in warnings


@pytest.mark.parametrize(
    ("task", "keys", "message"),
    [
        ("prcc", {"n": 12}, "n: 12 draws are too few.* at least 13"),
        ("prcc", {"n": 1e10}, "GB"),
        ("morris", {"n": 1e10}, "GB"),
        ("morris", {"n": 1}, "at least 2"),
        ("morris", {"morris": {"levels": 5}}, "morris.levels"),
    ],
)
def test_bad_sizes_are_refused(task, keys, message):
    with pytest.raises(InputError, match=message):
        run(task, "a", **keys)


@pytest.mark.parametrize("backend", ["simd", pytest.param("xla", marks=pytest.mark.exhaustive)])
def test_local_follows_the_closed_form_of_decay(backend):
    result = ensemble.local(
        ALGEBRA,
        initial={"x": "4 * b"},
        time={"end": 4, "save_every": 1, "rtol": 1e-9},
        outputs={"last": "final(x)", "nothing": "c - 0.5"},
        local={"over_time": ["x"]},
        backend=backend,
    )
    t, course = np.arange(5), result.data.sel(series="x")
    np.testing.assert_allclose(course.derivative_over_time.sel(param="a"), -2 * t * np.exp(-t / 2), rtol=1e-7)
    np.testing.assert_allclose(course.derivative_over_time.sel(param="x"), np.exp(-t / 2), rtol=1e-7)
    assert result.summary["local"]["last"]["elasticity"] == pytest.approx({"a": -2, "b": 1, "c": 0, "x": 1})
    assert result.summary["local"]["nothing"]["derivative"]["c"] == 1
    assert result.summary["local"]["nothing"]["elasticity"]["c"] is None


def test_local_agrees_with_differences_through_a_lockdown():
    keys = {
        "define": {"day": 20.3, "strength": 0.6},
        "interventions": [{"param": "beta", "start": "day", "end": "day + 30", "factor": "1 - strength"}],
        "time": {"end": 250, "dt": 0.125},
        "outputs": {"peak": "max(I)", "when": "argmax(I)", "then": "at(I, 50)", "mix": "total(infection) / r0()"},
    }
    found = ensemble.local("sir", **keys).summary["local"]
    for name, value in {"day": 20.3, "strength": 0.6, "beta": 0.3, "gamma": 0.1, "I": 10}.items():
        up, down = (
            ensemble.simulate("sir", **keys, **{"initial" if name == "I" else "params": {name: value * factor}})
            for factor in (1 + 1e-5, 1 - 1e-5)
        )
        for output, own in found.items():
            expected = (up.summary["outputs"][output] - down.summary["outputs"][output]) / 2e-5 / own["value"]
            assert own["elasticity"][name] == pytest.approx(expected, rel=1e-4, abs=1e-7), (output, name)
    assert found["then"]["elasticity"]["day"] > 1


def test_local_gives_r0_a_derivative_in_an_initial_value_of_zero():
    found = ensemble.local("sir", outputs={"herd": "1 - 1 / r0()", "R0": "r0()"}).summary["local"]
    assert found["R0"]["derivative"]["R"] == pytest.approx(-3e-6)
    assert found["herd"]["derivative"]["beta"] == pytest.approx(0.1 / 0.3**2)


def test_local_differentiates_an_endemic_state_and_sees_where_it_jumps():
    keys = {"outputs": {"S": "endemic(S)"}}
    found = ensemble.local("seir", params={"mu": 0.01}, **keys).summary["local"]["S"]["elasticity"]
    assert [found[name] for name in ("beta", "gamma", "N", "I")] == pytest.approx([-1, 0.2 / 0.21, 1, 0])
    assert ensemble.local("seir", params={"mu": 0}, **keys).summary["local"]["S"]["derivative"]["mu"] is None


def test_local_warns_when_the_step_is_too_long_for_derivatives():
    result = ensemble.local("sir", outputs={"when": "argmax(I)"}, time={"dt": 4, "rtol": 1e-2})
    assert any("change a derivative of when" in warning for warning in result.warnings)


@pytest.mark.exhaustive
@pytest.mark.parametrize("task", ["morris", "prcc", "local"])
def test_the_command_draws_each_task_for_a_stratified_model(command, task):
    run = command("experiment=age_groups", f"task={task}", "n=40", "outputs.R0=null", "outputs.none=mu")
    assert all("beta_senior" in row for row in run.summary[task]["peak"].values() if isinstance(row, dict))
    assert (run.folder / f"{task}.png").stat().st_size > 5000
