"""The search for all equilibria, by Newton's method from many starts. It is no proof that none is missed."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ensemble.analysis.conservation import infected_mask
from ensemble.analysis.equilibria.newton import (
    FREE,
    INFECTED,
    POSITIVE,
    newton,
    population_scale,
    require_equilibria,
    selected,
    stacked,
)
from ensemble.analysis.equilibria.stability import Spectra, Verdict, point_type, spectra, verdict, without_zeros
from ensemble.analysis.r0.disease_free import SETTLED
from ensemble.analysis.r0.reproduction import disease_free_states
from ensemble.errors import listed
from ensemble.model.dynamics import Arrays, Dynamics
from ensemble.model.scenario import Scenario
from ensemble.model.structure import structure
from ensemble.solve.backends.backend import Backend

Kind = Literal["disease_free", "endemic", "other"]

MOST_LISTED = 64
_SAME = 1e-5  # roots that differ by less in every state are one
_SAME_IF_SINGULAR = 1e-3  # a multiple root is found to fewer digits
_FEWEST_IN_FAMILY = 6  # so many different roots with a singular Jacobian are taken for points of a continuum


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A state at rest. In `state`, a counter that grows for ever there is NaN.

    `eigenvalues` are the whole Jacobian's: by falling real part, and then a 0 for each row of `conserved`. Those zeros
    have no say in `stability` or `type`. Nor have the zeros along a family of disease-free states.
    """

    kind: Kind
    state: dict[str, float]
    eigenvalues: np.ndarray
    stability: Verdict
    type: str
    conserved: np.ndarray  # over (total, state): the weights of each conserved total, or of a lone counter
    family: int = 0  # the dimension of the continuum of equilibria that this one stands for; 0 if it is isolated

    @property
    def level_set_eigenvalues(self) -> np.ndarray:
        return self.eigenvalues[: len(self.eigenvalues) - len(self.conserved)]


@dataclass(frozen=True)
class Equilibria:
    """Disease-free points come first, led by the one that R0 uses; then endemic ones, the most infected first."""

    points: list[Equilibrium]
    warnings: list[str]
    starts: int


def find_equilibria(scenario: Scenario, backend: Backend) -> Equilibria:
    """The equilibria at the nominal values, without interventions or events."""
    size = len(scenario.dynamics.states)
    return search(scenario, {}, int(np.clip(2**24 // size**3, 64, 2048)), backend)[0]


def search(scenario: Scenario, draws: Arrays, starts: int, backend: Backend) -> list[Equilibria]:
    """The equilibria of each draw, from `starts` starts each, all in one batch."""
    dynamics = scenario.dynamics
    require_equilibria(dynamics, "model")
    values, count = scenario.resolve(draws), len(next(iter(draws.values()))) if draws else 1
    initial = stacked(dynamics, values, count)
    home = _home(scenario, values, initial, backend)
    scale, owner = population_scale(initial, home), np.repeat(np.arange(count), starts)
    pattern, manner = _start_pattern(dynamics, starts)
    points = pattern[:, None, :] * scale[:, None]
    points[..., 0], points[..., 1] = home, initial
    points[..., 4::8] = pattern[:, None, 4::8] * np.where(initial == 0, scale, np.abs(initial))[..., None]
    roots = newton(
        dynamics, selected(values, owner), points.reshape(len(home), -1), np.tile(manner, count), scale[owner], backend
    )

    lanes = np.arange(len(owner)).reshape(count, starts)
    kept = np.concatenate([_distinct(roots.x, own[roots.found[own]], _SAME) for own in lanes])
    if not kept.size:
        return [Equilibria([], [_NONE_FOUND], starts)] * count
    x, growing, owner = roots.x[:, kept], roots.growing[:, kept], owner[kept]
    listing = _Listing(dynamics, x, growing, spectra(dynamics, selected(values, owner), x, backend))
    return [listing.of(np.flatnonzero(owner == draw), home[:, draw], starts) for draw in range(count)]


_NONE_FOUND = "The search found no equilibrium. The states may grow or cycle for ever, or rest only at negative values."


def _home(scenario: Scenario, values: Arrays, initial: np.ndarray, backend: Backend) -> np.ndarray:
    """The disease-free state where there is one, and the initial state elsewhere."""
    if not scenario.dynamics.infected:
        return initial
    with backend.placed(0):
        states, status = disease_free_states(scenario, values, backend)
    free = stacked(scenario.dynamics, states, initial.shape[1])
    return np.where((np.asarray(status) == SETTLED) & np.isfinite(free), free, initial)


def _start_pattern(dynamics: Dynamics, starts: int) -> tuple[np.ndarray, np.ndarray]:
    """Starts over (state, start) as shares of the population, and the manner in which each is followed."""
    random, infected = np.random.default_rng(0), infected_mask(dynamics)
    shape = (len(infected), starts)
    shares = random.dirichlet(np.ones(len(infected)), starts).T * random.uniform(0.2, 2, starts)
    orders = 10.0 ** random.uniform(-6, 2, shape)
    spread = random.random(shape) * 10.0 ** random.uniform(-3, 4, starts)
    rare = shares * np.where(infected[:, None], 10.0 ** random.uniform(-6, 0, starts), 3 * random.random(shape))
    pattern = np.choose(random.integers(4, size=starts), [shares, orders, spread, rare])
    # Equilibria on a face, such as one strain alone, are reached from that face.
    pattern *= (random.random(shape) < 0.6) | (random.random(starts) < 0.7)
    if structure(dynamics).non_negative:
        manner = random.choice([FREE, POSITIVE, INFECTED if infected.any() else FREE], starts)
    else:
        pattern *= np.where(random.random(starts) < 0.25, 1, random.choice([-1, 1], shape))
        manner = np.full(starts, FREE)
    pattern[:, 2], pattern[:, 3], manner[:3] = 0.0, infected / max(infected.sum(), 1), FREE
    manner[3] = POSITIVE
    return pattern, manner


def _distinct(x: np.ndarray, candidates: np.ndarray, tolerance: float) -> np.ndarray:
    """The first of each set of candidates whose columns of `x` agree."""
    kept = []
    while candidates.size:
        kept.append(candidates[0])
        candidates = candidates[~_near(x, candidates[0], candidates, tolerance)]
    return np.array(kept, int)


def _near(x: np.ndarray, root: int, others: np.ndarray, tolerance: float) -> np.ndarray:
    sizes = np.abs(x[:, [root]])
    return (np.abs(x[:, others] - x[:, [root]]) <= tolerance * (sizes + 1e-6 * sizes.sum())).all(axis=0)


class _Listing:
    """Turns distinct roots, over (state, root), into the equilibria that are shown."""

    def __init__(self, dynamics: Dynamics, x: np.ndarray, growing: np.ndarray, found: Spectra) -> None:
        self.states, self.x, self.growing, self.spectra = dynamics.states, x, growing, found
        self.cases = x[infected_mask(dynamics)].sum(axis=0)
        self.kinds = np.where(self.cases > 0, "endemic", "disease_free" if dynamics.infected else "other")
        self.zeros = (found.eigenvalues == 0).sum(axis=1) - found.bound.sum(axis=1)

    def of(self, roots: np.ndarray, home: np.ndarray, starts: int) -> Equilibria:
        warnings = [] if roots.size else [_NONE_FOUND]
        roots = roots[np.argsort(np.abs(self.x[:, roots] - home[:, None]).sum(axis=0), kind="stable")]
        if (rough := roots[~self.spectra.defined[roots]]).size:
            place = listed(f"{name} = {x:.6g}" for name, x in zip(self.states, self.x[:, rough[0]], strict=True))
            warnings.append(
                f"The equilibrium at {place} is left out: the rates have no finite derivative there, so eigenvalues "
                "cannot judge it. Look for 0/0, as in I/N for an empty population, or a root of a state that is 0."
            )
        roots = roots[self.spectra.defined[roots]]
        singular = _distinct(self.x, roots[self.zeros[roots] > 0], _SAME_IF_SINGULAR)
        regular = roots[self.zeros[roots] == 0]
        families = {root: 0 for root in regular if not _near(self.x, root, singular, _SAME_IF_SINGULAR).any()}
        for kind in np.unique(self.kinds[singular]):
            if len(members := singular[self.kinds[singular] == kind]) < _FEWEST_IN_FAMILY:
                families |= dict.fromkeys(members, 0)
            else:
                families[members[0]] = int(self.zeros[members].min())
                warnings.append(_family_warning(kind, families[members[0]]))
        shown = [root for root in roots if root in families]
        if len(shown) > MOST_LISTED:
            warnings.append(f"Of {len(shown)} equilibria found, the {MOST_LISTED} nearest the start are listed.")
        shown = sorted(shown[:MOST_LISTED], key=lambda root: (self.cases[root] > 0, -self.cases[root]))
        if counting := [name for name, grows in zip(self.states, self.growing[:, shown], strict=True) if grows.any()]:
            warnings.append(
                f"No rate depends on {listed(counting)}, which grows for ever while the other states rest. It has no "
                "value at such an equilibrium, and no say in its stability."
            )
        return Equilibria([self._point(root, families[root]) for root in shown], warnings, starts)

    def _point(self, root: int, family: int) -> Equilibrium:
        kind, conserved = self.kinds[root].item(), self.spectra.rows[root, self.spectra.bound[root]]
        eigenvalues = without_zeros(self.spectra.eigenvalues[root], len(conserved))
        deciding = without_zeros(eigenvalues, family if kind == "disease_free" else 0)
        state = np.where(self.growing[:, root], np.nan, self.x[:, root])
        return Equilibrium(
            kind,
            dict(zip(self.states, state.tolist(), strict=True)),
            np.r_[eigenvalues, np.zeros(len(conserved))],
            verdict(deciding),
            "degenerate" if family else point_type(eigenvalues),
            conserved,
            family,
        )


def _family_warning(kind: str, dimension: int) -> str:
    shape = "a line" if dimension == 1 else f"a continuum of {dimension} dimensions"
    if kind == "disease_free":
        return (
            f"The disease-free equilibria are not isolated: they form {shape}, and where a run ends depends on its "
            "start. One point stands for them all. Its verdict says whether infection can invade that point."
        )
    return (
        f"The {'endemic ' * (kind == 'endemic')}equilibria are not isolated: they form {shape}, or several. The point "
        "nearest the start stands for them all; the others' stability may differ."
    )
