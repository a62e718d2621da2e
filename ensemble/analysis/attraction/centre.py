"""Choosing the equilibrium to study, and refusing one that attracts no neighbourhood."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ensemble.analysis.attraction.ellipsoid import Ellipsoid
from ensemble.analysis.attraction.system import System
from ensemble.analysis.equilibria.search import find_equilibria
from ensemble.arrays import Raw
from ensemble.errors import InputError, RunError, listed
from ensemble.files import fields
from ensemble.model.expressions.parser import parse
from ensemble.model.expressions.tree import evaluate

KEY = "attraction.equilibrium"
_KINDS = ("disease_free", "endemic", "other")  # `auto` takes the first that is stable
_ROUNDED = 1e-3  # how far a typed point may be from the equilibrium that it stands for


class Rest(NamedTuple):
    """An equilibrium of a system. `growth` is the largest real part of an eigenvalue there."""

    kind: str
    x: np.ndarray
    growth: float
    stability: str  # or "not smooth", or "not isolated"


class Choice(NamedTuple):
    chosen: Rest
    rivals: list[Rest]  # the system's other stable equilibria
    everywhere: list[dict[str, float]]  # every equilibrium found of the whole model
    warnings: list[str]


def shown(state: Mapping[str, float]) -> str:
    return listed((f"{name} = {value:.6g}" for name, value in state.items()), most=10)


def nominal_value(system: System, value: Raw, key: str) -> float:
    """A number, or an expression of parameters."""
    with np.errstate(all="ignore"):
        return fields.number(float(evaluate(parse(value, key, system.scenario.params), system.values)), key)


def choose_equilibrium(system: System, wish: Raw) -> Choice:
    """`wish` is `auto`, a kind of equilibrium, or a point. Stability is that of `system`, which may be a subsystem."""
    _require_no_counter(system)
    chosen, warnings = _typed(system, wish) if isinstance(wish, Mapping) else (None, [])
    if chosen:
        _require_stable(system, chosen)
    else:
        fields.choice(wish, KEY, ("auto", *_KINDS))
    try:
        points = find_equilibria(system.scenario, system.backend).points
    except (InputError, RunError):
        if not chosen:
            raise
        points = []  # a subsystem may rest where the whole model does not
    found: list[Rest] = []
    for point in sorted(points, key=lambda point: _KINDS.index(point.kind)):
        x = np.array([point.state[state] for state in system.states])
        if np.isfinite(x).all() and not any(is_same(system, x, other.x) for other in found):
            rest = _classify(system, point.kind, x)
            on_line = point.family and rest.stability == "marginal"
            found.append(rest._replace(stability="not isolated") if on_line else rest)
    if not chosen:
        chosen, warnings = _pick(system, wish, found)
    rivals = [rest for rest in found if rest.stability == "stable" and not is_same(system, rest.x, chosen.x)]
    return Choice(chosen, rivals, [dict(point.state) for point in points], warnings)


def is_same(system: System, x: np.ndarray, other: np.ndarray) -> bool:
    return np.allclose(x, other, rtol=1e-6, atol=1e-11 * system.size(x))


def require_width(system: System, found: Ellipsoid) -> None:
    """P is found in the model's own units, and float64 cannot hold it if they are too unlike."""
    if not (found.half_widths > 1e-15 * np.abs(found.centre)).all():
        raise InputError(
            f"model: the ellipsoid about {shown(system.completed(found.centre))} is thinner than rounding error. "
            "Give the states units that make them alike in size, such as billions of cells for a pathogen."
        )


def _require_no_counter(system: System) -> None:
    """A state that no rate depends on, not even its own, is never drawn back to any value."""
    kept = set(range(len(system.states)))
    while (needed := kept & set().union(*(system.field[index].variables for index in kept))) != kept:
        kept = needed
    if 0 < len(kept) < len(system.states):
        counting = listed(state for index, state in enumerate(system.states) if index not in kept)
        others = ",".join(system.states[index] for index in sorted(kept))
        raise InputError(
            f"attraction.states: no rate depends on {counting}, which only counts: it grows for ever, or stops at a "
            f"value that depends on the start. Leave it out with attraction.states=[{others}]."
        )


def _pick(system: System, wish: str, found: list[Rest]) -> tuple[Rest, list[str]]:
    fitting = [rest for rest in found if wish in ("auto", rest.kind)]
    if not fitting:
        kinds = listed(dict.fromkeys(rest.kind for rest in found))
        raise InputError(
            f"{KEY}: no {'' if wish == 'auto' else wish + ' '}equilibrium was found at these values. "
            + (f"Choose {kinds}, or give" if found else "Give")
            + f" a point, such as {{{system.states[0]}: 0, …}}."
        )
    stable = [rest for rest in fitting if rest.stability == "stable"]
    chosen = stable[0] if stable else min(fitting, key=lambda rest: rest.growth)
    _require_stable(system, chosen)
    several = (
        f"{len(stable)} equilibria are stable. This is the one at {shown(system.completed(chosen.x))}; "
        f"{KEY} picks another."
    )
    return chosen, [several] if len(stable) > 1 else []


def _typed(system: System, point: Mapping[str, Raw]) -> tuple[Rest, list[str]]:
    """The equilibrium that a point stands for, though it be rounded to a few digits."""
    given = fields.mapping(point, KEY, system.scenario.dynamics.states, required=system.states)
    x = typed = np.array([nominal_value(system, given[state], f"{KEY}.{state}") for state in system.states])
    floor = 1e-12 * system.size(typed)
    for _ in range(8):
        rates, jacobian = system.at(x), system.jacobian(x)
        if not np.isfinite([*rates, *jacobian.flat]).all():
            break
        x = x - np.linalg.lstsq(jacobian, rates)[0]
    x = np.where(np.abs(x - typed) <= 1e-3 * floor, typed, x)
    noise = 1e-12 * np.nan_to_num(np.abs(system.jacobian(x))) @ (np.abs(x) + floor)
    if not ((np.abs(x - typed) <= _ROUNDED * np.abs(typed) + floor) & (np.abs(system.at(x)) <= noise)).all():
        moving = {f"{state}'": rate for state, rate in system.named(system.at(typed)).items()}
        raise InputError(
            f"{KEY}: {shown(system.completed(typed))} is not an equilibrium: there {shown(moving)}. "
            "Take one from task=equilibria, to at least four digits."
        )
    infected = [value for state, value in system.named(x).items() if state in system.scenario.dynamics.infected]
    kind = "other" if not infected else "endemic" if max(map(abs, infected)) > floor else "disease_free"
    moved = f"{KEY} is not exactly at rest. The equilibrium beside it is used: {shown(system.named(x))}."
    return _classify(system, kind, x), [] if is_same(system, x, typed) else [moved]


def _classify(system: System, kind: str, x: np.ndarray) -> Rest:
    jacobian = system.jacobian(x)
    if not np.isfinite(jacobian).all():
        return Rest(kind, x, np.inf, "not smooth")
    eigenvalues = np.linalg.eigvals(jacobian)
    growth = float(eigenvalues.real.max())
    # Near a double root every eigenvalue may be tiny, so also see how far rounding in x could move them.
    doubt = np.nan_to_num(np.abs(system.jacobian(x + 1e-12 * system.size(x)) - jacobian)).max()
    marginal = abs(growth) <= 1e-9 * np.abs(eigenvalues).max() + doubt
    return Rest(kind, x, growth, "marginal" if marginal else "stable" if growth < 0 else "unstable")


def _require_stable(system: System, rest: Rest) -> None:
    reasons = {
        "unstable": f"an eigenvalue has the real part {rest.growth:+.3g}, so it attracts no neighbourhood. "
        "Choose a stable one from task=equilibria, or change the parameters.",
        "marginal": "an eigenvalue has the real part 0, so AᵀP + PA = −I has no solution. "
        "Change a parameter to move away from the threshold.",
        "not isolated": "it lies on a line of equilibria, and starts beside it end elsewhere on that line. "
        "Add a flow that leads back to one state, such as births or waning immunity.",
        "not smooth": "the rates have no finite derivative there. Look for 0/0 or a root of 0 in them.",
    }
    if rest.stability != "stable":
        kind = "" if rest.kind == "other" else rest.kind.replace("_", "-") + " "
        raise InputError(
            f"{KEY}: the {kind}equilibrium at {shown(system.completed(rest.x))} is {rest.stability}: "
            + reasons[rest.stability]
        )
