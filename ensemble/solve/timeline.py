"""What happens between steps: interventions, events, the kinks of tables, and times at which an output is read.

Each draw has its own clock and stops exactly at each such time, so no step straddles a jump. The times are passed one
by one, even when they coincide, so that each gets its own derivative.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ensemble.arrays import Numeric
from ensemble.model.dynamics import Arrays, Dynamics
from ensemble.model.expressions.tree import Expression, Name, Number, call, evaluate
from ensemble.solve.stops import Column, Count, Listed, Once, Repeated, Stop, passed

Counts = Mapping[Stop, Count]
Definitions = tuple[tuple[str, Expression], ...]


class Period(NamedTuple):
    start: Stop
    end: Stop | None = None

    def is_open(self, counts: Counts) -> jax.Array:
        return passed(counts[self.start]) > (passed(counts[self.end]) if self.end else 0.0)


class Window(NamedTuple):
    """An intervention, by the names of the inputs that hold its numbers."""

    period: Period
    amount: str
    multiplies: bool
    condition: Expression | None = None  # of triggers' names: it acts only while this holds too

    def effect(self, values: Arrays, counts: Counts) -> tuple[jax.Array, jax.Array]:
        """Whether it sets the parameter, and to what; or else by what it multiplies it."""
        acts = self.period.is_open(counts)
        if self.condition is not None:
            acts &= evaluate(self.condition, values, jnp) != 0
        return acts & (not self.multiplies), jnp.where(acts, values[self.amount], 1.0)


class Windows(NamedTuple):
    """Many interventions as one table, with a row for each stretch between their edges."""

    edges: Listed
    sets: Column
    number: Column
    formula: Column

    def effect(self, values: Arrays, counts: Counts) -> tuple[jax.Array, jax.Array]:
        row = passed(counts[self.edges])
        return self.sets.read(values, row) != 0, self.number.read(values, row) * self.formula.read(values, row)


class Change(NamedTuple):
    """For one group's parameter, `then` has the later changes to the common one, which its value follows already."""

    own: Window | Windows
    then: tuple[Window | Windows, ...] = ()

    def effect(self, values: Arrays, counts: Counts) -> tuple[jax.Array, jax.Array]:
        sets, amount = self.own.effect(values, counts)
        for later in self.then:
            overrules, factor = later.effect(values, counts)
            sets, amount = sets & ~overrules, jnp.where(overrules, 1.0, jnp.where(sets, amount * factor, amount))
        return sets, amount


class Schedule(NamedTuple):
    """One changing parameter. It is `formula + shift` where it is derived from another that changes, or from a table.

    One that `flows` changes within a step too, as a table does that is interpolated.
    """

    param: str
    changes: tuple[Change, ...] = ()
    formula: Expression | None = None
    shift: str = ""
    flows: bool = False


class Table(NamedTuple):
    """Names that have the value in some columns' rows, by how many of the times have passed."""

    times: Listed
    columns: tuple[tuple[str, Column], ...]


class Trigger(NamedTuple):
    """A name that turns 1 `when` a condition holds, and 0 again once `until` does or its period closes."""

    name: str
    when: Expression
    until: Expression | None = None
    period: Period | None = None
    initially: bool = False


class Jump(NamedTuple):
    """New values for states or parameters, at a stop or when a trigger turns on."""

    cause: Stop | str
    assignments: Definitions
    in_turn: bool = False  # whether it sees what other triggers have just done


class Clock(NamedTuple):
    t: jax.Array
    next_stop: jax.Array
    counts: list[Count]  # for each of the timeline's stops
    assigned: Arrays  # parameters as events have left them, and the triggers
    current: Arrays  # those, with tables and interventions applied
    marked: Arrays


@dataclass(frozen=True)
class Timeline:
    schedules: tuple[Schedule, ...] = ()  # each after those it is derived from
    tables: tuple[Table, ...] = ()
    triggers: tuple[Trigger, ...] = ()
    jumps: tuple[Jump, ...] = ()
    corners: tuple[str, ...] = ()  # where the equations themselves compare `t`
    marks: Definitions = ()  # when to read, and what
    firsts: tuple[str, ...] = ()  # the triggers whose first time is marked
    conditions: tuple[Expression, ...] = ()  # a step must end where a comparison in one of them changes

    @functools.cached_property
    def stops(self) -> tuple[Stop, ...]:
        """In the order that ties are passed: a mark reads what a jump at the same time has left."""
        windows = [change.own for schedule in self.schedules for change in schedule.changes]
        periods = [(w.edges,) if isinstance(w, Windows) else w.period for w in windows]
        edges = [stop for period in (*periods, *(t.period or () for t in self.triggers)) for stop in period if stop]
        jumps = [jump.cause for jump in self.jumps if not isinstance(jump.cause, str)]
        tables = [table.times for table in self.tables if table.times not in jumps]
        others = map(Once, (*self.corners, *(time for time, _ in self.marks)))
        return tuple(dict.fromkeys([*edges, *tables, *jumps, *others]))

    @property
    def has_clock(self) -> bool:
        return bool(self.stops or self.triggers)

    @property
    def changes_the_run(self) -> bool:
        return len(self.stops) > len(self.marks) or bool(self.conditions)

    @property
    def needs_own_steps(self) -> bool:
        """A grid cannot locate a condition, nor give up on a draw whose repeats never end."""
        return bool(self.conditions) or any(isinstance(stop, Repeated) for stop in self.stops)

    @property
    def names(self) -> list[str]:
        """Those that a clock adds to the inputs."""
        parts = [f"#{part} {s.param}" for s in self.schedules if s.flows and s.changes for part in ("scale", "offset")]
        return [*(t.name for t in self.triggers), *(name for table in self.tables for name, _ in table.columns), *parts]

    @functools.cached_property
    def flowing(self) -> Definitions:
        """The parameters that change within a step, as formulas of `t` and of a clock's values."""

        def formula(schedule: Schedule) -> Expression:
            value = call("+", Name(schedule.shift), schedule.formula or Number(0.0))
            scale, offset = (Name(f"#{part} {schedule.param}") for part in ("scale", "offset"))
            return call("+", call("*", scale, value), offset) if schedule.changes else value

        return tuple((schedule.param, formula(schedule)) for schedule in self.schedules if schedule.flows)

    def start(self, dynamics: Dynamics, values: Arrays) -> Clock:
        t, zero = values["#start"], jnp.zeros(())
        targets = [name for jump in self.jumps for name, _ in jump.assignments if name not in dynamics.states]
        assigned = {name: values[name] for name in targets} | {t.name: zero + t.initially for t in self.triggers}
        marked = {time: zero + jnp.nan for time, _ in self.marks} | dict.fromkeys(self.firsts, zero + jnp.inf)
        return self._clock(values, t, [stop.first(values, t) for stop in self.stops], assigned, marked)

    def measure(self, dynamics: Dynamics, quantity: Expression, t: Numeric, y: Arrays, p: Arrays) -> jax.Array:
        return dynamics.measure(quantity, t, y, at_time(self.flowing, t, p))

    def pass_stop(self, dynamics: Dynamics, values: Arrays, clock: Clock, y: Arrays) -> tuple[Clock, Arrays]:
        """The clock and the state just after the next stop, which the draw has reached."""
        due: dict[Stop | str, jax.Array] = {}
        found, counts = jnp.array(False), []
        for stop, count in zip(self.stops, clock.counts, strict=True):
            due[stop] = ~found & (count.due == clock.next_stop) if len(self.stops) > 1 else ~found
            found |= due[stop]
            counts.append(jax.tree.map(functools.partial(jnp.where, due[stop]), stop.next(values, count), count))
        p = values | clock.current
        marked = clock.marked | {
            time: jnp.where(due[Once(time)], self.measure(dynamics, quantity, clock.t, y, p), clock.marked[time])
            for time, quantity in self.marks
        }
        y, assigned = self._jump(dynamics, p, clock, y, due)
        return self._clock(values, clock.t, counts, assigned, marked), y

    def turning(self, dynamics: Dynamics, values: Arrays, clock: Clock, y: Arrays) -> list[jax.Array]:
        """For each trigger, whether it must turn now."""
        counts = dict(zip(self.stops, clock.counts, strict=True))

        def holds(condition: Expression) -> jax.Array:
            return self.measure(dynamics, condition, clock.t, y, values | clock.current) != 0

        def turns(trigger: Trigger) -> jax.Array:
            on, armed = clock.assigned[trigger.name] != 0, trigger.period.is_open(counts) if trigger.period else True
            stays = armed & ~holds(trigger.until) if trigger.until else jnp.asarray(armed)
            return (on & ~stays) | (~on & armed & holds(trigger.when))

        return [turns(trigger) for trigger in self.triggers]

    def turn(self, dynamics: Dynamics, values: Arrays, clock: Clock, y: Arrays) -> tuple[Clock, Arrays]:
        """The clock and the state just after those triggers have turned."""
        turns = dict(zip((t.name for t in self.triggers), self.turning(dynamics, values, clock, y), strict=True))
        rises: dict[Stop | str, jax.Array] = {name: does & (clock.assigned[name] == 0) for name, does in turns.items()}
        y, assigned = self._jump(dynamics, values | clock.current, clock, y, rises)
        assigned |= {name: jnp.where(does, 1.0 - assigned[name], assigned[name]) for name, does in turns.items()}
        marked = clock.marked | {name: jnp.where(rises[name], clock.t, clock.marked[name]) for name in self.firsts}
        return self._clock(values, clock.t, clock.counts, assigned, marked), y

    def _jump(
        self, dynamics: Dynamics, p: Arrays, clock: Clock, y: Arrays, due: Mapping[Stop | str, jax.Array]
    ) -> tuple[Arrays, Arrays]:
        after, assigned = dict(y), dict(clock.assigned)
        places = {state: block for block, states in dynamics.blocks.items() for state in states}
        for cause, assignments, in_turn in (jump for jump in self.jumps if jump.cause in due):
            seen = dict(after) if in_turn else y
            for name, formula in assignments:
                value = self.measure(dynamics, formula, clock.t, seen, p)
                if (block := places.get(name)) is None:
                    assigned[name] = jnp.where(due[cause], value, assigned[name])
                else:
                    own = (np.array(dynamics.blocks[block]) == name).reshape(after[block].shape)
                    after[block] = jnp.where(due[cause] & own, value, after[block])
        return after, assigned

    def _clock(self, values: Arrays, t: jax.Array, counts: list[Count], assigned: Arrays, marked: Arrays) -> Clock:
        by_stop, current = dict(zip(self.stops, counts, strict=True)), dict(assigned)
        for times, columns in self.tables:
            current |= {name: column.read(values, passed(by_stop[times])) for name, column in columns}
        for param, changes, formula, shift, flows in self.schedules:
            effects = [change.effect(values | assigned, by_stop) for change in changes]
            if flows and effects:
                offset = _changed(0.0, effects)
                current |= {f"#offset {param}": offset, f"#scale {param}": _changed(1.0, effects, when_set=0.0)}
            elif not flows:
                value = (values | assigned)[param]
                if formula is not None and param not in assigned:
                    value = values[shift] + evaluate(formula, values | current, jnp)
                current[param] = _changed(value, effects)
        earliest = functools.reduce(lambda a, b: jnp.where(b < a, b, a), [c.due for c in counts] or [jnp.array(np.inf)])
        return Clock(t, earliest, counts, assigned, current, marked)


def at_time(flowing: Definitions, t: Numeric, p: Arrays) -> Arrays:
    """The values, with a timeline's `flowing` parameters as they are at `t`."""
    values = p | {"t": t}
    for name, formula in flowing:
        values[name] = evaluate(formula, values, jnp)
    return values if flowing else p


def _changed(value: Numeric, effects: list[tuple[jax.Array, jax.Array]], when_set: float = 1.0) -> jax.Array:
    for sets, amount in effects:
        value = jnp.where(sets, when_set, value) * amount
    return jnp.asarray(value)
