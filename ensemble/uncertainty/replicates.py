"""Intervals from independent replicates of a design.

The points of one Sobol sequence or Latin hypercube are not independent, so their scatter says little about the error.
Estimates from separately randomised copies are, and their scatter measures it.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from ensemble.solve.runner import Tally, merge

REPLICATES = 16
# Student's t with REPLICATES − 1 degrees of freedom at 97.5%. The replicates are often skewed, so that t at 95% covered
# as few as 93 in 100 of Ishigami's indices, and a tolerance stops where the intervals happen to be narrow.
_REACH = 2.49

# By name, such as S1: an array over quantities and groups. NAME_conf has the half-widths of the 95% intervals.
Indices = dict[str, np.ndarray]


def replicate_seeds(seed: int) -> list[int]:
    return np.random.SeedSequence(seed).generate_state(REPLICATES).tolist()


def labelled(tally: Tally, label: int) -> Tally:
    """The tally under names of its own, so that it merges only with others of the same label."""
    return {f"{name} {label}": value for name, value in tally.items()}


def part_of(tally: Tally, label: int) -> Tally:
    return {name.removesuffix(f" {label}"): value for name, value in tally.items() if name.endswith(f" {label}")}


def total_of(tally: Tally) -> Tally:
    """The sums of all the labelled replicates together."""
    return functools.reduce(merge, (part_of(tally, replicate) for replicate in range(REPLICATES)))


def pooled(tally: Tally, estimate: Callable[[Tally], Indices]) -> Indices:
    """The estimate from `total_of` the replicates, with its intervals."""
    parts = [part_of(tally, replicate) for replicate in range(REPLICATES)]
    total = total_of(tally)
    return jackknife(
        estimate(total), [estimate({key: total[key] - part.get(key, 0) for key in total}) for part in parts]
    )


def jackknife(whole: Indices, without_each: Sequence[Indices]) -> Indices:
    """The estimates with intervals, from the same estimates with each replicate left out in turn."""
    indices: Indices = {}
    for name in (name for name in whole if not name.endswith("_conf")):
        spread = np.std([others[name] for others in without_each], axis=0)
        spread[np.isnan(spread) & ~np.isnan(whole[name])] = np.inf  # only one replicate saw the quantity vary
        indices |= {name: whole[name], f"{name}_conf": _REACH * np.sqrt(REPLICATES - 1) * spread}
    return indices


def widest_interval(indices: Indices) -> float:
    """The largest half-width of any interval."""
    return max(float(np.nanmax(values, initial=0.0)) for name, values in indices.items() if name.endswith("_conf"))
