"""Holding formulas against the numerical results, at the nominal values and at random others."""

import itertools
from collections.abc import Mapping

import numpy as np

from ensemble.analysis.formulas.formula import INITIAL, Formula
from ensemble.analysis.formulas.reference import COUNT, NEAR, Reference
from ensemble.arrays import Raw
from ensemble.model.expressions.tree import Call, Expression, evaluate

RTOL = 1e-6
_FEWEST = 3  # draws at which a formula must have been compared
_MOST_ENDEMIC = 12


class Checks:
    """Each check gives the reason why its formulas cannot be shown, or nothing."""

    def __init__(self, reference: Reference) -> None:
        self.reference, self.near = reference, np.arange(COUNT) < NEAR
        self.anywhere = dict(zip(reference.states, reference.anywhere, strict=True)) | {"t": reference.times}
        self.support = np.zeros(0, bool)  # the states that are not empty at the endemic state that is derived

    def fault(self, formulas: list[Formula]) -> str:
        """Of formulas that only mean something together, as a matrix's entries do."""
        together = {
            "characteristic": self._characteristic,
            "endemic": self._endemic,
            "endemic_polynomial": self._polynomial,
        }
        with np.errstate(all="ignore"):
            return together.get(str(formulas[0].key[0]), self._each)(formulas)

    def values(
        self, formula: Formula, changes: Mapping[str, np.ndarray] | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Over (form, draw): the short form's values and the full one's. Then where the conditions hold."""
        given = self.reference.values
        scope = {name + INITIAL: x for name, x in given.items()} | given | dict(changes or {})
        scope = {name: x.astype(np.longdouble) for name, x in scope.items()}

        def value(tree: Expression) -> np.ndarray:
            if isinstance(tree, Call) and tree.function == "==":
                return np.isclose(*map(value, tree.args), rtol=1e-12, atol=0)  # type: ignore[call-overload]
            return np.full(COUNT, evaluate(tree, scope), float)

        with np.errstate(all="ignore"):
            for name, tree in formula.names.items():
                scope[name] = np.asarray(evaluate(tree, scope))
            holds = np.all([np.ones(COUNT), *map(value, formula.conditions)], axis=0)
            return np.array([value(formula.short), value(formula.full or formula.short)]), holds

    def _each(self, formulas: list[Formula]) -> str:
        return next(filter(None, map(self._one, formulas)), "")

    def _one(self, formula: Formula) -> str:
        reference, (part, *place) = self.reference, formula.key
        if part == "critical":
            return self._critical(formula)
        index: Raw = tuple(
            reference.states.index(x) if isinstance(x, str) and part != "elasticities" else x for x in place
        )
        changes, floor = None, 1e-12
        if part in ("equations", "jacobian"):
            changes = self.anywhere
            whole = reference.rates[part == "jacobian"]
        elif part == "elasticities":
            whole, index, floor = np.array([reference.elasticity(str(place[0])), np.ones(COUNT)]), (0,), RTOL
        else:
            whole = (
                reference.nominal_r0
                if part == "R0"
                else reference.disease_free
                if part == "disease_free"
                else reference.matrices[str(part)]
            )
        values, holds = self.values(formula, changes)
        expected, size = whole[index], np.nansum(np.abs(whole).reshape(-1, COUNT), axis=0)
        if not np.isfinite(expected[0]):
            return "the numerical result is undefined at the nominal values"
        agrees = np.abs(values - expected) <= RTOL * np.abs(expected) + floor * size + 1e-20
        holds[0] |= part != "elasticities"
        return _verdict(agrees.all(axis=0), holds & self.near & np.isfinite(expected))

    def at_critical(self, formula: Formula) -> tuple[np.ndarray, np.ndarray]:
        """A critical value for each draw, NaN where it is impossible, and where its conditions then hold."""
        name, (value, _) = str(formula.key[1]), self.values(formula)[0]
        value = np.where(np.isfinite(value) & ((value > 0) | (self.reference.values[name] < 0)), value, np.nan)
        _, holds = self.values(formula, self.reference.scenario.resolve(self.reference.draws | {name: value}))
        return value, holds & np.isfinite(value)

    def _critical(self, formula: Formula) -> str:
        name, (values, _), (at, holds) = str(formula.key[1]), self.values(formula), self.at_critical(formula)
        at = np.where(possible := np.isfinite(at), at, self.reference.values[name])
        radius, gap = self.reference.r0({name: at}), self.reference.gap_to_one({name: at})
        if (tried := possible & np.isfinite(radius + gap)).sum() < _FEWEST:
            return "no possible value of it brings R0 to 1, at the nominal values or at most of the others tried"
        # Where another strain keeps R0 above 1, the conditions fail, but 1 is still an eigenvalue.
        agrees = (np.where(holds, np.abs(radius - 1), gap) <= RTOL) & np.isclose(values[0], values[1], RTOL, 0)
        tried &= holds | agrees
        nearest = tried & (np.cumsum(tried) <= NEAR)
        return _verdict(agrees, nearest)

    def _characteristic(self, formulas: list[Formula]) -> str:
        """The product is held against det(λ − J) at λ of every size, and each factor's conditions against its roots."""
        jacobian, holds = self.reference.matrices["jacobian"], self.values(formulas[0])[1]
        tried, agrees = self.near & holds & np.isfinite(jacobian).all(axis=(0, 1)), np.zeros(COUNT, bool)
        factors: dict[object, dict[object, list[np.ndarray]]] = {}
        for formula in formulas:
            factors.setdefault(formula.key[1], {}).setdefault(formula.key[2], []).append(self.values(formula)[0])
        for draw in np.flatnonzero(tried):
            matrix = jacobian[..., draw]
            sizes = np.abs(np.linalg.eigvals(matrix))
            at = np.exp(1j) * np.maximum(sizes, 1e-6 * sizes.max() or 1.0)
            ratio = np.ones((2, len(at))) / [np.linalg.det(z * np.eye(len(at)) - matrix) for z in at]
            decides = True
            for factor, form in itertools.product(factors.values(), range(2)):
                polynomial = np.array(factor["coefficients"])[:, form, draw]
                ratio[form] *= np.polyval(polynomial, at)
                if (tests := factor.get("routh_hurwitz")) and np.isfinite(polynomial).all():
                    growth = np.roots(polynomial).real.max()
                    decides &= abs(growth) < 1e-9 * sizes.max() or (growth < 0) == all(t[form, draw] for t in tests)
            agrees[draw] = decides and np.abs(ratio - 1).max() <= RTOL
        return _verdict(agrees, tried)

    def _alike(self, holds: np.ndarray) -> dict[int, list[np.ndarray]]:
        """For the nearest draws that have any, the endemic states of the kind that was derived."""
        found = {
            draw: alike
            for draw, states in enumerate(self.reference.endemic)
            if holds[draw] and (alike := [x for x in states if ((x != 0) == self.support).all()])
        }
        return dict(itertools.islice(found.items(), _MOST_ENDEMIC))

    def _endemic(self, formulas: list[Formula]) -> str:
        rows = [self.reference.states.index(str(formula.key[1])) for formula in formulas]
        values, holds = (np.array(part) for part in zip(*map(self.values, formulas), strict=True))
        draws = list(self._alike(np.logical_and.reduce(holds)))
        if holds[:, 0].all() and (values[:, 0, 0][self.support[rows]] > 1e-9 * np.abs(values[:, 0, 0]).sum()).all():
            draws.append(0)  # the formula claims a state at the nominal values, so there must be one
        agrees, tried = np.zeros(COUNT, bool), np.isin(np.arange(COUNT), draws)
        for draw in draws:
            agrees[draw] = any(np.allclose(values[..., draw].T, x[rows], RTOL, 0) for x in self.reference.endemic[draw])
        return _verdict(agrees, tried)

    def _polynomial(self, formulas: list[Formula]) -> str:
        variable, *coefficients = formulas
        values = np.array([self.values(formula)[0] for formula in coefficients])
        agrees, tried = np.ones(COUNT, bool), np.zeros(COUNT, bool)
        for draw, states in self._alike(self.values(variable)[1]).items():
            for x in states:
                root = float(evaluate(variable.short, dict(zip(self.reference.states, x, strict=True))))
                at = values[..., draw]
                agrees[draw] &= (np.abs(np.polyval(at, root)) < RTOL * np.polyval(np.abs(at), abs(root))).all()
                tried[draw] = True
        return _verdict(agrees, tried)


def _verdict(agrees: np.ndarray, tried: np.ndarray) -> str:
    if tried[0] and not agrees[0]:
        return "the formula that was derived disagrees with the numerical result at the nominal values"
    if not agrees[tried].all():
        return "the formula that was derived disagrees with the numerical result at some random values"
    return "" if tried.sum() >= _FEWEST else "too few random values have a numerical result to check a formula against"
