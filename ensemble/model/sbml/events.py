"""When an SBML event fires: at moments that are expressions of parameters, or else as the run finds it to."""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, NamedTuple

from ensemble.errors import InputError
from ensemble.model.dynamics import NEVER, Event
from ensemble.model.expressions.logic import all_of, any_of, instant_in, is_condition, negation, truth
from ensemble.model.expressions.tree import Call, Expression, Name, Number, call, evaluate, names, rewrite, show
from ensemble.model.sbml.document import unsupported
from ensemble.model.sbml.mathml import ONE, ZERO, Translator
from ensemble.model.switches import at_time_zero, slope_in_time

if TYPE_CHECKING:
    import libsbml

MAX_FIRINGS = 200  # of one event

_OPPOSITE = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "==": "!=", "!=": "=="}
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}
# The comparison that tells, at a moment, whether another holds just before it or just after it.
_BEFORE = {"<": "<=", ">=": ">"}
_AFTER = {"<=": "<", ">": ">="}
_TIME = Name("t")


class Motion(NamedTuple):
    """The names that change during a run."""

    moving: Collection[str]
    states: Collection[str]
    let: Mapping[str, Expression]


def firings(
    event: "libsbml.Event", place: str, assignments: Mapping[str, Expression], translate: Translator, motion: Motion
) -> list[Event]:
    if event.isSetPriority():
        raise unsupported(place, "a priority", "Remove it, and merge events that fire together.")
    if event.isSetDelay() and (names(delay := translate(event.getDelay(), place)) or evaluate(delay, {}) != 0):
        raise unsupported(place, "a delay other than 0", "Add the delay to the time in the trigger.")
    trigger = translate(event.getTrigger(), f"{place}, trigger")
    clocks = [Name(name) for name, tree in motion.let.items() if tree == _TIME]
    trigger = rewrite(trigger, lambda node: _TIME if node in clocks else None)
    # Unless the file says otherwise, a trigger that is true from the start has not turned so.
    initially = event.getLevel() < 3 or event.getTrigger().getInitialValue()
    only_time = all(name == "t" or name not in motion.moving for name in names(trigger))
    if only_time and (bounds := _as_bounds(trigger)):
        return [Event(time, tuple(assignments.items()), place) for time in _times(bounds, initially, place)]
    if instant := instant_in(trigger, {"t", *motion.states}, motion.let):
        feature = f"the trigger `{show(instant)}`, which asks a changing value for equality,"
        raise unsupported(place, feature, "Compare with >= or <=.")
    return [Event(Number(NEVER), tuple(assignments.items()), place, truth(trigger), initially)]


def _times(bounds: Expression, initially: bool, place: str) -> list[Expression]:
    if len(moments := list(dict.fromkeys(_onsets(bounds)))) > MAX_FIRINGS:
        raise InputError(f"{place}: the trigger passes the limit of {MAX_FIRINGS} moments. Split it over events.")
    times = [_firing(bounds, moment, moments[:i], ONE if initially else ZERO) for i, moment in enumerate(moments)]
    return [time for time in times if time != Number(NEVER)] or [Number(NEVER)]


def _as_bounds(test: Expression, holds: bool = True) -> Expression | None:
    """The test or its opposite, if it can be made only of `and`, `or`, what is constant, and bounds `t SIGN limit`."""
    if "t" not in names(test):
        return truth(test) if holds else negation(test)
    match test:
        case Call("*" | "max" as join, parts) if join == "*" or is_condition(test):
            if len(found := [bounds for part in parts if (bounds := _as_bounds(part, holds))]) == len(parts):
                return (all_of if (join == "*") == holds else any_of)(found)
        case Call("==" | "!=" as sign, (inner, Number(0))) if is_condition(inner):
            return _as_bounds(inner, holds == (sign == "!="))
        case Call(sign, (left, right)) if sign in _MIRRORED:
            slope = slope_in_time(gap := call("+", right, call("neg", left)))
            if slope and not names(slope) and (rate := -float(evaluate(slope, {}))):
                sign, limit = sign if holds else _OPPOSITE[sign], call("/", at_time_zero(gap), Number(rate))
                sign = sign if rate > 0 else _MIRRORED[sign]
                signs = {"==": (">=", "<="), "!=": ("<", ">")}.get(sign, (sign,))
                return (any_of if sign == "!=" else all_of)([call(each, _TIME, limit) for each in signs])
    return None


def _onsets(bounds: Expression) -> list[Expression]:
    """The moments at which it may turn true: its lower bounds, and 0 if it can hold without one."""
    match bounds:
        case Call(">" | ">=", (Name("t"), limit)):
            return [call("max", limit, ZERO)]
        case Call("*" | "max" as join, parts) if "t" in names(bounds):
            found = [_onsets(part) for part in parts]
            may_start_true = (all if join == "*" else any)(ZERO in moments for moments in found)
            return [moment for moments in found for moment in moments if moment != ZERO or may_start_true]
    return [ZERO]


def _firing(bounds: Expression, moment: Expression, earlier: list[Expression], initial: Expression) -> Expression:
    """The `moment` if the trigger turns true at it or right after it, and no `earlier` entry is the same moment."""

    def holds(signs: Mapping[str, str]) -> Expression:
        def replace(node: Expression) -> Expression | None:
            match node:
                case Call(sign, (Name("t"), limit)):
                    return call(signs.get(sign, sign), moment, limit)
            return None

        return rewrite(bounds, replace)

    before, at = call("where", call(">", moment, ZERO), holds(_BEFORE), initial), holds({})
    turns = call("where", at, negation(before), holds(_AFTER))
    time = call("where", all_of([turns, *(call("!=", moment, other) for other in earlier)]), moment, Number(NEVER))
    return time if names(time) else Number(float(evaluate(time, {})))
