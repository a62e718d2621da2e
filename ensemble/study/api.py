"""The tasks as plain functions. Each takes a model and a study's keys, returns a `Result`, and writes nothing."""

from collections.abc import Mapping
from typing import Unpack

from ensemble.arrays import Raw
from ensemble.model import Model
from ensemble.report.result import Result
from ensemble.study import keys as typed
from ensemble.study import models
from ensemble.study.calls import completes, remember_source, run_settings, settings_of
from ensemble.study.models import ModelSpec
from ensemble.study.study import Study


def read_keys(task: str, model: ModelSpec, keys: Mapping[str, Raw]) -> Study:
    return Study.read(settings_of(task, model, keys))


def load_model(model: ModelSpec) -> Model:
    """Read a model, to look at it or to pass it to several tasks. In Jupyter it shows its equations and diagram.

    Args:
        model: A built-in name, `FILE.yaml`, `FILE.xml` (SBML), `FILE.py:NAME`, a mapping like the YAML file, or a
            `Model`.

    Returns:
        The model.

    Example:
        ```python
        decay = ensemble.load_model({"params": {"k": 0.1}, "states": {"x": 1}, "equations": {"x": "-k * x"}})
        print(decay.params, ensemble.load_model("seir").states)
        ```
    """
    loaded = models.load_model(model)
    if loaded is not model:
        remember_source(loaded, model)
    return loaded


@completes
def simulate(model: ModelSpec, **keys: Unpack[typed.SimulateKeys]) -> Result:
    """Time courses, and the outputs of one run.

    Args:
        model: A `Model`, or whatever `load_model` takes.
        **keys: A study's keys, such as `params`, `time` and `outputs`. `scenarios` has, by name, the `params`,
            `initial` and `interventions` that differ. `starts` lists initial values to run each from. `phase` names the
            axes of a phase portrait. `data` and `observe` lay observations over the run, as in `fit`.

    Returns:
        A result whose `data` has each state over time.

    Example:
        ```python
        result = ensemble.simulate("sir", scenarios={"slow": {"params": {"beta": 0.2}}})
        result.figure("time_courses")
        ```
    """
    return run_settings(settings_of("simulate", model, keys))


@completes
def ensemble(model: ModelSpec, **keys: Unpack[typed.EnsembleKeys]) -> Result:
    """Statistics of the outputs over `n` draws, quantiles over time, and what scenarios change.

    Args:
        model: A `Model`, or whatever `load_model` takes.
        **keys: A study's keys, such as `params`, `time` and `outputs`. `ensemble` has `over_time` (what to draw fan
            charts of), `thresholds` (values that an output may pass), `sampling` and `higher_is_better`. Each of
            `scenarios` is run on the same draws. `draws` (a pandas frame, a CSV, or a fit's `results.nc` or study)
            takes the place of `uncertain`.

    Returns:
        A result whose `summary["outputs"]` has each output's mean, sd and quantiles.

    Example:
        ```python
        result = ensemble.ensemble("sir", n=1000, ensemble={"over_time": ["I"]})
        result.figure("fan")
        ```
    """
    return run_settings(settings_of("ensemble", model, keys))


@completes
def sobol(model: ModelSpec, **keys: Unpack[typed.SobolKeys]) -> Result:
    """Sobol indices: each uncertain value's share of each output's variance, from `n` base points.

    Args:
        model: A `Model`, or whatever `load_model` takes.
        **keys: A study's keys, such as `params`, `time` and `outputs`. `sobol` has `second_order`, `over_time` (series
            to give indices of), `tolerance` (stop once the intervals are this narrow), `intervals` and `engine`.

    Returns:
        A result whose `summary["sobol"][OUTPUT]` has `S1` and `ST`, with their intervals.

    Example:
        ```python
        result = ensemble.sobol("sir", n=1024, uncertain={"beta": [0.2, 0.5], "gamma": [0.08, 0.12]})
        result.table("sobol")
        ```
    """
    return run_settings(settings_of("sobol", model, keys))


@completes
def shapley(model: ModelSpec, **keys: Unpack[typed.ShapleyKeys]) -> Result:
    """Shapley effects: shares of each output's variance, also for correlated values or a posterior.

    Args:
        model: A `Model`, or whatever `load_model` takes.
        **keys: A study's keys, such as `params`, `time` and `outputs`. `shapley` has `subsets` (all, or a sample) and
            `tolerance` (stop once the intervals are this narrow). `draws` (a pandas frame, a CSV, or a fit's
            `results.nc` or study) takes the place of `uncertain`.

    Returns:
        A result whose `summary["shapley"][OUTPUT]["effect"]` has the shares, which add up to 1.

    Example:
        ```python
        result = ensemble.shapley("sir", n=1024, correlations=[["beta", "gamma", 0.6]])
        result.table("shapley")
        ```
    """
    return run_settings(settings_of("shapley", model, keys))


@completes
def importance(model: ModelSpec, **keys: Unpack[typed.ImportanceKeys]) -> Result:
    """First-order indices, Borgonovo's delta and PAWN, from one plain sample of `n` draws.

    Args:
        model: A `Model`, or whatever `load_model` takes.
        **keys: A study's keys, such as `params`, `time` and `outputs`. `draws` (a pandas frame, a CSV, or a fit's
            `results.nc` or study) takes the place of `uncertain`.

    Returns:
        A result whose `summary["importance"][OUTPUT]` has `S1`, `delta` and `pawn`.

    Example:
        ```python
        ensemble.importance("sir", n=1024).table("importance")
        ```
    """
    return run_settings(settings_of("importance", model, keys))


@completes
def efast(model: ModelSpec, **keys: Unpack[typed.EfastKeys]) -> Result:
    """First-order and total indices by the extended Fourier amplitude sensitivity test.

    Args:
        model: A `Model`, or whatever `load_model` takes.
        **keys: A study's keys, such as `params`, `time` and `outputs`. `efast` has `harmonics`, the number of them that
            count towards a first-order index.

    Returns:
        A result whose `summary["efast"][OUTPUT]` has `S1` and `ST`.

    Example:
        ```python
        ensemble.efast("sir", n=1024).table("efast")
        ```
    """
    return run_settings(settings_of("efast", model, keys))


@completes
def r0(model: ModelSpec, **keys: Unpack[typed.StudyKeys]) -> Result:
    """R0, the next-generation matrix, and each parameter's elasticity.

    Args:
        model: A `Model`, or whatever `load_model` takes.
        **keys: A study's keys, such as `params`, `time` and `outputs`. `infected` and `new_infections` replace the
            model's, and `disease_free` chooses another disease-free state.

    Returns:
        A result whose `summary` has `R0` and `elasticities`.

    Example:
        ```python
        ensemble.r0("sir", params={"beta": 0.4}).summary["R0"]
        ```
    """
    return run_settings(settings_of("r0", model, keys))


@completes
def equilibria(model: ModelSpec, **keys: Unpack[typed.StudyKeys]) -> Result:
    """The equilibria that a search finds, and their stability.

    Args:
        model: A `Model`, or whatever `load_model` takes.
        **keys: A study's keys, such as `params`, `time` and `outputs`.

    Returns:
        A result whose `summary["equilibria"]` lists them.

    Example:
        ```python
        ensemble.equilibria("seir").figure("eigenvalues")
        ```
    """
    return run_settings(settings_of("equilibria", model, keys))


@completes
def formulas(model: ModelSpec, **keys: Unpack[typed.FormulasKeys]) -> Result:
    """R0, equilibria and stability conditions as formulas.

    Args:
        model: A `Model`, or whatever `load_model` takes.
        **keys: A study's keys, such as `params`, `time` and `outputs`. `formulas` has `seconds`, the time that the
            algebra of each part may take.

    Returns:
        A result whose `summary["formulas"]` has them as text, and `expressions` for SymPy.

    Example:
        ```python
        ensemble.formulas("sir").expressions["R0"]
        ```
    """
    return run_settings(settings_of("formulas", model, keys))


@completes
def sweep(model: ModelSpec, **keys: Unpack[typed.SweepKeys]) -> Result:
    """The outputs over one or two parameters, with the bifurcations on the way.

    Args:
        model: A `Model`, or whatever `load_model` takes.
        **keys: A study's keys, such as `params`, `time` and `outputs`. `sweep` has `low`, `high`, `points` and `log`
            for each swept name. `bifurcations=False` leaves out the equilibria.

    Returns:
        A result whose `data` has each output over the swept values.

    Example:
        ```python
        result = ensemble.sweep("sir", sweep={"beta": {"low": 0.1, "high": 0.5}}, bifurcations=False)
        result.figure("curves")
        ```
    """
    return run_settings(settings_of("sweep", model, keys))


@completes
def attraction(model: ModelSpec, **keys: Unpack[typed.AttractionKeys]) -> Result:
    """An equilibrium's domain of attraction, and checks of global stability.

    Args:
        model: A `Model`, or whatever `load_model` takes.
        **keys: A study's keys, such as `params`, `time` and `outputs`. `attraction` has `equilibrium` (which one),
            `states` (a subsystem), `certify` and `enlarge` (the certificate), `box` and `plane` (the simulated starts
            and their figure), and `lyapunov` (your own function, checked over `region`).

    Returns:
        A result whose `summary["attraction"]` has what was found.

    Example:
        ```python
        model = {"params": {}, "states": {"x": 0.1}, "equations": {"x": "-x + x^3"}}
        ensemble.attraction(model, n=256, attraction={"equilibrium": {"x": 0}, "certify": False})
        ```
    """
    return run_settings(settings_of("attraction", model, keys))


@completes
def morris(model: ModelSpec, **keys: Unpack[typed.MorrisKeys]) -> Result:
    """Morris's elementary effects on each output, from `n` trajectories.

    Args:
        model: A `Model`, or whatever `load_model` takes.
        **keys: A study's keys, such as `params`, `time` and `outputs`. `morris` has `levels`, the number of values that
            each uncertain value takes.

    Returns:
        A result whose `summary["morris"][OUTPUT]` has `mu`, `mu_star` and `sigma`.

    Example:
        ```python
        ensemble.morris("sir", n=50).table("morris")
        ```
    """
    return run_settings(settings_of("morris", model, keys))


@completes
def prcc(model: ModelSpec, **keys: Unpack[typed.PrccKeys]) -> Result:
    """Partial rank correlations with each output, on a Latin hypercube of `n` draws.

    Args:
        model: A `Model`, or whatever `load_model` takes.
        **keys: A study's keys, such as `params`, `time` and `outputs`. `prcc` has `over_time`, the series to give
            correlations of.

    Returns:
        A result whose `summary["prcc"][OUTPUT]` has `coefficient` and `p_value`.

    Example:
        ```python
        ensemble.prcc("sir", n=500).figure("prcc")
        ```
    """
    return run_settings(settings_of("prcc", model, keys))


@completes
def local(model: ModelSpec, **keys: Unpack[typed.LocalKeys]) -> Result:
    """The derivatives of each output, and of time courses, at the nominal values.

    Args:
        model: A `Model`, or whatever `load_model` takes.
        **keys: A study's keys, such as `params`, `time` and `outputs`. `local` has `over_time`, the series to give
            derivatives of.

    Returns:
        A result whose `summary["local"][OUTPUT]` has `derivative` and `elasticity`.

    Example:
        ```python
        ensemble.local("sir", outputs={"peak": "max(I)"}).table("local")
        ```
    """
    return run_settings(settings_of("local", model, keys))


@completes
def fit(model: ModelSpec, **keys: Unpack[typed.FitKeys]) -> Result:
    """The best fit to observations, and `n` draws from the posterior. `uncertain` holds the priors.

    Args:
        model: A `Model`, or whatever `load_model` takes.
        **keys: A study's keys, such as `params`, `time` and `outputs`. `data` is a pandas frame, a file, or a mapping
            with `file` or `values`. `observe` says what each column measures, and its noise. `fit` has `starts` (of the
            search) and `max_steps` (of the sampler).

    Returns:
        A result whose `summary["fit"]` has the estimates, and `data` the draws.

    Example:
        ```python
        result = ensemble.fit(
            "sir",
            params={"N": 1000},
            data={"values": {"day": [10, 20, 30], "ill": [55, 240, 290]}},
            observe={"ill": {"model": "I", "noise": "poisson"}},
            uncertain={"beta": [0.1, 1]},
            n=1024,
        )
        result.table("fit")
        ```
    """
    return run_settings(settings_of("fit", model, keys))
