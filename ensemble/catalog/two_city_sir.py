"""SIR in two cities whose people travel between them."""

from ensemble.arrays import Numeric
from ensemble.catalog._common import by_place, ratio, spreads
from ensemble.model import Flow, define_model
from ensemble.model.dynamics import Values


@define_model(
    source="Djaya (2021): COVID-19 in Surabaya (1) and Gresik (2). N1 and N2 were inferred from its birth rates.",
    params={
        "alpha1": 0.005,
        "alpha2": 0.007,
        "gamma1": 4.517646256e-5,
        "gamma2": 1.94062e-5,
        "mu11": 0.013498,
        "mu12": 0.000732039,
        "mu13": 0.013498,
        "mu21": 0.013749,
        "mu22": 0.002842,
        "mu23": 0.013749,
        "x1": 0.001,
        "x2": 0.0001,
        "x3": 0.001,
        "p1": 0.0007156,
        "p2": 0.0007746,
        "N1": 2_904_751,
        "N2": 1_326_420,
    },
    meanings={
        **by_place("alpha#", "transmission rate in city # (1/day)"),
        **by_place("gamma#", "rate at which the susceptible and the infectious become immune in city # (1/day)"),
        **by_place("mu#1", "death rate of the susceptible in city # (1/day)"),
        **by_place("mu#2", "death rate of the infectious in city # (1/day)"),
        **by_place("mu#3", "death rate of the recovered in city # (1/day)"),
        "x1": "travel rate of the susceptible, each way (1/day)",
        "x2": "travel rate of the infectious, each way (1/day)",
        "x3": "travel rate of the recovered, each way (1/day)",
        **by_place("p#", "birth rate in city # (1/day)"),
        **by_place("N#", "population of city #, held constant (people)"),
    },
    states={"S1": 2_294_792, "I1": 22_365, "R1": 20_836, "S2": 1_012_537, "I2": 5_320, "R2": 4_898},
    infected=["I1", "I2"],
    time={"end": 100},
    uncertain=spreads(0.3, "alpha1", "alpha2", "mu12", "mu22", "x1", "x2"),
    outputs={"infections_1": "total(infection1)", "infections_2": "total(infection2)"},
    region=[
        "S1 + I1 + R1 + S2 + I2 + R2 <= (p1 * N1 + p2 * N2)"
        " / min(min(mu11, min(mu12, mu13)), min(mu21, min(mu22, mu23)))"
    ],
)
def two_city_sir(t: Numeric, y: Values, p: Values) -> dict[str, Flow]:
    return _city("1", "2", y, p) | _city("2", "1", y, p)


def _city(i: str, j: str, y: Values, p: Values) -> dict[str, Flow]:
    """What happens in city `i`, and who leaves it for city `j`."""
    S, I, R = f"S{i}", f"I{i}", f"R{i}"
    size, gamma = p[f"N{i}"], p[f"gamma{i}"]
    return {
        f"birth{i}": Flow(None, S, p[f"p{i}"] * size),
        f"infection{i}": Flow(S, I, ratio(p[f"alpha{i}"], size) * y[S] * y[I]),
        f"immunisation{i}": Flow(S, R, gamma * y[S]),
        f"recovery{i}": Flow(I, R, gamma * y[I]),
        f"travel_{S}": Flow(S, f"S{j}", p.x1 * y[S]),
        f"travel_{I}": Flow(I, f"I{j}", p.x2 * y[I]),
        f"travel_{R}": Flow(R, f"R{j}", p.x3 * y[R]),
        f"death_{S}": Flow(S, None, p[f"mu{i}1"] * y[S]),
        f"death_{I}": Flow(I, None, p[f"mu{i}2"] * y[I]),
        f"death_{R}": Flow(R, None, p[f"mu{i}3"] * y[R]),
    }
