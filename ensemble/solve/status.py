"""How a draw ended."""

import enum

import numpy as np

from ensemble.arrays import Array, Namespace

ROUNDING = {"float64": 1e-12, "float32": 1e-5}  # how far below 0 a state may go, as a share of the population


class Status(enum.IntEnum):
    OK = 0
    NOT_FINITE = 1
    NEGATIVE = 2
    UNDEFINED = 3  # the run was sound, and something that is read from it is not
    TOO_MANY_STEPS = 4
    CHATTERS = 5  # a switch goes back and forth without end


def classify(health: Array, defined: Array, precision: str, xp: Namespace) -> Array:
    """`health` is an integration's last result: NaN, a status, or the lowest state as a share of the population."""
    if xp is np and np.all(defined) and -ROUNDING[precision] <= health.min() and health.max() <= 0:
        return np.zeros(health.shape, np.int8)  # as nearly every chunk is, and the rest costs a fiftieth of its runs
    status = xp.where(health < -ROUNDING[precision], int(Status.NEGATIVE), xp.where(defined, 0, int(Status.UNDEFINED)))
    return xp.where(health > 0, health, xp.where(xp.isnan(health), int(Status.NOT_FINITE), status)).astype(xp.int8)
