import pytest

import ensemble


def sirs(cut, recovery="0.1 * I"):
    return {
        "params": {"limit": 20_000, "low": 0.4},
        "states": {"S": 999_990, "I": 10, "R": 0},
        "infected": ["I"],
        "flows": {
            "infection": {"from": "S", "to": "I", "rate": f"0.3 * {cut} * S * I / 1e6"},
            "recovery": {"from": "I", "to": "R", "rate": recovery},
            "waning": {"from": "R", "to": "S", "rate": "R / 180"},
        },
    }


ON_SWITCH = {"S": 620_000, "I": 20_000, "R": 360_000}
LOCKDOWN = sirs("where(I > limit, low, 1)")


def test_a_lockdown_holds_the_state_on_its_switch():
    found = ensemble.equilibria(LOCKDOWN)
    (point,) = found.summary["on_switches"]
    assert point["state"] == pytest.approx(ON_SWITCH)
    assert point["share"] == pytest.approx((1 - 1 / (3 * 0.62)) / 0.6)
    assert "`limit < I`, at S = 620000" in found.warnings[0]


@pytest.mark.parametrize("params", [{"limit": 50_000}, {"low": 0.9}], ids=["below the switch", "above it"])
def test_a_state_that_rests_on_one_side_needs_no_warning(params):
    found = ensemble.equilibria(LOCKDOWN, params=params)
    assert (found.summary["on_switches"], found.warnings) == ([], [])
    assert [point["kind"] for point in found.summary["equilibria"]] == ["disease_free", "endemic"]


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("model", "states"),
    [
        (sirs("((I <= limit) + low * (I > limit))"), [ON_SWITCH]),
        (sirs("where(S / 1e6 - 0.62 < 0, low, 1)"), [ON_SWITCH]),
        (sirs("1", "where(I > limit, 0.2, 0.1) * I"), [{"S": 980e3 / 2.08, "I": 20e3, "R": 980e3 * 1.08 / 2.08}]),
        (sirs("1", "where(I > limit, 0.1 * limit + 0.2 * (I - limit), 0.1 * I)"), []),
        (sirs("where(I > 0, 1, 0)"), []),
    ],
    ids=["both ways", "on another state", "in treatment", "a kink", "a guard"],
)
def test_other_switches(model, states):
    found = ensemble.equilibria(model).summary["on_switches"]
    assert [point["state"] for point in found] == [pytest.approx(state) for state in states]
