"""A policy that cannot be run is refused before any work, with its key."""

import pytest

import ensemble
from ensemble.errors import InputError
from tests.evaluation.policy_reference import SIR
from tests.evaluation.test_policies import CASES, outputs_of


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"param": "beta", "end": 1, "every": 0, "factor": 1}, r"interventions.0.every: is 0"),
        ({"param": "beta", "every": 5, "factor": 1}, "must close in between"),
        ({"param": "beta", "start": 5, "end": 4, "factor": 1}, "ends at 4, before it starts at 5"),
        ({"param": "beta", "when": "H > 1", "factor": 1}, r"interventions.0.when.*`H`"),
        ({"param": "beta", "start": "I", "factor": 1}, "use `when` and `until`"),
        ({"param": "beta", "when": "max(I) > 1", "factor": 1}, "interventions.0.when"),
        ({"param": "beta", "when": "I > 1"}, "either `factor`"),
        ({"param": "beta", "when": "t == 30", "factor": 1}, "`t == 30` may hold for an instant alone"),
        ({"param": "contacts", "factor": 1}, "interventions.0.param.*contacts"),
        ({"move": 1, "from": "V"}, r"interventions.0.from.*`V`"),
        ({"move": 1}, "needs a `from`, a `to`"),
        ({"move": 1, "from": "S", "to": "S"}, "two different states"),
        ({"move": -1, "from": "S"}, "swap `from` and `to`"),
        ({"move": None, "from": "S"}, "interventions.0"),
        ({"move": "1/0", "to": "S"}, "interventions.0.move"),
        ({"param": "beta", "factor": "0/0"}, "interventions.0.factor"),
        ({"move": 1, "from": "S", "factor": 2}, "factor"),
        ({"move": 1, "from": "S", "when": "I > 1", "every": 2}, "Keep one"),
        ({"move": 1, "from": "S", "until": "I > 1"}, "nothing to end"),
        ({"move": 1, "from": "S", "end": 3}, "takes no time"),
        ({"move": 1, "from": "S", "every": 1e-9}, "repeats past the limit"),
    ],
)
def test_a_bad_intervention_is_refused(entry, message):
    with pytest.raises(InputError, match=message):
        outputs_of(interventions=[entry])


TABLE = {"times": [0, 1], "values": [1, 2]}


def test_a_draw_cannot_silence_a_table():
    with pytest.raises(InputError, match="beta: follows a table, so it cannot be drawn"):
        ensemble.evaluate(SIR, {"beta": [0.2, 0.3]}, CASES, t_end=9, inputs={"x": TABLE}, params={"beta": "0.3 * x"})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"interventions": [{"move": 1, "to": "S"}] * 20_001}, "limit of 20,000"),
        ({"interventions": [{"move": 1, "to": "S", "every": 9}] * 101}, "limit of 100"),
        (
            {"inputs": {"x": {"times": list(range(1001)), "values": [f"{k} * N" for k in range(1001)]}}},
            "1,001 formulas",
        ),
        ({"inputs": {"x": TABLE | {"times": [1, 0]}}}, "times must rise"),
        ({"inputs": {"x": TABLE | {"values": [1, None]}}}, "inputs.x.values.1: is empty"),
        ({"inputs": {"beta": TABLE}, "params": {"beta": 1}}, "`params` sets it too"),
        ({"inputs": {"x": TABLE}, "interventions": [{"param": "beta", "factor": "x"}]}, "cannot use `x`"),
        ({"time": {"start": 200}}, "not after time.start"),
        ({"time": {"start": 20}, "outputs": {"x": "at(I, 10)"}}, "outside the run's 20 to 200"),
        ({"outputs": {"x": "first(I == 50)"}}, "may hold for an instant alone"),
        ({"outputs": {"x": "rt()"}}, "not one number"),
        ({"outputs": {"x": "first(I > max(I))"}}, "cannot stand inside"),
    ],
)
def test_other_bad_input_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        outputs_of(**keys)
