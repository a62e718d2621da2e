"""Regrouping a loop's arithmetic so that all that depends only on parameters can leave the loop.

A model says `gamma * I + theta * I + mu * I` and `beta * S * I / N`, flow by flow. The loop computes `c1 * I` and
`c2 * (S * I)`. Only rounding changes. A factor is never spread over a sum, which could spoil an exact cancellation.
"""

from collections import Counter

from ensemble.model.graph.nodes import Folded, Node, Scalar, apply, reachable, rebuild, varies_with, with_args

_LONGEST_CHAIN = 8  # each link waits for the last, so a longer sum runs as several chains

Sum = dict[Scalar, Scalar]  # each term that moves, or 1.0, with its coefficient that does not


def simplify(roots: list[Scalar], step: int, carry: int) -> list[Scalar]:
    """Equal roots, regrouped. `step` and `carry` are the `varies` flags of what changes with each turn of the loop."""
    moving = step | carry
    nodes = reachable(roots)
    uses = Counter([*roots, *(arg for node in nodes for arg in node.args)])
    whole = {arg for node in nodes if node.op == "mul_add" for arg in node.args}  # such a chain is in its best form
    divisors = Counter(node.args[1] for node in nodes if node.op == "div")

    def regroup(node: Node, results: list[Folded]) -> Sum:
        args = [_as_sum(result) for result in results]
        if not node.varies & moving:
            return {1.0: node}
        if node.varies == step:  # computed once for all draws, so there is nothing to gain
            return {node: 1.0}
        if node.op in ("add", "sub"):
            total = _added(args[0], args[1] if node.op == "add" else _negated(args[1]))
        elif node.op == "neg":
            total = _negated(args[0])
        elif node.op in ("mul", "div"):
            if varies_with(node.args[0]) == step and uses[node.args[1]] > 1:
                args[1] = {_written_out(args[1]): 1.0}  # a slope, which the step's sum needs whole in any case
            (left, a), (right, b) = _as_product(args[0]), _as_product(args[1])
            shared = node.op == "div" and divisors[node.args[1]] > 1  # then one slow division serves them all
            term = apply("mul", left, apply("div", 1.0, right)) if shared else apply(node.op, left, right)
            total = {term: apply(node.op, a, b)}
        else:
            value = with_args(node, map(_written_out, args))
            total = {value: 1.0} if varies_with(value) & moving else {1.0: value}
        if node in whole:
            return {_written_out(total): 1.0}
        # A sum that is used twice is computed once, and not merged into both of its users.
        return dict([_as_product(total)]) if uses[node] > 1 else total

    return [_written_out(_as_sum(result)) for result in rebuild(roots, regroup)]


def _as_sum(result: Folded) -> Sum:
    return result if isinstance(result, dict) else {1.0: result}


def _as_product(total: Sum) -> tuple[Scalar, Scalar]:
    return next(iter(total.items())) if len(total) == 1 else (_written_out(total), 1.0)


def _negated(total: Sum) -> Sum:
    return {term: apply("neg", coefficient) for term, coefficient in total.items()}


def _added(left: Sum, right: Sum) -> Sum:
    return left | {term: apply("add", left.get(term, 0.0), coefficient) for term, coefficient in right.items()}


def _written_out(total: Sum) -> Scalar:
    """A chain of fused multiply-adds. The terms that are ready last come last, so that the rest need not wait."""
    if list(total) == [1.0]:
        return total[1.0]  # untouched, since it may be a truth value
    if len(total) > _LONGEST_CHAIN:
        terms = list(total.items())
        return apply("add", _written_out(dict(terms[::2])), _written_out(dict(terms[1::2])))
    result: Scalar = 0.0
    # A term with no coefficient may come a little early, since it saves the multiplication that starts the chain.
    for term in sorted(total, key=lambda term: getattr(term, "depth", 0) - 2.5 * (total[term] in (1.0, -1.0))):
        if term == 1.0 or result == 0.0 or total[term] in (1.0, -1.0, 0.0):
            result = apply("add", result, apply("mul", total[term], term))
        else:  # said outright, since LLVM does not fuse a product that two sums share
            result = apply("mul_add", total[term], term, result)
    return result
