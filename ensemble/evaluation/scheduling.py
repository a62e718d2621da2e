"""From a scenario's interventions, tables and events to the timeline that a program follows."""

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ensemble.errors import InputError
from ensemble.model.dynamics import Event
from ensemble.model.expressions.logic import instant_in, negation
from ensemble.model.expressions.tree import Call, Expression, Name, Number, call, names, show
from ensemble.model.inputs import Input
from ensemble.model.policy import Intervention, Move, Timing
from ensemble.model.scenario import Scenario
from ensemble.model.structure import structure
from ensemble.solve.stops import Column, Listed, Once, Repeated, Stop
from ensemble.solve.timeline import Change, Jump, Period, Schedule, Table, Timeline, Trigger, Window, Windows

_FEW = 8  # more entries than this, whose times are plain numbers, go in a table
MAX_OWN_CODE = 1_000  # windows and moves that no table holds, or formulas in one table: each lengthens the compiling
_ZERO, _ONE = Number(0.0), Number(1.0)


class Scheduler:
    """`as_input` names an input for a value that is known before the run; `in_loop` readies a formula for the run."""

    def __init__(
        self,
        scenario: Scenario,
        drawn: tuple[str, ...],
        as_input: Callable[[Expression], str],
        in_loop: Callable[[Expression], Expression],
    ) -> None:
        self.scenario, self.drawn, self.as_input, self.in_loop = scenario, drawn, as_input, in_loop
        self.tables: list[Table] = []
        self.triggers: list[Trigger] = []
        self.marks: list[tuple[str, Expression]] = []
        self.firsts: list[str] = []
        self.conditions: list[Expression] = []
        self._numbers = itertools.count()

    def first(self, condition: Expression) -> str:
        """The name of a mark that gets the first time at which the condition holds."""
        self.firsts.append(name := self._trigger(condition))
        return name

    def timeline(self, corners: tuple[str, ...]) -> Timeline:
        schedules = self._schedules()
        jumps = (*map(self._event, self.scenario.dynamics.events), *self._moves())
        outputs = tuple(self.marks), tuple(self.firsts), tuple(self.conditions)
        return Timeline(schedules, tuple(self.tables), tuple(self.triggers), jumps, corners, *outputs)

    def _schedules(self) -> tuple[Schedule, ...]:
        """The parameters that interventions and tables change, and those derived from them, which must follow."""
        scenario, inputs = self.scenario, {each.name: each for each in self.scenario.inputs}
        if drawn := sorted(scenario.following.intersection(self.drawn)):
            raise InputError(
                f"{drawn[0]}: follows a table, so it cannot be drawn. Remove it from `uncertain`, and draw a name in "
                "the table's `values`, or a factor of it."
            )
        schedules: dict[str, Schedule] = {}
        common = {member: name for name, members in scenario.model.members.items() for member in members}
        listed = list(self._windows(common))
        _refuse_if_many(len(listed), "windows", "List those on one parameter together, or use a table under `inputs`.")
        for param, definition in scenario.definitions.items():
            changes, shift = self._changes(param, common.get(param), listed), f"#shift {param}"
            followed = [schedules[name] for name in names(definition) if name in schedules]
            if param in inputs:
                flows = inputs[param].between == "linear"
                schedules[param] = Schedule(param, changes, self._follow(inputs[param]), shift, flows)
            elif followed and param in scenario.params and param not in self.drawn:
                flows = any(schedule.flows for schedule in followed)
                schedules[param] = Schedule(param, changes, self.in_loop(definition), shift, flows)
            elif changes:
                schedules[param] = Schedule(param, changes)
        return tuple(schedules.values())

    def _follow(self, given: Input) -> Expression:
        """Row k holds after k of its times."""
        times, levels = given.times, [given.values[0], *given.values]
        level, slope, since = (f"#{part} {given.name}" for part in ("level", "slope", "since"))
        columns = {level: self._column(levels)}
        if given.between == "linear":
            slopes = map(_slope, itertools.pairwise(given.values), np.diff(times).tolist())
            columns |= {slope: self._column([_ZERO, *slopes, _ZERO]), since: Column.of([times[0], *times])}
        self.tables.append(Table(Listed.of(given.name, times), tuple(columns.items())))
        if given.between == "step":
            return Name(level)
        return call("+", Name(level), call("*", Name(slope), call("+", Name("t"), call("neg", Name(since)))))

    def _column(self, entries: Sequence[Expression]) -> Column:
        inputs = {entry: self.as_input(entry) for entry in dict.fromkeys(entries) if not isinstance(entry, Number)}
        _refuse_if_many(len(inputs), "formulas in one table", "Give most of its values as numbers.")
        return Column.of([entry.value if isinstance(entry, Number) else inputs[entry] for entry in entries])

    def _windows(self, common: dict[str, str]) -> Iterator[tuple[str, Window | Windows]]:
        """The order matters only within a family: a parameter, and its values for each group."""
        families: dict[str, list[Intervention]] = {}
        for given in self.scenario.interventions:
            families.setdefault(common.get(given.param, given.param), []).append(given)
        for family in families.values():
            if all(given.multiplies for given in family):
                family.sort(key=lambda given: (given.param, given.is_listed))
            elif all(given.param in common for given in family):
                family.sort(key=lambda given: given.param)
            for (param, is_listed), group in itertools.groupby(family, lambda given: (given.param, given.is_listed)):
                if len(run := list(group)) > _FEW and is_listed:
                    yield param, self._tabled(run)
                else:
                    yield from ((param, self._window(given)) for given in run)

    def _window(self, given: Intervention) -> Window:
        period = self._period(given)
        condition: Expression | None = None
        if given.when:
            condition = Name(self._trigger(given.when, given.until, period))
        elif given.until:
            condition = negation(Name(self._trigger(given.until, None, period)))
        return Window(period, self.as_input(given.amount), given.multiplies, condition)

    def _period(self, given: Timing) -> Period:
        def stop(time: Expression) -> Stop:
            return (
                Repeated(self.as_input(time), self.as_input(given.every)) if given.every else Once(self.as_input(time))
            )

        return Period(stop(given.start), stop(given.end) if given.end else None)

    def _tabled(self, run: list[Intervention]) -> Windows:
        ends = np.array([(_number(given.start), _number(given.end)) for given in run])
        edges = np.unique(ends[np.isfinite(ends)])
        formulas = list(dict.fromkeys(given.amount for given in run if not isinstance(given.amount, Number)))
        sets, number, powers = (
            np.zeros(len(edges) + 1),
            np.ones(len(edges) + 1),
            np.zeros((len(edges) + 1, len(formulas))),
        )
        for given, rows in zip(run, itertools.starmap(slice, edges.searchsorted(ends) + 1), strict=True):
            if not given.multiplies:
                sets[rows], number[rows], powers[rows] = 1, 1, 0
            if isinstance(given.amount, Number):
                number[rows] *= given.amount.value
            else:
                powers[rows, formulas.index(given.amount)] += 1
        products = [
            [call("**", f, Number(k)) for f, k in zip(formulas, row, strict=True) if k] for row in powers.tolist()
        ]
        formula = self._column([call("*", *factors) if factors else _ONE for factors in products])
        return Windows(Listed.of(self._fresh("windows"), edges), Column.of(sets), Column.of(number), formula)

    def _changes(
        self, param: str, common: str | None, listed: list[tuple[str, Window | Windows]]
    ) -> tuple[Change, ...]:
        """Those on `param` and, if it is a group's value, on the `common` parameter: all act in the listed order."""
        reaching = [(target, window) for target, window in listed if target in (param, common)]
        if common and reaching and self._is_detached(param, common):
            return tuple(Change(window) for _, window in reaching)
        return tuple(
            Change(window, tuple(later for other, later in reaching[index:] if other == common))
            for index, (target, window) in enumerate(reaching)
            if target == param
        )

    def _is_detached(self, member: str, common: str) -> bool:
        """Whether a group's value is set or drawn itself, and so does not follow the common one."""
        family = {common, *self.scenario.model.members[common]}
        return self.scenario.sources([member], self.drawn) & family == {member}

    def _event(self, event: Event) -> Jump:
        if event.when is None:
            return Jump(Once(self.as_input(event.time)), event.assignments)
        return Jump(self._trigger(event.when, negation(event.when), initially=event.initially), event.assignments)

    def _moves(self) -> Iterator[Jump]:
        batches = _batches(self.scenario.moves)
        count = sum(1 if len(alike) > _FEW else len(alike) for alike in batches)
        _refuse_if_many(count, "kinds of move", "Merge some with `every`, or write a flow.")
        for alike in batches:
            if len(alike) > _FEW:
                yield self._tabled_moves(sorted(alike, key=lambda move: _number(move.start)))
            else:
                yield from map(self._move, alike)

    def _move(self, move: Move) -> Jump:
        amount = self.in_loop(move.amount)
        if move.when:
            return self._transfer(move, amount, self._trigger(move.when, move.until, self._period(move)))
        start = self.as_input(move.start)
        if not move.every:
            return self._transfer(move, amount, Once(start, over=True))
        if move.until:
            has_ended = self._trigger(move.until, None, Period(Once(self.as_input(move.start))))
            amount = call("where", Name(has_ended), _ZERO, amount)
        end = self.as_input(move.end) if move.end else None
        return self._transfer(move, amount, Repeated(start, self.as_input(move.every), end))

    def _tabled_moves(self, alike: list[Move]) -> Jump:
        times = Listed.of(name := self._fresh("moves"), [_number(move.start) for move in alike])
        if not isinstance(alike[0].amount, Number):
            return self._transfer(alike[0], self.in_loop(alike[0].amount), times)
        self.tables.append(Table(times, ((name, Column.of([_number(move.amount) for move in alike])),)))
        return self._transfer(alike[0], Name(name), times)

    def _transfer(self, move: Move, amount: Expression, cause: Stop | str) -> Jump:
        """It never takes more than there are, nor fewer than none."""
        assignments: list[tuple[str, Expression]] = []
        for source, target, asked in move.transfers(self.scenario.model, amount):
            moved = call("max", call("min", asked, Name(source)) if source else asked, _ZERO)
            changes = ((source, call("neg", moved)), (target, moved))
            assignments += [(state, call("+", Name(state), change)) for state, change in changes if state]
        return Jump(cause, tuple(assignments), in_turn=True)

    def _trigger(
        self, when: Expression, until: Expression | None = None, period: Period | None = None, initially: bool = False
    ) -> str:
        for test in (when, until) if until else (when,):
            self._refuse_instants(test)
        name, when, until = self._fresh("trigger"), self.in_loop(when), until and self.in_loop(until)
        self.triggers.append(Trigger(name, when, until, period, initially))
        self.conditions += _awaited(Name(name), when, until)
        return name

    def _refuse_instants(self, test: Expression) -> None:
        dynamics = self.scenario.dynamics
        if instant := instant_in(test, {"t", *structure(dynamics).names}, dict(dynamics.let)):
            raise InputError(
                f"The condition `{show(instant)}` may hold for an instant alone, and be missed. Compare with >= or <=."
            )

    def _fresh(self, kind: str) -> str:
        return f"#{kind} {next(self._numbers)}"


def _awaited(on: Name, when: Expression, until: Expression | None) -> list[Expression]:
    """What a trigger needs located. Two plain comparisons become one, so that only the one it waits for ends a step."""

    def sides(test: Expression | None) -> tuple[Expression, ...] | None:
        if isinstance(test, Call) and test.function in ("<", "<=", ">", ">="):
            return test.args if "<" in test.function else test.args[::-1]
        return None if test else (_ONE, _ZERO)

    if (rise := sides(when)) and (fall := sides(until)):
        return [call("<", *(call("where", on, late, early) for late, early in zip(fall, rise, strict=True)))]
    return [when, until] if until else [when]


def _batches(moves: Sequence[Move]) -> list[list[Move]]:
    """Moves that differ only in their numbers and times, together, so far as those at one time keep their order."""
    batches: list[list[Move]] = []
    of_kind: dict[object, int] = {}
    at_time: dict[Expression, int] = {}
    for move in moves:
        kind = move.source, move.target, move.groups, None if isinstance(move.amount, Number) else move.amount
        if not move.is_listed:
            of_kind.clear()  # it may come at any time, so no later move may get ahead of it
            batches.append([move])
            continue
        if of_kind.get(kind, -1) < at_time.get(move.start, 0):
            of_kind[kind] = len(batches)
            batches.append([])
        batches[of_kind[kind]].append(move)
        at_time[move.start] = of_kind[kind]
    return batches


def _refuse_if_many(count: int, what: str, remedy: str) -> None:
    if count > MAX_OWN_CODE:
        raise InputError(f"interventions and inputs: {count:,} {what} pass the limit of {MAX_OWN_CODE:,}. {remedy}")


def _slope(ends: tuple[Expression, Expression], length: float) -> Expression:
    match ends:
        case Number(first), Number(last):
            return Number((last - first) / length)
    return _ZERO if ends[0] == ends[1] else call("/", call("+", ends[1], call("neg", ends[0])), Number(length))


def _number(value: Expression | None) -> float:
    return value.value if isinstance(value, Number) else np.inf
