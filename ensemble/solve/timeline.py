"""What happens between steps: interventions, events, and times at which an output is read.

Each draw has its own clock and stops exactly at each such time, so no RK4 step straddles a jump. The times are passed
one by one, even when they coincide, so that each gets its own derivative.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp

from ensemble.model.dynamics import NEVER, Arrays, Dynamics
from ensemble.model.expressions.tree import Expression, evaluate


class Window(NamedTuple):
    """An intervention, by the names of the inputs that hold its numbers."""

    start: str
    end: str | None
    amount: str
    multiplies: bool
    then: tuple["Window", ...] = ()  # for one group's parameter, the later windows on the common one that it follows

    def is_open(self, pending: Arrays) -> Any:
        started = pending[self.start] == jnp.inf
        return started & (pending[self.end] != jnp.inf) if self.end else started

    def applied(self, value: Any, values: Arrays, pending: Arrays) -> Any:
        """`value` has followed the windows in `then` already, so they are left to act on this window alone."""
        acts, amount = self.is_open(pending), values[self.amount]
        for later in self.then:
            if not later.multiplies:
                acts &= jnp.logical_not(later.is_open(pending))
            elif not self.multiplies:
                amount = later.applied(amount, values, pending)
        return jnp.where(acts, amount * (value if self.multiplies else 1.0), value)


class Schedule(NamedTuple):
    """One changing parameter. It is `formula + shift` where it is derived from another that changes."""

    param: str
    windows: tuple[Window, ...] = ()
    formula: Expression | None = None
    shift: str = ""


class Clock(NamedTuple):
    t: Any
    next_stop: Any
    pending: Arrays  # each stop's time, or infinity once it is passed
    assigned: Arrays  # parameters as events have left them
    current: Arrays  # parameters with interventions applied on top
    marked: Arrays


@dataclass(frozen=True)
class Timeline:
    """Times are the names of inputs."""

    schedules: tuple[Schedule, ...] = ()  # each after those it is derived from
    events: tuple[str, ...] = ()  # the time of each of the model's events
    corners: tuple[str, ...] = ()  # where the equations themselves compare `t`
    marks: tuple[tuple[str, Expression], ...] = ()  # what to read, and when

    @property
    def stops(self) -> tuple[str, ...]:
        """In the order that ties are passed: a mark reads what a jump at the same time has left."""
        windows = [window for schedule in self.schedules for window in schedule.windows]
        edges = dict.fromkeys(time for window in windows for time in (window.start, window.end) if time)
        return (*edges, *self.events, *self.corners, *(time for time, _ in self.marks))

    @property
    def changes_the_run(self) -> bool:
        return len(self.stops) > len(self.marks)

    def start(self, dynamics: Dynamics, values: Arrays) -> Clock:
        zero = jnp.zeros(())
        times = {stop: values[stop] for stop in self.stops}
        pending = {stop: jnp.where(time < NEVER, jnp.where(time < 0, 0.0, time), NEVER) for stop, time in times.items()}
        targets = [name for event in dynamics.events for name, _ in event.assignments]
        assigned = {name: values[name] for name in targets if name not in dynamics.blocks}
        current = {schedule.param: values[schedule.param] for schedule in self.schedules} | assigned
        marked = {time: zero + jnp.nan for time, _ in self.marks}
        return Clock(zero, self._earliest(pending), pending, assigned, current, marked)

    def pass_stop(self, dynamics: Dynamics, values: Arrays, clock: Clock, y: Arrays) -> tuple[Clock, Arrays]:
        """The clock and the state just after the next stop, which the draw has reached."""
        due: Arrays = {}
        found: Any = False
        for stop in self.stops:
            due[stop] = (clock.pending[stop] == clock.next_stop) & jnp.logical_not(found)
            found = found | due[stop]
        pending = {stop: jnp.where(due[stop], jnp.inf, time) for stop, time in clock.pending.items()}

        def now(expression: Expression) -> Any:
            return dynamics.measure(expression, clock.t, y, values | clock.current)

        marked = {time: jnp.where(due[time], now(quantity), clock.marked[time]) for time, quantity in self.marks}
        after, assigned = dict(y), dict(clock.assigned)
        for time, event in zip(self.events, dynamics.events, strict=True):
            for name, expression in event.assignments:
                target = after if name in after else assigned
                target[name] = jnp.where(due[time], now(expression), target[name])
        current = self._current(values, assigned, pending)
        return Clock(clock.t, self._earliest(pending), pending, assigned, current, marked), after

    def _current(self, values: Arrays, assigned: Arrays, pending: Arrays) -> Arrays:
        current = dict(assigned)
        for param, windows, formula, shift in self.schedules:
            if formula is None or param in assigned:
                value = (values | assigned)[param]
            else:
                value = values[shift] + evaluate(formula, values | current, jnp)
            for window in windows:
                value = window.applied(value, values, pending)
            current[param] = value
        return current

    def _earliest(self, pending: Arrays) -> Any:
        earliest = pending[self.stops[0]]
        for stop in self.stops[1:]:
            earliest = jnp.where(pending[stop] < earliest, pending[stop], earliest)
        return earliest
