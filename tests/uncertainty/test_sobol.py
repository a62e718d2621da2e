import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from SALib.analyze import sobol as analyse
from SALib.sample import sobol as sample

import ensemble
from ensemble import InputError
from ensemble.model.scenario import Scenario
from ensemble.uncertainty.factors import Factors
from ensemble.uncertainty.saltelli import SaltelliDesign

ENGINES = pytest.mark.parametrize("engine", ["salib", "streaming"])
ISHIGAMI = {
    "params": {"a": 0, "b": 0, "c": 0},
    "states": {"y": 0},
    "equations": {"y": "sin(a) + 7 * sin(b)^2 + 0.1 * c^4 * sin(a) + 2 * t * b"},
    "time": {"end": 1, "save_every": 0.5},
    "uncertain": {name: ["-pi", "pi"] for name in "abc"},
    "outputs": {"f": "final(y) - b"},
}
PROBLEM = {"num_vars": 3, "names": list("abc"), "bounds": [[-np.pi, np.pi]] * 3}


def ishigami(x):
    return np.sin(x[:, 0]) + 7 * np.sin(x[:, 1]) ** 2 + 0.1 * x[:, 2] ** 4 * np.sin(x[:, 0])


@pytest.mark.parametrize(("n", "engine"), [(2**14, "salib"), (2**15, "streaming")])
def test_ishigami_matches_its_closed_form(n, engine):
    found = ensemble.sobol(ISHIGAMI, n=n)
    assert (found.summary["engine"], found.summary["draws"], found.warnings) == (engine, 5 * n, [])
    indices = found.summary["sobol"]["f"]
    assert indices["S1"] == pytest.approx({"a": 0.313905, "b": 0.442411, "c": 0}, abs=0.003)
    assert indices["ST"] == pytest.approx({"a": 0.557589, "b": 0.442411, "c": 0.243684}, abs=0.003)


@given(st.integers(0, 2**32), st.integers(0, 6), st.booleans(), st.sampled_from([None, ["g", "h", "g"]]))
def test_chunks_hold_salibs_points(seed, digits, second_order, groups):
    specs = {name: {"low": -np.pi, "high": np.pi, "group": groups and groups[i]} for i, name in enumerate("abc")}
    design = SaltelliDesign.of(
        Factors.read(specs, Scenario.of(ensemble.load_model(ISHIGAMI))), second_order, 64, 2**digits, seed
    )
    chunks = [np.reshape(list(design.draws(chunk).values()), (3, -1, 2**digits)) for chunk in range(64 >> digits)]
    expected = sample.sample(
        PROBLEM | ({"groups": groups} if groups else {}), 64, calc_second_order=second_order, seed=seed
    )
    np.testing.assert_allclose(np.concatenate(chunks, axis=2).T.reshape(-1, 3), expected, atol=1e-14)


@ENGINES
@pytest.mark.parametrize("groups", [None, ["g", "h", "g"]])
def test_every_kind_of_index_equals_salibs_on_the_same_design(engine, groups):
    problem = PROBLEM | ({"groups": groups} if groups else {})
    uncertain = {name: {"low": "-pi", "high": "pi", "group": groups and groups[i]} for i, name in enumerate("abc")}
    options = {"engine": engine, "second_order": True, "over_time": ["y"]}
    found = ensemble.sobol(
        ISHIGAMI, n=8192, seed=3, uncertain=uncertain, outputs={"f": "1e6 + final(y) - b"}, sobol=options
    )
    x = sample.sample(problem, 8192, seed=3)
    for ours, y in (
        (found.data.sel(output="f"), ishigami(x)),
        (found.data.sel(time=0.5, series="y"), ishigami(x) / 2 + x[:, 1] / 4),
    ):
        theirs, end = analyse.analyze(problem, y, seed=1), "" if "time" in ours.dims else "_over_time"
        for kind in ("S1", "ST", "S2"):
            given = np.isfinite(theirs[kind])
            np.testing.assert_allclose(ours[kind + end].values[given], theirs[kind][given], atol=1e-9)
            np.testing.assert_allclose(ours[f"{kind}_conf{end}"].values[given], theirs[f"{kind}_conf"][given], rtol=0.3)
    assert found.data["ST_over_time"].sel(time=0).isnull().all()


def test_the_intervals_are_as_wide_as_a_long_bootstrap():
    theirs = analyse.analyze(PROBLEM, ishigami(sample.sample(PROBLEM, 1024, seed=0)), num_resamples=3000, seed=1)
    ours = ensemble.sobol(ISHIGAMI, n=1024, sobol={"engine": "streaming", "second_order": True}).data.sel(output="f")
    for kind in ("S1_conf", "ST_conf", "S2_conf"):
        given = np.isfinite(theirs[kind])
        np.testing.assert_allclose(ours[kind].values[given], theirs[kind][given], rtol=0.05)


@pytest.mark.exhaustive
def test_the_demo_gives_the_same_indices_with_xla_and_salib(command):
    ours, theirs = (
        command("experiment=demo", "n=256", "time.method=rk4", "figures=false", *words).summary
        for words in (["sobol.engine=streaming"], ["backend=xla", "sobol.engine=salib"])
    )
    assert (ours["backend"], theirs["backend"], ours["dt"]) == ("simd", "xla", theirs["dt"])
    for output, indices in ours["sobol"].items():
        for kind in ("S1", "ST"):
            assert indices[kind] == pytest.approx(theirs["sobol"][output][kind], abs=1e-9)
    assert ours["elasticities"] == pytest.approx(theirs["elasticities"], abs=1e-7)


@ENGINES
def test_a_constant_output_has_no_indices(engine):
    outputs = {"peak": "max(I)", "people": "final(S + I + R)", "tiny": "1e-30 * beta"}
    found = ensemble.sobol("sir", n=1024, params={"beta": 0.03}, outputs=outputs, sobol={"engine": engine})
    indices = found.summary["sobol"]
    assert indices["peak"]["ST"] == indices["people"]["S1"] == {"beta": None, "gamma": None}
    assert indices["tiny"]["ST"]["beta"] == pytest.approx(1, abs=0.02)
    assert [warning.split()[0] for warning in found.warnings] == ["peak", "people"]


@ENGINES
def test_few_points_are_shown_as_they_are_with_a_warning(engine):
    found = ensemble.sobol(ISHIGAMI, n=16, sobol={"engine": engine})
    theirs = analyse.analyze(PROBLEM, ishigami(sample.sample(PROBLEM, 16, calc_second_order=False, seed=0)), False)
    np.testing.assert_allclose(found.data["S1"][0], theirs["S1"], atol=1e-9)
    assert "n is too small" in found.warnings[0]


@ENGINES
@pytest.mark.parametrize("uncertain", [{"a": [0, 1]}, {name: {"low": 0, "high": 1, "group": "all"} for name in "ab"}])
@pytest.mark.parametrize("second_order", [False, True])
def test_one_parameter_or_one_group_explains_everything(engine, uncertain, second_order):
    found = ensemble.sobol(
        ISHIGAMI, n=1024, uncertain=uncertain, sobol={"engine": engine, "second_order": second_order}
    )
    np.testing.assert_allclose([found.data["S1"], found.data["ST"]], np.ones((2, 1, 1)), atol=0.01)


@pytest.mark.parametrize("n", [1024, 2**15])
def test_seed_zero_repeats_whatever_the_workers(n):
    assert (
        ensemble.sobol(ISHIGAMI, n=n, workers=1).summary["sobol"]
        == ensemble.sobol(ISHIGAMI, n=n, workers=3).summary["sobol"]
    )


@ENGINES
def test_a_tolerance_stops_at_the_first_doubling_that_meets_it(engine):
    found = ensemble.sobol(ISHIGAMI, n=8192, sobol={"engine": engine, "tolerance": 0.05})
    used = found.summary["n"]
    whole, half = (ensemble.sobol(ISHIGAMI, n=n, sobol={"engine": engine}).data for n in (used, used // 2))
    assert found.summary["draws"] == 5 * used < 5 * 8192
    np.testing.assert_allclose(found.data["ST"], whole["ST"], atol=1e-12)
    assert whole["ST_conf"].max() <= 0.05 < half["ST_conf"].max()
    assert (
        "wider than sobol.tolerance"
        in ensemble.sobol(ISHIGAMI, n=1024, sobol={"engine": engine, "tolerance": 0.001}).warnings[-1]
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"n": 1000}, "Use 1024"),
        ({"n": "1e6"}, "Use 1048576"),
        ({"n": 2**31}, r"2\^30"),
        ({"n": 10.5}, "whole number"),
        ({"n": 2**24, "sobol": {"engine": "salib"}}, "engine=streaming"),
        ({"uncertain": {}}, "needs an uncertain value"),
        ({"outputs": {}}, "needs an output"),
    ],
)
def test_a_faulty_study_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        ensemble.sobol(ISHIGAMI, **keys)
