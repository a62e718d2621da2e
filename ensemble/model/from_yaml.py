"""A model written as flows or equations, in a file or inline in a study."""

import functools
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace

from ensemble.arrays import Numeric, Raw
from ensemble.errors import InputError
from ensemble.files import fields
from ensemble.model.dynamics import Flow, Values
from ensemble.model.expressions.definitions import in_order, needed
from ensemble.model.expressions.doubts import doubts_in
from ensemble.model.expressions.parser import check_name, parse
from ensemble.model.expressions.tree import Expression, evaluate, names
from ensemble.model.model import Model, with_inputs
from ensemble.model.paper_keys import by_state, without_argument

KEYS = (
    *("name", "source", "meanings", "params", "states", "infected", "let", "flows", "equations", "new_infections"),
    *("time", "uncertain", "outputs", "region", "inputs"),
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
    inputs = fields.mapping(spec.get("inputs"), "inputs")
    params = with_inputs(spec.get("params"), inputs)
    states, let = without_argument(spec["states"], "states", "0"), without_argument(spec.get("let"), "let", "t")
    if bool(spec.get("flows")) == bool(spec.get("equations")):
        raise InputError("model: give either `flows` or `equations`, and not both.")
    known = dict.fromkeys(check_name(name, "model") for name in ["t", *params, *states, *let])
    read = functools.partial(parse, known=known, constants=params.keys() - inputs.keys())
    definitions = {name: read(text, f"let.{name}") for name, text in let.items()}
    ordered = tuple(in_order(definitions, "let").items())
    texts = {key: by_state(spec.get(key) or None, key, states) for key in ("equations", "new_infections")}

    def formulas(key: str) -> Formulas:
        return Formulas(tuple((state, read(text, f"{key}.{state}")) for state, text in texts[key].items()), ordered)

    flows = fields.mapping(spec.get("flows"), "flows")
    terms = tuple((label, _flow(label, flow, states, read)) for label, flow in flows.items())
    written = {"params": params, "states": states, "let": let, "flows": flows, **texts, "outputs": spec.get("outputs")}
    return Model(
        Formulas(terms, ordered) if flows else formulas("equations"),
        str(spec.get("name") or name),
        params,
        states,
        fields.sequence(spec.get("infected"), "infected"),
        formulas("new_infections") if spec.get("new_infections") else None,
        definitions,
        inputs=inputs,
        time=fields.mapping(spec.get("time"), "time"),
        uncertain=fields.mapping(spec.get("uncertain"), "uncertain"),
        outputs=fields.mapping(spec.get("outputs"), "outputs"),
        region=fields.sequence(spec.get("region"), "region"),
        source=str(spec.get("source") or ""),
        meanings=fields.mapping(spec.get("meanings"), "meanings", [*params, *states]),
        notes=tuple(doubts_in(written, {**known, **flows})),
    )


def with_new_infections(model: Model, content: Raw) -> Model:
    """The model, with a study's own formulas for the rate of new infections into each state."""
    known = dict.fromkeys(["t", *model.params, *model.states, *model.let])
    texts = by_state(content, "new_infections", model.infected or model.states)
    read = functools.partial(parse, known=known, constants=model.params)
    terms = tuple((state, read(text, f"new_infections.{state}")) for state, text in texts.items())
    return replace(model, new_infections=Formulas(terms, model.dynamics.let))


def _flow(name: str, content: Raw, states: Collection[str], read: Callable[[Raw, str], Expression]) -> Flow:
    key = f"flows.{check_name(name, 'flows')}"
    spec = fields.mapping(content, key, ("from", "to", "rate", "new_infection"), required=["rate"])
    source, target = (
        None if spec.get(end) is None else fields.choice(spec[end], f"{key}.{end}", states, "state")
        for end in ("from", "to")
    )
    if source == target:
        raise InputError(f"{key}: a flow needs a `from`, a `to`, or two different states for them.")
    marked = None if spec.get("new_infection") is None else fields.flag(spec["new_infection"], f"{key}.new_infection")
    return Flow(source, target, read(spec["rate"], f"{key}.rate"), marked)
