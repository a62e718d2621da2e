import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from ensemble import load_model
from ensemble.calibration.noise import NOISES
from ensemble.calibration.observations import Observations
from ensemble.calibration.posterior import Posterior, RunCount
from ensemble.calibration.prediction import Predictor
from ensemble.calibration.priors import Prior
from ensemble.calibration.sampling import autocorrelation, r_hat
from ensemble.evaluation.request import Request
from ensemble.model.scenario import Scenario
from ensemble.solve.backends.backend import Backend
from ensemble.uncertainty.distributions import read_distribution

PRIORS = [
    ([1, 3], stats.uniform(1, 2)),
    ({"dist": "loguniform", "low": 0.1, "high": 50}, stats.loguniform(0.1, 50)),
    ({"dist": "normal", "mean": 2, "sd": 3}, stats.norm(2, 3)),
    ({"dist": "normal", "mean": 2, "sd": 1, "low": 0}, stats.truncnorm(-2, np.inf, 2)),
    ({"dist": "normal", "mean": 2, "sd": 1, "high": 3}, stats.truncnorm(-np.inf, 1, 2)),
    ({"dist": "lognormal", "median": 2, "sigma": 0.5}, stats.lognorm(0.5, scale=2)),
    ({"dist": "triangular", "low": 1, "mode": 2, "high": 5}, stats.triang(0.25, 1, 4)),
    ({"dist": "triangular", "low": 1, "mode": 1, "high": 5}, stats.triang(0, 1, 4)),
    ({"dist": "beta", "a": 2, "b": 0.5}, stats.beta(2, 0.5)),
    ({"dist": "gamma", "shape": 3, "scale": 2}, stats.gamma(3, scale=2)),
]


def prior_of(spec):
    return Prior(read_distribution(spec, "prior", {}))


def slope(function, x, h=1e-6):
    return (function(x + h) - function(x - h)) / (2 * h)


@pytest.mark.parametrize(("spec", "frozen"), PRIORS)
def test_priors_match_scipy(spec, frozen):
    prior, x = prior_of(spec), frozen.ppf([0.03, 0.2, 0.5, 0.8])
    assert np.ptp(prior.density(x).log - frozen.logpdf(x)) < 1e-9
    assert prior.density(x).slope == pytest.approx(slope(frozen.logpdf, x), rel=1e-5, abs=1e-7)
    assert prior.share_between(x[1], x[3]) == pytest.approx(0.6, abs=2e-3)


@given(st.sampled_from([spec for spec, _ in PRIORS]), st.floats(-6, 6))
def test_free_coordinates_invert_and_have_the_stated_derivatives(spec, z):
    prior = prior_of(spec)
    value, stretch, bend = prior.place(z)
    assert prior.free(value) == pytest.approx(z, abs=1e-9)
    assert stretch == pytest.approx(slope(lambda z: prior.place(z).value, z), rel=1e-5)
    assert bend == pytest.approx(slope(lambda z: np.log(abs(prior.place(z).stretch)), z), abs=1e-6)


@pytest.mark.parametrize(
    ("name", "scale", "frozen"),
    [
        ("gaussian", 3.0, stats.norm(20, 3)),
        ("poisson", 0.0, stats.poisson(20)),
        ("negative_binomial", 0.25, stats.nbinom(4, 4 / 24)),
        ("negative_binomial", 0.0, stats.poisson(20)),
    ],
)
def test_noises_match_scipy(name, scale, frozen):
    noise, y, mean = NOISES[name], np.array([0.0, 7, 20, 55]), np.full(40_000, 20.0)
    expected = frozen.logpmf(y) if noise.counts else frozen.logpdf(y)
    assert noise.log_density(y, 20.0, scale) == pytest.approx(expected, abs=1e-5)
    assert noise.variance(mean, scale)[0] == pytest.approx(frozen.var(), rel=1e-6)
    draws = noise.sample(np.random.default_rng(0), mean, scale)
    assert (draws.mean(), draws.var()) == pytest.approx(frozen.stats(), rel=0.04)


@pytest.mark.parametrize("free", [False, True])
def test_the_gradient_matches_differences(free):
    scenario = Scenario.of(
        load_model("sir"),
        params={"beta": "target * gamma", "N": 1000},
        define={"target": 3, "day": 8.3, "k": 5, "share": 0.5},
        interventions=[{"param": "beta", "start": "day", "factor": 0.5}],
    )
    data = {"values": {"t": [2, 5, 11, 17], "a": [14, 30, 60, None], "b": [5, 20, 70, 90], "c": [2, 9, 30, 50]}}
    observe = {
        "a": {"model": "I", "overdispersion": "1/k"},
        "b": {"model": "share * infection", "kind": "cumulative", "noise": "poisson"},
        "c": {"model": "R", "noise": "gaussian"},
    }
    observations = Observations.read(data, observe, scenario)
    specs = {"target": [2, 4], "gamma": PRIORS[8][0], "day": [6, 10], "k": PRIORS[9][0], "share": [0, 1], "I": [5, 20]}
    priors = {name: prior_of(spec) for name, spec in specs.items()} | {"c_sd": Prior(observations.noise_priors["c_sd"])}
    posterior = Posterior(
        Predictor.of(observations, tuple(priors), Backend(), Request(0, observations.end)), priors, RunCount()
    )
    point, shifts = np.array([0.1, -2, 0.3, 1.5, 0.2, -0.4, 1.1]), 1e-5 * np.eye(7)
    local = posterior.about(point, free)
    differences = (posterior.log_density(point + shifts, free) - posterior.log_density(point - shifts, free)) / 2e-5
    assert local.height == pytest.approx(posterior.log_density(point[None], free)[0])
    assert local.slope == pytest.approx(differences, rel=1e-5)


def test_diagnostics_of_an_autoregressive_chain():
    points = np.random.default_rng(0).normal(size=(2000, 32, 1))
    for step in range(1, len(points)):
        points[step] += 0.8 * points[step - 1]
    assert autocorrelation(points) == pytest.approx([(1 + 0.8) / (1 - 0.8)], rel=0.1)
    assert r_hat(points) < 1.01
    points[:, :16] += 3
    assert r_hat(points) > 1.2
