"""The search at the nominal values, and the batched outputs that must agree with it."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import fixed_point

import ensemble
from ensemble.errors import InputError, RunError
from ensemble.solve.backends.backend import compile_kernel

REFERENCE = json.loads((Path(__file__).parents[2] / "reference.json").read_text())
STEADY = {"level": "endemic(I)", "persists": "stable(endemic)", "dies": "stable(disease_free)"}


def epidemic(flows, states, params, infected=("I",)):
    """Each flow is `source > target: rate`."""
    named = {}
    for index, text in enumerate(flows):
        ends, rate = text.split(":")
        places = zip(("from", "to"), map(str.strip, ends.split(">")), strict=True)
        named[f"flow{index}"] = {key: state for key, state in places if state} | {"rate": rate}
    return ensemble.load_model({"params": params, "states": states, "infected": list(infected), "flows": named})


def points(model, **keys):
    return ensemble.equilibria(model, **keys).summary["equilibria"]


def ode_points(**equations):
    return points({"states": dict.fromkeys(equations, 1), "equations": equations})


def verdicts(found):
    return [(point["kind"], point["stability"]) for point in found]


def steady(model, draws, outputs=STEADY, **keys):
    return {name: row.values for name, row in ensemble.evaluate(model, draws, outputs, **keys).items()}


SIS = epidemic(["S > I: beta*S*I/N", "I > S: gamma*I"], {"S": "N - I", "I": 10}, {"beta": 0.3, "gamma": 0.1, "N": 1e6})
LEAKY = epidemic(  # Kribs-Zaleta and Velasco-Hernández's vaccine, with a backward bifurcation
    ["S > I: beta*S*I", "V > I: 0.1*beta*V*I", "I > S: I", "S > V: 0.5*S", "V > S: 0.01*V"],
    {"S": 0.99, "V": 0, "I": 0.01},
    {"beta": 6},
)


def leaky_levels(beta):
    """The positive roots of its quadratic in I, the larger first."""
    roots = np.roots([0.1 * beta**2, beta * (0.16 - 0.1 * beta), 0.51 - 0.06 * beta])
    return sorted((root.real for root in roots if not root.imag and root.real > 0), reverse=True)


@pytest.mark.parametrize("name", REFERENCE)
def test_every_reference_entry(name):
    entry = REFERENCE[name]
    free, *others = points(name.partition("/")[0], params=entry["params"], initial=entry["initial"])
    assert free["state"] == pytest.approx(entry["disease_free"], rel=1e-8, abs=0)
    assert free["polynomial"] == pytest.approx(entry["disease_free_polynomial"], rel=1e-8, abs=0)
    assert free["stability"] == ("stable" if entry["R0"] < 1 else "unstable")
    assert (min(free["routh_first_column"]) > 0) == (entry["R0"] < 1)
    assert verdicts(others) == [("endemic", "stable")] * ("endemic" in entry)
    for endemic in others:
        assert endemic["state"] == pytest.approx(entry["endemic"], rel=1e-8, abs=0)
        assert endemic["eigenvalues"][0][0] == pytest.approx(entry["endemic_max_real_eigenvalue"], rel=1e-8)
        assert min(endemic["routh_first_column"]) > 0


def seir_level(beta, mu, sigma=0.2, gamma=0.2, population=1e6):
    r0 = beta * sigma / ((sigma + mu) * (gamma + mu))
    return r0, mu * population * np.maximum(r0 - 1, 0) / beta


@given(st.floats(0.21, 20), st.floats(-7, -3), st.floats(-3, 10))
def test_large_states_beside_small_rates_are_polished_to_rounding(beta, log_mu, log_population):
    params = {"beta": beta, "mu": 10**log_mu, "N": 10**log_population}
    _, endemic = points("seir", params=params, initial={"I": "N / 1000"})
    level = seir_level(beta, params["mu"], population=params["N"])[1]
    assert (endemic["state"]["I"], endemic["stability"]) == (pytest.approx(level, rel=1e-11, abs=0), "stable")


@pytest.mark.parametrize(
    ("model", "params"),
    [
        ("siqs_screening", {"beta": 0.9803}),
        ("seir", {"beta": "(sigma + mu) * (gamma + mu) / sigma"}),
        ("sir", {"beta": 0.1}),
        (SIS, {"beta": "0.3 - 0.2"}),
    ],
)
def test_the_threshold_is_marginal(model, params):
    assert verdicts(points(model, params=params)) == [("disease_free", "marginal")]


def test_a_millionth_above_the_threshold_is_not():
    found = points("seir", params={"beta": "1.000001 * (sigma + mu) * (gamma + mu) / sigma"})
    assert verdicts(found) == [("disease_free", "unstable"), ("endemic", "stable")]


def test_a_conserved_total_keeps_its_initial_value_and_has_no_say():
    _, endemic = points(SIS, initial={"S": 499_990})
    assert endemic["state"] == pytest.approx({"S": 1e6 / 3, "I": 5e5 - 1e6 / 3})
    assert (endemic["stability"], endemic["type"], endemic["conserved"]) == ("stable", "node", [{"S": 1, "I": 1}])
    assert endemic["polynomial"] == pytest.approx([1, 0.05, 0])
    assert endemic["routh_first_column"] == pytest.approx([1, 0.05])


@pytest.mark.parametrize(("beta", "stability"), [(0.3, "unstable"), (0.05, "stable")])
def test_a_line_of_equilibria_is_one_entry(beta, stability):
    result = ensemble.equilibria("sir", params={"beta": beta})
    (point,) = result.summary["equilibria"]
    assert (point["family"], point["stability"]) == (1, stability)
    assert "form a line" in result.warnings[0]


def test_a_backward_bifurcation():
    result = ensemble.equilibria(LEAKY)
    found = result.summary["equilibria"]
    assert verdicts(found) == [("disease_free", "stable"), ("endemic", "stable"), ("endemic", "unstable")]
    assert [point["state"]["I"] for point in found[1:]] == pytest.approx(leaky_levels(6), rel=1e-12)
    assert "backward bifurcation" in result.warnings[0]


def test_negative_states_of_an_ordinary_ode():
    found = ode_points(x="10 * (y - x)", y="x * (28 - z) - y", z="x * y - 8/3 * z")
    expected = [(-(72**0.5), -(72**0.5), 27), (0, 0, 0), (72**0.5, 72**0.5, 27)]
    np.testing.assert_allclose(sorted(tuple(point["state"].values()) for point in found), expected, rtol=1e-14)
    assert set(verdicts(found)) == {("other", "unstable")}


@pytest.mark.parametrize(
    ("equations", "expected"),
    [
        ({"x": "1.1*x - 0.4*x*y", "y": "0.1*x*y - 0.4*y"}, [("centre", "marginal"), ("saddle", "unstable")]),
        ({"x": "-y", "y": "x + (x^2 - 1) * y"}, [("spiral", "stable")]),
        ({"x": "0.09 - 0.6*x + x^2"}, [("degenerate", "marginal")]),
        ({"x": "-x^3 + 6*x^2 - 12*x + 8"}, [("degenerate", "marginal")]),
        ({"x": "x * exp(-x)"}, [("node", "unstable")]),  # its rate underflows far away, where it is not at rest
        ({"x": "1 + x^2"}, []),
    ],
)
def test_types(equations, expected):
    assert sorted((point["type"], point["stability"]) for point in ode_points(**equations)) == expected


def test_batched_outputs_match_the_closed_form():
    random = np.random.default_rng(0)
    draws = {"beta": random.uniform(0.05, 1, 500), "mu": 10 ** random.uniform(-6, -1, 500)}
    (r0, level), found = seir_level(**draws), steady("seir", draws)
    np.testing.assert_allclose(found["level"], level, rtol=1e-10)
    assert (found["persists"] == (r0 > 1)).all()
    assert (found["dies"] == (r0 < 1)).all()


def test_a_population_that_is_closed_in_only_some_draws():
    found = steady("seir", {"beta": [0.5, 0.5, 0.1], "mu": [1e-3, 0, 0]}, STEADY | {"S": "endemic(S)"})
    assert found["level"] == pytest.approx([seir_level(0.5, 1e-3)[1], 0, 0])
    assert found["S"][1:] == pytest.approx([1e6, 1e6])
    assert (found["persists"].tolist(), found["dies"].tolist()) == ([1, 0, 0], [0, 0, 1])


@pytest.mark.parametrize("backend", ["simd", pytest.param("xla", marks=pytest.mark.exhaustive)])
def test_the_upper_branch_is_the_endemic_one(backend):
    betas = np.linspace(1, 12, 401)
    found = steady(LEAKY, {"beta": betas}, backend=backend)
    np.testing.assert_allclose(found["level"], [max(leaky_levels(beta), default=0) for beta in betas], rtol=1e-10)
    assert (found["persists"] == (found["level"] > 0)).all()
    assert (found["dies"] == (betas < 8.5)).all()


def test_the_fitter_strain_is_the_endemic_one():
    flows = ["> S: 0.01", "S >: 0.01*S", "S > I: a*S*I", "S > J: b*S*J", "I >: 0.1*I", "J >: J"]
    model = epidemic(flows, {"S": 1, "I": 0.01, "J": 0.01}, {"a": 0.2, "b": 3}, ["I", "J"])
    found = steady(model, {"a": [0.2, 0.4]}, {"S": "endemic(S)", "persists": "stable(endemic)"})
    assert (found["S"], found["persists"].tolist()) == (pytest.approx([1 / 3, 1 / 4]), [1, 1])


def test_an_endemic_state_that_cycles_is_found_and_is_not_stable():
    flows = ["S > I: beta*S*I", "I > A: I", "A > B: w*A", "B > C: w*B", "C > S: w*C"]
    model = epidemic(flows, {"S": 0.99, "I": 0.01, "A": 0, "B": 0, "C": 0}, {"beta": 3, "w": 1e-3})
    betas, w = np.linspace(1.01, 1.3, 60), 1e-3
    levels = (1 - 1 / betas) / (1 + 3 / w)
    jacobians = [
        [[-f, -f, -f, -f], [1, -w, 0, 0], [0, w, -w, 0], [0, 0, w, -w]]  # in I, A, B and C, at the force f
        for f in betas * levels
    ]
    stable, found = np.linalg.eigvals(jacobians).real.max(axis=1) < 0, steady(model, {"beta": betas})
    assert 0 < stable.sum() < len(stable)
    assert (found["persists"] == stable).all()
    np.testing.assert_allclose(found["level"], levels, rtol=1e-10)


def test_a_state_that_only_counts():
    flows = ["> S: 0.01", "S >: 0.01*S", "S > I: beta*S*I", "I > D: 0.1*I"]
    model = epidemic(flows, {"S": 1, "D": 0, "I": 0.01}, {"beta": 0.2})
    _, endemic = points(model)
    assert (endemic["state"], endemic["stability"]) == (pytest.approx({"S": 0.5, "D": None, "I": 0.05}), "stable")
    with pytest.raises(RunError, match="D grows for ever"):
        steady(model, {"beta": [0.2]}, {"dead": "endemic(D)"})


def test_a_draw_without_an_answer_fails():
    """The population grows at the rate r, which the disease cannot hold back."""
    flows = ["> S: r*(S + I)", "S > I: S*I/(S + I)", "I > S: 0.5*I"]
    with pytest.raises(RunError, match=r"endemic\(I\) is undefined.*no disease-free state"):
        steady(epidemic(flows, {"S": 1, "I": 1}, {"r": 0.1}), {"r": [0.1]}, {"level": "endemic(I)"})


@pytest.mark.parametrize("groups", [2, 9], ids=["simd", "too large for simd"])
def test_strata_keep_each_groups_total(groups):
    mixing = np.random.default_rng(0).uniform(0.1, 2, (groups, groups)) / groups
    contacts = mixing + mixing.T
    strata = {"groups": {f"g{index}": 1e3 for index in range(groups)}, "contacts": contacts.tolist()}
    shares = fixed_point(lambda i: 1 - 1 / (1 + 3 * contacts @ i), np.ones(groups), xtol=1e-13, method="iteration")
    _, endemic = points(SIS, strata=strata)
    assert [endemic["state"][f"I_g{index}"] for index in range(groups)] == pytest.approx(1e3 * shares, rel=1e-10)
    assert (endemic["stability"], len(endemic["conserved"])) == ("stable", groups)
    if groups == 2:
        assert steady(SIS, {"beta": [0.3]}, strata=strata)["level"] == pytest.approx(1e3 * shares.sum(), rel=1e-10)


def test_one_run_and_new_numbers():
    def outputs(beta, per):
        keys = {"params": {"beta": beta}, "time": {"end": 1}, "outputs": {"rate": f"endemic({per} * flow0 / N)"}}
        return ensemble.simulate(SIS, **keys).summary["outputs"]

    assert outputs(0.2, 1000) == pytest.approx({"rate": 50})
    kernels = compile_kernel.cache_info().misses
    assert outputs(0.4, 100) == pytest.approx({"rate": 7.5})
    assert compile_kernel.cache_info().misses == kernels


def test_time_is_refused_and_interventions_are_ignored():
    seasonal = epidemic(["S > I: (2 + sin(t))*S*I", "I > S: I"], {"S": 1, "I": 0.1}, {"unused": 1})
    with pytest.raises(InputError, match="model: the model's rates depend on `t`"):
        points(seasonal)
    for form in STEADY.values():
        with pytest.raises(InputError, match=r"outputs\.x: the model's rates depend on `t`"):
            steady(seasonal, {}, {"x": form})
    result = ensemble.equilibria(SIS, interventions=[{"param": "beta", "factor": 0}])
    assert result.summary["equilibria"][1]["state"]["S"] == pytest.approx(1e6 / 3)
    assert "without any intervention" in result.warnings[0]


def test_the_command_writes_tables_and_a_figure(command):
    finished = command("model=seir", "task=equilibria")
    assert {"eigenvalues.png", "routh_endemic.csv", "states.csv"} <= set(finished.summary["files"])
    assert "spiral" in finished.stdout
