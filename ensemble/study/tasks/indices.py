"""What the sensitivity tasks share: reporting numbers that belong to an output and an uncertain value."""

from collections.abc import Mapping, Sequence

import numpy as np

from ensemble.report.plots.index_plots import largest
from ensemble.report.result import Result

# By output, kind of index, and uncertain value. An index of pairs goes one level deeper.
ByOutput = dict[str, dict[str, Mapping[str, float | Mapping[str, float]]]]


def tabulate(
    result: Result, outputs: Sequence[str], names: Sequence[str], indices: Mapping[str, np.ndarray], sizes: np.ndarray
) -> tuple[ByOutput, list[tuple[object, ...]]]:
    """Store arrays over (output, name). Give them for the summary, and as rows with the largest `sizes` first."""
    result.coords |= {"output": list(outputs), "param": list(names)}
    result.arrays |= {kind: (("output", "param"), values) for kind, values in indices.items()}
    summary: ByOutput = {
        output: {kind: dict(zip(names, values[row], strict=True)) for kind, values in indices.items()}
        for row, output in enumerate(outputs)
    }
    return summary, [
        (output, names[index], *(values[row, index] for values in indices.values()))
        for row, output in enumerate(outputs)
        for index in largest(sizes[row], len(names))
    ]
