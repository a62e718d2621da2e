import numpy as np
import pytest
from SALib.analyze import fast
from SALib.sample import fast_sampler

import ensemble
from ensemble import InputError, RunError


@pytest.mark.filterwarnings("ignore:FAST confidence")
@pytest.mark.parametrize(("n", "harmonics"), [(1000, 4), (257, 4), (40_001, 6)])
def test_the_indices_are_salibs(ishigami, n, harmonics):
    problem = {"num_vars": 3, "names": list("abc"), "bounds": [[-np.pi, np.pi]] * 3}
    a, b, c = fast_sampler.sample(problem, n, harmonics, seed=3).T
    theirs = fast.analyze(problem, np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a), harmonics, num_resamples=2)
    ours = ishigami(ensemble.efast, n=n, seed=3, efast={"harmonics": harmonics})
    assert ours.summary["draws"] == 3 * n
    for kind in ("S1", "ST"):
        np.testing.assert_allclose(ours.data[kind][0], theirs[kind], atol=1e-8)


@pytest.mark.parametrize("function", ["ishigami", "g_function"])
def test_the_default_n_is_near_the_closed_form(request, function):
    known = request.getfixturevalue(function)
    found = known(ensemble.efast)
    np.testing.assert_allclose([found.data["S1"][0], found.data["ST"][0]], [known.first, known.total], atol=0.025)
    assert found.warnings == []


def test_one_value_and_a_constant_output(of_formula):
    found = of_formula(ensemble.efast, {"f": "a", "g": "3"}, {"a": {"dist": "normal", "mean": 0, "sd": 1}})
    assert found.summary["efast"]["f"]["ST"] == {"a": pytest.approx(1, abs=1e-3)}
    assert found.summary["efast"]["g"] == {"S1": {"a": None}, "ST": {"a": None}}
    assert found.warnings == ["g is the same in every draw, so it has no eFAST indices."]


@pytest.mark.parametrize(
    ("formula", "first", "n", "message"),
    [
        ("a + b + c", [0, 1], 100, "move in step"),
        ("a + b + c", {"dist": "choice", "values": [0, 1]}, 1000, "S1 may miss 10%"),
        ("a + b + c", {"low": 0, "high": 1, "group": "b"}, 1000, "has no groups"),
        ("exp(30 * (a + b + c))", [0, 1], 200, "curves disagree"),
    ],
)
def test_what_distorts_the_indices_is_pointed_out(of_formula, formula, first, n, message):
    assert message in of_formula(ensemble.efast, formula, {"a": first, "b": [0, 1], "c": [0, 1]}, n=n).warnings[0]


def test_too_few_points_and_failed_runs_stop_it(of_formula):
    with pytest.raises(InputError, match="more than 64 points"):
        of_formula(ensemble.efast, "a", {"a": [0, 1]}, n=64)
    with pytest.raises(RunError, match="cannot lose a run"):
        of_formula(ensemble.efast, "log(a)", {"a": [-1, 1]}, on_failure="drop")
