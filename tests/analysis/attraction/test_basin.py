"""The simulated basin, against closed forms and SciPy."""

import pickle

import numpy as np
import pytest
from matplotlib.path import Path
from scipy.integrate import solve_ivp

from ensemble.evaluation.basin import DIVERGED, REACHED, UNDECIDED
from ensemble.solve.backends.backend import compile_kernel
from ensemble.solve.runner import Runner

VAN_DER_POL = {"params": {"mu": 1}, "states": {"x": 1, "y": 0}, "equations": {"x": "-y", "y": "x + mu * (x^2 - 1) * y"}}
ORIGIN = {"equilibrium": {"x": 0, "y": 0}}


def ode(**equations):
    return {"states": dict.fromkeys(equations, 1), "equations": equations}


def labelled(found):
    data = found["result"].data
    return data.start_state.values, data.start_label.values


@pytest.mark.parametrize("backend", ["simd", pytest.param("xla", marks=pytest.mark.exhaustive)])
def test_van_der_pols_basin_is_the_inside_of_its_limit_cycle(attraction, backend):
    forwards = solve_ivp(
        lambda t, z: [z[1], -z[0] - (z[0] ** 2 - 1) * z[1]],
        (0, 50),
        [2, 0],
        t_eval=np.linspace(40, 46.66329, 2000),  # one period
        rtol=1e-10,
        atol=1e-12,
    )
    x, y = forwards.y
    found = attraction(VAN_DER_POL, n=4096, backend=backend)
    starts, labels = labelled(found)
    assert found["result"].summary["backend"] == backend
    assert (labels == np.where(Path(forwards.y.T).contains_points(starts), REACHED, DIVERGED)).all()
    share = np.pi * 2.304478 / np.sqrt(1.25) / abs(np.trapezoid(y, x))
    assert found["basin"]["covered_share"] == pytest.approx(share, rel=0.06)
    assert found["basin"]["slice"]["covered_share"] == pytest.approx(share, rel=0.02)


def test_a_box_inside_the_ellipsoid_is_wholly_covered(attraction):
    assert attraction(VAN_DER_POL, {"box": {"x": [0, 1e-3], "y": [0, 1e-3]}})["basin"]["covered_share"] == 1


def test_starts_are_labelled_by_which_equilibrium_they_reach(attraction):
    found = attraction(ode(x="x - x^3"), {"equilibrium": {"x": 1}, "box": {"x": [-1000, 3000]}}, n=2000)
    starts, labels = labelled(found)
    assert (labels == np.where(starts[:, 0] > 0, REACHED, REACHED + 1)).all()
    assert found["basin"]["elsewhere"] == [{"equilibrium": {"x": pytest.approx(-1)}, "reached": (starts < 0).sum()}]


@pytest.mark.parametrize(("method", "used"), [("rk4", "runge_kutta"), ("stiff", "stiff")])
def test_every_method_gives_the_labels(attraction, method, used):
    found = attraction(ode(x="x - x^3"), {"equilibrium": {"x": 1}, "box": {"x": [-3, 3]}}, time={"method": method})
    starts, labels = labelled(found)
    assert (labels == np.where(starts[:, 0] > 0, REACHED, REACHED + 1)).all()
    assert found["result"].summary["method"] == used


def test_a_stiff_model_reaches_a_target_that_is_small_beside_its_centre(attraction):
    model = ode(x="1e-3 * (1e6 - x) * (x - 999999)", y="1e4 * (1 - y)") | {"states": {"x": 1e6, "y": 1}}
    found = attraction(model, {"equilibrium": {"x": 1e6, "y": 1}, "box": {"x": [999998, 1000002]}, "certify": False})
    starts, labels = labelled(found)
    assert (labels == np.where(starts[:, 0] > 999999, REACHED, DIVERGED)).all()
    assert found["result"].summary["method"] == "stiff"


def test_starts_that_reach_a_cycle_are_undecided(attraction):
    shrink = "(x^2 + y^2 - 1) * (4 - x^2 - y^2)"
    found = attraction(ode(x=f"-y + x * {shrink}", y=f"x + y * {shrink}"), ORIGIN, n=500)
    starts, labels = labelled(found)
    assert (labels == np.where(np.hypot(*starts.T) < 1, REACHED, UNDECIDED)).all()
    assert "undecided" in found["result"].warnings[-1]


def test_leaving_the_domain_of_the_rates_is_a_label(attraction):
    found = attraction(ode(x="(sqrt(x) - 1) * (2 - sqrt(x))"), {"box": {"x": [-1, 6]}}, n=500)
    starts, labels = labelled(found)
    assert (labels == np.where(starts[:, 0] > 1, REACHED, DIVERGED)).all()


def test_the_studys_end_and_step_are_kept(attraction):
    found = attraction(ode(x="-x + x^2"), {"box": {"x": [-1, 0.99]}}, n=1000, time={"end": 1, "dt": 1e-3})
    starts, labels = labelled(found)
    final = starts[:, 0] / (starts[:, 0] + (1 - starts[:, 0]) * np.e)
    assert (labels[np.abs(final) > 0.501] == UNDECIDED).all()
    assert (labels[np.abs(final) < 0.499] == REACHED).all()
    assert set(labels) == {UNDECIDED, REACHED}


def test_a_loose_tolerance_is_tightened_until_labels_hold(attraction):
    loose, tight = (attraction(VAN_DER_POL, n=4096, time={"rtol": rtol}) for rtol in (30, 1e-9))
    assert loose["basin"]["rtol"] < 30
    assert np.mean(labelled(loose)[1] != labelled(tight)[1]) < 0.01


def test_the_default_box_of_a_compartment_model_is_not_negative(attraction):
    basin = attraction("seitr")["basin"]
    assert [low for low, _ in basin["box"].values()] == [0] * 5
    assert basin["reached"] == 64  # every start with some infection ends endemic


def test_workers_and_pickling_change_nothing_and_new_numbers_compile_nothing(attraction, monkeypatch):
    first = attraction(VAN_DER_POL, n=9000, workers=2)["basin"]
    compiled, plain = compile_kernel.cache_info().misses, Runner.map
    monkeypatch.setattr(Runner, "map", lambda self, work, *rest: plain(self, pickle.loads(pickle.dumps(work)), *rest))
    assert attraction(VAN_DER_POL, n=9000, workers=1)["basin"] == first
    assert first["reached"] + first["diverged"] == 9000
    assert attraction(VAN_DER_POL, params={"mu": 0.7})["level"] != pytest.approx(2.304, abs=0.01)
    assert compile_kernel.cache_info().misses == compiled


@pytest.mark.exhaustive
@pytest.mark.parametrize("experiment", ["van_der_pol_attraction", "seitr_attraction", "seiqr_global_stability"])
def test_the_experiments_run_and_draw(command, experiment):
    pytest.importorskip("cvxpy")
    finished = command(f"experiment={experiment}", "n=1000", "attraction.enlarge=false")
    assert finished.summary["attraction"]["certified"]
    assert (finished.folder / "basin.png").read_bytes().startswith(b"\x89PNG")
    assert finished.summary["warnings"] == []
