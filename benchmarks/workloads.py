"""What is integrated: a model, its uncertain values, a step, and two outputs."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from benchmarks import equations
from benchmarks.equations import Equations


@dataclass(frozen=True)
class Workload:
    """The outputs are `max(peak)` and `final(final)`. With no `equations`, the peers' are derived from the model."""

    title: str
    model: Any
    keys: Mapping[str, Any]  # of a study: `uncertain`, `time` and `strata`
    peak: str
    final: str
    equations: Equations | None = None
    targets: Mapping[str, float] = field(default_factory=dict)  # by contender, where leading it is not enough

    @property
    def outputs(self) -> dict[str, str]:
        return {"peak": f"max({self.peak})", "final": f"final({self.final})"}


def spreads(share: float, *names: str) -> dict[str, Any]:
    return {name: {"spread": share} for name in names}


def _flows(**flows: tuple[str, str, str]) -> dict[str, Any]:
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
    return Workload(f"SEIR in {count} age groups", SEIR, keys, "I", "R", rates, {"vmap": 3})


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
    {"heyoka": 2, "numba": 7, "vmap": 15, "diffrax": 30},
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
    ),
    "seasonal": Workload(
        "Seasonal SEIRS (cos, exp)",
        _SEASONAL,
        {"uncertain": spreads(0.3, "beta", "sigma", "gamma", "amplitude", "caution"), "time": {"end": 730, "dt": 0.5}},
        "I",
        "R",
        equations.seasonal,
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
