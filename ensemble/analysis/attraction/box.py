"""Where the simulated starts lie, how long they are followed, and what counts as their arrival."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from ensemble.analysis.attraction.centre import Choice
from ensemble.analysis.attraction.ellipsoid import Ellipsoid, lyapunov_ellipsoid, within_reach
from ensemble.analysis.attraction.system import System

_CAPTURE, _CAPTURE_IF_CERTIFIED = 0.01, 0.25  # the share of its level at which an ellipsoid has caught a start
_TIME_CONSTANTS = 50  # of the slowest mode: how long a start is followed


def box_around(
    system: System, outlines: Collection[Ellipsoid], places: Sequence[int], given: Mapping[int, list[float]]
) -> np.ndarray:
    """The low and high ends of the states at these places: as `given`, or twice the outlines' slices in them."""
    sections = [outline.section(places) for outline in outlines]
    centre, reach = sections[0].centre, 2 * np.max([section.half_widths for section in sections], axis=0)
    box = np.array([centre - reach, centre + reach])
    if system.non_negative:
        box[0] = np.where(box[1] > 0, box[0].clip(0), box[0])
        box[1] = np.minimum(box[1], [_ceiling(system, system.states[place]) for place in places])
    for column, place in enumerate(places):
        box[:, column] = given.get(place, box[:, column])
    return box


def targets(system: System, choice: Choice, ellipsoid: Ellipsoid, certified: bool) -> list[Ellipsoid]:
    """A small ellipsoid inside the chosen equilibrium's, and then one about each of its rivals."""
    rivals = [within_reach(system, lyapunov_ellipsoid(system, rival.x)) for rival in choice.rivals]
    own = ellipsoid.at_level((_CAPTURE_IF_CERTIFIED if certified else _CAPTURE) * ellipsoid.level)
    return [own, *(rival.at_level(_CAPTURE * rival.level) for rival in rivals)]


def settling_time(choice: Choice) -> float:
    return max(_TIME_CONSTANTS / -rest.growth for rest in (choice.chosen, *choice.rivals))


def _ceiling(system: System, state: str) -> float:
    """The most that the conserved totals let a compartment hold."""
    sums = [tie for tie in system.ties if state in tie.weights and min(tie.weights.values()) > 0]
    return min(
        (system.values[tie.total] / tie.weights[state] for tie in sums if system.values[tie.total]), default=np.inf
    )
