"""Splitting a study's outputs into what the loop must reduce and the arithmetic on the results.

Every number goes into the loop as an input, never as a constant, so studies that differ only in numbers share a
program and its compiled code. Such inputs, and the loop's results, get names that start with `#`.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from ensemble.analysis.equilibria.newton import require_equilibria
from ensemble.analysis.r0.disease_free import require_infection
from ensemble.arrays import Namespace, Numeric, Raw
from ensemble.errors import InputError
from ensemble.model.dynamics import Arrays
from ensemble.model.expressions.parser import check_name, parse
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
from ensemble.model.scenario import Intervention, Scenario
from ensemble.model.structure import structure
from ensemble.model.switches import model_switches, switches
from ensemble.solve.integration import Integration, Probe
from ensemble.solve.timeline import Schedule, Timeline, Window

RUN_FORMS = {"final": 1, "at": 2, "max": 1, "min": 1, "argmax": 1, "integral": 1, "total": 1}
STEADY_FORMS = {"r0": 0, "stable": 1, "endemic": 1}
FORMS = RUN_FORMS | STEADY_FORMS
EQUILIBRIA = ("endemic", "disease_free")


@dataclass(frozen=True, eq=False)
class Plan:
    """`formulas` give the outputs from values, from `#probe i`, and from the names in `steady`."""

    scenario: Scenario
    formulas: Mapping[str, Expression]
    series: tuple[str, ...]  # the labels of what is kept at the save times
    steady: Mapping[str, Call]  # forms that need no integration, such as `r0()`
    extra_inputs: Mapping[str, Expression]
    program: Integration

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
        return cls(scenario, formulas, tuple(series or ()), builder.steady, builder.extra_inputs, program)

    @property
    def integrates(self) -> bool:
        return bool(self.program.probes or self.program.series)

    def inputs(self, draws: Arrays, xp: Namespace, shifts: Arrays | None = None) -> Arrays:
        """All the values of these draws, the program's inputs among them. See `Scenario.resolve`."""
        values = self.scenario.resolve(draws, xp, shifts)
        moved = {s.shift: (shifts or {}).get(s.param, 0.0) for s in self.program.timeline.schedules if s.shift}
        return values | moved | {name: evaluate(tree, values, xp) for name, tree in self.extra_inputs.items()}

    def cancelling(self, values: Arrays) -> np.ndarray:
        """For each probe and then each series, the size of the terms that its quantity adds up, at the start."""
        probes, sizes = self.program.probes + self.program.series, {k: np.abs(v) for k, v in values.items()}
        count = max(np.size(value) for value in values.values())

        def size(probe: Probe) -> np.ndarray:
            terms = probe.quantity.args if isinstance(probe.quantity, Call) and probe.quantity.function == "+" else ()
            known = [term for term in terms if probe.kind != "argmax" and all(name in sizes for name in names(term))]
            return sum((np.abs(evaluate(term, sizes)) for term in known), np.zeros(count))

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
        self.extra_inputs: dict[str, Expression] = {}
        self.marks: list[tuple[str, Expression]] = []
        self.corners = list(model_switches(self.dynamics))

    def output(self, text: Raw, key: str, earlier: Mapping[str, Expression]) -> Expression:
        def replace(node: Expression) -> Expression | None:
            if isinstance(node, Name) and node.name in earlier and node.name not in self.known:
                return earlier[node.name]
            if isinstance(node, Name) and node.name not in self.scenario.params:
                raise InputError(
                    f"{key}: `{node.name}` is not one number. Write final({node.name}), max({node.name}) or so."
                )
            if not isinstance(node, Call) or not _is_form(node):
                return None
            if node.function in STEADY_FORMS:
                return self._steady(node, key)
            if (probe := self._probe(node, key)) not in self.probes:
                self.probes.append(probe)
            return Name(f"#probe {self.probes.index(probe)}")

        return rewrite(parse(text, key, self.known | dict.fromkeys([*earlier, *EQUILIBRIA, "r0()"]), FORMS), replace)

    def series(self, text: Raw, key: str) -> Probe:
        tree = parse(text, key, self.known, {form: 1 for form, count in RUN_FORMS.items() if count == 1})
        return self._probe(tree if isinstance(tree, Call) and _is_form(tree) else call("final", tree), key)

    def program(self, series: tuple[Probe, ...]) -> Integration:
        events = tuple(self._input(event.time) for event in self.dynamics.events)
        corners = tuple(map(self._input, dict.fromkeys(self.corners)))
        timeline = Timeline(self._schedules(), events, corners, tuple(self.marks))
        shifts = [schedule.shift for schedule in timeline.schedules if schedule.shift]
        inputs = (*self.scenario.params, *self.dynamics.states, *self.extra_inputs, *shifts)
        return Integration(self.dynamics, inputs, tuple(self.probes), series, timeline)

    def _steady(self, form: Call, key: str) -> Name:
        if form.function == "stable":
            if form.args[0] not in [Name(kind) for kind in EQUILIBRIA]:
                raise InputError(f"{key}: write stable(endemic) or stable(disease_free), not {show(form)}.")
        elif form.args:
            self._check_inner(form, key)
            if "t" in names(form):
                raise InputError(f"{key}: an equilibrium has no time, so endemic() cannot use `t`. Leave it out.")
        require_infection(self.dynamics)
        if form.function != "r0":
            require_equilibria(self.dynamics, key)
        self.steady[name := f"#{show(form)}"] = call(form.function, *map(self._without_numbers, form.args))
        return Name(name)

    def _probe(self, form: Call, key: str) -> Probe:
        self._check_inner(form, key)
        self.corners += switches(form.args[0], self.moving.keys() - {"t"})
        quantity = self._without_numbers(form.args[0])
        if form.function == "total" and isinstance(quantity, Name) and quantity.name in self.dynamics.blocks:
            raise InputError(
                f"{key}: total() takes a flow, and `{quantity.name}` is a state. Use integral() or final()."
            )
        if form.function != "at":
            return Probe("integral" if form.function == "total" else form.function, quantity)  # type: ignore[arg-type]
        if any(name in self.moving for name in names(form.args[1])):
            raise InputError(f"{key}: the time in at() may use numbers and parameters only.")
        self.marks.append((time := self._input(form.args[1]), quantity))
        return Probe("at", quantity, time)

    def _check_inner(self, form: Call, key: str) -> None:
        for arg in form.args:
            parse(arg, key, self.known)
            if inner := next((node for node in walk(arg) if isinstance(node, Call) and _is_form(node)), None):
                raise InputError(f"{key}: {show(inner)} cannot stand inside {form.function}(). Combine them outside.")

    def _without_numbers(self, expression: Expression) -> Expression:
        def replace(node: Expression) -> Expression | None:
            if isinstance(node, Call) and whole_exponent(node) is not None:
                return call("**", self._without_numbers(node.args[0]), node.args[1])
            return Name(self._input(node)) if isinstance(node, Number) else None

        return rewrite(expression, replace)

    def _input(self, expression: Expression) -> str:
        self.extra_inputs[name := f"#input {len(self.extra_inputs)}"] = expression
        return name

    def _schedules(self) -> tuple[Schedule, ...]:
        """The parameters that interventions change, and those derived from them, which must follow."""
        schedules: dict[str, Schedule] = {}
        listed = [(i.param, self._window(i)) for i in self.scenario.interventions]
        common = {member: name for name, members in self.scenario.model.members.items() for member in members}
        for param, definition in self.scenario.definitions.items():
            windows = self._windows(param, common.get(param), listed)
            derived = param in self.scenario.params and param not in self.drawn
            if derived and any(name in schedules for name in names(definition)):
                schedules[param] = Schedule(param, windows, self._without_numbers(definition), f"#shift {param}")
            elif windows:
                schedules[param] = Schedule(param, windows)
        return tuple(schedules.values())

    def _window(self, given: Intervention) -> Window:
        start, end = self._input(given.start), self._input(given.end) if given.end else None
        return Window(start, end, self._input(given.amount), given.multiplies)

    def _windows(self, param: str, common: str | None, listed: list[tuple[str, Window]]) -> tuple[Window, ...]:
        """Those on `param` and, if it is a group's value, on the `common` parameter: all act in the listed order."""
        reaching = [(target, window) for target, window in listed if target in (param, common)]
        if common and reaching and self._is_detached(param, common):
            return tuple(window for _, window in reaching)
        return tuple(
            window._replace(then=tuple(later for other, later in reaching[index:] if other == common))
            for index, (target, window) in enumerate(reaching)
            if target == param
        )

    def _is_detached(self, member: str, common: str) -> bool:
        """Whether a group's value is set or drawn itself, and so does not follow the common one."""
        family = {common, *self.scenario.model.members[common]}
        return self.scenario.sources([member], self.drawn) & family == {member}


def _is_form(node: Call) -> bool:
    return FORMS.get(node.function) == len(node.args)
