"""NVIDIA's own assembler on the cuda back end's kernels."""

import jax.numpy as jnp
import numpy as np
import pytest

import ensemble
from benchmarks import registers
from benchmarks.workloads import WORKLOADS
from ensemble import catalog
from ensemble.evaluation.plan import Plan
from ensemble.model.scenario import Scenario
from ensemble.solve import methods
from ensemble.solve.adaptive import Adaptive
from ensemble.solve.backends import backend
from ensemble.solve.codegen.lowering import lower
from ensemble.solve.codegen.thread import Image, ThreadEmitter
from tests.solve.backends.programs import Calls

pytestmark = pytest.mark.skipif(not registers.ptxas(), reason="needs ptxas, from nvidia-cuda-nvcc-cu12")

ARCHITECTURES = (75, 80, 90)
EVERY_FUNCTION = {
    "params": {"a": 0.5},
    "states": {"x": 1.0},
    "equations": {"x": "-a * tanh(x)^a * exp(-sqrt(x)) + 0.01 * log(2 + sin(t) * cos(x)) + min(t, abs(x))"},
    "time": {"end": 2},
}


def assemble(program, drawn, precision="float64"):
    ir = ThreadEmitter(lower(program, drawn, np.dtype(precision)), np.dtype(precision)).module()
    for architecture in ARCHITECTURES:
        ptx = Image.of(ir, architecture).ptx
        assert ".func" not in ptx and ".local" not in ptx, "no call, and the carry in registers"
        assert registers.assemble(ptx, architecture).registers > 0


def program_of(model, method):
    scenario = Scenario.of(ensemble.load_model(model))
    drawn, state = (next(iter(scenario.params)),), scenario.dynamics.states[0]
    program = Plan.of(scenario, {"peak": f"max({state})"}, drawn, {state: state}).program
    return program if method == "rk4" else Adaptive(program, methods.method_for(method, 1e-6)), drawn


@pytest.mark.parametrize("method", methods.NAMES)
@pytest.mark.parametrize(
    "model", [pytest.param(name, marks=() if name == "sir" else pytest.mark.exhaustive) for name in catalog.NAMES]
)
def test_every_model_and_method_assembles(model, method):
    assemble(*program_of(model, method))


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_no_function_needs_a_library(precision):
    assemble(*program_of(EVERY_FUNCTION, "rk4"), precision)
    assemble(Calls(lambda x, y: jnp.fmod(x, y) + jnp.floor(x)), ("x", "y"), precision)


def test_the_assembler_refuses_a_call_that_nothing_defines():
    ir = """declare double @erf(double)
    define ptx_kernel void @kernel(ptr %out, double %x) {
      %y = call double @erf(double %x)
      store double %y, ptr %out
      ret void
    }"""
    with pytest.raises(RuntimeError, match="Unresolved extern function 'erf'"):
        registers.assemble(Image.of(ir, 80).ptx, 80)


@pytest.mark.parametrize("name", registers.SPILL_NOTHING)
def test_the_method_chosen_for_a_gpu_spills_nothing(name):
    lowered = registers.kernel_for(WORKLOADS[name], "auto").lowered
    assert [registers.usage(lowered, architecture).spilled_bytes for architecture in ARCHITECTURES] == [0, 0, 0]


def test_the_kernels_that_are_kept_assemble(monkeypatch, tmp_path):
    monkeypatch.setenv("ENSEMBLE_SIMULATE_GPU", "1")
    monkeypatch.setenv("ENSEMBLE_KEEP_PTX", str(tmp_path))
    backend.compile_kernel.cache_clear()
    ensemble.local("sir", outputs={"peak": "max(I)", "R0": "r0()"}, time={"dt": 0.25}, backend="cuda")
    kept = list(tmp_path.glob("*.ptx"))
    assert {"tangent", "integration", "settling"} <= {file.name.partition("-")[0] for file in kept}
    assert all(registers.assemble(file.read_text(), 80).registers > 0 for file in kept)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("method", ["taylor", pytest.param("runge_kutta", marks=pytest.mark.exhaustive)])
def test_a_long_table_a_trigger_and_a_move_run_and_assemble(method, monkeypatch, tmp_path):
    """x' = a u(t) until x passes 5, and half that afterwards; on day 30 it loses 1. Its integral is the trapezoid's."""
    days = np.arange(3650) / 100
    u, a = 1 + 0.5 * np.sin(days), np.linspace(0.5, 1, 5)
    model = {"params": {"a": 1.0}, "states": {"x": 0.0}, "equations": {"x": "a * u"}}
    model["inputs"] = {"u": {"times": days.tolist(), "values": u.tolist()}}
    changes = [{"param": "a", "when": "x > 5", "factor": 0.5}, {"move": 1, "from": "x", "start": 30}]
    monkeypatch.setenv("ENSEMBLE_SIMULATE_GPU", "1")
    monkeypatch.setenv("ENSEMBLE_KEEP_PTX", str(tmp_path))
    backend.compile_kernel.cache_clear()
    time = {"end": days[-1], "method": method}
    found = ensemble.evaluate(model, {"a": a}, {"x": "final(x)"}, time=time, interventions=changes, backend="cuda")
    np.testing.assert_allclose(found["x"], 5 + (a * np.trapezoid(u, days) - 5) / 2 - 1, rtol=1e-6)
    kept = [file.read_text() for file in tmp_path.glob("*.ptx")]
    assert kept and all(".global .align 8 .b8 table" in ptx for ptx in kept)
    assert all(registers.assemble(ptx, 80).registers > 0 for ptx in kept)
