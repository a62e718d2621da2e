"""The tasks as plain functions. Each takes a model and a study's keys, returns a `Result`, and writes nothing."""

from collections.abc import Mapping
from pathlib import Path

from ensemble.arrays import Raw
from ensemble.errors import InputError, listed
from ensemble.report.result import Result
from ensemble.study import schema
from ensemble.study.models import ModelSpec
from ensemble.study.study import Study


def read_keys(task: str, model: ModelSpec, keys: Mapping[str, Raw]) -> Study:
    if refused := [key for key in ("task", "out", "overwrite", "resume") if key in keys]:
        raise InputError(
            f"{listed(refused)}: only the command takes this key. A function runs its task, and writes nothing."
        )
    return Study.read(schema.with_absolute_paths({**keys, "model": model, "task": task}, Path.cwd()))


def _run(task: str, model: ModelSpec, keys: Mapping[str, Raw]) -> Result:
    from ensemble.study.job import run_task

    return run_task(read_keys(task, model, keys))


def simulate(model: ModelSpec, **keys: Raw) -> Result:
    """Time courses, and the outputs of one run."""
    return _run("simulate", model, keys)


def ensemble(model: ModelSpec, **keys: Raw) -> Result:
    """Statistics of the outputs over `n` draws, and quantiles over time."""
    return _run("ensemble", model, keys)


def sobol(model: ModelSpec, **keys: Raw) -> Result:
    """Sobol indices of each output, from `n` base points."""
    return _run("sobol", model, keys)


def shapley(model: ModelSpec, **keys: Raw) -> Result:
    """Shapley effects on each output, also for `correlations` or for given `draws`."""
    return _run("shapley", model, keys)


def importance(model: ModelSpec, **keys: Raw) -> Result:
    """First-order indices, Borgonovo's delta and PAWN, from `n` random draws or from given `draws`."""
    return _run("importance", model, keys)


def efast(model: ModelSpec, **keys: Raw) -> Result:
    """First-order and total indices by the extended Fourier amplitude sensitivity test."""
    return _run("efast", model, keys)


def r0(model: ModelSpec, **keys: Raw) -> Result:
    """R0, the next-generation matrix, and each parameter's elasticity."""
    return _run("r0", model, keys)


def equilibria(model: ModelSpec, **keys: Raw) -> Result:
    """The equilibria that a search finds, and their stability."""
    return _run("equilibria", model, keys)


def formulas(model: ModelSpec, **keys: Raw) -> Result:
    """R0, equilibria and stability conditions as formulas. The result's `expressions` holds them for SymPy."""
    return _run("formulas", model, keys)


def sweep(model: ModelSpec, **keys: Raw) -> Result:
    """The outputs over one or two parameters, which the key `sweep` names."""
    return _run("sweep", model, keys)


def attraction(model: ModelSpec, **keys: Raw) -> Result:
    """An equilibrium's domain of attraction, and checks of global stability."""
    return _run("attraction", model, keys)


def morris(model: ModelSpec, **keys: Raw) -> Result:
    """Morris's elementary effects on each output."""
    return _run("morris", model, keys)


def prcc(model: ModelSpec, **keys: Raw) -> Result:
    """Partial rank correlations with each output, on a Latin hypercube."""
    return _run("prcc", model, keys)


def local(model: ModelSpec, **keys: Raw) -> Result:
    """The derivatives of each output, and of time courses, at the nominal values."""
    return _run("local", model, keys)


def fit(model: ModelSpec, **keys: Raw) -> Result:
    """The best fit to `data`, and draws from the posterior."""
    return _run("fit", model, keys)
