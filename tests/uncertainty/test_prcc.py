import numpy as np
import pytest

import ensemble
from ensemble.uncertainty.prcc import coefficients, rank_residuals, ranks


def residuals(x, y, index):
    others = np.delete(x, index, axis=0).T
    return [row - others @ np.linalg.lstsq(others, row)[0] for row in (x[index], y)]


def test_the_residuals_are_those_of_regressions_on_the_other_ranks():
    values = np.random.default_rng(0).normal(size=(4, 200)).cumsum(axis=0).round(1)
    x, y = ranks(values[:3]), ranks(values[3])
    for index, pair in enumerate(zip(*rank_residuals(x, y, 200), strict=True)):
        np.testing.assert_allclose(pair, residuals(x, y, index), atol=1e-12)
        assert coefficients(x, y[None])[0][0, index] == pytest.approx(np.corrcoef(pair)[0, 1])


def test_over_time_a_coefficient_is_that_of_the_output_at_that_time_and_may_change_its_sign():
    keys = {"n": 300, "time": {"end": 160, "save_every": 20}, "prcc": {"over_time": ["I"]}}
    found = ensemble.prcc("sir", outputs={"early": "at(I, 20)"}, **keys)
    over_time = found.data["coefficient_over_time"].sel(series="I")
    np.testing.assert_allclose(over_time.sel(time=20), found.data["coefficient"][0], atol=1e-4)
    assert over_time.sel(time=20, param="beta") > 0.9 > -0.5 > over_time.sel(time=160, param="beta")
    assert over_time.sel(time=0).isnull().all()
    assert {"prcc_over_time", "prcc_residuals"} <= found.charts.keys()
    np.testing.assert_allclose(
        ensemble.prcc("sir", outputs={}, **keys).data["coefficient_over_time"][:, 0], over_time, atol=1e-3
    )


def test_a_value_that_is_only_correlated_with_a_cause_gets_no_coefficient(of_formula):
    uncertain = dict.fromkeys("abc", (0, 1)) | {"d": {"dist": "integer", "low": 0, "high": 1}}
    found = of_formula(ensemble.prcc, "a + 0.2 * c + d", uncertain, correlations=[["a", "b", 0.8]])
    own = found.summary["prcc"]["f"]["coefficient"]
    assert abs(own["b"]) < 0.08
    assert min(own["a"], own["d"]) > 0.9
