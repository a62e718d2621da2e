"""A model with a study's values: everything that turns one draw into the numbers of one run."""

import bisect
import dataclasses
import datetime
import functools
from collections import ChainMap
from collections.abc import Collection, Iterator, Mapping, MutableMapping, Sequence
from dataclasses import dataclass

import numpy as np

from ensemble.arrays import Namespace, Raw
from ensemble.errors import InputError, listed, unknown
from ensemble.files import fields
from ensemble.model.dynamics import NEVER, Arrays, Dynamics, Event
from ensemble.model.expressions.definitions import in_order, needed
from ensemble.model.expressions.parser import check_name, constant, parse
from ensemble.model.expressions.tree import Expression, Number, call, evaluate, names, show
from ensemble.model.groups import with_own
from ensemble.model.inputs import Input, read_inputs
from ensemble.model.model import Model
from ensemble.model.policy import Intervention, Move, Scope, check_times, moves_by_group, read_policy, windows_by_group


@dataclass(frozen=True, eq=False)
class Scenario:
    """`definitions` gives each parameter and each state's initial value, after those that it uses."""

    model: Model
    definitions: Mapping[str, Expression]
    params: tuple[str, ...]  # the model's, then those from `define`
    interventions: tuple[Intervention, ...]
    disease_free: Mapping[str, Expression]  # where the search for the disease-free state starts, if the study says
    period: float | None = None  # of whatever changes with time, for R0
    start: float = 0.0
    moves: tuple[Move, ...] = ()
    inputs: tuple[Input, ...] = ()  # their `definitions` are their values at the start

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
        start: float = 0.0,
        inputs: Mapping[str, Raw] | None = None,
    ) -> "Scenario":
        """Check a study's keys of these names against the model, and apply them."""
        texts: dict[str, tuple[str, Raw]] = {name: ("params", value) for name, value in model.params.items()}
        for name, value in fields.mapping(define, "define").items():
            if check_name(name, "define") in ("t", *model.params, *model.totals, *model.states, *model.let):
                raise InputError(f"define.{name}: the model already has that name. Use `params`, or a new name.")
            texts[name] = "define", value
        tables = _tables(model, fields.mapping(inputs, "inputs"), fields.mapping(params, "params"))
        followed = read_inputs(tables, texts.keys() - tables.keys(), [*model.totals, *model.states, *model.let])
        given = {*tables, *(name for name, value in fields.mapping(params, "params").items() if value is not None)}
        followed += tuple(each for each in _inputs_by_group(followed, model) if each.name not in given)
        texts |= {each.name: ("inputs", _value_at(each, start)) for each in followed}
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
        definitions = in_order(definitions, "params")
        fixed = set(parameters) - _following(definitions, [each.name for each in followed])
        scope = Scope(parameters, fixed, model, {"t", *texts}, functools.partial(_moving_names, model), start)
        policy = read_policy(interventions, scope)
        chosen = fields.mapping(disease_free, "disease_free", model.states)
        rest = {state: _definition(value, f"disease_free.{state}", texts) for state, value in chosen.items()}
        if sick := [state for state in model.infected if rest.get(state, Number(0)) != Number(0)]:
            raise InputError(f"disease_free.{sick[0]}: an infected state is 0 where there is no disease. Leave it out.")
        windows = tuple(
            own
            for entry in policy
            if isinstance(entry, Intervention)
            for own in windows_by_group(entry, model, definitions)
        )
        moves = tuple(own for entry in policy if isinstance(entry, Move) for own in moves_by_group(entry, model))
        scenario = cls(model, definitions, parameters, windows, rest, period, start, moves, followed)
        scenario._check_nominal({name: key for name, (key, _) in texts.items()})
        check_times(policy, scenario.nominal)
        scenario._check_events()
        return scenario

    @property
    def dynamics(self) -> Dynamics:
        return self.model.dynamics

    @property
    def warnings(self) -> list[str]:
        return [sentence for each in self.inputs for sentence in each.warnings]

    @property
    def origin(self) -> datetime.date | None:
        """The date that is t = 0, if its inputs have dates and agree on it."""
        dates = {each.start for each in self.inputs if each.start}
        return dates.pop() if len(dates) == 1 else None

    @property
    def following(self) -> set[str]:
        """The parameters that follow a table."""
        return _following(self.definitions, [each.name for each in self.inputs]) & set(self.params)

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

    def _check_events(self) -> None:
        together: dict[float | Expression, list[Event]] = {}
        for event in self.model.events:
            time = float(evaluate(event.time, self.nominal))
            if time < self.start or (self.start < 0 and time <= 0):
                raise InputError(
                    f"time.start: the run would not take up the {event.place}, which fires at time {time:g}. "
                    "Start at 0, or remove the event."
                )
            if event.when or time < NEVER:
                together.setdefault(event.when or time, []).append(event)
        for cause, events in together.items():
            self._refuse_races(events, f"at time {cause:g}" if isinstance(cause, float) else f"when {show(cause)}")

    def _refuse_races(self, events: Sequence[Event], moment: str) -> None:
        """The order of simultaneous events is open, so neither may set what the other uses."""
        written: set[str] = set()
        used: set[str] = set()
        for event in events:
            sets = {name for name, _ in event.assignments}
            read = (name for _, tree in event.assignments for name in names(tree))
            uses = sets | needed(read, dict(self.dynamics.let))
            if shared := sorted(sets & used | uses & written):
                raise InputError(
                    f"{event.place}: another event also fires {moment}, and their order would matter to "
                    f"{listed(shared)}. Merge the two, or move one."
                )
            written |= sets
            used |= uses


def _inputs_by_group(inputs: Sequence[Input], model: Model) -> Iterator[Input]:
    """A table whose values differ by group gives each group one of its own."""
    for each in inputs:
        if each.name in model.members and any(name in model.members for tree in each.values for name in names(tree)):
            for group, member in zip(model.groups, model.members[each.name], strict=True):
                factor = Number(model.relative.get(member, 1.0))
                values = tuple(_scaled(factor, with_own(value, model.members, group)) for value in each.values)
                yield dataclasses.replace(each, name=member, values=values, warnings=())


def _scaled(factor: Number, value: Expression) -> Expression:
    return Number(factor.value * value.value) if isinstance(value, Number) else call("*", factor, value)


def _tables(model: Model, own: Mapping[str, Raw], params: Mapping[str, Raw]) -> dict[str, Raw]:
    """The study's tables join the model's. A value in `params` replaces a table of the model's."""
    if both := [name for name in own if own[name] is not None and params.get(name) is not None]:
        raise InputError(f"inputs.{both[0]}: `params` sets it too. Keep one of the two.")
    tables = {name: table for name, table in model.inputs.items() if params.get(name) is None}
    return tables | {name: table for name, table in own.items() if table is not None}


def _definition(value: Raw, key: str, known: MutableMapping[str, Raw]) -> Expression:
    tree = parse(value, key, ChainMap({"t": None}, known))
    if "t" in (used := names(tree)):
        raise InputError(f"{key}: a value cannot depend on `t`. Use `interventions`, or `let` in the model.")
    return tree if used else Number(constant(tree, key))


def _misplaced(key: str, name: str, allowed: Collection[str], known: Collection[str]) -> InputError:
    if name in known:
        return InputError(f"{key}.{name}: that belongs under `{'initial' if key == 'params' else 'params'}`.")
    return unknown(f"{key}.{name}", "parameter" if key == "params" else "state", name, allowed)


def _following(definitions: Mapping[str, Expression], tables: Collection[str]) -> set[str]:
    """The values that follow a table, directly or through others."""
    following = set(tables)
    for name, definition in definitions.items() if tables else ():
        if not following.isdisjoint(names(definition)):
            following.add(name)
    return following


def _moving_names(model: Model) -> Collection[str]:
    from ensemble.model.structure import structure

    return structure(model.dynamics).names


def _value_at(given: Input, t: float) -> Expression:
    row = max(bisect.bisect_right(given.times, t) - 1, 0)
    if given.between == "step" or t <= given.times[row] or row + 1 == len(given.times):
        return given.values[row]
    (t0, t1), (first, last) = given.times[row : row + 2], given.values[row : row + 2]
    return call("+", call("*", Number((t1 - t) / (t1 - t0)), first), call("*", Number((t - t0) / (t1 - t0)), last))
