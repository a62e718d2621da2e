import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ensemble.model.graph.formula import Formula
from ensemble.model.graph.linear import Elimination


@given(st.integers(1, 12), st.floats(0, 1), st.integers(0, 1000))
def test_a_sparse_system_is_solved_as_numpy_does(size, density, seed):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(size, size)) * (random.random((size, size)) < density)
    matrix += np.diag(random.choice([-1, 1], size) * (1 + 2 * np.abs(matrix).sum(0)))
    places, right = list(zip(*np.nonzero(matrix), strict=True)), random.normal(size=size)
    elimination = Elimination(size, places)

    def solved(entries, right):
        return elimination.solve(elimination.factor(dict(zip(places, entries, strict=True))), right)

    found = Formula.of(solved, len(places), size).on_nodes(matrix[matrix != 0], right)
    np.testing.assert_allclose(found, np.linalg.solve(matrix, right), atol=1e-13)


def test_the_order_of_the_pivots_keeps_an_arrow_sparse():
    arrow = [place for i in range(1, 50) for place in ((0, i), (i, 0))]
    assert len(Elimination(50, arrow).places) == len(arrow) + 50
