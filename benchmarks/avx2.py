"""Compiling for AVX2 on a processor that has AVX-512, as a guide to the many that do not."""

import contextlib
import dataclasses
import os
import re
from collections.abc import Iterator
from unittest import mock

UNRESTRICTED = ("heyoka",)  # it always compiles for the host


def is_a_restriction() -> bool:
    from ensemble.solve.backends import simd

    return simd.host().vector_bytes > 32


@contextlib.contextmanager
def only() -> Iterator[None]:
    """For ours, C, Numba and XLA. It needs a process in which none of them has compiled anything yet."""
    from ensemble.solve.backends import simd

    features = re.sub(r"\+(avx512|avx10|evex512)", r"-\1", simd.host().features)
    target = dataclasses.replace(simd.host(), features=features)
    flags = {"CFLAGS": "-mno-avx512f", "XLA_FLAGS": "--xla_cpu_max_isa=AVX2"}
    variables = {name: f"{os.environ.get(name, '')} {flag}".strip() for name, flag in flags.items()}
    with (
        mock.patch.object(simd, "host", lambda: target),
        mock.patch.dict(os.environ, variables, NUMBA_CPU_FEATURES=features),
    ):
        yield
