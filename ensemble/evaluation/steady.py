"""The outputs that need no integration, for many draws at once."""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

import numpy as np

from ensemble.analysis.equilibria.endemic import SteadyStates
from ensemble.analysis.equilibria.newton import Newton
from ensemble.analysis.r0.reproduction import (
    Radius,
    disease_free_state,
    disease_free_states,
    from_start,
    reproduction_numbers,
)
from ensemble.arrays import Array
from ensemble.errors import InputError, listed
from ensemble.evaluation.plan import Plan
from ensemble.model.dynamics import Arrays
from ensemble.model.expressions.tree import Call, Name
from ensemble.model.scenario import Scenario
from ensemble.solve.backends.backend import Backend

if TYPE_CHECKING:
    from ensemble.evaluation.periodic import Periods


def steady_outputs(
    scenario: Scenario, forms: Mapping[str, Call], values: Arrays, backend: Backend, drawn: Collection[str] = ()
) -> Arrays:
    """Each form's value for the resolved `values`, of which some were `drawn`. It is NaN where it has none."""
    states = SteadyStates(scenario, values, backend)

    def value(form: Call) -> Array:
        if form.function == "r0" and scenario.period:
            return backend.xp.asarray(_periods(scenario, values, backend, drawn).numbers())
        if form.function == "r0":
            return reproduction_numbers(scenario, values, backend)
        if form.function == "endemic":
            return states.at_endemic(form.args[0])
        return states.endemic.stable if form.args[0] == Name("endemic") else states.disease_free_is_stable()

    return {name: value(form) for name, form in forms.items()}


def steady_backend(plan: Plan, values: Arrays, backend: Backend, drawn: Collection[str]) -> str:
    """The back end of the plan's costliest form. It compiles only what the outputs need anyway."""
    dynamics = (scenario := from_start(plan.scenario)).dynamics
    if any(form.function != "r0" for form in plan.steady.values()):
        return Newton(dynamics).backend_used(values, backend)
    if plan.scenario.period:
        return _periods(plan.scenario, values, backend, drawn).backend_used
    states, status = disease_free_states(scenario, values, backend)
    if status.size == 1:
        states = {state: value[0] for state, value in states.items()}
    return backend.in_float64.used(Radius(dynamics), values | states)


def _periods(scenario: Scenario, values: Arrays, backend: Backend, drawn: Collection[str]) -> "Periods":
    from ensemble.evaluation.periodic import Periods  # which has an evaluator of its own

    return Periods.of(scenario, backend, {name: values[name] for name in drawn})


def unsettled_equilibrium(plan: Plan, draw: Mapping[str, float], backend: Backend) -> str | None:
    """Why stable() or endemic() has no value in this draw, if the fault lies with the equilibrium."""
    scenario = plan.scenario.with_values(draw)
    with np.errstate(all="ignore"):
        found = steady_outputs(scenario, plan.steady, plan.inputs(dict(draw), np), backend)
    if not (undefined := [name for name, value in found.items() if np.isnan(value).any()]):
        return None
    opening = f"{undefined[0].removeprefix('#')} is undefined"
    x, stable = SteadyStates(scenario, scenario.nominal, backend).endemic
    if plan.steady[undefined[0]].function == "endemic" and not np.isnan(stable[0]):
        growing = listed(np.array(scenario.dynamics.states)[np.isnan(x[:, 0])])
        return f"{opening}: {growing} grows for ever. Use a state that comes to rest." if growing else None
    try:
        disease_free_state(scenario, backend)
    except InputError as reason:
        return f"{opening}. {reason}"
    return (
        f"{opening}: the disease-free state is unstable or has no Jacobian, and no endemic state was found. The "
        "population may grow for ever or die out, or a rate may be negative. Run task=equilibria with these values."
    )
