"""Sobol indices from running sums, with SALib's estimators (Saltelli et al., 2010; second order: Saltelli, 2002).

Inputs must be independent. With outputs centred on their mean μ, and V the variance of A and B together:

    S1 = mean(B (AB − A)) / V        ST = mean((AB − A)²) / 2V        S2_jk = mean(BA_j AB_k − A B) / V − S1_j − S1_k

μ is known only at the end, so sums are taken about a guess c, and each numerator is kept as u − (μ − c) w.

Without replicates, the intervals come from the delta method on a few more sums. They are as wide as SALib's bootstrap,
and like it they treat the points as independent, which overstates the error of a Sobol sequence.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ensemble.arrays import Array, Namespace
from ensemble.evaluation.evaluator import Evaluator
from ensemble.solve.runner import Tally
from ensemble.uncertainty.refinement import run_points
from ensemble.uncertainty.replicates import Indices, labelled
from ensemble.uncertainty.saltelli import SaltelliDesign, runs_per_point
from ensemble.uncertainty.statistics import CONSTANT, Z95


def tally_design(y: Array, groups: int, for_intervals: bool, xp: Namespace = np) -> Tally:
    """The sums for centred outputs `y`, of shape (quantity, run of a point, base point)."""
    a, b, ab = y[:, :1], y[:, -1:], y[:, 1 : groups + 1]
    change = ab - a
    shared = xp.concatenate([xp.ones_like(a), (a + b) / 2, (a * a + b * b) / 2], axis=1)

    def sums(u: Array, w: "Array | None" = None) -> Array:
        """For each index: u and w. For intervals: both against 1 and the two moments, and then u², u w and w²."""
        moments = shared.swapaxes(1, 2)
        of_u = u @ moments if for_intervals else u.sum(axis=-1, keepdims=True)
        of_w = 0 * of_u if w is None else w @ moments if for_intervals else w.sum(axis=-1, keepdims=True)
        if not for_intervals:
            return xp.concatenate([of_u, of_w], axis=-1)
        uu = xp.einsum("qgn,qgn->qg", u, u)[..., None]
        uw, ww = (0 * uu if w is None else xp.einsum("qgn,qgn->qg", x, w)[..., None] for x in (u, w))
        return xp.concatenate([of_u, of_w, uu, uw, ww], axis=-1)

    tally = {
        "total": y.sum(axis=(1, 2)) / y.shape[1],
        "moments": shared @ shared.swapaxes(1, 2),
        "S1": sums(b * change, change),
        "ST": sums(change * change / 2),
    }
    if y.shape[1] > groups + 2 and groups > 1:
        pairs = []
        for j in range(groups - 1):
            ba, both = y[:, groups + 1 + j, None], change[:, j, None] + change[:, j + 1 :]
            pairs.append(sums(ba * ab[:, j + 1 :] - a * b - b * both, ba + ab[:, j + 1 :] - a - b - both))
        tally["S2"] = xp.concatenate(pairs, axis=1)
    return {name: np.asarray(value) for name, value in tally.items()}


def indices_of(tally: Tally, centre: np.ndarray, precision: str) -> Indices:
    """The indices so far, with intervals if the tally has their sums. S2 is over the pairs of groups j < k.

    They are NaN for a quantity that is constant. `centre` is what was subtracted from each quantity.
    """
    count = tally["moments"][0, 0, 0]
    moments, shift = tally["moments"] / count, (tally["total"] / count)[:, None]
    mean = moments[:, 0, 1]
    variance = moments[:, 0, 2] - mean**2
    variance = np.where(variance > (CONSTANT[precision] * (centre + mean)) ** 2, variance, np.nan)[:, None]
    # A point's contribution to V, as a combination of 1 and the two moments.
    weights = np.stack([mean**2, -2 * mean, np.ones_like(mean)], axis=1)
    weight_squared = np.einsum("qi,qij,qj->q", weights, moments, weights)[:, None]
    indices: Indices = {}
    for name in (name for name in ("S1", "ST", "S2") if name in tally):
        sums = tally[name] / count
        if sums.shape[-1] == 2:
            indices[name] = (sums[..., 0] - shift * sums[..., 1]) / variance
            continue
        numerator = sums[..., :3] - shift[..., None] * sums[..., 3:6]
        squared = sums[..., 6] - 2 * shift * sums[..., 7] + shift**2 * sums[..., 8]
        indices[name] = index = numerator[..., 0] / variance
        spread = squared - 2 * index * np.einsum("qgi,qi->qg", numerator, weights) + index**2 * weight_squared
        indices[f"{name}_conf"] = Z95 * np.sqrt(np.maximum(spread, 0) / count) / variance
    return indices


@dataclass(frozen=True, eq=False)
class SobolChunks:
    """The work of one chunk. Several `designs` are replicates, which take turns."""

    evaluator: Evaluator
    designs: Sequence[SaltelliDesign]
    centre: np.ndarray

    def __call__(self, chunk: int) -> Tally:
        runs = self.designs[0].block * runs_per_point(self.designs[0].factors, self.designs[0].second_order)
        return self.evaluator.backend.resident(chunk, runs, partial(self._tally, chunk))

    def _tally(self, chunk: int, xp: Namespace) -> Tally:
        (number, replicate), is_alone = divmod(chunk, len(self.designs)), len(self.designs) == 1
        design = self.designs[replicate]
        tally, y, _ = run_points(self.evaluator, design.draws(number, xp), design.block)
        centred = y - self.centre[:, None, None]
        sums = tally_design(centred, len(design.factors.groups), is_alone, y.__array_namespace__())
        return tally | (sums if is_alone else labelled(sums, replicate))
