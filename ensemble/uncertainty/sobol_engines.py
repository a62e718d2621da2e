"""Two ways through a Sobol study, with the same points and estimators: SALib, and the streaming sums."""

import warnings
from dataclasses import dataclass

import numpy as np

from ensemble.evaluation.evaluator import Evaluator
from ensemble.evaluation.failures import count_failures, should_stop
from ensemble.solve.runner import Runner, Tally, merge
from ensemble.uncertainty.factors import Factors
from ensemble.uncertainty.saltelli import SaltelliDesign, runs_per_point
from ensemble.uncertainty.sobol import CONSTANT, Indices, SobolChunks, indices_of, widest_interval

SALIB_DEFAULT_UP_TO = 2**14
SALIB_MAX_VALUES = 2**27  # in its design, its outputs or its bootstrap, all of which it holds at once
FIRST_CHECK = 256  # fewer points than this give intervals too unsure to stop on


@dataclass(frozen=True, eq=False)
class SobolOutcome:
    indices: Indices
    points: int  # base points that were run
    kept: int  # those without a failed run
    failures: Tally
    history: np.ndarray  # rows of (base points, widest interval, then ST of each output and group)


@dataclass(frozen=True, eq=False)
class SobolStudy:
    """With a `tolerance`, the base points double until no interval's half-width is larger, or `n` is reached."""

    evaluator: Evaluator
    factors: Factors
    n: int
    seed: int
    second_order: bool
    tolerance: float | None
    on_failure: str

    def streaming(self, runner: Runner) -> SobolOutcome:
        points = max(1, self.evaluator.chunk_draws // runs_per_point(self.factors, self.second_order))
        block = min(self.n, 1 << (points.bit_length() - 1), FIRST_CHECK if self.tolerance else self.n)
        design = SaltelliDesign.of(self.factors, self.second_order, self.n, block, self.seed)
        pilot = self.evaluator.on_host(self.factors.pilot())
        centre = np.median(pilot.columns()[:, pilot.status == 0], axis=1)

        def indices(tally: Tally) -> Indices:
            with np.errstate(all="ignore"):  # no point may be left when failures are dropped
                return indices_of(tally, centre, self.evaluator.backend.precision)

        def until(done: int, tally: Tally) -> bool:
            if done.bit_count() > 1:
                return should_stop(tally, self.on_failure)
            row = self._history(done * block, indices(tally))
            tally["first_history"] = np.vstack([*tally.get("first_history", ()), row])
            return should_stop(tally, self.on_failure) or self._is_narrow(row)

        tally = runner.fold(SobolChunks(self.evaluator, design, centre), self.n // block, until)
        points = int(tally["runs"]) // runs_per_point(self.factors, self.second_order)
        return SobolOutcome(indices(tally), points, int(tally["moments"][0, 0, 0]), tally, tally["first_history"])

    def with_salib(self, runner: Runner) -> SobolOutcome:
        from SALib.sample import sobol

        names, rows = self.factors.names, runs_per_point(self.factors, self.second_order)
        unit = sobol.sample(self.factors.salib_problem, self.n, calc_second_order=self.second_order, seed=self.seed)
        if len(self.factors.groups) == 1 < len(names):  # SALib samples one group as none; its AB is B and its BA is A
            unit = unit.reshape(self.n, -1, len(names))[:, [0, -1, 0, -1] if self.second_order else [0, -1, -1]]
            unit = unit.reshape(-1, len(names))
        done, points = 0, min(self.n, FIRST_CHECK) if self.tolerance else self.n
        failures: Tally = {}
        parts, history = [], []
        while True:
            draws = self.factors.transform(unit[done * rows : points * rows].T)
            runs = self.evaluator.in_chunks(draws, runner)
            failures = merge(failures, count_failures(draws, runs.status))
            parts.append(runs.columns()[:, ~runs.status.reshape(-1, rows).any(axis=1).repeat(rows)])
            indices = self._analyse(y := np.concatenate(parts, axis=1))
            history.append(self._history(points, indices))
            if points == self.n or self._is_narrow(history[-1]) or (failures["failed"] and self.on_failure != "drop"):
                return SobolOutcome(indices, points, y.shape[1] // rows, failures, np.array(history))
            done, points = points, 2 * points

    def _analyse(self, y: np.ndarray) -> Indices:
        from SALib.analyze import sobol

        size, rows = len(self.factors.groups), runs_per_point(self.factors, self.second_order)
        pairs = np.triu_indices(size, 1)
        shapes = {"S1": size, "ST": size} | ({"S2": len(pairs[0])} if self.second_order and size > 1 else {})
        indices = {
            name + end: np.full((len(y), shape), np.nan) for name, shape in shapes.items() for end in ("", "_conf")
        }
        for quantity, values in enumerate(y):
            ends = np.r_[values[::rows], values[rows - 1 :: rows]]
            if not len(ends) or ends.std() <= CONSTANT[self.evaluator.backend.precision] * abs(ends.mean()):
                continue
            with warnings.catch_warnings(action="ignore"):
                # SALib's analyser takes a seed of 0 for no seed at all.
                found = sobol.analyze(
                    self.factors.salib_problem, values, calc_second_order=self.second_order, seed=self.seed + 1
                )
            for name, array in indices.items():
                array[quantity] = found[name][pairs] if name.startswith("S2") else found[name]
        return indices

    def _history(self, points: int, indices: Indices) -> np.ndarray:
        return np.r_[points, widest_interval(indices), indices["ST"][: len(self.evaluator.plan.formulas)].ravel()]

    def _is_narrow(self, row: np.ndarray) -> bool:
        # A width of 0 means that nothing has varied yet, which more points may change.
        return self.tolerance is not None and row[0] >= FIRST_CHECK and 0 < row[1] <= self.tolerance
