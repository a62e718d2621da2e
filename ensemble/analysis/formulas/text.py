"""Between the product's expressions and SymPy's. Only trees are translated: no text reaches `eval` or `sympify`."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from fractions import Fraction

import sympy
from sympy import Expr

from ensemble.analysis.formulas.budget import NoFormulaError
from ensemble.arrays import Raw
from ensemble.model.expressions.logic import is_condition
from ensemble.model.expressions.parser import parse
from ensemble.model.expressions.tree import COMPARISONS, FUNCTIONS, Call, Expression, Name, Number, call

_FUNCTIONS: dict[str, Callable[..., Expr]] = {
    **{name: getattr(sympy, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "tanh", "floor")},
    "+": sympy.Add,
    "*": sympy.Mul,
    "**": sympy.Pow,
    "abs": sympy.Abs,
    "min": sympy.Min,
    "max": sympy.Max,
    "/": lambda top, bottom: top / bottom,
    "ceil": sympy.ceiling,
    "mod": sympy.Mod,
    "fmod": lambda top, bottom: sympy.Piecewise(
        (sympy.Mod(top, abs(bottom)), top >= 0), (-sympy.Mod(-top, abs(bottom)), True)
    ),
    "neg": lambda x: -x,
    "expm1": lambda x: sympy.exp(x) - 1,
    "log1p": lambda x: sympy.log(1 + x),
}
_PROSE = ("missing", "values")


def exact(value: float) -> Expr:
    """The number that was meant: 1/7 for 0.14285714285714285, 2π for 6.283185307179586, and 3/10 for 0.3."""
    if not math.isfinite(value):
        return sympy.oo * value
    for unit, largest in ((sympy.S.One, 10**5), (sympy.pi, 1000)):
        ratio = Fraction(value / float(unit)).limit_denominator(largest)
        if abs(ratio.numerator) < 10**6 and math.isclose(ratio * float(unit), value, rel_tol=5e-16):
            return sympy.Rational(ratio.numerator, ratio.denominator) * unit
    return sympy.Rational(*Fraction(repr(float(value))).as_integer_ratio())


class Translation:
    """Trees as SymPy expressions. `decide` may settle a comparison, and so choose a branch."""

    def __init__(self, decide: Callable[[Expr], Expr] = lambda test: test) -> None:
        self.decide = decide
        self._done: dict[
            int, tuple[Expression, Expr]
        ] = {}  # a traced tree shares parts, which would double at each use

    def __call__(self, tree: Expression) -> Expr:
        if id(tree) not in self._done:
            self._done[id(tree)] = tree, self._value(tree)
        return self._done[id(tree)][1]

    def truth(self, tree: Expression) -> Expr:
        match tree:
            case Call(sign, (left, right)) if sign in COMPARISONS:
                return self.decide(sympy.Rel(self(left), self(right), sign))
            case Call("*", tests):
                return sympy.And(*map(self.truth, tests))
            case Call("max", tests) if is_condition(tree):
                return sympy.Or(*map(self.truth, tests))
        return self.decide(sympy.Ne(self(tree), 0))

    def _value(self, tree: Expression) -> Expr:
        match tree:
            case Number(value):
                return exact(value)
            case Name(name):
                return sympy.Symbol(name)
            case Call("where", (test, then, otherwise)):
                return sympy.Piecewise((self(then), self.truth(test)), (self(otherwise), True))
            case Call(sign) if sign in COMPARISONS:
                return sympy.Piecewise((1, self.truth(tree)), (0, True))
            case Call(function, args) if function in _FUNCTIONS:
                return _FUNCTIONS[function](*map(self, args))
        raise NoFormulaError(f"the model uses `{tree.function}`, which has no place in a formula")


class Spelling:
    """SymPy expressions as trees, in an author's order: parameters before states, and gains before losses.

    `order` ranks the names. `inner` gives a tree to put in a symbol's place, if there is one.
    """

    def __init__(self, order: Mapping[str, int], inner: Callable[[Expr], Expression | None]) -> None:
        self._order, self._inner = order, inner

    def __call__(self, e: Expr) -> Expression:
        if e.is_Symbol:
            return self._inner(e) or Name(e.name)
        if e.is_Integer or e is sympy.pi:
            return Number(float(e))
        if e.is_Add:
            return self._sum(e)
        if e.is_Mul or e.is_Rational or (e.is_Pow and e.exp.is_Rational and e.exp < 0):
            return self.product(sympy.Mul.make_args(e))
        if e.is_Pow and e.exp == sympy.S.Half:
            return call("sqrt", self(e.base))
        if isinstance(e, sympy.Piecewise):
            (value, test), *rest = e.args
            return call("where", self(test), self(value), self(sympy.Piecewise(*rest)))
        if isinstance(e, sympy.ITE):
            return self(e.to_nnf())
        if isinstance(e, sympy.Or):
            return call("max", self(e.args[0]), self(sympy.Or(*e.args[1:])))
        if e is sympy.E:
            return call("exp", Number(1.0))
        spelled = {sympy.Pow: "**", sympy.And: "*", sympy.ceiling: "ceil"}.get(e.func) or getattr(
            e, "rel_op", e.func.__name__.lower()
        )
        if spelled not in (*FUNCTIONS, *COMPARISONS, "**", "*"):
            raise NoFormulaError(f"it needs `{spelled}`, which the expression language lacks")
        return Call(spelled, tuple(map(self, e.args)))

    def product(self, factors: Collection[Expr]) -> Expression:
        number = sympy.Mul(*(factor for factor in factors if factor.is_Rational))
        above, below = ([Number(float(n))] * (n != 1) for n in (abs(number.p), number.q))
        sides: tuple[list[Expression], list[Expression]] = [*above], [*below]
        for factor in factors:
            if not factor.is_Rational:
                divides = bool(factor.is_Pow and factor.exp.is_Rational and factor.exp < 0)
                sides[divides].append(self(1 / factor if divides else factor))
        top, bottom = (_joined("*", sorted(side, key=self._factor_rank)) for side in sides)
        tree = call("/", top, bottom) if sides[1] else top
        return call("neg", tree) if number < 0 else tree

    def _sum(self, e: Expr) -> Expression:
        def rank(term: Expression) -> tuple[object, ...]:
            loss = isinstance(term, Call) and term.function == "neg"
            return loss or (isinstance(term, Number) and term.value < 0), self._ranks(term)[::-1]

        return _joined("+", sorted(map(self, e.args), key=rank))

    def _factor_rank(self, factor: Expression) -> tuple[object, ...]:
        """Numbers, parameters, brackets, and then states."""
        ranks = self._ranks(factor)
        return max(ranks, default=0) >= self._order["t"], len(ranks) > 1, ranks

    def _ranks(self, tree: Expression) -> list[int]:
        return sorted(self._order.get(name, self._order["t"] - 1) for name in _leaves(tree))


def _leaves(tree: Expression) -> Iterator[str]:
    if isinstance(tree, Name):
        yield tree.name
    for arg in tree.args if isinstance(tree, Call) else ():
        yield from _leaves(arg)


def _joined(function: str, operands: list[Expression]) -> Expression:
    return Call(function, tuple(operands)) if len(operands) > 1 else operands[0] if operands else Number(1.0)


class _AnyName(frozenset[str]):
    def __contains__(self, name: object) -> bool:
        return True


def expressions_of(formulas: Mapping[str, Raw]) -> dict[str, Raw]:
    """A summary's `formulas` as SymPy expressions, with a matrix for each list of rows. Symbols have no assumptions."""

    def converted(value: Raw) -> Raw:
        if isinstance(value, str):
            tree, translation = parse(value, "formulas", _AnyName()), Translation()
            return translation.truth(tree) if is_condition(tree) else translation(tree)
        if isinstance(value, Mapping):
            return {name: converted(item) for name, item in value.items()}
        if not isinstance(value, list):
            return value
        items = [converted(item) for item in value]
        return (
            sympy.Matrix(items) if items and all(isinstance(row, list) and None not in row for row in items) else items
        )

    return {key: converted(value) for key, value in formulas.items() if key not in _PROSE}
