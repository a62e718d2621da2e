"""SBML files against libRoadRunner, and R0 against closed forms."""

import libsbml
import numpy as np
import pytest
import roadrunner
from hypothesis import example, given, settings
from hypothesis import strategies as st

import ensemble
from ensemble.errors import InputError
from ensemble.model.expressions.tree import evaluate
from tests.model.sbml.shorthand import EVENT, INFECTION, RATES, RECOVERY, SIR, sbml


def assert_matches_roadrunner(path, end):
    result = ensemble.simulate(path, time={"end": end, "save_every": 1}, backend="simd")
    states = list(result.summary["final"])
    document, runner = libsbml.readSBML(str(path)), roadrunner.RoadRunner(str(path))
    species = [document.getModel().getSpecies(state) for state in states]
    wanted = [f"[{n}]" if s and not s.getHasOnlySubstanceUnits() else n for n, s in zip(states, species, strict=True)]
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-11, 1e-14
    expected = np.asarray(runner.simulate(0, end, end + 1, wanted))
    assert result.summary["backend"] == "simd"
    for state, course in zip(states, expected.T, strict=True):
        np.testing.assert_allclose(result.data[state], course, 0, 1e-5 * np.abs(course).max() + 1e-13, err_msg=state)


@pytest.mark.parametrize("number", [955, 957, 958, 963, 964])
def test_biomodels_files_match_roadrunner(real_files, number):
    assert_matches_roadrunner(next(real_files.glob(f"BIOMD*{number}_*.xml")), 200)


@pytest.mark.exhaustive
def test_a_biomodels_file_with_a_trigger_on_a_state(real_files):
    assert_matches_roadrunner(real_files / "BIOMD0000000711.xml", 30)


def test_a_run_cannot_start_after_an_event(saved):
    with pytest.raises(InputError, match=r"time\.start: .* event on line \d+, which fires at time 5"):
        ensemble.simulate(saved(sbml(lines=EVENT)), time={"start": 6})


def test_an_event_on_an_exact_time_fires_between_save_times(real_files):
    outputs = {"size": "final(Epidemic_size)", "then": "at(Recovered, 199)"}
    path = next(real_files.glob("BIOMD*963_*.xml"))
    found = ensemble.simulate(path, time={"save_every": 50}, outputs=outputs).summary["outputs"]
    assert found["size"] == found["then"] > 0.8


def start_from_amounts(model):
    for species in model.getListOfSpecies():
        species.setInitialAmount(species.getInitialConcentration())


def fire_at_the_start(model):
    model.getEvent(0).getTrigger().setInitialValue(False)


UNEQUAL = {
    "species": {"A": 5, "#B": 2, "C@blood": 1, "$D": 3},
    "params": {"k": 0.05},
    "lines": [
        "join: 2 A + D -> B + 0.5 C; k * A * D",
        "cross: A -> C; cell * (k * A - 0.1 * C); k = 0.2",
        "decay: B -> ; 0.1 * B + 0.01 * join",
    ],
    "sizes": {"cell": 2, "blood": 0.3},
}
FORMULAS = [
    "piecewise(1, time < 3.3, 2, time >= 5.5 && time < 7.25, 0.5)",
    "piecewise(1, time < 2.5 || !(time < 6.5), 0) + piecewise(1, xor(time > 1.5, time > 4.5), 0)",
    "log(2, 3 + time) + log10(2 + time) + ln(1 + time) + root(3, 1 + time) + sqrt(4 + time)",
    "tan(time / 9) + sinh(time / 5) - cosh(time / 7) + sec(time / 9) + abs(time - 2.2) + pi^2 * exponentiale",
    "cot(1 + time / 20) + csc(1 + time / 20) + tanh(time) + piecewise(1, implies(time > 2.5, time > 4.5), 0)",
    "min(time, 4.4, 9) + max(1.5, time) + floor(2.5) + ceil(2.5) - -time + 1e-3",
]
CASES = {
    "concentrations": UNEQUAL,
    "amounts": UNEQUAL | {"edit": start_from_amounts},
    "growing compartment": UNEQUAL | {"lines": [*UNEQUAL["lines"], "cell '= 0.1"]},
    "resized compartment": UNEQUAL | {"lines": [*UNEQUAL["lines"], "at time > 2.5: blood = 1"]},
    "rules": {
        "species": SIR | {"$All": 0},
        "params": RATES | {"R0": 4, "x": 0, "wave": 0},
        "lines": [
            "hill is lambda(gamma, N, gamma / (gamma + N))",
            "infection: S -> I; beta * wave * S * hill(I, All)",
            RECOVERY,
            *("All := S + I + R", "beta := R0 * gamma", "wave := 1 + 0.5 * cos(time)", "x '= recovery - x"),
            *("S = N - I", "x = 2 * All * wave"),
        ],
    },
    "events": {
        "params": RATES | {"day": 3.3},
        "lines": [
            *(INFECTION, RECOVERY),
            "at time >= 0: R = 7",
            "at time > 0 - 1: R = 100",
            "at day <= time: beta = gamma; gamma = beta",
            "at time - day > 2 && time < 8 && N > 5: S = S / 2; R = R + S / 2",
            "at time > 6.5 && N < 5: I = 0",
        ],
        "edit": fire_at_the_start,
    },
    "other spellings of a trigger": {
        "lines": [INFECTION, RECOVERY, "at time / 7 > 0.3: beta = 1", "at !(9 - 2 * time > 0): gamma = 0.5"]
    },
    "alternatives in a trigger": {
        "lines": [INFECTION, RECOVERY, "at (time > 1.5 && time < 2.5) || time > 4.5 || time > 6.5: S = S / 2"]
    },
    "a state's trigger": {"lines": [INFECTION, RECOVERY, "at I > 20: beta = 0.01", "at I < 17: beta = 0.5"]},
    "a trigger that resets its species": {"lines": [INFECTION, RECOVERY, "at I >= 15: I = I / 2; R = R + I / 2"]},
    "triggers that hold at the start": {
        "lines": [INFECTION, RECOVERY, "at I > 5: S = S / 2", "at I > 6: R = 100"],
        "edit": fire_at_the_start,
    },
    "one event that fires another": {
        "params": RATES | {"flag": 0},
        "lines": [
            *(INFECTION, RECOVERY),
            *("at time > 2.5: I = 50", "at I > 40 && time < 8: flag = 1", "at flag == 1: gamma = 0.4"),
        ],
    },
    "triggers that move with the time": {
        "params": RATES | {"day": 1.3},
        "lines": [INFECTION, RECOVERY, "at time > day: day = day + 2; S = 0.9 * S", "at sin(2 * time) < -0.5: R = 0"],
    },
    "formulas": {
        "species": {},
        "params": {f"x{i}": 0 for i in range(len(FORMULAS))},
        "lines": [f"x{i} '= {formula}" for i, formula in enumerate(FORMULAS)],
    },
    "level 2": {"level": (2, 4)},
}


@pytest.mark.parametrize("case", CASES)
def test_each_feature_matches_roadrunner(saved, case):
    assert_matches_roadrunner(saved(sbml(**CASES[case])), 10)


def test_a_reactions_total_is_the_amount_that_it_moved(saved):
    outputs = {"total": "total(infection)", "lost": "cell * (990 - final(S))"}
    found = ensemble.simulate(saved(sbml(sizes={"cell": 4})), outputs=outputs).summary["outputs"]
    assert found["total"] == pytest.approx(found["lost"], rel=1e-9)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, 3),
        ({"species": SIR | {"C": 0}, "lines": ["infection: S -> C + I; beta * S * I / N", RECOVERY]}, 3),
        ({"species": {"$S": 500, "I": 10, "R": 0}}, 1.5),
        ({"lines": ["gain: -> I; beta * S * I / N", "loss: S -> ; beta * S * I / N", RECOVERY]}, 3 * 990 / 1000),
        ({"lines": ["both: S -> I; (1 - 0.5) * (beta * S * I / N - gamma * I) * (1 - 0.1)"]}, 3),
        ({"lines": ["infection: S -> I; beta * (1 - gamma) * S * I / N", RECOVERY]}, 2.7),
    ],
)
def test_r0_however_infection_is_written(saved, keys, expected):
    assert ensemble.r0(saved(sbml(**keys)), infected=["I"]).summary["R0"] == pytest.approx(expected, rel=1e-9)


def test_r0_says_when_it_had_to_choose_what_is_new(saved):
    path = saved(sbml(lines=[INFECTION, RECOVERY, "vertical: -> I; 0.05 * I"]))
    chosen = ensemble.r0(path, infected=["I"])
    assert chosen.summary["R0"] == pytest.approx(0.3 / 0.05)
    assert "does not count vertical" in chosen.warnings[0]
    told = ensemble.r0(path, infected=["I"], new_infections={"I": "infection + vertical"})
    assert told.summary["R0"] == pytest.approx(3.5)
    assert not told.warnings


def test_r0_warns_where_compartments_differ_in_size(saved):
    path = saved(sbml({"S": 990, "I@ward": 10, "R": 0}, sizes={"cell": 1, "ward": 50}))
    assert "do not fill I one for one" in ensemble.r0(path, infected=["I"]).warnings[0]


def test_events_that_a_study_moves_onto_one_time_are_refused(saved):
    path = saved(sbml(params=RATES | {"day": 3}, lines=[INFECTION, "at time > 5: beta = 0", "at time > day: beta = 1"]))
    with pytest.raises(InputError, match="order would matter to beta"):
        ensemble.simulate(path, params={"day": 5})


def test_setting_a_parameter_that_a_local_one_hides_gets_a_warning(saved):
    path = saved(sbml(lines=[INFECTION, f"{RECOVERY}; gamma = 0.1"]))
    assert "Nothing in the model uses gamma" in ensemble.simulate(path, params={"gamma": 0.2}).warnings[0]
    assert not ensemble.simulate(path, params={"gamma": 0.2, "recovery_gamma": "gamma"}).warnings


def test_r0_warns_of_an_infection_written_backwards(saved):
    path = saved(sbml(lines=[INFECTION, "back: I -> S; gamma * I - 0.05 * S * I / N"]))
    assert "does not count what back subtracts" in ensemble.r0(path, infected=["I"]).warnings[0]


def test_rate_rules_have_an_r0_once_new_infections_are_named(saved):
    path = saved(sbml(lines=["S '= -beta * S * I / N", "I '= beta * S * I / N - gamma * I", "R '= gamma * I"]))
    with pytest.raises(InputError, match="new_infections"):
        ensemble.r0(path, infected=["I"])
    found = ensemble.r0(path, infected=["I"], new_infections={"I": "beta * S * I / N"})
    assert found.summary["R0"] == pytest.approx(3)


def test_a_file_alone_is_enough_for_a_study(saved, command):
    path = saved(sbml(lines=["infection: S -> I; beta * S * I / N", "recovery: I -> R; k * I; k = 0.1"]))
    indices = command(f"model={path}", "task=sobol", "n=64", "figures=false").summary["sobol"]
    assert list(indices) == ["final_S", "peak_I", "final_R"]
    assert list(indices["peak_I"]["ST"]) == ["beta", "N", "recovery_k"]


def test_a_default_spread_keeps_a_share_below_one(saved):
    path = saved(sbml(params=RATES | {"p": 0.96}, lines=["infection: S -> I; (1 - p) * beta * S * I"]))
    assert 0.96 * (1 + ensemble.load_model(path).uncertain["p"]["spread"]) == pytest.approx(1)


def test_an_id_t_is_not_the_time(saved):
    result = ensemble.simulate(saved(sbml({}, {"t": 3, "x": 0}, ["x '= t + time"])), time={"end": 2})
    assert result.summary["final"]["x"] == pytest.approx(8)
    assert "`t_`" in result.warnings[0]


SIGNS = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal, "==": np.equal, "!=": np.not_equal}
MOMENTS = np.arange(0, 5, 0.5)  # each whole time, and one between
# A trigger's text, and where it holds. `a` is 2.
triggers = st.recursive(
    st.builds(
        lambda sign, limit: (f"time {sign} {limit}", SIGNS[sign](MOMENTS, 2 if limit == "a" else limit)),
        *(st.sampled_from([*SIGNS]), st.sampled_from([-1, 0, 1, 2, "a", 3])),
    ),
    lambda inner: (
        st.builds(lambda x: (f"!({x[0]})", ~x[1]), inner)
        | st.builds(lambda x, y: (f"({x[0]}) && ({y[0]})", x[1] & y[1]), inner, inner)
        | st.builds(lambda x, y: (f"({x[0]}) || ({y[0]})", x[1] | y[1]), inner, inner)
    ),
    max_leaves=5,
)


@settings(max_examples=100)
@given(triggers, st.booleans())
@example(("time > 3 && time <= 3", MOMENTS < 0), True)
def test_an_event_fires_whenever_its_trigger_turns_true(tmp_path_factory, trigger, starts_false):
    (text, holds), path = trigger, tmp_path_factory.getbasetemp() / "event.xml"
    path.write_text(
        sbml(params={"a": 2}, lines=[f"at {text}: I = 0"], edit=fire_at_the_start if starts_false else None)
    )
    times = [evaluate(event.time, {"a": 2}) for event in ensemble.load_model(path).events]
    turns = MOMENTS[np.diff(1 * holds, prepend=0 if starts_false else 1) > 0]
    assert sorted(time for time in times if time < 1e20) == np.floor(turns).tolist()


@pytest.mark.parametrize(("level", "size", "expected"), [((3, 2), 2, 8.5), ((3, 1), None, 16), ((2, 4), None, 16)])
def test_a_compartment_of_no_dimensions(saved, level, size, expected):
    def point(model):
        model.getCompartment(0).unsetSize() if size is None else model.getCompartment(0).setSize(size)
        model.getCompartment(0).setSpatialDimensions(0)
        model.getCompartment(0).setConstant(True)

    result = ensemble.simulate(
        saved(sbml({"A": 1}, {}, ["inflow: -> A; 1.5"], edit=point, level=level)), time={"end": 10}
    )
    assert (result.summary["final"]["A"], result.warnings) == (pytest.approx(expected), [])


DRAWING = " ".join(
    f'xmlns:{name}="http://www.sbml.org/sbml/level3/version1/{name}/version1" {name}:required="false"'
    for name in ("layout", "render")
)


@pytest.mark.parametrize(
    "faulty",
    [
        '<layout:listOfLayouts>\n<layout:layout layout:width="wide">é</layout:layout>\n</layout:listOfLayouts>',
        '<layout:listOfLayouts note="a/>"/>',
        "<layout:listOfLayouts><render:listOfGlobalRenderInformation><render:odd/>"
        "</render:listOfGlobalRenderInformation></layout:listOfLayouts>",
        "<notes>No XHTML</notes><annotation/><annotation><a/><a/></annotation>",
    ],
)
def test_faults_in_drawings_and_notes_do_not_matter(saved, faulty):
    text = sbml(level=(3, 1)).replace("<sbml ", f"<sbml {DRAWING} ")
    plain, text = ensemble.load_model(saved(text)), text.replace("<listOfReactions>", f"{faulty}<listOfReactions>")
    assert ensemble.load_model(saved(text)).function == plain.function
    line = text[: text.index('reversible="false"')].count("\n") + 1
    with pytest.raises(InputError, match=f"line {line}: not valid SBML"):
        ensemble.load_model(saved(text.replace('reversible="false"', 'reversible="no"', 1)))


def test_a_biomodels_file_with_a_faulty_drawing(real_files):
    assert_matches_roadrunner(real_files / "BIOMD0000000546.xml", 5)


def test_a_long_sum_is_not_a_deep_one(saved):
    text = sbml(lines=["S '= beta + gamma"]).replace("<ci> gamma </ci>", "<ci> gamma </ci>" * 1500)
    rate = dict(ensemble.load_model(saved(text)).function.terms)["S"]
    assert evaluate(rate, RATES) == pytest.approx(150.3)


@pytest.mark.parametrize(("declared", "real"), [("UTF-8", "utf-8-sig"), ("UTF-8", "utf-16"), ("ISO-8859-1", "latin-1")])
def test_encodings(saved, declared, real):
    text = sbml(edit=lambda model: model.getSpecies("S").setName("Anfällige")).replace("UTF-8", declared)
    assert ensemble.load_model(saved(text, real)).meanings["S"] == "Anfällige"
