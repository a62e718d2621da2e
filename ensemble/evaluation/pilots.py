"""The pilot draws, on which ways of stepping are tried and compared."""

import functools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple, NoReturn

import numpy as np

from ensemble.errors import RunError
from ensemble.evaluation.evaluator import Evaluator, Runs
from ensemble.evaluation.failures import count_failures, failure_report
from ensemble.evaluation.request import Request
from ensemble.evaluation.stepping import Stepping
from ensemble.model.dynamics import Arrays
from ensemble.model.expressions.tree import Name, walk
from ensemble.model.structure import structure
from ensemble.solve.adaptive import Effort

USELESS_ERROR = 1e-2
CONVERGES_SLOWLY = (
    "the model may be chaotic, or the output may jump, be the time of a flat peak, or be zero but for rounding. "
    "Change the output or time.end, or raise time.rtol."
)


class Trial(NamedTuple):
    runs: Runs
    results: np.ndarray  # as the program gave them

    @property
    def effort(self) -> Effort:
        """Of draws that took their own steps."""
        return Effort(*self.results[-1 - len(Effort._fields) : -1])


class Error(NamedTuple):
    """The largest change in anything, relative to its largest size. Infinite if a run failed."""

    size: float
    of: str


@dataclass(frozen=True)
class Settled:
    """A way to step that has been tried on the pilots."""

    evaluator: Evaluator
    request: Request  # that gives it again, and checks it on other pilots
    dt: float | None  # RK4's: the one in use, or else one that would do
    steps: float  # the mean for a pilot draw
    error: float
    description: str  # for a paper's methods, to follow "The equations were integrated"
    warnings: tuple[str, ...] = ()
    late: tuple[str, ...] = ()  # warnings of interventions that start after the end

    def warned(self, *warnings: str) -> "Settled":
        return replace(self, warnings=(*self.warnings, *warnings))


class Pilots:
    """They run in float64. Those that fail however they are stepped are set aside, for the study to report."""

    def __init__(self, evaluator: Evaluator, draws: Arrays) -> None:
        self.evaluator, self.draws = evaluator, draws
        self.exact = replace(evaluator, backend=evaluator.backend.in_float64)
        self.ignored: set[str] = set()

    @functools.cached_property
    def timed(self) -> bool:
        """Whether something could happen between the steps that no state gives notice of."""
        plan = self.evaluator.plan
        quantities = [node for probe in plan.program.probes for node in walk(probe.quantity)]
        return structure(plan.scenario.dynamics).depends_on_time or Name("t") in quantities

    def run(self, *steppings: Stepping) -> Trial:
        with self.exact.backend.placed(0):
            runs, results = self.exact.by(*steppings).with_results(self.draws)
        return Trial(runs, np.asarray(results))

    def set_aside(self, failed: np.ndarray, *steppings: Stepping) -> None:
        if failed.all():
            self.give_up(failed, *steppings)
        self.draws = {name: row[~failed] for name, row in self.draws.items()}

    def give_up(self, failed: np.ndarray, *steppings: Stepping) -> NoReturn:
        report = failure_report(self.exact.by(*steppings), tuple(self.draws), count_failures(self.draws, failed))
        raise RunError(report.replace(" runs failed", " pilot runs failed", 1))

    def difference(self, rough: Runs, exact: Trial) -> Error:
        if rough.status.any() or exact.runs.status.any():
            return Error(math.inf, "the outcome")
        plan = self.evaluator.plan
        labels = [*(f"outputs.{name}" for name in plan.formulas), *(f"`{label}`" for label in plan.series)]
        changes = [
            Error(_largest(a - b) / max(_largest(b), 1e-300), label)
            for a, b, label in zip(_quantities(rough), _quantities(exact.runs), labels, strict=True)
        ]
        # Rounding error never converges, so an output that is nothing else says nothing about the step.
        noise = self._noise(exact) if any(change.size >= USELESS_ERROR for change in changes) else set()
        self.ignored |= {change.of for change in changes if change.size >= USELESS_ERROR} & noise
        return max((change for change in changes if change.of not in self.ignored), default=Error(0.0, ""))

    def _noise(self, trial: Trial) -> set[str]:
        """The outputs, such as `final(S + I + R) - N` or `max(S + I + R - N)`, that rounding alone could make."""
        plan, random = self.evaluator.plan, np.random.default_rng(0)
        with np.errstate(all="ignore"):
            values = plan.inputs(self.draws, np) | dict.fromkeys(plan.steady, 1.0)
            parts = trial.results[: len(plan.program.probes)]
            sizes = np.abs(parts) + plan.cancelling(values)[: len(parts)]
            jittered = parts + 1e-11 * sizes * random.normal(size=parts.shape)
            exact, moved = (plan.outputs(values, probes, np) for probes in (parts, jittered))
            series = zip(
                plan.series, trial.runs.series.swapaxes(0, 1), plan.cancelling(values)[len(parts) :], strict=True
            )
            noise = {f"`{label}`" for label, course, size in series if np.abs(course).max() < 1e-12 * np.max(size)}
        return noise | {
            f"outputs.{name}"
            for name in exact
            if np.max(np.abs(moved[name] - exact[name])) > 10 * np.max(np.abs(exact[name]))
        }


def judge(error: Error, rtol: float, finding: str, remedy: str) -> list[str]:
    """Stop if the error is useless, and warn if it misses `rtol`."""
    if error.size <= min(rtol, USELESS_ERROR):
        return []
    if error.size > USELESS_ERROR:
        raise RunError(f"The step is too inaccurate: {finding}. {remedy}")
    return [f"The step misses time.rtol = {rtol:g}: {finding}. {remedy}"]


def _largest(values: np.ndarray) -> float:
    """A NaN is a `first` that never came."""
    return float(np.nanmax(np.abs(values), initial=0.0))


def _quantities(runs: Runs) -> list[np.ndarray]:
    return [*runs.outputs, *runs.series.swapaxes(0, 1)]
