"""`as_jax` against closed forms, and under each of JAX's transformations."""

import contextlib
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ensemble

DECAY = {"params": {"k": 0.5, "day": 1.0}, "states": {"x": 1}, "equations": {"x": "-k * x"}, "time": {"end": 4}}


def test_the_sir_peak_and_its_slope_are_the_closed_forms_in_either_order_of_vmap_and_grad():
    f = ensemble.as_jax(
        "sir", {"peak": "max(I)"}, t_end=200, dt=0.25, params={"N": 1000, "gamma": 0.1}, initial={"I": 1}
    )
    betas = jnp.array([0.2, 0.3, 0.5])

    def peak(beta):
        return f({"beta": beta})["peak"]

    def exact(beta):
        return 1000 - 100 / beta * (1 + jnp.log(999 * beta / 100))

    total, slopes = jax.jit(jax.value_and_grad(lambda betas: jax.vmap(peak)(betas).sum()))(betas)
    assert float(total) == pytest.approx(float(exact(betas).sum()), 1e-5)
    for found in (slopes, jax.vmap(jax.grad(peak))(betas)):
        assert np.asarray(found) == pytest.approx(np.asarray(jax.vmap(jax.grad(exact))(betas)), 1e-4)


def test_interventions_have_slopes_in_their_times_on_the_grid_and_off_it():
    policy = [{"param": "k", "start": "day", "factor": 0.2}, {"move": "0.5 * x", "from": "x", "start": 0.7, "every": 1}]
    f = ensemble.as_jax(DECAY, {"x3": "at(x, 3)"}, dt=0.125, interventions=policy, over_time=["x"], times=[0, 2, 4])

    def found(k, day):
        run = f({"k": k, "day": day})
        return jnp.r_[run["x"], run["x3"]]

    def exact(k, day):
        t = jnp.array([0.0, 2, 4, 3])
        return 0.5**t * jnp.exp(-k * jnp.where(t > day, day + 0.2 * (t - day), t))

    with jax.enable_x64(True):
        for day in (1.0, 1.33):
            assert np.asarray(found(0.5, day)) == pytest.approx(np.asarray(exact(0.5, day)), 1e-6)
            slopes, expected = (np.array(jax.jacrev(g, (0, 1))(0.5, day)) for g in (found, exact))
            assert slopes == pytest.approx(expected, 1e-5)


def test_a_table_is_followed():
    table = {"k": {"times": [0, 1.1, 4], "values": [0, "day", "day"]}}
    f = ensemble.as_jax(DECAY, {"last": "log(final(x))"}, dt=0.05, inputs=table)
    assert jax.grad(lambda level: f({"day": level})["last"])(0.4) == pytest.approx(-(0.55 + 2.9), 1e-4)


def test_optax_finds_the_rate_with_a_step_that_was_chosen():
    with contextlib.redirect_stderr(sys.__stderr__):  # its logger would keep pytest's stream, and later close it
        optax = pytest.importorskip("optax")
    times = np.arange(1.0, 5)
    f, optimiser = ensemble.as_jax(DECAY, over_time=["x"], times=times), optax.adam(0.05)

    def step(state, _):
        slopes = jax.grad(lambda values: ((f(values)["x"] - np.exp(-0.8 * times)) ** 2).sum())(state[0])
        change, memory = optimiser.update(slopes, state[1])
        return (optax.apply_updates(state[0], change), memory), None

    start = {"k": jnp.float32(0.3)}
    (found, _), _ = jax.lax.scan(step, (start, optimiser.init(start)), length=300)
    assert found["k"] == pytest.approx(0.8, 1e-4)


def test_a_failed_run_is_nan_and_so_is_its_slope():
    model = {"params": {"k": 0.1}, "states": {"x": 1}, "flows": {"out": {"from": "x", "rate": "k"}}}
    f = ensemble.as_jax(model, {"last": "final(x)"}, t_end=2, dt=0.5)
    both = jax.vmap(jax.value_and_grad(lambda k: f({"k": k})["last"]))(jnp.array([0.1, 1.0]))
    assert np.array(both) == pytest.approx(np.array([[0.8, np.nan], [-2, np.nan]]), nan_ok=True)


def test_a_step_that_is_too_long_gets_a_warning():
    with pytest.warns(UserWarning, match="time.dt"):
        ensemble.as_jax(DECAY, {"last": "final(x)"}, dt=0.5)


@pytest.mark.parametrize(
    ("model", "keys", "message"),
    [
        ("sir", {"outputs": {"a": "r0()"}}, r"r0\(\)"),
        ("sir", {"outputs": {"a": "at(rt(), 1)"}}, "rt"),
        ("sir", {"outputs": {"a": "first(I > 10)"}}, r"first\(\)"),
        ("sir", {"interventions": [{"param": "beta", "when": "I > 10", "factor": 0.5}]}, "`when`"),
        ("sir", {"time": {"method": "stiff"}}, "only rk4"),
        ("sir", {"n": 5}, "unknown key `n`"),
        (DECAY | {"equations": {"x": "where(x > 0.5, -k, -x)"}}, {"over_time": ["x"]}, "a jump"),
        (DECAY, {"over_time": ["x"], "times": [2, 1]}, "rising"),
    ],
)
def test_what_it_cannot_do_is_refused_by_name(model, keys, message):
    with pytest.raises(ensemble.InputError, match=message):
        ensemble.as_jax(model, **keys)


def test_wrong_values_are_refused():
    pulses = [{"move": "0.5 * x", "from": "x", "start": 0.7, "every": "day"}]
    f = ensemble.as_jax(DECAY, {"x3": "at(x, 3)"}, dt=0.125, interventions=pulses)
    for values, message in (({"kk": 1}, "Did you mean `k`"), ({"k": [1, 2]}, "jax.vmap"), ({"day": 1}, "`every`")):
        with pytest.raises(ensemble.InputError, match=message):
            f(values)
