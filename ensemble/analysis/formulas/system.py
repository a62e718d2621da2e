"""A model's equations in SymPy, with their conserved totals."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import sympy
from sympy import Expr, S, Symbol
from sympy.polys.matrices import DomainMatrix

from ensemble.analysis.formulas.algebra import Algebra
from ensemble.analysis.formulas.budget import Sealed
from ensemble.analysis.formulas.formula import INITIAL, Formula, Missing, Problem, Ties
from ensemble.analysis.formulas.point import Point
from ensemble.analysis.formulas.polynomials import collected, terms_of
from ensemble.analysis.formulas.text import Translation
from ensemble.model.expressions.tree import Number

TIME = Symbol("t")
Rates = dict[Expr, Expr]


@dataclass
class System:
    """What has been derived so far. A part that adds to it hands it back."""

    algebra: Algebra
    rates: Rates
    infected: list[Expr]
    new_infections: Rates
    cured: Rates
    initial: Rates
    params: list[Expr]
    derived: Rates  # the parameters that follow from others
    nominal: Mapping[str, float]
    conditions: list[Expr]  # under which all that has been derived holds
    smooth: Rates = field(default_factory=dict)  # the rates, in the branches that hold without disease
    at_rest: Rates = field(default_factory=dict)  # the disease-free state
    generation: sympy.Matrix | None = None
    radii: list[tuple[Expr, list[Expr]]] = field(default_factory=list)  # each block's R0, and the polynomial it solves

    def totals(self, rates: Rates, start: Rates) -> tuple[Rates, list[Expr]]:
        """Each conserved total less its value at `start`, by the state whose equation it replaces; and conditions.

        As an author would, we leave out of a total the states that start empty.
        """
        laws, states = {}, sorted(rates, key=lambda state: state not in self.infected)
        matrix = _stoichiometry({state: self.algebra.opened_sums(rates[state]) for state in states}, self.rates)
        if _rank(matrix, self.algebra.witness) < len(states):
            weights = DomainMatrix.from_Matrix(matrix.T).to_field().nullspace().to_Matrix()[:, ::-1]
            reduced, pivots = weights.rref(simplify=True)
            for row, pivot in zip(reduced.tolist(), pivots, strict=False):
                terms = list(zip(row, states[::-1], strict=True))
                amount = self.algebra.tidy(sympy.Add(*(weight * start[state] for weight, state in terms)))
                laws[terms[pivot][1]] = sympy.Add(*(weight * state for weight, state in terms)), amount
        used = {symbol for _, amount in laws.values() for symbol in amount.free_symbols}
        empty = {s: S.Zero for s in sympy.ordered(used) if s.name.endswith(INITIAL) and not self.nominal[s.name]}
        gaps = {
            state: total - self.algebra.shorthand(amount.xreplace(empty)) for state, (total, amount) in laws.items()
        }
        return gaps, [sympy.Eq(symbol, 0) for symbol in empty]


# What a part yields. The formulas in one list stand or fall together, so a part that is cut off leaves no half matrix.
Steps = Iterator[list[Formula] | Missing | Ties | Sealed]


def equations(problem: Problem) -> Steps:
    """The equations and their Jacobian."""
    algebra, states = Algebra(problem), [Symbol(state) for state in problem.rates]
    nominal, conditions = algebra.point(problem.nominal, 1e-13), list[Expr]()
    translate = Translation(_decider({TIME, *states}, nominal, conditions))
    # How the first cases are shared out among the susceptible makes no condition worth stating.
    cured = {Symbol(state): Translation(_decider(set(), nominal, []))(tree) for state, tree in problem.cured.items()}
    rates, new = (
        {Symbol(state): _in_branches(translate(tree), translate.decide) for state, tree in trees.items()}
        for trees in (problem.rates, problem.new_infections)
    )
    derived = {Symbol(name): _in_branches(translate(tree), translate.decide) for name, tree in problem.derived.items()}
    initial = {symbol: value for symbol, value in derived.items() if symbol.name not in problem.params}
    infected = [Symbol(state) for state in problem.infected]
    ties = _ties(problem, rates, infected, {s: x for s, x in derived.items() if s not in initial}, nominal, algebra)
    flagged = [test for test in conditions if isinstance(test, sympy.Eq)]
    conditions += [sympy.Eq(symbol, value) for symbol, value in ties.items()]

    def shortened(given: Rates) -> Rates:
        return {state: _merged(algebra, _substituted(rate, ties), [TIME, *states]) for state, rate in given.items()}

    system = System(
        algebra,
        shortened(rates),
        infected,
        shortened(new),
        {state: _substituted(value, initial | ties) for state, value in cured.items()},
        {state: _substituted(Symbol(state.name + INITIAL), initial | ties) for state in states},
        [symbol for name in problem.params if (symbol := Symbol(name)) not in ties],
        {s: _substituted(x, initial | ties) for s, x in derived.items() if s not in initial and s not in ties},
        problem.nominal,
        conditions,
    )
    flags = {s for test in flagged for s in test.free_symbols if s not in derived}  # as in where(mode == 1, …)
    yield {symbol.name: Number(problem.nominal[symbol.name]) for symbol in flags} | {
        symbol.name: algebra.tree(_substituted(value, ties)) for symbol, value in ties.items() if symbol not in derived
    }
    yield Sealed(system)
    yield [algebra.formula(("equations", state.name), rate, conditions) for state, rate in system.rates.items()]
    jacobian = sympy.Matrix(list(system.rates.values())).jacobian(states)
    yield algebra.entries("jacobian", jacobian.applyfunc(algebra.neat), conditions)


def on_branch(rates: Rates, point: Point, conditions: list[Expr]) -> Rates:
    """The rates at t = 0, in the branches that hold at a point. Those branches' conditions are added to the list."""

    def chosen(choice: Expr) -> Expr:
        for value, test in choice.args:
            conditions.append(test if (holds := point.holds(test)) else ~test)
            if holds:
                return value
        return S.NaN

    return {
        s: rate.subs(TIME, 0).replace(lambda e: isinstance(e, sympy.Piecewise), chosen) for s, rate in rates.items()
    }


def _decider(moving: set[Expr], nominal: Point, conditions: list[Expr]) -> Callable[[Expr], Expr]:
    """A test of the parameters alone goes as at the nominal values, and becomes a condition."""

    def decide(test: Expr) -> Expr:
        if not test.is_Relational:
            return test
        is_equation = isinstance(test, sympy.Eq | sympy.Ne)
        if test.free_symbols & moving:  # an equation of the states only guards against 0/0, and almost never holds
            return (S.true if isinstance(test, sympy.Ne) else S.false) if is_equation else test
        holds = nominal.holds(test)
        if not isinstance(condition := test if holds else ~test, sympy.Ne):
            conditions.append(condition)
        return S.true if holds else S.false

    return decide


def _in_branches(e: Expr, decide: Callable[[Expr], Expr]) -> Expr:
    """With min, max and abs as choices between branches, which have derivatives."""

    def choice(call: Expr) -> Expr:
        first, *rest = call.args
        other = -first if isinstance(call, sympy.Abs) else _in_branches(call.func(*rest), decide)
        test = (
            first >= 0 if isinstance(call, sympy.Abs) else first <= other if call.func is sympy.Min else first >= other
        )
        return sympy.Piecewise((first, decide(test)), (other, True))

    return e.replace(lambda part: isinstance(part, sympy.Min | sympy.Max | sympy.Abs), choice)


def _substituted(e: Expr, definitions: Mapping[Expr, Expr]) -> Expr:
    while not e.free_symbols.isdisjoint(definitions):
        e = e.xreplace(definitions)
    return e


def _merged(algebra: Algebra, rate: Expr, moving: list[Expr]) -> Expr:
    """The terms as they were written, but with like ones merged, and shorthand for each sum of parameters."""

    def shortened(e: Expr) -> Expr:
        if e.free_symbols.isdisjoint(moving):
            return algebra.shorthand(e)
        return e.func(*map(shortened, e.args)) if e.is_Add or e.is_Mul or e.is_Pow else e

    like = defaultdict(list)
    for term in terms_of(rate):
        coefficient, part = term.as_independent(*moving, as_Add=False)
        like[part].append(sympy.Mul(*map(algebra.set_apart, sympy.Mul.make_args(coefficient))))
    return sympy.Add(*(shortened(sympy.Add(*coefficients)) * shortened(part) for part, coefficients in like.items()))


def _stoichiometry(rates: Rates, states: Iterable[Expr]) -> sympy.Matrix:
    """Over (equation, term): the coefficients of each distinct function of the states."""
    terms = [collected(rate, {TIME, *states}) for rate in rates.values()]
    columns = list(dict.fromkeys(term for found in terms for term in found))
    return sympy.Matrix(len(terms), len(columns), [found.get(column, 0) for found in terms for column in columns])


def _rank(matrix: sympy.Matrix, point: Point) -> int:
    numbers = np.nan_to_num(np.array([float(point(entry).real) for entry in matrix]).reshape(matrix.shape))
    for axis in (0, 1):
        numbers = numbers / np.maximum(np.abs(numbers).max(axis, keepdims=True, initial=0), 1e-300)
    return int(np.linalg.matrix_rank(numbers, 1e-11)) if numbers.size else 0


def _ties(
    problem: Problem, rates: Rates, infected: list[Expr], derived: Rates, nominal: Point, algebra: Algebra
) -> Rates:
    """The special values on which the model's very structure rests: births of 0 close a population, for one.

    Formulas for other values would describe another model. So we try every tie that the nominal values allow, and then
    drop each that the structure does not need.
    """
    healthy = {state: rate.xreplace(dict.fromkeys(infected, S.Zero)) for state, rate in rates.items()}
    parts = [rates, *({s: x for s, x in healthy.items() if (s in infected) == sick} for sick in (False, True))]
    matrices = [_stoichiometry(part, rates) for part in parts]
    timed = (c for rate in rates.values() for term, c in collected(rate, [TIME]).items() if term != 1)
    matrices.append(sympy.Matrix(list(timed)))

    def shape(point: Point, ties: Rates) -> list[int]:
        return [_rank(matrix.applyfunc(lambda entry: _substituted(entry, ties)), point) for matrix in matrices]

    if shape(nominal, {}) == shape(algebra.witness, {}):
        return {}
    ties, first = dict(derived), {0.0: S.Zero}
    for symbol in (Symbol(name) for name in problem.params if Symbol(name) not in derived):
        if (same := first.setdefault(problem.nominal[symbol.name], symbol)) != symbol:
            ties[symbol] = same
    wanted = shape(algebra.witness, ties)
    for symbol in list(ties):
        if shape(algebra.witness, fewer := {s: x for s, x in ties.items() if s != symbol}) == wanted:
            ties = fewer
    return ties
