import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ensemble.uncertainty.distributions import Distribution
from ensemble.uncertainty.factors import Factors
from ensemble.uncertainty.replicates import REPLICATES
from ensemble.uncertainty.sampling import DESIGNS, LatinDraws

CUBE = Factors(dict.fromkeys("abc", Distribution("uniform", {"low": 0, "high": 1})), {name: (name,) for name in "abc"})


def points(source, first, size):
    return np.array(list(source.draws(first, size, np).values()))


@given(st.integers(16, 3000), st.integers(0, 2**32))
def test_each_latin_hypercube_has_one_draw_in_every_slice(count, seed):
    unit = points(LatinDraws(CUBE, count, seed), 0, count)
    for replicate in range(REPLICATES):
        own = unit[:, replicate::REPLICATES]
        assert (np.sort((own * own.shape[1]).astype(int)) == np.arange(own.shape[1])).all()


@pytest.mark.parametrize("each", [20, 64, 1000])
def test_a_latin_hypercube_pairs_its_slices_at_random(each):
    units = [points(LatinDraws(CUBE, REPLICATES * each, seed), 0, REPLICATES * each) for seed in range(40)]
    correlations = [np.corrcoef(unit[:2, r::REPLICATES])[0, 1] for unit in units for r in range(REPLICATES)]
    assert np.std(correlations) * np.sqrt(each - 1) == pytest.approx(1, abs=0.15)


@given(st.sampled_from(list(DESIGNS)), st.integers(16, 700), st.sampled_from([16, 64, 256]))
def test_the_draws_do_not_depend_on_the_chunks(name, count, size):
    source = DESIGNS[name](CUBE, count, 1)
    chunks = [points(source, first, size) for first in range(0, count, size)]
    np.testing.assert_array_equal(np.hstack(chunks), points(source, 0, 1000))
