"""One run and its derivatives, by forward autodiff, quickly enough for an optimiser's thousands of calls.

`Evaluator.derivatives` puts every value through JAX. Here only the arithmetic that the fitted values reach goes there.
"""

import jax.numpy as jnp
import numpy as np

from ensemble.evaluation.evaluator import Evaluator, Runs
from ensemble.evaluation.plan import Plan
from ensemble.model.dynamics import Arrays
from ensemble.model.expressions.tree import Expression, evaluate, names
from ensemble.solve.tangent import push_forward


def run_with_slopes(evaluator: Evaluator, point: Arrays) -> tuple[Runs, Runs]:
    """The derivatives' last axis is over `point`. The plan's outputs must be formulas of parameters alone."""
    plan, outputs = evaluator.plan, [f"#{name}" for name in evaluator.plan.formulas]
    values = plan.inputs(point, np)
    tangents = dict.fromkeys([*values, *outputs], np.zeros(len(point))) | _tangents(plan, values, list(point))
    _, (series, d_series), status = evaluator.tangents(values, tangents)
    run = Runs(np.array([[value] for value in plan.outputs(values, (), np).values()]), series[..., :1], status[:1])
    return run, Runs(np.array([tangents[name] for name in outputs]), d_series, status)


def _tangents(plan: Plan, values: Arrays, fitted: list[str]) -> Arrays:
    """The derivatives of the fitted values, and of all that is derived from them."""
    trees = {**plan.scenario.definitions, **plan.extra_inputs, **{f"#{n}": tree for n, tree in plan.formulas.items()}}
    derived: dict[str, Expression] = {}
    for name, tree in trees.items():
        if name not in fitted and any(source in fitted or source in derived for source in names(tree)):
            derived[name] = tree

    def derive(point: Arrays) -> Arrays:
        scope = values | point
        for name, tree in derived.items():
            scope[name] = evaluate(tree, scope, jnp)
        return {name: scope[name] for name in derived}

    directions = dict(zip(fitted, np.eye(len(fitted)), strict=True))
    return directions | push_forward(derive, {name: values[name] for name in fitted}, directions)[1]
