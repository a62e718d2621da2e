"""The program that integrates one draw, and reduces its trajectory to a few numbers as it goes."""

import functools
from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp

from ensemble.arrays import Numeric
from ensemble.model.dynamics import Arrays, Dynamics
from ensemble.model.expressions.tree import Expression, Name, call
from ensemble.model.structure import structure
from ensemble.solve.branching import rarely
from ensemble.solve.methods.rk4 import cubic_peak, rk4_step
from ensemble.solve.stops import Listed
from ensemble.solve.timeline import Clock, Timeline, at_time


class Probe(NamedTuple):
    """One number about a quantity, for the run so far. An `at` or a `first` reads the timeline's mark `time`."""

    kind: Literal["final", "at", "first", "integral", "max", "min", "argmax"]
    quantity: Expression
    time: str = ""

    @property
    def maximised(self) -> Expression:
        return call("neg", self.quantity) if self.kind == "min" else self.quantity


class Peak(NamedTuple):
    value: jax.Array
    time: jax.Array | None  # None unless it is wanted


class Carry(NamedTuple):
    y: Arrays
    integrals: list[jax.Array]
    peaks: list[Peak]
    lowest: jax.Array | None  # of any state so far; None if states may be negative
    clock: Clock | None


@dataclass(frozen=True)
class Integration:
    """`finish` gives the `probes` and then the draw's health; `observe` gives the `series`.

    Health is NaN if a state is not finite, and otherwise the lowest state ever met as a share of the population.
    """

    dynamics: Dynamics
    inputs: tuple[str, ...]
    probes: tuple[Probe, ...]
    series: tuple[Probe, ...]
    timeline: Timeline

    def start(self, values: Arrays) -> Carry:
        y, zero, t = self.dynamics.gather(values), jnp.zeros(()), values["#start"]
        peaks = [Peak(zero - jnp.inf, t if timed else None) for timed in self.maximised.values()]
        clock = self.timeline.start(self.dynamics, values) if self.timeline.has_clock else None
        if clock is None:  # with a clock, the first step of any length looks at its own start
            peaks = [
                peak._replace(value=self.dynamics.measure(quantity, t, y, values))
                for peak, quantity in zip(peaks, self.maximised, strict=True)
            ]
        lowest = lowest_of(zero, y) if structure(self.dynamics).non_negative else None
        return Carry(y, [zero] * len(self.integrands), peaks, lowest, clock)

    def advance(self, values: Arrays, carry: Carry, t0: jax.Array, t1: jax.Array) -> tuple[Carry, jax.Array | None]:
        if (clock := carry.clock) is None:
            return self._step(values, carry, t0, t1), None
        stops = clock.next_stop <= t1
        until = jnp.where(stops, clock.next_stop, t1)
        carry = self._step(values | clock.current, carry, clock.t, until)
        clock, y = rarely(
            stops,
            lambda reached: self.timeline.pass_stop(self.dynamics, values, *reached),
            (clock._replace(t=until), carry.y),
        )
        # A step of no length follows a stop at `t1`, to carry its time's derivative. A table's times have none.
        if all(isinstance(stop, Listed) for stop in self.timeline.stops):
            stops &= (until < t1) | (clock.next_stop <= t1)
        return carry._replace(y=y, clock=clock), stops

    def observe(self, values: Arrays, carry: Carry, t: jax.Array) -> list[jax.Array]:
        return [self._read(probe, values, carry, t) for probe in self.series]

    def finish(self, values: Arrays, carry: Carry, t: jax.Array) -> list[jax.Array]:
        first, last = (
            sum(jnp.abs(block).sum() for block in y.values()) for y in (self.dynamics.gather(values), carry.y)
        )
        share = 0.0 if carry.lowest is None else carry.lowest / (first + last + 1e-30)
        health = jnp.where(jnp.isfinite(last), share, jnp.nan)
        return [*(self._read(probe, values, carry, t) for probe in self.probes), health]

    @functools.cached_property
    def integrands(self) -> list[Expression]:
        return list(dict.fromkeys(probe.quantity for probe in self.probes + self.series if probe.kind == "integral"))

    @functools.cached_property
    def maximised(self) -> dict[Expression, bool]:
        """The quantities whose peak is tracked, and whether its time is."""
        probes = [probe for probe in self.probes + self.series if probe.kind in ("max", "min", "argmax")]
        return {probe.maximised: probe._replace(kind="argmax") in probes for probe in probes}

    def _read(self, probe: Probe, values: Arrays, carry: Carry, t: jax.Array) -> jax.Array:
        if probe.kind == "final":
            return self._measure(values | (carry.clock.current if carry.clock else {}), probe.quantity, t, carry.y)
        if probe.kind in ("at", "first"):
            assert carry.clock is not None
            return carry.clock.marked[probe.time]
        if probe.kind == "integral":
            return carry.integrals[self.integrands.index(probe.quantity)]
        peak = carry.peaks[list(self.maximised).index(probe.maximised)]
        if probe.kind == "argmax":
            assert peak.time is not None
            return jnp.where(jnp.isnan(peak.value), jnp.nan, peak.time)
        return peak.value if probe.kind == "max" else -peak.value

    def _measure(self, p: Arrays, quantity: Expression, t: jax.Array, y: Arrays) -> jax.Array:
        return self.timeline.measure(self.dynamics, quantity, t, y, p)

    def _step(self, p: Arrays, carry: Carry, t0: jax.Array, t1: jax.Array) -> Carry:
        @jax.jit  # so that the model is traced once, not once for each stage
        def slope(t: jax.Array, state: tuple[Arrays, list[jax.Array]]) -> tuple[Arrays, list[jax.Array]]:
            y = state[0]
            rates = self.dynamics.derivatives(t, y, at_time(self.timeline.flowing, t, p))
            rates = {block: jnp.broadcast_to(jnp.asarray(rates[block], y[block].dtype), y[block].shape) for block in y}
            return rates, [self._measure(p, quantity, t, y) for quantity in self.integrands]

        h, (start, end) = t1 - t0, _just_inside(t0, t1) if self.timeline.corners else (t0, t1)
        (y, integrals), k1, k4 = rk4_step(slope, (carry.y, carry.integrals), h, (start, 0.5 * (start + end), end))

        def track(peak: Peak, quantity: Expression) -> Peak:
            def with_rate(t: jax.Array, state: Arrays, rates: Arrays) -> tuple[jax.Array, jax.Array]:
                measure = functools.partial(self._measure, p, quantity)
                return jax.jvp(measure, (t, state), (jnp.ones_like(t), rates))

            (x0, rate0), (x1, rough_rate1) = with_rate(start, carry.y, k1[0]), with_rate(end, y, k4[0])

            def refine(peak: Peak) -> Peak:
                rate1 = with_rate(end, y, slope(end, (y, integrals))[0])[1]
                top, share = cubic_peak(x0, x1, h * rate0, h * rate1)
                return higher(peak, top, t0 + share * h)

            if carry.clock is None:
                peak = higher(peak, x1, t1)
            else:  # a quantity may jump at a stop, and a step of no length lies inside that jump
                for x, t in ((x0, t0), (x1, t1)):
                    peak = higher(peak, jnp.where(h > 0, x, -jnp.inf), t)
            if not self.is_state(quantity):  # a state's own NaN lasts to the end, and shows in the health
                peak = peak._replace(value=jnp.where(jnp.isnan(x1), x1, peak.value))
            turns = (rate0 > 0) & (rough_rate1 <= 0)
            return rarely(turns if carry.clock is None else turns & (h > 0), refine, peak)

        peaks = [track(peak, quantity) for peak, quantity in zip(carry.peaks, self.maximised, strict=True)]
        return Carry(y, integrals, peaks, None if carry.lowest is None else lowest_of(carry.lowest, y), carry.clock)

    def is_state(self, quantity: Expression) -> bool:
        return isinstance(quantity, Name) and quantity.name in (*self.dynamics.blocks, *self.dynamics.states)


def higher(peak: Peak, value: jax.Array, time: Numeric) -> Peak:
    higher = value > peak.value
    return Peak(jnp.where(higher, value, peak.value), None if peak.time is None else jnp.where(higher, time, peak.time))


def lowest_of(lowest: jax.Array, y: Arrays) -> jax.Array:
    # A comparison and a choice make one instruction; jnp.minimum takes several, to pass on NaN.
    def lower(a: jax.Array, b: jax.Array) -> jax.Array:
        return jnp.where(a < b, a, b)

    if any(block.ndim for block in y.values()):
        return lower(functools.reduce(lower, y.values()).min(), lowest)
    return lower(functools.reduce(lower, y.values()), lowest)


def _just_inside(t0: jax.Array, t1: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The ends of a step, moved in by rounding error so that `t < 20` is the same in all its stages."""
    margin = 8 * float(jnp.finfo(t1.dtype).eps)
    start, end = t0 + margin * jnp.abs(t0) + 1e-30, t1 - margin * jnp.abs(t1)
    return start, jnp.where(end > start, end, start)
