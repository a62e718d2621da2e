"""task=attraction's keys."""

from dataclasses import dataclass

from ensemble.analysis.attraction.centre import nominal_value
from ensemble.analysis.attraction.certificate import require_tractable
from ensemble.analysis.attraction.lyapunov import Candidate, read_lyapunov
from ensemble.analysis.attraction.region import Region
from ensemble.analysis.attraction.system import System
from ensemble.arrays import Raw
from ensemble.errors import InputError, listed
from ensemble.files import fields
from ensemble.study.job import Job


@dataclass(frozen=True)
class Options:
    """`box` and `plane` name states by their place in `system`."""

    system: System
    equilibrium: Raw  # `choose_equilibrium` checks it
    obstacle: str | None  # why there will be no certificate
    enlarge: bool
    box: dict[int, list[float]]
    plane: list[int]
    end: float | None  # the study's own `time.end`; the model's is meant for an outbreak, and may be too short
    region: Region
    lyapunov: Candidate | None

    @classmethod
    def read(cls, job: Job) -> "Options":
        study, settings, keys = job.study, job.study.settings, job.study.settings["attraction"]
        states = [
            fields.choice(name, "attraction.states", study.scenario.dynamics.states, "state")
            for name in fields.sequence(keys["states"], "attraction.states")
        ]
        system = System.of(study.scenario, list(dict.fromkeys(states)), job.backend)
        certify, enlarge = (fields.flag(keys[key], f"attraction.{key}") for key in ("certify", "enlarge"))
        obstacle = (
            f"the model {system.obstacle}" if system.obstacle else None if certify else "attraction.certify is off"
        )
        if enlarge and obstacle:
            raise InputError(f"attraction.enlarge: it starts from a certificate, but {obstacle}. Set it to false.")
        box, plane = _box(system, keys["box"]), _plane(system, keys["plane"])
        end = None if settings["time"].get("end") == study.model.time.get("end") else study.time.end
        texts = study.model.region if settings["region"] is None else settings["region"]
        region = Region.read(system.whole, fields.sequence(texts, "region"))
        lyapunov = None if keys["lyapunov"] is None else read_lyapunov(system, keys["lyapunov"])
        if not obstacle:
            require_tractable(system, enlarge)
        return cls(system, keys["equilibrium"], obstacle, enlarge, box, plane, end, region, lyapunov)


def _box(system: System, given: Raw) -> dict[int, list[float]]:
    ranges = {}
    for state, pair in fields.mapping(given, "attraction.box").items():
        place, key = _axis(system, state, "attraction.box"), f"attraction.box.{state}"
        ranges[place] = ends = [nominal_value(system, end, key) for end in fields.sequence(pair, key)]
        if len(ends) != 2 or not 0 < ends[1] - ends[0] < 1e100:
            raise InputError(f"{key}: give the range as [low, high], with low below high.")
    return ranges


def _plane(system: System, given: Raw) -> list[int]:
    states = system.states
    plane = [_axis(system, state, "attraction.plane") for state in fields.sequence(given, "attraction.plane")]
    if plane and not len(plane) == len(set(plane)) == min(2, len(states)):
        raise InputError("attraction.plane: name two different states, for the figure's axes.")
    infected = [place for place, state in enumerate(states) if state in system.scenario.dynamics.infected]
    return plane or list(dict.fromkeys([0, *infected, *range(len(states))]))[:2]


def _axis(system: System, state: Raw, key: str) -> int:
    for tie in system.ties:
        if state == tie.state:
            raise InputError(f"{key}: {state} follows from {system.law(tie)}. Choose from {listed(system.states)}.")
    return system.states.index(fields.choice(state, key, system.states, "state"))
