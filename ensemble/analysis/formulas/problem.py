"""A scenario as plain expressions, from the same graph that is integrated."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np

from ensemble.analysis.formulas.formula import INITIAL, Problem
from ensemble.analysis.r0.susceptibles import cured
from ensemble.arrays import Numeric, Tree
from ensemble.errors import InputError
from ensemble.model.dynamics import Arrays
from ensemble.model.expressions.tree import Expression, Name, names, rewrite
from ensemble.model.graph.nodes import Graph, Scalar, reachable
from ensemble.model.graph.tracing import UnsupportedError, trace
from ensemble.model.scenario import Scenario
from ensemble.model.structure import formulas, scalar_graph, structure

MAX_STATES = 64
MAX_OPERATIONS = 20_000


def problem_of(scenario: Scenario) -> Problem:
    dynamics = scenario.dynamics
    if len(dynamics.states) > MAX_STATES:
        raise InputError(
            f"model: formulas are derived for up to {MAX_STATES} states, not {len(dynamics.states):,}. Merge groups."
        )
    has_r0 = bool(dynamics.infected and structure(dynamics).infection_targets)

    def rates(t: Numeric, y: Arrays, p: Arrays) -> Tree:
        return dynamics.join(dynamics.derivatives(t, y, p)), dynamics.join(
            dynamics.new_infections(t, y, p) if has_r0 else {}
        )

    try:
        whole, new = (_trees(dict(zip(dynamics.states, nodes, strict=True))) for nodes in scalar_graph(dynamics, rates))
    except UnsupportedError as reason:
        raise InputError(
            f"model: it cannot be written as formulas, since {reason}. The other tasks still run it."
        ) from None
    marked = {name: name if name in scenario.params else name + INITIAL for name in scenario.definitions}

    def with_marks(trees: Mapping[str, Expression]) -> dict[str, Expression]:
        return {
            key: rewrite(tree, lambda x: Name(marked[x.name]) if isinstance(x, Name) else None)
            for key, tree in trees.items()
        }

    return Problem(
        whole,
        dynamics.infected,
        new if has_r0 else {},
        _cured(scenario, marked) | with_marks(scenario.disease_free),
        scenario.params,
        with_marks({marked[name]: tree for name, tree in scenario.definitions.items() if names(tree)}),
        {marked[name]: scenario.nominal[name] for name in (*scenario.model.params, *marked)},
    )


def _cured(scenario: Scenario, marked: Mapping[str, str]) -> dict[str, Expression]:
    cured(scenario, scenario.nominal, np)  # it looks at the model's numbers once, which it cannot do while it is traced
    graph = Graph()
    start = trace(
        lambda values: cured(scenario, values, jnp), {name: graph.input(mark) for name, mark in marked.items()}
    )
    return _trees({state: start[state] for state in scenario.dynamics.states})


def _trees(nodes: Mapping[str, Scalar]) -> dict[str, Expression]:
    if len(reachable(nodes.values())) > MAX_OPERATIONS:
        raise UnsupportedError(f"it has more than {MAX_OPERATIONS:,} operations")
    return dict(zip(nodes, formulas(list(nodes.values())), strict=True))
