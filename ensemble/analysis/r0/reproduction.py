"""R0 as the spectral radius of the next-generation matrix K = F V⁻¹ (van den Driessche and Watmough, 2002).

F holds the derivatives of new infections and V those of all other movement, in the infected states, at the
disease-free state. Rates are those of the start, before any intervention.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np

from ensemble.analysis.elimination import invert, matrix_backend, solve
from ensemble.analysis.r0.disease_free import (
    IMPORTS,
    SETTLED,
    Settling,
    require_infection,
    unvector,
    vector,
)
from ensemble.analysis.r0.susceptibles import cured
from ensemble.arrays import Array, Namespace, Numeric
from ensemble.errors import InputError, listed
from ensemble.model.dynamics import TRACE_OF_INFECTION, Arrays, Dynamics, Values
from ensemble.model.expressions.tree import evaluate
from ensemble.model.scenario import Scenario
from ensemble.model.structure import structure
from ensemble.solve.backends.backend import Backend
from ensemble.solve.program import ONE_STEP, Grid, Loopless
from ensemble.solve.tangent import push_forward, run_tangents

_SQUARINGS = Grid(np.zeros(61), np.zeros(0, int))
_DIRECTIONS_AT_ONCE = 64
_NOISE = 1e-12  # a negative entry of K below this share of the whole is more than rounding error
_TRACE_ALONE = 1e-20  # a smaller R0 is 0: all that an incidence such as I² makes of the trace of infection

_Powers = tuple[
    jax.Array, jax.Array, jax.Array
]  # a power of K, the logarithm of R0 so far, and the next norm's weight in it


def infection_rates(dynamics: Dynamics, t: Numeric, y: Arrays, p: Arrays, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """With `x` for the infected in `y`: new infections in the states that get any, and each one's other net loss."""
    blocks = [block for block in dynamics.blocks if dynamics.is_infected(block)]
    y = y | unvector(dynamics, x, blocks)
    new, whole = dynamics.new_infections(t, y, p), dynamics.derivatives(t, y, p)
    leaving = {block: new.get(block, 0.0) - whole[block] for block in blocks}
    return vector(dynamics, new, [block for block in blocks if block in new]), vector(dynamics, leaving, blocks)


@dataclass(frozen=True)
class Generation(Loopless):
    """A program that gives the rows of K that receive new infections, and then whether each infected state empties."""

    dynamics: Dynamics

    @property
    def inputs(self) -> tuple[str, ...]:
        return Settling(self.dynamics).inputs

    @functools.cached_property
    def rows(self) -> list[int]:
        """Which infected states those rows are."""
        targets = [
            state for block in structure(self.dynamics).infection_targets for state in self.dynamics.blocks[block]
        ]
        return [self.dynamics.infected.index(state) for state in targets]

    def matrix(self, values: Arrays) -> tuple[jax.Array, jax.Array]:
        dynamics = self.dynamics
        healthy = dynamics.gather(dict.fromkeys(dynamics.infected, 0.0) | values)
        rates = functools.partial(infection_rates, dynamics, 0.0, healthy, values)
        f, v = jax.jacfwd(rates)(trace := jnp.full(len(dynamics.infected), TRACE_OF_INFECTION))
        inverse, pivots = invert(v)
        noise = 1e-13 * (jnp.abs(v).sum(axis=0) + jnp.abs(f).sum(axis=0))
        # An incidence such as I^0.9 lies above its tangent, and has no derivative at 0.
        steep = jnp.any(rates(trace)[0] > 1.001 * (jnp.abs(f) @ trace) + TRACE_OF_INFECTION**1.5)
        return jnp.where(steep, jnp.nan, solve(inverse.T, lambda x: v.T @ x, f.T).T), steep | (pivots > noise)

    def finish(self, values: Arrays, carry: _Powers, t: jax.Array) -> list[jax.Array]:
        matrix, empties = self.matrix(values)
        return [jnp.concatenate([matrix.ravel(), empties.astype(float)])]


@dataclass(frozen=True)
class Radius(Generation):
    """A program that gives R0, as the limit of ‖K^n‖^(1/n) by repeated squaring.

    Unlike power iteration that converges for every matrix: periodic, as with a vector, or with repeated eigenvalues.
    """

    def start(self, values: Arrays) -> _Powers:
        matrix, empties = self.matrix(values)
        square = jnp.stack([matrix[:, row] for row in self.rows], axis=1)
        sound = jnp.all(empties) & jnp.all(matrix >= -_NOISE * jnp.abs(matrix).sum())
        return square, jnp.where(sound, 0.0, jnp.nan), jnp.ones(())

    def advance(self, values: Arrays, carry: _Powers, t0: jax.Array, t1: jax.Array) -> tuple[_Powers, None]:
        power, log_radius, weight = carry
        if power.size == 1:
            return carry, None
        norm = jnp.abs(power).sum()
        unit = power * (1.0 / jnp.where(norm > 0, norm, 1.0))
        return (unit @ unit, log_radius + weight * jnp.log(norm), 0.5 * weight), None

    def finish(self, values: Arrays, carry: _Powers, t: jax.Array) -> list[jax.Array]:
        power, log_radius, _ = carry
        radius = jnp.exp(log_radius) * (jnp.abs(power[0, 0]) if power.size == 1 else 1.0)
        return [jnp.where(radius < _TRACE_ALONE, 0.0, radius)]


@dataclass(frozen=True)
class _Later:
    function: Callable[..., Arrays]
    start: float

    def __call__(self, t: Numeric, y: Values, p: Values) -> Arrays:
        return self.function(t + self.start, y, p)


@functools.lru_cache(maxsize=64)
def from_start(scenario: Scenario) -> Scenario:
    """With a clock that reads 0 at the scenario's start, since the programs here take the rates of t = 0."""
    model, start = scenario.model, scenario.start
    if not (start and structure(scenario.dynamics).depends_on_time):
        return scenario
    infections = _Later(model.new_infections, start) if model.new_infections else None
    later = replace(model, function=_Later(model.function, start), new_infections=infections)
    return replace(scenario, model=later, start=0.0)


def search_start(scenario: Scenario, values: Arrays, xp: Namespace) -> Arrays:
    chosen = {state: evaluate(tree, values, xp) for state, tree in scenario.disease_free.items()}
    return cured(scenario, values, xp) | chosen


def disease_free_states(scenario: Scenario, values: Arrays, backend: Backend) -> tuple[Arrays, Array]:
    """Each state's disease-free value for resolved `values`, as an array over the draws, and the search's status."""
    program = Settling(scenario.dynamics, bool(scenario.disease_free))
    *states, status = backend.in_float64.run(program, search_start(scenario, values, backend.xp), ONE_STEP)[0]
    found = dict(zip(program.outputs, states, strict=True))
    return {state: found.get(state, 0 * status) for state in scenario.dynamics.states}, status


def reproduction_numbers(scenario: Scenario, values: Arrays, backend: Backend) -> Array:
    """R0 for each draw in the resolved `values`, NaN where there is none. `next_generation` says why."""
    states, status = disease_free_states(scenario := from_start(scenario), values, backend)
    if status.size == 1:  # no draw touches it, or there is but one draw
        states = {state: value[0] for state, value in states.items()}
    # Not `matrix_backend`: over many draws, even a large model repays compiling for simd.
    radius = backend.in_float64.run(Radius(scenario.dynamics), values | states, _SQUARINGS)[0][0]
    return backend.xp.where(status <= SETTLED, radius, np.nan)


@dataclass(frozen=True)
class NextGeneration:
    """`matrix[i, j]` is the number of new infections in infected state i that one person entering state j causes."""

    R0: float
    disease_free: dict[str, float]
    matrix: np.ndarray
    shares: np.ndarray  # of new infections by infected state, once generations have settled into their pattern
    projector: np.ndarray  # onto the eigenvectors of R0; its trace is R0's multiplicity

    @property
    def is_repeated(self) -> bool:
        return bool(np.trace(self.projector) > 1.5)


def disease_free_state(scenario: Scenario, backend: Backend) -> dict[str, float]:
    """The disease-free state at the nominal values, or an error that says why there is none."""
    states, status = disease_free_states(scenario, scenario.nominal, matrix_backend(scenario.dynamics, backend))
    if status[0] == IMPORTS:
        raise InputError(
            "model: there is no disease-free state, since infection arrives from outside. Set imports to 0, "
            "or add to `infected` a stage that it leaves out."
        )
    if status[0] > SETTLED:
        raise InputError(
            "model: no disease-free state was found: without infection the population grows for ever, cycles, or goes "
            "negative. Check births against deaths, or name the state under `disease_free`."
        )
    total = sum(abs(float(value[0])) for value in states.values() if np.isfinite(value[0]))
    return {state: 0.0 if abs(value[0]) < 1e-18 * total else float(value[0]) for state, value in states.items()}


def next_generation(scenario: Scenario, backend: Backend) -> NextGeneration:
    """R0 and what it is made of, at the nominal values."""
    dynamics = (scenario := from_start(scenario)).dynamics
    require_infection(dynamics)
    state, program, size = disease_free_state(scenario, backend), Generation(dynamics), len(dynamics.infected)
    values = scenario.nominal | state
    entries = np.asarray(matrix_backend(dynamics, backend).run(program, values, ONE_STEP)[0][:, 0])
    matrix = np.zeros((size, size))
    matrix[program.rows] = entries[:-size].reshape(-1, size)
    if not entries[-size:].all():
        stuck = dynamics.infected[int(entries[-size:].argmin())]
        raise InputError(
            f"model: the transition matrix is singular or unstable: without new infections, `{stuck}` does not empty. "
            "Give it a positive rate of leaving, or take it out of `infected` if it only counts."
        )
    if not np.isfinite(matrix).all():
        raise InputError(
            "model: the next-generation matrix is not finite. Look for 0/0 in the force of infection, "
            "or for a power of an infected state below 1, whose slope at 0 is infinite."
        )
    if (negative := (matrix < -_NOISE * np.abs(matrix).sum()).any(axis=1)).any():
        states = listed(np.array(dynamics.infected)[negative])
        raise InputError(
            f"params: new infections in {states} are negative, so R0 has no meaning. Check the rates' signs."
        )
    matrix[matrix < _TRACE_ALONE**2] = 0.0  # the trace's share, and rounding error below 0
    radius = float(np.abs(np.linalg.eigvals(matrix)).max())
    if radius < _TRACE_ALONE:
        radius, matrix = 0.0, np.where(matrix < _TRACE_ALONE, 0.0, matrix)
    projector = _projector(matrix, radius)
    weights = np.abs(matrix @ projector).sum(axis=1)
    return NextGeneration(radius, state, matrix, weights / (weights.sum() or np.nan), projector)


def _projector(matrix: np.ndarray, radius: float) -> np.ndarray:
    """The spectral projector. Where R0 is repeated, eigenvectors may be too few, and an ordered Schur form gives it."""
    (values, rights), (others, lefts) = np.linalg.eig(matrix), np.linalg.eig(matrix.T)
    if np.count_nonzero(np.abs(values - radius) <= 1e-4 * radius) == 1:
        right, left = rights[:, np.abs(values - radius).argmin()], lefts[:, np.abs(others - radius).argmin()]
        return (np.outer(right, left) / (left @ right)).real
    from scipy import linalg

    schur, basis, count = linalg.schur(matrix, "complex", sort=lambda value: abs(value - radius) <= 1e-7 * radius)
    block = np.zeros_like(schur)
    block[:count, :count] = np.eye(count)
    if 0 < count < len(matrix):
        block[:count, count:] = linalg.solve_sylvester(
            schur[:count, :count], -schur[count:, count:], schur[:count, count:]
        )
    return (basis @ block @ basis.conj().T).real


def elasticities(scenario: Scenario, generation: NextGeneration, backend: Backend) -> dict[str, float]:
    """(∂R0/∂p)(p/R0) for every parameter, by autodiff through derived values, the disease-free state and K.

    Where R0 is a repeated eigenvalue this is the derivative of the copies' mean.
    """
    return relative_changes(scenario, generation, backend, {name: scenario.nominal[name] for name in scenario.params})


def relative_changes(
    scenario: Scenario, generation: NextGeneration, backend: Backend, steps: Mapping[str, float]
) -> dict[str, float]:
    """(∂R0/∂p)(step/R0) for each parameter or initial value in `steps`."""
    if not steps:
        return {}
    scenario, backend, names = from_start(scenario), matrix_backend(scenario.dynamics, backend), list(steps)
    settling, program = Settling(scenario.dynamics, bool(scenario.disease_free), True), Generation(scenario.dynamics)
    weights = generation.projector.T[program.rows].ravel() / np.trace(generation.projector) / (generation.R0 or np.nan)

    def start(shifts: Arrays) -> Arrays:
        return search_start(scenario, scenario.resolve({}, jnp, shifts), jnp)

    relative = dict(zip(names, np.diag(list(steps.values())), strict=True))
    point, directions = push_forward(start, dict.fromkeys(names, 0.0), relative)
    values = {name: value[0] for name, value in point.items()}
    found: list[float] = []
    for first in range(0, len(names), _DIRECTIONS_AT_ONCE):
        tangents = {name: tangent[first : first + _DIRECTIONS_AT_ONCE] for name, tangent in directions.items()}
        (_, moved), _ = run_tangents(backend, settling, values, tangents, ONE_STEP)
        changes = []
        for of_states in np.split(moved[:-1], 2):
            along = tangents | dict(zip(settling.outputs, of_states, strict=True))
            (_, change), _ = run_tangents(backend, program, values | generation.disease_free, along, ONE_STEP)
            changes.append(weights @ change[: len(weights)])
        # Where any change of a parameter sets the population growing for ever, R0 has no derivative in it.
        found.extend(np.where(np.isclose(changes[0], changes[1], rtol=1e-3, atol=1e-5), changes[0], np.nan))
    return dict(zip(names, map(float, found), strict=True))
