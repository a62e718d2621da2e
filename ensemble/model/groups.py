"""A formula as one group of a model with strata sees it."""

from collections.abc import Collection, Mapping

from ensemble.model.expressions.tree import Call, Expression, Name, Number, call, names, rewrite
from ensemble.model.model import Model

SIZE, TOTAL_SIZE = "size", "size_total"  # parameters that strata add


def share(group: str) -> Expression:
    return call("/", Name(f"{SIZE}_{group}"), Name(TOTAL_SIZE))


def replaced(formula: Expression, replacements: Mapping[str, Expression]) -> Expression:
    return rewrite(formula, lambda node: replacements.get(node.name) if isinstance(node, Name) else None)


def with_own(formula: Expression, varying: Collection[str], group: str) -> Expression:
    """The formula with the group's value for each of the `varying` names."""
    return replaced(formula, {name: Name(f"{name}_{group}") for name in names(formula) if name in varying})


def as_whole(formula: Expression, counts: Collection[str], varying: Collection[str], group: str) -> Expression:
    """The formula for a whole population that is like this group. `counts` grow with the population."""
    size = Name(f"{SIZE}_{group}")
    scale = call("/", Name(TOTAL_SIZE), call("+", size, call("==", size, Number(0))))
    whole = {name: call("*", Name(f"{name}_{group}"), scale) for name in names(formula) if name in counts}
    return with_own(replaced(formula, whole), varying, group)


def people_in(model: Model, amount: Expression, group: str) -> Expression:
    """The group's part of a number of people, by the rule of its flows: w f(y / w)."""
    from ensemble.model.structure import structure

    let = {name: tree for name, tree in model.dynamics.let if f"{name}_{group}" in model.let}
    sums = [name for name, tree in let.items() if tree == Call("+", tuple(Name(f"{name}_{g}") for g in model.groups))]
    counts = {*model.totals, *structure(model.dynamics).flows, *sums}
    whole = as_whole(amount, counts, {*model.members, *let} - counts, group)
    return call("where", Name(f"{SIZE}_{group}"), call("*", share(group), whole), Number(0))
