"""Splitting a study's outputs into what the loop must reduce and the arithmetic on the results.

Every number goes into the loop as an input, never as a constant, so studies that differ only in numbers share a
program and its compiled code. Such inputs, and the loop's results, get names that start with `#`.
"""

import dataclasses
import functools
import operator
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ensemble.analysis.equilibria.newton import require_equilibria
from ensemble.analysis.r0.disease_free import require_infection
from ensemble.analysis.r0.effective import effective_number
from ensemble.arrays import Array, Namespace, Numeric, Raw
from ensemble.errors import InputError
from ensemble.evaluation.scheduling import Scheduler
from ensemble.model.dynamics import NEVER, Arrays
from ensemble.model.expressions.logic import is_condition, truth
from ensemble.model.expressions.parser import Forms, check_name, parse
from ensemble.model.expressions.tree import (
    Call,
    Expression,
    Name,
    Number,
    call,
    evaluate,
    names,
    rewrite,
    show,
    walk,
    whole_exponent,
)
from ensemble.model.policy import RATE_FORMS, RT
from ensemble.model.scenario import Scenario
from ensemble.model.structure import structure
from ensemble.model.switches import model_switches, switches
from ensemble.solve.integration import Integration, Probe
from ensemble.solve.system import cancelling_terms

RUN_FORMS = {"final": 1, "at": 2, "max": 1, "min": 1, "argmax": 1, "integral": 1, "total": 1, "duration": 1}
STEADY_FORMS = {"r0": 0, "stable": 1, "endemic": 1}
FORMS = RUN_FORMS | STEADY_FORMS | {"first": 1}
FUNCTIONS: Forms = {**FORMS, **RATE_FORMS, "first": (1, 2)}
EQUILIBRIA = ("endemic", "disease_free")
_KINDS: dict[str, Literal["final", "integral", "max", "min", "argmax"]] = {
    "final": "final",
    "integral": "integral",
    "total": "integral",
    "max": "max",
    "min": "min",
    "argmax": "argmax",
}


@dataclass(frozen=True, eq=False)
class Plan:
    """`formulas` give the outputs from values, from `#probe i`, and from the names in `steady`."""

    scenario: Scenario
    formulas: Mapping[str, Expression]
    series: tuple[str, ...]  # the labels of what is kept at the save times
    steady: Mapping[str, Call]  # forms that need no integration, such as `r0()`
    extra_inputs: Mapping[str, Expression]
    program: Integration
    firsts: frozenset[str]

    @classmethod
    def of(
        cls,
        scenario: Scenario,
        outputs: Mapping[str, Raw],
        drawn: tuple[str, ...] = (),
        series: Mapping[str, Raw] | None = None,
        series_key: str = "over_time",
    ) -> "Plan":
        """`series` are expressions of the state, or one form such as `total(onset)`, which means its value so far."""
        scenario.model.require_settable([*drawn, *(window.param for window in scenario.interventions)])
        builder = _Builder(scenario, drawn)
        formulas: dict[str, Expression] = {}
        for name, text in outputs.items():
            formulas[name] = builder.output(text, f"outputs.{check_name(name, 'outputs')}", formulas)
        kept = tuple(builder.series(text, series_key) for text in (series or {}).values())
        program = builder.program(kept)
        return cls(
            scenario,
            formulas,
            tuple(series or ()),
            builder.steady,
            builder.extra_inputs,
            program,
            frozenset(builder.firsts),
        )

    @property
    def integrates(self) -> bool:
        return bool(self.program.probes or self.program.series)

    def inputs(self, draws: Arrays, xp: Namespace, shifts: Arrays | None = None) -> Arrays:
        """All the values of these draws, the program's inputs among them. See `Scenario.resolve`."""
        values = self.scenario.resolve(draws, xp, shifts)
        moved = {s.shift: (shifts or {}).get(s.param, 0.0) for s in self.program.timeline.schedules if s.shift}
        return values | moved | {name: evaluate(tree, values, xp) for name, tree in self.extra_inputs.items()}

    def never(self, probes: Array, xp: Namespace) -> list[Array]:
        """For each output, the draws in which it is undefined, because a condition of `first` never held."""
        missing = {f"#probe {index}": row == np.inf for index, row in enumerate(probes)}
        used = ([missing[name] for name in names(tree) if name in self.firsts] for tree in self.formulas.values())
        return [functools.reduce(operator.or_, rows, xp.zeros(probes.shape[1], bool)) for rows in used]

    def cancelling(self, values: Arrays) -> np.ndarray:
        """For each probe and then each series, the size of the terms that its quantity adds up, at the start."""
        probes, sizes = self.program.probes + self.program.series, {k: np.abs(v) for k, v in values.items()}
        count = max(np.size(value) for value in values.values())

        def size(probe: Probe) -> np.ndarray:
            terms = cancelling_terms(probe.quantity)
            known = probe.kind != "argmax" and all(name in sizes for name in names(terms))
            return np.broadcast_to(evaluate(terms, sizes) if known else 0.0, count)

        return np.nan_to_num(np.reshape([size(probe) for probe in probes], (-1, count)), posinf=0.0)

    def outputs(self, values: Arrays, probes: Iterable[Numeric], xp: Namespace) -> Arrays:
        scope = values | {f"#probe {index}": row for index, row in enumerate(probes)}
        return {name: evaluate(formula, scope, xp) for name, formula in self.formulas.items()}


class _Builder:
    def __init__(self, scenario: Scenario, drawn: tuple[str, ...]) -> None:
        self.scenario, self.drawn, self.dynamics = scenario, drawn, scenario.dynamics
        self.moving = dict.fromkeys(["t", *structure(self.dynamics).names])
        self.known = dict.fromkeys([*scenario.params, *self.moving])
        self.probes: list[Probe] = []
        self.steady: dict[str, Call] = {}
        self.extra_inputs: dict[str, Expression] = {"#start": Number(scenario.start)}
        self.scheduler = Scheduler(scenario, drawn, self._input, self._in_loop)
        self.firsts: set[str] = set()  # the probes that may never get a value, and have no stand-in for one
        self._following = scenario.following
        self.corners = [time for time in model_switches(self.dynamics) if self._following.isdisjoint(names(time))]

    def output(self, text: Raw, key: str, earlier: Mapping[str, Expression]) -> Expression:
        def replace(node: Expression) -> Expression | None:
            if isinstance(node, Name) and node.name in earlier and node.name not in self.known:
                return earlier[node.name]
            if isinstance(node, Name) and node.name not in self.scenario.params:
                raise InputError(
                    f"{key}: `{node.name}` is not one number. Write final({node.name}), max({node.name}) or so."
                )
            if node == RT:
                raise InputError(f"{key}: rt() is not one number. Write at(rt(), 60), first(rt() < 1) or so.")
            if not isinstance(node, Call) or not is_form(node):
                return None
            if node.function in STEADY_FORMS:
                return self._steady(node, key)
            if (probe := self._probe(node, key)) not in self.probes:
                self.probes.append(probe)
            found = Name(f"#probe {self.probes.index(probe)}")
            if node.function == "first" and len(node.args) > 1:
                return call("where", call("<", found, Number(NEVER)), found, rewrite(node.args[1], replace))
            self.firsts |= {found.name} if node.function == "first" else set()
            return found

        return rewrite(
            parse(text, key, self.known | dict.fromkeys([*earlier, *EQUILIBRIA, "r0()"]), FUNCTIONS), replace
        )

    def series(self, text: Raw, key: str) -> Probe:
        tree = parse(text, key, self.known, {form: 1 for form, count in RUN_FORMS.items() if count == 1} | RATE_FORMS)
        return self._probe(tree if isinstance(tree, Call) and is_form(tree) else call("final", tree), key)

    def program(self, series: tuple[Probe, ...]) -> Integration:
        timeline = self.scheduler.timeline(tuple(map(self._input, dict.fromkeys(self.corners))))
        shifts = [schedule.shift for schedule in timeline.schedules if schedule.shift]
        inputs = (*self.scenario.params, *self.dynamics.states, *self.extra_inputs, *shifts)
        return Integration(self.dynamics, inputs, tuple(self.probes), series, timeline)

    def _steady(self, form: Call, key: str) -> Name:
        if form.function == "stable":
            if form.args[0] not in [Name(kind) for kind in EQUILIBRIA]:
                raise InputError(f"{key}: write stable(endemic) or stable(disease_free), not {show(form)}.")
        elif form.args:
            self._check_inner(form, key)
            if "t" in names(form) or RT in walk(form):
                raise InputError(f"{key}: an equilibrium has no time, so endemic() cannot use `t`. Leave it out.")
        require_infection(self.dynamics)
        if form.function != "r0":
            require_equilibria(self.dynamics, key)
        self.steady[name := f"#{show(form)}"] = call(form.function, *map(self._without_numbers, form.args))
        return Name(name)

    def _probe(self, form: Call, key: str) -> Probe:
        self._check_inner(form, key)
        if form.function == "first":
            return Probe("first", Number(0.0), self.scheduler.first(truth(form.args[0])))
        if form.function == "duration":
            self.scheduler.conditions.append(holds := self._in_loop(truth(form.args[0])))
            return Probe("integral", holds)
        self.corners += switches(form.args[0], {*self.moving, *self._following} - {"t"})
        quantity = self._in_loop(form.args[0])
        if form.function == "total" and isinstance(quantity, Name) and quantity.name in self.dynamics.blocks:
            raise InputError(
                f"{key}: total() takes a flow, and `{quantity.name}` is a state. Use integral() or final()."
            )
        if form.function != "at":
            return Probe(_KINDS[form.function], quantity)
        if any(name in self.moving for name in names(form.args[1])) or RT in walk(form.args[1]):
            raise InputError(f"{key}: the time in at() may use numbers and parameters only.")
        self.scheduler.marks.append((time := self._input(form.args[1]), quantity))
        return Probe("at", quantity, time)

    def _check_inner(self, form: Call, key: str) -> None:
        for arg in form.args[:1] if form.function == "first" else form.args:
            parse(arg, key, self.known)
            if inner := next((node for node in walk(arg) if isinstance(node, Call) and is_form(node)), None):
                raise InputError(f"{key}: {show(inner)} cannot stand inside {form.function}(). Combine them outside.")

    def _in_loop(self, expression: Expression) -> Expression:
        """A formula of the state, ready for the program. A condition that has a `let` name is spelt out."""
        let = {name: tree for name, tree in self.dynamics.let if is_condition(tree)}

        def replace(node: Expression) -> Expression | None:
            if node == RT:
                require_infection(self.dynamics)
                self.dynamics = dataclasses.replace(self.dynamics, derived=(("#rt", effective_number),))
                return Name("#rt")
            return rewrite(let[node.name], replace) if isinstance(node, Name) and node.name in let else None

        return self._without_numbers(rewrite(expression, replace))

    def _without_numbers(self, expression: Expression) -> Expression:
        def replace(node: Expression) -> Expression | None:
            if isinstance(node, Call) and whole_exponent(node) is not None:
                return call("**", self._without_numbers(node.args[0]), node.args[1])
            return Name(self._input(node)) if isinstance(node, Number) else None

        return rewrite(expression, replace)

    def _input(self, expression: Expression) -> str:
        self.extra_inputs[name := f"#input {len(self.extra_inputs)}"] = expression
        return name


def is_form(node: Call) -> bool:
    return node.function == "first" or FORMS.get(node.function) == len(node.args)
