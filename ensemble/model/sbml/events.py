"""When an SBML event fires: the moments at which its trigger turns true, as expressions of parameters."""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

from ensemble.errors import InputError, listed
from ensemble.model.dynamics import NEVER
from ensemble.model.expressions.logic import all_of, any_of, is_condition, negation, truth
from ensemble.model.expressions.tree import Call, Expression, Name, Number, call, evaluate, names, rewrite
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


def firing_times(
    event: "libsbml.Event", place: str, translate: Translator, moving: Collection[str], clocks: Collection[str]
) -> list[Expression]:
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

    trigger = _as_bounds(trigger, place)
    if len(moments := list(dict.fromkeys(_onsets(trigger)))) > MAX_FIRINGS:
        raise InputError(f"{place}: the trigger passes the limit of {MAX_FIRINGS} moments. Split it over events.")
    # Unless the file says otherwise, a trigger that is true from the start has not turned so.
    initial = ONE if event.getLevel() < 3 or event.getTrigger().getInitialValue() else ZERO
    times = [_firing(trigger, moment, moments[:index], initial) for index, moment in enumerate(moments)]
    return [time for time in times if time != Number(NEVER)] or [Number(NEVER)]


def _as_bounds(test: Expression, place: str, holds: bool = True) -> Expression:
    """The test or its opposite, made only of `and`, `or`, what is constant, and bounds `t SIGN limit`."""
    if "t" not in names(test):
        return truth(test) if holds else negation(test)
    match test:
        case Call("*" | "max" as join, parts) if join == "*" or is_condition(test):
            return (all_of if (join == "*") == holds else any_of)([_as_bounds(part, place, holds) for part in parts])
        case Call("==" | "!=" as sign, (inner, Number(0))) if is_condition(inner):
            return _as_bounds(inner, place, holds == (sign == "!="))
        case Call(sign, (left, right)) if sign in _MIRRORED:
            slope = slope_in_time(gap := call("+", right, call("neg", left)))
            if slope and not names(slope) and (rate := -float(evaluate(slope, {}))):
                sign, limit = sign if holds else _OPPOSITE[sign], call("/", at_time_zero(gap), Number(rate))
                sign = sign if rate > 0 else _MIRRORED[sign]
                signs = {"==": (">=", "<="), "!=": ("<", ">")}.get(sign, (sign,))
                return (any_of if sign == "!=" else all_of)([call(each, _TIME, limit) for each in signs])
    raise unsupported(place, "this form of trigger", "Compare `time` with constants, joined by `and`, `or` and `not`.")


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
