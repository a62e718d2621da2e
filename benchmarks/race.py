"""Bringing every contender to our error and to its own best setting, and then timing them in turns."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax

from benchmarks.measure import Effort, best_times, seconds
from benchmarks.peers import CONTENDERS, OURS, ours
from benchmarks.peers.common import Run, Setting
from benchmarks.problem import Problem
from benchmarks.reference import TOLERANCE, Reference
from benchmarks.results import describe
from benchmarks.workloads import Workload
from ensemble.model.graph.tracing import UnsupportedError
from ensemble.solve.runner import available_cores

SLACK = 2  # an adaptive peer's error may be this many times ours
TUNING_SECONDS, LONGEST_BATCH = 0.05, 0.4
# Of a timed call. Only ours has a cost for each call, its checks, which a longer call spreads.
PEER_SECONDS, OUR_SECONDS = 0.12, 0.3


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
        contender, trials = CONTENDERS[name], list[Trial]()
        if not contender.installed:
            raise UnsupportedError(f"{contender.needs} is not installed")
        settings = contender.settings(self.problem, steps, lambda run: self.reference.errors(run).max() <= allowed)
        for setting in self.effort.size(settings, settings[:1]):
            batch = setting.get("batch", 1)
            # A batch that takes this long is far past the cache and past any overhead, so it cannot be the best.
            if not trials or batch <= LONGEST_BATCH * max(trial.rate for trial in trials):
                run = contender.build(self.problem, setting)
                trials.append(self._trial(setting, run, batch * available_cores(), TUNING_SECONDS))
        best = max(trials, key=lambda trial: trial.rate)
        length = OUR_SECONDS if contender.module == "ours" else PEER_SECONDS
        best = self._trial(best.setting, best.run, max(best.draws, best.rate * length), length)
        errors = self.reference.errors(best.run).tolist()
        return Entry([trial.setting for trial in trials], best.setting, errors, best.draws), best.run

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
