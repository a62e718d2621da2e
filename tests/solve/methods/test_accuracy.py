"""Whole runs, against closed forms and SciPy."""

import functools
import itertools

import jax.numpy as jnp
import libsbml
import numpy as np
import pytest

import ensemble
from tests.solve.methods.problems import (
    ADAPTIVE,
    BACKENDS,
    METHODS,
    assert_within,
    each_method,
    equations,
    quick_with,
    scipy,
    sir_peak,
)

SEASONAL = equations(
    200,
    {"beta": 0.3, "day": 30, "cap": 0.08},
    S=(0.999, "0.01 * (1 - S - I) - beta * (1 + 0.3 * cos(t / 9)) * S * min(I, cap)"),
    I=(0.001, "beta * (1 + 0.3 * cos(t / 9)) * S * min(I, cap) - 0.1 * I"),
)
EVERYTHING = {
    "outputs": {
        "last": "final(I)",
        "peak": "max(I)",
        "when": "argmax(I)",
        "least": "min(S * S)",
        "days": "integral(I)",
        "then": "at(S, 77.7)",
    },
    "interventions": [{"param": "beta", "start": "day", "end": "day + 9.5", "factor": 0.5}],
    "over_time": ["I"],
}
DRAWS = {"beta": np.linspace(0.25, 0.6, 7), "day": np.linspace(11, 3, 7)}
SAVED = np.arange(0, 201, 10)


def seasonal_by_scipy(beta, day):
    def rates(t, y, beta):
        infection = beta * (1 + 0.3 * np.cos(t / 9)) * y[0] * min(y[1], 0.08)
        return [0.01 * (1 - y[0] - y[1]) - infection, infection - 0.1 * y[1], y[1]]

    turns = [lambda t, y, beta, row=row: rates(t, y, beta)[row] for row in (0, 1)]
    early = scipy(rates, (0, day), [0.999, 0.001, 0], args=[beta], dense_output=True)
    during = scipy(rates, (day, day + 9.5), early.y[:, -1], args=[beta / 2], dense_output=True)
    late = scipy(rates, (day + 9.5, 200), during.y[:, -1], args=[beta], dense_output=True, events=turns)
    top = late.y_events[1][:, 1].argmax()
    return {
        "last": late.y[1, -1],
        "peak": late.y_events[1][top, 1],
        "when": late.t_events[1][top],
        "least": late.y_events[0][:, 0].min() ** 2,
        "days": late.y[2, -1],
        "then": late.sol(77.7)[0],
        "I": [next(part for part in (early, during, late) if t <= part.t[-1]).sol(t)[1] for t in SAVED],
    }


@functools.cache
def seasonal():
    runs = list(map(seasonal_by_scipy, *DRAWS.values()))
    return {name: np.array([run[name] for run in runs]) for name in runs[0]}


# XLA takes too long to compile a series of this model.
@each_method(elsewhere=set(itertools.product(METHODS, BACKENDS)) - {("taylor", "xla")})
def test_every_kind_of_output_meets_rtol(method, backend):
    for rtol in (1e-3, 1e-6, 1e-9) if backend == "simd" and method != "rk4" else [1e-6]:
        time = {"method": method, "rtol": rtol, "save_every": 10}
        found = ensemble.evaluate(SEASONAL, DRAWS, **EVERYTHING, time=time, backend=backend)
        assert (found.attrs["method"], found.attrs["backend"]) == (method, backend)
        assert_within(found, seasonal(), 1.2 * rtol)


def sir_rates(y, force):
    return [-force * y.S * y.I / 1e6, force * y.S * y.I / 1e6 - 0.1 * y.I, 0.1 * y.I]


@ensemble.define_model(params={"beta": 0.3}, states={"S": 999_990, "I": 10, "R": 0})
def in_python(t, y, p):
    return sir_rates(y, p.beta)


@ensemble.define_model(params={"beta": 0.3}, states={"S": 999_990, "I": 10, "R": 0})
def with_no_graph(t, y, p):
    return sir_rates(y, p.beta * (jnp.arctan(1 + t) + jnp.arctan(1 / (1 + t))) * 2 / np.pi)


def in_sbml(folder):
    model = (document := libsbml.SBMLDocument(3, 2)).createModel()
    for name, value in {"beta": 0.3, "S": 999_990, "I": 10}.items():
        parameter = model.createParameter()
        parameter.setId(name), parameter.setValue(value), parameter.setConstant(name == "beta")
    for name, rate in {"S": "-beta * S * I / 1e6", "I": "beta * S * I / 1e6 - 0.1 * I"}.items():
        rule = model.createRateRule()
        rule.setVariable(name), rule.setMath(libsbml.parseL3Formula(rate))
    libsbml.writeSBMLToFile(document, str(folder / "sir.xml"))
    return folder / "sir.xml"


FORMS = ("strata", "python", "sbml")


@pytest.mark.parametrize(
    ("form", "method", "backend", "precision"),
    [
        *((form, method, "simd", "float64") for form in FORMS for method in METHODS),
        *(  # the forms take turns, since these are slow to compile
            pytest.param(
                FORMS[turn % 3], method, name, "float32", marks=() if name == "simd" else pytest.mark.exhaustive
            )
            for turn, (name, method) in enumerate(itertools.product(BACKENDS, METHODS))
        ),
    ],
    indirect=["backend"],
)
def test_each_form_of_model_gives_the_peak_of_the_closed_form(form, method, backend, precision, tmp_path):
    beta, rtol = np.linspace(0.2, 0.9, 200), {"float64": 1e-6, "float32": 1e-4}[precision]
    model = {"python": in_python, "strata": "sir", "sbml": in_sbml(tmp_path)}[form]
    keys = {"time": {"method": method, "end": 300, "rtol": rtol}, "backend": backend, "precision": precision}
    if form == "strata":
        keys["strata"] = {"groups": 2, "contacts": [[0.7, 0.3], [0.3, 0.7]]}
    found = ensemble.evaluate(model, {"beta": beta}, {"peak": "max(I)"}, **keys)
    assert (found.attrs["method"], found.attrs["backend"]) == (method, backend)
    assert_within(found, {"peak": sir_peak(beta)}, 1.2 * rtol)
    assert (found["peak"] == found["peak"].astype("float32")).all() == (precision == "float32")


@quick_with("auto", methods=["auto", "rk4", "stiff"])
def test_a_model_with_no_graph_does_too(method):
    beta = np.linspace(0.2, 0.9, 50)
    found = ensemble.evaluate(with_no_graph, {"beta": beta}, {"peak": "max(I)"}, time={"method": method, "end": 300})
    assert (found.attrs["method"], found.attrs["backend"]) == (method.replace("auto", "runge_kutta"), "xla")
    assert_within(found, {"peak": sir_peak(beta)}, 1.2e-6)


def test_taylor_refuses_a_model_with_no_graph():
    with pytest.raises(ensemble.InputError, match=r"taylor cannot be used.*Use runge_kutta"):
        ensemble.evaluate(with_no_graph, {}, {"peak": "max(I)"}, time={"method": "taylor", "end": 300})


RATES = ("{k} * {a}", "{k} * {a} * {b}", "{k} * {a} * {b}^2 / (0.1 + {b}^2)", "{k} * {a} * exp(-{b}) * (1 + sin(t))")


def random_flows(seed):
    random, names = np.random.default_rng(seed), "ABCD"
    for index in range(7):
        a, to, b = names[index % 4], random.choice([n for n in names if n != names[index % 4]]), random.choice([*names])
        yield a, str(to), random.choice(RATES).format(k=f"k{index}", a=a, b=b)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.exhaustive) for seed in range(1, 5))])
@pytest.mark.parametrize("method", METHODS)
def test_a_random_model_meets_rtol(seed, method):
    flows, random = list(random_flows(seed)), np.random.default_rng(seed)
    draws = {f"k{index}": 10 ** random.uniform(-1.5, 0.7, 500) for index in range(len(flows))}
    model = {
        "params": dict.fromkeys(draws, 1),
        "states": dict(zip("ABCD", (1, 0.01, 0, 0.3), strict=True)),
        "flows": {f"f{i}": {"from": a, "to": to, "rate": rate} for i, (a, to, rate) in enumerate(flows)},
    }
    codes = [compile(rate.replace("^", "**"), "rate", "eval") for *_, rate in flows]

    def rates(t, y):
        scope = dict(zip("ABCD", y.reshape(5, -1), strict=False)) | draws | {"t": t, "exp": np.exp, "sin": np.sin}
        change = dict.fromkeys("ABCD", 0 * scope["A"])
        for (a, to, _), code in zip(flows, codes, strict=True):
            flow = eval(code, scope)
            change[a], change[to] = change[a] - flow, change[to] + flow
        return np.ravel([*change.values(), scope["B"]])

    ends = scipy(rates, (0, 12), np.repeat([1, 0.01, 0, 0.3, 0], 500), atol=1e-16).y[:, -1].reshape(5, -1)
    outputs = {f"last_{name}": f"final({name})" for name in "ABCD"} | {"sum": "integral(B)"}
    found = ensemble.evaluate(model, draws, outputs, time={"method": method, "end": 12})
    # Only the pilots vouch for RK4's step.
    assert_within(found, dict(zip(outputs, ends, strict=True)), 1e-5 if method == "rk4" else 1e-6)


@pytest.mark.parametrize("method", ADAPTIVE)
def test_measles_keeps_its_digits_through_a_deep_trough(method):
    params = {"beta": 1.2, "mu": 1 / (70 * 365)}
    model = equations(14_000, params, S=(0.3, "mu - beta * S * I - mu * S"), I=(1e-4, "beta * S * I - (0.2 + mu) * I"))

    def rates(t, y):
        return [params["mu"] * (1 - y[0]) - 1.2 * y[0] * np.exp(y[1]), 1.2 * y[0] - 0.2 - params["mu"], np.exp(y[1])]

    exact = scipy(rates, (0, 14_000), [0.3, np.log(1e-4), 0], atol=1e-14, max_step=20).y
    assert exact[1].min() < np.log(1e-40)
    outputs = {"left": "final(S)", "days": "integral(I)"}
    found = ensemble.evaluate(model | {"infected": ["I"]}, {}, outputs, time={"method": method})
    assert_within(found, {"left": exact[0, -1], "days": exact[2, -1]}, 1e-6)


ROBERTSON = equations(
    1e5, a=(1, "1e4 * b * c - 0.04 * a"), b=(0, "0.04 * a - 1e4 * b * c - 3e7 * b^2"), c=(0, "3e7 * b^2")
)


@functools.cache
def robertson():
    def rates(t, y):
        slow, fast = 1e4 * y[1] * y[2] - 0.04 * y[0], 3e7 * y[1] ** 2
        return [slow, -slow - fast, fast]

    return scipy(rates, (0, 1e5), [1, 0, 0], "Radau", rtol=1e-9, atol=1e-18, t_eval=np.arange(101) * 1e3).y


@each_method(["auto"])
def test_robertson_equals_radau_in_a_few_hundred_steps(method, backend):
    found = ensemble.evaluate(ROBERTSON, {}, {"y": "at(a, 1000)"}, over_time=[*"abc"], backend=backend)
    assert found["y"].item() == pytest.approx(0.33687, abs=1e-5)
    assert_within(found, dict(zip("abc", robertson(), strict=True)), 1e-6)
    assert (found.attrs["method"], found.attrs["dt"]) == ("stiff", None) and found.attrs["steps"] < 900


def test_van_der_pol_equals_radau():
    def rates(t, y):
        return [y[1], 1000 * (1 - y[0] ** 2) * y[1] - y[0]]

    exact = scipy(rates, (0, 3000), [2, 0], "Radau", rtol=1e-7, atol=1e-10).y[0, -1]
    found = ensemble.evaluate(equations(3000, x=(2, "v"), v=(0, "1000 * (1 - x^2) * v - x")), {}, {"x": "final(x)"})
    assert_within(found, {"x": exact}, 1e-6)


@pytest.mark.parametrize("number", [249, pytest.param(463, marks=pytest.mark.exhaustive)])
def test_stiff_biomodels_equal_roadrunner(real_files, number):
    import roadrunner

    path = str(real_files / f"BIOMD0000000{number}.xml")
    result = ensemble.simulate(path, time={"end": 100, "save_every": 1})
    states, document, runner = list(result.summary["final"]), libsbml.readSBML(path), roadrunner.RoadRunner(path)
    species = [document.getModel().getSpecies(state) for state in states]
    wanted = [f"[{n}]" if s and not s.getHasOnlySubstanceUnits() else n for n, s in zip(states, species, strict=True)]
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-11, 1e-20
    courses = np.asarray(runner.simulate(0, 100, 101, wanted)).T
    assert_within(result.data, {n: course for n, course in zip(states, courses, strict=True) if course.any()}, 1e-5)
    assert result.summary["steps"] < 20_000
