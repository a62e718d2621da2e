"""Treatment in two regions joined by three routes. The infectious stay at home; some exposed fall ill on the way."""

from ensemble.arrays import Numeric
from ensemble.catalog._common import by_place, deaths, spreads
from ensemble.model import Flow, define_model
from ensemble.model.dynamics import Values


@define_model(
    source="Dewi (2018), written so that travel conserves people. alpha1, alpha2 and q are illustrative.",
    params={
        "Lambda": 1,
        "d": 0.2,
        "gamma": 0.4,
        "phi": 0.5,
        "beta1": 0.25,
        "beta2": 0.4,
        "u1": 0.03,
        "u2": 0.6,
        "alpha1": 0.1,
        "alpha2": 0.1,
        "t1": 0.01,
        "t2": 0.02,
        "t3": 0.03,
        "q": 0.1,
    },
    meanings={
        "Lambda": "recruitment in each region (people/day)",
        "d": "death rate (1/day)",
        "gamma": "rate of becoming infectious (1/day)",
        "phi": "recovery rate under treatment (1/day)",
        **by_place("beta#", "transmission coefficient in region # (1/person/day)"),
        **by_place("u#", "rate of starting treatment in region # (1/day)"),
        **by_place("alpha#", "how much faster than the movement rates departures from region # grow (day)"),
        **by_place("t#", "movement rate on route # (1/day)", places="123"),
        "q": "exposed travellers who arrive infectious (share)",
    },
    states={f"{state}{region}": 1 for region in "12" for state in "SEITR"},
    infected=["E1", "I1", "T1", "E2", "I2", "T2"],
    time={"end": 100},
    uncertain=spreads(0.3, "beta1", "beta2", "u1", "u2", "gamma", "t3", "q"),
    outputs={"infections_1": "total(infection1)", "infections_2": "total(infection2)"},
    region=["S1 + E1 + I1 + T1 + R1 + S2 + E2 + I2 + T2 + R2 <= 2 * Lambda / d"],
)
def seitr_two_region(t: Numeric, y: Values, p: Values) -> dict[str, Flow]:
    return _region("1", "2", y, p) | _region("2", "1", y, p)


def _region(i: str, j: str, y: Values, p: Values) -> dict[str, Flow]:
    """What happens in region `i`, and who leaves it for region `j`."""
    S, E, I, T, R = (f"{state}{i}" for state in "SEITR")
    delta = sum(_departure_rate(p[f"alpha{i}"], route) for route in (p.t1, p.t2, p.t3))
    return {
        f"birth{i}": Flow(None, S, p.Lambda),
        f"infection{i}": Flow(S, E, p[f"beta{i}"] * y[S] * y[I]),
        f"onset{i}": Flow(E, I, p.gamma * y[E]),
        f"treatment{i}": Flow(I, T, p[f"u{i}"] * y[I]),
        f"recovery{i}": Flow(T, R, p.phi * y[T]),
        f"travel_{S}": Flow(S, f"S{j}", delta * y[S]),
        f"travel_{E}": Flow(E, f"E{j}", (1 - p.q) * delta * y[E]),
        f"onset_in_transit{i}": Flow(E, f"I{j}", p.q * delta * y[E]),
        f"travel_{T}": Flow(T, f"T{j}", delta * y[T]),
        f"travel_{R}": Flow(R, f"R{j}", delta * y[R]),
        **deaths(p.d, y, S, E, I, T, R),
    }


def _departure_rate(alpha: Numeric, movement: Numeric) -> Numeric:
    """(exp(alpha·movement) − 1) / alpha, continued by its series through alpha = 0."""
    import jax.numpy as jnp

    exponent = alpha * movement
    tiny = jnp.abs(exponent) < 1e-8
    return movement * jnp.where(tiny, 1 + exponent / 2, jnp.expm1(exponent) / jnp.where(tiny, 1.0, exponent))
