"""Interventions, moves and tables on a model with groups."""

import numpy as np
import pytest

import ensemble
from ensemble.errors import InputError
from ensemble.study.study import Study
from tests.evaluation.policy_reference import SIR, solve

SIZES, CONTACTS = np.array([200, 800]), np.array([[8, 4], [1, 6]])
GROUPS = {"groups": {"child": 200, "adult": 800}}
STRATA = GROUPS | {"contacts": CONTACTS.tolist()}
CASES = {group: f"total(infection_{group})" for group in GROUPS["groups"]}


def outputs_of(outputs, model=SIR, end=60, **keys):
    found = ensemble.evaluate(model, {}, outputs, t_end=end, **keys)
    return [found[name].item() for name in outputs]


def cases(factor):
    """With each contact multiplied by `factor(t)`, which jumps on day 20."""

    def rates(t, y, _):
        new = 0.04 * y[:2] * ((factor(t) * CONTACTS) @ (y[2:] / SIZES))
        return [*-new, *(new - 0.1 * y[2:])]

    start = np.r_[0.999 * SIZES, 0.001 * SIZES]
    return start[:2] - solve(rates, start, 60, jumps=[(20, None)])[0][:2]


def test_a_closure_scales_all_contacts():
    closure = [{"param": "contacts", "start": 20, "factor": 0.5}]
    found = outputs_of(CASES, strata=STRATA, params={"beta": 0.04}, interventions=closure)
    assert found == pytest.approx(cases(lambda t: 1 if t < 20 else 0.5), rel=1e-6)


@pytest.mark.exhaustive
def test_a_closure_in_a_scenario_runs_on_the_studys_draws():
    closure = {"closure": {"interventions": [{"param": "contacts", "start": 20, "factor": 0.5}]}}
    keys = {"uncertain": {"beta_child": [0.04, 0.04 + 1e-10]}, "params": {"beta": 0.04}, "time": {"end": 60}}
    summary = ensemble.ensemble(SIR, strata=STRATA, scenarios=closure, outputs=CASES, n=16, **keys).summary
    averted = [summary["scenarios"]["closure"]["difference"][group]["mean"] for group in CASES]
    assert averted == pytest.approx(cases(lambda t: 1 if t < 20 else 0.5) - cases(lambda t: 1), rel=1e-4)
    assert not summary["warnings"]


def test_blocks_scale_their_own_contacts_in_flows_and_in_a_named_force():
    flows = SIR["flows"] | {"infection": {"from": "S", "to": "I", "rate": "force * S"}}
    *found, by_force = outputs_of(
        CASES | {"by_force": "integral(force_child * S_child)"},
        SIR | {"let": {"force": "beta * I / N"}, "flows": flows},
        strata=STRATA | {"blocks": {"school": ["child"], "home": [["child"], ["adult"]]}},
        params={"beta": 0.04, "contacts": 0.9},
        inputs={"home": {"times": [0, 20], "values": [1, 1.5]}},
        interventions=[{"param": "school", "start": 20, "value": 0}],
    )
    exact = cases(lambda t: 0.9 * np.array([[t < 20, home := min(1 + t / 40, 1.5)], [home, 1]]))
    assert [*found, by_force] == pytest.approx([*exact, exact[0]], rel=1e-6)


@pytest.mark.exhaustive
def test_rt_sees_a_closure():
    keys = {"strata": STRATA | {"blocks": {"school": ["child"]}}, "params": {"beta": 0.04}, "initial": {"I": 0}}
    found = outputs_of(
        {"a": "at(rt(), 1)", "b": "at(rt(), 3)"}, interventions=[{"param": "school", "start": 2, "value": 0}], **keys
    )
    assert found == pytest.approx([0.4 * np.linalg.eigvals(c).max() for c in (CONTACTS, [[0, 4], [1, 6]])])


def test_contacts_is_a_parameter_only_where_it_is_changed_and_free():
    def read(model=SIR, **keys):
        return Study.read({"model": model, "strata": STRATA, **keys}).model

    closure = [{"param": "contacts", "factor": 0.5}]
    assert "contacts" not in read(outputs={"contacts": "max(I)"}).params
    assert read(uncertain={"contacts": [0.5, 1]}).function.blocks
    assert not read(SIR | {"params": SIR["params"] | {"contacts": 3}}, interventions=closure).function.blocks
    assert not read(define={"contacts": 3}, interventions=closure).function.blocks


def test_windows_and_tables_see_each_groups_own_values():
    expected = {"before": (0.15, 0.3), "staggered": (0.015, 0.3), "both": (0.015, 0.15), "set": (0.1, 0.4)}
    times = dict(zip(expected, (0.5, 1.5, 2.5, 4), strict=True))
    outputs = {f"{name}_{group}": f"at(beta_{group}, {t})" for name, t in times.items() for group in CASES}
    outputs |= {group: f"at(care_{group}, 5)" for group in CASES} | {"common": "at(beta, 4)"}
    found = outputs_of(
        outputs,
        strata=GROUPS | {"relative": {"beta": {"child": 0.5}, "gamma": {"adult": 2}}},
        define={"cut": 0.5, "cut_child": 0.9, "day": 2, "day_child": 1},
        inputs={"care": {"times": [0, 10], "values": [0, "gamma"]}},
        interventions=[
            {"param": "beta", "start": "day", "factor": "1 - cut"},
            {"param": "beta", "start": 3, "value": "2 * gamma"},
        ],
    )
    assert found == pytest.approx([*np.ravel(list(expected.values())), 0.05, 0.1, 0.2])


def test_a_parameter_differs_by_group_once_its_intervention_does():
    keys = {"define": {"cut": 0.5, "cut_child": 1}, "interventions": [{"param": "beta", "factor": "1 - cut"}]}
    child, adult = outputs_of(CASES, strata=GROUPS, **keys)
    assert child == 0 < adult


def test_a_move_between_blocks_happens_within_each_group():
    moves = [
        {"move": "uptake * S", "from": "S", "to": "R", "start": 1},
        {"move": 100, "from": "S", "to": "R", "start": 2},  # shared out by size, and more than the children have left
        {"move": "people * R / N", "to": "S", "start": "day"},
        {"move": "R_child / 2", "from": "R_child", "to": "R_adult", "start": 6},
    ]
    outputs = {f"R{t}_{group}": f"at(R_{group}, {t})" for t in (1, 2, 6) for group in CASES}
    outputs |= {f"S{t}_{group}": f"at(S_{group}, {t})" for t in (3, 4) for group in CASES} | {"none": "final(S_none)"}
    found = outputs_of(
        outputs,
        SIR | {"let": {"people": "S + I + R"}},
        strata={"groups": GROUPS["groups"] | {"none": 0}},
        initial={"I": 0},
        define={"uptake": 0.25, "uptake_child": 0.95, "day": 4, "day_child": 3},
        interventions=moves,
    )
    assert found == pytest.approx([190, 200, 200, 280, 100, 380, 200, 520, 200, 800, 0])


@pytest.mark.parametrize(
    ("strata", "entry", "message"),
    [
        (GROUPS, {"param": "contacts", "factor": 0}, "Give strata.contacts"),
        (GROUPS | {"blocks": {"school": ["child"]}}, None, "no meaning without strata.contacts"),
        (STRATA | {"blocks": {"school": ["pupil"]}}, None, "strata.blocks.school.*pupil"),
        (STRATA | {"blocks": {"school": []}}, None, "list the groups that meet"),
        (STRATA | {"blocks": {"school": [["child"], "adult"]}}, None, "list the groups that meet"),
        (STRATA | {"blocks": {"beta": ["child"]}}, None, "beta would name two things"),
        (GROUPS, {"move": 1, "from": "S", "to": "R_child"}, "in both, or in neither"),
        (GROUPS, {"move": "S / 2", "from": "S_child", "to": "R_child"}, "write S_child"),
    ],
)
def test_bad_input_is_refused(strata, entry, message):
    with pytest.raises(InputError, match=message):
        Study.read({"model": SIR, "strata": strata, "interventions": [entry] if entry else []})
