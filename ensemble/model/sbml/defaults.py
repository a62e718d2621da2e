"""What a study of an SBML model does unless told otherwise. The file itself says nothing on this."""

import dataclasses
import math
from collections.abc import Collection, Mapping

from ensemble.model.dynamics import NEVER, Flow
from ensemble.model.expressions.definitions import needed
from ensemble.model.expressions.tree import Expression, Name, call, evaluate, names, walk
from ensemble.model.from_yaml import Formulas
from ensemble.model.model import Model
from ensemble.model.sbml.mathml import ONE, ZERO, operands_of
from ensemble.model.scenario import Scenario

SPAN = 100
SPREAD = 0.1
MOST_UNCERTAIN = 100
MOST_OUTPUTS = 12


def with_defaults(scenario: Scenario, formulas: Formulas, compartments: Collection[str]) -> Model:
    model = scenario.model
    times = [float(evaluate(event.time, scenario.nominal)) for event in model.events]
    last = max((time for time in times if time < NEVER), default=0.0)
    return dataclasses.replace(
        model,
        time={"end": SPAN * (math.floor(last / SPAN) + 1)},
        uncertain=_uncertain(scenario, formulas, compartments),
        outputs=_outputs(scenario, dict(formulas.terms)),
    )


def _uncertain(scenario: Scenario, formulas: Formulas, compartments: Collection[str]) -> dict[str, dict[str, float]]:
    """A spread on each number that the rates depend on. A share p, known by its `1 - p`, stays below 1."""
    model, let = scenario.model, dict(formulas.let)
    trees = [term.rate if isinstance(term, Flow) else term for _, term in formulas.terms]
    trees += [tree for event in model.events for _, tree in event.assignments]
    trees += [event.when for event in model.events if event.when]
    used = scenario.sources(needed((name for tree in trees for name in names(tree)), let) & model.params.keys())
    sums = (operands_of("+", node) for tree in (*trees, *let.values()) for node in walk(tree))
    beside_one = {term for terms in sums if ONE in terms for term in terms}
    spreads = {
        name: min(SPREAD, 1 / value - 1) if 0 < value <= 1 and call("neg", Name(name)) in beside_one else SPREAD
        for name, value in model.params.items()
        if name in used and name not in compartments and isinstance(value, float) and value
    }
    return {name: {"spread": s} for name, s in spreads.items() if s} if len(spreads) <= MOST_UNCERTAIN else {}


def _outputs(scenario: Scenario, terms: Mapping[str, Expression | Flow]) -> dict[str, str]:
    """The peak of each state that is passed through, and the last value of each other one that changes."""
    flows = [term for term in terms.values() if isinstance(term, Flow)]
    filled, emptied = {flow.target for flow in flows}, {flow.source for flow in flows}
    changing = [state for state in scenario.model.states if state in filled | emptied or terms.get(state, ZERO) != ZERO]
    largest = max(changing, key=scenario.nominal.__getitem__, default=None)  # the susceptibles, who peak at the start
    return dict(
        (f"peak_{state}", f"max({state})")
        if state in filled and state in emptied and state != largest
        else (f"final_{state}", f"final({state})")
        for state in (changing or list(scenario.model.states))[:MOST_OUTPUTS]
    )
