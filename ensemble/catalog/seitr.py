"""Treatment in one region, with people arriving and leaving. The infectious arrive but do not leave."""

from ensemble.arrays import Numeric
from ensemble.catalog._common import deaths, spreads
from ensemble.model import Flow, define_model
from ensemble.model.dynamics import Values


@define_model(
    source="Dewi (2018), reduced to one region. phi, sigma and delta were inferred from its results.",
    params={"Lambda": 1, "d": 0.2, "beta": 0.25, "gamma": 0.4, "u": 0.03, "phi": 0.5, "sigma": 0.06, "delta": 0.06},
    meanings={
        "Lambda": "recruitment (people/day)",
        "d": "death rate (1/day)",
        "beta": "transmission coefficient (1/person/day)",
        "gamma": "rate of becoming infectious (1/day)",
        "u": "rate of starting treatment (1/day)",
        "phi": "recovery rate under treatment (1/day)",
        "sigma": "rate of arrival from elsewhere (1/day)",
        "delta": "rate of departure (1/day)",
    },
    states={"S": 1, "E": 1, "I": 1, "T": 1, "R": 1},
    infected=["E", "I", "T"],
    time={"end": 100},
    uncertain=spreads(0.3, "beta", "gamma", "u", "sigma", "delta"),
    outputs={"peak": "max(I)", "infections": "total(infection)"},
    region=["S + E + I + T + R <= Lambda / (d - sigma)"],  # not the disease-free total, since I does not leave
)
def seitr(t: Numeric, y: Values, p: Values) -> dict[str, Flow]:
    return {
        "birth": Flow(None, "S", p.Lambda),
        "infection": Flow("S", "E", p.beta * y.S * y.I),
        "onset": Flow("E", "I", p.gamma * y.E),
        "treatment": Flow("I", "T", p.u * y.I),
        "recovery": Flow("T", "R", p.phi * y.T),
        **{f"arrival_{state}": Flow(None, state, p.sigma * y[state]) for state in "SEITR"},
        **{f"departure_{state}": Flow(state, None, p.delta * y[state]) for state in "SETR"},
        **deaths(p.d, y, "S", "E", "I", "T", "R"),
    }
