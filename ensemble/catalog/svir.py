"""Vaccination that wanes and leaks, and treatment."""

from ensemble.arrays import Numeric
from ensemble.catalog._common import deaths, ratio, spreads
from ensemble.model import Flow, define_model
from ensemble.model.dynamics import Values


@define_model(
    source="Nuha et al. (2021), as Permana (2023) gives it. The values are illustrative.",
    params={
        "Delta": 4e-5,
        "mu": 4e-5,
        "beta": 0.4,
        "tau": 0.005,
        "eta": 0.004,
        "sigma": 0.2,
        "gamma": 0.07,
        "theta": 0.05,
        "xi": 0.001,
        "N": 1e6,
    },
    meanings={
        "Delta": "birth rate (1/day)",
        "mu": "natural death rate (1/day)",
        "beta": "transmission rate (1/day)",
        "tau": "vaccination rate (1/day)",
        "eta": "rate at which the vaccine wanes (1/day)",
        "sigma": "susceptibility of the vaccinated (share)",
        "gamma": "rate of natural recovery (1/day)",
        "theta": "rate of recovery by treatment (1/day)",
        "xi": "death rate from the disease (1/day)",
        "N": "population (people)",
    },
    states={"S": "N - V - I - R", "V": 0, "I": 100, "R": 0},
    infected=["I"],
    time={"end": 200},
    uncertain=spreads(0.3, "beta", "tau", "eta", "sigma", "gamma", "theta"),
    outputs={"peak": "max(I)", "attack_rate": "(total(infection) + total(breakthrough)) / N"},
    region=["S + V + I + R <= Delta * N / mu"],
)
def svir(t: Numeric, y: Values, p: Values) -> dict[str, Flow]:
    force = ratio(p.beta, p.N) * y.I
    return {
        "birth": Flow(None, "S", p.Delta * p.N),
        "vaccination": Flow("S", "V", p.tau * y.S),
        "waning": Flow("V", "S", p.eta * y.V),
        "infection": Flow("S", "I", force * y.S),
        "breakthrough": Flow("V", "I", p.sigma * force * y.V),
        "recovery": Flow("I", "R", p.gamma * y.I),
        "treatment": Flow("I", "R", p.theta * y.I),
        "fatality": Flow("I", None, p.xi * y.I),
        **deaths(p.mu, y, "S", "V", "I", "R"),
    }
