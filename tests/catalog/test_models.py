"""Every built-in model against tests/reference.json, which SciPy computed from separately written equations."""

import json
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ensemble
from ensemble import catalog
from ensemble.model.expressions.parser import parse
from ensemble.model.expressions.tree import evaluate
from ensemble.model.scenario import Scenario

REFERENCE = json.loads((Path(__file__).parents[1] / "reference.json").read_text())

every_model = pytest.mark.parametrize("name", catalog.NAMES)
every_variant = pytest.mark.parametrize("key", REFERENCE)


def model_of(key):
    return catalog.built_in(key.partition("/")[0])


def simulated(key, backend):
    expected = REFERENCE[key]
    outputs = {"peak_I": "max(I)", "peak_time": "argmax(I)"} if "peak_I" in expected else {}
    summary = ensemble.simulate(
        model_of(key), params=expected["params"], outputs=outputs, time={"dt": 0.05, "rtol": 1e-4}, backend=backend
    ).summary
    assert summary["backend"] == backend
    return summary


def test_the_reference_covers_the_catalogue():
    assert {key.partition("/")[0] for key in REFERENCE} == set(catalog.NAMES)


@every_model
def test_defaults(name):
    model, expected = catalog.built_in(name), REFERENCE[name]
    nominal = Scenario.of(model).nominal
    assert dict(model.params) == expected["params"]
    assert [(state, nominal[state]) for state in model.states] == list(expected["initial"].items())
    assert list(model.infected) == expected["infected"]
    assert model.time["end"] == expected["end"]


@every_model
def test_each_parameter_has_a_meaning_and_a_unit(name):
    model = catalog.built_in(name)
    assert model.source
    assert set(model.meanings) == set(model.params)
    assert all(re.fullmatch(r".+ \(.+\)", meaning) for meaning in model.meanings.values())


@every_variant
def test_final_state_and_peak(key):
    summary, expected = simulated(key, "simd"), REFERENCE[key]
    assert summary["final"] == pytest.approx(expected["final"], rel=1e-6, abs=1e-13)
    if "peak_I" in expected:
        assert summary["outputs"]["peak_I"] == pytest.approx(expected["peak_I"], rel=1e-7)
        assert summary["outputs"]["peak_time"] == pytest.approx(expected["peak_time"], abs=2e-4)


@every_variant
def test_xla_agrees_with_simd_to_rounding(key):
    simd, xla = simulated(key, "simd"), simulated(key, "xla")
    assert xla["final"] == pytest.approx(simd["final"], rel=1e-10, abs=1e-25)
    assert xla["outputs"] == pytest.approx(simd["outputs"], rel=1e-10)


@every_variant
def test_r0_and_its_elasticities(key):
    expected = REFERENCE[key]
    result = ensemble.r0(model_of(key), params=expected["params"], backend="simd")
    assert result.summary["R0"] == pytest.approx(expected["R0"], rel=1e-8)
    assert result.summary["disease_free"] == pytest.approx(expected["disease_free"], rel=1e-8)
    found = {name: result.summary["elasticities"][name] for name in expected["elasticities"]}
    assert found == pytest.approx(expected["elasticities"], abs=1e-5)
    outbreak = result.summary["R0"] < 1 < result.summary["R_initial"]
    assert ["at the initial state" in warning for warning in result.warnings] == [True] * outbreak


@every_model
def test_default_uncertainty_runs_cleanly_and_moves_each_output(name):
    result = ensemble.ensemble(name, n=512)
    assert (result.summary["backend"], result.summary["failed"], result.warnings) == ("simd", 0, [])
    assert all(output["sd"] > 1e-3 * output["mean"] > 0 for output in result.summary["outputs"].values())


@every_model
def test_uncertain_shares_stay_shares(name):
    model = catalog.built_in(name)
    highest = {param: model.params[param] * (1 + spec["spread"]) for param, spec in model.uncertain.items()}
    assert highest
    assert all(value <= 1 for param, value in highest.items() if re.search("share|at most 1", model.meanings[param]))


@pytest.mark.parametrize("name", [name for name in catalog.NAMES if "N" in REFERENCE[name]["params"]])
def test_the_susceptibles_follow_the_population(name):
    model = catalog.built_in(name)
    nominal = Scenario.of(model, params={"N": 5000}).nominal
    assert sum(nominal[state] for state in model.states) == 5000


@every_model
def test_an_empty_city_has_finite_values_and_gradients(name):
    model = catalog.built_in(name)
    p = {param: 0.0 if re.fullmatch(r"N\d?", param) else float(value) for param, value in model.params.items()}

    def rates(x, p):
        return 2 * (model.dynamics.vector_field(0.0, x, p),)

    with jax.enable_x64(True):
        found = jax.jit(jax.jacrev(rates, (0, 1), has_aux=True))(np.zeros(len(model.states)), p)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))


@every_model
@given(seed=st.integers(0, 2**32))
def test_no_path_leaves_the_region(name, seed):
    """For any parameters, the total does not rise at the region's bound, and an empty state does not fall."""
    model, rng = catalog.built_in(name), np.random.default_rng(seed)
    p = {param: value * rng.uniform(0.4, 1) for param, value in model.params.items()}
    total, bound = model.region[0].split(" <= ")
    assert total.split(" + ") == list(model.states)
    size = evaluate(parse(bound, "region", p), p)
    x = size * np.vstack([np.eye(len(model.states)), rng.dirichlet(np.ones(len(model.states)), 20)]).T
    with jax.enable_x64(True):
        rates = model.dynamics.derivatives(0.0, dict(zip(model.states, x, strict=True)), p)
    rates = np.array(list(rates.values()))
    assert rates.sum(0).max() <= 1e-12 * size
    assert (rates[x == 0] >= 0).all()


def test_departures_are_continuous_where_their_formula_is_zero_over_zero():
    alphas = [0.0, 1e-7, 1e-5]
    found = ensemble.evaluate("seitr_two_region", {"alpha1": alphas}, {"S1": "final(S1)"})["S1"].values
    assert found == pytest.approx(found[-1], rel=1e-7)
