"""R0 where `time.period` is given: one period of the linearised model is an ordinary run, interventions and all."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ensemble.analysis.conservation import counters, infected_mask
from ensemble.analysis.r0.audit import PeriodicAudit, by_draw
from ensemble.analysis.r0.disease_free import require_infection
from ensemble.analysis.r0.floquet import Passage, periodic_states, thresholds
from ensemble.analysis.r0.reproduction import next_generation, search_start
from ensemble.errors import InputError
from ensemble.evaluation.evaluator import Evaluator
from ensemble.evaluation.plan import Plan
from ensemble.evaluation.stepping import OwnSteps
from ensemble.model.dynamics import TRACE_OF_INFECTION, Arrays, Dynamics, Flow, Values
from ensemble.model.expressions.tree import Call, Name, Number, call
from ensemble.model.policy import Intervention, Move
from ensemble.model.scenario import Scenario
from ensemble.solve.backends.backend import Backend
from ensemble.solve.methods import method_for
from ensemble.solve.program import Grid
from ensemble.solve.status import Status, classify

_FACTOR, _GAINS, _LOSSES = "periodic_factor_", "#gains", "#losses"
_TOLERANCE = 1e-11
_FEWEST_STEPS, _CLOSE_STEPS = 32, 2618  # the second where the first would step over a brief, smooth pulse
_SEED = 1e-18  # of the population: so few infected that no trigger or move lets the uninfected notice them
_PAST_THE_EDGE = 1e-9  # of the period, so that rounding cannot put a pulse at both of its ends, or at neither
_STEP = 1e-4  # of a difference, as a share of the value
_MOST_NUMBERS = 2**22  # in the lanes that run at once

_Entry = TypeVar("_Entry", Intervention, Move)


@dataclass(frozen=True)
class Linearised:
    """A model's function, in which the uninfected see no infection and the infected follow w' = (factor·F − V)w.

    The growth of their sum is taken out of w, which would overflow, and two flows that move nobody measure it.
    """

    dynamics: Dynamics

    def __call__(self, t: jax.Array, y: Values, p: Values) -> Arrays:
        dynamics, params = self.dynamics, {name: p[name] for name in self.dynamics.params}
        w = {block: y[block] for block in dynamics.blocks if dynamics.is_infected(block)}
        free = {block: y[block] for block in dynamics.blocks}
        free |= {block: jnp.full_like(y[block], TRACE_OF_INFECTION) for block in w}

        def rates(infected: Arrays) -> list[Arrays]:
            both = [form(t, free | infected, params) for form in (dynamics.new_infections, dynamics.derivatives)]
            return [{block: part.get(block, 0.0) + jnp.zeros_like(w[block]) for block in w} for part in both]

        new, whole = jax.jvp(rates, ({block: free[block] for block in w},), (w,))[1]
        gains = {block: p[_FACTOR] * new[block] for block in w}
        losses = {block: new[block] - whole[block] for block in w}
        size, gained, lost = (sum(part.sum() for part in parts.values()) for parts in (w, gains, losses))
        gained, lost = gained / (size + 1e-200), lost / (size + 1e-200)
        terms = dynamics.terms(t, free, params)  # flows keep their names, which a trigger may use
        flows = {f"#flow {name}" if name in w else name: term for name, term in terms.items() if isinstance(term, Flow)}
        own = {name: term for name, term in terms.items() if not isinstance(term, Flow)}
        own |= {block: own.get(block, 0.0) + gains[block] - losses[block] - (gained - lost) * w[block] for block in w}
        share = 1 / (len(dynamics.groups) or 1)  # a flow's name means its sum over the groups
        return flows | own | {_GAINS: Flow(None, None, share * gained), _LOSSES: Flow(None, None, share * lost)}


@dataclass(frozen=True, eq=False)
class Periods:
    """Runs of one period, for `count` draws. `values` are all their inputs."""

    scenario: Scenario
    evaluator: Evaluator
    values: Arrays
    count: int

    @classmethod
    def of(cls, scenario: Scenario, backend: Backend, draws: Arrays, shifts: Arrays | None = None) -> "Periods":
        """`shifts` are those of `Scenario.resolve`."""
        evaluator = _evaluator(scenario, tuple(draws), backend.in_float64)
        values = evaluator.plan.inputs({name: np.asarray(row) for name, row in draws.items()}, np, shifts)
        return cls(scenario, evaluator, values, max(map(np.size, values.values())))

    def numbers(self) -> np.ndarray:
        """R0 for each draw, NaN where there is none. `periodic_r0` says why."""
        size = max(1, _MOST_NUMBERS // len(self._states) ** 2)
        parts = [self._only(np.arange(first, min(first + size, self.count))) for first in range(0, self.count, size)]
        return np.concatenate([part.thresholds(part.disease_free()) for part in parts])

    def audits(self) -> list[PeriodicAudit | None]:
        """One for each draw, with the disease-free state as the period begins; None where there is none."""
        free, x = self.disease_free(), np.zeros((self.count, len(self._states)))
        x[:, ~self._sick] = np.where(free < 1e-9 * self._population[:, None], 0.0, free)
        values = by_draw({name: self.values[name] for name in self.scenario.definitions}, self.count)
        numbers = zip(self.thresholds(free), self.thresholds(self.initial()), self.repeats(), strict=True)
        return [
            PeriodicAudit(self.scenario, own, state, R0=radius, initial_number=initial, repeats=repeats)
            if np.isfinite(row).any() or not row.size
            else None
            for own, state, row, (radius, initial, repeats) in zip(
                values, by_draw(dict(zip(self._states, x.T, strict=True)), self.count), free, numbers, strict=True
            )
        ]

    def initial(self) -> np.ndarray:
        """Over (draw, uninfected state): where the search for the disease-free solution starts."""
        start = search_start(self.scenario, self.values, np)
        return np.array([np.broadcast_to(start[state], self.count) for state in self._states], float).T[:, ~self._sick]

    def disease_free(self) -> np.ndarray:
        return periodic_states(self, self.initial(), self._counts, self._sick.sum())

    def thresholds(self, free: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return thresholds(self, np.where(self._counts & np.isnan(free), 0.0, free), self._sick.sum())

    def repeats(self) -> np.ndarray:
        """Whether each draw's next period is like this one, in its first part and as a whole."""
        first, last = self.evaluator.grid.edges[[0, -1]]
        alike = np.ones(self.count, bool)
        for length in np.array([0.382, 1]) * (last - first):
            alike &= self._between(first, first + length).is_like(self._between(last, last + length))
        return alike

    def is_like(self, other: "Periods") -> np.ndarray:
        """Whether each draw ends alike in both, from a start that is apart from any rest, so that every rate counts."""
        free = self.initial() + self._population[:, None] * np.linspace(0.01, 0.02, (~self._sick).sum())
        start = np.arange(self.count), free, np.ones((self.count, self._sick.sum())), np.ones(self.count)
        ends = [np.column_stack(periods(*start)) for periods in (self, other)]
        return np.isclose(ends[0], ends[1], rtol=1e-7, atol=1e-9, equal_nan=True).all(axis=1)

    def __call__(self, draws: np.ndarray, free: np.ndarray, infected: np.ndarray, factor: np.ndarray) -> Passage:
        seed, x = _SEED * self._population[draws, None], np.empty((len(draws), len(self._states)))
        x[:, ~self._sick], x[:, self._sick] = free, seed * infected
        values = self._only(draws).values | dict(zip(self._states, x.T, strict=True)) | {_FACTOR: factor}
        with self.evaluator.backend.placed(0):
            results = np.asarray(self.evaluator.integrate(values)[0])
        gains, losses, end = results[0], results[1], results[2 : 2 + len(self._states)].T
        finished = np.isin(classify(results[-1], np.array(True), "float64", np), (Status.OK, Status.NEGATIVE))
        imported = end[:, self._sick].sum(axis=1) > 1e3 * seed[:, 0] * self._sick.sum()
        sound = np.where(finished & ~imported & (end >= -1e-9 * self._population[draws, None]).all(axis=1), 1, np.nan)
        end = end * sound[:, None]
        return Passage(end[:, ~self._sick], end[:, self._sick] / seed, sound * (gains - losses), sound * gains)

    @property
    def backend_used(self) -> str:
        run, lanes = self.evaluator, dict.fromkeys((*self._states, _FACTOR), np.ones(1))
        settings = run.stepping.settings(run.grid, run.backend.precision)
        return run.backend.used(run.stepping.program(run.plan.program), self.values | lanes | settings)

    @property
    def _states(self) -> tuple[str, ...]:
        return self.scenario.dynamics.states

    @functools.cached_property
    def _sick(self) -> np.ndarray:
        return infected_mask(self.scenario.dynamics)

    @property
    def _counts(self) -> np.ndarray:
        return counters(self.scenario.dynamics)[~self._sick]

    @functools.cached_property
    def _population(self) -> np.ndarray:
        return np.where((total := np.abs(self.initial()).sum(axis=1)) > 0, total, 1.0)

    def _only(self, draws: np.ndarray) -> "Periods":
        values = {name: value[draws] if np.ndim(value) else value for name, value in self.values.items()}
        return replace(self, values=values, count=len(draws))

    def _between(self, start: float, end: float) -> "Periods":
        return replace(self, evaluator=replace(self.evaluator, grid=Grid.regular(end, end - start, (), start)))


def nominal_r0(scenario: Scenario, backend: Backend) -> float:
    """Periodic or not, as the scenario says."""
    return (periodic_r0(scenario, backend) if scenario.period else next_generation(scenario, backend)).R0


def periodic_r0(scenario: Scenario, backend: Backend) -> PeriodicAudit:
    """At the nominal values, or an error that says why there is none."""
    (found,) = Periods.of(scenario, backend, {}).audits()
    if found is None:
        raise InputError(
            "time.period: no periodic disease-free solution was found: infection arrives from outside, or without it "
            "the population grows for ever or goes negative. Set imports to 0, and check births against deaths."
        )
    if np.isnan(found.R0):
        raise InputError(
            "model: no share of the new infections would just keep the infection going, so there is no periodic R0. "
            "Check that each infected state has a positive rate of leaving, and that no rate is 0/0."
        )
    return found


def periodic_slopes(scenario: Scenario, names: Sequence[str], backend: Backend) -> np.ndarray:
    """∂R0/∂name, by differences of second order. It is NaN for a value that sets the period, and so cannot change."""
    if not names:
        return np.zeros(0)
    nominal = scenario.nominal
    population = sum(abs(nominal[state]) for state in scenario.dynamics.states) or 1.0
    steps = _STEP * np.array([abs(nominal[n]) or (1e-4 if n in scenario.params else 1e-2 * population) for n in names])
    shifts = np.hstack([np.zeros((len(names), 1)), np.diag(steps), 2 * np.diag(steps)])  # up, since 0 may not fall
    periods = Periods.of(scenario, backend, {}, dict(zip(names, shifts, strict=True)))
    (radius, *moved), (repeats, *still_repeat) = periods.numbers(), periods.repeats()
    one, two = np.reshape(moved, (2, -1)) - radius
    change = np.where(np.abs(two) <= 1e-9 * radius, 0.0, 2 * one - 0.5 * two)
    return np.where(np.array(still_repeat[len(names) :], bool) | ~repeats, change / steps, np.nan)


def passes(entry: Intervention | Move) -> bool:
    """Whether it comes to an end for good, and so has no part in the periodic system."""
    if isinstance(entry, Intervention):
        return entry.end is not None and entry.every is None
    return entry.end is not None or (entry.every is None and entry.when is None)


def _begun(entry: _Entry, start: float) -> _Entry:
    """The same, as if it had begun before `start`. A repeat keeps its phase."""
    if entry.every is None:
        return replace(entry, start=Number(start))
    rounds = call("ceil", call("/", call("+", entry.start, Number(-start)), entry.every))
    back = call("neg", call("*", call("+", rounds, Number(1.0)), entry.every))
    return replace(entry, start=call("+", entry.start, back), end=entry.end and call("+", entry.end, back))


def _linearised(scenario: Scenario) -> Scenario:
    model = replace(
        scenario.model,
        function=Linearised(scenario.dynamics),
        params={**scenario.model.params, _FACTOR: 1.0},
        new_infections=None,
        events=[event for event in scenario.model.events if event.when],
    )
    return replace(
        scenario,
        model=model,
        definitions={**scenario.definitions, _FACTOR: Number(1.0)},
        params=(*scenario.params, _FACTOR),
        interventions=tuple(_begun(entry, scenario.start) for entry in scenario.interventions if not passes(entry)),
        moves=tuple(_begun(entry, scenario.start) for entry in scenario.moves if not passes(entry)),
    )


@functools.lru_cache(maxsize=64)
def _evaluator(scenario: Scenario, drawn: tuple[str, ...], backend: Backend) -> Evaluator:
    """Its tolerance is fixed, and tight: the root of a noisy growth is itself differenced."""
    model, period = scenario.model, scenario.period
    assert period
    require_infection(scenario.dynamics)
    forms = [*(call("integral", Name(flow)) for flow in (_GAINS, _LOSSES)), *map(_final, model.states)]
    plan = Plan.of(_linearised(scenario), {f"probe{index}": form for index, form in enumerate(forms)}, drawn)
    start = scenario.start + _PAST_THE_EDGE * period
    grid, values = Grid.regular(start + period, period, (), start), plan.inputs(_nominal_draw(scenario, drawn), np)

    def runs(fewest: int) -> Periods:
        explicit, stiff = (
            OwnSteps(method_for(name, _TOLERANCE), _TOLERANCE, period / fewest, depth=1e-4)
            for name in ("runge_kutta", "stiff")
        )
        return Periods(scenario, Evaluator(plan, grid, backend, explicit, (stiff,)), values, 1)

    usual, close = runs(_FEWEST_STEPS), runs(_CLOSE_STEPS)
    return (usual if usual.is_like(close)[0] else close).evaluator


def _nominal_draw(scenario: Scenario, drawn: tuple[str, ...]) -> Arrays:
    return {name: np.array([scenario.nominal[name]]) for name in drawn}


def _final(state: str) -> Call:
    return call("final", Name(state))
