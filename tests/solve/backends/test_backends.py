import logging
import platform
import re
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import llvmlite.binding as llvm
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import ensemble
from ensemble.evaluation.plan import Plan
from ensemble.model.expressions.parser import parse
from ensemble.model.expressions.tree import evaluate
from ensemble.model.scenario import Scenario
from ensemble.solve.backends import backend, xla
from ensemble.solve.backends import simd as kernel
from ensemble.solve.program import Grid, Loopless

RANDOM = np.random.default_rng(0)
FORCED = {
    "params": {"beta": 0.5, "q": 0.9, "phase": 0.3},
    "states": {"S": 0.99, "I": 0.01},
    "let": {
        "season": "1 + 0.3 * cos(2 * pi * t / 30 + phase) + 0.1 * sin(t / 7)",
        "new": "beta * season * S^q * I * exp(-3 * I) / (1 + sqrt(I))",
    },
    "equations": {
        "S": "0.02 * (1 - S) - new",
        "I": "new - where(t < 20.3, 0.1, 0.2 + tanh(I)) * I + 1e-3 * log(1 + S)",
    },
    "time": {"end": 60},
}
FORCED_OUTPUTS = {
    "top": "max(I)",
    "when": "argmax(I)",
    "low": "min(S * I)",
    "sum": "integral(abs(S))",
    "mid": "at(S, 31.4)",
}
FORCED_DRAWS = {
    "beta": RANDOM.uniform(0.4, 0.8, 70),
    "q": RANDOM.uniform(0.8, 1.2, 70),
    "phase": RANDOM.uniform(0, 6, 70),
}


def forced_program():
    plan = Plan.of(Scenario.of(ensemble.load_model(FORCED)), FORCED_OUTPUTS)
    values = plan.inputs(FORCED_DRAWS, np)
    fixed = np.array([values[name] for name in plan.program.inputs if name not in FORCED_DRAWS])
    return plan.program, fixed


@pytest.mark.exhaustive
def test_the_back_ends_agree_to_rounding_and_with_scipy():
    simd, other = (
        ensemble.evaluate(FORCED, FORCED_DRAWS, FORCED_OUTPUTS, dt=0.1, backend=name) for name in ("simd", "xla")
    )
    assert (simd.attrs["backend"], other.attrs["backend"]) == ("simd", "xla")
    for name in FORCED_OUTPUTS:
        np.testing.assert_allclose(simd[name], other[name], rtol=1e-10)
    beta, q, phase = (row[0] for row in FORCED_DRAWS.values())

    def field(t, x):
        S, I = x
        new = (
            beta
            * (1 + 0.3 * np.cos(2 * np.pi * t / 30 + phase) + 0.1 * np.sin(t / 7))
            * S**q
            * I
            * np.exp(-3 * I)
            / (1 + abs(I) ** 0.5)
        )
        return 0.02 * (1 - S) - new, new - (0.1 if t < 20.3 else 0.2 + np.tanh(I)) * I + 1e-3 * np.log(1 + S)

    exact = solve_ivp(field, (0, 31.4), [0.99, 0.01], "DOP853", rtol=1e-13, atol=1e-15, max_step=0.5).y[0, -1]
    assert simd["mid"][0] == pytest.approx(exact, rel=1e-7)


SPECIAL = [0.0, 1.0, -1.0, 2.0, -3.0, 0.5, 1e-30, 700.0, -700.0, 710.0, -800.0, 1e5, np.inf, -np.inf, np.nan]
FUNCTIONS = ["exp", "expm1", "log", "log1p", "sin", "cos", "tanh", "tan", "sqrt", "floor", "ceil", "power"]


@dataclass(frozen=True)
class Calls(Loopless):
    inputs = ("x", "y")

    def start(self, values):
        return jnp.zeros(()), jnp.zeros(())  # as an integration's carry is, so that xla tunes it the same way

    def finish(self, values, carry, t):
        return [getattr(jnp, name)(*list(values.values())[: 1 + (name == "power")]) for name in FUNCTIONS]


@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize("backend_name", ["simd", "xla"])
def test_vector_functions_match_numpy_to_a_few_places(precision, backend_name):
    random, chosen = np.random.default_rng(1), backend.Backend(backend_name, precision)
    sizes = np.r_[random.normal(size=4000) * 10.0 ** random.uniform(-6, 2.5, 4000), random.uniform(0.5, 2, 1000)]
    x = np.r_[sizes, np.repeat(SPECIAL, 7)].astype(precision)
    y = np.r_[random.uniform(-2, 2, 5000), np.tile([0, 1, 2, 3, -1, 0.3, np.nan], len(SPECIAL))].astype(precision)
    found = chosen.run(Calls(), {"x": x, "y": y}, Grid.regular(1, 1))[0]
    assert chosen.used(Calls(), {"x": x, "y": y}) == backend_name
    eps = np.finfo(precision).eps
    for name, row in zip(FUNCTIONS, found, strict=True):
        with np.errstate(all="ignore"):
            exact = getattr(np, name)(*[x.astype(float), y.astype(float)][: 1 + (name == "power")]).astype(precision)
        compared = ~((name == "power") & (x == -np.inf))  # C gives infinity a root, and we give NaN
        np.testing.assert_allclose(
            row[compared],
            exact[compared],
            rtol=(200 if name == "power" or backend_name == "xla" else 4)
            * eps,  # a power inherits the error of y log x
            atol=1e3 * eps**2 if name in ("sin", "cos") else np.finfo(precision).tiny,
            err_msg=name,
        )


arithmetic = st.recursive(
    st.sampled_from(["x", "y", "a", "b", "t", "0.5"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner)
        | st.builds("{} / (2 + {}^2)".format, inner, inner)
        | st.builds("where({} < b, {}, -a)".format, inner, inner)
    ),
    max_leaves=10,
)


@given(arithmetic)
def test_regrouping_changes_only_rounding(text):
    model = {
        "params": {"a": 0.7, "b": 0.3},
        "states": {"x": 0.2, "y": -0.4},
        "equations": {"x": f"{text} + 0 * t", "y": "a * x"},
    }
    plan, a = Plan.of(Scenario.of(ensemble.load_model(model)), {"x": "final(x)"}), np.array([0.6, 0.9])
    found = backend.Backend("simd").run(plan.program, plan.inputs({"a": a}, np), Grid.regular(0.01, 0.01))[0][0]
    tree = parse(text, "text", "xyabt")

    def slope(t, z):
        return np.array([evaluate(tree, {"x": z[0], "y": z[1], "a": a, "b": 0.3, "t": t}) + 0 * a, a * z[0]])

    z, h = np.array([[0.2] * 2, [-0.4] * 2]), 0.01
    k1 = slope(0, z)
    k2 = slope(h / 2, z + h / 2 * k1)
    k3 = slope(h / 2, z + h / 2 * k2)
    np.testing.assert_allclose(found, (z + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(h, z + h * k3)))[0], rtol=1e-13)


def test_array_code_and_branches_compile_to_vector_code():
    @ensemble.define_model(params={"a": 1.0}, states={"u": 1.0, "v": 2.0, "w": 3.0}, time={"end": 1})
    def arrays(t, y, p):
        x = jnp.stack(list(y))
        mixed = jnp.roll(x, 1)[np.array([2, 0, 1])].at[1].set(jnp.max(x)) + jnp.flip(x) * (x > 2.5) + jnp.pad(x[:1], 1)
        return jax.lax.cond(p.a > 1, lambda: -jax.nn.sigmoid(mixed), lambda: -jnp.clip(mixed, 0, 2) / x.sum())

    runs = [
        ensemble.evaluate(
            arrays, {"a": [0.5, 2]}, {"v": "final(u + 2 * v + 3 * w)"}, dt=1e-3, backend=name, time={"rtol": 1e-2}
        )
        for name in ("simd", "xla")
    ]
    assert runs[0].attrs["backend"] == "simd"
    np.testing.assert_allclose(runs[0]["v"], runs[1]["v"], rtol=1e-12)


def test_an_unknown_primitive_runs_on_xla_and_the_log_says_why(caplog):
    @ensemble.define_model(params={"a": 0.5}, states={"x": 0.0}, time={"end": 1})
    def model(t, y, p):
        return [jnp.arctan(p.a * t)]

    with caplog.at_level(logging.INFO, "ensemble"):
        found = ensemble.evaluate(model, {"a": [1.0]}, {"x": "final(x)"}, dt=0.01)
    assert (found.attrs["backend"], "`atan`" in caplog.text) == ("xla", True)
    assert found["x"][0] == pytest.approx(np.pi / 4 - np.log(2) / 2, rel=1e-8)


@pytest.mark.skipif(platform.machine() != "x86_64" or "+avx2" not in kernel.host().features, reason="needs AVX2")
def test_avx2_code_runs_and_agrees():
    program, fixed = forced_program()
    target = kernel.Target(kernel.host().triple, "haswell", "+avx,+avx2,+fma")
    kernels = [kernel.SimdKernel(program, tuple(FORCED_DRAWS), "float64", on) for on in (target, None)]
    narrow, own = (run(list(FORCED_DRAWS.values()), fixed, Grid.regular(60, 0.5), 70)[0] for run in kernels)
    module = kernel.emitter(program, tuple(FORCED_DRAWS), np.dtype(float), target).module()
    registers = set(re.findall(r"%([xyz])mm", target.machine().emit_assembly(llvm.parse_assembly(module))))
    assert "y" in registers and "z" not in registers
    np.testing.assert_allclose(narrow, own, rtol=1e-10)


@pytest.mark.parametrize(("precision", "lanes"), [("float64", "2d"), ("float32", "4s")])
def test_neon_code_compiles_to_vector_instructions_with_no_library_call(precision, lanes):
    target = kernel.Target("aarch64-unknown-linux-gnu", "neoverse-n1", "+neon")
    module = kernel.emitter(forced_program()[0], tuple(FORCED_DRAWS), np.dtype(precision), target).module()
    instructions = [line.split() for line in target.machine().emit_assembly(llvm.parse_assembly(module)).splitlines()]
    assert any(words[:1] == ["fmla"] and lanes in words[1] for words in instructions)
    assert not any(words[:1] in (["bl"], ["blr"]) for words in instructions)


def test_the_xla_kernel_exports_for_cuda():
    program, fixed = forced_program()
    function = jax.jit(xla.batched(program, tuple(FORCED_DRAWS), on_cpu=False))
    with jax.enable_x64(True):
        exported = jax.export.export(function, platforms=["cuda"])(
            np.ones((3, 4096)), fixed, *xla.pack(Grid.regular(60, 0.5))
        )
    assert exported.platforms == ("cuda",)
    assert (exported.out_avals[0].shape, exported.out_avals[0].dtype) == ((6, 4096), np.float64)


def test_unrolled_steps_change_nothing():
    plan = Plan.of(Scenario.of(ensemble.load_model("sir")), {"peak": "max(I)"}, series={"I": "I"})
    values, grid = plan.inputs({}, np), Grid.regular(100.3, 1, [0, 7, 50.5])
    fixed = np.array([values[name] for name in plan.program.inputs])
    with jax.enable_x64(True):
        results, series = jax.jit(xla.batched(plan.program, (), on_cpu=False))(np.ones((0, 1)), fixed, *xla.pack(grid))
    expected = backend.Backend("simd").run(plan.program, values, grid)
    np.testing.assert_allclose(results, expected[0], rtol=1e-12)
    np.testing.assert_allclose(series[:3], expected[1], rtol=1e-12)


@pytest.mark.parametrize("name", ["simd", pytest.param("xla", marks=pytest.mark.exhaustive)])
def test_runs_that_differ_only_in_numbers_compile_once(name):
    def run(number):
        ensemble.evaluate(
            "seir",
            {"gamma": np.linspace(0.1, 0.2, 50 * number)},
            {"a": f"at(I, {10 * number}) + max({number} * E)"},
            t_end=40 + number,
            params={"beta": f"{number} * gamma"},
            interventions=[{"param": "beta", "start": number, "factor": 1 / number}],
            backend=name,
        )

    run(1)
    kernels, compiled = backend.compile_kernel.cache_info().misses, []
    listener = lambda event, *_, **__: compiled.append(event) if "backend_compile" in event else None  # noqa: E731
    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        run(2), run(3)
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)
    assert (backend.compile_kernel.cache_info().misses, compiled) == (kernels, [])


def test_the_kernel_leaves_denormals_switched_on():
    ensemble.simulate("sir")
    assert np.float64(1e-308) / 100 > 0


def test_xla_runs_a_model_whose_sums_it_gives_to_a_library():
    weights = np.linspace(0, 1, 64)

    @ensemble.define_model(params={"a": 0.5}, states={"x": 1.0, "y": 0.0}, time={"end": 1})
    def model(t, y, p):
        return [-jnp.sum(weights * p.a * y.x) / 32, jnp.ones(64) @ (np.outer(weights, weights) @ (weights * y.x))]

    found = ensemble.evaluate(model, {"a": [1.0, 2.0]}, {"x": "final(x)"}, dt=0.01, backend="xla")
    np.testing.assert_allclose(found["x"], np.exp([-1, -2]), rtol=1e-6)
