"""results.nc, and the figures' files."""

import io
from functools import partial

import numpy as np
import pytest
import xarray
from matplotlib import font_manager, get_data_path
from matplotlib.figure import Figure

from ensemble.report.netcdf import netcdf
from ensemble.report.painter import second_process
from ensemble.report.plots.style import drawing_of, font_warnings
from ensemble.report.result import Chart, Result


def titled(text):
    return Chart("", partial(Figure.suptitle, t=text))


@pytest.mark.parametrize("more", [{}, {"date": np.array(["2020-03-01"], "datetime64[ns]")}], ids=["plain", "dates"])
def test_the_file_holds_what_xarray_holds(more):
    arrays = {
        "x": (("output", "time"), np.array([[1, np.nan], [np.inf, 2]], np.float32)),
        "flag": (("time",), [True, False]),
        "label": (("draw",), np.array([-1, 0, 1], np.int8)),
        "kind": (("output",), ["stable", ""]),
        "β": ((), 0.5),
        "none": (("nothing", "time"), np.zeros((0, 2))),
    }
    result = Result({"task": "t"}, arrays=arrays, coords={"output": ["a", "封"], "time": [0, 1], "drawn": [], **more})
    result.keep(["time"], {"x": [3.0, 4.0]})
    stored = xarray.load_dataset(io.BytesIO(netcdf(result)), engine="h5netcdf")
    xarray.testing.assert_identical(stored, result.data)
    assert [stored[name].dtype for name in ("x", "flag", "label")] == [np.float32, bool, np.int8]


def test_no_array_of_the_users_replaces_another_or_is_replaced():
    result = Result({"task": "t"}, coords={"output": ["a"]})
    result.keep(["draw"], {"statistics": [1], "beta": [2], "draw": [3], "statistics_": [4]})
    result.keep(["draw"], {"beta": [5], "output": [6]})
    result.arrays["statistics"] = ("output",), [7]
    found = {name: (array.item(), array.attrs.get("long_name")) for name, array in result.data.items()}
    assert found == {
        "statistics": (7, None),
        "statistics__": (1, "statistics"),
        "beta": (2, None),
        "draw_": (3, "draw"),
        "statistics_": (4, None),
        "beta_": (5, "beta"),
        "output_": (6, "output"),
    }


def test_a_character_is_taken_from_another_font_or_else_reported(monkeypatch):
    spare = f"{get_data_path()}/fonts/ttf/STIXGeneral.ttf"  # it has the script g, and no Chinese
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: [spare])
    assert font_warnings([drawing_of(titled("β Kärnten ℊ"), ["png"])]) == []
    assert "boxes for 封, 锁, since" in font_warnings([drawing_of(titled("封锁 ℊ"), ["png", "pdf"])])[0]
    monkeypatch.setattr(font_manager, "findSystemFonts", list)
    assert "boxes for ℊ" in font_warnings([drawing_of(titled("ℊ"), ["png"])])[0]


def test_the_second_process_draws_the_same_and_leaves_to_this_one_what_it_cannot():
    charts = {"sent": titled("a"), "kept": Chart("", lambda figure: figure.suptitle("b"))}
    with second_process() as paint:
        assert paint(charts, ["png"])() == {name: drawing_of(chart, ["png"]) for name, chart in charts.items()}
    with second_process() as paint, pytest.raises(TypeError):
        paint({"faulty": Chart("", partial(Figure.suptitle))}, ["png"])()
