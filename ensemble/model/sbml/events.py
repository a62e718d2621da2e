"""When an SBML event fires: the moment at which its trigger turns true, as an expression of parameters."""

import functools
from collections.abc import Collection
from typing import TYPE_CHECKING

from ensemble.errors import listed
from ensemble.model.dynamics import NEVER
from ensemble.model.expressions.tree import Call, Expression, Name, Number, call, evaluate, names, rewrite
from ensemble.model.sbml.document import unsupported
from ensemble.model.sbml.mathml import ZERO, Translator, chain, operands_of
from ensemble.model.switches import at_time_zero, slope_in_time

if TYPE_CHECKING:
    import libsbml

_OPPOSITE = {"<": ">=", "<=": ">", ">": "<=", ">=": "<"}
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "=="}
_TIME = Name("t")


def firing_time(
    event: "libsbml.Event", place: str, translate: Translator, moving: Collection[str], clocks: Collection[str]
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
        conditions.append(call("==", at_time_zero(trigger), ZERO))
    time = call("where", chain("*", *conditions), time, Number(NEVER))
    return time if names(time) else Number(float(evaluate(time, {})))


def _bound(test: Expression, place: str) -> tuple[str, Expression]:
    """A test as `t SIGN limit`. One that does not involve the time has no sign, and is its own limit."""
    if "t" not in names(test):
        return "", test
    match test:
        case Call("==", (Call(sign, sides), Number(0))) if sign in _OPPOSITE:  # that is how `not` is spelt
            return _bound(Call(_OPPOSITE[sign], sides), place)
        case Call(sign, (left, right)) if sign in _MIRRORED:
            slope = slope_in_time(gap := call("+", right, call("neg", left)))
            if slope and not names(slope) and (rate := -float(evaluate(slope, {}))):
                return sign if rate > 0 else _MIRRORED[sign], call("/", at_time_zero(gap), Number(rate))
    raise unsupported(place, "this form of trigger", "Compare `time` with constants, and join such tests by `and`.")
