"""The disease-free and the endemic state as formulas."""

from collections.abc import Mapping

import sympy
from sympy import Expr, S, Symbol

from ensemble.analysis.formulas.algebra import Algebra
from ensemble.analysis.formulas.budget import NoFormulaError, Sealed
from ensemble.analysis.formulas.formula import DISEASE_FREE, ENDEMIC, Missing
from ensemble.analysis.formulas.point import Point
from ensemble.analysis.formulas.polynomials import powers
from ensemble.analysis.formulas.reproduction import by_r0
from ensemble.analysis.formulas.solving import Elimination, Root, quadratic_roots
from ensemble.analysis.formulas.system import Rates, Steps, System, on_branch
from ensemble.model.dynamics import TRACE_OF_INFECTION

_COUNTS = "it only counts what the other states do, and grows for ever"


def disease_free(system: System, values: Mapping[str, float]) -> Steps:
    """`values` has the parameters and the disease-free state of a draw that is in no way special."""
    algebra, tests = system.algebra, list[Expr]()
    guide = algebra.point({**values, **{state.name: TRACE_OF_INFECTION for state in system.infected}})
    system.smooth = on_branch(system.rates, guide, tests)
    system.new_infections = on_branch(system.new_infections, guide, tests)
    nobody = dict.fromkeys(system.infected, S.Zero)
    rates = {state: at_rest(rate, nobody) for state, rate in system.smooth.items() if state not in nobody}
    state, roots, conditions = _solved(system, rates, system.cured, values, guide)
    closed: Rates = {}
    for root in roots:
        closed[root.symbol] = algebra.name(root.symbol.name + DISEASE_FREE, _closed(algebra, root, closed, guide))
    state = {symbol: algebra.tidy(value.xreplace(closed)) for symbol, value in (state | nobody).items()}
    conditions += [test.xreplace(state) for test in tests if not test.has(*nobody)]
    conditions += [sign for value in state.values() for sign in _positive(algebra, value)]
    system.conditions += [test for test in conditions if test is not S.true]
    yield from (Missing(("disease_free", symbol.name), _COUNTS) for symbol in system.rates if symbol not in state)
    values_of = {symbol: algebra.named.get(state[symbol], state[symbol]) for symbol in system.rates if symbol in state}
    yield [algebra.formula(("disease_free", s.name), value, system.conditions) for s, value in values_of.items()]
    system.at_rest = {s: algebra.name_if_long(s.name + DISEASE_FREE, value) for s, value in state.items()}
    yield Sealed(system)


def endemic(system: System, values: Mapping[str, float]) -> Steps:
    """`values` has the parameters and an endemic state of a draw."""
    algebra, tests = system.algebra, list[Expr]()
    guide = algebra.point(values)
    state, roots, conditions = _solved(system, on_branch(system.rates, guide, tests), system.initial, values, guide)
    conditions = [*system.conditions, *conditions]
    starred = {symbol: Symbol(symbol.name + ENDEMIC) for symbol in state}
    if not roots:
        yield from _closed_state(system, state, [*conditions, *(test.xreplace(state) for test in tests)])
        return
    root, *further = roots
    if further:
        raise NoFormulaError("it takes the roots of more than one polynomial")
    signed = [algebra.tidy(c if guide(root.coefficients[0]).real > 0 else -c) for c in root.coefficients]
    shorts = algebra.numbered("bdBD", {len(signed) - 1 - i: by_r0(system, c) for i, c in enumerate(signed)})
    yield [
        algebra.formula(("endemic_polynomial", "variable"), root.meaning, conditions),
        *(
            algebra.formula(("endemic_polynomial", "coefficients", index), coefficient, conditions, shorts[index])
            for index, coefficient in enumerate(signed)
        ),
    ]
    if len(signed) > 3:
        raise NoFormulaError(f"it solves a polynomial of degree {len(signed) - 1}, which is given instead")
    value = _closed(algebra, Root(root.symbol, root.meaning, shorts), {}, guide)
    closed = {root.symbol: algebra.name(starred.get(root.symbol, root.symbol).name, value)}
    state = {symbol: x.xreplace(closed) for symbol, x in state.items()}
    yield from _closed_state(system, state, [*conditions, *(test.xreplace(state) for test in tests)])


def at_rest(e: Expr, state: Rates) -> Expr:
    """`e` at a state, term by term."""
    value = sympy.Add(*(term.xreplace(state) for term in sympy.Add.make_args(e)))
    if value.has(S.NaN, S.ComplexInfinity):
        raise NoFormulaError("the rates, or their derivatives, are 0/0 or infinite at the disease-free state")
    return value


def _closed_state(system: System, state: Rates, conditions: list[Expr]) -> Steps:
    algebra, found = system.algebra, []
    yield from (Missing(("endemic", symbol.name), _COUNTS) for symbol in system.rates if symbol not in state)
    for symbol in (symbol for symbol in system.rates if symbol in state):
        value = algebra.named[state[symbol]] if str(state[symbol]) == symbol.name + ENDEMIC else state[symbol]
        short = value if value.free_symbols & algebra.named.keys() else by_r0(system, value)
        found.append(
            algebra.formula(("endemic", symbol.name), value, [c for c in conditions if c is not S.true], short)
        )
    yield found


def _solved(
    system: System, rates: Rates, start: Rates, values: Mapping[str, float], guide: Point
) -> tuple[Rates, list[Root], list[Expr]]:
    """The state at rest, the roots that it is written in, and its conditions. A counter has no value there."""
    rates = {state: rate for state, rate in rates.items() if values[state.name] == values[state.name]}
    empty = {state: S.Zero for state in rates if values[state.name] == 0}
    totals, conditions = system.totals(rates, start)
    infected_first = sorted(rates, key=lambda state: state not in system.infected)
    equations = [at_rest(totals.get(state, rates[state]), empty) for state in infected_first]
    elimination = Elimination(system.algebra, guide, [state for state in rates if state not in empty], system.infected)
    return elimination.solve(equations) | empty, elimination.roots, conditions


def _closed(algebra: Algebra, root: Root, earlier: Rates, guide: Point) -> Expr:
    if len(root.coefficients) > 3:
        raise NoFormulaError(f"it solves a polynomial of degree {len(root.coefficients) - 1}")
    a, b, c = (coefficient.xreplace(earlier) for coefficient in root.coefficients)
    options = quadratic_roots(algebra, *((a, b, c) if guide(a).real > 0 else (algebra.tidy(-x) for x in (a, b, c))))
    return min(options, key=lambda option: abs(guide(option) - guide(root.symbol)))


def _positive(algebra: Algebra, value: Expr) -> list[Expr]:
    """That each difference among the factors is positive, such as births less deaths. 1 − p goes without saying."""
    factors = [algebra.opened_sums(base) for base in powers(value)]
    polynomials = [
        f for f in factors if f.is_Add and len(f.free_symbols) > 1 and algebra.length(f) < 30 and f.is_polynomial()
    ]
    return [f > 0 for f in polynomials if any(term.could_extract_minus_sign() for term in f.expand().args)]
