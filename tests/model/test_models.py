import jax.numpy as jnp
import numpy as np
import pytest

import ensemble
from ensemble import Flow, InputError

SIR = {
    "params": {"beta": 0.3, "gamma": "1/10", "N": 1e6, "I0": 10},
    "states": {"S": "N - I0", "I": "I0", "R": 0},
    "infected": ["I"],
    "time": {"end": 200},
}
FLOWS = SIR | {
    "let": {"force": "beta * share", "share": "I / N"},
    "flows": {
        "infection": {"from": "S", "to": "I", "rate": "force * S"},
        "recovery": {"from": "I", "to": "R", "rate": "gamma * I"},
    },
}
EQUATIONS = SIR | {
    "equations": {"S": "-beta*S*I/N", "I": "beta*S*I/N - gamma*I", "R": "gamma*I"},
    "new_infections": {"I": "beta*S*I/N"},
}


@ensemble.define_model(**SIR)
def with_flows(t, y, p):
    return {"infection": Flow("S", "I", p.beta * y.S * y.I / p.N), "recovery": Flow("I", "R", p["gamma"] * y["I"])}


@ensemble.define_model(**SIR, new_infections=lambda t, y, p: {"I": p.beta * y.S * y.I / p.N})
def with_an_array(t, y, p):
    S, I, _ = y
    return np.array([[-1, 0], [1, -1], [0, 1]]) @ jnp.array([p.beta * S * I / p.N, p.gamma * I])


@pytest.mark.parametrize(
    "model", [FLOWS, EQUATIONS, with_flows, with_an_array], ids=["flows", "equations", "python", "array"]
)
def test_every_way_of_writing_a_model_gives_the_reference(model, reference):
    summary = ensemble.simulate(model, outputs={"R0": "r0()"}, time={"rtol": 1e-9}).summary
    assert summary["final"] == pytest.approx(reference["sir"]["final"], rel=1e-6)
    assert summary["outputs"]["R0"] == pytest.approx(3, rel=1e-12)
    assert summary["backend"] == "simd"


def test_any_identifier_is_a_name(command, tmp_path):
    (tmp_path / "m.yaml").write_text(
        "params: {lambda: 1e-1, β: 1/2, on: 2}\nstates: {NO: on}\nequations: {NO: -lambda*β*NO}", "utf-8"
    )
    assert command("model=m.yaml", "time.end=10").summary["final"]["NO"] == pytest.approx(2 * np.exp(-0.5), rel=1e-6)


def test_derived_values_follow_each_draw():
    draws = {"target": [1.5, 2.0, 4.0], "gamma": [0.1, 0.2, 0.05], "I": [1.0, 5.0, 9.0]}
    found = ensemble.evaluate(
        "sir", draws, {"R0": "r0()", "S0": "at(S, 0)"}, define={"target": 2}, params={"beta": "target * gamma"}
    )
    np.testing.assert_allclose(found["R0"], draws["target"], rtol=1e-12)
    np.testing.assert_allclose(found["S0"], 1e6 - np.array(draws["I"]), rtol=1e-15)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"params": {"beta": "gamma", "gamma": "beta", "N": 1, "I0": 0}},
            "cycle: (beta -> gamma -> beta|gamma -> beta -> gamma)",
        ),
        ({"let": {"force": "force"}}, "cycle"),
        ({"flows": {"a": {"from": "X", "rate": 1}}}, "flows.a.from: unknown state"),
        ({"flows": {"a": {"from": "S", "to": "I"}}}, "rate must be given"),
        ({"flows": {"a": {"rate": 1}}}, "needs a `from`"),
        ({"equations": {"S": 0}}, "either `flows` or `equations`"),
        ({"flows": None, "equations": {"S": 0}}, "no equation for I, R"),
        ({"infected": ["E"]}, "infected: unknown state"),
        ({"flow": {}}, "Did you mean `flows`"),
        ({"params": SIR["params"] | {"S": 1}}, "names two things"),
        ({"params": SIR["params"] | {"beta": "0.3 * t"}}, "cannot depend on `t`"),
        ({"params": SIR["params"] | {"beta": "1 / (I0 - 10)"}}, "params.beta: evaluates to inf"),
        ({"states": SIR["states"] | {f"X{i}": 0 for i in range(5000)}}, "limit of 5,000"),
    ],
)
def test_a_faulty_model_is_refused_by_name(changes, message):
    with pytest.raises(InputError, match=message):
        ensemble.simulate(FLOWS | changes)


HEAD = "import ensemble\n@ensemble.define_model(params={'a': 1}, states={'x': 1}, time={'end': 1})\ndef m(t, y, p):\n"


@pytest.mark.parametrize(
    ("source", "name", "message"),
    [
        (HEAD + "    return [1 if y.x > 0 else 0]", "m", "line 4: the model is not a pure JAX function"),
        (HEAD + "    return [p.b]", "m", "unknown parameter `b`"),
        (HEAD + "    return [nothing]", "m", "line 4: NameError"),
        (HEAD + "    return [1, 2]", "m", "one derivative for each of x"),
        (HEAD + "    return {'x': None}", "m", "must be a single number"),
        (HEAD + "    return [0]", "n", "unknown model `n`"),
        ("def m(t, y, p): pass", "m", "define_model"),
        ("def m(", "m", "not valid Python"),
        ("import no_such_module", "m", "line 1: ModuleNotFoundError"),
    ],
    ids=range(9),
)
def test_a_fault_in_python_is_one_line(command, tmp_path, source, name, message):
    (tmp_path / "m.py").write_text(source)
    run = command(f"model=m.py:{name}")
    assert (run.status, message in run.stderr, "Traceback" in run.stderr) == (2, True, False), run.stderr


def test_a_python_files_constants_keep_their_digits(command, tmp_path):
    (tmp_path / "m.py").write_text(
        "import jax.numpy as jnp\nRATE = jnp.array([0.1])\n" + HEAD + "    return RATE * p.a"
    )
    assert command("model=m.py").summary["final"]["x"] == pytest.approx(1.1, rel=1e-14)
