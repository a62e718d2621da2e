"""What is integrated: a model, its uncertain values, a step, and two outputs."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from benchmarks import equations
from benchmarks.equations import Equations

if TYPE_CHECKING:  # the first release, which `calls` also runs on, has no such module
    from ensemble.arrays import Raw

ERROR = 1e-6  # the goal where RK4 cannot set one


class Trigger(NamedTuple):
    """`param` is multiplied by `factor` from when `state` rises above `high` until it falls below `low`."""

    param: str
    factor: float
    state: str
    high: float
    low: float

    @property
    def intervention(self) -> dict[str, str | float]:
        when, until = f"{self.state} > {self.high}", f"{self.state} < {self.low}"
        return {"param": self.param, "factor": self.factor, "when": when, "until": until}


@dataclass(frozen=True)
class Workload:
    """The outputs are `max(peak)` and `final(final)`. With no `equations`, the peers' are derived from the model."""

    title: str
    model: Raw
    keys: Mapping[str, Raw]  # of a study: `uncertain`, `time` and `strata`
    peak: str
    final: str
    equations: Equations | None = None
    targets: Mapping[str, float] = field(default_factory=dict)  # by contender, where leading it is not enough
    stiff: bool = False
    trigger: Trigger | None = None

    @property
    def outputs(self) -> dict[str, str]:
        return {"peak": f"max({self.peak})", "final": f"final({self.final})"}

    @property
    def suits_rk4(self) -> bool:
        """Then RK4's error at the workload's step is the goal of its race. Otherwise `ERROR` is."""
        return not (self.stiff or self.trigger)


def spreads(share: float, *names: str) -> dict[str, dict[str, float]]:
    return {name: {"spread": share} for name in names}


def _flows(**flows: tuple[str, str, str]) -> dict[str, dict[str, str]]:
    return {name: dict(zip(("from", "to", "rate"), flow, strict=True)) for name, flow in flows.items()}


SEIR = {
    "name": "closed_seir",
    "params": {"beta": 0.5, "sigma": 0.2, "gamma": 0.2, "N": 1e6},
    "states": {"S": "N - I", "E": 0, "I": 100, "R": 0},
    "infected": ["E", "I"],
    "flows": _flows(
        infection=("S", "E", "beta * S * I / N"), onset=("E", "I", "sigma * E"), recovery=("I", "R", "gamma * I")
    ),
}
# Transmission follows the season, and falls as people see more cases.
_SEASONAL = SEIR | {
    "name": "seasonal_seirs",
    "params": {"beta": 0.5, "sigma": 0.2, "gamma": 0.2, "N": 1e6, "amplitude": 0.25, "caution": 5, "omega": 1 / 365},
    "let": {"contact": "beta * (1 + amplitude * cos(2 * pi * t / 365)) * exp(-caution * I / N)"},
    "flows": _flows(
        infection=("S", "E", "contact * S * I / N"),
        onset=("E", "I", "sigma * E"),
        recovery=("I", "R", "gamma * I"),
        waning=("R", "S", "omega * R"),
    ),
}
_LORENZ = {
    "name": "lorenz",
    "params": {"sigma": 10, "rho": 28, "beta": 8 / 3},
    "states": {"x": 1, "y": 1, "z": 1},
    "equations": {"x": "sigma * (y - x)", "y": "x * (rho - z) - y", "z": "x * y - beta * z"},
}
_ROBERTSON = {
    "name": "robertson",
    "params": {"k1": 0.04, "k2": 1e4, "k3": 3e7},
    "states": {"a": 1, "b": 0, "c": 0},
    "equations": {"a": "k2 * b * c - k1 * a", "b": "k1 * a - k2 * b * c - k3 * b * b", "c": "k3 * b * b"},
}
# Target, latent and productive cells, and virus, in a millilitre. Virus lasts an hour, and latent cells for years.
_WITHIN_HOST = {
    "name": "within_host",
    "params": {"supply": 1e4, "d": 0.01, "k": 2.4e-8, "delta": 1, "burst": 4000, "c": 23}
    | {"latent": 1e-4, "wake": 2e-4, "d_L": 3e-4},
    "states": {"T": 1e6, "L": 0, "I": 0, "V": 1},
    "equations": {
        "T": "supply - d * T - k * V * T",
        "L": "latent * k * V * T - (wake + d_L) * L",
        "I": "(1 - latent) * k * V * T + wake * L - delta * I",
        "V": "burst * delta * I - c * V",
    },
}


def _age_groups(count: int) -> Workload:
    """Every group meets every other, most of all those of a near age, and the contacts are reciprocal."""
    sizes, ages = np.linspace(80_000, 45_000, count), np.arange(count)
    mixing = np.exp(-np.abs(ages[:, None] - ages) / 3) + 0.1
    mixing /= (mixing @ sizes).mean()
    strata = {
        "groups": {f"g{age}": size for age, size in enumerate(sizes.tolist())},
        "contacts": (mixing * sizes).tolist(),
    }
    keys = {"strata": strata, "uncertain": spreads(0.3, "beta", "sigma", "gamma"), "time": {"end": 200, "dt": 0.5}}
    rates = functools.partial(equations.age_groups, mixing)
    return Workload(f"SEIR in {count} age groups", SEIR, keys, "I", "R", rates, {"rk4": 4})


STANDARD = Workload(
    "SVEIHR, the standard workload",
    "sveihr",
    {
        "uncertain": spreads(0.3, "beta", "k", "eta", "epsilon", "sigma", "gamma", "theta", "gamma_h"),
        "time": {"end": 200, "dt": 0.5},
    },
    "I",
    "R",
    equations.sveihr,
    {"rk4": 2.5, "heyoka_final": 3, "vmap": 25},
)
WORKLOADS = {
    "standard": STANDARD,
    "siqs": Workload(
        "Two cities with screening (divisions)",
        "siqs_screening",
        {"uncertain": spreads(0.3, "beta", "d", "alpha", "theta_d", "theta_e"), "time": {"end": 20, "dt": 0.05}},
        "I2",
        "Q1",
        equations.siqs_screening,
        {"rk4": 3},
    ),
    "seasonal": Workload(
        "Seasonal SEIRS (cos, exp)",
        _SEASONAL,
        {"uncertain": spreads(0.3, "beta", "sigma", "gamma", "amplitude", "caution"), "time": {"end": 730, "dt": 0.5}},
        "I",
        "R",
        equations.seasonal,
        {"rk4": 4},
    ),
    "age_groups": _age_groups(16),
    # The run is short, since past a few time units chaos leaves no answer to compare with.
    "lorenz": Workload(
        "Lorenz",
        _LORENZ,
        {"uncertain": spreads(0.1, "sigma", "rho", "beta"), "time": {"end": 2, "dt": 0.005}},
        "z",
        "x",
        equations.lorenz,
    ),
}
_STIFF_TARGETS = {"roadrunner": 20, "roadrunner_final": 20, "kvaerno": 10}
STIFF = {
    "robertson": Workload(
        "Robertson's reactions",
        _ROBERTSON,
        {"uncertain": spreads(0.3, "k1", "k2", "k3"), "time": {"end": 1e5}},
        "b",
        "a",
        equations.robertson,
        _STIFF_TARGETS,
        stiff=True,
    ),
    # The latent cells sum up the whole course, so their last value keeps the errors that an equilibrium would forget.
    "within_host": Workload(
        "HIV within a host",
        _WITHIN_HOST,
        {"uncertain": spreads(0.3, "k", "delta", "burst", "c", "latent"), "time": {"end": 3650}},
        "V",
        "L",
        equations.within_host,
        _STIFF_TARGETS,
        stiff=True,
    ),
}
LOCKDOWN = replace(
    STANDARD, title="SVEIHR with an on-and-off lockdown", targets={}, trigger=Trigger("beta", 0.1, "H", 2400, 1000)
)
