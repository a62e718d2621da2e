"""Sobol indices from running sums, with SALib's estimators (Saltelli et al., 2010; second order: Saltelli, 2002).

Inputs must be independent. With outputs centred on their mean μ, and V the variance of A and B together:

    S1 = mean(B (AB − A)) / V        ST = mean((AB − A)²) / 2V        S2_jk = mean(BA_j AB_k − A B) / V − S1_j − S1_k

μ is known only at the end, so sums are taken about a guess c, and each numerator is kept as u − (μ − c) w. The
intervals come from the delta method on the same sums. They are as wide as SALib's bootstrap, and like it they treat
the points as independent, which overstates the error of a Sobol sequence.
"""

from dataclasses import dataclass

import numpy as np

from ensemble.arrays import Array, Namespace
from ensemble.evaluation.evaluator import Evaluator
from ensemble.evaluation.failures import count_failures
from ensemble.solve.runner import Tally
from ensemble.uncertainty.saltelli import SaltelliDesign
from ensemble.uncertainty.statistics import Z95

# An output whose standard deviation is below this share of its size varies by rounding error alone.
CONSTANT = {"float64": 1e-12, "float32": 1e-6}

# By name (S1, S1_conf, ST, ST_conf, S2, S2_conf): an array over quantities and groups, or pairs of groups j < k.
Indices = dict[str, np.ndarray]


def tally_design(y: Array, groups: int, xp: Namespace = np) -> Tally:
    """The sums for centred outputs `y`, of shape (quantity, run of a point, base point)."""
    a, b, ab = y[:, :1], y[:, -1:], y[:, 1 : groups + 1]
    change = ab - a
    shared = xp.concatenate([xp.ones_like(a), (a + b) / 2, (a * a + b * b) / 2], axis=1)

    def sums(u: Array, w: "Array | None" = None) -> Array:
        """For each index: u and w against 1 and the two moments, and then u², u w and w²."""
        moments = shared.swapaxes(1, 2)
        of_u, uu = u @ moments, xp.einsum("qgn,qgn->qg", u, u)[..., None]
        if w is None:
            return xp.concatenate([of_u, 0 * of_u, uu, 0 * uu, 0 * uu], axis=-1)
        uw, ww = (xp.einsum("qgn,qgn->qg", x, w)[..., None] for x in (u, w))
        return xp.concatenate([of_u, w @ moments, uu, uw, ww], axis=-1)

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
    """The indices so far, NaN for a quantity that is constant. `centre` is what was subtracted from each quantity."""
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
        numerator = sums[..., :3] - shift[..., None] * sums[..., 3:6]
        squared = sums[..., 6] - 2 * shift * sums[..., 7] + shift**2 * sums[..., 8]
        indices[name] = index = numerator[..., 0] / variance
        spread = squared - 2 * index * np.einsum("qgi,qi->qg", numerator, weights) + index**2 * weight_squared
        indices[f"{name}_conf"] = Z95 * np.sqrt(np.maximum(spread, 0) / count) / variance
    return indices


def widest_interval(indices: Indices) -> float:
    """The largest half-width of any interval."""
    return max(float(np.nanmax(values, initial=0.0)) for name, values in indices.items() if name.endswith("_conf"))


@dataclass(frozen=True, eq=False)
class SobolChunks:
    """The work of one chunk. A base point with a failed run is left out whole."""

    evaluator: Evaluator
    design: SaltelliDesign
    centre: np.ndarray

    def __call__(self, chunk: int) -> Tally:
        xp, block = self.evaluator.backend.xp, self.design.block
        with self.evaluator.backend.placed(chunk):
            draws = self.design.draws(chunk, xp)
            runs = self.evaluator(draws)
            tally = count_failures(draws, runs.status)
            y = (runs.columns(xp) - self.centre[:, None]).reshape(len(self.centre), -1, block)
            if tally["failed"]:
                y = y[..., ~runs.status.reshape(-1, block).any(axis=0)]
            return tally | tally_design(y, len(self.design.factors.groups), xp)
