"""A model's equations as expressions: as they were written in a file, or as a Python function traces."""

import itertools
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

from ensemble.arrays import Numeric
from ensemble.model.dynamics import Arrays, Dynamics, Flow
from ensemble.model.expressions.definitions import needed
from ensemble.model.expressions.tree import Call, Expression, Name, Number, call, names, walk
from ensemble.model.from_yaml import Formulas
from ensemble.model.graph.nodes import Node, Scalar, reachable, rebuild, with_args
from ensemble.model.graph.tracing import UnsupportedError
from ensemble.model.structure import formulas, scalar_graph, structure

MOST_STATES = 60
MOST_OPERATIONS = 4_000
_LONGEST_REPEATED, _LONGEST = 9, 120  # in operations and operands; a longer formula gets a name


@dataclass(frozen=True)
class Equations:
    flows: Mapping[str, Flow]  # their rates are expressions
    rules: Mapping[str, Expression]  # what changes a state other than by a flow
    definitions: Mapping[str, Expression]  # of the names that those, or outputs, use

    def derivative(self, state: str) -> Expression:
        gains = [flow.rate for flow in self.flows.values() if flow.target == state]
        losses = [call("neg", flow.rate) for flow in self.flows.values() if flow.source == state]
        parts = [*([self.rules[state]] if state in self.rules else []), *gains, *losses]
        terms = [term for part in parts for term in _terms(part)] or [Number(0.0)]
        return Call("+", tuple(terms)) if len(terms) > 1 else terms[0]


def equations_of(dynamics: Dynamics) -> Equations:
    """Of a model without groups. `UnsupportedError` says why there are none to print."""
    if len(dynamics.states) > MOST_STATES:
        raise UnsupportedError(f"it has more than {MOST_STATES} states")
    function = dynamics.function
    if isinstance(function, Formulas):
        rates = {name: term.rate if isinstance(term, Flow) else term for name, term in function.terms}
        used = needed((name for rate in rates.values() for name in names(rate)), dict(function.let))
        definitions = {name: tree for name, tree in function.let if name in used or name not in rates}
        _refuse_if_long(sum(1 for tree in (*rates.values(), *definitions.values()) for _ in walk(tree)))
    else:
        rates, definitions = _traced(dynamics)
    flows = {name: flow._replace(rate=rates[name]) for name, flow in structure(dynamics).flows.items()}
    return Equations(flows, {name: rate for name, rate in rates.items() if name not in flows}, definitions)


def _traced(dynamics: Dynamics) -> tuple[dict[str, Expression], dict[str, Expression]]:
    """Long parts get names of their own, since written out they could double with each line of the function."""

    def rates(t: Numeric, y: Arrays, p: Arrays) -> Arrays:
        return {name: term.rate if isinstance(term, Flow) else term for name, term in dynamics.terms(t, y, p).items()}

    traced = scalar_graph(dynamics, rates)
    _refuse_if_long(len(reachable(traced.values())))
    roots = rebuild(list(traced.values()), _without_guard)
    uses = Counter([*roots, *(arg for node in reachable(roots) for arg in node.args)])
    taken = {*dynamics.states, *dynamics.params}
    labels = (label for number in itertools.count(1) if (label := f"w{number}") not in taken)
    named: dict[str, Scalar] = {}
    sizes: dict[Scalar, int] = {}

    def shorten(node: Node, args: list[Scalar]) -> Scalar:
        short = node.graph.node(node.op, tuple(args), node.label, node.varies)
        sizes[short] = 1 + sum(sizes.get(arg, 1) for arg in args)
        # A guard only bundles the branches of a `cond`, and is no value.
        if node.op == "guard" or sizes[short] <= (_LONGEST_REPEATED if uses[node] > 1 else _LONGEST):
            return short
        named[label := next(labels)] = short
        return node.graph.input(label)

    trees = formulas([*rebuild(roots, shorten), *named.values()])
    return dict(zip(traced, trees, strict=False)), dict(zip(named, trees[len(traced) :], strict=True))


def _without_guard(node: Node, args: list[Scalar]) -> Scalar:
    """`N + (N == 0)` only keeps an empty population from dividing by 0, so it is printed as N."""
    match node.op, *args:
        case "add", size, Node(op="select", args=(Node(op="eq", args=(same, 0)), 1, 0)) if size is same:
            return size
    return with_args(node, args)


def _refuse_if_long(operations: int) -> None:
    if operations > MOST_OPERATIONS:
        raise UnsupportedError(f"its formulas have more than {MOST_OPERATIONS:,} terms")


def _terms(tree: Expression) -> Iterator[Expression]:
    if isinstance(tree, Call) and tree.function == "+":
        yield from (term for arg in tree.args for term in _terms(arg))
    else:
        yield tree


def matched_flows(rules: Mapping[str, Expression], infected: tuple[str, ...]) -> list[Flow]:
    """The flows that equations imply: a gain in one is taken from another that loses that term, or a factor of it."""
    terms = {state: _multiplied_out(rule) for state, rule in rules.items()}
    losses = [(state, factors) for state in terms for sign, factors in terms[state] if sign < 0]
    losses = [(state, factors) for state, factors in losses if _may_drain(state, factors, rules)]
    flows, passed_on = [], set()
    for target in terms:
        for gain in (factors for sign, factors in terms[target] if sign > 0):
            others = [(source, loss) for source, loss in losses if source != target]
            found = [pair for pair in others if pair[1] == gain]
            found = found or [(source, loss) for source, loss in others if loss < gain and Name(source) in loss]
            passed_on.update(found[:1])
            source = found[0][0] if found else None
            flows.append(Flow(source, target, None, source not in (None, *infected) and target in infected))
    return flows + [Flow(state, None, None, False) for state, loss in losses if (state, loss) not in passed_on]


def _may_drain(state: str, factors: frozenset[Expression], states: Collection[str]) -> bool:
    """Not so the `- p * sigma * E` in another state's gain of `(1 - p) * sigma * E`."""
    return Name(state) in factors or not any(isinstance(part, Name) and part.name in states for part in factors)


def _multiplied_out(tree: Expression, most: int = 64) -> list[tuple[float, frozenset[Expression]]]:
    """Each term's sign and its factors, numbers aside. A product of more than `most` terms is left whole."""
    match tree:
        case Number(value):
            return [(value, frozenset())]
        case Call("neg", (inner,)):
            return [(-sign, factors) for sign, factors in _multiplied_out(inner)]
        case Call("+", args):
            return [term for arg in args for term in _multiplied_out(arg)]
        case Call("/", (top, bottom)):
            return [(sign, factors | {call("/", Number(1.0), bottom)}) for sign, factors in _multiplied_out(top)]
        case Call("*", args):
            terms: list[tuple[float, frozenset[Expression]]] = [(1.0, frozenset())]
            for parts in map(_multiplied_out, args):
                if len(terms) * len(parts) > most:
                    break
                terms = [(a * b, first | second) for a, first in terms for b, second in parts]
            else:
                return terms
    return [(1.0, frozenset([tree]))]
