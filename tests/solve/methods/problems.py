"""What the tests of the methods share. Compiling is their cost, so each runs few programs on many draws."""

import itertools

import numpy as np
import pytest
from scipy.integrate import solve_ivp

ADAPTIVE = ("taylor", "runge_kutta", "stiff")
METHODS = ("rk4", *ADAPTIVE)
BACKENDS = ("simd", "xla", "cuda")
ONE_ON_EACH = (("runge_kutta", "xla"), ("taylor", "cuda"))  # what `auto` takes there


def each_method(methods=METHODS, elsewhere=None, quick=lambda method, backend: backend == "simd"):
    """Runs a test for each method on simd, and on the other back ends: all, or the pairs in `elsewhere`."""
    cases = [
        pytest.param(*pair, marks=() if quick(*pair) else pytest.mark.exhaustive)
        for pair in itertools.product(methods, BACKENDS)
        if pair[1] == "simd" or elsewhere is None or pair in elsewhere
    ]
    return pytest.mark.parametrize(("method", "backend"), cases, indirect=["backend"])


def quick_with(*quick, methods=ADAPTIVE):
    cases = [pytest.param(method, marks=() if method in quick else pytest.mark.exhaustive) for method in methods]
    return pytest.mark.parametrize("method", cases)


def equations(end, params=None, **states):
    """A model from each state's first value and rate."""
    return {
        "params": params or {},
        "states": {name: first for name, (first, _) in states.items()},
        "equations": {name: rate for name, (_, rate) in states.items()},
        "time": {"end": end},
    }


def assert_within(found, expected, rtol):
    """As `time.rtol` means it: each output, against its largest size."""
    for name, exact in expected.items():
        error, size = np.abs(np.asarray(found[name]) - exact).max(), np.abs(exact).max()
        assert error <= rtol * size, f"{name} is off by {error:.1e}, at a size of {size:.1e}"


def scipy(rates, span, first, method="DOP853", **options):
    solution = solve_ivp(rates, span, first, method, **{"rtol": 1e-12, "atol": 1e-30, "first_step": 1e-8} | options)
    assert solution.success
    return solution


def sir_peak(beta, gamma=0.1, S=999_990, I=10):
    threshold = (S + I) * gamma / beta
    return S + I - threshold * (1 + np.log(S / threshold))
