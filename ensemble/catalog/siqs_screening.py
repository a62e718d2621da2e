"""Two cities that screen travellers on exit and on entry, with infection in transit and no immunity."""

from ensemble.arrays import Numeric
from ensemble.catalog._common import deaths, ratio, spreads
from ensemble.model import Flow, define_model
from ensemble.model.dynamics import Values


@define_model(
    source="The appendix of a Universitas Brawijaya thesis that does not name its author; the equations it derives.",
    params={
        "a": 2,
        "b": 0.2,
        "c": 0.5,
        "d": 0.5,
        "e": 0.4,
        "f": 1.2,
        "alpha": 0.1,
        "gamma": 0.9,
        "beta": 2,
        "theta_d": 0.1,
        "theta_e": 0.3,
    },
    meanings={
        "a": "recruitment in each city (people/day)",
        "b": "death rate of the susceptible (1/day)",
        "c": "death rate of the infectious (1/day)",
        "d": "recovery rate (1/day)",
        "e": "death rate in quarantine (1/day)",
        "f": "recovery rate in quarantine (1/day)",
        "alpha": "travel rate (1/day)",
        "gamma": "chance of infection on a journey among the infectious alone (share)",
        "beta": "transmission rate in a city (1/day)",
        "theta_d": "infectious travellers stopped on exit (share)",
        "theta_e": "infectious travellers stopped on entry (share)",
    },
    states={"S1": 0.2, "I1": 0.9, "Q1": 0.5, "S2": 1, "I2": 0, "Q2": 0},
    infected=["I1", "Q1", "I2", "Q2"],
    time={"end": 100},
    uncertain=spreads(0.3, "beta", "d", "alpha", "theta_d", "theta_e") | spreads(0.1, "gamma"),
    outputs={"peak": "max(I1 + I2)", "quarantine_days": "integral(Q1 + Q2)"},
    region=["S1 + I1 + Q1 + S2 + I2 + Q2 <= 2 * a / min(b, min(c, e))"],
)
def siqs_screening(t: Numeric, y: Values, p: Values) -> dict[str, Flow]:
    return _city("1", "2", y, p) | _city("2", "1", y, p)


def _city(i: str, j: str, y: Values, p: Values) -> dict[str, Flow]:
    """What happens in city `i`, and to those who leave it for city `j`."""
    S, I, Q = f"S{i}", f"I{i}", f"Q{i}"
    unnoticed = (1 - p.theta_d) * y[I]
    transit = p.gamma * p.alpha * ratio(y[S] * unnoticed, y[S] + unnoticed)
    return {
        f"birth{i}": Flow(None, S, p.a),
        f"infection{i}": Flow(S, I, p.beta * ratio(y[S] * y[I], y[S] + y[I])),
        f"recovery{i}": Flow(I, S, p.d * y[I]),
        f"release{i}": Flow(Q, S, p.f * y[Q]),
        f"travel_{S}": Flow(S, f"S{j}", p.alpha * y[S] - transit),
        f"travel_{I}": Flow(I, f"I{j}", (1 - p.theta_e) * p.alpha * unnoticed),
        f"stopped_on_exit{i}": Flow(I, Q, p.theta_d * p.alpha * y[I]),
        f"stopped_on_entry{i}": Flow(I, f"Q{j}", p.theta_e * p.alpha * unnoticed),
        f"transit_infection{i}": Flow(S, f"I{j}", (1 - p.theta_e) * transit),
        f"transit_infection_stopped{i}": Flow(S, f"Q{j}", p.theta_e * transit),
        **deaths(p.b, y, S),
        **deaths(p.c, y, I),
        **deaths(p.e, y, Q),
    }
