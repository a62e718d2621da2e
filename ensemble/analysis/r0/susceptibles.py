"""Where the infected came from: read off a model's flows, or inferred from its equations."""

import functools

import numpy as np

from ensemble.analysis.r0.slopes import Slopes, slopes_at
from ensemble.arrays import Namespace
from ensemble.model.dynamics import Arrays, Dynamics
from ensemble.model.scenario import Scenario
from ensemble.model.structure import structure


def cured(scenario: Scenario, values: Arrays, xp: Namespace) -> Arrays:
    """`values` with the infected back among the susceptibles, shared out as those are. A free pathogen is dropped."""
    blocks, result = scenario.dynamics.blocks, dict(values)
    for block, origins in _origins(scenario).items():
        for index, state in enumerate(blocks[block]):
            homes = [blocks[origin][index] for origin in origins]
            total = sum(values[home] for home in homes)
            for home in homes:
                share = xp.where(total > 0, values[home] / xp.where(total > 0, total, 1.0), float(home == homes[0]))
                result[home] = result[home] + (share if len(homes) > 1 else 1.0) * values[state]
            result[state] = 0.0
    return result


def unmatched_infections(scenario: Scenario) -> list[str]:
    """Infected states whose equation, less the declared new infections, still changes with the uninfected states."""
    dynamics = scenario.dynamics
    if dynamics.infections is None:
        return []
    infected = np.isin(dynamics.states, dynamics.infected)
    first, second = (_slopes(dynamics, scenario.nominal, seed) for seed in (0, 1))
    change = np.abs(first.transitions - second.transitions)[:, infected].sum(axis=1)
    moves = change > 1e-3 * np.abs(first.new[:, infected]).sum(axis=1)
    return [state for state, doubtful in zip(dynamics.states, moves & first.new.any(axis=1), strict=True) if doubtful]


@functools.lru_cache(maxsize=64)
def _origins(scenario: Scenario) -> dict[str, list[str]]:
    """For each infected block, the uninfected ones that its people came from by the shortest way."""
    dynamics = scenario.dynamics
    shed = [] if _has_transfer_flows(dynamics) else _shedding(scenario)
    links = [link for link in transfers(dynamics) if link not in shed]

    def origins(block: str) -> list[str]:
        reached = [block]
        for _ in dynamics.blocks:
            reached = list(dict.fromkeys(source for source, target in links if target in reached))
            if found := [source for source in reached if not dynamics.is_infected(source)]:
                return found
        return []

    return {block: origins(block) for block in dynamics.blocks if dynamics.is_infected(block)}


@functools.lru_cache(maxsize=64)
def transfers(dynamics: Dynamics) -> list[tuple[str, str]]:
    """The pairs of blocks of which the first feeds the second. Equations name no flows, so their Jacobian is read."""
    if _has_transfer_flows(dynamics):
        flows = structure(dynamics).flows.values()
        return [(flow.source, flow.target) for flow in flows if flow.source and flow.target]
    infected = np.isin(dynamics.states, dynamics.infected)
    whole, new, _ = _slopes(dynamics, _ordinary(dynamics))
    depleted = ~infected & (whole[:, infected] < -1e-4 * np.abs(new).max()).any(axis=1)
    return _pairs(dynamics, ((new > 0) & depleted) | ((whole - new > 0) & infected & infected[:, None]))


def _has_transfer_flows(dynamics: Dynamics) -> bool:
    return bool(dynamics.groups) or any(flow.source and flow.target for flow in structure(dynamics).flows.values())


def _shedding(scenario: Scenario) -> list[tuple[str, str]]:
    """The transfers in equations that make a pathogen, and move nobody.

    One state passes people to another only if it loses at least what that gains, and through a parameter they share.
    """
    dynamics, ordinary = scenario.dynamics, _ordinary(scenario.dynamics)
    moved, usual = (_slopes(dynamics, values).transitions for values in (ordinary, scenario.nominal))
    has_parameter = shares_one = np.zeros_like(moved, bool)
    for name, value in ordinary.items():
        change = _slopes(dynamics, ordinary | {name: 2 * value}).transitions - moved
        has_parameter = has_parameter | (rises := change > 1e-4 * np.abs(moved))
        shares_one = shares_one | (rises & (change.diagonal() < 1e-4 * moved.diagonal()))
    passes = (usual <= -1.001 * usual.diagonal()) & (shares_one | ~has_parameter)
    return _pairs(dynamics, ~passes & np.isin(dynamics.states, dynamics.infected))


def _pairs(dynamics: Dynamics, linked: np.ndarray) -> list[tuple[str, str]]:
    return [(dynamics.states[source], dynamics.states[target]) for target, source in np.argwhere(linked)]


def _ordinary(dynamics: Dynamics) -> Arrays:
    """Parameters of no special value: one that is 0 by default would hide its term."""
    return dict(zip(dynamics.params, np.random.default_rng(0).uniform(0.2, 0.4, len(dynamics.params)), strict=True))


def _slopes(dynamics: Dynamics, values: Arrays, seed: int = 0) -> Slopes:
    """At an ordinary point with little infection."""
    sizes = np.where(np.isin(dynamics.states, dynamics.infected), 1e-7, 1)
    return slopes_at(dynamics, np.random.default_rng(seed).uniform(0.1, 1, len(sizes)) * sizes, values)
