"""SEIR with a vaccine that protects fully and for life."""

from ensemble.arrays import Numeric
from ensemble.catalog._common import deaths, spreads
from ensemble.model import Flow, define_model
from ensemble.model.dynamics import Values


@define_model(
    source="Annas et al. (2020), as Permana (2023) gives it. The values are illustrative.",
    params={"mu": 0.005, "alpha": 8e-7, "beta": 0.2, "delta": 0.1, "mu_i": 0.002, "v": 0.01, "N": 1e6},
    meanings={
        "mu": "birth and natural death rate (1/day)",
        "alpha": "transmission coefficient (1/person/day)",
        "beta": "rate of becoming infectious (1/day)",
        "delta": "recovery rate (1/day)",
        "mu_i": "death rate from the disease (1/day)",
        "v": "vaccination rate (1/day)",
        "N": "population (people)",
    },
    states={"S": "N - E - I - R", "E": 0, "I": 100, "R": 0},
    infected=["E", "I"],
    time={"end": 200},
    uncertain=spreads(0.3, "alpha", "beta", "delta", "v"),
    outputs={"peak": "max(I)", "attack_rate": "total(onset) / N"},
    region=["S + E + I + R <= N"],
)
def seir_vaccination(t: Numeric, y: Values, p: Values) -> dict[str, Flow]:
    return {
        "birth": Flow(None, "S", p.mu * p.N),
        "vaccination": Flow("S", "R", p.v * y.S),
        "infection": Flow("S", "E", p.alpha * y.S * y.I),
        "onset": Flow("E", "I", p.beta * y.E),
        "recovery": Flow("I", "R", p.delta * y.I),
        "fatality": Flow("I", None, p.mu_i * y.I),
        **deaths(p.mu, y, "S", "E", "I", "R"),
    }
