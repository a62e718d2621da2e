import pytest

from ensemble.cli.terminal import effort

MANY = {"draws": 2000, "backend": "simd", "device": "cpu", "timings": {"task": 1.5}}


@pytest.mark.parametrize(
    ("summary", "line"),
    [
        ({}, ""),
        (MANY, "2,000 runs on simd in 1.5 s."),
        ({"method": "rk4", "dt": 0.5, "step_error": 2e-7}, "Integrated with dt = 0.5 (estimated error 2.0e-07)."),
        (
            {"method": "stiff", "steps": 310.2, "dt": None, "step_error": None},
            "Integrated with the stiff method, 310 steps a run.",
        ),
        (
            MANY | {"backend": "cuda", "device": "T4", "method": "taylor", "steps": 30.4, "dt": 0.5},
            "2,000 runs on cuda (T4) with the taylor method, 30 steps a run in 1.5 s.",
        ),
    ],
)
def test_the_last_line_says_how_the_numbers_were_computed(summary, line):
    assert effort(summary) == line
