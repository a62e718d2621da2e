import numpy as np
import pytest
from scipy import stats

import ensemble
from ensemble import InputError
from ensemble.uncertainty.distributions import read_distribution


@pytest.mark.parametrize(
    ("spec", "exact"),
    [
        ([1, "9/3"], stats.uniform(1, 2)),
        ({"dist": "loguniform", "low": 1e-3, "high": 10}, stats.loguniform(1e-3, 10)),
        ({"dist": "normal", "mean": 1, "sd": 2}, stats.norm(1, 2)),
        ({"dist": "normal", "mean": 1, "sd": 2, "low": 0}, stats.truncnorm(-0.5, np.inf, 1, 2)),
        ({"dist": "normal", "mean": 0, "sd": 1, "low": 10, "high": 11}, stats.truncnorm(10, 11)),
        ({"dist": "lognormal", "median": 2, "sigma": 0.5}, stats.lognorm(0.5, scale=2)),
        ({"dist": "triangular", "low": 1, "mode": 2, "high": 5}, stats.triang(0.25, 1, 4)),
        ({"dist": "beta", "a": 2, "b": 5}, stats.beta(2, 5)),
        ({"dist": "gamma", "shape": 3, "scale": 0.5}, stats.gamma(3, scale=0.5)),
    ],
)
def test_quantiles_are_scipys_and_finite_at_the_ends(spec, exact):
    distribution, levels = read_distribution(spec, "key", {}), np.linspace(0.001, 0.999, 57)
    np.testing.assert_allclose(distribution.quantile(levels), exact.ppf(levels), rtol=1e-10, atol=1e-14)
    assert np.isfinite(distribution.quantile(np.array([0.0, 1.0]))).all()


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({"dist": "normal", "low": 1, "high": 2}, "takes mean, sd"),
        ([2, 1], r"low \(2\) must be below high"),
        ({"dist": "norml"}, "Did you mean `normal`"),
        ({"dist": "normal", "mean": 1, "sd": 0}, "sd: must be above 0"),
        ({"dist": "loguniform", "low": 0, "high": 1}, "low: must be above 0"),
        ({"dist": "triangular", "low": 0, "mode": 2, "high": 1}, "between low and high"),
        ({"spread": 0.1, "low": 0}, "unknown key"),
        (0.3, "expected"),
    ],
)
def test_a_faulty_distribution_is_refused(spec, message):
    with pytest.raises(InputError, match=rf"uncertain\.beta.*{message}"):
        ensemble.ensemble("sir", uncertain={"beta": spec})
