"""From a table's column to the numbers that the likelihood takes: levels at times, or counts over intervals."""

import bisect
from typing import NamedTuple

import numpy as np

from ensemble.errors import InputError, listed

SUDDEN_DROP = 20  # counts of this size do not fall to zero by chance


class Column(NamedTuple):
    times: np.ndarray
    labels: np.ndarray  # each time as the user knows it
    values: np.ndarray
    since: np.ndarray | None = None  # where each count's interval begins; None for levels

    def rows(self, kept: np.ndarray) -> "Column":
        since = None if self.since is None else self.since[kept]
        return Column(self.times[kept], self.labels[kept], self.values[kept], since)

    def reported(self, start: float = 0.0) -> "Column":
        """Without the gaps, and the rows before the run's start."""
        return self.rows((self.times >= start) & ~np.isnan(self.values))

    def named(self, chosen: np.ndarray) -> str:
        return listed((f"{self.labels[row]} ({self.values[row]:.10g})" for row in np.flatnonzero(chosen)), 8)


def incidence(column: Column, period: float | None, key: str, start: float = 0.0) -> tuple[Column, list[str]]:
    """A row counts the period that it names, or else the time since the row before. `period` sets how long that is."""
    warnings, spacings, is_named = [], np.diff(column.times), column.since is not None
    if column.since is None:
        column = column._replace(since=column.times - (period or np.r_[spacings[0] if len(spacings) else 1, spacings]))
    elif period:
        column = column._replace(times=column.since + period)
    column = column.reported(start)
    if is_named:
        column = column.rows(column.times > start)  # a period that ends at the start lies wholly before it
    assert column.since is not None
    lengths, early = column.times - column.since, column.since < start - 1e-9
    if not is_named and len(lengths) and not np.allclose(lengths, lengths[0]):
        warnings.append(
            f"{key}: the rows are {lengths.min():g} to {lengths.max():g} apart, and each is taken to count everything "
            f"since the row before. If each counts one day, set {key}.period=1."
        )
    if early.any():
        warnings.append(
            f"{key}: left out {column.named(early)}, which counts time before t = {start:g}. "
            f"An earlier {'time' if start else 'data'}.start keeps it."
        )
    return column._replace(since=column.since.clip(min=start)).rows(~early), warnings


def increments(column: Column, drop_falls: bool, key: str, start: float = 0.0) -> tuple[Column, list[str]]:
    """The rises of a cumulative count from its first row on. Their errors are independent, as the totals' are not."""
    column, warnings = column.reported(start), []
    falls = np.diff(column.values, prepend=-np.inf) < 0
    if falls.any():
        zeros = _trailing_zeros(column.values)
        if not drop_falls:
            until = f" data.until={column.labels[~zeros][-1]} leaves out the zeros at the end." if zeros.any() else ""
            raise InputError(
                f"{key}: the cumulative count falls on {column.named(falls)}. Correct the table, or set "
                f"{key}.falls=drop to leave out the fewest rows that mend it.{until}"
            )
        kept = np.isin(np.arange(len(zeros)), longest_rise(column.values[~zeros]))
        warnings.append(f"{key}: left out {column.named(~kept)}, so that the cumulative count never falls.")
        column = column.rows(kept)
    return Column(column.times[1:], column.labels[1:], np.diff(column.values), column.times[:-1]), warnings


def longest_rise(values: np.ndarray) -> list[int]:
    """The indices of a longest subsequence that never falls. Of two rows at odds the later stays, as a correction."""
    ends: list[int] = []  # for each length, the index of the lowest value that ends such a subsequence
    before = {}
    for index, value in enumerate(values):
        length = bisect.bisect_right(ends, value, key=values.__getitem__)
        before[index] = ends[length - 1] if length else -1
        ends[length : length + 1] = [index]
    chain = ends[-1:]
    while chain and before[chain[-1]] >= 0:
        chain.append(before[chain[-1]])
    return chain[::-1]


def unfilled_end(column: Column, key: str) -> list[str]:
    """A warning of last rows that look like placeholders for reports still to come."""
    zeros = _trailing_zeros(column.values)
    if not zeros.any() or zeros.all() or (last := column.values[~zeros][-1]) < SUDDEN_DROP:
        return []
    return [
        f"{key}: the values drop from {last:.10g} to 0 on {column.labels[zeros][0]}, and stay there. If those rows are "
        f"not real reports, set data.until={column.labels[~zeros][-1]}."
    ]


def _trailing_zeros(values: np.ndarray) -> np.ndarray:
    return np.logical_and.accumulate(values[::-1] == 0)[::-1]
