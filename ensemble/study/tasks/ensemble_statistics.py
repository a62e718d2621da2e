"""The numbers that task=ensemble gives for an output, whether the study's, a scenario's or their difference."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from ensemble.report.plots.ensemble_plots import FAN_LEVELS
from ensemble.study.tasks.indices import SECOND_ARGUMENT
from ensemble.uncertainty.ensemble import Described
from ensemble.uncertainty.sampling import GivenDraws, Source

KINDS = ("mean", "sd", "q05", "q50", "q95", "min", "max")
_LEVELS = [FAN_LEVELS.index(level) for level in (0.05, 0.5, 0.95)]

Numbers = dict[str, float]  # `KINDS`, the mean's standard error `mean_se`, and the count of runs that are `undefined`


def numbers_of(described: Described, names: Sequence[str], source: Source, first: int = 0) -> dict[str, Numbers]:
    """Those of the quantities from number `first` on."""
    statistics = described.statistics
    table = np.c_[statistics.mean, statistics.sd, described.quantiles[:, _LEVELS], statistics.extremes]
    columns = dict(zip(KINDS, table.T, strict=True)) | {"undefined": statistics.count - statistics.defined}
    if not isinstance(source, GivenDraws):  # given rows may follow one another, so their count does not tell the error
        columns["mean_se"] = statistics.standard_error
    return {
        name: {kind: column[row].item() for kind, column in columns.items()} for row, name in enumerate(names, first)
    }


def shown_kinds(rows: Collection[Numbers]) -> list[str]:
    """A table leaves out the columns that say nothing."""
    errors, undefined = any("mean_se" in row for row in rows), any(row["undefined"] for row in rows)
    return [*KINDS, *["mean_se"] * errors, *["undefined"] * undefined]


def undefined_warnings(outputs: Mapping[str, Numbers], runs: int) -> list[str]:
    return [
        f"{name} is undefined in {row['undefined']:,} of {runs:,} runs, in which its condition never holds. Its "
        f"statistics are those of the other runs. To count those too, {SECOND_ARGUMENT}"
        for name, row in outputs.items()
        if row["undefined"]
    ]
