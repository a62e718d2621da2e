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
    """None stands for no end given, `dt: auto`, and 100 to 1,000 save times."""

    end: float | None
    dt: float | None
    rtol: float
    save_every: float | None
    method: str
    period: float | None
    start: float

    @classmethod
    def read(cls, given: Mapping[str, Raw]) -> "Time":
        def positive(key: str) -> float | None:
            value, name = given.get(key), f"time.{key}"
            return (
                None
                if value is None or (key, value) == ("dt", "auto")
                else fields.positive(constant(value, name), name)
            )

        fields.mapping(given, "time", ("start", "end", "method", "dt", "rtol", "save_every", "period"))
        rtol = fields.number(positive("rtol") or 1e-6, "time.rtol", low=1e-13)
        method = fields.choice(given.get("method") or "auto", "time.method", ("auto", *NAMES), "method")
        start = 0.0 if given.get("start") is None else constant(given["start"], "time.start")
        end = positive("end") if start >= 0 or given.get("end") is None else constant(given["end"], "time.end")
        if end is not None and end <= start:
            raise InputError(f"time.end: {end:g} is not after time.start = {start:g}. It is a time, not a length.")
        return cls(end, positive("dt"), rtol, positive("save_every"), method, positive("period"), start)

    def request(self, draws: int, end: float | None = None) -> Request:
        return Request(self.start, self.required_end() if end is None else end, self.method, self.dt, self.rtol, draws)

    def required_end(self) -> float:
        if self.end is None:
            raise InputError("time.end: neither the study nor the model says how long to run. Add time.end=100, say.")
        return self.end

    def save_times(self) -> np.ndarray:
        span = (end := self.required_end()) - self.start
        every = self.save_every or 10.0 ** math.floor(math.log10(span / 100))
        if span / every > MAX_SAVE_TIMES:
            raise InputError(
                f"time.save_every: {span / every:.3g} times are more than the limit of {MAX_SAVE_TIMES:,}."
            )
        multiples = np.arange(math.ceil(span / every - 1e-9))
        # Dividing keeps decimals exact: 3 / 10 is 0.3, and 3 * 0.1 is not.
        return np.r_[self.start + (multiples / (1 / every) if (1 / every).is_integer() else multiples * every), end]
