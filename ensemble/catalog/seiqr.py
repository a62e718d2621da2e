"""Quarantine of the exposed and the infectious, both of whom transmit."""

from ensemble.arrays import Numeric
from ensemble.catalog._common import deaths, spreads
from ensemble.model import Flow, define_model
from ensemble.model.dynamics import Values


@define_model(
    source="Tito (2021), after Zeb et al. (2020). The values are its second table, whose row labels were inferred.",
    params={"A": 0.0077, "beta": 0.102, "pi": 0.003, "gamma": 0.02, "sigma": 0.02, "theta": 0.025, "mu": 0.008035},
    meanings={
        "A": "recruitment (people/day)",
        "beta": "transmission coefficient (1/person/day)",
        "pi": "rate of becoming infectious (1/day)",
        "gamma": "rate at which the exposed are quarantined (1/day)",
        "sigma": "rate at which the infectious are quarantined (1/day)",
        "theta": "recovery rate in quarantine (1/day)",
        "mu": "death rate (1/day)",
    },
    states={"S": 1.4, "E": 1.3, "I": 1.2, "Q": 1.1, "R": 0},
    infected=["E", "I", "Q"],
    time={"end": 1000},
    uncertain=spreads(0.3, "beta", "pi", "gamma", "sigma", "theta"),
    outputs={"peak": "max(E + I)", "infections": "total(infection)"},
    region=["S + E + I + Q + R <= A / mu"],
)
def seiqr(t: Numeric, y: Values, p: Values) -> dict[str, Flow]:
    return {
        "birth": Flow(None, "S", p.A),
        "infection": Flow("S", "E", p.beta * y.S * (y.E + y.I)),
        "onset": Flow("E", "I", p.pi * y.E),
        "tracing": Flow("E", "Q", p.gamma * y.E),
        "isolation": Flow("I", "Q", p.sigma * y.I),
        "recovery": Flow("Q", "R", p.theta * y.Q),
        **deaths(p.mu, y, "S", "E", "I", "Q", "R"),
    }
