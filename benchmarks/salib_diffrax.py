"""The demo study as one would write it without `ensemble`: `python -m benchmarks.salib_diffrax N`."""

import json
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from SALib.analyze import sobol as analyse
from SALib.sample import sobol as sample

from benchmarks.equations import sveihr
from benchmarks.peers.common import in_batches
from benchmarks.peers.diffrax_steps import solve
from ensemble.arrays import Numeric

NOMINAL = {
    "beta": 0.6,
    "k": 0.005,
    "eta": 0.004,
    "epsilon": 0.2,
    "sigma": 0.2,
    "gamma": 0.07,
    "theta": 0.1,
    "gamma_h": 0.12,
}
FIXED = {"xi": 0.001, "mu": 4e-5, "N": 1e6}
OUTPUTS = ("peak", "attack_rate", "R0")
TOLERANCE, MAX_STEPS, BATCH = 2e-6, 128, 256


def outputs(draw: jax.Array) -> jax.Array:
    p = SimpleNamespace(**dict(zip(NOMINAL, draw, strict=True)), **FIXED)
    rates = sveihr(p, jnp)

    def field(t: Numeric, y: jax.Array) -> jax.Array:  # the last state counts onsets
        return jnp.stack([*rates(t, list(y[:6])), p.sigma * y[2]])

    initial = jnp.array([p.N - 100, 0, 0, 100, 0, 0, 0])
    peak, last, _ = solve(field, initial, 200.0, slice(3, 4), TOLERANCE, MAX_STEPS)
    susceptible = (p.eta + p.mu + p.epsilon * p.k) / (p.k + p.eta + p.mu)
    r0 = p.beta * susceptible * p.sigma / ((p.sigma + p.mu) * (p.gamma + p.theta + p.xi + p.mu))
    return jnp.stack([peak, last[6] / p.N, r0])


def main(n: int) -> None:
    names = list(NOMINAL)
    problem = {"num_vars": len(names), "names": names, "bounds": [[0.7 * x, 1.3 * x] for x in NOMINAL.values()]}
    draws = sample.sample(problem, n, calc_second_order=False, seed=0)
    values = in_batches(jax.jit(jax.vmap(outputs, in_axes=1, out_axes=1)), BATCH, threaded=True)(draws.T)
    if not np.isfinite(values).all():
        sys.exit("Some runs failed. Raise MAX_STEPS.")
    figure, found = Figure(figsize=(12, 4)), {}
    for output, row, axes in zip(OUTPUTS, values, figure.subplots(1, len(OUTPUTS)), strict=True):
        indices = analyse.analyze(problem, row, calc_second_order=False, seed=1)
        found[output] = {kind: dict(zip(names, indices[kind].tolist(), strict=True)) for kind in ("S1", "ST")}
        for kind in ("ST", "S1"):
            axes.barh(names, indices[kind], xerr=indices[f"{kind}_conf"])
    (folder := Path("out")).mkdir()
    figure.savefig(folder / "sobol.png")
    (folder / "summary.json").write_text(json.dumps({"sobol": found}))


if __name__ == "__main__":
    main(int(sys.argv[1]))
