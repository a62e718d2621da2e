"""A study's `draws` key: a table, an earlier result, or the study of a fit that is run first."""

from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ensemble.arrays import Raw
from ensemble.errors import InputError, RunError, listed, unknown
from ensemble.files.tables.table import read_columns
from ensemble.study import schema
from ensemble.study.frames import DrawsFrame
from ensemble.study.job import Job, run_task
from ensemble.study.study import Study
from ensemble.uncertainty.sampling import GivenDraws

if TYPE_CHECKING:
    import xarray


def read_draws(job: Job) -> GivenDraws | None:
    """The draws that take the place of `uncertain`, if the study gives any."""
    study, known = job.study, job.study.scenario.nominal
    if (spec := study.settings["draws"]) is None:
        return None
    columns = _columns(job, spec)
    for name, column in columns.items():
        if name not in known:
            raise unknown("draws", "parameter or state", name, known)
        if not np.isfinite(column).all():
            raise InputError(
                f"draws: {name} is empty or not finite in draw {np.isfinite(column).argmin() + 1}. Remove that row."
            )
    if not columns or not (source := GivenDraws(columns)).count:
        raise InputError("draws: the file has no draws of this model's parameters. Name a fit's results.nc, or a CSV.")
    job.result.warn(*_without_effect(study, columns))
    job.result.methods.append(f"The values of {listed(columns)} were the {source.count:,} rows of a given sample.")
    return source


def _columns(job: Job, spec: Raw) -> dict[str, np.ndarray]:
    if isinstance(spec, DrawsFrame):
        return spec.columns(job.study.scenario.nominal)
    ending = Path(spec).suffix.lower() if isinstance(spec, str) else None
    if ending not in (".nc", ".yaml", ".yml"):
        return read_columns(spec, "draws", job.study.scenario.nominal)
    stored = _stored(Path(spec)) if ending == ".nc" else _fitted(job, Path(spec))
    return _drawn_in(stored, spec, job.study.scenario.nominal)


def _stored(path: Path) -> "xarray.Dataset":
    import xarray

    try:
        return xarray.load_dataset(path, engine="h5netcdf")
    except (OSError, ValueError):
        raise InputError(f"draws: {path} is missing, or is no results.nc. Name a fit's results.nc, or a CSV.") from None


def _fitted(job: Job, path: Path) -> "xarray.Dataset":
    """Run a fit's study, and pass on what it has to say."""
    try:
        if (settings := schema.read_study(path)).get("task") != "fit":
            raise InputError(f"{path} is no study with `task: fit`. Run it, and name its results.nc.")
        fit = run_task(Study.read(settings), job.runner.progress)
    except (InputError, RunError) as error:
        raise type(error)(f"draws: {error}") from None
    job.result.warn(*(f"In the fit: {sentence}" for sentence in fit.warnings))
    job.result.methods += [f"First, {path.name} was fitted.", *fit.methods, "Its posterior was then used as follows."]
    job.result.tables["fit"] = fit.tables["fit"]
    return fit.data


def _drawn_in(stored: "xarray.Dataset", path: str, known: Collection[str]) -> dict[str, np.ndarray]:
    """A result's arrays that its `drawn` lists, or else those that are named as values of this model."""
    wanted = stored["drawn"].data.tolist() if "drawn" in stored else known
    if lacking := [name for name in wanted if name not in known]:
        raise InputError(
            f"draws: {path} varies {listed(lacking)}, which this study lacks. Use the same model and `define`."
        )
    columns: dict[str, np.ndarray] = {}
    for key, array in stored.data_vars.items():  # a drawn value comes before an output of the same name
        if "draw" in array.dims:
            columns.setdefault(array.attrs.get("long_name", key), array.to_numpy().astype(float).ravel())
    return {name: columns[name] for name in wanted if name in columns}


def _without_effect(study: Study, given: Collection[str]) -> list[str]:
    settings, warnings = study.settings, []
    if ignored := [name for name in given if name in settings["params"] or name in settings["initial"]]:
        warnings.append(f"The study's value of {listed(ignored)} has no effect, since `draws` gives its own.")
    own = [name for name, spec in settings["uncertain"].items() if spec != study.model.uncertain.get(name)]
    if fixed := [name for name in own if name not in given]:
        warnings.append(f"`draws` takes the place of `uncertain`, so {listed(fixed)} does not vary.")
    if study.factors.copula:
        warnings.append("`correlations` has no effect, since the rows of `draws` have their own.")
    return warnings
