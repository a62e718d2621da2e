"""The charts that a folder's own arrays and tables allow, for one that has no recipes that this release follows."""

import contextlib
import io
import itertools
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ensemble.arrays import Raw
from ensemble.report.plots import course_plots, ensemble_plots, fit_plots, index_plots, screening_plots
from ensemble.report.plots.notation import symbols_of
from ensemble.report.plots.style import Style
from ensemble.report.result import Chart, Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Draw = Callable[["Figure"], object]


def redrawn(result: Result) -> dict[str, Chart]:
    charts = {}
    for task, name, caption, recipe in _RECIPES:
        if task == result.summary["task"]:
            with contextlib.suppress(LookupError, ValueError):  # the run did not keep that
                charts[name] = Chart(caption, recipe(result))
    return charts


def style_of(result: Result) -> Style:
    """Symbols for the names that the result has. Units would need the model."""
    labels = [name for key in ("param", "output", "series") if key in result.data for name in result.data[key].data]
    return Style(
        symbols=symbols_of(map(str, {*labels, *result.data.data_vars, *(result.summary.get("elasticities") or ())}))
    )


def picture(figure: "Figure", png: bytes) -> None:
    """A stored image, pixel for pixel."""
    from matplotlib.image import imread

    pixels = imread(io.BytesIO(png))
    figure.set_layout_engine("none")
    figure.set_size_inches(pixels.shape[1] / 130, pixels.shape[0] / 130)
    axes = figure.add_axes((0, 0, 1, 1))
    axes.imshow(pixels)
    axes.set_axis_off()


def _labels(result: Result, **dimensions: str) -> dict[str, Raw]:
    return {argument: result.data[dimension].data.tolist() for argument, dimension in dimensions.items()}


def _by_output(function: Callable[..., None], *arguments: str | list[str]) -> Callable[[Result], Draw]:
    """For a plot that takes the outputs, the parameters, and then these arrays or sets of them."""

    def recipe(result: Result) -> Draw:
        data = result.data
        arrays = [data[a].data if isinstance(a, str) else {kind: data[kind].data for kind in a} for a in arguments]
        labels = _labels(result, outputs="output", names="param").values()
        return partial(_in_order, function, [*labels, *arrays])

    return recipe


def _in_order(function: Callable[..., None], arguments: list[Raw], figure: "Figure") -> None:
    function(figure, *arguments)


def _sobol_over_time(result: Result) -> Draw:
    times, values = result.data["time"].data, result.data["ST_over_time"].data
    labels = _labels(result, series="series", names="param")
    return partial(index_plots.over_time, **labels, times=times, values=values, meaning="total index")


def _fan(result: Result) -> Draw:
    times, quantiles = result.data["time"].data, result.data["fan"].sel(quantile=list(ensemble_plots.FAN_LEVELS)).data
    return partial(ensemble_plots.fans, **_labels(result, series="series"), times=times, quantiles=quantiles)


def _time_courses(result: Result) -> Draw:
    courses = {str(name): array for name, array in result.data.data_vars.items() if array.dims[-1:] == ("time",)}
    values, times = np.stack([array.data for array in courses.values()], axis=-1), result.data["time"].data
    places = [[f"{dim} {each}" for each in result.data[dim].data] for dim in next(iter(courses.values())).dims[:-1]]
    labels = [", ".join(place) for place in itertools.product(*places)] if places else []
    values = values.reshape(-1, 1, len(times), len(courses))
    return partial(course_plots.time_courses, names=list(courses), times=times, values=values, labels=labels)


def _elasticities(result: Result) -> Draw:
    found = {name: value for name, value in result.summary["elasticities"].items() if value is not None}
    return partial(index_plots.tornado, elasticities=found, title="Elasticities of R0")


def _pairs(result: Result) -> Draw:
    estimate = result.summary["fit"]["estimate"]
    return partial(fit_plots.pairs, draws={name: result.data[name].data for name in estimate}, estimate=estimate)


def _observations(result: Result) -> Draw:
    """The table has the model only at the observed times, so straight lines join those."""
    series = []
    for name, rows in itertools.groupby(result.tables["observations"].rows, lambda row: row[0]):
        times, observed, model, *band = np.array([row[2:] for row in rows], float).T
        series.append(
            fit_plots.Overlay(str(name), times, observed, None, (times, model), np.array(band) if band else None)
        )
    return partial(fit_plots.overlays, series=series, start=None, line="model")


_SOBOL, _MORRIS = ["S1", "S1_conf", "ST", "ST_conf"], ["mu", "mu_star", "mu_star_conf", "sigma"]
_LOCAL = partial(screening_plots.signed_bars, meaning="% change for a 1% rise")
_RECIPES: list[tuple[str, str, str, Callable[[Result], Draw]]] = [
    ("simulate", "time_courses", "Each state over time.", _time_courses),
    ("simulate", "observations", "The observations, and the run at their times.", _observations),
    ("fit", "observations", "The observations, and the best fit at their times.", _observations),
    ("fit", "pairs", "The posterior of each value and of each pair.", _pairs),
    ("ensemble", "fan", "Quantiles at each time.", _fan),
    ("r0", "elasticities", "The elasticities of R0.", _elasticities),
    ("sobol", "sobol", "Sobol indices of each output, with 95% intervals.", _by_output(index_plots.bars, _SOBOL)),
    ("sobol", "sobol_pairs", "Second-order indices.", _by_output(index_plots.interactions, "S2")),
    ("sobol", "sobol_over_time", "Total Sobol indices over time.", _sobol_over_time),
    ("morris", "morris", "Morris effects on each output.", _by_output(screening_plots.morris_bars, _MORRIS)),
    ("prcc", "prcc", "Partial rank correlations.", _by_output(screening_plots.correlations, "coefficient", "p_value")),
    ("local", "local", "The elasticities of each output.", _by_output(_LOCAL, "elasticity")),
]
