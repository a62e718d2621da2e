import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import qmc

from ensemble.uncertainty import sequence
from ensemble.uncertainty.sequence import SobolSequence


@given(st.sampled_from([1, 2, 16, 300]), st.integers(0, 2**40), st.integers(0, 6), st.integers(0, 15))
def test_any_block_is_scipys(dimensions, seed, digits, number):
    size = 2**digits
    ours = SobolSequence.scrambled(dimensions, 1024, seed).points(number * size, size)
    np.testing.assert_array_equal(ours.T, qmc.Sobol(dimensions, seed=seed).random(1024)[number * size :][:size])


def test_a_far_block_is_scipys():
    theirs = qmc.Sobol(6, seed=1).fast_forward(first := 2**21 + 2**20).random(4)
    np.testing.assert_array_equal(SobolSequence.scrambled(6, 2**30, 1).points(first, 4).T, theirs)


def test_the_points_are_the_same_if_scipy_moves_its_table(monkeypatch):
    monkeypatch.setattr(sequence, "_TABLE", "elsewhere.npz")
    sequence._plain_steps.cache_clear()
    ours = SobolSequence.scrambled(7, 256, 0).points(0, 256)
    np.testing.assert_array_equal(ours.T, qmc.Sobol(7, seed=0).random(256))


@pytest.mark.exhaustive
def test_a_streaming_study_does_not_import_scipy_stats():
    program = (
        "import sys, ensemble; ensemble.sobol('sir', n=32, outputs={'b': 'beta'}, sobol={'engine': 'streaming'});"
        "sys.exit(bool({'scipy.stats', 'SALib'} & sys.modules.keys()))"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0
