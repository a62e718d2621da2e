"""Judging every claim over a region, with the user's Lyapunov function or the linear one of the infected."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ensemble.analysis.attraction.centre import Choice, is_same
from ensemble.analysis.attraction.certificate import exact_centre
from ensemble.analysis.attraction.claims import CERTIFICATE, Claims, Verdict
from ensemble.analysis.attraction.lyapunov import Candidate, at_equilibrium, linear_weights, require_own_states
from ensemble.analysis.attraction.polynomial import as_typed
from ensemble.analysis.attraction.region import Region
from ensemble.analysis.attraction.system import System
from ensemble.analysis.r0.reproduction import next_generation
from ensemble.model.expressions.tree import Name, Number, call


class Judgement(NamedTuple):
    verdicts: dict[str, Verdict]  # of those that apply: non_negative, invariant, positive and decreasing
    proved: str | None  # what follows if all are certificates
    lipschitz: float


def whole_centre(system: System, choice: Choice) -> np.ndarray:
    """The chosen equilibrium in every state of the whole model. One that has no value there gets its initial value."""
    own = system.named(choice.chosen.x)
    matches = [
        state
        for state in choice.everywhere
        if is_same(system, choice.chosen.x, np.array([state[name] for name in own]))
    ]
    known = {name: value for state in matches[:1] for name, value in state.items() if np.isfinite(value)}
    return np.array([(system.values | known | own)[name] for name in system.whole.states])


def linear_candidate(whole: System, centre: np.ndarray) -> Candidate | None:
    """The linear Lyapunov function at this disease-free state, if R0 is below 1 there."""
    start = {state: Number(value) for state, value in whole.completed(centre).items()}
    generation = next_generation(replace(whole.scenario, disease_free=start), whole.backend)
    if generation.R0 >= 1 - 1e-12:
        return None
    weights = linear_weights(whole, generation, centre)
    function = call("+", *(call("*", Name(_weight(state)), Name(state)) for state in weights))
    text = " + ".join(f"{weight:.13g} * {state}" for state, weight in weights.items())
    return Candidate(function, text, weights, generation.R0)


def judge(
    system: System, choice: Choice, region: Region, candidate: Candidate | None, seed: int, with_squares: bool
) -> Judgement:
    """The claims concern the whole model, though the equilibrium was chosen for `system`."""
    whole, centre = region.system, whole_centre(system, choice)
    point = exact_centre(whole, centre) if whole.polynomials else [as_typed(value) for value in centre]
    constants = {at_equilibrium(state): value for state, value in zip(whole.states, point, strict=True)}
    constants |= {at_equilibrium(tie.state): as_typed(whole.completed(centre)[tie.state]) for tie in whole.ties}
    if candidate and candidate.weights:
        constants |= {_weight(state): as_typed(weight) for state, weight in candidate.weights.items()}
    whole = replace(whole, constants=constants)
    if candidate and not candidate.weights:
        require_own_states(whole, system.states, candidate)
    claims = Claims(replace(region, system=whole), point, seed, with_squares)

    verdicts, proved = {}, None
    if whole.non_negative:
        verdicts["non_negative"] = claims.stays_non_negative
    if region.margins:
        verdicts["invariant"] = claims.stays_inside
    if candidate:
        function = candidate.function
        others = np.array([[state[name] for name in whole.states] for state in choice.everywhere])
        verdicts |= {"positive": claims.is_lowest(function), "decreasing": claims.falls(function, others)}
        if all(found.verdict == CERTIFICATE for found in verdicts.values()):
            proved = claims.consequence(function)
    return Judgement(verdicts, proved, claims.lipschitz())


def _weight(state: str) -> str:
    return f"#weight {state}"
