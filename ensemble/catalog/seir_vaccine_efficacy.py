"""SEIR in shares of the population, with a vaccine whose efficacy depends on the stage of whoever gets it."""

from ensemble.arrays import Numeric
from ensemble.catalog._common import deaths, spreads
from ensemble.model import Flow, define_model
from ensemble.model.dynamics import Values


@define_model(
    source="Wintachai and Prathom (2021), as Permana (2023) gives it. The values are illustrative.",
    params={
        "b0": 0.001,
        "d0": 0.001,
        "d1": 0.0012,
        "d2": 0.002,
        "beta": 0.5,
        "a": 0.2,
        "gamma": 0.1,
        "v": 0.001,
        "p_S": 0.9,
        "p_E": 0.5,
        "p_I": 0.5,
    },
    meanings={
        "b0": "birth rate (1/day)",
        "d0": "natural death rate (1/day)",
        "d1": "death rate of the exposed (1/day)",
        "d2": "death rate of the infectious (1/day)",
        "beta": "transmission rate (1/day)",
        "a": "rate of becoming infectious, at most 1 (1/day)",
        "gamma": "recovery rate, at most 1 (1/day)",
        "v": "vaccination rate, at most 1 (1/day)",
        "p_S": "efficacy in the susceptible (share)",
        "p_E": "efficacy in the exposed (share)",
        "p_I": "efficacy in the infectious (share)",
    },
    states={"S": "1 - E - I - R", "E": 0, "I": 1e-4, "R": 0},
    infected=["E", "I"],
    time={"end": 200},
    uncertain=spreads(0.3, "beta", "a", "gamma", "v") | spreads(0.1, "p_S"),
    outputs={"peak": "max(I)", "attack_rate": "total(onset)"},
    region=["S + E + I + R <= b0 / min(d0, min(d1, d2))"],
)
def seir_vaccine_efficacy(t: Numeric, y: Values, p: Values) -> dict[str, Flow]:
    return {
        "birth": Flow(None, "S", p.b0),
        "infection": Flow("S", "E", p.beta * (1 - p.v * p.p_S) * y.S * y.I),
        "onset": Flow("E", "I", p.a * y.E),
        "recovery": Flow("I", "R", p.gamma * y.I),
        "vaccination_S": Flow("S", "R", p.v * p.p_S * y.S),
        "vaccination_E": Flow("E", "R", (1 - p.a) * p.v * p.p_E * y.E),
        "vaccination_I": Flow("I", "R", (1 - p.gamma) * p.v * p.p_I * y.I),
        **deaths(p.d0, y, "S", "R"),
        **deaths(p.d1, y, "E"),
        **deaths(p.d2, y, "I"),
    }
