"""The basin by simulation: each start is followed until an equilibrium captures it, it diverges, or time runs out."""

import contextlib
import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from ensemble.analysis.attraction.ellipsoid import Ellipsoid
from ensemble.analysis.attraction.system import Equations, System
from ensemble.arrays import Tree
from ensemble.evaluation.request import Request
from ensemble.evaluation.stepping import OwnSteps
from ensemble.model.dynamics import Arrays, Dynamics, Values
from ensemble.model.graph.tracing import UnsupportedError
from ensemble.solve.adaptive import Adaptive
from ensemble.solve.backends.backend import Backend
from ensemble.solve.integration import Integration
from ensemble.solve.methods import method_for
from ensemble.solve.methods.base import Method
from ensemble.solve.program import Grid
from ensemble.solve.runner import Tally
from ensemble.solve.timeline import Timeline

# A start's label. From 2 on it is an equilibrium, and the first of them is the one studied.
UNDECIDED, DIVERGED, REACHED = 0, 1, 2
MAX_STEPS = 2**17
CHUNK = 2**12
_FAR = 1e6  # times the box
_PILOT, _VOLUME_SAMPLES = 512, 2**16
_FEWEST_STEPS = 16
_STIFF = 3e4  # the run's length, in units of the fastest time scale at an equilibrium


@dataclass(frozen=True)
class _Rates:
    """A system's equations, as the function of a model that has only its states."""

    equations: Equations

    def __call__(self, t: jax.Array, y: Values, p: Values) -> list[jax.Array]:
        values = {name: p[name] for name in self.equations.inputs if name in p}
        return list(self.equations(values, jnp.stack(list(y))))


@dataclass(frozen=True)
class Destination:
    """A program that gives a start's label. It is an adaptive run that stops as soon as the start's fate is known."""

    equations: Equations
    targets: int
    method: Method

    @functools.cached_property
    def run(self) -> Adaptive:
        states, inputs = self.equations.states, self.equations.inputs
        dynamics = Dynamics(_Rates(self.equations), states, tuple(name for name in inputs if name not in states))
        return Adaptive(Integration(dynamics, (*inputs, "#start"), (), (), Timeline()), self.method)

    @property
    def inputs(self) -> tuple[str, ...]:
        size = len(self.equations.states)
        centres = [f"#centre {k} {i}" for k in range(self.targets) for i in range(size)]
        roots = [f"#root {k} {i} {j}" for k in range(self.targets) for i in range(size) for j in range(i, size)]
        return (*self.run.inputs, "#far", *centres, *roots)

    def start(self, values: Arrays) -> tuple[Tree, jax.Array]:
        return self.run.start(values), self._label(values, self.equations.state(values))

    def advance(self, values: Arrays, carry: Tree, t0: jax.Array, t1: jax.Array) -> tuple[Tree, jax.Array]:
        progress, going = self.run.advance(values, carry[0], t0, t1)
        label = jnp.where(carry[1] == UNDECIDED, self._label(values, self.equations.state(progress.run.y)), carry[1])
        return (progress, label), going & (label == UNDECIDED)

    def observe(self, values: Arrays, carry: Tree, t: jax.Array) -> list[jax.Array]:
        return []

    def finish(self, values: Arrays, carry: Tree, t: jax.Array) -> list[jax.Array]:
        """Steps stall where the solution blows up, or reaches states at which the rates are undefined."""
        progress, label = carry
        stalled = jnp.isnan(self.run.finish(values, progress, t)[-1])
        return [jnp.where(stalled & (label == UNDECIDED), float(DIVERGED), label)]

    def _label(self, values: Arrays, x: jax.Array) -> jax.Array:
        label = jnp.where(jnp.abs(x).sum() < values["#far"], float(UNDECIDED), float(DIVERGED))
        upper = np.triu_indices(len(x))
        for k in range(self.targets):
            entries = jnp.stack([jnp.zeros(()), *(values[f"#root {k} {i} {j}"] for i, j in zip(*upper, strict=True))])
            places = np.zeros((len(x), len(x)), int)
            places[upper] = np.arange(1, len(entries))
            centre = jnp.stack([values[f"#centre {k} {i}"] for i in range(len(x))])
            value = jnp.sum((entries[places] * (x - centre)).sum(axis=1) ** 2)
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
    steps: OwnSteps
    grid: Grid

    @classmethod
    def of(
        cls,
        system: System,
        ellipsoid: Ellipsoid,
        targets: Sequence[Ellipsoid],
        box: np.ndarray,
        count: int,
        seed: int,
        request: Request,
    ) -> "Basin":
        """A start that enters one of `targets` has reached its centre. The first lies inside `ellipsoid`."""
        values = {"#far": _FAR * np.abs([*box, *(target.centre for target in targets)]).sum()}
        tolerance = min(request.rtol, 1e-3)
        for k, target in enumerate(targets):
            shape = target.P / target.level
            values |= {f"#centre {k} {i}": value for i, value in enumerate(target.centre)}
            values |= {f"#root {k} {i} {j}": value for (j, i), value in np.ndenumerate(np.linalg.cholesky(shape))}
            # A step's error is a share of the state, and must stay well inside a target that is small beside that.
            tolerance /= max(1.0, 10 * tolerance * (np.abs(target.centre) * np.sqrt(np.diag(shape))).max())
        method = _method(system, targets, request)
        longest = min(request.dt or np.inf, request.span / _FEWEST_STEPS)
        steps = OwnSteps(method, tolerance, longest, MAX_STEPS)
        program, grid = Destination(system.equations(), len(targets), method), steps.grid(0.0, request.span, ())
        return cls(program, system.values | values, system.backend, ellipsoid, box, count, seed, steps, grid)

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
        return np.asarray(self.backend.run(self.program, self._inputs(starts), self.grid)[0][0]).astype(np.int8)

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
        """With steps shortened until finer ones change few pilot labels, and the share that they still change."""
        starts = self.starts(0, _PILOT)
        basin, labels = self, self.labels(starts)
        for turns_left in (2, 1, 0):
            steps = basin.steps.but(longest=basin.steps.longest / 2, tolerance=basin.steps.tolerance / 32)
            finer = dataclasses.replace(basin, steps=steps)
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
        settings = self.steps.settings(self.grid, self.backend.precision)
        return self.values | settings | dict(zip(self.program.equations.states, starts.T, strict=True))


def _method(system: System, targets: Sequence[Ellipsoid], request: Request) -> Method:
    """No one step suits starts that may blow up, so the Runge–Kutta pair stands in for RK4."""
    taylor, pair, stiff = (method_for(name, request.rtol) for name in ("taylor", "runge_kutta", "stiff"))
    auto = request.method == "auto"
    fastest = max(np.abs(np.linalg.eigvals(system.jacobian(target.centre))).max() for target in targets)
    if request.method == "stiff" or (auto and fastest * request.span > _STIFF):
        return stiff
    if request.method == "taylor" or (auto and system.backend.name != "xla"):
        with contextlib.suppress(UnsupportedError):
            taylor.operations(Destination(system.equations(), len(targets), taylor).run.system)
            return taylor
    return pair
