"""Certified and estimated levels, against closed forms and published values, and what is refused."""

import sys

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.scipy.special import erf

import ensemble
from ensemble.analysis.attraction import certificate
from ensemble.analysis.attraction.ellipsoid import Ellipsoid
from ensemble.analysis.attraction.system import System
from ensemble.errors import InputError
from ensemble.model.scenario import Scenario
from ensemble.solve.backends.backend import Backend

VAN_DER_POL = {
    "params": {"N": 1},
    "states": {"x": "N", "y": 0},
    "equations": {"x": "-y", "y": "x + ((x / N)^2 - 1) * y"},
}
SEI = {"states": ["S", "E", "I"]}


def ode(**equations):
    return {"params": {"a": 1, "b": 1}, "states": dict.fromkeys(equations, 1), "equations": equations}


def van_der_pol_level(P):
    """V' = −q + k·r² along each ray, so the first zero has a closed form."""
    angle = np.linspace(0, np.pi, 400_001)
    x, y = np.cos(angle), np.sin(angle)
    px, py = np.array(P) @ [x, y]
    q, k = px * y - py * (x - y), py * x * x * y
    assert q.min() > 0
    return ((px * x + py * y) * q / k.clip(1e-300))[k > 1e-9].min()


@pytest.mark.parametrize("size", [1, 1e6])
def test_van_der_pol_in_any_units(attraction, size):
    found = attraction(VAN_DER_POL, params={"N": size})
    assert found["certified"]
    assert found["P"] == pytest.approx(np.array([[1.5, -0.5], [-0.5, 1]]))
    assert 0.9999 * 2.304478 < found["level"] / size**2 < van_der_pol_level(found["P"])
    assert found["gram"]["smallest_eigenvalue"] > found["gram"]["residual"]


@pytest.mark.parametrize("size", [1, 1e6])
def test_seitr_reaches_the_reference_level(attraction, reference, size):
    found = attraction("seitr", SEI, params={"Lambda": size, "beta": 0.25 / size})
    assert found["certified"]
    assert found["level"] / size**2 == pytest.approx(36.22, rel=1e-4)
    endemic = reference["seitr"]["endemic"]
    assert found["equilibrium"] == pytest.approx({state: size * endemic[state] for state in "SEI"})
    assert found["krasovskii"] == {"largest_eigenvalue": pytest.approx(0.0271, abs=5e-5), "passes": False}


@pytest.mark.exhaustive
def test_krasovskii_fails_on_all_of_seitr_and_passes_on_a_contraction(attraction):
    assert attraction("seitr")["krasovskii"]["largest_eigenvalue"] == pytest.approx(0.0279, abs=5e-5)
    assert attraction(ode(x="-x + y", y="-y + x^3"))["krasovskii"] == {
        "largest_eigenvalue": pytest.approx(-1),
        "passes": True,
    }


@settings(max_examples=6)
@given(st.floats(-3, 3), st.floats(-6, 6))
def test_a_certified_level_never_passes_the_next_equilibrium(attraction, log_rate, log_gap):
    rate, gap = 10**log_rate, 10**log_gap
    found = attraction(ode(x="-a * x * (1 - x / b)"), {"equilibrium": {"x": 0}}, params={"a": rate, "b": gap})
    assert found["certified"]
    assert 0.999 < found["level"] / (gap**2 / (2 * rate)) < 1


def test_the_certificate_does_not_rest_on_the_search():
    pytest.importorskip("cvxpy")
    system = System.of(Scenario.of(ensemble.load_model(VAN_DER_POL)), (), Backend())
    too_high = Ellipsoid(np.zeros(2), np.array([[1.5, -0.5], [-0.5, 1]]), 10.0)
    assert 2.3 < certificate.certify(system, too_high).ellipsoid.level < 2.3044777


def test_an_answer_that_fails_the_check_is_not_certified(attraction, monkeypatch):
    solve = certificate.SumOfSquares.solve

    def boastful(program, *args):
        solved = solve(program, *args)
        program.unknowns.value = program.unknowns.value + 0.01 * np.eye(len(program.terms))[0]
        return solved

    monkeypatch.setattr(certificate.SumOfSquares, "solve", boastful)
    found = attraction(VAN_DER_POL)
    assert not found["certified"]
    assert "check" in found["reason"]


def test_enlarging_finds_the_best_ellipse(attraction):
    found = attraction(VAN_DER_POL, {"enlarge": True})["enlarged"]
    assert found["level"] < van_der_pol_level(found["P"])
    best = [[1, -0.34], [-0.34, 0.675]]  # on a grid of P's two free entries
    gain = van_der_pol_level(best) / np.sqrt(np.linalg.det(best)) / (2.304478 / np.sqrt(1.25))
    assert found["volume_gain"] == pytest.approx(gain, abs=2e-3)


@pytest.mark.parametrize("model", [ode(x="-x + y", y="-2 * y"), ode(x="-x - x^3", y="-y"), ode(x="-x - x^5")])
def test_a_function_that_falls_everywhere_gets_a_wide_level_and_a_warning(attraction, model):
    found = attraction(model)
    assert found["certified"]
    assert found["level"] > 40
    assert found["level_upper_bound"] is None
    assert "larger levels" in found["result"].warnings[0]


@ensemble.define_model(params={}, states={"x": 1})
def bent(t, y, p):
    return [-erf(y.x) * (2 - y.x)]


@ensemble.define_model(params={}, states={"x": 1, "y": 1})
def as_arrays(t, y, p):
    state = jnp.stack(list(y))
    return np.array([[0.0, -1], [1, -1]]) @ state + np.array([0.0, 1]) * state[0] ** 2 * state[1]


@pytest.mark.parametrize(
    ("model", "level", "reason"),
    [(ode(x="-x + 5 * x^2 / (4 + x^2)"), 0.5, "divides"), (bent, np.sqrt(np.pi) / 2, "erf")],
)
def test_other_models_get_an_estimate_and_the_reason(attraction, model, level, reason):
    found = attraction(model, {"equilibrium": {"x": 0}})
    assert not found["certified"]
    assert reason in found["reason"]
    assert found["level"] == pytest.approx(level, rel=1e-5)
    assert not any("is proved" in sentence for sentence in found["result"].findings)


def test_a_python_model_written_with_arrays_is_certified(attraction):
    found = attraction(as_arrays)
    assert found["certified"]
    assert found["level"] == pytest.approx(2.304478, rel=1e-4)


def test_a_rounded_point_stands_for_its_equilibrium(attraction, reference):
    found = attraction("seitr", SEI | {"equilibrium": {"S": 1.02, "E": 1.327, "I": 3.122}})
    assert found["equilibrium"]["I"] == pytest.approx(reference["seitr"]["endemic"]["I"], rel=1e-9)
    assert "not exactly at rest" in found["result"].warnings[0]


def test_a_subsystem_may_leave_out_a_counter(attraction):
    found = attraction(ode(x="(x - 1) * (x - 3)", count="x"), {"states": ["x"], "equilibrium": {"x": 1}})
    assert found["equilibrium"] == pytest.approx({"x": 1})
    assert found["level"] == pytest.approx(1, rel=1e-4)


def test_without_the_extra_there_is_an_estimate_or_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.raises(InputError, match=r"pip install '\.\[sos\]'"):
        ensemble.attraction(VAN_DER_POL)
    found = ensemble.attraction(VAN_DER_POL, attraction={"certify": False}, n=1).summary["attraction"]
    assert not found["certified"]
    assert found["level"] == pytest.approx(2.304478, rel=1e-6)


@pytest.mark.parametrize(
    ("model", "own", "message"),
    [
        ("seitr", {"equilibrium": "disease_free"}, "is unstable"),
        ("sir", {}, "is unstable"),
        (ode(x="-y", y="x"), {}, "is marginal"),
        (ode(x="-x^3"), {}, "is marginal"),
        (ode(x="-(x - 1)^3"), {}, "is marginal"),
        (ode(x="-(x - 1)^2"), {}, "is marginal"),
        (ode(x="-x^3"), {"equilibrium": {"x": 0}}, "is marginal"),
        (ode(x="-sqrt(x)"), {"equilibrium": {"x": 0}}, "no finite derivative"),
        (VAN_DER_POL, {"equilibrium": {"x": 1e-4, "y": 0}}, "not an equilibrium"),
        (ode(x="1"), {"equilibrium": {"x": 0}}, "not an equilibrium"),
        (VAN_DER_POL, {"equilibrium": {"x": 0}}, "y must be given"),
        (VAN_DER_POL, {"equilibrium": "endemic"}, "no endemic equilibrium"),
        (VAN_DER_POL, {"equilibrium": "endemc"}, "Did you mean `endemic`"),
        ("seitr", {"states": ["S", "E"]}, "depend on I"),
        (ode(x="-x + where(y > 1e9, 1, 0)", y="-y"), {"states": ["x"]}, "depend on y"),
        (ode(x="-x * (2 + sin(t))"), {}, "depend on t"),
        (ode(x="-x + y^21", y="-y"), {}, "degree 21 .* limit of 65"),
        (ode(**{f"x{i}": f"-x{i} + x0^2" for i in range(11)}), {}, "11 states .* limit of 65"),
        (ode(**{f"x{i}": f"-x{i}" for i in range(41)}), {}, "limit of 40"),
        ("seitr_two_region", {"enlarge": True}, "limit of 35"),
        ("siqs_screening", {"enlarge": True}, "starts from a certificate"),
        (VAN_DER_POL, {"box": {"x": [1, 0]}}, "low below high"),
        (VAN_DER_POL, {"plane": ["x", "x"]}, "two different states"),
    ],
)
def test_bad_input_is_refused_with_the_reason(attraction, model, own, message):
    with pytest.raises(InputError, match=message):
        attraction(model, own)
