"""A model: its equations, its default values, and what a study of it does unless told otherwise."""

import functools
import importlib
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from ensemble.arrays import Raw, Tree
from ensemble.errors import InputError, listed
from ensemble.files import fields
from ensemble.model.dynamics import Dynamics, Event
from ensemble.model.expressions.definitions import in_order
from ensemble.model.expressions.parser import check_name, parse

MAX_STATES = 5_000
MAX_PARAMS = 20_000

Value = float | str


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """An ODE model, from `define_model` or `load_model`. In Jupyter it shows its diagram, equations and values.

    Only what is listed here is public; the constructor is not.

    Attributes:
        name: The model's name.
        params: Each parameter's value or formula.
        states: Each state's initial value or formula.
        infected: The infected states.

    Example:
        ```python
        ensemble.load_model("sir").params
        ```
    """

    function: Callable[..., Tree]
    name: str
    params: Mapping[str, Value]
    states: Mapping[str, Value]  # initial values
    infected: Sequence[str] = ()
    new_infections: Callable[..., Tree] | None = None
    let: Mapping[str, Raw] = field(default_factory=dict)  # named expressions of the state, for outputs
    events: Sequence[Event] = ()
    groups: Sequence[str] = ()
    totals: Mapping[str, Value] = field(default_factory=dict, kw_only=True)  # initial values that groups share out
    members: Mapping[str, Sequence[str]] = field(default_factory=dict, kw_only=True)  # a parameter's names by group
    relative: Mapping[str, float] = field(default_factory=dict, kw_only=True)  # a member over the common value
    read_only: Mapping[str, str] = field(default_factory=dict, kw_only=True)  # parameters, and what to set instead
    inputs: Mapping[str, Raw] = field(default_factory=dict, kw_only=True)  # tables, each named among `params`
    time: Mapping[str, Raw] = field(default_factory=dict)
    uncertain: Mapping[str, Raw] = field(default_factory=dict)
    outputs: Mapping[str, str] = field(default_factory=dict)
    region: Sequence[str] = ()
    source: str = ""
    meanings: Mapping[str, str] = field(default_factory=dict)  # what a parameter or state is, with its unit
    notes: Sequence[str] = ()  # warnings that every result of this model repeats

    def __post_init__(self) -> None:
        for key, limit in (("states", MAX_STATES), ("params", MAX_PARAMS)):
            if len(fields.mapping(getattr(self, key), key)) > limit:
                raise InputError(f"{key}: more than the limit of {limit:,}. Merge some of them.")
        if not self.states:
            raise InputError("states: a model needs at least one state, with its initial value.")
        declared = Counter(check_name(name, "model") for name in ["t", *self.params, *self.states, *self.let])
        if repeated := [name for name, count in declared.items() if count > 1]:
            raise InputError(f"model: {listed(repeated)} names two things (`t` is always the time). Rename one.")
        for state in self.infected:
            fields.choice(state, "infected", self.states, "state")

    def __repr__(self) -> str:
        return f"<Model {self.name}: states {listed(self.states)}; params {listed(self.params)}>"

    def _repr_html_(self) -> str | None:
        """For Jupyter. Typesetting lies layers above, so it is looked up by name."""
        return importlib.import_module("ensemble.report.notebook").model_html(self)

    def require_settable(self, names: Iterable[str]) -> None:
        for name in names:
            if name in self.read_only:
                raise InputError(
                    f"{name}: follows from other values, so it cannot be set or drawn. {self.read_only[name]}"
                )

    @functools.cached_property
    def dynamics(self) -> Dynamics:
        known = dict.fromkeys(["t", *self.params, *self.totals, *self.states, *self.let])
        let = in_order({name: parse(value, f"let.{name}", known) for name, value in self.let.items()}, "let")
        return Dynamics(
            self.function,
            tuple(self.states),
            tuple(self.params),
            tuple(state for state in self.states if state in self.infected),
            self.new_infections,
            tuple(let.items()),
            tuple(self.events),
            tuple(self.groups),
        )


def with_inputs(params: Raw, inputs: Raw) -> dict[str, Value]:
    """An input is a parameter too. Its value comes from its table, when a scenario reads that."""
    own = fields.mapping(params, "params")
    return own | {name: 1.0 for name in fields.mapping(inputs, "inputs") if name not in own}


def define_model(
    *,
    params: Mapping[str, Value],
    states: Mapping[str, Value],
    infected: Sequence[str] = (),
    new_infections: Callable[..., Tree] | None = None,
    time: Mapping[str, Raw] | None = None,
    uncertain: Mapping[str, Raw] | None = None,
    outputs: Mapping[str, str] | None = None,
    region: Sequence[str] = (),
    source: str = "",
    meanings: Mapping[str, str] | None = None,
    inputs: Mapping[str, Raw] | None = None,
) -> Callable[[Callable[..., Tree]], Model]:
    """Turn a pure JAX function of `(t, y, p)` into a model.

    The function returns a dict of `Flow`s by name, or the derivatives: a dict by state, or a sequence in the order
    of `states`. It reads states as `y.S` and parameters as `p.beta`.

    Args:
        params: Numbers, or expressions of one another.
        states: Initial values: numbers, or expressions of parameters and other initial values.
        infected: The infected states, which R0 and the kinds of equilibria need.
        new_infections: With derivatives, R0 needs this: a like function that gives their rate by infected state.
        time: The default for a study's `time`.
        uncertain: The default for a study's `uncertain`.
        outputs: The default for a study's `outputs`.
        region: The default for a study's `region`.
        source: Where the model comes from, for the report.
        meanings: What each parameter or state is, with its unit, for the report.
        inputs: Names that follow a table over time, and are read as parameters are.

    Returns:
        A decorator, which gives a `Model`.

    Example:
        ```python
        @ensemble.define_model(params={"beta": 0.3, "gamma": 0.1}, states={"S": 0.99, "I": 0.01}, infected=["I"])
        def sis(t, y, p):
            return {
                "infection": ensemble.Flow("S", "I", p.beta * y.S * y.I),
                "recovery": ensemble.Flow("I", "S", p.gamma * y.I),
            }


        ensemble.r0(sis).summary["R0"]
        ```
    """

    def decorate(function: Callable[..., Tree]) -> Model:
        return Model(
            function,
            getattr(function, "__name__", "model"),
            with_inputs(params, inputs),
            states,
            fields.sequence(infected, "infected"),
            new_infections,
            inputs=inputs or {},
            time=time or {},
            uncertain=uncertain or {},
            outputs=outputs or {},
            region=region,
            source=source,
            meanings=meanings or {},
        )

    return decorate
