"""Symbols, units, scales, dates and sizes in the figures."""

import datetime
import io
from functools import partial

import numpy as np
import pytest
from PIL import Image

from ensemble.errors import InputError
from ensemble.report.plots import course_plots, fit_plots, index_plots, screening_plots
from ensemble.report.plots.notation import symbols_of, units_of
from ensemble.report.plots.style import figure_of, render, spans_decades
from ensemble.report.result import Chart
from ensemble.study.checkpoint import fingerprint
from ensemble.study.study import Study
from ensemble.uncertainty.prcc import coefficients, critical_coefficient, ranks


def study(**figure):
    return Study.read({"model": "sveihr", "figure": figure})


def drawn(plot, **arguments):
    return figure_of(Chart("", partial(plot, **arguments)), study().style)


def texts(artists):
    return [artist.get_text() for artist in artists]


def test_names_become_symbols_unless_they_are_words_or_would_look_alike():
    names = ["beta", "gamma_h", "Lambda", "mu12", "S1_out", "beta_old", "theta_d", "lock_day", "nu1", "nu_1", "N"]
    assert symbols_of(names) == {
        "beta": "β",
        "gamma_h": "γₕ",
        "Lambda": "Λ",
        "mu12": "μ₁₂",
        "S1_out": "S₁ (out)",
        "beta_old": "β (old)",
        "theta_d": r"θ$_\mathregular{d}$",
    }


def test_a_unit_is_shown_only_where_it_is_stated_or_must_follow():
    meanings = {"b": "contacts (1/week), in old", "N": "all (people)", "k": "a (rough) guess", "c": "cost (euro)"}
    outputs = {"peak": "max(I)", "when": "argmax(I)", "share": "max(I) / N", "late": "at(S, 3)", "c": "2 * b"}
    units = units_of(meanings, {"S": "N - I", "I": 1, "W": "N * k"}, outputs)
    people = dict.fromkeys(["N", "S", "I", "peak", "late"], "people")
    assert units == {"b": "1/week", "t": "weeks", "when": "weeks", **people}
    assert "t" not in units_of({"a": "rate (1/day)", "b": "rate (1/year)"}, {}, {})


def test_a_scenario_keeps_its_name_and_its_line_differs_in_more_than_colour():
    labels, values = ["beta", "$x$", "_c", *"defg"], np.arange(1.0, 15).reshape(7, 1, 2, 1)
    figure = drawn(course_plots.time_courses, names=["I"], times=np.arange(2), values=values, labels=labels)
    (axes,) = figure.axes
    assert (axes.get_title("left"), axes.get_xlabel(), axes.get_yscale()) == ("I (people)", "time (days)", "linear")
    assert texts(figure.legends[0].texts)[:3] == ["beta", r"\$x\$", " _c"]
    assert len({look["linestyle"] for look in course_plots.line_styles(7)}) == 7


@pytest.mark.parametrize(
    ("values", "wide"),
    [
        (np.geomspace(1e-3, 10, 50), True),
        ([10, 1e5, np.nan], True),
        (np.linspace(1e-6, 1, 5), False),
        (np.geomspace(1, 100, 50), False),
        ([0, 1, 1e4], False),
        ([1e-30, 1e-25, 1], False),
        ([np.nan], False),
    ],
)
def test_what_spans_decades(values, wide):
    assert spans_decades(values) is wide


def test_a_course_that_another_would_flatten_gets_a_log_axis():
    values = np.array([[0, 5, 1e-20], [0, 1e5, 1]]).reshape(2, 1, 3, 1)
    (axes,) = drawn(course_plots.time_courses, names=["I"], times=np.arange(3), values=values).axes
    assert axes.get_yscale() == "log"
    assert 1e-3 < axes.get_ylim()[0] < 5 < 1e5 < axes.get_ylim()[1]


@pytest.mark.parametrize(("days", "pattern"), [(2, "%d %b"), (20, "%d %b"), (900, "%b\n%Y")])
def test_each_tick_of_a_fitted_series_has_its_own_date(days, pattern):
    start, times = datetime.date(2020, 2, 20), np.linspace(0, days, 3)
    series = [fit_plots.Overlay("cases", times, times + 1, None, (times, times + 1))]
    (axes,) = drawn(fit_plots.overlays, series=series, start=start, line="model").axes
    expected = [(start + datetime.timedelta(tick)).strftime(pattern).lstrip("0") for tick in axes.get_xticks()]
    assert texts(axes.get_xticklabels()) == expected
    assert len(set(expected)) == len(expected) > 1


def test_prcc_has_its_whole_axis_and_marks_what_is_significant():
    found = {"values": np.array([[0.1, -0.3]]), "p_values": np.array([[0.06, 0.04]])}
    (axes,) = drawn(screening_plots.correlations, outputs=["y"], names=["beta", "gamma_h"], **found).axes
    assert axes.get_xlim() == (-1, 1)
    assert (texts(axes.get_yticklabels()), texts(axes.texts)) == (["γₕ", "β"], ["−0.30*", "+0.10"])


def test_the_band_of_no_significance_ends_where_the_p_value_says():
    x, y = np.split(ranks(np.random.default_rng(0).random((4, 30))), [3])
    coefficient, p_value = coefficients(x, y)
    assert critical_coefficient(x, p_value[0, 0]) == pytest.approx(abs(coefficient[0, 0]))


@pytest.mark.parametrize(
    ("keys", "pixels"), [({"width": "single", "height": 50.8}, (1003, 600)), ({"width": 127, "dpi": 100}, (500, 168))]
)
def test_the_keys_set_the_size_and_the_resolution(keys, pixels):
    chart = Chart("", partial(index_plots.tornado, elasticities={"beta": 1.0}, title=""))
    assert Image.open(io.BytesIO(render(chart, ["png"], study(**keys).style)["png"])).size == pytest.approx(
        pixels, abs=1
    )
    assert fingerprint(study(**keys).settings) == fingerprint(study().settings)


@pytest.mark.parametrize("keys", [{"width": 3.5}, {"width": "triple"}, {"dpi": 0}, {"width": 900, "dpi": 1200}])
def test_a_size_that_cannot_be_meant_is_refused(keys):
    with pytest.raises(InputError, match=r"figure\.(width|dpi)"):
        study(**keys)
