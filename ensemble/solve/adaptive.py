"""An integration in which each draw takes its own steps.

The grid then holds only the save times. A draw steps on until it has passed one, and is read off its last step's
interpolant, so what is saved changes no step.
"""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ensemble.arrays import Array
from ensemble.model.dynamics import Arrays, stack
from ensemble.model.expressions.tree import Name
from ensemble.solve import course as polynomial
from ensemble.solve.branching import rarely
from ensemble.solve.crossings import Crossings, Cut, Scales, cut_at_fence
from ensemble.solve.integration import Carry, Integration, Peak, higher, lowest_of
from ensemble.solve.methods.base import Control, Method, Step
from ensemble.solve.pieces import SMOOTH
from ensemble.solve.status import Status
from ensemble.solve.system import Equations, GraphSystem, Piece, System, system_of
from ensemble.solve.timeline import Clock

SETTINGS = ("#end", "#tolerance", "#depth", "#longest", "#limit", "#eps", "#tiny")
_NOISE = 1024  # units in the last place
_FIRST_STEP = 2e-5  # of the run


class Effort(NamedTuple):
    """What a draw reports of its steps, between its probes and its health."""

    steps: Array
    pace: Array  # the shortest step that its own dynamics asked for
    fastest: Array  # see `Step`
    smoothness: Array  # see `pieces`


class _Last(NamedTuple):
    """The last step, for the save times inside it."""

    start: jax.Array
    length: jax.Array
    course: jax.Array
    peaks: list[Peak]  # before it


class _Progress(NamedTuple):
    run: Carry
    t: jax.Array
    proposal: jax.Array
    steps: jax.Array  # infinite once no step can be taken
    pace: jax.Array
    fastest: jax.Array | None
    crossings: Crossings | None
    last: _Last | None


@dataclass(frozen=True)
class Adaptive:
    """It takes `SETTINGS` beside the integration's inputs.

    An error is measured against a state's own size, down to `#depth` times its first size. For an infected state that
    is the present sum of the infected, so an infection that all but dies out keeps its digits.
    """

    integration: Integration
    method: Method

    @property
    def inputs(self) -> tuple[str, ...]:
        return (*self.integration.inputs, *SETTINGS)

    @functools.cached_property
    def system(self) -> System:
        run, line = self.integration, self.integration.timeline
        followed = tuple(run.integrands), tuple(run.maximised), line.conditions, line.flowing
        return system_of(Equations(run.dynamics, (*run.inputs, *line.names), *followed))

    def start(self, values: Arrays) -> _Progress:
        run, zero, t = self._run.start(values), jnp.zeros(()), values["#start"]
        may_cross = self.system.smoothness.size or self._run.timeline.triggers
        crossings = Crossings.none_yet(self.system) if may_cross else None
        fastest = zero if self.method.is_implicit else None
        now = _Progress(run, t, (values["#end"] - t) * _FIRST_STEP, zero, zero + jnp.inf, fastest, crossings, None)
        if not self._run.series:
            return now
        shape = jax.eval_shape(lambda values, now: self._attempt(values, now)[1].course, values, now).shape
        return now._replace(last=_Last(t, zero, jnp.zeros((shape[0], len(self._rows))), self._peaks_if_saved(run)))

    def advance(self, values: Arrays, now: _Progress, t0: jax.Array, t1: jax.Array) -> tuple[_Progress, jax.Array]:
        def is_behind(now: _Progress) -> jax.Array:
            behind = ~_is_done(values, now) & (now.steps < values["#limit"]) & (now.t <= t1)
            return behind if now.crossings is None else behind & ~now.crossings.chatter(self.system)

        def move(now: _Progress) -> _Progress:
            if self._run.timeline.stops:
                now = rarely(_is_at_stop(now), functools.partial(self._pass_stop, values), now)
            if self._run.timeline.triggers:
                now = rarely(self._is_turning(values, now), functools.partial(self._turn, values), now)
            return self._step(values, now)

        # With save times, most calls find that every lane is past this one already.
        now = rarely(is_behind(now), move, now) if self._run.series else _chosen(is_behind(now), move(now), now)
        return now, is_behind(now)

    def observe(self, values: Arrays, now: _Progress, t: jax.Array) -> list[jax.Array]:
        if (last := now.last) is None:
            return []
        s = (t - last.start) / jnp.where(last.length > 0, last.length, 1.0)
        z = dict(zip(self._rows, polynomial.value_at(last.course, s), strict=True))
        y = stack([z.get(row, 0.0) for row in range(self.system.carried)])
        cut = Cut(t - last.start, y, polynomial.until(last.course, s))
        peaks = self._peaks(last.peaks, last.start, cut, jnp.array(True)) if last.peaks else []
        seen = self._run.observe(values, self._with_rows(now.run, y)._replace(peaks=peaks), t)
        return [jnp.where(t > now.t, jnp.nan, value) for value in seen]  # where the draw gave up before then

    def finish(self, values: Arrays, now: _Progress, t: jax.Array) -> list[jax.Array]:
        *probes, health = self._run.finish(values, now.run, t)
        crossings = now.crossings or Crossings.none_yet(self.system)
        # Where the timeline needs it, RK4 locates every switch too, and keeps its order.
        smoothness = jnp.array(float(SMOOTH)) if self._run.timeline.needs_own_steps else crossings.smoothness
        unfinished = jnp.where(crossings.chatter(self.system), float(Status.CHATTERS), float(Status.TOO_MANY_STEPS))
        health = jnp.where(_is_done(values, now) | jnp.isnan(health), health, unfinished)
        fastest = jnp.zeros(()) if now.fastest is None else now.fastest
        effort = Effort(jnp.where(stalled := now.steps == jnp.inf, 1.0, now.steps), now.pace, fastest, smoothness)
        return [*probes, *map(jnp.asarray, effort), jnp.where(stalled, jnp.nan, health)]

    @functools.cached_property
    def _run(self) -> Integration:
        """Fences find the corners in time, wherever there is a graph."""
        run = self.integration
        if not isinstance(self.system, GraphSystem):
            return run
        return dataclasses.replace(run, timeline=dataclasses.replace(run.timeline, corners=()))

    @functools.cached_property
    def _rows(self) -> list[int]:
        """Those of z whose course is read, for a peak or at a save time."""
        run, system = self.integration, self.system
        rows = [system.rows[quantity] for quantity in run.maximised]
        for probe in run.series:
            if probe.kind == "integral":
                rows.append(system.states + run.integrands.index(probe.quantity))
            elif probe.kind == "final":
                is_one = isinstance(probe.quantity, Name) and probe.quantity.name in run.dynamics.states
                rows += [system.rows[probe.quantity]] if is_one else range(system.states)
        return sorted(set(rows))

    def _peaks_if_saved(self, run: Carry) -> list[Peak]:
        return run.peaks if any(probe.kind in ("max", "min", "argmax") for probe in self._run.series) else []

    def _pass_stop(self, values: Arrays, now: _Progress) -> _Progress:
        clock, y = self._run.timeline.pass_stop(self._run.dynamics, values, _clock(now), now.run.y)
        return _after_jump(now, clock, y)

    def _is_turning(self, values: Arrays, now: _Progress) -> jax.Array:
        return jnp.stack(self._run.timeline.turning(self._run.dynamics, values, _clock(now), now.run.y)).any()

    def _turn(self, values: Arrays, now: _Progress) -> _Progress:
        """If that makes another trigger turn, the next step has no length."""
        now = _after_jump(now, *self._run.timeline.turn(self._run.dynamics, values, _clock(now), now.run.y))
        assert now.crossings is not None
        longest = jnp.where(self._is_turning(values, now), 0.0, now.crossings.longest)
        return now._replace(crossings=now.crossings._replace(longest=longest))

    def _attempt(self, values: Arrays, now: _Progress) -> tuple[Piece, Step, jax.Array]:
        """The method's step, and the time that it may not pass."""
        run, system, clock = now.run, self.system, now.run.clock
        y = jnp.concatenate([self._run.dynamics.join(run.y), stack(run.integrals)])
        arrived = jnp.zeros(0) if now.crossings is None else now.crossings.arrived
        piece = system.begin(now.t, y, values | (clock.current if clock else {}), arrived)
        stop = values["#end"] if clock is None else _least(clock.next_stop, values["#end"])
        longest = values["#longest"] if now.crossings is None else _least(now.crossings.longest, values["#longest"])
        scales = _scales(values, now.t)

        def fit(length: jax.Array) -> jax.Array:
            """A difference of two times, so that the clock loses nothing to rounding."""
            length = lax.stop_gradient(_least(jnp.where(length > scales.least, length, scales.least), longest))
            return _least(now.t + length, stop) - now.t

        weights = functools.cache(lambda: lax.stop_gradient(self._weights(values, piece)))
        read = np.isin(range(system.size), self._rows) | bool(system.smoothness.size)
        control = Control(values["#tolerance"], weights, now.proposal, fit, scales.span, read)
        return piece, self.method.step(system, piece, control), stop

    def _step(self, values: Arrays, now: _Progress) -> _Progress:
        piece, step, stop = self._attempt(values, now)
        system, scales = self.system, _scales(values, now.t)
        # No shorter step can be taken at a jump that is not located, nor where a root leaves 0.
        forced = ~step.accurate & (step.length < 1.5 * scales.least)
        end, wild = rarely(
            forced, lambda _: self._nudged(values, piece, step.length), (step.end[: system.carried], jnp.zeros(()))
        )
        cut = Cut(step.length, end, _columns(step.course, self._rows))
        crossings, stalls = now.crossings, wild > 0
        if crossings is not None:
            cut, crossings = cut_at_fence(system, piece, step.course, cut, crossings, scales)
        arrives, taken = cut.length >= stop - now.t, (step.accurate | forced) & ~stalls
        run = self._with_rows(now.run, cut.end)
        # A quantity may jump at a stop, and a step of no length lies inside that jump.
        run = run._replace(
            peaks=self._peaks(run.peaks, now.t, cut, taken & (cut.length > 2 * scales.least)),
            lowest=None if run.lowest is None else lowest_of(run.lowest, run.y),
        )
        # While steps grow quickly, they are finding their length, and say nothing of the dynamics.
        steady = step.accurate & (step.proposal < 1.1 * now.proposal) & (now.steps > 2)
        after = now._replace(
            run=run,
            t=jnp.where(arrives, stop, now.t + cut.length),
            pace=jnp.where(steady, _least(step.proposal, now.pace), now.pace),
            fastest=None if now.fastest is None else jnp.where(step.fastest > now.fastest, step.fastest, now.fastest),
            crossings=crossings,
            last=now.last and _Last(now.t, cut.length, cut.course, self._peaks_if_saved(now.run)),
        )
        return _chosen(taken, after, now)._replace(
            proposal=step.proposal, steps=jnp.where(stalls, jnp.inf, now.steps + 1)
        )

    def _weights(self, values: Arrays, piece: Piece) -> jax.Array:
        dynamics, system, sizes = self._run.dynamics, self.system, jnp.abs(piece.z)
        first = jnp.abs(dynamics.join(dynamics.gather(values)))
        least = jnp.where(first > 0, first, jnp.inf).min()
        first = jnp.pad(first, (0, system.size - system.states))
        floors = jnp.where(first > 0, first, jnp.where(least < jnp.inf, least, 1.0)) * values["#depth"]
        infected = np.pad(np.isin(dynamics.states, dynamics.infected), (0, system.size - system.states))
        floors = jnp.where(infected, jnp.where(infected, sizes, 0.0).sum() * values["#depth"], floors)
        floors += values["#tiny"] + jnp.pad(piece.fences[2], (system.first_fence, 0))
        # A difference of large terms cannot be followed more closely than their rounding.
        terms, span = self.system.cancelling(piece), values["#end"] - values["#start"]
        lasting = np.isin(range(system.size), range(system.states, system.carried))
        return sizes + floors + terms * jnp.where(lasting, span, 1.0) * (_NOISE * values["#eps"] / values["#tolerance"])

    def _nudged(self, values: Arrays, piece: Piece, length: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Euler's step, which looks at nothing beyond its start; and 1 if the states leap, as where they blow up."""
        system = self.system
        change = length * system.rates(piece, piece.t, piece.z)[: system.carried]
        size, moved = (jnp.abs(rows[: system.states]).sum() for rows in (piece.z, change))
        return piece.z[: system.carried] + change, jnp.where(moved <= jnp.sqrt(values["#eps"]) * (size + 1.0), 0.0, 1.0)

    def _with_rows(self, run: Carry, y: jax.Array) -> Carry:
        states = self.system.states
        return run._replace(y=self._run.dynamics.split(y[:states]), integrals=list(y[states:]))

    def _peaks(self, peaks: Sequence[Peak], t: jax.Array, cut: Cut, counts: jax.Array) -> list[Peak]:
        def track(peak: Peak, row: int) -> Peak:
            course, is_state = cut.course[:, self._rows.index(row)], row < self.system.states

            def refine(peak: Peak) -> Peak:
                value, s = polynomial.highest(course, peak.time is not None)
                return higher(peak, value, t + s * cut.length)

            if not is_state or self._run.timeline.has_clock:
                peak = higher(peak, jnp.where(counts, course[0], -jnp.inf), t)
            if not is_state:  # a state's own NaN lasts to the end, and shows in the health
                peak = peak._replace(value=jnp.where(jnp.isnan(course[0]), course[0], peak.value))
            turns = counts & polynomial.may_pass(course, peak.value) & polynomial.may_turn_down(course)
            end = cut.end[row] if is_state else course.sum()
            return higher(rarely(turns, refine, peak), jnp.where(counts, end, -jnp.inf), t + cut.length)

        return [track(peak, self.system.rows[q]) for peak, q in zip(peaks, self._run.maximised, strict=True)]


def _is_at_stop(now: _Progress) -> jax.Array:
    """A step comes before each stop, if only one of no length, so that the time has that stop's derivative."""
    return (now.t >= _clock(now).next_stop) & (now.steps > 0)


def _is_done(values: Arrays, now: _Progress) -> jax.Array:
    at_end = now.t >= values["#end"]
    return at_end if now.run.clock is None else at_end & ~_is_at_stop(now)


def _clock(now: _Progress) -> Clock:
    assert now.run.clock is not None
    return now.run.clock._replace(t=now.t)


def _after_jump(now: _Progress, clock: Clock, y: Arrays) -> _Progress:
    """The state or a surface may have moved, so any sliding must begin anew."""
    crossings = now.crossings and now.crossings._replace(arrived=jnp.zeros_like(now.crossings.arrived))
    return now._replace(run=now.run._replace(clock=clock, y=y), crossings=crossings)


def _scales(values: Arrays, t: jax.Array) -> Scales:
    span = values["#end"] - values["#start"]
    return Scales(
        values["#eps"], values["#tiny"], span, lax.stop_gradient(4 * values["#eps"] * jnp.abs(t) + 1e-30 * span)
    )


def _columns(course: jax.Array, rows: list[int]) -> jax.Array:
    return course if len(rows) == course.shape[1] else course[:, np.array(rows, int)]


def _least(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.where(a < b, a, b)


def _chosen(condition: jax.Array, new: _Progress, old: _Progress) -> _Progress:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), new, old)
