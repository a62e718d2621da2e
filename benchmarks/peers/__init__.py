"""The contenders. Each is a module with two functions:

- `settings(problem, steps, accurate)`: the keyword sets worth timing, such as batch sizes. A fixed-step method takes
  `steps`; an adaptive one takes its loosest tolerance for which `accurate(run)` holds.
- `build(problem, **setting)`: a function from draws to the two outputs.

Either raises `UnsupportedError` where the contender cannot run.
"""

import importlib
import importlib.util
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Contender:
    title: str
    module: str
    needs: str = "jax"
    options: Mapping[str, Any] = field(default_factory=dict)
    target: float | None = 1  # the least that our rate should be, over this one's; None if it is no rival

    @property
    def installed(self) -> bool:
        return importlib.util.find_spec(self.needs) is not None

    def settings(self, problem: Any, steps: int, accurate: Any) -> list[dict[str, Any]]:
        if self.module != "ours":
            problem.require_smooth()
        return [{**setting, **self.options} for setting in self.code.settings(problem, steps, accurate)]

    def build(self, problem: Any, setting: Mapping[str, Any]) -> Any:
        return self.code.build(problem, **setting)

    @property
    def code(self) -> Any:
        return importlib.import_module(f"{__name__}.{self.module}")


OURS = "ensemble"
CONTENDERS = {
    OURS: Contender("ensemble", "ours", target=None),
    "float32": Contender("ensemble, float32", "ours", options={"precision": "float32"}, target=None),
    "xla": Contender("ensemble, xla back end", "ours", options={"backend": "xla"}, target=None),
    "c": Contender("C, vectors and OpenMP", "c_rk4", target=0.85),
    "heyoka": Contender("heyoka, batch mode", "heyoka_batch", "heyoka"),
    "heyoka_final": Contender("heyoka, without the peak", "heyoka_batch", "heyoka", {"peak": False}, target=None),
    "numba": Contender("Numba prange", "numba_rk4", "numba"),
    "numba_lanes": Contender("Numba prange, draws in lanes", "numba_rk4", "numba", {"lanes": True}),
    "vmap": Contender("jit(vmap(scan))", "vmap_rk4"),
    "vmap_threads": Contender("jit(vmap(scan)), a thread a core", "vmap_rk4", options={"threaded": True}),
    "diffrax": Contender("diffrax Tsit5", "diffrax_tsit5", "diffrax"),
    "diffrax_threads": Contender("diffrax Tsit5, a thread a core", "diffrax_tsit5", "diffrax", {"threaded": True}),
    "scipy": Contender("SciPy odeint loop", "scipy_odeint"),
}
