"""The key `interventions`: changes to a parameter, and moves of people, at set times or when a condition holds."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ensemble.arrays import Raw
from ensemble.errors import InputError
from ensemble.files import fields
from ensemble.model.dynamics import Arrays
from ensemble.model.expressions.definitions import needed
from ensemble.model.expressions.parser import parse
from ensemble.model.expressions.tree import Expression, Number, call, evaluate, names, walk
from ensemble.model.groups import people_in, with_own
from ensemble.model.model import Model

MAX_INTERVENTIONS = 20_000
MAX_UNLISTED = 100  # of those that a table cannot hold

_TIMES, _CONDITIONS = ("start", "end", "every"), ("when", "until")
RATE_FORMS, RT = {"rt": 0}, call("rt")  # a function of the present state


@dataclass(frozen=True, kw_only=True)
class Timing:
    """From `start` until `end`, and again after each `every`; and within that, from `when` to `until`."""

    start: Expression
    end: Expression | None = None
    every: Expression | None = None
    when: Expression | None = None
    until: Expression | None = None

    @property
    def is_listed(self) -> bool:
        """Whether its times are plain numbers, which can go in a table with those of others."""
        fixed = isinstance(self.start, Number) and (self.end is None or isinstance(self.end, Number))
        return fixed and self.every is None and self.when is None and self.until is None


@dataclass(frozen=True, kw_only=True)
class Intervention(Timing):
    """While it acts, `param` is multiplied by `amount`, or set to it."""

    param: str
    amount: Expression
    multiplies: bool


@dataclass(frozen=True, kw_only=True)
class Move(Timing):
    """People leave `source` and enter `target` at once: at each of its times before `end`, or as `when` turns true."""

    amount: Expression
    source: str | None
    target: str | None
    groups: tuple[str, ...] = ()  # where `source` and `target` are blocks: it happens within each of these

    def transfers(self, model: Model, amount: Expression) -> Iterator[tuple[str | None, str | None, Expression]]:
        """Each source, with its target and its part of the amount."""
        if not self.groups:
            yield self.source, self.target, amount
        for group in self.groups:
            source, target = (end and f"{end}_{group}" for end in (self.source, self.target))
            yield source, target, people_in(model, amount, group)


_Entry = TypeVar("_Entry", bound=Timing)


@dataclass(frozen=True)
class Scope:
    """What an intervention may name."""

    params: Collection[str]
    fixed: Collection[str]  # the parameters that follow no table
    model: Model
    values: Collection[str]  # `t`, and whatever has a value before the run
    moving: Callable[[], Collection[str]]  # whatever has one during it; finding the flows' names runs the model
    start: float


def read_policy(content: Raw, scope: Scope) -> list[Intervention | Move]:
    specs = fields.sequence(content, "interventions")
    if len(specs) > MAX_INTERVENTIONS:
        raise InputError(f"interventions: more than the limit of {MAX_INTERVENTIONS:,}. Use a table under `inputs`.")
    policy = [_entry(spec, f"interventions.{index}", scope) for index, spec in enumerate(specs)]
    formulas = {entry.amount for entry in policy if entry.is_listed and not isinstance(entry.amount, Number)}
    if sum(not entry.is_listed for entry in policy) + len(formulas) > MAX_UNLISTED:
        raise InputError(
            f"interventions: more than the limit of {MAX_UNLISTED} have a trigger, a repeat or a formula of their own. "
            "Merge some with `every`, or give their times and sizes as numbers."
        )
    return policy


def windows_by_group(window: Intervention, model: Model, definitions: Mapping[str, Expression]) -> list[Intervention]:
    """A window on a common value becomes one on each group's, if their times or amounts differ."""
    if window.param not in model.members:
        return [window]
    amount_differs, times_differ = _differ(model, window.amount), _differ(model, window.start, window.end, window.every)
    if not amount_differs and not times_differ:
        return [window]
    # A value is scaled as the parameter is, unless it has that scale already from the parameter itself.
    is_scaled = not window.multiplies and window.param not in needed(names(window.amount), definitions)
    windows = [] if window.multiplies or times_differ else [window]
    for group, member in zip(model.groups, model.members[window.param], strict=True):
        factor = Number(model.relative.get(member, 1.0) if is_scaled else 1.0)
        amount = _folded(call("*", factor, with_own(window.amount, model.members, group)))
        windows.append(replace(_timed_by(window, model, group), param=member, amount=amount))
    return windows


def moves_by_group(move: Move, model: Model) -> list[Move]:
    """A move between blocks becomes one for each group, if their times differ."""
    if not move.groups or not _differ(model, move.start, move.end, move.every):
        return [move]
    return [replace(_timed_by(move, model, group), groups=(group,)) for group in move.groups]


def _differ(model: Model, *trees: Expression | None) -> bool:
    return any(name in model.members for tree in trees if tree for name in names(tree))


def _timed_by(entry: _Entry, model: Model, group: str) -> _Entry:
    end, every = (time and with_own(time, model.members, group) for time in (entry.end, entry.every))
    return replace(entry, start=with_own(entry.start, model.members, group), end=end, every=every)


def check_times(policy: Sequence[Timing], nominal: Arrays) -> None:
    for index, entry in enumerate(policy):
        key = f"interventions.{index}"
        with np.errstate(all="ignore"):
            start = fields.number(evaluate(entry.start, nominal), f"{key}.start")
            end = np.inf if entry.end is None else evaluate(entry.end, nominal)
            every = 1.0 if entry.every is None else evaluate(entry.every, nominal)
        if not end >= start:
            raise InputError(f"{key}: ends at {end:g}, before it starts at {start:g}. Swap the two.")
        if not 0 < every < np.inf:
            raise InputError(f"{key}.every: is {every:g}, but the time between repeats must be above 0.")


def _entry(content: Raw, key: str, scope: Scope) -> Intervention | Move:
    is_move = "move" in fields.mapping(content, key)
    own = ("move", "from", "to") if is_move else ("param", "factor", "value")
    spec = fields.mapping(content, key, (*own, *_TIMES, *_CONDITIONS), required=own[:1])
    given = {
        name: _moving(value, f"{key}.{name}", scope)
        if name in ("move", *_CONDITIONS)
        else _fixed(value, f"{key}.{name}", scope)
        for name, value in spec.items()
        if name not in ("param", "from", "to") and value is not None
    }
    for name in ("move", "factor", "value"):
        if isinstance(amount := given.get(name), Number) and not np.isfinite(amount.value):
            raise InputError(f"{key}.{name}: evaluates to {amount.value}. Check for a division by zero.")
    start = scope.start if is_move else 0.0 if "every" in given else min(scope.start, 0.0)
    timing = {"start": Number(start)} | {name: given[name] for name in (*_TIMES, *_CONDITIONS) if name in given}
    if is_move:
        return _move(spec, key, scope, given, timing)
    if ("factor" in given) == ("value" in given):
        raise InputError(f"{key}: give either `factor`, to multiply the parameter, or `value`, to set it.")
    if "every" in given and "end" not in given:
        raise InputError(f"{key}: a window that repeats must close in between. Add the `end` of its first round.")
    param = fields.choice(spec["param"], f"{key}.param", scope.params, "parameter")
    return Intervention(
        param=param, amount=given.get("factor") or given["value"], multiplies="factor" in given, **timing
    )


def _move(
    spec: dict[str, Raw], key: str, scope: Scope, given: dict[str, Expression], timing: dict[str, Expression]
) -> Move:
    model = scope.model
    source, target = (
        None
        if spec.get(end) is None
        else fields.choice(spec[end], f"{key}.{end}", [*model.totals, *model.states], "state")
        for end in ("from", "to")
    )
    if source == target:
        raise InputError(f"{key}: a move needs a `from`, a `to`, or two different states for them.")
    if isinstance(amount := given.get("move", Number(-1.0)), Number) and amount.value < 0:
        raise InputError(f"{key}.move: give a number of people, 0 or more. To move them back, swap `from` and `to`.")
    if "when" in given and "every" in given:
        raise InputError(f"{key}: a move happens either `when` a condition holds or `every` so often. Keep one.")
    if "until" in given and not given.keys() & {"when", "every"}:
        raise InputError(f"{key}.until: a single move has nothing to end. Add `every` or `when`, or leave it out.")
    if "end" in given and not given.keys() & {"when", "every"}:
        raise InputError(f"{key}.end: a move takes no time. Add `every` to repeat it until then, or write a flow.")
    return Move(
        amount=amount, source=source, target=target, groups=_groups(model, source, target, amount, key), **timing
    )


def _groups(model: Model, source: str | None, target: str | None, amount: Expression, key: str) -> tuple[str, ...]:
    """Those within which a move happens, if it names blocks."""
    if len(are_blocks := {end in model.totals for end in (source, target) if end}) > 1:
        raise InputError(
            f"{key}: one of `from` and `to` names a group, and one does not. Name one in both, or in neither."
        )
    for block, states in model.dynamics.blocks.items() if model.groups else ():
        if source in states and block in names(amount) and source not in names(amount):
            raise InputError(f"{key}.move: `{block}` is the sum over all groups. For this group's, write {source}.")
    return tuple(model.groups) if True in are_blocks else ()


def _fixed(value: Raw, key: str, scope: Scope) -> Expression:
    tree = parse(value, key, scope.values)
    if moving := [name for name in names(tree) if name not in scope.fixed]:
        raise InputError(
            f"{key}: a window is fixed before the run, so it cannot use `{moving[0]}`. To start or end it by the "
            "state, use `when` and `until`. For a rate that follows the time or the state, write it in the model."
        )
    return _folded(tree)


def _moving(value: Raw, key: str, scope: Scope) -> Expression:
    is_number = isinstance(value, int | float)
    return _folded(parse(value, key, () if is_number else {"t", *scope.params, *scope.moving()}, RATE_FORMS))


def _folded(tree: Expression) -> Expression:
    """A formula of no names is a number, and can go in a table."""
    if isinstance(tree, Number) or names(tree) or RT in walk(tree):
        return tree
    with np.errstate(all="ignore"):
        return Number(float(evaluate(tree, {})))
