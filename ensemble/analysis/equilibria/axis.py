"""The values that one parameter, or one initial value, takes in a sweep."""

from typing import NamedTuple

import numpy as np


class Axis(NamedTuple):
    name: str
    values: np.ndarray
    log: bool

    @property
    def scale(self) -> str:
        return "log" if self.log else "linear"

    def evenly(self, count: int) -> np.ndarray:
        """The same range, with another number of values."""
        return (np.geomspace if self.log else np.linspace)(self.values[0], self.values[-1], count)
