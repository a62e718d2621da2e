"""When an SBML event fires: the moment at which its trigger turns true, as an expression of parameters."""

import functools
import itertools
from collections.abc import Collection, Mapping
from typing import Any

from ensemble.errors import InputError, listed
from ensemble.model.definitions import needed
from ensemble.model.dynamics import Event
from ensemble.model.expression import Call, Expression, Name, Number, call, evaluate, names, rewrite
from ensemble.model.sbml_file import unsupported
from ensemble.model.sbml_math import ZERO, Translator, chain, operands_of

NEVER = 1e30
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "=="}
_TIME = Name("t")


def firing_time(
    event: Any, place: str, translate: Translator, moving: Collection[str], clocks: Collection[str]
) -> Expression:
    """`moving` names change during a run, and `clocks` are those that a rule sets to the time itself."""
    if event.isSetPriority():
        raise unsupported(place, "a priority", "Remove it, and merge events that fire together.")
    if event.isSetDelay() and (names(delay := translate(event.getDelay(), place)) or evaluate(delay, {}) != 0):
        raise unsupported(place, "a delay other than 0", "Add the delay to the time in the trigger.")
    trigger = translate(event.getTrigger(), f"{place}, trigger")
    trigger = rewrite(trigger, lambda node: _TIME if isinstance(node, Name) and node.name in clocks else None)
    if changing := [name for name in names(trigger) if name in moving and name != "t"]:
        feature = f"a trigger on {listed(changing)}, which changes during the run,"
        raise unsupported(place, feature, "Compare `time` with constants.")

    tests = [_bound(test, place) for test in operands_of("*", trigger)]
    starts = [limit for sign, limit in tests if sign in (">", ">=", "==")]
    time = functools.reduce(functools.partial(call, "max"), starts, ZERO)
    conditions: list[Expression] = []
    for sign, limit in tests:
        if sign in ("<", "<=", "=="):
            conditions.append(call("<" if sign == "<" else "<=", time, limit))
        elif not sign:
            conditions.append(limit)
    if event.getLevel() < 3 or event.getTrigger().getInitialValue():  # then a trigger that starts true never turns so
        conditions.append(call("==", rewrite(trigger, lambda node: ZERO if node == _TIME else None), ZERO))
    time = call("where", chain("*", *conditions), time, Number(NEVER))
    return time if names(time) else Number(float(evaluate(time, {})))


def _bound(test: Expression, place: str) -> tuple[str, Expression]:
    """A test as `t SIGN limit`. One that does not involve the time has no sign, and is its own limit."""
    if "t" not in names(test):
        return "", test
    if isinstance(test, Call) and test.function in _MIRRORED:
        left, right = test.args
        for sign, side, limit in ((test.function, left, right), (_MIRRORED[test.function], right, left)):
            offsets = [term for term in operands_of("+", side) if term != _TIME]
            limit = chain("+", limit, *(call("neg", offset) for offset in offsets))
            if len(offsets) == len(operands_of("+", side)) - 1 and "t" not in names(limit):
                return sign, limit
    raise unsupported(place, "this form of trigger", "Compare `time` with constants, and join such tests by `and`.")


def refuse_races(events: Mapping[str, Event], let: Mapping[str, Expression], nominal: Mapping[str, float]) -> None:
    """SBML leaves the order of simultaneous events open, so neither may set what the other uses."""
    times = {place: float(evaluate(event.time, nominal)) for place, event in events.items()}
    for time, together in itertools.groupby(sorted(times, key=times.__getitem__), times.__getitem__):
        written: set[str] = set()
        used: set[str] = set()
        for place in together if time < NEVER else ():
            sets = {name for name, _ in events[place].assignments}
            uses = sets | needed((name for _, tree in events[place].assignments for name in names(tree)), let)
            if shared := sorted(sets & used | uses & written):
                raise InputError(
                    f"{place}: another event also fires at time {time:g}, and their order would matter to "
                    f"{listed(shared)}. Merge the two."
                )
            written |= sets
            used |= uses
