import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ensemble.analysis.equilibria.routh import floats, polynomial, routh_table


def test_the_quartic_of_the_vaccination_thesis():
    table = routh_table([1, 2, 3, 10, 8])
    assert table.rows == [[1, 3, 8], [2, 10], [-2, 8], [18], [8]]
    assert (table.right, table.on_axis, table.notes) == (2, 0, {})


def test_the_sextic_of_the_two_city_thesis():
    printed = [1, 0.112643952365234, 0.004262055222133, 0.001336844654664, 3.0429552737e-5, 2.23319435e-7, 1.17303e-10]
    column = [1, 0.112644, -0.00760582, 0.00175815, 2.94206e-5, 2.18047e-7, 1.17303e-10]
    assert routh_table(printed).first_column == pytest.approx(column, rel=1e-5, abs=0)


@pytest.mark.parametrize(
    ("coefficients", "notes"),
    [
        ([1, 2, 2, 4, 11, 10], ["zero pivot"]),
        ([1, 7, 6, 42, 8, 56], ["zero row"]),
        ([1, 0, 0, 0, 1], ["zero row", "zero pivot"]),
        ([1, 1, 3, 3, 3, 2, 1], ["zero pivot", "zero row"]),  # a small ε for the pivot would miss ±i
        ([1, 0.1, 0.3, 0.03], ["zero row"]),  # zero only but for rounding
    ],
)
def test_zeros_are_worked_around(coefficients, notes):
    table, real = routh_table(coefficients), np.roots(coefficients).real
    assert [note.partition(":")[0] for note in table.notes.values()] == notes
    assert (table.right, table.on_axis) == ((real > 1e-9).sum(), (abs(real) < 1e-9).sum())


@settings(max_examples=300)
@given(st.lists(st.builds(complex, st.integers(-2, 2), st.integers(0, 2)), min_size=1, max_size=5))
def test_the_table_counts_any_roots(upper):
    roots = np.array([*upper, *(root.conjugate() for root in upper if root.imag)])
    table = routh_table(polynomial(roots))
    assert floats(polynomial(roots)) == np.poly(roots).real.tolist()
    assert (table.right, table.on_axis) == ((roots.real > 0).sum(), (roots.real == 0).sum())
