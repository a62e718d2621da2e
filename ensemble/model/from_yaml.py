"""A model written as flows or equations, in a file or inline in a study."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

from ensemble.arrays import Numeric, Raw
from ensemble.errors import InputError
from ensemble.files import fields
from ensemble.model.dynamics import Flow, Values
from ensemble.model.expressions.definitions import in_order, needed
from ensemble.model.expressions.parser import check_name, parse
from ensemble.model.expressions.tree import Expression, evaluate, names
from ensemble.model.model import Model

KEYS = (
    *("name", "source", "meanings", "params", "states", "infected", "let", "flows", "equations", "new_infections"),
    *("time", "uncertain", "outputs", "region"),
)


@dataclass(frozen=True)
class Formulas:
    """A model's function, made of expressions. Equal formulas are equal, so they share their compiled code."""

    terms: tuple[tuple[str, Expression | Flow], ...]  # a Flow's rate is an expression here
    let: tuple[tuple[str, Expression], ...] = ()  # each after those it uses

    def __call__(self, t: Numeric, y: Values, p: Values) -> dict[str, "Numeric | Flow"]:
        import jax.numpy as jnp

        rates = {name: term.rate if isinstance(term, Flow) else term for name, term in self.terms}
        wanted = needed((used for rate in rates.values() for used in names(rate)), dict(self.let))
        scope = {"t": t} | {name: values[name] for values in (y, p) for name in wanted if name in values}
        for name, definition in self.let:
            if name in wanted:
                scope[name] = evaluate(definition, scope, jnp)
        values = {name: evaluate(rate, scope, jnp) for name, rate in rates.items()}
        return {
            name: term._replace(rate=values[name]) if isinstance(term, Flow) else values[name]
            for name, term in self.terms
        }


def model_from_mapping(content: Mapping[str, Raw], name: str = "model") -> Model:
    spec = fields.mapping(content, "model", KEYS, required=["states"])
    params, states, let = (fields.mapping(spec.get(key), key) for key in ("params", "states", "let"))
    if bool(spec.get("flows")) == bool(spec.get("equations")):
        raise InputError("model: give either `flows` or `equations`, and not both.")
    known = dict.fromkeys(["t", *params, *states, *let])
    ordered = tuple(in_order({name: parse(text, f"let.{name}", known) for name, text in let.items()}, "let").items())

    def by_state(key: str) -> Formulas:
        texts = fields.mapping(spec[key], key, states)
        return Formulas(tuple((state, parse(text, f"{key}.{state}", known)) for state, text in texts.items()), ordered)

    flows = fields.mapping(spec.get("flows"), "flows")
    terms = tuple((label, _flow(label, flow, states, known)) for label, flow in flows.items())
    return Model(
        Formulas(terms, ordered) if flows else by_state("equations"),
        str(spec.get("name") or name),
        params,
        states,
        fields.sequence(spec.get("infected"), "infected"),
        by_state("new_infections") if spec.get("new_infections") else None,
        let,
        time=fields.mapping(spec.get("time"), "time"),
        uncertain=fields.mapping(spec.get("uncertain"), "uncertain"),
        outputs=fields.mapping(spec.get("outputs"), "outputs"),
        region=fields.sequence(spec.get("region"), "region"),
        source=str(spec.get("source") or ""),
        meanings=fields.mapping(spec.get("meanings"), "meanings", [*params, *states]),
    )


def with_new_infections(model: Model, content: Raw) -> Model:
    """The model, with a study's own formulas for the rate of new infections into each state."""
    known = dict.fromkeys(["t", *model.params, *model.states, *model.let])
    texts = fields.mapping(content, "new_infections", model.infected or model.states)
    terms = tuple((state, parse(text, f"new_infections.{state}", known)) for state, text in texts.items())
    return replace(model, new_infections=Formulas(terms, model.dynamics.let))


def _flow(name: str, content: Raw, states: Collection[str], known: Collection[str]) -> Flow:
    key = f"flows.{check_name(name, 'flows')}"
    spec = fields.mapping(content, key, ("from", "to", "rate", "new_infection"), required=["rate"])
    source, target = (
        None if spec.get(end) is None else fields.choice(spec[end], f"{key}.{end}", states, "state")
        for end in ("from", "to")
    )
    if source == target:
        raise InputError(f"{key}: a flow needs a `from`, a `to`, or two different states for them.")
    marked = None if spec.get("new_infection") is None else fields.flag(spec["new_infection"], f"{key}.new_infection")
    return Flow(source, target, parse(spec["rate"], f"{key}.rate", known), marked)
