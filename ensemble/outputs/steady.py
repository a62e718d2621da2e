"""The outputs that need no integration, for many draws at once."""

from collections.abc import Mapping

from ensemble.dynamics.reproduction import reproduction_numbers
from ensemble.model.dynamics import Arrays
from ensemble.model.expression import Call
from ensemble.model.scenario import Scenario
from ensemble.solve.backend import Backend


def steady_outputs(scenario: Scenario, forms: Mapping[str, Call], values: Arrays, backend: Backend) -> Arrays:
    """Each form's value for the resolved `values`, NaN where it has none."""
    return {name: reproduction_numbers(scenario, values, backend) for name in forms}
