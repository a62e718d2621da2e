"""`as_jax`: a model as a pure function, for optimisers and samplers that are written in JAX."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Unpack

import numpy as np

from ensemble.arrays import Raw
from ensemble.errors import InputError, listed, unknown
from ensemble.files import fields
from ensemble.study.api import read_keys
from ensemble.study.calls import completes
from ensemble.study.keys import ModelKeys
from ensemble.study.models import ModelSpec
from ensemble.study.study import Study

if TYPE_CHECKING:
    import jax
    from jax.typing import ArrayLike

    from ensemble.evaluation.plan import Plan


@completes
def as_jax(
    model: ModelSpec,
    outputs: Mapping[str, str] | None = None,
    *,
    t_end: float | None = None,
    dt: float | str | None = None,
    over_time: Sequence[str] | None = None,
    times: Sequence[float] | np.ndarray | None = None,
    **keys: Unpack[ModelKeys],
) -> "Callable[[Mapping[str, ArrayLike]], dict[str, jax.Array]]":
    """The model as a pure function that works under `jax.jit`, `jax.vmap` and `jax.grad`.

    It integrates by RK4 with a fixed step, in JAX's current precision and on its current device. The step is checked
    once, here, at the nominal values; doubts are Python warnings.

    Args:
        model: A `Model`, or whatever `load_model` takes.
        outputs: Formulas by name. By default the model's own, without those that use `r0()` or an equilibrium.
        t_end: The end of the run. By default the model's own.
        dt: The step. By default the model's own, or half the longest that meets `time.rtol` at the nominal values.
        over_time: States, flows or expressions to give at each of `times` too.
        times: Rising times within the run. By default the study's save times.
        **keys: The keys that define one run, such as `params`, `initial`, `define`, `interventions` and `inputs`.

    Returns:
        A function from one number for each of some parameters or initial values, by name, to the outputs and
        series, by name. If the run blows up or a state goes negative, they are all NaN.

    Raises:
        InputError: For `r0()`, `rt()`, `stable()`, `endemic()`, `first()`, `duration()`, `when`, `until`, and
            equations that jump at a time that is not known beforehand.

    Example:
        ```python
        import jax

        f = ensemble.as_jax("sir", {"peak": "max(I)"}, t_end=200, dt=0.25)
        jax.grad(lambda beta: f({"beta": beta})["peak"])(0.3)
        ```
    """
    import jax

    from ensemble.evaluation.differentiable import require_differentiable, run_draw
    from ensemble.evaluation.plan import Plan
    from ensemble.solve.program import ONE_STEP, Grid

    given: dict[str, Raw] = fields.mapping(keys, "as_jax", ModelKeys.__annotations__)
    time = fields.mapping(given.get("time"), "time") | {k: v for k, v in (("end", t_end), ("dt", dt)) if v is not None}
    study = read_keys("simulate", model, given | {"time": time, "outputs": outputs, "uncertain": {}})
    if time.get("method") not in (None, "auto", "rk4"):
        raise InputError(f"time.method: as_jax has only rk4, since {time['method']} takes steps of its own. Remove it.")
    scenario, series = study.scenario, {str(text): text for text in fields.sequence(over_time, "over_time")}
    wanted = dict(study.outputs) if outputs is not None else _without_steady_forms(study)
    if taken := wanted.keys() & series.keys():
        raise InputError(f"outputs.{min(taken)}: `over_time` has that name too. Rename the output.")
    if not wanted and not series:
        raise InputError("outputs: as_jax needs an output or `over_time`. Add one, such as {'last': 'final(STATE)'}.")
    require_differentiable(plan := Plan.of(scenario, wanted, (), series))
    grid = ONE_STEP
    if plan.integrates:
        saves = _save_times(study, times) if series else np.zeros(0)
        grid = Grid.regular(study.time.required_end(), _checked_step(study, plan, saves), saves, study.time.start)

    @jax.jit
    def compiled(draw: dict[str, jax.Array]) -> dict[str, jax.Array]:
        with jax.default_matmul_precision("highest"):  # a GPU would keep three digits of a float32
            return run_draw(Plan.of(scenario, wanted, tuple(draw), series), grid, draw)

    def function(values: "Mapping[str, ArrayLike]") -> dict[str, jax.Array]:
        draw = {name: jax.numpy.asarray(value, float) for name, value in fields.mapping(values, "values").items()}
        for name in draw.keys() - scenario.nominal.keys():
            raise unknown("values", "parameter or state", name, scenario.nominal)
        if arrays := [name for name, value in draw.items() if value.ndim]:
            raise InputError(f"values: {listed(arrays)} must be one number. For many draws, use jax.vmap.")
        return compiled(draw)

    return function


def _without_steady_forms(study: Study) -> dict[str, Raw]:
    from ensemble.evaluation.plan import Plan
    from ensemble.model.expressions.tree import names

    plan = Plan.of(study.scenario, study.outputs)
    return {name: study.outputs[name] for name, tree in plan.formulas.items() if not plan.steady.keys() & names(tree)}


def _save_times(study: Study, times: Raw) -> np.ndarray:
    if times is None:
        return study.time.save_times()
    saves = np.array(
        [
            fields.number(time, "times", study.time.start, study.time.required_end())
            for time in fields.sequence(times, "times")
        ]
    )
    if not saves.size or (np.diff(saves) <= 0).any():
        raise InputError("times: expected rising times, each given once.")
    return saves


def _checked_step(study: Study, plan: "Plan", saves: np.ndarray) -> float:
    from ensemble.evaluation.settle import settle
    from ensemble.study import checks
    from ensemble.study.job import running

    request = dataclasses.replace(study.time.request(1), method="rk4")
    with running(study) as job:
        if request.dt is None:  # with room for other values than the nominal ones
            request = dataclasses.replace(request, dt=(settle(plan, job.backend, {}, request, saves).dt or 0) / 2)
        settled = settle(plan, job.backend, {}, request, saves)
    for sentence in dict.fromkeys([*checks.of_study(study), *settled.warnings, *settled.late]):
        warnings.warn(sentence, stacklevel=3)
    assert request.dt
    return request.dt
