"""The uncertain values of a study, and the map from the unit cube to them."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ensemble.arrays import Array, Namespace, Raw
from ensemble.errors import InputError, unknown
from ensemble.files import fields
from ensemble.model.dynamics import Arrays
from ensemble.model.expressions.tree import names
from ensemble.model.scenario import Scenario
from ensemble.uncertainty.distributions import Distribution, read_distribution

MAX_FACTORS = 1000
_PILOT_INSIDE, _PILOT_CORNERS = 64, 256


@dataclass(frozen=True)
class Factors:
    """Independent uncertain parameters and initial values. One that names no group is a group of its own."""

    distributions: Mapping[str, Distribution]
    groups: Mapping[str, tuple[str, ...]]
    warnings: tuple[str, ...] = ()

    @classmethod
    def read(cls, specs: Mapping[str, Raw], scenario: Scenario) -> "Factors":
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
        return cls(distributions, groups, tuple(warnings))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.distributions)

    @property
    def salib_problem(self) -> dict[str, object]:
        """The unit cube, as SALib describes it."""
        group_of = {name: group for group, members in self.groups.items() for name in members}
        names, groups = list(self.names), [group_of[name] for name in self.names]
        return {"num_vars": len(names), "names": names, "bounds": [[0, 1]] * len(names), "groups": groups}

    def transform(self, unit: Array, xp: Namespace = np) -> Arrays:
        """Draws from points of the unit cube, given with one row for each factor."""
        rows = zip(self.distributions.items(), xp.asarray(unit), strict=True)
        return {name: distribution.draw(row, xp) for (name, distribution), row in rows}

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
        return self.transform(np.concatenate(points).T)


def is_spread(spec: Raw) -> bool:
    return isinstance(spec, Mapping) and "spread" in spec


def _reaches_below_zero(distribution: Distribution) -> bool:
    if distribution.kind == "normal":
        return distribution.support[0] < 0 and distribution.numbers["mean"] < 6 * distribution.numbers["sd"]
    return distribution.support[0] < 0
