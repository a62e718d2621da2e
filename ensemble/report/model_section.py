"""The part of the page that says what the model is."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

from ensemble.errors import listed
from ensemble.model.dynamics import NEVER, Dynamics, Event
from ensemble.model.expressions.tree import Expression, Name, Number, evaluate, names, walk
from ensemble.model.graph.tracing import UnsupportedError
from ensemble.model.inputs import Input
from ensemble.model.policy import Intervention, Move, Timing
from ensemble.model.scenario import Scenario
from ensemble.model.strata.flows import GroupFlows
from ensemble.model.structure import structure
from ensemble.report.diagram import flow_diagram
from ensemble.report.equations import Equations, equations_of, matched_flows
from ensemble.report.markup import Markup, grid, joined, note, prose, scrolling, tag
from ensemble.report.typeset import Typesetter

MOST_ROWS, _MOST_CHANGES = 120, 20
_LONGEST_FORMULA = 40  # beside a value, in operations and operands

_Entry = TypeVar("_Entry")


def describe(scenario: Scenario) -> Iterator[Markup]:
    model, function = scenario.model, scenario.dynamics.function
    plain = function.plain if isinstance(function, GroupFlows) else scenario.dynamics
    if model.source:
        yield tag("p", tag("strong", "Source. "), model.source)
    if isinstance(function, GroupFlows):
        yield tag("p", prose(_on_groups(function)))
    equations: Equations | None = None
    try:
        equations, excuse = equations_of(plain), ""
    except UnsupportedError as error:
        excuse = f"The equations are not printed, since {error}."
    typeset = Typesetter([*scenario.definitions, *(equations.definitions if equations else model.let)])
    yield from _diagram(plain, equations, typeset)
    yield tag("h3", "Equations")
    yield from _equations(plain, equations, typeset) if equations else [note(excuse)]
    yield from _values("Parameters", scenario.params, scenario, typeset)
    yield from _values("Initial values", list(model.states), scenario, typeset)
    yield from _Policy(scenario, typeset).tables()


def _on_groups(function: GroupFlows) -> str:
    mixing = "Infection mixes them by the contact matrix." if function.contacts else "Each is infected only by itself."
    travel = " People also travel between them." if function.travel else ""
    return (
        f"The population is split into {len(function.groups)} groups: {listed(function.groups)}. {mixing}{travel} "
        "The diagram and the equations are those of the model before it is split; `strata` in the study has the rest."
    )


def _diagram(dynamics: Dynamics, equations: Equations | None, typeset: Typesetter) -> Iterator[Markup]:
    flows, caption = list(structure(dynamics).flows.items()), "Flows between the states."
    if not flows and equations and dynamics.infected:
        flows = [("", flow) for flow in matched_flows(equations.rules, dynamics.infected)]
        caption = "Flows between the states, found by matching a loss in one equation with a gain in another."
    if not (drawing := flow_diagram(dynamics.states, dynamics.infected, flows, typeset.parts)):
        yield from [note("The model is too large for a legible flow diagram.")] if flows else ()
        return
    if dynamics.infected:
        caption += " Infected states are orange, and heavy orange arrows are new infections."
    if any(None in (flow.source, flow.target) for _, flow in flows):
        caption += " Short arrows enter or leave the population."
    yield tag("figure", scrolling(drawing), tag("figcaption", caption), class_="diagram")


def _equations(dynamics: Dynamics, equations: Equations, typeset: Typesetter) -> Iterator[Markup]:
    def aligned(lines: Iterable[tuple[Markup, Expression]]) -> Markup:
        cells = ((tag("dt", left, " =", class_="math"), tag("dd", typeset(right))) for left, right in lines)
        return tag("dl", *itertools.chain(*cells), class_="equations")

    per_time = joined(["/d", tag("var", "t")])
    yield aligned((joined(["d", typeset.symbol(s), per_time]), equations.derivative(s)) for s in dynamics.states)
    if equations.definitions:
        yield tag("p", "where")
        yield aligned((typeset.symbol(name), tree) for name, tree in equations.definitions.items())
    if equations.flows:
        yield tag("h3", "Flows")
        rows = (
            (name, *(typeset(Name(end)) if end else "–" for end in (flow.source, flow.target)), typeset(flow.rate))
            for name, flow in equations.flows.items()
        )
        yield from _limited(["flow", "from", "to", "rate"], rows, len(equations.flows))


def _values(title: str, shown: Sequence[str], scenario: Scenario, typeset: Typesetter) -> Iterator[Markup]:
    has_symbols = any(typeset.parts(name) != (name, "") for name in shown[:MOST_ROWS])

    def row(name: str) -> tuple[object, ...]:
        tree = scenario.definitions[name]
        is_short = next(itertools.islice(walk(tree), _LONGEST_FORMULA, None), None) is None
        return (
            tag("code", name),
            typeset(Name(name)) if has_symbols else "",
            _number(scenario.nominal[name]),
            "" if isinstance(tree, Number) else typeset(tree) if is_short else "derived",
            scenario.model.meanings.get(name, ""),
        )

    if shown:
        yield tag("h3", title)
        yield from _limited(["name", "symbol", "nominal value", "formula", "meaning"], map(row, shown), len(shown), 2)


class _Policy:
    """What changes during the run. A table leaves out the columns that none of its rows uses."""

    def __init__(self, scenario: Scenario, typeset: Typesetter) -> None:
        self.scenario, self.typeset = scenario, typeset

    def tables(self) -> Iterator[Markup]:
        scenario, timing = self.scenario, ["start", "end", "every", "when", "until"]
        yield from self._table("Interventions", ["parameter", "is", *timing], self._window, scenario.interventions)
        yield from self._table("Moves", ["people", "from", "to", "within", *timing], self._move, scenario.moves)
        yield from self._table("Inputs", ["name", "rows", "times", "values", "between"], self._input, scenario.inputs)
        yield from self._table("Events", ["time", "when", "sets"], self._event, scenario.dynamics.events)

    def _table(
        self, title: str, columns: list[str], row: Callable[[_Entry], Sequence[object]], entries: Sequence[_Entry]
    ) -> Iterator[Markup]:
        if entries:
            yield tag("h3", title)
            yield from _limited(columns, map(row, entries), len(entries), most=_MOST_CHANGES)

    def _window(self, window: Intervention) -> Sequence[object]:
        effect = joined(["multiplied by " if window.multiplies else "set to ", self._value(window.amount)])
        return self.typeset(Name(window.param)), effect, *self._timing(window)

    def _move(self, move: Move) -> Sequence[object]:
        ends = (self.typeset(Name(end)) if end else "–" for end in (move.source, move.target))
        return self.typeset(move.amount), *ends, listed(move.groups, 4), *self._timing(move)

    def _timing(self, entry: Timing) -> Sequence[object]:
        times = [self._value(time) if time else "" for time in (entry.start, entry.end, entry.every)]
        return [*times, *(self.typeset(test) if test else "" for test in (entry.when, entry.until))]

    def _input(self, given: Input) -> Sequence[object]:
        values = [float(evaluate(tree, self.scenario.nominal)) for tree in set(given.values)]
        times = _span(given.times) + (f" days since {given.start}" if given.start else "")
        return self.typeset(Name(given.name)), f"{len(given.times):,}", times, _span(values), given.between

    def _event(self, event: Event) -> Sequence[object]:
        sets = (
            joined([self.typeset(Name(name)), self.typeset(tree)], "\u00a0←\u00a0") for name, tree in event.assignments
        )
        if event.when:
            return "", self.typeset(event.when), joined(sets, ", ")
        time = float(evaluate(event.time, self.scenario.nominal))
        return _number(time) if time < NEVER else "never", "", joined(sets, ", ")

    def _value(self, tree: Expression) -> Markup:
        value = _number(float(evaluate(tree, self.scenario.nominal)))
        return joined([self.typeset(tree), f" = {value}"] if names(tree) else [value])


def _span(values: Sequence[float]) -> str:
    return " to ".join(dict.fromkeys(map(_number, (min(values), max(values)))))


def _limited(
    columns: list[str], rows: Iterable[Sequence[object]], count: int, *numeric: int, most: int = MOST_ROWS
) -> Iterator[Markup]:
    yield grid(columns, itertools.islice(rows, most), numeric)
    if count > most:
        yield note(f"The first {most} of {count:,}.")


def _number(value: float) -> str:
    return f"{value:,.0f}" if 1e5 <= abs(value) < 1e12 else f"{value:,.6g}"
