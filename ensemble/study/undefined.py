"""Outputs with a `first` whose condition never held. In a run that did not fail, no other output is NaN."""

from collections.abc import Iterator, Mapping

import numpy as np


def never_held(outputs: Mapping[str, float | np.ndarray], consequence: str = "") -> Iterator[str]:
    """A warning for each. A value is that of one run, or has one for each draw."""
    for name, values in outputs.items():
        if count := np.count_nonzero(np.isnan(values)):
            where = f" in {count:,} of {np.size(values):,} draws" if np.ndim(values) else ""
            finding = f"{name} is undefined{where}, since its condition never holds. {consequence}".rstrip()
            yield f"{finding} For a number instead, give first() a second argument, as in first(condition, 999)."
