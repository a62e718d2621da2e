"""Bringing every contender to one error and to its own best setting, and then timing them in turns."""

import functools
import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax

from benchmarks.measure import Effort, best_times, seconds
from benchmarks.peers import CONTENDERS, OURS, Contender, ours
from benchmarks.peers.common import Goal, Run, Setting
from benchmarks.problem import Problem
from benchmarks.reference import TOLERANCE, Reference
from benchmarks.results import describe
from benchmarks.workloads import ERROR, Workload
from ensemble.model.graph.tracing import UnsupportedError
from ensemble.solve.runner import available_cores

SLACK = 2  # an adaptive peer's error may be this many times the goal; ours may not exceed it
TUNING_SECONDS, LONGEST_BATCH = 0.03, 0.4
# Of a timed call. Only ours has a cost for each call, its checks and pilot runs, which a longer call spreads.
PEER_SECONDS, OUR_SECONDS = 0.12, 0.3
_PROBE_DRAWS = 4096  # in our calls that are not timed; the pilots are picked from them


class Trial(NamedTuple):
    setting: Setting
    run: Run
    draws: int
    rate: float


@dataclass
class Entry:
    settings: list[Setting]  # all that were tried
    setting: Setting  # the fastest
    errors: list[float]  # of each output
    draws: int  # in each timed call
    chosen: Setting  # what ours reports of its own choices
    preparing: float  # seconds of compiling and tuning
    rate: float = math.nan  # draws a second


@dataclass
class Standings:
    goal: Goal
    entries: dict[str, Entry] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)  # the reasons, by contender
    failed: dict[str, str] = field(default_factory=dict)


class Race:
    def __init__(self, workload: Workload, effort: Effort, tolerance: float = TOLERANCE) -> None:
        self.problem, self.effort = Problem(workload), effort
        self.pool = self.problem.draws(effort.size(2**21, 256))
        with jax.enable_x64(True):
            self.reference = Reference(self.problem, effort.size(32, 4), tolerance)

    @functools.cached_property
    def goal(self) -> Goal:
        problem = self.problem
        if not problem.workload.suits_rk4:
            return Goal(ERROR)
        dt = problem.study.time.dt or ours.evaluate(problem, self.pool[:, :_PROBE_DRAWS], "rk4").attrs["dt"]
        steps = math.ceil(problem.end / dt - 1e-9)
        return Goal(max(*self.reference.errors(ours.build(problem, method="rk4", steps=steps)), 10 * TOLERANCE), steps)

    def run(self, names: Sequence[str]) -> Standings:
        """The named contenders and ours, at the workload's error."""
        rivals = [OURS, *(CONTENDERS[name].against for name in names), *names]
        standings = self._timed(self.goal, {name: self.goal_for(CONTENDERS[name]) for name in rivals})
        if OURS not in standings.entries:
            raise RuntimeError((standings.skipped | standings.failed)[OURS])
        return standings

    def run_at(self, names: Sequence[str], tolerance: float, tuned: Standings | None = None) -> Standings:
        """The named contenders at one tolerance, whatever error that gives each. They keep their `tuned` batches."""
        batches = {name: entry.setting.get("batch") for name, entry in tuned.entries.items()} if tuned else {}
        return self._timed(Goal(tolerance), {name: Goal(tolerance, batch=batches.get(name)) for name in names})

    def goal_for(self, contender: Contender) -> Goal:
        draws = self.pool[:, :_PROBE_DRAWS] if contender.is_ours else None
        return self.goal._replace(
            error=self.goal.error * (1 if contender.is_ours else SLACK),
            error_of=lambda run: self.reference.errors(run, draws)[contender.judged].max(),
        )

    def _timed(self, goal: Goal, goals: Mapping[str, Goal]) -> Standings:
        standings, calls = Standings(goal), dict[str, Callable[[], object]]()
        with jax.enable_x64(True):
            for name, own_goal in goals.items():
                try:
                    entry, run = self._prepare(CONTENDERS[name], own_goal)
                except UnsupportedError as reason:
                    standings.skipped[name] = str(reason)
                except Exception as error:  # one's fault must not lose the others' results
                    standings.failed[name] = describe(error)
                else:
                    standings.entries[name] = entry
                    calls[name] = functools.partial(run, self.pool[:, : entry.draws].copy())
            for name, shortest in best_times(calls, self.effort.repeats).items():
                standings.entries[name].rate = standings.entries[name].draws / shortest
        return standings

    def _prepare(self, contender: Contender, goal: Goal) -> tuple[Entry, Run]:
        if not contender.installed:
            raise UnsupportedError(f"{contender.needs} is not installed")
        started, settings = time.perf_counter(), contender.settings(self.problem, goal)
        if contender.is_ours:
            return self._prepare_ours(settings[0], goal, started)
        settings, trials = [each for each in settings if goal.batch in (None, each.get("batch"))], list[Trial]()
        for setting in self.effort.size(settings, settings[:1]):
            batch = setting.get("batch", 1)
            # A batch that takes this long is far past the cache and past any overhead, so it cannot be the best.
            if not trials or batch <= LONGEST_BATCH * max(trial.rate for trial in trials):
                run = contender.build(self.problem, setting)
                trials.append(self._trial(setting, run, batch * available_cores(), TUNING_SECONDS))
        best = max(trials, key=lambda trial: trial.rate)
        draws, errors = self._count(max(best.draws, best.rate * PEER_SECONDS)), self.reference.errors(best.run).tolist()
        tried = [trial.setting for trial in trials]
        return Entry(tried, best.setting, errors, draws, {}, time.perf_counter() - started), best.run

    def _prepare_ours(self, setting: Setting, goal: Goal, started: float) -> tuple[Entry, Run]:
        """Its steps depend on the call's pilot draws, so its error is taken from the very call that is timed."""
        draws = self.pool[:, : self._filling(ours.build(self.problem, **setting))]
        while True:
            result = ours.evaluate(self.problem, draws, **setting)
            errors = self.reference.errors_of([result[name].data for name in self.problem.workload.outputs])
            if "rtol" not in setting or not goal.error_of or errors.max() <= goal.error:
                break
            setting = ours.tighter(setting)
        chosen = {key: result.attrs.get(key) for key in ("method", "steps", "backend")}
        entry = Entry([setting], setting, errors.tolist(), draws.shape[1], chosen, time.perf_counter() - started)
        return entry, ours.build(self.problem, **setting)

    def _filling(self, run: Run) -> int:
        """The number of draws that adds about `OUR_SECONDS` to what any call costs."""
        count = self._count(_PROBE_DRAWS)
        fixed, elapsed = (
            min(seconds(functools.partial(run, self.pool[:, :n])) for _ in range(2)) for n in (256, count)
        )
        while (wanted := self._count(0.7 * count * min(OUR_SECONDS / max(elapsed - fixed, elapsed / 8), 16))) > count:
            count, elapsed = wanted, seconds(functools.partial(run, self.pool[:, :wanted]))
        return count

    def _trial(self, setting: Setting, run: Run, least: float, length: float) -> Trial:
        """The first call, from `least` draws up, that takes about `length` seconds even when warm."""
        while True:
            count = self._count(least)
            call = functools.partial(run, self.pool[:, :count].copy())
            elapsed = min(seconds(call), seconds(call))
            if elapsed > 0.8 * length or count == self.pool.shape[1]:
                return Trial(setting, run, count, count / elapsed)
            least = count * min(length / elapsed, 64)

    def _count(self, least: float) -> int:
        """A power of two, so that no batch is part empty."""
        return min(1 << max(math.ceil(math.log2(least)), 0), self.pool.shape[1])
