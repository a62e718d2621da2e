"""A study's settings, checked and joined with its model's defaults. Nothing here imports JAX."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from ensemble.arrays import Raw
from ensemble.errors import InputError, listed, unknown
from ensemble.files import fields
from ensemble.model import Model
from ensemble.model.expressions.tree import names
from ensemble.model.scenario import Scenario
from ensemble.report.plots.style import FORMATS, Style
from ensemble.study import schema
from ensemble.study.dates import inputs_dated_by_data
from ensemble.study.models import study_model
from ensemble.study.time import Time
from ensemble.uncertainty.distributions import DISCRETE
from ensemble.uncertainty.factors import Factors, is_spread

MAX_DRAWS = 10**12
MAX_WORKERS = 1024
_NEED_INDEPENDENCE = {  # with what to do instead
    "sobol": "Use task=shapley, or give the two the same `group` in `uncertain`.",
    "morris": "Use task=shapley.",
    "efast": "Use task=shapley.",
    "fit": "Leave them out of the priors; task=shapley can then take the posterior's own from `draws`.",
}


@dataclass(frozen=True, eq=False)
class Study:
    """`settings` is complete: it has the `time`, `uncertain` and `outputs` in force, and the task's own keys."""

    settings: Mapping[str, Raw]
    scenario: Scenario
    time: Time
    factors: Factors
    n: int
    seed: int
    workers: int  # 0 for auto
    backend: str
    precision: str
    on_failure: str
    figures: tuple[str, ...]  # formats
    style: Style
    warnings: tuple[str, ...]
    sampling_warnings: tuple[str, ...]  # they apply only to tasks that draw from `factors`

    @classmethod
    def read(cls, given: Mapping[str, Raw]) -> "Study":
        settings = schema.completed(given)
        model = study_model(settings)
        settings["inputs"] = inputs_dated_by_data(given, model)
        scenario = _scenario(model, settings)
        settings["time"] = {
            **model.time,
            **{key: value for key, value in settings["time"].items() if value is not None},
        }
        amend = settings.pop("amend")
        settings["outputs"] = _in_force("outputs", model.outputs, settings["outputs"], amend["outputs"])
        settings["uncertain"], notes = _uncertain(scenario, settings, amend["uncertain"])
        factors = Factors.read(settings["uncertain"], scenario, settings["correlations"])
        _check_suited(factors, settings["task"])
        for key in ("overwrite", "resume"):
            settings[key] = fields.flag(settings[key], key)
        settings["n"], settings["seed"] = (
            fields.whole(settings["n"], "n", 1, MAX_DRAWS),
            fields.whole(settings["seed"], "seed"),
        )
        return cls(
            settings,
            scenario,
            Time.read(settings["time"]),
            factors,
            settings["n"],
            settings["seed"],
            0 if settings["workers"] == "auto" else fields.whole(settings["workers"], "workers", 1, MAX_WORKERS),
            fields.choice(settings["backend"], "backend", ("auto", "simd", "cuda", "xla")),
            fields.choice(settings["precision"], "precision", ("float64", "float32")),
            fields.choice(settings["on_failure"], "on_failure", ("error", "drop")),
            figure_formats(settings["figures"]),
            Style.read(settings["figure"]).naming(scenario, settings["outputs"]),
            (*model.notes, *scenario.warnings, *_changed_signs(scenario), *_unused_draws(given, settings["task"])),
            (*notes, *factors.warnings),
        )

    def with_scenario(self, **keys: Raw) -> "Study":
        """The same study of the same model with other `params`, `initial` or `interventions`, for a single run."""
        settings = {**self.settings, **keys}
        scenario = _scenario(self.model, settings)
        warnings = (*self.model.notes, *scenario.warnings, *_changed_signs(scenario))
        return replace(self, settings=settings, scenario=scenario, warnings=warnings)

    @property
    def task(self) -> str:
        return self.settings["task"]

    @property
    def model(self) -> Model:
        return self.scenario.model

    @property
    def outputs(self) -> Mapping[str, Raw]:
        return self.settings["outputs"]


def _scenario(model: Model, settings: Mapping[str, Raw]) -> Scenario:
    keys = ("params", "initial", "define", "interventions", "disease_free", "inputs")
    time = Time.read({**model.time, **{key: value for key, value in settings["time"].items() if value is not None}})
    return Scenario.of(model, period=time.period, start=time.start, **{key: settings[key] for key in keys})


def _in_force(key: str, defaults: Mapping[str, Raw], own: Raw, changes: Raw) -> dict[str, Raw]:
    """A study's own entries replace the model's. Changes add to them, alter one, or with null remove one."""
    entries = fields.mapping(defaults if own is None else own, key)
    for name, change in fields.mapping(changes, key).items():
        if change is None and name not in entries:
            raise unknown(f"{key}.{name}", "entry", name, entries)
        entries[name] = _amended(entries.get(name), change)
    return {name: entry for name, entry in entries.items() if entry is not None}


def _amended(old: Raw, change: Raw) -> Raw:
    """`uncertain.beta.high=1` alters one field; a whole new distribution replaces the old."""
    if isinstance(old, list) and len(old) == 2:
        old = {"low": old[0], "high": old[1]}
    if not isinstance(old, Mapping) or not isinstance(change, Mapping) or "dist" in change:
        return change
    return {**old, **change} if is_spread(old) == is_spread(change) or change.keys() == {"group"} else change


def _uncertain(scenario: Scenario, settings: Mapping[str, Raw], changes: Raw) -> tuple[dict[str, Raw], list[str]]:
    """The uncertain values in force, and warnings about what the study sets to no effect."""
    specs = _in_force("uncertain", scenario.model.uncertain, settings["uncertain"], changes)
    chosen, sources = (
        {*(settings["uncertain"] or ()), *(changes or ())},
        _sources_among(scenario, {*specs, *scenario.model.members}),
    )
    place = {name: index for index, name in enumerate(specs)}
    assigned = {
        name: key for key in ("params", "initial") for name, value in settings[key].items() if value is not None
    }
    for name in (specs.keys() & scenario.following) - chosen:
        del specs[name]  # a table outranks the model's default spread
    warnings = []
    for name in list(specs):
        inputs = sorted((other for other in sources.get(name, ()) if other in specs), key=place.__getitem__)
        if inputs and name in assigned and name not in chosen:
            del specs[name]  # the study's formula outranks the model's default spread
        elif inputs:
            warnings.append(
                f"{name} is drawn itself, so it does not follow {listed(inputs)}. Remove it from `uncertain`."
            )
        elif name in assigned and not is_spread(specs[name]):
            warnings.append(
                f"{assigned[name]}.{name} has no effect on the draws, since uncertain.{name} gives its own range."
            )
    for name, members in scenario.model.members.items():
        apart = [member for member in members if member not in specs and name not in sources[member]]
        if name in specs and apart:
            warnings.append(f"{listed(apart)} is set itself, so it does not follow the draws of {name}.")
    return specs, warnings


def _sources_among(scenario: Scenario, wanted: set[str]) -> dict[str, set[str]]:
    """For each value, the `wanted` ones that it is derived from, in one pass over the definitions."""
    sources: dict[str, set[str]] = {}
    for name, tree in scenario.definitions.items():
        sources[name] = wanted.intersection(used := names(tree)).union(*(sources[other] for other in used))
    return sources


def _unused_draws(given: Mapping[str, Raw], task: str) -> list[str]:
    """A fit may keep the key for its forecast."""
    if given.get("draws") is None or task == "fit" or "draws" in schema.own_keys(task):
        return []
    return [f"task={task} does not use `draws`. The tasks ensemble, shapley and importance take a given sample."]


def _check_suited(factors: Factors, task: str) -> None:
    """Refuse uncertain values that the task's method cannot take. A Sobol index may be that of a correlated group."""
    group_of = dict(zip(factors.names, factors.group_numbers, strict=True))
    for first, second in factors.copula.pairs if factors.copula and task in _NEED_INDEPENDENCE else ():
        if task != "sobol" or group_of[first] != group_of[second]:
            raise InputError(
                f"correlations: task={task} needs independent values, and {first} is correlated with {second}. "
                f"{_NEED_INDEPENDENCE[task]}"
            )
    if task == "fit" and (discrete := [name for name, law in factors.distributions.items() if law.kind in DISCRETE]):
        raise InputError(
            f"uncertain.{discrete[0]}: a fit needs a continuous prior. Give a range, or fit each value with -m."
        )


def _changed_signs(scenario: Scenario) -> list[str]:
    model, nominal = scenario.model, scenario.nominal
    if not model.infected:
        return []
    if negative := [
        state for state in model.states if nominal[state] < -1e-12 * sum(abs(nominal[s]) for s in model.states)
    ]:
        raise InputError(
            f"initial.{negative[0]}: is {nominal[negative[0]]:g}, but it cannot be negative. Check `initial`."
        )
    flipped = [
        name for name, value in model.params.items() if isinstance(value, int | float) and nominal[name] < 0 < value
    ]
    return [
        f"params.{name} is negative ({nominal[name]:g}), unlike the model's own value. Check its sign."
        for name in flipped
    ]


def figure_formats(value: Raw) -> tuple[str, ...]:
    if isinstance(value, bool) or str(value).lower() in ("true", "false", "yes", "no", "on", "off"):
        return ("png",) if fields.flag(value, "figures") else ()
    chosen = [fields.choice(name, "figures", FORMATS, "format") for name in fields.sequence(value, "figures")]
    return tuple(dict.fromkeys(["png", *chosen]))  # the page shows the PNG
