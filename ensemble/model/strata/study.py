"""What the rest of a study says about a model that is to be split into groups."""

import contextlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from ensemble.arrays import Raw
from ensemble.errors import InputError
from ensemble.model.expressions.definitions import in_order
from ensemble.model.expressions.parser import parse
from ensemble.model.expressions.tree import Expression, Number, names


@dataclass(frozen=True)
class Usage:
    """Nothing here is checked yet. What is faulty is passed over, for `Scenario.of` to refuse under its own key."""

    mentioned: Collection[str] = ()  # every word that could be a name
    assigned: Collection[str] = ()  # the parameters that are set or drawn
    define: Mapping[str, Raw] = field(default_factory=dict)
    values: Mapping[str, Raw] = field(default_factory=dict)  # `params` and `initial`
    changes: Sequence[tuple[str, Raw]] = ()  # a parameter that an intervention or a table changes, and a formula in it
    moved: Collection[str] = ()  # the words in its moves

    def definitions(
        self, own: Mapping[str, Expression], population: str | None, known: Collection[str]
    ) -> dict[str, Expression]:
        """The model's `own` definitions with the study's formulas, which so hold in each group too.

        A number in place of a formula sets only the common value: the formula still gives the groups' ratios.
        """
        base = {**dict.fromkeys(self.define, Number(0.0)), **own}
        parsed = _parsed({**self.define, **self.values}, known)
        given = {name: tree for name, tree in parsed.items() if name in base and name != population}
        try:
            return in_order(base | {name: tree for name, tree in given.items() if names(tree)}, "params")
        except InputError:  # the study turns a formula round: `beta: 0.3, gamma: beta / 3` for `beta: 3 * gamma`
            return in_order(base | given, "params")

    def used_by_changes(self, known: Collection[str]) -> dict[str, set[str]]:
        """For each parameter that changes during the run, the names in its times, amounts and tables."""
        used: dict[str, set[str]] = {}
        for name, text in self.changes:
            trees = _parsed({name: text}, known).values() if isinstance(text, str) else ()
            used.setdefault(name, set()).update(*map(names, trees))
        return used


def _parsed(texts: Mapping[str, Raw], known: Collection[str]) -> dict[str, Expression]:
    trees = {}
    for name, text in texts.items():
        with contextlib.suppress(InputError):
            trees[name] = parse(text, name, known)
    return trees
