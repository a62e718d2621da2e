"""A model with a study's values: everything that turns one draw into the numbers of one run."""

import dataclasses
import functools
import itertools
from collections import ChainMap
from collections.abc import Collection, Mapping, MutableMapping, Sequence
from dataclasses import dataclass

import numpy as np

from ensemble.arrays import Namespace, Raw
from ensemble.errors import InputError, listed, unknown
from ensemble.files import fields
from ensemble.model.dynamics import NEVER, Arrays, Dynamics
from ensemble.model.expressions.definitions import in_order, needed
from ensemble.model.expressions.parser import check_name, constant, parse
from ensemble.model.expressions.tree import Expression, Number, evaluate, names
from ensemble.model.model import Model

MAX_INTERVENTIONS = 100


@dataclass(frozen=True)
class Intervention:
    """From `start` until `end`, `param` is multiplied by `amount`, or set to it."""

    param: str
    start: Expression
    end: Expression | None
    amount: Expression
    multiplies: bool


@dataclass(frozen=True, eq=False)
class Scenario:
    """`definitions` gives each parameter and each state's initial value, after those that it uses."""

    model: Model
    definitions: Mapping[str, Expression]
    params: tuple[str, ...]  # the model's, then those from `define`
    interventions: tuple[Intervention, ...]
    disease_free: Mapping[str, Expression]  # where the search for the disease-free state starts, if the study says
    period: float | None = None  # of whatever changes with time, for R0

    @classmethod
    def of(
        cls,
        model: Model,
        params: Mapping[str, Raw] | None = None,
        initial: Mapping[str, Raw] | None = None,
        define: Mapping[str, Raw] | None = None,
        interventions: Sequence[Raw] | None = None,
        disease_free: Mapping[str, Raw] | None = None,
        period: float | None = None,
    ) -> "Scenario":
        """Check a study's keys of these names against the model, and apply them."""
        texts = {name: ("params", value) for name, value in model.params.items()}
        for name, value in fields.mapping(define, "define").items():
            if check_name(name, "define") in ("t", *model.params, *model.totals, *model.states, *model.let):
                raise InputError(f"define.{name}: the model already has that name. Use `params`, or a new name.")
            texts[name] = "define", value
        parameters = tuple(texts)
        states = {**model.totals, **model.states}
        texts |= {name: ("states", value) for name, value in states.items()}
        for key, changes, allowed in (("params", params, parameters), ("initial", initial, states)):
            for name, value in fields.mapping(changes, key).items():
                if name not in allowed:
                    raise _misplaced(key, name, allowed, texts)
                if value is not None:
                    texts[name] = key, value
        definitions = {name: _definition(value, f"{key}.{name}", texts) for name, (key, value) in texts.items()}
        specs = fields.sequence(interventions, "interventions")
        if len(specs) > MAX_INTERVENTIONS:
            raise InputError(f"interventions: more than the limit of {MAX_INTERVENTIONS}. Merge some windows.")
        windows = tuple(_intervention(spec, f"interventions.{i}", parameters, texts) for i, spec in enumerate(specs))
        chosen = fields.mapping(disease_free, "disease_free", model.states)
        start = {state: _definition(value, f"disease_free.{state}", texts) for state, value in chosen.items()}
        if sick := [state for state in model.infected if start.get(state, Number(0)) != Number(0)]:
            raise InputError(f"disease_free.{sick[0]}: an infected state is 0 where there is no disease. Leave it out.")
        scenario = cls(model, in_order(definitions, "params"), parameters, windows, start, period)
        scenario._check_nominal({name: key for name, (key, _) in texts.items()})
        scenario._refuse_races()
        return scenario

    @property
    def dynamics(self) -> Dynamics:
        return self.model.dynamics

    @functools.cached_property
    def nominal(self) -> dict[str, float]:
        """The value of each parameter, and the initial value of each state, when nothing is drawn."""
        return {name: float(value) for name, value in self.resolve({}).items()}

    def resolve(self, draws: Arrays, xp: Namespace = np, shifts: Arrays | None = None) -> Arrays:
        """Every value, given those in `draws`. What depends on no draw stays a scalar.

        `shifts` are added to values before others are derived from them, which gives a derived value a derivative too.
        """
        values: Arrays = {}
        with np.errstate(all="ignore"):
            for name, definition in self.definitions.items():
                value = draws[name] if name in draws else evaluate(definition, values, xp)
                values[name] = value + shifts[name] if shifts and name in shifts else value
        return values

    def with_values(self, values: Mapping[str, float]) -> "Scenario":
        """The same, with some parameters or initial values fixed at these numbers."""
        fixed = {name: Number(float(value)) for name, value in values.items()}
        return dataclasses.replace(self, definitions={**self.definitions, **fixed})

    def sources(self, wanted: Collection[str], drawn: Collection[str] = ()) -> set[str]:
        """The `wanted` values and all that they are derived from. A `drawn` value is derived from nothing."""
        return needed(wanted, {name: tree for name, tree in self.definitions.items() if name not in drawn})

    def _check_nominal(self, keys: Mapping[str, str]) -> None:
        for name, value in self.nominal.items():
            if not np.isfinite(value):
                raise InputError(f"{keys[name]}.{name}: evaluates to {value}. Check for a division by zero.")
        for index, window in enumerate(self.interventions):
            with np.errstate(all="ignore"):
                start = fields.number(evaluate(window.start, self.nominal), f"interventions.{index}.start")
                end = np.inf if window.end is None else evaluate(window.end, self.nominal)
            if not end >= start:
                raise InputError(
                    f"interventions.{index}: ends at {end:g}, before it starts at {start:g}. Swap the two."
                )

    def _refuse_races(self) -> None:
        """The order of simultaneous events is open, so neither may set what the other uses."""
        times = {event: float(evaluate(event.time, self.nominal)) for event in self.model.events}
        for time, together in itertools.groupby(sorted(times, key=times.__getitem__), times.__getitem__):
            written: set[str] = set()
            used: set[str] = set()
            for event in together if time < NEVER else ():
                sets = {name for name, _ in event.assignments}
                read = (name for _, tree in event.assignments for name in names(tree))
                uses = sets | needed(read, dict(self.dynamics.let))
                if shared := sorted(sets & used | uses & written):
                    raise InputError(
                        f"{event.place}: another event also fires at time {time:g}, and their order would matter to "
                        f"{listed(shared)}. Merge the two, or move one."
                    )
                written |= sets
                used |= uses


def _definition(value: Raw, key: str, known: MutableMapping[str, Raw]) -> Expression:
    tree = parse(value, key, ChainMap({"t": None}, known))
    if "t" in (used := names(tree)):
        raise InputError(f"{key}: a value cannot depend on `t`. Use `interventions`, or `let` in the model.")
    return tree if used else Number(constant(tree, key))


def _misplaced(key: str, name: str, allowed: Collection[str], known: Collection[str]) -> InputError:
    if name in known:
        return InputError(f"{key}.{name}: that belongs under `{'initial' if key == 'params' else 'params'}`.")
    return unknown(f"{key}.{name}", "parameter" if key == "params" else "state", name, allowed)


def _intervention(content: Raw, key: str, params: Collection[str], known: Collection[str]) -> Intervention:
    spec = fields.mapping(content, key, ("param", "start", "end", "factor", "value"), required=["param"])
    given = {
        name: parse(value, f"{key}.{name}", ["t", *known])
        for name, value in spec.items()
        if name != "param" and value is not None
    }
    for name, tree in given.items():
        if moving := [used for used in names(tree) if used not in params]:
            raise InputError(
                f"{key}.{name}: a window is fixed before the run, so it cannot use `{moving[0]}`. For a rate that "
                "follows the time or the state, write where(…) in the model."
            )
    if ("factor" in given) == ("value" in given):
        raise InputError(f"{key}: give either `factor`, to multiply the parameter, or `value`, to set it.")
    return Intervention(
        fields.choice(spec["param"], f"{key}.param", params, "parameter"),
        given.get("start", Number(0.0)),
        given.get("end"),
        given["factor" if "factor" in given else "value"],
        "factor" in given,
    )
