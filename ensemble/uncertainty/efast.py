"""The extended Fourier amplitude sensitivity test (Saltelli, Tarantola and Chan, 1999), with SALib's points and sums.

Each input has a curve of n runs, along which it swings quickly and all others slowly. The output's variance at the
input's frequency and its harmonics is the first-order index, and all but that at the slow frequencies is the total.

SALib holds every curve at once and bootstraps each a hundred times, which costs many times more than the runs.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ensemble.arrays import Namespace
from ensemble.evaluation.evaluator import Evaluator
from ensemble.evaluation.failures import count_failures
from ensemble.model.dynamics import Arrays
from ensemble.solve.runner import Runner, Tally, merge
from ensemble.uncertainty.factors import Factors
from ensemble.uncertainty.statistics import CONSTANT

KINDS = ("S1", "ST")


@dataclass(frozen=True, eq=False)
class FastDesign:
    factors: Factors
    n: int
    harmonics: int
    seed: int

    @property
    def frequency(self) -> int:
        """That of the curve's own input: the highest whose harmonics n points resolve."""
        return (self.n - 1) // (2 * self.harmonics)

    @property
    def fewest_points(self) -> int:
        """The smallest n at which no two of the slow inputs share a frequency."""
        return 4 * self.harmonics**2 * max(len(self.factors.names) - 1, 1) + 1

    def frequencies(self, curve: int) -> np.ndarray:
        slow = np.linspace(1, self.frequency // (2 * self.harmonics), len(self.factors.names) - 1).astype(int)
        return np.insert(slow, curve, self.frequency)

    def draws(self, curve: int, first: int, size: int, xp: Namespace = np) -> Arrays:
        phase = np.random.default_rng(self.seed).random(curve + 1)[-1]
        frequencies = self.frequencies(curve)[:, None]
        steps = xp.arange(min(size, self.n - first), dtype=float)
        turns = frequencies / self.n * steps + (frequencies * first % self.n / self.n + phase + 0.25)
        return self.factors.transform(2 * xp.abs(turns - xp.rint(turns)), xp)  # 1/2 + arcsin(sin(angle)) / π

    def indices(self, y: np.ndarray, precision: str) -> np.ndarray:
        """S1 and ST of a curve's own input, and the variance, from one output along the curve."""
        from scipy.fft import rfft  # unlike NumPy's it keeps its plan, which for a prime n is most of the work

        mean = y.mean()
        power = 2 * np.abs(rfft(y - mean)[1 : (self.n + 1) // 2] / self.n) ** 2
        if not (variance := power.sum()) > (CONSTANT[precision] * mean) ** 2:
            return np.array([np.nan, np.nan, np.nan if np.isnan(mean) else 0.0])
        own = power[self.frequency * np.arange(1, self.harmonics + 1) - 1].sum()
        return np.array([own / variance, 1 - power[: self.frequency // 2].sum() / variance, variance])

    def share_seen(self) -> dict[str, float]:
        """The S1 that each input would get if it were itself the output. Jumps and tails lie past the harmonics."""
        points = 64 * self.harmonics
        unit, seen = 1 - np.abs(2 * (np.arange(points) + 0.5) / points - 1), {}
        for name, distribution in self.factors.distributions.items():
            power = np.abs(np.fft.rfft(distribution.quantile(unit))[1:]) ** 2
            seen[name] = float(power[: self.harmonics].sum() / power.sum()) if power.any() else 1.0
        return seen


@dataclass(frozen=True, eq=False)
class FastChunks:
    """The work of one piece of a curve."""

    evaluator: Evaluator
    design: FastDesign
    curve: int

    def __call__(self, first: int) -> tuple[Tally, np.ndarray]:
        size = self.evaluator.chunk_draws
        return self.evaluator.backend.resident(
            first // size, min(size, self.design.n - first), partial(self._run, first)
        )

    def _run(self, first: int, xp: Namespace) -> tuple[Tally, np.ndarray]:
        runs = self.evaluator(draws := self.design.draws(self.curve, first, self.evaluator.chunk_draws, xp))
        return count_failures(draws, runs.status), np.asarray(runs.outputs)


def fast_indices(evaluator: Evaluator, design: FastDesign, runner: Runner) -> tuple[np.ndarray, Tally]:
    """`FastDesign.indices` over (kind, output, input), and the counts of runs. It stops after a curve that fails."""
    size, firsts = len(design.factors.names), range(0, design.n, evaluator.chunk_draws)
    found, y = np.full((3, evaluator.width, size), np.nan), np.empty((evaluator.width, design.n))
    tally: Tally = {}
    for curve in range(size):
        pieces = runner.map(FastChunks(evaluator, design, curve), firsts, len(firsts))
        for (counts, outputs), first in zip(pieces, firsts, strict=True):
            tally, y[:, first : first + outputs.shape[1]] = merge(tally, counts), outputs
        if tally["failed"]:
            break
        tally = merge(tally, {"undefined": np.isnan(y).sum(axis=1)})
        found[..., curve] = np.transpose([design.indices(row, evaluator.backend.precision) for row in y])
    return found, tally
