import functools
from typing import NamedTuple

import numpy as np
import pytest

import ensemble


@functools.cache
def _idle_model(names):
    return ensemble.load_model({"params": dict.fromkeys(names, 0), "states": {"y": 0}, "equations": {"y": "0"}})


def _of_formula(task, formula, uncertain, **keys):
    outputs = formula if isinstance(formula, dict) else {"f": formula}
    return task(_idle_model(tuple(uncertain)), uncertain=uncertain, outputs=outputs, **keys)


class Known(NamedTuple):
    """A function of independent values whose indices have a closed form."""

    formula: str
    uncertain: dict
    first: np.ndarray
    total: np.ndarray
    mean: float

    def __call__(self, task, **keys):
        return _of_formula(task, self.formula, self.uncertain, **keys)


@pytest.fixture
def of_formula():
    """Runs a task on an output `f` that is a formula of the uncertain values, so that nothing is integrated."""
    return _of_formula


@pytest.fixture
def ishigami():
    a, b, ac = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
    first, total = np.array([[a, b, 0], [a + ac, b, ac]]) / (a + b + ac)
    uncertain = {name: ["-pi", "pi"] for name in "abc"}
    return Known("sin(a) + 7 * sin(b)^2 + 0.1 * c^4 * sin(a)", uncertain, first, total, 3.5)


@pytest.fixture
def g_function():
    weights = np.array([0, 1, 4.5, 9, 99])
    parts = 1 / (3 * (1 + weights) ** 2)
    whole = np.prod(1 + parts)
    formula = " * ".join(f"(abs(4 * x{i} - 2) + {weight}) / {1 + weight}" for i, weight in enumerate(weights))
    uncertain = {f"x{i}": [0, 1] for i in range(len(weights))}
    return Known(formula, uncertain, parts / (whole - 1), parts * whole / (1 + parts) / (whole - 1), 1.0)


@pytest.fixture
def check_intervals():
    """Given estimates and half-widths by seed: of 100, at least 90 cover, and they are at most 3 times too wide."""

    def check(estimate, truth):
        values, widths = np.array([estimate(seed) for seed in range(100)]).swapaxes(0, 1)
        assert ((abs(values - truth) <= widths).sum(axis=0) >= 90).all()
        assert (widths.mean(axis=0) <= 3 * 1.96 * values.std(axis=0)).all()

    return check


@pytest.fixture
def table(tmp_path):
    """Saves columns as a CSV file, and gives its path."""

    def save(**columns):
        path = tmp_path / "draws.csv"
        np.savetxt(path, np.transpose(list(columns.values())), "%.12e", ",", header=",".join(columns), comments="")
        return path

    return save
