"""R0 as a formula, with the matrices that it comes from, its elasticities, and the values at which it is 1."""

import itertools
from collections.abc import Sequence

import mpmath
import numpy as np
import sympy
from sympy import Expr, S, Symbol

from ensemble.analysis.formulas.algebra import Algebra, zeros_of
from ensemble.analysis.formulas.budget import NoFormulaError, Sealed
from ensemble.analysis.formulas.formula import R0, Formula, Missing
from ensemble.analysis.formulas.point import DIGITS
from ensemble.analysis.formulas.polynomials import blocks, numerator
from ensemble.analysis.formulas.solving import quadratic_roots
from ensemble.analysis.formulas.spectrum import characteristic, factored, slopes_at_rest
from ensemble.analysis.formulas.system import Steps, System
from ensemble.model.expressions.tree import Expression, call

_ROOT = Symbol("#root")
_MOST_TRIED = 2  # of the parameters that R0 could stand in for


def matrices(system: System) -> Steps:
    """F, V and K = F V⁻¹. Only the rows of V⁻¹ that F reads are worked out."""
    algebra, infected = system.algebra, system.infected
    new = [system.new_infections.get(state, S.Zero) for state in infected]
    f = slopes_at_rest(system, new, infected)
    v = (f - slopes_at_rest(system, [system.smooth[state] for state in infected], infected)).applyfunc(algebra.neat)
    yield algebra.entries("F", f, system.conditions)
    yield algebra.entries("V", v, system.conditions)
    v = v.applyfunc(algebra.tidy)
    if (whole := algebra.determinant(v)) == 0:
        raise NoFormulaError("V is singular")
    k = sympy.zeros(len(infected))
    for i, j in np.ndindex(k.shape):
        read = [(m, x) for m, x in enumerate(f.row(i)) if x != 0]
        terms = (x * (-1) ** (m + j) * algebra.determinant(v.minor_submatrix(j, m)) / whole for m, x in read)
        k[i, j] = algebra.neat(sympy.Add(*terms))
    yield algebra.entries("next_generation", k, system.conditions)
    system.generation = k
    yield Sealed(system)


def radius(system: System) -> Steps:
    """Each block of K has a leading eigenvalue of its own, such as one strain's, and R0 is the largest."""
    algebra, k = system.algebra, system.generation
    assert k is not None
    found: dict[str, tuple[Expr, list[Expr]]] = {}
    for block in blocks(k):
        if len(block) > 1 or k[block[0], block[0]] != 0:
            value, polynomial = _leading(algebra, k, block)
            found.setdefault(mpmath.nstr(algebra.witness(value), 30), (value, polynomial))
    nominal = algebra.point(system.nominal)
    radii = sorted(found.values(), key=lambda pair: -nominal(pair[0]).real) or [(S.Zero, [S.One, S.Zero])]
    labels = [R0] if len(radii) == 1 else [f"{R0}{number}" for number in range(1, len(radii) + 1)]
    system.radii = [(algebra.name(label, x), polynomial) for label, (x, polynomial) in zip(labels, radii, strict=True)]
    parts = [
        algebra.formula(("R0",), symbol if len(radii) > 1 else radii[0][0], system.conditions)
        for symbol, _ in system.radii
    ]
    fulls = [part.full for part in parts if part.full is not None]
    yield [
        Formula(
            ("R0",),
            _largest(fulls) if len(fulls) == len(parts) else None,
            _largest([part.short for part in parts]),
            {name: tree for part in parts for name, tree in part.names.items()},
            parts[0].conditions,
        )
    ]
    yield Sealed(system)


def elasticities(system: System) -> Steps:
    """Of the block that leads at the nominal values. A product's elasticity is the sum of those of its factors."""
    algebra, (leader, polynomial), *_ = system.algebra, *system.radii
    if (value := algebra.named[leader]) == 0:
        raise NoFormulaError("R0 is 0")
    for param in system.params:
        if _is_root_of_one_term(polynomial):
            elasticity = algebra.elasticity(value, param, system.derived)
        else:  # by differentiating the polynomial that R0 solves, which leaves no root to differentiate
            whole = sympy.Add(*(c * _ROOT**power for power, c in enumerate(reversed(polynomial))))
            ratio = algebra.change(-whole, param, system.derived) / (_ROOT * algebra.tidy(whole.diff(_ROOT)))
            elasticity = ratio.xreplace({_ROOT: leader})
        yield [algebra.formula(("elasticities", param.name), elasticity, [*system.conditions, *_leads(system)])]


def critical_values(system: System) -> Steps:
    """R0 = 1 where 1 is a root of its polynomial, so no root need be taken first."""
    for param in system.params:
        try:
            yield [_critical(system, param)]
        except NoFormulaError as reason:
            yield Missing(("critical", param.name), str(reason))


def by_r0(system: System, e: Expr) -> Expr:
    """`e` in terms of R0, if that is shorter. A parameter in which R0, or its square, is linear makes way for it."""
    algebra, options = system.algebra, [e]
    for symbol, polynomial in (pair for pair in system.radii if _is_root_of_one_term(pair[1])):
        plain = [base for base in numerator(algebra.tidy(polynomial[-1])) if base in system.params]
        tried = [p for p in system.params if e.has(p) and polynomial[-1].has(p)]
        (gap,) = zeros_of(algebra, _ROOT + polynomial[-1], [_ROOT])
        lines = ((p, algebra.polynomial(gap, p) or []) for p in sorted(tried, key=lambda p: p not in plain))
        for param, (slope, rest) in itertools.islice((x for x in lines if len(x[1]) == 2), _MOST_TRIED):
            factors = [(f, algebra.tidy(f.xreplace({param: -rest / slope}))) for f in sympy.Mul.make_args(e)]
            forms = (sympy.Mul(*(new for _, new in factors)), sympy.Mul(*(min(f, key=algebra.length) for f in factors)))
            options += [form.xreplace({_ROOT: symbol ** (len(polynomial) - 1)}) for form in forms]
    return min(options, key=algebra.length)


def _leading(algebra: Algebra, k: sympy.Matrix, block: list[int]) -> tuple[Expr, list[Expr]]:
    """A block's leading eigenvalue, and its polynomial. Perron's root is simple, so one factor always holds it."""
    matrix = k.extract(block, block)
    polynomial = characteristic(algebra, matrix)
    while len(polynomial) > 2 and polynomial[-1] == 0:
        del polynomial[-1]
    if len(polynomial) == 2:  # the rank is 1, and R0 is the sum of each way of passing infection on
        return (trace := algebra.neat(matrix.trace())), [S.One, -trace]
    polynomial = max(factored(algebra, polynomial), key=lambda factor: _largest_root(algebra, factor))
    step = np.gcd.reduce([power for power, coefficient in enumerate(polynomial) if coefficient != 0])
    if len(reduced := polynomial[::step]) == 2:  # a cycle of hosts, as with a vector
        return (-reduced[1]) ** sympy.Rational(1, int(step)), polynomial
    if len(reduced) > 3:
        raise NoFormulaError(
            f"it is the largest eigenvalue of the next-generation matrix, and solves a polynomial of degree "
            f"{len(polynomial) - 1} that has no factors"
        )
    if len(block) == 2:
        a, b, c, d = (algebra.name(f"K_{i + 1}_{j + 1}", k[i, j]) if k[i, j] != 0 else 0 for i in block for j in block)
        return (a + d + sympy.sqrt((a - d) ** 2 + 4 * b * c)) / 2, [S.One, -a - d, a * d - b * c]
    trace, product = algebra.name("τ", -reduced[1]), algebra.name("Δ", reduced[2])
    return quadratic_roots(algebra, S.One, -trace, product)[0] ** sympy.Rational(1, int(step)), polynomial


def _is_root_of_one_term(polynomial: list[Expr]) -> bool:
    return all(coefficient == 0 for coefficient in polynomial[1:-1])


def _largest_root(algebra: Algebra, polynomial: list[Expr]) -> float:
    with mpmath.workdps(DIGITS):
        return float(np.roots([complex(algebra.witness(coefficient)) for coefficient in polynomial]).real.max())


def _largest(trees: Sequence[Expression]) -> Expression:
    return trees[0] if len(trees) == 1 else call("max", trees[0], _largest(trees[1:]))


def _leads(system: System) -> list[Expr]:
    (leader, _), *others = system.radii
    return [leader > other for other, _ in others]


def _critical(system: System, param: Expr) -> Formula:
    algebra = system.algebra
    holding = (pair for pair in system.radii if algebra.elasticity(pair[0], param, system.derived) != 0)
    if (leading := next(holding, None)) is None:
        raise NoFormulaError("R0 does not depend on it")
    symbol, polynomial = leading
    gap = algebra.opened(sympy.Add(*polynomial), param, system.derived)
    options = []
    for factor in numerator(algebra.tidy(gap)):
        found = algebra.polynomial(algebra.opened(factor, param, system.derived), param) or []
        if len(found) == 2:
            options.append(algebra.neat(-found[1] / found[0]))
        elif len(found) == 3:
            options += quadratic_roots(algebra, *found)
    if not options:
        raise NoFormulaError("R0 = 1 is neither linear nor quadratic in it")
    nominal = algebra.point(system.nominal)
    value = min(options, key=lambda x: (nominal(x).real <= 0 or nominal(x).imag != 0, abs(nominal(x) - nominal(param))))
    # 1 must be the largest eigenvalue, and not just any.
    conditions = [other < 1 for other, _ in system.radii if other != symbol]
    if not _is_root_of_one_term(polynomial):
        conditions.append(algebra.neat(-next(coefficient for coefficient in polynomial[1:] if coefficient != 0)) < 2)
    return algebra.formula(("critical", param.name), value, [*system.conditions, *conditions])
