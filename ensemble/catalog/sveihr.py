"""Vaccination that wanes and leaks, and hospital care."""

from ensemble.arrays import Numeric
from ensemble.catalog._common import deaths, ratio, spreads
from ensemble.model import Flow, define_model
from ensemble.model.dynamics import Values


@define_model(
    source="A reconstruction from the assumptions and conclusions of Permana (2023). The values are illustrative.",
    params={
        "beta": 0.6,
        "k": 0.005,
        "eta": 0.004,
        "epsilon": 0.2,
        "sigma": 0.2,
        "gamma": 0.07,
        "theta": 0.1,
        "gamma_h": 0.12,
        "xi": 0.001,
        "mu": 4e-5,
        "N": 1e6,
    },
    meanings={
        "beta": "transmission rate (1/day)",
        "k": "vaccination rate (1/day)",
        "eta": "rate at which the vaccine wanes (1/day)",
        "epsilon": "susceptibility of the vaccinated (share)",
        "sigma": "rate of becoming infectious (1/day)",
        "gamma": "recovery rate outside hospital (1/day)",
        "theta": "rate of admission to hospital (1/day)",
        "gamma_h": "recovery rate in hospital (1/day)",
        "xi": "death rate from the disease (1/day)",
        "mu": "birth and natural death rate (1/day)",
        "N": "population (people)",
    },
    states={"S": "N - V - E - I - H - R", "V": 0, "E": 0, "I": 100, "H": 0, "R": 0},
    infected=["E", "I", "H"],
    time={"end": 200},
    uncertain=spreads(0.3, "beta", "k", "eta", "epsilon", "sigma", "gamma", "theta", "gamma_h"),
    outputs={"peak": "max(I)", "attack_rate": "total(onset) / N"},
    region=["S + V + E + I + H + R <= N"],
)
def sveihr(t: Numeric, y: Values, p: Values) -> dict[str, Flow]:
    force = ratio(p.beta, p.N) * y.I
    return {
        "birth": Flow(None, "S", p.mu * p.N),
        "vaccination": Flow("S", "V", p.k * y.S),
        "waning": Flow("V", "S", p.eta * y.V),
        "infection": Flow("S", "E", force * y.S),
        "breakthrough": Flow("V", "E", p.epsilon * force * y.V),
        "onset": Flow("E", "I", p.sigma * y.E),
        "recovery": Flow("I", "R", p.gamma * y.I),
        "admission": Flow("I", "H", p.theta * y.I),
        "discharge": Flow("H", "R", p.gamma_h * y.H),
        "fatality_I": Flow("I", None, p.xi * y.I),
        "fatality_H": Flow("H", None, p.xi * y.H),
        **deaths(p.mu, y, "S", "V", "E", "I", "H", "R"),
    }
