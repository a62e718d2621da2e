"""Sum-of-squares programs, and the check that turns a solver's approximate answer into a proof."""

import itertools
import warnings
from collections.abc import Sequence
from fractions import Fraction
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from ensemble.analysis.attraction.polynomial import Monomial, Polynomial, combination, product
from ensemble.errors import import_extra

if TYPE_CHECKING:
    import cvxpy

MAX_BASIS = 65  # the solver's work grows with the sixth power of this


def solver() -> ModuleType:
    """The cvxpy module."""
    import_extra("clarabel", "sos", "A certified region")
    return import_extra("cvxpy", "sos", "A certified region")


class SumOfSquares:
    """The claim that `fixed` + Σ unknownsₖ·`terms`ₖ = zᵀGz for a positive definite Gram matrix G.

    z holds the monomials of `basis`, each times its entry of `scales`, which should leave G's entries near 1.
    """

    def __init__(
        self, fixed: Polynomial, terms: Sequence[Polynomial], basis: Sequence[Monomial], scales: np.ndarray
    ) -> None:
        from scipy import sparse

        self.fixed, self.terms = fixed, terms
        self.products = [product(*pair) for pair in itertools.product(basis, repeat=2)]
        self.scales = 2.0 ** np.round(np.log2(scales))  # multiplying by a power of two does not round
        self.rows = {monomial: row for row, monomial in enumerate(dict.fromkeys(self.products))}
        places, weights = [self.rows[m] for m in self.products], np.outer(self.scales, self.scales).ravel()
        self.row_scales = np.zeros(len(self.rows))
        np.maximum.at(self.row_scales, places, weights)
        self.expand = sparse.csr_array((weights / self.row_scales[places], (places, range(len(places)))))
        self.unknowns = solver().Variable(len(terms))
        self.gram = solver().Variable((len(basis), len(basis)), symmetric=True)

    def solve(self, objective: "cvxpy.Expression", margin: float, *constraints: "cvxpy.Constraint") -> bool:
        """Minimise `objective` with G's eigenvalues at least `margin`. It says only whether there is an answer."""
        cp = solver()
        columns = np.stack([self._coefficients(term) for term in self.terms], axis=1)
        matches = self.expand @ cp.vec(self.gram, order="C") == self._coefficients(self.fixed) + columns @ self.unknowns
        problem = cp.Problem(
            cp.Minimize(objective), [matches, self.gram >> margin * np.eye(len(self.scales)), *constraints]
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # an inaccurate answer is for `check` to judge
            try:
                problem.solve(cp.CLARABEL, max_iter=60, max_threads=1)
            except cp.SolverError:
                return False
        return self.gram.value is not None and bool(np.isfinite(self.gram.value).all())

    def check(self, unknowns: np.ndarray, gram: np.ndarray) -> dict[str, float] | None:
        """G's smallest eigenvalue and the residual, if the first is the larger, which proves the claim.

        The residual polynomial is computed exactly. It equals zᵀEz for an E whose norm is at most that of its scaled
        coefficients, so G + E is an exact Gram matrix, and positive definite (Löfberg, 2009).
        """
        claimed = self.fixed + combination(unknowns, self.terms)
        if not claimed.terms.keys() <= self.rows.keys():
            return None
        # First move G onto the equations, which the solver meets only to its tolerance.
        misfit = self._coefficients(claimed) - self.expand @ gram.ravel()
        gram = gram + (self.expand.T @ (misfit / self.expand.power(2).sum(axis=1))).reshape(gram.shape)
        gram = (gram + gram.T) / 2
        entries = (gram * np.outer(self.scales, self.scales)).ravel()
        rest = claimed - Polynomial(zip(self.products, map(Fraction, entries), strict=True))
        residual, eigenvalues = float(np.linalg.norm(self._coefficients(rest))), np.linalg.eigvalsh(gram)
        rounding = 10 * len(gram) * np.finfo(float).eps * np.abs(eigenvalues).max()
        if not eigenvalues[0] > 2 * residual + rounding:
            return None
        return {"smallest_eigenvalue": float(eigenvalues[0]), "residual": residual, "size": len(gram)}

    def _coefficients(self, polynomial: Polynomial) -> np.ndarray:
        return np.array([float(polynomial.terms.get(monomial, 0)) for monomial in self.rows]) / self.row_scales
