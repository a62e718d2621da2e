"""The uncertain values of a study, and the map from the unit cube to them."""

import functools
import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ensemble.arrays import Array, Namespace, Raw
from ensemble.errors import InputError, listed, unknown
from ensemble.files import fields
from ensemble.model.dynamics import Arrays
from ensemble.model.expressions.tree import names
from ensemble.model.scenario import Scenario
from ensemble.uncertainty.copula import Copula
from ensemble.uncertainty.distributions import Distribution, read_distribution

MAX_FACTORS = 1000
_PILOT_INSIDE, _PILOT_CORNERS = 64, 256


@dataclass(frozen=True)
class Factors:
    """Uncertain parameters and initial values. One that names no group is a group of its own."""

    distributions: Mapping[str, Distribution]
    groups: Mapping[str, tuple[str, ...]]
    warnings: tuple[str, ...] = ()
    copula: Copula | None = None  # without one, they are independent

    @classmethod
    def read(cls, specs: Mapping[str, Raw], scenario: Scenario, correlations: Raw = None) -> "Factors":
        if len(specs) > MAX_FACTORS:
            raise InputError(f"uncertain: more than the limit of {MAX_FACTORS} values. Derive some from a shared one.")
        distributions, warnings, moving = {}, [], set(specs)
        for name, tree in scenario.definitions.items():
            if not moving.isdisjoint(names(tree)):
                moving.add(name)
        groups: dict[str, tuple[str, ...]] = {}
        for name, spec in specs.items():
            key, group = f"uncertain.{name}", name
            if name not in scenario.nominal:
                raise unknown(key, "parameter or state", name, scenario.nominal)
            if isinstance(spec, Mapping):
                spec = dict(spec)
                group = str(spec.pop("group", None) or name)
            if is_spread(spec):
                share = fields.positive(fields.mapping(spec, key, ["spread"])["spread"], f"{key}.spread")
                if share > 1:
                    raise InputError(f"{key}.spread: is a share, at most 1. Write 25% as 0.25, or give [low, high].")
                if (centre := scenario.nominal[name]) == 0:
                    warnings.append(f"{name} is 0, so a spread leaves it fixed. Give {key} a range to vary it.")
                    continue
                spec = sorted([centre * (1 - share), centre * (1 + share)])
            distributions[name] = distribution = read_distribution(spec, key, scenario.nominal, moving, name)
            groups[group] = (*groups.get(group, ()), name)
            if scenario.model.infected and scenario.nominal[name] >= 0 and _reaches_below_zero(distribution):
                warnings.append(f"{key} reaches below 0. If it is a rate or a count, give it `low: 0`.")
        return cls(distributions, groups, tuple(warnings), Copula.read(correlations, distributions))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.distributions)

    @functools.cached_property
    def group_numbers(self) -> np.ndarray:
        """For each factor, the place of its group among the groups."""
        place = {name: number for number, members in enumerate(self.groups.values()) for name in members}
        return np.array([place[name] for name in self.names])

    @functools.cached_property
    def correlated(self) -> np.ndarray:
        """The places of the copula's names among the factors."""
        return np.flatnonzero(np.isin(self.names, self.copula.names if self.copula else ()))

    @property
    def salib_problem(self) -> dict[str, object]:
        """The unit cube, as SALib describes it."""
        names, groups = list(self.names), np.array(list(self.groups))[self.group_numbers].tolist()
        return {"num_vars": len(names), "names": names, "bounds": [[0, 1]] * len(names), "groups": groups}

    @property
    def description(self) -> str:
        """For a paper's methods."""
        ranges = "; ".join(f"{name} {distribution}" for name, distribution in self.distributions.items())
        if not self.copula:
            return f"The uncertain values were independent: {ranges}."
        pairs = listed(f"{value:.3g} between {a} and {b}" for (a, b), value in self.copula.pairs.items())
        return f"The uncertain values were {ranges}. A Gaussian copula gave them rank correlations of {pairs}."

    def transform(self, unit: Array, xp: Namespace = np) -> Arrays:
        """Draws from points of the unit cube, given with one row for each factor."""
        levels = dict(zip(self.names, unit := xp.asarray(unit), strict=True))
        if self.copula:
            levels |= zip(self.copula.names, self.copula.correlate(unit[self.correlated], xp), strict=True)
        return {name: self.distributions[name].draw(row, xp) for name, row in levels.items()}

    def pilot(self) -> Arrays:
        """Draws on which to try a step: ordinary ones, the corners of the ranges, and each range's ends alone.

        For a range with no end, a corner has the quantile 1e-3 and the lone end 1e-6.
        """
        size, random = len(self.names), np.random.default_rng(0)
        if 2**size <= _PILOT_CORNERS:
            corners = np.array(list(itertools.product((0, 1), repeat=size)))
        else:
            corners = np.r_[[[0] * size, [1] * size], random.integers(2, size=(_PILOT_CORNERS - 2, size))]
        endless = np.isinf([distribution.support for distribution in self.distributions.values()]).reshape(size, 2).T
        points = [random.random((_PILOT_INSIDE, size)), np.where(corners, 1 - 1e-3 * endless[1], 1e-3 * endless[0])]
        points += [np.where(np.eye(size), end, 0.5) for end in (1e-6 * endless[0], 1 - 1e-6 * endless[1])]
        inside, ends = self.transform(points[0].T), replace(self, copula=None).transform(np.concatenate(points[1:]).T)
        return {name: np.r_[inside[name], ends[name]] for name in self.names}


def is_spread(spec: Raw) -> bool:
    return isinstance(spec, Mapping) and "spread" in spec


def _reaches_below_zero(distribution: Distribution) -> bool:
    if distribution.kind == "normal":
        return distribution.support[0] < 0 and distribution.numbers["mean"] < 6 * distribution.numbers["sd"]
    return distribution.support[0] < 0
