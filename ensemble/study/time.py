"""A study's `time` key."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ensemble.arrays import Raw
from ensemble.errors import InputError
from ensemble.evaluation.request import Request
from ensemble.files import fields
from ensemble.model.expressions.parser import constant
from ensemble.solve.methods import NAMES

MAX_SAVE_TIMES = 10**6


@dataclass(frozen=True)
class Time:
    """None stands for no end given, `dt: auto`, and about 200 save times."""

    end: float | None
    dt: float | None
    rtol: float
    save_every: float | None
    method: str
    period: float | None

    @classmethod
    def read(cls, given: Mapping[str, Raw]) -> "Time":
        def positive(key: str) -> float | None:
            value, name = given.get(key), f"time.{key}"
            return (
                None
                if value is None or (key, value) == ("dt", "auto")
                else fields.positive(constant(value, name), name)
            )

        fields.mapping(given, "time", ("end", "method", "dt", "rtol", "save_every", "period"))
        rtol = fields.number(positive("rtol") or 1e-6, "time.rtol", low=1e-13)
        method = fields.choice(given.get("method") or "auto", "time.method", ("auto", *NAMES), "method")
        return cls(positive("end"), positive("dt"), rtol, positive("save_every"), method, positive("period"))

    def request(self, draws: int, end: float | None = None) -> Request:
        return Request(0.0, self.required_end() if end is None else end, self.method, self.dt, self.rtol, draws)

    def required_end(self) -> float:
        if self.end is None:
            raise InputError("time.end: neither the study nor the model says how long to run. Add time.end=100, say.")
        return self.end

    def save_times(self) -> np.ndarray:
        end = self.required_end()
        every = self.save_every or 10.0 ** math.floor(math.log10(end / 100))
        if end / every > MAX_SAVE_TIMES:
            raise InputError(f"time.save_every: {end / every:.3g} times are more than the limit of {MAX_SAVE_TIMES:,}.")
        multiples = np.arange(math.ceil(end / every - 1e-9))
        # Dividing keeps decimals exact: 3 / 10 is 0.3, and 3 * 0.1 is not.
        return np.r_[multiples / (1 / every) if (1 / every).is_integer() else multiples * every, end]
