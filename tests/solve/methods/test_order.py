"""One step of each method, against a closed form."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

import ensemble
from ensemble.model.scenario import Scenario
from ensemble.solve.backends.backend import Backend
from ensemble.solve.course import value_at
from ensemble.solve.methods import method_for
from ensemble.solve.methods.base import Control
from ensemble.solve.methods.taylor import Taylor
from ensemble.solve.program import ONE_STEP, Loopless
from ensemble.solve.system import Equations, system_of
from tests.solve.methods.problems import each_method, equations

MODEL = equations(1, x=(2, "y * (cos(t) - x)"), y=(1, "-y^2"))
ORDERS = {"rk4": (4, 3), "taylor": (7, 7), "runge_kutta": (8, 7), "stiff": (5, 4)}  # of the step, and its interpolant
START, INSIDE = 0.3, 0.4


def exact(t):
    return np.array([2 + np.sin(t), np.ones_like(t)]) / (1 + t)


@dataclass(frozen=True)
class OneStep(Loopless):
    equations: Equations
    method: object
    inputs = ("h",)

    def finish(self, values, carry, t):
        system, one = system_of(self.equations), jnp.ones(())
        piece = system.begin(START * one, jnp.asarray(exact(START)), {}, jnp.zeros(0))
        control = Control(1e-9 * one, lambda: jnp.ones(2), one, lambda _: values["h"], one, np.ones(2, bool))
        step = self.method.step(system, piece, control)
        return [step.end, value_at(step.course, INSIDE), step.course.sum(0), jnp.where(step.accurate, 1.0, 0.0)]


@each_method(quick=lambda method, backend: backend != "cuda")
def test_a_step_and_its_interpolant_have_their_orders(method, backend):
    dynamics = Scenario.of(ensemble.load_model(MODEL)).dynamics
    program = OneStep(Equations(dynamics, ()), Taylor(7) if method == "taylor" else method_for(method, 1e-3))
    h = np.geomspace(0.002, 1, 80)
    results, _ = Backend(backend).run(program, {"h": h}, ONE_STEP)
    assert Backend(backend).used(program, {"h": h}) == backend
    end, inside, summed, accurate = np.split(results, [2, 4, 6])
    errors = [np.abs(z - exact(START + s * h)).max(0) for z, s in ((end, 1), (inside, INSIDE))]
    for error, order in zip(errors, ORDERS[method], strict=True):
        shortest = np.flatnonzero(error > 1e-13)[:6]  # that rounding does not reach
        assert order + 0.4 < np.polyfit(np.log(h[shortest]), np.log(error[shortest]), 1)[0] < order + 1.6
    np.testing.assert_allclose(summed, end, rtol=1e-12)
    if method != "rk4":
        assert 1e-13 < errors[0][accurate[0] > 0].max() < 1e-8, "the steps that it calls accurate to 1e-9"
