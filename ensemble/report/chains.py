"""A fit's posterior by chain, for ArviZ."""

import itertools
import math
from typing import TYPE_CHECKING

from ensemble.arrays import Raw
from ensemble.errors import InputError, import_extra
from ensemble.report.result import Result

if TYPE_CHECKING:
    import xarray


def inference_data(result: Result) -> Raw:
    if (task := result.summary["task"]) != "fit":
        raise InputError(f"to_arviz: only a fit has a posterior, and this is the result of task={task}.")
    arviz = import_extra("arviz", "arviz", "to_arviz")
    import xarray

    groups = {"posterior": _posterior(result), "observed_data": _observed(result)}
    return arviz.InferenceData(**groups) if arviz.__version__.startswith("0.") else xarray.DataTree.from_dict(groups)


def _posterior(result: Result) -> "xarray.Dataset":
    """A fit keeps its draws step by step, the latest first, and in each step walker by walker."""
    import xarray

    fit, count = result.summary["fit"], result.data.sizes["draw"]
    walkers = fit.get("walkers") or max(128, 16 * math.ceil(len(fit["estimate"]) / 2))  # as in release 0.1.0
    chains = min(walkers, count)
    steps = count // chains
    variables = {
        f"{name}_" if name == "chain" else name: (
            ("chain", "draw"),
            flat.data[: steps * chains].reshape(steps, -1)[::-1].T,
        )
        for name, flat in result.data.data_vars.items()
        if flat.dims == ("draw",)
    }
    return xarray.Dataset(variables, {"chain": range(chains), "draw": range(steps)}, {"inference_library": "emcee"})


def _observed(result: Result) -> "xarray.Dataset":
    import xarray

    observed = xarray.Dataset()
    for name, rows in itertools.groupby(result.tables["observations"].rows, lambda row: row[0]):
        times, values = zip(*(row[2:4] for row in rows), strict=True)
        observed[str(name)] = xarray.DataArray(list(values), {f"{name}_time": list(times)})
    return observed
