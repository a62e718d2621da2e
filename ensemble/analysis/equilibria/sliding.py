"""Equilibria on a switch, such as the `I > limit` of a lockdown, where neither side's equations are at rest.

The state slides along the switch with a blend of the two sides' rates (Filippov, 1988). So the blend's weight becomes
one more state, which rests only on the switch, and the ordinary search does the rest.
"""

from typing import NamedTuple

import numpy as np

from ensemble.analysis.equilibria.search import find_equilibria
from ensemble.model.dynamics import Dynamics
from ensemble.model.expressions.tree import Call, Expression, Name, Number, call, rewrite
from ensemble.model.from_yaml import Formulas
from ensemble.model.graph.nodes import Node, reachable
from ensemble.model.graph.tracing import UnsupportedError
from ensemble.model.model import Model
from ensemble.model.scenario import Scenario
from ensemble.model.structure import STATE, formulas, scalar_graph
from ensemble.solve.backends.backend import Backend

MOST_SWITCHES = 6  # each costs a search of its own
_WEIGHT = "switch_weight_"  # in people, as the search expects of a state


class Sliding(NamedTuple):
    condition: Expression
    state: dict[str, float]
    share: float  # of the time for which the condition holds, as the state flickers across the switch


def sliding_equilibria(scenario: Scenario, backend: Backend) -> tuple[list[Sliding], list[Call]]:
    """Those that lie on one switch, and the switches that were not searched."""
    rates, conditions = _switches(scenario.dynamics)
    found = [point for test in conditions[:MOST_SWITCHES] for point in _on_switch(scenario, rates, test, backend)]
    return found, conditions[MOST_SWITCHES:]


def _switches(dynamics: Dynamics) -> tuple[list[Expression], list[Call]]:
    """The rates as formulas, and one comparison for each surface on which they may jump."""
    try:
        rates = list(scalar_graph(dynamics, lambda t, y, p: dynamics.join(dynamics.derivatives(0.0, y, p))))
    except UnsupportedError:
        return [], []
    tests = [node for node in reachable(rates) if node.op in ("lt", "le") and node.varies & STATE]
    surfaces = {frozenset(test.args): test for test in reversed(tests) if not _guards_zero(test)}
    conditions = [tree for tree in formulas([*reversed(surfaces.values())]) if isinstance(tree, Call)]
    return formulas(rates) if conditions else [], conditions


def _guards_zero(test: Node) -> bool:
    """As `I > 0` does. The search covers the faces of the state space already."""
    return 0.0 in test.args and any(isinstance(arg, Node) and arg.op == "input" for arg in test.args)


def _on_switch(scenario: Scenario, rates: list[Expression], test: Call, backend: Backend) -> list[Sliding]:
    dynamics, nominal = scenario.dynamics, scenario.nominal
    size = sum(abs(nominal[state]) for state in dynamics.states) or 1.0
    weight = call("/", Name(_WEIGHT), Number(size))
    blends = [
        call("+", call("*", weight, on), call("*", _less(Number(1.0), weight), off)) if on != off else on
        for on, off in ((_decided(rate, test, True), _decided(rate, test, False)) for rate in rates)
    ]
    states = {state: nominal[state] for state in dynamics.states} | {_WEIGHT: size / 2}
    equations = Formulas(tuple(zip(states, [*blends, _less(*reversed(test.args))], strict=True)))
    model = Model(equations, "", {name: nominal[name] for name in dynamics.params}, states, dynamics.infected)
    return [
        Sliding(test, {state: point.state[state] for state in dynamics.states}, share)
        for point in find_equilibria(Scenario.of(model), backend).points
        if 0 < np.round(share := point.state[_WEIGHT] / size, 9) < 1 and not point.family
    ]


def _decided(rate: Expression, test: Call, holds: bool) -> Expression:
    """The rate on one side of the switch, however its comparisons are turned."""

    def decide(node: Expression) -> Expression | None:
        if isinstance(node, Call) and node.function in ("<", "<=") and node.args in (test.args, test.args[::-1]):
            return Number(float(holds == (node.args == test.args)))
        return None

    return rewrite(rate, decide)


def _less(first: Expression, second: Expression) -> Expression:
    return call("+", first, call("neg", second))
