"""What a study asks of an integration. Nothing here imports JAX."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Request:
    """With an adaptive method, `dt` is the longest step."""

    start: float
    end: float
    method: str = "auto"
    dt: float | None = None
    rtol: float = 1e-6
    draws: int = 1  # about how many there will be, which says how much compiling is worth
    earlier: str | None = None  # the method of a run that is being carried on
    tolerance: float | None = None  # of an adaptive step, if it is to be checked and not chosen

    @property
    def span(self) -> float:
        return self.end - self.start

    def is_as_fine_as(self, other: "Request") -> bool:
        """Of two that have been settled."""
        return (self.tolerance or self.dt or 0.0) <= (other.tolerance or other.dt or 0.0)

    @property
    def is_rk4(self) -> bool:
        return self.method == "rk4" or (self.method == "auto" and (self.dt is not None or self.earlier == "rk4"))
