"""Bifurcations against normal forms, and against models whose points are known from algebra."""

import numpy as np
import pytest
from scipy.optimize import brentq

import ensemble

LEAKY = {
    "params": {"beta": 6, "leak": 0.1},
    "states": {"S": 0.99, "V": 0, "I": 0.01},
    "infected": ["I"],
    "flows": {
        "infection": {"from": "S", "to": "I", "rate": "beta * S * I"},
        "breakthrough": {"from": "V", "to": "I", "rate": "leak * beta * V * I"},
        "recovery": {"from": "I", "to": "S", "rate": "I"},
        "vaccination": {"from": "S", "to": "V", "rate": "0.5 * S"},
        "waning": {"from": "V", "to": "S", "rate": "0.01 * V"},
    },
}
WANING_IN_STAGES = {
    "params": {"beta": 1.1, "e": 0.002},
    "states": {"S": "1 - I", "I": 1e-4, "R1": 0, "R2": 0, "R3": 0},
    "infected": ["I"],
    "flows": {
        "infection": {"from": "S", "to": "I", "rate": "beta * S * I"},
        "recovery": {"from": "I", "to": "R1", "rate": "I"},
        "first": {"from": "R1", "to": "R2", "rate": "e * R1"},
        "second": {"from": "R2", "to": "R3", "rate": "e * R2"},
        "third": {"from": "R3", "to": "S", "rate": "e * R3"},
    },
}


def swept(model, name, low, high, points=2, log=False, **keys):
    return ensemble.sweep(model, sweep={name: {"low": low, "high": high, "points": points, "log": log}}, **keys)


def found(*args, **keys):
    return swept(*args, **keys).summary["sweep"]["bifurcations"]


def plain(**equations):
    return {"params": {"r": 0.5, "s": 1}, "states": dict.fromkeys(equations, 0.5), "equations": equations}


def leaky_fold(leak):
    """The endemic state solves a quadratic, whose discriminant is 0 at this β."""
    return (leak - 0.5 * leak - 0.01 + 2 * np.sqrt(0.5 * leak * (1 - leak))) / leak


def test_a_backward_bifurcation_and_its_fold():
    result = swept(LEAKY, "beta", 1, 10, 7)
    fold, crossing = result.summary["sweep"]["bifurcations"]
    assert (fold["kind"], fold["value"]) == ("fold", pytest.approx(4.642641, abs=1e-6))
    assert crossing == {
        "kind": "transcritical",
        "value": pytest.approx(8.5, abs=1e-9),
        "state": pytest.approx({"S": 1 / 51, "V": 50 / 51, "I": 0}),
        "a": pytest.approx(23),
        "b": pytest.approx(2 / 17),
        "direction": "backward",
    }
    parts = {(x["kind"], x["stability"]): (x["from"], x["to"]) for x in result.summary["sweep"]["branches"]}
    assert parts["endemic", "unstable"] == pytest.approx((fold["value"], 8.5))
    assert parts["endemic", "stable"] == pytest.approx((fold["value"], 10))
    assert any("persist with R0 below 1" in text and "0.5462" in text for text in result.findings)
    assert set(np.linspace(1, 10, 7)) <= {row[1] for row in result.tables["bifurcation"].rows}
    assert {"bifurcation", "bifurcation_r0"} <= set(result.charts)


@pytest.mark.parametrize(
    ("low", "high", "log"), [(0, 2000, False), pytest.param(0.01, 100, True, marks=pytest.mark.exhaustive)]
)
def test_two_hopf_points_whatever_the_grid(low, high, log):
    result = swept(WANING_IN_STAGES, "beta", low, high, log=log)
    crossing, *points = result.summary["sweep"]["bifurcations"]
    assert (crossing["direction"], crossing["value"]) == ("forward", pytest.approx(1))
    assert [point["kind"] for point in points] == ["hopf", "hopf"]
    assert [point["value"] for point in points] == pytest.approx([1.0168656, 1.1132830], abs=1e-7)
    assert [point["period"] for point in points] == pytest.approx([1772.30, 720.73], abs=0.01)
    assert not any("persist" in text for text in result.findings)


@pytest.mark.exhaustive
def test_a_and_b_where_the_disease_free_state_moves_with_the_parameter():
    """For I' = βSI − gI and S' = A − μS − βSI, b is β/μ, and a is 2β times S's share of the eigenvector, −g/μ."""
    model = {
        "params": {"A": 1, "beta": 2e-7, "g": 0.3, "mu": 1e-4},
        "states": {"S": 1e6, "I": 1},
        "infected": ["I"],
        "equations": {"S": "A - mu * S - beta * S * I", "I": "beta * S * I - g * I"},
        "new_infections": {"I": "beta * S * I"},
    }
    (point,) = found(model, "A", 10, 1000)
    assert [point[key] for key in ("value", "a", "b")] == pytest.approx([150, -4e-7 * 3000, 2e-3])


@pytest.mark.parametrize(
    ("equations", "expected"),
    [
        ({"x": "0.25 - r^2 - x^2"}, [("fold", -0.5), ("fold", 0.5)]),
        ({"x": "r + x - x^3"}, [("fold", -2 / 27**0.5), ("fold", 2 / 27**0.5)]),
        ({"x": "(r - 0.1) * x - x^2"}, [("transcritical", 0.1)]),
        ({"x": "(r - 0.1) * x - x^3"}, [("pitchfork", 0.1)]),
        ({"x": "((r - 0.3137)^2 - 1e-6) * x - y", "y": "x"}, [("hopf", 0.3127), ("hopf", 0.3147)]),
        ({"x": "y", "y": "x + r * y"}, []),
        ({"x": "x * (2 + r - y)", "y": "y * (x - 1)"}, []),
    ],
    ids=["closed curve", "hysteresis", "crossing", "pitchfork", "close pair", "neutral saddle", "centres"],
)
def test_normal_forms(equations, expected):
    points = found(plain(**equations), "r", -1, 1.01)
    assert [(x["kind"], x["value"]) for x in points] == [(kind, pytest.approx(r, abs=1e-7)) for kind, r in expected]


def test_a_jump_of_an_eigenvalue_is_no_bifurcation():
    summary = swept(plain(x="where(r > 0.3, 1, -1) * x"), "r", 0, 1).summary["sweep"]
    assert summary["bifurcations"] == []
    assert [part["stability"] for part in summary["branches"]] == ["stable", "unstable"]


@pytest.mark.exhaustive
def test_one_strain_invades_another():
    """J invades S = I = 1/2 when (β + 1)/2 = 1.5, and I invades S = 1.5/β when 2S − (1 − S) = 1."""
    model = {
        "params": {"beta": 1},
        "states": {"S": 0.8, "I": 0.1, "J": 0.1},
        "infected": ["I", "J"],
        "flows": {
            "first": {"from": "S", "to": "I", "rate": "2 * S * I"},
            "second": {"from": "S", "to": "J", "rate": "beta * S * J"},
            "takeover": {"from": "I", "to": "J", "rate": "I * J"},
            "cure_I": {"from": "I", "to": "S", "rate": "I"},
            "cure_J": {"from": "J", "to": "S", "rate": "1.5 * J"},
        },
    }
    assert [x["value"] for x in found(model, "beta", 0.5, 4)] == pytest.approx([1.5, 2, 2.25])


@pytest.mark.exhaustive
def test_a_closed_population_has_a_threshold_and_no_branch_to_cross():
    summary = swept("sir", "beta", 0.05, 0.5).summary["sweep"]
    assert summary["bifurcations"] == []
    assert [(x["stability"], x["to"]) for x in summary["branches"]] == [
        ("stable", pytest.approx(0.1, abs=2e-4)),
        ("unstable", 0.5),
    ]


def test_the_key_leaves_them_out():
    assert set(swept("seir", "beta", 0.1, 1, bifurcations=False, outputs={"R0": "r0()"}).charts) == {"curves"}


def curves(model, **axes):
    sweep = {name: {"low": low, "high": high, "points": 3} for name, (low, high) in axes.items()}
    result = ensemble.sweep(model, sweep=sweep, outputs={"one": "1"})
    return result, [
        (curve["kind"], *map(np.array, curve["values"].values()))
        for curve in result.summary["sweep"]["bifurcation_curves"]
    ]


@pytest.mark.exhaustive
def test_the_curves_of_a_backward_bifurcation():
    result, found_curves = curves(LEAKY, beta=(1, 10), leak=(0.02, 0.9))
    (_, beta, leak), (_, crossing, crossing_leak) = sorted(found_curves, key=lambda curve: curve[0])
    assert crossing == pytest.approx(51 / (1 + 50 * crossing_leak))
    assert beta == pytest.approx(leaky_fold(leak), rel=1e-6)
    # The fold leaves the other curve where the bifurcation turns from forward to backward.
    turn = brentq(lambda x: 0.5 * x * (1 - x) - (0.5 * x + 0.01) ** 2, 0.1, 1)
    assert (leak.min(), leak.max()) == pytest.approx((0.02, turn), abs=1e-3)
    assert any("persist with R0 below 1" in text for text in result.findings)


@pytest.mark.exhaustive
def test_a_closed_curve_of_hopf_points():
    _, [(kind, r, s)] = curves(plain(x="(0.25 - r^2 - s^2) * x - y", y="x"), r=(-1, 1.1), s=(-1, 1.1))
    assert kind == "hopf"
    assert np.hypot(r, s) == pytest.approx(0.5)
    assert np.ptp(np.unwrap(np.arctan2(r, s))) == pytest.approx(2 * np.pi)


@pytest.mark.exhaustive
def test_the_folds_of_a_cusp():
    _, folds = curves(plain(x="r + s * x - x^3"), r=(-1, 1.1), s=(-1, 1.5))
    r, s = (np.concatenate([curve[column] for curve in folds]) for column in (1, 2))
    assert 27 * r**2 == pytest.approx(4 * s**3, abs=1e-8)
    assert (r.min(), r.max()) == pytest.approx((-(0.5**0.5), 0.5**0.5))
