"""The contenders. Each is a module with two functions, which both get the contender's `options` too:

- `settings(problem, goal)`: the keyword sets worth timing, such as batch sizes. A fixed-step method takes
  `goal.steps`; an adaptive one takes `goal.loosest` of its tolerances.
- `build(problem, **setting)`: a function from draws to the two outputs.

Either raises `UnsupportedError` where the contender cannot run.
"""

from __future__ import annotations

import importlib
import importlib.util
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import TYPE_CHECKING

from benchmarks.workloads import STANDARD, Workload

if TYPE_CHECKING:
    from benchmarks.peers.common import Goal, Run, Setting
    from benchmarks.problem import Problem

OURS, RK4 = "ensemble", "rk4"


@dataclass(frozen=True)
class Contender:
    title: str
    module: str
    needs: str = "jax"
    options: Mapping[str, object] = field(default_factory=dict)
    target: float | None = 1  # the least that our rate should be, over this one's; None if it is no rival
    against: str = OURS  # whose rate "ours" is

    @property
    def installed(self) -> bool:
        return importlib.util.find_spec(self.needs) is not None

    @property
    def is_ours(self) -> bool:
        return self.module == "ours"

    @property
    def judged(self) -> slice:
        """The outputs that it computes."""
        return slice(0 if self.options.get("peak", True) else 1, 2)

    def settings(self, problem: Problem, goal: Goal) -> list[Setting]:
        if not self.is_ours:
            problem.require_smooth()
        return [{**setting, **self.options} for setting in self.code.settings(problem, goal, **self.options)]

    def build(self, problem: Problem, setting: Setting) -> Run:
        return self.code.build(problem, **setting)

    @property
    def code(self) -> ModuleType:
        return importlib.import_module(f"{__name__}.{self.module}")


def _ours(title: str, target: float | None = None, **options: object) -> Contender:
    return Contender(title, "ours", options=options, target=target)


def _diffrax(title: str, **options: object) -> Contender:
    return Contender(f"diffrax {title}", "diffrax_steps", "diffrax", options)


_NO_PEAK = {"peak": False}
CONTENDERS = {
    OURS: _ours("ensemble"),
    "cuda": _ours("ensemble, cuda back end", backend="cuda"),
    "one_core": _ours("ensemble, one core", workers=1, backend="simd"),
    RK4: _ours("ensemble, RK4", target=1, method="rk4"),
    "float32": _ours("ensemble, RK4 in float32", method="rk4", precision="float32"),
    "xla": _ours("ensemble, RK4 on xla", method="rk4", backend="xla"),
    **{method: _ours(f"ensemble, {method}", method=method) for method in ("taylor", "runge_kutta", "stiff")},
    "c": Contender("C, vectors and OpenMP", "c_rk4"),
    "heyoka": Contender("heyoka, batch mode", "heyoka_batch", "heyoka"),
    "heyoka_final": Contender("heyoka, without the peak", "heyoka_batch", "heyoka", _NO_PEAK),
    "numba": Contender("Numba prange", "numba_rk4", "numba"),
    "numba_lanes": Contender("Numba prange, draws in lanes", "numba_rk4", "numba", {"lanes": True}),
    "vmap": Contender("jit(vmap(scan))", "vmap_rk4"),
    "vmap_threads": Contender("jit(vmap(scan)), a thread a core", "vmap_rk4", options={"threaded": True}),
    "diffrax": _diffrax("Tsit5"),
    "diffrax_threads": _diffrax("Tsit5, a thread a core", threaded=True),
    "dopri8": _diffrax("Dopri8, a thread a core", solver="Dopri8", threaded=True),
    "kvaerno": _diffrax("Kvaerno5, a thread a core", solver="Kvaerno5", threaded=True),
    "scipy": Contender("SciPy odeint loop", "scipy_odeint"),
    "roadrunner": Contender("libRoadRunner, one core", "roadrunner_cvode", "roadrunner", against="one_core"),
    "roadrunner_final": Contender(
        "libRoadRunner, one core, without the peak", "roadrunner_cvode", "roadrunner", _NO_PEAK, against="one_core"
    ),
    "heyoka_events": Contender("heyoka's events, without the peak", "heyoka_batch", "heyoka", _NO_PEAK),
    "diffrax_events": Contender("diffrax's events, without the peak", "diffrax_events", "diffrax", _NO_PEAK),
}


def lineup(workload: Workload) -> tuple[str, ...]:
    """Those that race ours on a workload of this kind."""
    if workload.stiff:
        return "cuda", "one_core", "roadrunner", "roadrunner_final", "kvaerno"
    if workload.trigger:
        return "cuda", "heyoka_events", "diffrax_events"
    peers = "c", "heyoka", "heyoka_final", "numba", "numba_lanes", "vmap", "vmap_threads", "diffrax", "diffrax_threads"
    return "cuda", RK4, *(("float32", "xla") if workload == STANDARD else ()), *peers, "scipy"
