"""Bringing every contender to our error and to its own best setting, and then timing them in turns."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np

from benchmarks.measure import Effort, best_times, seconds
from benchmarks.peers import CONTENDERS, OURS, ours
from benchmarks.peers.common import Run, Setting
from benchmarks.problem import Problem
from benchmarks.reference import TOLERANCE, Reference
from benchmarks.results import describe
from benchmarks.workloads import Workload
from ensemble.model.tracing import UnsupportedError
from ensemble.solve.runner import available_cores

SLACK = 2  # an adaptive peer's error may be this many times ours
TUNING_SECONDS, LONGEST_BATCH = 0.04, 0.4
# Of a timed call. Only ours has a cost for each call, its checks, which a longer call spreads.
PEER_SECONDS, OUR_SECONDS = 0.12, 0.3


class Trial(NamedTuple):
    call: Callable[[], object]
    draws: int
    rate: float


@dataclass
class Entry:
    settings: list[Setting]  # all that were tried
    setting: Setting  # the fastest
    errors: list[float]  # of each output
    draws: int  # in each timed call
    rate: float = math.nan  # draws a second


@dataclass
class Standings:
    steps: int
    entries: dict[str, Entry] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)  # the reasons, by contender
    failed: dict[str, str] = field(default_factory=dict)


class Race:
    def __init__(self, workload: Workload, effort: Effort) -> None:
        self.problem, self.effort = Problem(workload), effort
        self.pool = self.problem.draws(effort.size(2**20, 256))
        dt = self.problem.study.time.dt or ours.evaluate(self.problem, self.pool[:, :4096], "auto").attrs["dt"]
        self.steps = math.ceil(self.problem.end / dt - 1e-9)
        with jax.enable_x64(True):
            self.reference = Reference(self.problem, effort.size(32, 4))

    def run(self, names: Sequence[str], steps: int | None = None) -> Standings:
        """The named contenders and ours, at the error that ours has with this many steps."""
        standings, calls = Standings(steps or self.steps), {}
        allowed = SLACK * max(*self.reference.errors(ours.build(self.problem, standings.steps)), 10 * TOLERANCE)
        with jax.enable_x64(True):
            for name in dict.fromkeys([OURS, *names]):
                try:
                    entry, run = self._prepare(name, standings.steps, allowed)
                except UnsupportedError as reason:
                    standings.skipped[name] = str(reason)
                except Exception as error:  # a peer's fault must not lose the others' results
                    if name == OURS:
                        raise
                    standings.failed[name] = describe(error)
                else:
                    standings.entries[name] = entry
                    calls[name] = functools.partial(run, self.pool[:, : entry.draws].copy())
            for name, shortest in best_times(calls, self.effort.repeats).items():
                standings.entries[name].rate = standings.entries[name].draws / shortest
        return standings

    def _prepare(self, name: str, steps: int, allowed: float) -> tuple[Entry, Run]:
        contender = CONTENDERS[name]
        if not contender.installed:
            raise UnsupportedError(f"{contender.needs} is not installed")
        settings = contender.settings(self.problem, steps, lambda run: self.reference.errors(run).max() <= allowed)
        runs: list[Run] = []
        calls: list[Trial] = []
        tried: list[Setting] = []
        for setting in self.effort.size(settings, settings[:1]):
            # A batch that takes this long is far past the cache and past any overhead, so it cannot be the best.
            if calls and setting.get("batch", 0) > LONGEST_BATCH * max(trial.rate for trial in calls):
                continue
            tried.append(setting)
            runs.append(contender.build(self.problem, setting))
            calls.append(self._trial(runs[-1], setting))
        times = best_times({index: trial.call for index, trial in enumerate(calls)}, 2 if len(calls) > 1 else 0)
        rates = [max(trial.rate, trial.draws / times[index]) for index, trial in enumerate(calls)]
        best, length = int(np.argmax(rates)), OUR_SECONDS if contender.module == "ours" else PEER_SECONDS
        count = max(calls[best].draws, self._count(rates[best] * length))
        return Entry(tried, tried[best], self.reference.errors(runs[best]).tolist(), count), runs[best]

    def _trial(self, run: Run, setting: Setting) -> Trial:
        """A warm call that is just long enough to time, and has a batch for each core."""
        count = self._count(setting.get("batch", 1) * available_cores())
        run(self.pool[:, :count])
        while True:
            call = functools.partial(run, self.pool[:, :count].copy())
            if (elapsed := seconds(call)) > TUNING_SECONDS or count == self.pool.shape[1]:
                return Trial(call, count, count / elapsed)
            count = self._count(count * min(1.1 * TUNING_SECONDS / elapsed, 64))

    def _count(self, least: float) -> int:
        """A power of two, so that no batch is part empty."""
        return min(1 << max(math.ceil(math.log2(least)), 0), self.pool.shape[1])
