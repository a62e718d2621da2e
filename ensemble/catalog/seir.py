"""SIR with a latent stage, births and deaths. `mu=0` closes the population."""

from ensemble.arrays import Numeric
from ensemble.catalog._common import deaths, ratio, spreads
from ensemble.model import Flow, define_model
from ensemble.model.dynamics import Values


@define_model(
    source="The textbook extension of Kermack and McKendrick (1927). The values are illustrative.",
    params={"beta": 0.5, "sigma": 0.2, "gamma": 0.2, "mu": 4e-5, "N": 1e6},
    meanings={
        "beta": "transmission rate (1/day)",
        "sigma": "rate of becoming infectious (1/day)",
        "gamma": "recovery rate (1/day)",
        "mu": "birth and death rate (1/day)",
        "N": "population (people)",
    },
    states={"S": "N - E - I - R", "E": 0, "I": 10, "R": 0},
    infected=["E", "I"],
    time={"end": 300},
    uncertain=spreads(0.3, "beta", "sigma", "gamma"),
    outputs={"peak": "max(I)", "attack_rate": "total(onset) / N"},
    region=["S + E + I + R <= N"],
)
def seir(t: Numeric, y: Values, p: Values) -> dict[str, Flow]:
    return {
        "birth": Flow(None, "S", p.mu * p.N),
        "infection": Flow("S", "E", ratio(p.beta, p.N) * y.S * y.I),
        "onset": Flow("E", "I", p.sigma * y.E),
        "recovery": Flow("I", "R", p.gamma * y.I),
        **deaths(p.mu, y, "S", "E", "I", "R"),
    }
