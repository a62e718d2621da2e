"""A study's `data` and `observe`: what was measured, what that is in the model, and how noisy it is."""

import dataclasses
import datetime
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ensemble.arrays import Raw
from ensemble.calibration.counts import Column, incidence, increments, unfilled_end
from ensemble.calibration.noise import NOISES, Noise
from ensemble.calibration.sources import entries_by_name, read_entries
from ensemble.errors import InputError
from ensemble.files import fields
from ensemble.model.dynamics import TRACE_OF_INFECTION, Dynamics
from ensemble.model.expressions.parser import constant, parse
from ensemble.model.expressions.tree import Call, Expression, Name, Number, call, evaluate, names, show, walk
from ensemble.model.scenario import Scenario
from ensemble.model.structure import structure
from ensemble.uncertainty.distributions import Distribution, read_distribution

MAX_OBSERVATIONS = 20_000
KINDS = ("level", "incidence", "cumulative")
_KEYS = ("model", "kind", "noise", "sd", "overdispersion", "period", "falls", "column", "data")
_FORMS = {"integral": 1, "total": 1, "final": 1}


@dataclass(frozen=True, eq=False)
class Observed:
    """One entry of `observe`. Where `column` has intervals, it is compared with the rise of `quantity` over each."""

    name: str
    column: Column
    quantity: Expression
    noise: Noise
    scale: Expression  # the noise's own parameter


@dataclass(frozen=True, eq=False)
class Observations:
    entries: tuple[Observed, ...]
    scenario: Scenario  # the study's, with a new parameter for each of `noise_priors`
    noise_priors: Mapping[str, Distribution]
    start: datetime.date | None
    warnings: tuple[str, ...]

    @classmethod
    def read(cls, data: Raw, observe: Raw, scenario: Scenario) -> "Observations":
        shape = structure(scenario.dynamics)
        specs = _specs(data, observe, scenario.dynamics)
        columns, start, warnings = read_entries(data, specs)
        warnings += _doubts_of_dates(start, scenario)
        entries, priors = [], {}
        for name, spec in specs.items():
            key = f"observe.{name}"
            quantity, doubts = _quantity(spec, key, scenario)
            noise = _noise(spec, key, columns[name].reported(scenario.start), shape.non_negative)
            column, notes = _compared(spec, key, columns[name], noise, shape.non_negative, scenario.start)
            scale = _scale(spec, key, column, noise, scenario)
            if isinstance(scale, Distribution):
                parameter = re.sub(r"\W", "_", f"{name}_{noise.parameter}")
                while parameter in priors or parameter in (*scenario.definitions, *shape.names):
                    parameter += "_"
                priors[parameter], scale = scale, Name(parameter)
            entries.append(Observed(name, column, quantity, noise, scale))
            warnings += [*doubts, *notes]
        if (count := sum(len(entry.column.values) for entry in entries)) > MAX_OBSERVATIONS:
            raise InputError(f"data: {count:,} observations pass the limit of {MAX_OBSERVATIONS:,}. Set data.until.")
        medians = {name: Number(float(prior.quantile(0.5))) for name, prior in priors.items()}
        scenario = dataclasses.replace(
            scenario, definitions={**scenario.definitions, **medians}, params=(*scenario.params, *priors)
        )
        observations = cls(tuple(entries), scenario, priors, start, tuple(warnings))
        if observations.end == scenario.start:
            key = "time.start" if scenario.start else "data.start"
            raise InputError(
                f"data: every observation is at t = {scenario.start:g}. Give an earlier {key}, or later rows."
            )
        return observations

    @property
    def times(self) -> np.ndarray:
        """Every time at which the model is read."""
        columns = [entry.column for entry in self.entries]
        return np.unique(np.concatenate([t for c in columns for t in (c.times, c.since) if t is not None]))

    @property
    def end(self) -> float:
        return float(self.times[-1])


def origin_of(data: Raw, observe: Raw, dynamics: Dynamics) -> datetime.date | None:
    """The date that is t = 0, if the data have dates."""
    return read_entries(data, _specs(data, observe, dynamics)).start


def _specs(data: Raw, observe: Raw, dynamics: Dynamics) -> dict[str, dict[str, Raw]]:
    given = {str(name): spec for name, spec in fields.mapping(observe, "observe").items() if spec is not None}
    given = given or entries_by_name(data, dynamics.states, list(structure(dynamics).flows))
    return {name: _checked(spec, f"observe.{name}") for name, spec in given.items()}


def _doubts_of_dates(start: datetime.date | None, scenario: Scenario) -> list[str]:
    return [
        f"t = 0 is {start} in the data, but {each.start} in inputs.{each.name}, which so acts "
        f"{abs((start - each.start).days)} days {'late' if start > each.start else 'early'}. "
        f"Unless that is meant, set data.start={each.start}."
        for each in scenario.inputs
        if start and each.start and start != each.start
    ]


def _checked(spec: Raw, key: str) -> dict[str, Raw]:
    if isinstance(spec, Mapping) and "dispersion" in spec:
        raise InputError(f"{key}.dispersion: for the variance mean + mean²/k, write `overdispersion: 1/k`.")
    spec = fields.mapping({"model": spec} if isinstance(spec, str) else spec, key, _KEYS, required=["model"])
    spec = {"kind": "level"} | {name: value for name, value in spec.items() if value is not None}
    fields.choice(spec["kind"], f"{key}.kind", KINDS, "kind")
    for name, kind in (("period", "incidence"), ("falls", "cumulative")):
        if name in spec and spec["kind"] != kind:
            raise InputError(f"{key}.{name}: applies only with `kind: {kind}`. Set that, or remove it.")
    return spec


def _quantity(spec: Mapping[str, Raw], key: str, scenario: Scenario) -> tuple[Expression, list[str]]:
    """The level, or the running total, that the column measures."""
    shape, dynamics, key = structure(scenario.dynamics), scenario.dynamics, f"{key}.model"
    tree = parse(spec["model"], key, dict.fromkeys([*shape.names, *scenario.params, "t"]), _FORMS)
    calls = [node for node in walk(tree) if isinstance(node, Call)]
    if inner := [node for node in calls[1:] if node.function in _FORMS]:
        raise InputError(f"{key}: {inner[0].function}() must enclose the whole expression, as in total(0.3 * FLOW).")
    if spec["kind"] == "level" or (calls and calls[0].function in _FORMS):
        return tree, []
    moving = {name for name in names(tree) if name not in scenario.params}
    flows = {*shape.flows, *(f"{flow}_{group}" for flow in shape.flows for group in dynamics.groups)}
    if moving <= {*dynamics.states, *dynamics.blocks} and all(node.function in ("+", "neg") for node in calls):
        # A sum of states is a number of people already, not a rate.
        net = (
            f"{key}: people also leave `{show(tree)}`, so the counts are compared with its net change. For new "
            f"arrivals, name their flow or write integral(RATE); to confirm the net change, write final({show(tree)})."
        )
        return tree, [net] if _drains(tree, scenario) else []
    doubt = (
        f"{key}: `{show(tree)}` names no flow, and is taken for a rate. Write integral({show(tree)}) to confirm that, "
        f"or final({show(tree)}) if it is itself the running total."
    )
    return call("integral", tree), [] if moving & flows else [doubt]


@np.errstate(all="ignore")
def _drains(total: Expression, scenario: Scenario) -> bool:
    """Whether a sum of states falls at the start, or when only its own states are filled. This needs no named flows."""
    dynamics, nominal, nobody = scenario.dynamics, scenario.nominal, dict.fromkeys(names(total), 0.0)
    weights = np.array(
        [
            evaluate(total, nobody | {block: 1.0, state: 1.0}) - evaluate(total, nobody)
            for block, states in dynamics.blocks.items()
            for state in states
        ]
    )
    initial = np.array([nominal[state] for state in dynamics.states])
    alone = np.where(weights > 0, initial.max() or 1.0, TRACE_OF_INFECTION)
    params = {name: np.float64(nominal[name]) for name in dynamics.params}
    rates = [dynamics.join(dynamics.derivatives(scenario.start, dynamics.split(x), params)) for x in (initial, alone)]
    changes = weights * np.array(rates)
    return bool((changes.sum(axis=1) < -1e-6 * np.abs(changes).sum(axis=1)).any())


def _noise(spec: Mapping[str, Raw], key: str, column: Column, non_negative: bool) -> Noise:
    fractions = column.values != column.values.round()
    looks_counted = "overdispersion" in spec or (non_negative and not fractions.any() and "sd" not in spec)
    name = spec.get("noise", "negative_binomial" if looks_counted else "gaussian")
    noise = NOISES[fields.choice(name, f"{key}.noise", NOISES, "noise")]
    if foreign := [other for other in ("sd", "overdispersion") if other in spec and other != noise.parameter]:
        raise InputError(f"{key}.{foreign[0]}: {name} noise has no such parameter. Remove it, or change `noise`.")
    if noise.counts and fractions.any():
        raise InputError(
            f"{key}: {name} noise takes whole counts, unlike those on {column.named(fractions)}. "
            "Use `noise: gaussian`, or the counts before they were averaged or scaled."
        )
    return noise


def _compared(
    spec: Mapping[str, Raw], key: str, column: Column, noise: Noise, non_negative: bool, start: float
) -> tuple[Column, list[str]]:
    """The column as the likelihood takes it, and warnings about it."""
    reported, warnings = column.reported(start), []
    if early := np.count_nonzero(column.reported().times < start):
        warnings.append(f"{key}: left out {early:,} observation(s) from before time.start = {start:g}.")
    if (negative := reported.values < 0).any():
        finding = f"{key}: the count is negative on {reported.named(negative)}."
        if noise.counts:
            raise InputError(f"{finding} Correct it, empty its cell, or use `noise: gaussian`.")
        warnings += [f"{finding} It is fitted as it stands."] if non_negative else []
    if spec["kind"] == "cumulative":
        falls = fields.choice(spec.get("falls", "error"), f"{key}.falls", ("error", "drop"))
        column, notes = increments(column, falls == "drop", key, start)
    elif spec["kind"] == "incidence":
        period = spec.get("period")
        if period is not None:
            period = fields.positive(constant(period, f"{key}.period"), f"{key}.period")
        column, notes = incidence(column, period, key, start)
        notes += unfilled_end(column, key)
    else:
        column, notes = reported, unfilled_end(reported, key)
    if not len(column.values):
        raise InputError(f"{key}: no observation is left after t = {start:g}. Check data.start and data.until.")
    return column, warnings + notes


def _scale(
    spec: Mapping[str, Raw], key: str, column: Column, noise: Noise, scenario: Scenario
) -> Expression | Distribution:
    """The noise's own parameter: an expression of parameters, or the prior under which it is estimated."""
    if noise.parameter is None:
        return Number(0.0)
    given, key = spec.get(noise.parameter), f"{key}.{noise.parameter}"
    if given is None:
        if noise.counts:
            return Distribution("gamma", {"shape": 1.0, "scale": 0.2})
        size = float(np.abs(column.values).max()) or 1.0
        return Distribution("loguniform", {"low": 1e-5 * size, "high": 10 * size})
    if isinstance(given, Mapping | list | tuple):
        prior = read_distribution(given, key, scenario.nominal)
        if prior.support[0] < 0:
            raise InputError(f"{key}: the prior reaches below 0. Give it `low: 0`.")
        return prior
    tree = parse(given, key, scenario.params)
    if not names(tree):
        fields.positive(float(evaluate(tree, {})), key)
    return tree
