"""The basin by simulation: each start is followed until an equilibrium captures it, it diverges, or time runs out."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ensemble.analysis.attraction.ellipsoid import Ellipsoid
from ensemble.analysis.attraction.system import Equations, System
from ensemble.model.dynamics import Arrays
from ensemble.solve.backends.backend import Backend
from ensemble.solve.methods.rk4 import rk4_step
from ensemble.solve.program import ONE_STEP
from ensemble.solve.runner import Tally

# A start's label. From 2 on it is an equilibrium, and the first of them is the one studied.
UNDECIDED, DIVERGED, REACHED = 0, 1, 2
MAX_STEPS = 2**17
CHUNK = 2**12
_FAR = 1e6  # times the box
_PILOT, _VOLUME_SAMPLES = 512, 2**16


class _Course(NamedTuple):
    x: Any
    rate: Any
    t: Any
    h: Any
    steps: Any
    label: Any


@dataclass(frozen=True)
class Destination:
    """A program that gives a start's label. Each start has its own step, and stops as soon as its fate is known.

    A step's error is estimated by the third-order formula that RK4's stages and the next slope make, and measured
    against the distance to the nearest equilibrium. A step that misses the tolerance is taken again, shorter.
    """

    equations: Equations
    targets: int
    has_matrices = True  # which the xla back end must know

    @property
    def inputs(self) -> tuple[str, ...]:
        size = len(self.equations.states)
        rows = [f"#{part} {k} {i}" for part in ("centre", "floor") for k in range(self.targets) for i in range(size)]
        roots = [f"#root {k} {i} {j}" for k in range(self.targets) for i in range(size) for j in range(i, size)]
        return (*self.equations.inputs, "#strictness", "#end", "#first", "#longest", "#far", *rows, *roots)

    def start(self, values: Arrays) -> _Course:
        x, zero = self.equations.state(values), jnp.zeros(())
        return _Course(x, self.equations(values, x), zero, values["#first"], zero, self._label(values, x))

    def advance(self, values: Arrays, now: _Course, t0: Any, t1: Any) -> tuple[_Course, Any]:
        going = (now.label == UNDECIDED) & (now.t < values["#end"]) & (now.steps < MAX_STEPS)
        h = jnp.minimum(now.h, values["#longest"])
        x, _, last = rk4_step(
            lambda is_first, x: now.rate if is_first else self.equations(values, x),
            now.x,
            h,
            (True, False, False),  # type: ignore[arg-type]
        )
        rate = self.equations(values, x)
        distances = [
            jnp.abs(now.x - self._row(values, "centre", k)) + self._row(values, "floor", k) for k in range(self.targets)
        ]
        error = jnp.sum(jnp.abs(last - rate) / functools.reduce(jnp.minimum, distances)) * h * values["#strictness"]
        taken = going & (error <= 1)
        growth = jnp.where(error < 1e3, 0.3 + 1.3 / (1 + 1.4 * error), 0.2)  # near 0.85·error^(−1/4), without the roots
        # Steps vanish where the solution blows up, or reaches states at which the rates are undefined.
        stuck = going & (h < 1e-15 * now.t + 1e-60 * values["#first"])
        return _Course(
            jnp.where(taken, x, now.x),
            jnp.where(taken, rate, now.rate),
            jnp.where(taken, now.t + h, now.t),
            jnp.where(going, h * growth, h),
            now.steps + going,
            jnp.where(stuck, float(DIVERGED), jnp.where(taken, self._label(values, x), now.label)),
        ), going

    def observe(self, values: Arrays, now: _Course, t: Any) -> list[Any]:
        return []

    def finish(self, values: Arrays, now: _Course, t: Any) -> list[Any]:
        return [now.label]

    def _row(self, values: Arrays, part: str, target: int) -> Any:
        return jnp.stack([values[f"#{part} {target} {i}"] for i in range(len(self.equations.states))])

    def _label(self, values: Arrays, x: Any) -> Any:
        label = jnp.where(jnp.abs(x).sum() < values["#far"], float(UNDECIDED), float(DIVERGED))
        upper = np.triu_indices(len(x))
        for k in range(self.targets):
            entries = jnp.stack([jnp.zeros(()), *(values[f"#root {k} {i} {j}"] for i, j in zip(*upper, strict=True))])
            places = np.zeros((len(x), len(x)), int)
            places[upper] = np.arange(1, len(entries))
            value = jnp.sum((entries[places] @ (x - self._row(values, "centre", k))) ** 2)
            label = jnp.where(value < 1, float(REACHED + k), label)
        return label


@dataclass(frozen=True, eq=False)
class Basin:
    """`count` starts spread at random over `box`, whose rows are the low and high ends. It can be pickled."""

    program: Destination
    values: dict[str, float]
    backend: Backend
    ellipsoid: Ellipsoid
    box: np.ndarray
    count: int
    seed: int
    rtol: float

    @classmethod
    def of(
        cls,
        system: System,
        ellipsoid: Ellipsoid,
        targets: Sequence[Ellipsoid],
        box: np.ndarray,
        count: int,
        seed: int,
        *,
        end: float,
        rtol: float,
        longest_step: float | None,
    ) -> "Basin":
        """A start that enters one of `targets` has reached its centre. The first lies inside `ellipsoid`."""
        fastest = np.abs(np.linalg.eigvals(system.jacobian(targets[0].centre))).max()
        values = {"#end": end, "#first": 0.05 / fastest, "#longest": longest_step or end / 16}
        values["#far"] = _FAR * np.abs([*box, *(target.centre for target in targets)]).sum()
        for k, target in enumerate(targets):
            shape = target.P / target.level
            floors = 1 / np.sqrt(np.diag(shape)) + 1e-14 / rtol * np.abs(target.centre)
            values |= {f"#centre {k} {i}": value for i, value in enumerate(target.centre)}
            values |= {f"#floor {k} {i}": value for i, value in enumerate(floors)}
            values |= {f"#root {k} {i} {j}": value for (j, i), value in np.ndenumerate(np.linalg.cholesky(shape))}
        program = Destination(system.equations(), len(targets))
        return cls(program, system.values | values, system.backend, ellipsoid, box, count, seed, rtol)

    @property
    def chunks(self) -> int:
        return -(-self.count // CHUNK)

    @property
    def backend_used(self) -> str:
        return self.backend.used(self.program, self._inputs(self.box))

    def starts(self, first: int, size: int) -> np.ndarray:
        low, high = self.box
        stream = np.random.PCG64(self.seed).advance(first * len(low))
        return low + (high - low) * np.random.Generator(stream).random((size, len(low)))

    def labels(self, starts: np.ndarray) -> np.ndarray:
        return np.asarray(self.backend.run(self.program, self._inputs(starts), ONE_STEP)[0][0]).astype(np.int8)

    def __call__(self, chunk: int) -> Tally:
        starts = self.starts(chunk * CHUNK, min(CHUNK, self.count - chunk * CHUNK))
        with self.backend.placed(chunk):
            labels = self.labels(starts)
        inside, kinds = self.ellipsoid.value(starts) < self.ellipsoid.level, REACHED + self.program.targets
        return {
            "counts": np.bincount(labels, minlength=kinds),
            "counts_inside": np.bincount(labels[inside], minlength=kinds),
            "first_starts": starts,
            "first_labels": labels,
        }

    def with_checked_step(self) -> tuple["Basin", float]:
        """With steps shortened until halving them changes few pilot labels, and the share that it still changes."""
        starts = self.starts(0, _PILOT)
        basin, labels = self, self.labels(starts)
        for turns_left in (2, 1, 0):
            halved = basin.values | {"#longest": basin.values["#longest"] / 2}
            finer = dataclasses.replace(basin, values=halved, rtol=basin.rtol / 32)
            finer_labels = finer.labels(starts)
            changed = float(np.mean(labels != finer_labels))
            if changed <= 1 / _PILOT or not turns_left:
                break
            basin, labels = finer, finer_labels
        return basin, changed

    def covered_share(self, ellipsoid: Ellipsoid, reached: int) -> float:
        """The ellipsoid's share of the basin, both inside the box; NaN if too few points fall in both to tell.

        Their overlap is measured from whichever of the two it fills more, since in many dimensions it is a speck.
        """
        low, high = self.box
        points = ellipsoid.sample(_VOLUME_SAMPLES, np.random.default_rng(self.seed))
        in_box = ((low <= points) & (points <= high)).all(axis=1).sum()
        in_ellipsoid = (ellipsoid.value(self.starts(0, _VOLUME_SAMPLES)) < ellipsoid.level).sum()
        if not reached or max(in_box, in_ellipsoid) < 10:
            return np.nan
        scaled = in_box * np.exp(ellipsoid.log_volume - np.log(high - low).sum())
        overlap = (scaled if in_box > in_ellipsoid else in_ellipsoid) / _VOLUME_SAMPLES
        return min(1.0, float(overlap * self.count / reached))

    def slice(self, plane: Sequence[int], window: np.ndarray, side: int) -> tuple[list[np.ndarray], np.ndarray]:
        """A grid over `window`, a box in `plane`: its cells' middles, and its points with the rest at equilibrium."""
        axes = [low + (high - low) * (np.arange(side) + 0.5) / side for low, high in window.T]
        points = np.tile(self.ellipsoid.centre, (side ** len(plane), 1))
        points[:, plane] = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(plane))
        return axes, points

    def _inputs(self, starts: np.ndarray) -> Arrays:
        # The estimate of a step's error goes with h⁴, and the error itself with h⁵.
        strictness = {"#strictness": 1 / (6 * self.rtol**0.8)}
        return self.values | strictness | dict(zip(self.program.equations.states, starts.T, strict=True))
