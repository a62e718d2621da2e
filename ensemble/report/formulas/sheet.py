"""What a paper would print of a derivation, in its order and with its words, but in no particular markup."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from ensemble.analysis.formulas.formula import (
    DISEASE_FREE,
    ELASTICITY,
    ENDEMIC,
    R0,
    Derivation,
    Formula,
    Key,
)
from ensemble.model.expressions.tree import Call, Expression, Name, Number, call
from ensemble.model.model import Model
from ensemble.report.formulas.notation import CRITICAL, RATE

TITLES = {
    "equations": "Equations",
    "jacobian": "Jacobian",
    "disease_free": "Disease-free state",
    "F": "New infections",
    "V": "Transitions",
    "next_generation": "Next-generation matrix",
    "R0": "Basic reproduction number",
    "elasticities": "Elasticities",
    "critical": "Critical values",
    "characteristic": "Stability of the disease-free state",
    "endemic_polynomial": "Polynomial of the endemic state",
    "endemic": "Endemic state",
}


@dataclass(frozen=True)
class Line:
    """`left = right`, or a comparison if there is no left side."""

    left: Expression | None
    right: Expression
    written_out: bool = False  # whether it is also shown without abbreviations


@dataclass(frozen=True)
class Matrix:
    name: str
    labels: Sequence[str]
    rows: Sequence[Sequence[Expression]]


Block = str | list[Line] | Matrix  # a sentence, a display, or a matrix


@dataclass
class Sheet:
    model: Model
    found: Derivation
    sections: dict[str, list[Block]] = field(default_factory=dict)
    names: dict[str, Expression] = field(default_factory=dict)  # those that have been defined so far
    _standing: list[Expression] = field(default_factory=list)  # conditions that need not be said again

    @classmethod
    def of(cls, model: Model, found: Derivation) -> "Sheet":
        sheet = cls(model, found)
        for part, title in TITLES.items():
            blocks = [*sheet._blocks(part), *sheet._gaps(part)]
            if blocks and (part != "endemic_polynomial" or found.part(part)):
                sheet.sections[title] = blocks
        return sheet

    def _blocks(self, part: str) -> Iterator[Block]:
        if not (formulas := self.found.part(part)):
            return
        infected = ", ".join(self.model.dynamics.infected)
        match part:
            case "equations":
                yield self._lines(formulas, RATE)
            case "jacobian":
                yield f"Rows and columns are in the order {', '.join(self.model.states)}."
                yield _matrix("J", list(self.model.states), formulas)
            case "disease_free":
                yield self._lines(formulas, "{}" + DISEASE_FREE)
            case "F" | "V" | "next_generation":
                yield f"{_MATRICES[part]} Rows and columns are in the order {infected}."
                yield _matrix(part if len(part) == 1 else "K", self.model.dynamics.infected, formulas)
            case "R0":
                yield "This is the largest eigenvalue of K."
                yield [Line(Name(R0), formulas[0].short, written_out=True)]
                self.names[R0] = formulas[0].short
            case "elasticities":
                yield "An elasticity is the relative change in R0 for each relative change in a parameter."
                yield self._lines(formulas, ELASTICITY.format(R0, "{}"))
            case "critical":
                yield "R0 is 1 when one parameter takes its critical value. A negative value means that none does it."
                yield self._lines(formulas, "{}" + CRITICAL)
            case "characteristic":
                yield from self._stability(formulas)
            case "endemic_polynomial":
                variable, *coefficients = (formula.short for formula in formulas)
                yield "Each endemic state is a positive root of this polynomial."
                yield [Line(_polynomial(coefficients, variable), Number(0))]
            case "endemic":
                yield _ENDEMIC + _OTHER_ROOT * bool(self.found.part("endemic_polynomial"))
                yield self._lines(formulas, "{}" + ENDEMIC)
        yield from self._where(formulas)
        yield from self._conditions(part, formulas)

    def _lines(self, formulas: list[Formula], label: str) -> list[Line]:
        lines = {label.format(formula.key[1]): formula.short for formula in formulas}
        self.names |= lines
        return [Line(Name(name), tree) for name, tree in lines.items()]

    def _stability(self, formulas: list[Formula]) -> Iterator[Block]:
        taken = {*self.model.params, *self.model.states}
        variable = Name(
            next((name for name in ("λ", "z", "s") if not taken & {name, name.replace("λ", "lambda")}), "x′")
        )
        numbers = dict.fromkeys(formula.key[1] for formula in formulas)
        rows = ([f.short for f in self.found.part("characteristic", number, "coefficients")] for number in numbers)
        counts = Counter(_polynomial(row, variable) for row in rows)
        factors = tuple(factor if n == 1 else call("**", factor, Number(n)) for factor, n in counts.items())
        yield "The Jacobian's eigenvalues there are the roots of its characteristic polynomial."
        yield [Line(Call("*", factors) if len(factors) > 1 else factors[0], Number(0))]
        yield from self._where(formulas)
        if variable in counts:
            yield "A root of 0 belongs to a conserved total, a counter, or a line of disease-free states."
        tests = dict.fromkeys(f.short for f in formulas if f.key[2] == "routh_hurwitz")
        if doubtful := [Line(None, test) for test in tests if not self._is_evident(test)]:
            roots = "the other roots" if variable in counts else "all roots"
            yield f"By Routh and Hurwitz, and with positive parameters, {roots} have negative real parts exactly if"
            yield doubtful
        elif tests:
            yield "With positive parameters, every root other than 0 has a negative real part."

    def _is_evident(self, tree: Expression) -> bool:
        """Whether it is positive for positive parameters, since nothing in it is subtracted."""
        if isinstance(tree, Name):
            return tree.name not in self.names or self._is_evident(self.names[tree.name])
        if isinstance(tree, Number):
            return tree.value >= 0
        return tree.function in (">", "+", "*", "/", "**", "sqrt") and all(map(self._is_evident, tree.args))

    def _where(self, formulas: Iterable[Formula]) -> Iterator[Block]:
        new = {name: tree for formula in formulas for name, tree in formula.names.items() if name not in self.names}
        self.names |= new
        if new:
            yield "where"
            yield [Line(Name(name), tree) for name, tree in new.items()]

    def _conditions(self, part: str, formulas: list[Formula]) -> Iterator[Block]:
        """Those of the equations and of the disease-free state hold for all that follows."""
        sharing: dict[tuple[Expression, ...], list[str]] = {}
        for formula in formulas:
            sharing.setdefault(tuple(c for c in formula.conditions if c not in self._standing), []).append(
                str(formula.key[-1])
            )
        lasting = part in ("equations", "disease_free")
        for tests, owners in sharing.items():
            if tests:
                subject = f"For {', '.join(owners)}, this holds" if len(sharing) > 1 else "This holds"
                yield "This, and all that follows, holds if" if lasting else f"{subject} if"
                yield [Line(None, test) for test in tests]
                self._standing += tests * lasting

    def _gaps(self, part: str) -> Iterator[str]:
        for reason, keys in by_reason({k: r for k, r in self.found.missing.items() if k[0] == part}).items():
            owners = ", ".join(str(key[1]) for key in keys if len(key) > 1)
            subject = f" for {owners}" if owners else " for the rest" * bool(self.found.part(part))
            yield f"There is no formula{subject}: {reason}."


def by_reason(missing: dict[Key, str]) -> dict[str, list[Key]]:
    return {reason: [key for key in missing if missing[key] == reason] for reason in missing.values()}


_MATRICES = {
    "F": "F has the derivatives of the new infections at the disease-free state.",
    "V": "V has those of all other movement out of each infected state.",
    "next_generation": "K is F times the inverse of V.",
}
_ENDEMIC = "It exists where none of these is negative."
_OTHER_ROOT = " The other sign of the square root gives a second endemic state, where none of its values is negative."


def _matrix(name: str, labels: Sequence[str], formulas: list[Formula]) -> Matrix:
    size = len(labels)
    return Matrix(name, labels, [[f.short for f in formulas[row * size :][:size]] for row in range(size)])


def _polynomial(coefficients: list[Expression], variable: Expression) -> Expression:
    terms: list[Expression] = []
    for power, coefficient in zip(reversed(range(len(coefficients))), coefficients, strict=True):
        monomial = variable if power == 1 else call("**", variable, Number(power))
        if coefficient != Number(0):
            terms.append(
                coefficient if not power else monomial if coefficient == Number(1) else call("*", coefficient, monomial)
            )
    return Call("+", tuple(terms)) if len(terms) > 1 else terms[0]
