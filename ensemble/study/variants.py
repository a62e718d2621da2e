"""The runs that a study's `scenarios` and `starts` ask for. Nothing here imports JAX."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from ensemble.arrays import Raw
from ensemble.errors import InputError, listed
from ensemble.files import fields
from ensemble.model.inputs import dated_from
from ensemble.study.models import regrouped
from ensemble.study.study import Study

MAX_RUNS = 200
_MERGED = ("params", "initial")


@dataclass(frozen=True)
class Variant:
    """One run, as a study of its own. `place` has its `scenario` and `start`, where the study has those keys."""

    place: Mapping[str, Raw]
    study: Study

    @property
    def name(self) -> str:
        return ", ".join(value if key == "scenario" else f"start {value}" for key, value in self.place.items())


def read_variants(study: Study) -> list[Variant]:
    """Each scenario from each start, scenario by scenario."""
    scenarios = {
        str(name): fields.mapping(changes, f"scenarios.{name}", (*_MERGED, "inputs", "interventions"))
        for name, changes in fields.mapping(study.settings["scenarios"], "scenarios").items()
    }
    given = fields.sequence(study.settings["starts"], "starts")
    if (count := max(len(scenarios), 1) * max(len(given), 1)) > MAX_RUNS:
        raise InputError(
            f"scenarios and starts: {count:,} runs are more than the limit of {MAX_RUNS}. Use task=sweep for so many."
        )
    starts = {number: _start(start, number, study) for number, start in enumerate(given, 1)}
    variants = [
        Variant({"scenario": name}, _changed(study, changes, f"scenarios.{name}"))
        for name, changes in scenarios.items()
    ] or [Variant({}, study)]
    for name, changes in scenarios.items():
        if both := [state for state in changes.get("initial") or () if any(state in s for s in starts.values())]:
            raise InputError(f"scenarios.{name}: `starts` also sets {listed(both)}. Set each state in one place.")
    return [
        Variant({**variant.place, "start": number}, _changed(variant.study, {"initial": start}, _key(number)))
        for variant in variants
        for number, start in starts.items()
    ] or variants


def overridden(study: Study, variants: list[Variant]) -> list[str]:
    """Warnings about the study's own values that no run uses."""
    return [
        f"{key}.{name} has no effect, since `scenarios` or `starts` set it for every run."
        for key in _MERGED
        for name, value in study.settings[key].items()
        if value is not None and all(variant.study.settings[key][name] != value for variant in variants)
    ]


def _key(number: int) -> str:
    return f"starts (number {number})"


def _start(start: Raw, number: int, study: Study) -> Mapping[str, Raw]:
    states = study.model.states
    if isinstance(start, Mapping):
        return start
    if len(values := fields.sequence(start, _key(number))) != len(states):
        raise InputError(
            f"{_key(number)}: give `state: value` pairs, or a list of {len(states)} values for {listed(states)}."
        )
    return dict(zip(states, values, strict=True))


def _changed(study: Study, changes: Mapping[str, Raw], key: str) -> Study:
    """The study with `changes`, checked as its own keys are. Values are merged; a list of interventions replaces."""
    try:
        keys = {**changes, **_merged(study, changes)}
        if study.model.groups and _bears_on_groups(study, changes):
            model = regrouped(study.model, {**study.settings, **keys})
            study = replace(study, scenario=replace(study.scenario, model=model))
        return study.with_scenario(**keys)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def _merged(study: Study, changes: Mapping[str, Raw]) -> dict[str, dict[str, Raw]]:
    """A value replaces the study's table of that name, and a table its value."""
    own = {name: fields.mapping(changes.get(name), name) for name in (*_MERGED, "inputs")}
    own["inputs"] = dated_from(own["inputs"], study.scenario.origin)
    merged = {name: {**study.settings[name], **values} for name, values in own.items()}
    for name, rival in (("params", "inputs"), ("inputs", "params")):
        replaced = (key for key, value in own[rival].items() if value is not None and key not in own[name])
        merged[name] |= {key: None for key in replaced if key in merged[name]}
    # A name that only its table declared must still be a parameter.
    bare = own["params"].keys() & study.settings["inputs"].keys() - study.model.params.keys()
    return merged | {"define": dict.fromkeys(sorted(bare), 0) | study.settings["define"]}


def _bears_on_groups(study: Study, changes: Mapping[str, Raw]) -> bool:
    """Whether it brings a formula or replaces one. Each is written again for every group."""
    pairs = [
        (value, study.settings[key].get(name)) for key in _MERGED for name, value in (changes.get(key) or {}).items()
    ]
    return bool(changes.keys() - _MERGED) or any(isinstance(value, str) for pair in pairs for value in pair)
