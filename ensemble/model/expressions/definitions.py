"""Names defined in terms of one another, in any order."""

import graphlib
from collections.abc import Iterable, Mapping

from ensemble.errors import InputError
from ensemble.model.expressions.tree import Expression, names


def in_order(definitions: Mapping[str, Expression], key: str) -> dict[str, Expression]:
    """The definitions, each after those it uses. A cycle is refused by name."""
    uses = {name: [used for used in names(tree) if used in definitions] for name, tree in definitions.items()}
    try:
        return {name: definitions[name] for name in graphlib.TopologicalSorter(uses).static_order()}
    except graphlib.CycleError as error:
        cycle = " -> ".join(reversed(error.args[1]))
        raise InputError(f"{key}: these are defined in a cycle: {cycle}. Give one of them a number.") from None


def needed(wanted: Iterable[str], ordered: Mapping[str, Expression]) -> set[str]:
    """The `wanted` names, and all that their definitions use. `ordered` comes from `in_order`."""
    found = set(wanted)
    for name in reversed(list(ordered)):
        if name in found:
            found.update(names(ordered[name]))
    return found
