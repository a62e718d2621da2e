import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ensemble.analysis.r0.effective import effective_number
from ensemble.model.from_yaml import model_from_mapping
from ensemble.model.graph.nodes import reachable
from ensemble.model.graph.tracing import UnsupportedError
from ensemble.model.structure import scalar_graph

STATE = {"S": 500.0, "E": 100.0, "I": 150.0, "R": 250.0}


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def seir(infection):
    rows = [("S", "E", infection), ("E", "I", "0.2 * E"), ("I", "R", "0.1 * I")]
    flows = {f"f{i}": dict(zip(("from", "to", "rate"), row, strict=True)) for i, row in enumerate(rows)}
    spec = {"params": {"beta": 0.3}, "states": STATE, "infected": ["E", "I"], "let": {"N": "S + E + I + R"}}
    return model_from_mapping(spec | {"flows": flows}).dynamics


def patches(size):
    new = {f"I{i}": " + ".join(f"k{i}{j} * I{j}" for j in range(size)) for i in range(size)}
    spec = {"params": {f"k{i}{j}": 1 for i in range(size) for j in range(size)}, "states": dict.fromkeys(new, 1)}
    equations = {state: f"{rate} - 0.5 * {state}" for state, rate in new.items()}
    return model_from_mapping(spec | {"infected": list(new), "equations": equations, "new_infections": new}).dynamics


@pytest.mark.parametrize(
    ("infection", "expected"),
    [
        ("beta * S * I / 1000", 1.5),
        ("beta * S * I / N", 1.5),
        ("beta * S * max(I, 0) * N^-1", 1.5),
        ("beta * S * I / N / (1 + I / 300)", 1.0),
        ("beta * (1 + cos(t)) * S * (I + E) / N", 1.5 * 1.5 * (1 + np.cos(2))),
    ],
)
def test_the_number_is_the_textbooks(infection, expected):
    assert effective_number(seir(infection), 2.0, STATE, {"beta": 0.3}) == pytest.approx(expected, rel=1e-12)


def test_its_derivatives_reach_into_the_divisors():
    slopes = jax.grad(lambda y: effective_number(seir("beta * S * I / N"), 0.0, y, {"beta": 0.3}))(STATE)
    assert slopes == pytest.approx(dict.fromkeys("EIR", -1.5e-3) | {"S": 1.5e-3})


@pytest.mark.parametrize("size", [2, 3, 5])
def test_the_radius_is_numpys(size):
    dynamics = patches(size)
    number = jax.jit(lambda p: effective_number(dynamics, 0.0, dict.fromkeys(dynamics.states, 1.0), p))

    @given(st.lists(st.sampled_from([0.0, 1.0]) | st.floats(1e-2, 1e2), min_size=size**2, max_size=size**2))
    def check(entries):
        exact = 2 * np.abs(np.linalg.eigvals(np.reshape(entries, (size, size)))).max()
        assert number(dict(zip(dynamics.params, entries, strict=True))) == pytest.approx(exact, rel=1e-6, abs=1e-5)

    check()


def test_small_models_give_a_small_graph_and_large_ones_none():
    def graph(dynamics):
        return reachable([scalar_graph(dynamics, lambda t, y, p: effective_number(dynamics, t, y, p))])

    assert len(graph(seir("beta * S * I / N"))) < 100 and len(graph(patches(3))) < 3000
    with pytest.raises(UnsupportedError):
        graph(patches(5))
