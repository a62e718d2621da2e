"""Equilibria where sizes are extreme: a pathogen counted in cells, and a population that is empty."""

import numpy as np
import pytest

import ensemble
from ensemble.analysis.conservation import Constraints
from ensemble.analysis.equilibria import newton
from tests.analysis.equilibria.test_equilibria import epidemic, points, steady, verdicts

HOSTS = ["> S: 1", "S >: 1e-4*S", "I >: 0.2*I"]
CHOLERA = epidemic(
    [*HOSTS, "S > I: B/(K + B)*S", "> B: e*I", "B >: 0.33*B"],
    {"S": 9999, "I": 1, "B": 0},
    {"e": 1e10, "K": 1e16},
    ["I", "B"],
)
WILDLIFE = epidemic(
    ["> S: 0.5*S*(1 - (S + I)/1000)", "S > I: b*S*I/(S + I)", "S >: 0.1*S", "I >: 1.1*I"], {"S": 700, "I": 10}, {"b": 2}
)


def half_saturation(r0, e):
    return 1e4 * e / (0.2 * 0.33 * r0)


def cholera_level(r0):
    return 5 * np.maximum(1 - 1 / r0, 0) / (1 + 1e-4)


def test_a_pathogen_in_cells_makes_no_total():
    (free,) = points(CHOLERA)
    assert (free["state"], free["stability"], free["conserved"]) == ({"S": 1e4, "I": 0, "B": 0}, "stable", [])


@pytest.mark.parametrize("e", [1, 1e10, 1e12, 3e12])
def test_the_endemic_level_is_the_same_in_any_unit_of_pathogen(e):
    r0 = np.array([1000, 15, 1.5, 0.5, 0.15])
    found = steady(CHOLERA, {"e": np.full(5, e), "K": half_saturation(r0, e)})
    np.testing.assert_allclose(found["level"], cholera_level(r0), rtol=1e-9)
    assert (found["persists"] == (r0 > 1)).all()
    assert (found["dies"] == (r0 < 1)).all()


def test_closed_hosts_keep_their_total_beside_two_stages_of_pathogen():
    flows = ["S > I: C/(1e14 + C)*S", "I > R: 0.2*I", "R > S: 0.1*R", "> B: 1e10*I", "B > C: B", "C >: 0.5*C"]
    model = epidemic(flows, {"S": 9999, "I": 1, "R": 0, "B": 0, "C": 0}, {"unused": 1}, ["I", "B", "C"])
    _, endemic = points(model)
    assert endemic["conserved"] == [{"S": 1, "I": 1, "R": 1}]
    assert endemic["state"]["I"] == pytest.approx(9000 / 3.2)  # S = 0.2·(5000 + I) and R = 2·I


def test_a_root_of_a_false_total_is_not_listed(monkeypatch):
    false = Constraints(np.array([[1.0, 1.0], [0.0, 0.0]]), np.array([1.0, 0.0]))
    monkeypatch.setattr(newton, "constraints", lambda *_: false)
    assert points(epidemic([*HOSTS, "S > I: b*S*I"], {"S": 5000, "I": 1}, {"b": 1e-4})) == []


@pytest.mark.parametrize(("b", "stability"), [(0.5, "stable"), (1.5, "unstable"), (2, "unstable")])
def test_an_empty_population_with_standard_incidence_gets_no_verdict(b, stability):
    """At b = 1.5 the endemic branch ends there, and a ray of tiny states is at rest to within rounding."""
    result = ensemble.equilibria(WILDLIFE, params={"b": b})
    (free,) = result.summary["equilibria"]
    assert (free["state"], free["stability"]) == (pytest.approx({"S": 800, "I": 0}), stability)
    (warning,) = result.warnings
    assert "S = 0, I = 0 is left out" in warning


def test_a_branch_that_ends_in_extinction():
    result = ensemble.sweep(WILDLIFE, sweep={"b": {"low": 1, "high": 2, "points": 11}}, outputs={"i": "endemic(I)"})
    b = np.linspace(1, 2, 11)
    ratio = (b / 1.1 - 1).clip(0)  # I/S
    np.testing.assert_allclose(result.data["i"], 2000 * (1.5 - b).clip(0) * ratio / (1 + ratio), atol=1e-9)
    branches = result.summary["sweep"]["branches"]
    assert {(part["branch"], part["kind"]) for part in branches} == {(1, "disease_free"), (2, "endemic")}


def test_a_guard_on_an_empty_state_is_read_from_above():
    model = epidemic(["S > I: b*S*I", "I > R: I", "R > S: 0.1*max(R, 0)"], {"S": 0.9, "I": 0.1, "R": 0}, {"b": 0.5})
    (free,) = points(model)
    assert [real for real, _ in free["eigenvalues"]] == pytest.approx([-0.1, -0.5, 0])


def test_births_that_cancel_deaths():
    flows = ["> S: mu*(S + I + R)", "S > I: 0.5*S*I/(S + I + R)", "I > R: 0.1*I", "S >: mu*S", "R >: mu*R"]
    model = epidemic([*flows, "I >: (mu + kills)*I"], {"S": 999_990, "I": 10, "R": 0}, {"mu": 4e-5, "kills": 0})
    assert verdicts(points(model)) == [("disease_free", "unstable"), ("endemic", "stable")]
    (line,) = points(model, params={"kills": 1e-3})
    assert (line["state"], line["family"]) == (pytest.approx({"S": 1e6, "I": 0, "R": 0}), 1)


def test_an_incidence_without_a_slope_has_an_r0_of_zero():
    model = epidemic(["S > I: b*S*I^2", "I > S: I"], {"S": 0.9, "I": 0.1}, {"b": 100})
    assert ensemble.r0(model).summary["R0"] == 0
    assert steady(model, {"b": [10, 100]}, {"R0": "r0()"})["R0"].tolist() == [0, 0]


@pytest.mark.exhaustive
def test_r0_of_many_groups_skips_straight_line_code_and_long_tables():
    strata = {"groups": {f"g{index}": 1e3 for index in range(41)}, "contacts": np.ones((41, 41)).tolist()}
    result = ensemble.r0("sir", strata=strata)
    assert result.summary["backend"] == "xla"
    assert [name for name, table in result.tables.items() if table.main] == ["elasticities"]
