"""Candidates for a Lyapunov function: the user's own, the linear one of the infected, and Krasovskii's."""

from typing import NamedTuple, TypedDict

import numpy as np

from ensemble.analysis.attraction.region import state_expression
from ensemble.analysis.attraction.system import System
from ensemble.analysis.r0.reproduction import NextGeneration
from ensemble.arrays import Raw
from ensemble.errors import InputError, listed, shortened
from ensemble.model.expressions.tree import Call, Expression, Name, rewrite

KEY = "attraction.lyapunov"
_TILT = 1e-6


class Candidate(NamedTuple):
    """A function V. The linear one has `weights`, and the R0 of the matrix that they come from."""

    function: Expression
    text: str
    weights: dict[str, float] | None = None
    R0: float = np.nan


class Krasovskii(TypedDict):
    largest_eigenvalue: float  # of J + Jᵀ
    passes: bool


def krasovskii(jacobian: np.ndarray) -> Krasovskii:
    """Whether fᵀf falls near the equilibrium with this Jacobian J."""
    eigenvalues = np.linalg.eigvalsh(jacobian + jacobian.T) + 0.0  # never −0
    return {"largest_eigenvalue": eigenvalues[-1], "passes": bool(eigenvalues[-1] < -1e-12 * np.abs(eigenvalues).max())}


def at_equilibrium(state: str) -> str:
    """The name of the constant that `equilibrium(state)` stands for."""
    return f"equilibrium({state})"


def read_lyapunov(system: System, text: Raw) -> Candidate:
    """The user's V, in which `equilibrium(S)` is the value of S at the equilibrium."""

    known = (*system.states, *(tie.state for tie in system.own_ties))

    def constant(node: Expression) -> Expression | None:
        match node:
            case Call("equilibrium", (Name(state),)) if state in known:
                return Name(at_equilibrium(state))
            case Call("equilibrium"):
                raise InputError(f"{KEY}: equilibrium(…) takes the name of one state, out of {listed(known)}.")
        return None

    return Candidate(rewrite(state_expression(system, text, KEY, {"equilibrium": 1}), constant), str(text))


def require_own_states(whole: System, states: tuple[str, ...], candidate: Candidate) -> None:
    """Refuse a V that is constant, or that needs a state whose equilibrium value a subsystem does not give."""
    (term,), text = whole.terms(candidate.function), candidate.text
    if not term.variables:
        raise InputError(f"{KEY}: {shortened(text)} depends on no state. Write V as an expression of the states.")
    if others := [state for index, state in enumerate(whole.states) if index in term.variables and state not in states]:
        raise InputError(f"{KEY}: it depends on {listed(others)}, which attraction.states leaves out. Add them there.")


def linear_weights(whole: System, generation: NextGeneration, centre: np.ndarray) -> dict[str, float]:
    """Weights w of the infected states, with wᵀK = R0·wᵀ for the next-generation matrix K.

    This is the function of Shuai and van den Driessche (2013). On its own it ignores states that infect nobody, and
    stands still in others. Adding a millionth of 1ᵀ(V − F)⁻¹ makes it positive and falling in every infected state, so
    that a certificate needs no argument about invariant sets, and survives the rounding of w.
    """
    infected = whole.scenario.dynamics.infected
    places = [whole.states.index(state) for state in infected]
    eigenvector = np.abs(generation.projector).sum(axis=0)
    tilt = np.linalg.solve(-whole.jacobian(centre)[np.ix_(places, places)].T, np.ones(len(places)))
    weights = eigenvector / eigenvector.max() + _TILT * tilt / tilt.max()
    return {state: float(f"{weight:.13g}") for state, weight in zip(infected, weights / weights.max(), strict=True)}
