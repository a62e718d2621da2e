"""Deriving each part in its turn, within its time, and keeping what passes the checks."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from ensemble.analysis.formulas import equilibria, reproduction
from ensemble.analysis.formulas.budget import NoFormulaError, Sealed, Worker
from ensemble.analysis.formulas.checks import Checks
from ensemble.analysis.formulas.formula import BY_PARAMETER, INITIAL, PARTS, Derivation, Formula, Key, Missing
from ensemble.analysis.formulas.problem import problem_of
from ensemble.analysis.formulas.reference import NEAR, Reference
from ensemble.analysis.formulas.stability import stability
from ensemble.analysis.formulas.system import equations
from ensemble.analysis.r0.disease_free import require_infection
from ensemble.analysis.r0.reproduction import disease_free_state
from ensemble.errors import InputError
from ensemble.model.scenario import Scenario
from ensemble.model.structure import structure
from ensemble.solve.backends.backend import Backend

_NEEDED = ("jacobian", "disease_free", "next_generation", "R0")  # by later parts


def derive(scenario: Scenario, backend: Backend, seconds: float) -> Derivation:
    """`seconds` is for each part's algebra."""
    problem = problem_of(scenario)
    with Worker(seconds) as worker:
        steps = _Steps(scenario, backend, worker)
        system = steps.run(("equations", "jacobian"), equations, problem)
        if system and problem.infected:
            steps.epidemic(system)
    reason = steps.blocked or "the model has no `infected` states"
    for part in PARTS:
        if not any(key[0] == part for key in (*steps.found.formulas, *steps.found.missing)):
            steps.found.missing[part,] = reason
    for key in itertools.product(BY_PARAMETER, scenario.params):
        if key not in steps.found.formulas and steps.found.part(key[0]):
            steps.found.missing.setdefault(key, steps.found.missing.get(key[:1], "a condition fixes its value"))
    return steps.found


@dataclass
class _Steps:
    scenario: Scenario
    backend: Backend
    worker: Worker
    found: Derivation = field(default_factory=Derivation)
    checks: Checks | None = None
    blocked: str = ""  # why the parts that were never tried are missing

    def epidemic(self, system: Sealed) -> None:
        known = None
        try:
            disease_free_state(self.scenario, self.backend)
            known = resting = self.run(("disease_free",), equilibria.disease_free, system, self._disease_free_guide())
            if resting:
                known = self._thresholds(resting) or resting
                self.run(("characteristic",), stability, known)
        except InputError as reason:
            self.blocked = _as_reason(reason)
        if guide := self._endemic_guide():
            self.run(("endemic_polynomial", "endemic"), equilibria.endemic, known or system, guide)
        if ("endemic_polynomial", "variable") not in self.found.formulas:
            self.found.missing.setdefault(
                ("endemic_polynomial",), self.found.missing.get(("endemic",), "none is needed")
            )

    def run(self, parts: tuple[str, ...], step: Callable[..., Iterator[object]], *args: object) -> Sealed | None:
        """Keep what a step yields for these parts, and give the system that it hands back."""
        items, reason = [], ""
        try:
            for item in self.worker.run(step, *args):
                items.append(item)  # the checks wait, since their time is not the algebra's
        except NoFormulaError as error:
            reason = str(error)
        system = next((item for item in items if isinstance(item, Sealed)), None)
        for item in items:
            if isinstance(item, dict):
                self.checks = Checks(Reference(self.scenario, item, self.backend))
            elif isinstance(item, Missing):
                self.found.missing[item.key] = item.reason
            elif isinstance(item, list):
                self._keep(item)
        if reason:
            done = {item[0].key[0] for item in items if isinstance(item, list)} - set(BY_PARAMETER)
            self.found.missing |= {(part,): reason for part in parts if part not in done}
            if not system and parts[-1] in _NEEDED:
                self.blocked = f"it needs `{parts[-1]}`"
        return system

    def _keep(self, formulas: list[Formula]) -> None:
        assert self.checks
        if reason := self.checks.fault(formulas):
            key = formulas[0].key
            self.found.missing[key if key[0] in BY_PARAMETER else key[:1]] = reason
            return
        self.found.formulas |= {formula.key: formula for formula in formulas}
        self.found.values |= self._nominal(formulas)

    def _nominal(self, formulas: list[Formula]) -> dict[Key, float]:
        """NaN where they do not apply at the nominal values, as an endemic state with a negative number does not."""
        assert self.checks
        part = formulas[0].key[0]
        if part in ("equations", "jacobian", "endemic_polynomial"):
            return {}
        found = [self.checks.values(formula) for formula in formulas]
        values = np.array([value[0, 0] for value, _ in found])
        applies = (
            self.checks.at_critical(formulas[0])[1][0] if part == "critical" else all(holds[0] for _, holds in found)
        )
        if not applies or (part == "endemic" and not (values >= 0).all()):
            values[:] = np.nan
        return {formula.key: float(value) for formula, value in zip(formulas, values, strict=True)}

    def _thresholds(self, system: Sealed) -> Sealed | None:
        try:
            require_infection(self.scenario.dynamics)
        except InputError as reason:
            self.blocked = _as_reason(reason)
            return None
        with_matrices = self.run(("F", "V", "next_generation"), reproduction.matrices, system)
        with_r0 = with_matrices and self.run(("R0",), reproduction.radius, with_matrices)
        if with_r0 and ("R0",) not in self.found.formulas:
            self.blocked = "it needs `R0`"
            return None
        if with_r0:
            self.run(("elasticities",), reproduction.elasticities, with_r0)
            self.run(("critical",), reproduction.critical_values, with_r0)
        return with_r0

    def _guide(self, draw: int, state: np.ndarray) -> dict[str, float]:
        assert self.checks
        values = {name: float(x[draw]) for name, x in self.checks.reference.values.items()}
        marked = {name + INITIAL: x for name, x in values.items()}
        return values | marked | dict(zip(self.scenario.dynamics.states, state.tolist(), strict=True))

    def _usable(self) -> np.ndarray:
        """The draws that meet the equations' conditions, those with no special value first."""
        assert self.checks
        meets = [
            self.checks.values(f, self.checks.anywhere)[1]
            for key, f in self.found.formulas.items()
            if key[0] == "equations"
        ]
        draws = np.flatnonzero(np.all(meets, axis=0))
        return draws[np.lexsort((draws, draws == 0, ~self.checks.reference.generic[draws]))]

    def _disease_free_guide(self) -> dict[str, float]:
        assert self.checks
        states = self.checks.reference.disease_free
        alike = (np.isfinite(states) == np.isfinite(states[:, :1])) & ((states != 0) >= (states[:, :1] != 0))
        draw = next((draw for draw in self._usable() if draw < NEAR and alike[:, draw].all()), 0)
        return self._guide(draw, states[:, draw])

    def _endemic_guide(self) -> dict[str, float] | None:
        """Where there are several kinds of endemic state, as with strains, it is of the nominal values' kind."""
        assert self.checks
        if structure(self.scenario.dynamics).depends_on_time:
            self.found.missing["endemic",] = "the rates depend on t"
            return None
        found = self.checks.reference.endemic
        options = [(draw, x) for draw in self._usable() for x in found[draw]]
        if not options:
            self.found.missing["endemic",] = (
                "the model has no endemic state, at the nominal values or at any of the others tried"
            )
            return None
        usual = (found[0][0] if found[0] else options[0][1]) != 0
        generic = self.checks.reference.generic
        # A nominal rate of 0 can empty a state that other draws fill, so the guide may have more states, but no fewer.
        draw, state = min(options, key=lambda x: ((usual > (x[1] != 0)).any(), ~generic[x[0]], np.count_nonzero(x[1])))
        self.checks.support = state != 0
        return self._guide(draw, state)


def _as_reason(error: InputError) -> str:
    return str(error).partition(": ")[2].rstrip(".")
