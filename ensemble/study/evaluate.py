"""`evaluate`: the user's own draws through the same path as a task's."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Unpack

import numpy as np

from ensemble.arrays import Raw
from ensemble.errors import InputError, listed, unknown
from ensemble.files import fields
from ensemble.study.api import read_keys
from ensemble.study.calls import completes
from ensemble.study.frames import DrawsFrame, without_frames
from ensemble.study.keys import RunKeys
from ensemble.study.models import ModelSpec
from ensemble.study.study import Study
from ensemble.study.undefined import never_held

if TYPE_CHECKING:
    import pandas
    import xarray


@completes
def evaluate(
    model: ModelSpec,
    draws: "Mapping[str, Raw] | pandas.DataFrame",
    outputs: Mapping[str, str] | None = None,
    *,
    t_end: float | None = None,
    dt: float | str | None = None,
    over_time: list[str] | None = None,
    **keys: Unpack[RunKeys],
) -> "xarray.Dataset":
    """Run your own draws, and give each output for each. The step is checked, and doubts are Python warnings.

    Args:
        model: A `Model`, or whatever `load_model` takes.
        draws: For some parameters or initial values, arrays of one length or single numbers; or a pandas frame.
        outputs: Formulas by name. By default the model's own.
        t_end: The end of the run. By default the model's own.
        dt: A fixed step for RK4. By default the method and its steps are chosen to meet `time.rtol`.
        over_time: States, flows or expressions to keep at the save times too.
        **keys: A study's keys, such as `params`, `interventions`, `time` or `backend`.

    Returns:
        A variable for each output, over the dimension `draw`. A `first` whose condition never holds is NaN.

    Raises:
        RunError: If a draw fails. With `on_failure="drop"` its outputs are NaN instead.

    Example:
        ```python
        ensemble.evaluate("sir", {"beta": [0.2, 0.3, 0.4]}, {"peak": "max(I)"}, t_end=200)["peak"]
        ```
    """
    import xarray

    from ensemble.evaluation.failures import count_failures
    from ensemble.report.notebook import progress_bar
    from ensemble.study.job import refuse_if_too_large, running
    from ensemble.uncertainty.sampling import GivenDraws

    if unused := [key for key in ("uncertain", "n", "seed") if key in keys]:
        raise InputError(f"{listed(unused)}: evaluate runs the given draws only. To have them made, use ensemble().")
    time = fields.mapping(keys.pop("time", None), "time") | {
        k: v for k, v in (("end", t_end), ("dt", dt)) if v is not None
    }
    study = read_keys("simulate", model, {**keys, "time": time, "outputs": outputs, "uncertain": {}})
    columns, series = _columns(draws, study), {str(text): text for text in fields.sequence(over_time, "over_time")}
    source = GivenDraws(columns)
    kept = len(series) and len(series) * len(study.time.save_times())
    remedy = "Keep fewer times or draws, or get quantiles without keeping runs from task=ensemble's over_time."
    refuse_if_too_large(source.count, kept, f"over_time: keeping {source.count:,} trajectories", remedy)
    pilot = source.pilot()
    if undefined := [name for name, column in pilot.items() if not np.isfinite(column).all()]:
        raise InputError(f"draws: {listed(undefined)} holds NaN or infinity. Leave those draws out.")
    with progress_bar(f"draws of {study.model.name}") as progress, running(study, progress) as job:
        evaluator = job.evaluator(pilot, series, draws=source.count)
        runs = evaluator.in_chunks(columns, job.runner)
    if runs.status.any():
        job.count_runs(evaluator, source.names, count_failures(columns, runs.status))
        runs.outputs[:, runs.status != 0] = runs.series[..., runs.status != 0] = np.nan
    if evaluator.plan.firsts:
        sound = dict(zip(study.outputs, runs.outputs[:, runs.status == 0], strict=True))
        job.result.warn(*never_held(sound, "It is NaN there."))
    for sentence in (*study.warnings, *job.result.warnings):
        warnings.warn(sentence, stacklevel=2)
    arrays: dict[str, tuple[object, np.ndarray]] = {
        name: ("draw", row) for name, row in zip(study.outputs, runs.outputs, strict=True)
    }
    if taken := [name for name in (*series, "draw", *(["time"] if series else [])) if name in arrays]:
        raise InputError(f"outputs.{taken[0]}: the result needs that name for something else. Rename the output.")
    arrays |= {name: (("draw", "time"), runs.series[:, row].T) for row, name in enumerate(series)}
    attributes = {key: value for key, value in job.effort.items() if key != "draws"}
    attributes["failed"] = int(np.count_nonzero(runs.status))
    return xarray.Dataset(arrays, {"time": evaluator.grid.save_times} if series else {}, attributes)


def _columns(draws: Mapping[str, Raw], study: Study) -> dict[str, np.ndarray]:
    if not isinstance(draws, Mapping) and isinstance(frame := without_frames({"draws": draws})["draws"], DrawsFrame):
        draws = frame.columns(study.scenario.nominal)
    columns = {}
    for name in draws:
        if name not in study.scenario.nominal:
            raise unknown("draws", "parameter or state", name, study.scenario.nominal)
        try:
            columns[name] = np.asarray(draws[name], float)
        except (TypeError, ValueError):
            raise InputError(f"draws: {name} must hold numbers only.") from None
        if columns[name].ndim > 1 or not columns[name].size:
            raise InputError(f"draws: {name} must be a number or a flat array of numbers, and not empty.")
    if len(lengths := {len(column) for column in columns.values() if column.ndim} or {1}) > 1:
        raise InputError(f"draws: the arrays must have one length, not {listed(sorted(lengths))}.")
    first = next(iter(study.model.states))  # with nothing drawn, one run at the nominal values
    columns = columns or {first: np.array(study.scenario.nominal[first])}
    return {name: np.broadcast_to(column, tuple(lengths)) for name, column in columns.items()}
