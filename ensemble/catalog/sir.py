"""Susceptible, infectious, recovered, in a closed population."""

from ensemble.arrays import Numeric
from ensemble.catalog._common import ratio, spreads
from ensemble.model import Flow, define_model
from ensemble.model.dynamics import Values


@define_model(
    source="Kermack and McKendrick (1927). The values are illustrative.",
    params={"beta": 0.3, "gamma": 0.1, "N": 1e6},
    meanings={"beta": "transmission rate (1/day)", "gamma": "recovery rate (1/day)", "N": "population (people)"},
    states={"S": "N - I - R", "I": 10, "R": 0},
    infected=["I"],
    time={"end": 200},
    uncertain=spreads(0.3, "beta", "gamma"),
    outputs={"peak": "max(I)", "attack_rate": "total(infection) / N"},
    region=["S + I + R <= N"],
)
def sir(t: Numeric, y: Values, p: Values) -> dict[str, Flow]:
    return {
        "infection": Flow("S", "I", ratio(p.beta, p.N) * y.S * y.I),
        "recovery": Flow("I", "R", p.gamma * y.I),
    }
