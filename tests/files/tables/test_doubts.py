"""Tables that can be read, but probably not as their writer meant."""

import datetime

import openpyxl
import pytest

from ensemble.files.tables.series import read_series

MARCH = [f"2020-03-{day:02}" for day in range(1, 6)]


def read(name="cases", options=None, **columns):
    series = read_series({"values": columns, **(options or {})}, [name])
    return series.values[name].tolist(), " ".join(series.warnings)


@pytest.mark.parametrize(
    ("dates", "options", "warning"),
    [
        (
            [datetime.date(2020, 11, 3), datetime.date(2020, 12, 3), "13/03/2020", "14/03/2020"],
            {},
            "row 3, column `date`: 2020-03-13 follows 2020-12-03",
        ),
        ([*MARCH[:2], "2021-03-03", *MARCH[3:]], {"until": "2020-04-01"}, "2020-03-04 follows 2021-03-03"),
        ([*MARCH, "2021-03-06"], {}, "366 days pass between 2020-03-05 and 2021-03-06"),
        (MARCH, {"start": "2019-03-01"}, "2019-03-01 is 366 days before the first date"),
        (["2020-10", "2020-11"], {}, "'2020-10' is taken for a month"),
    ],
)
def test_odd_times(dates, options, warning):
    assert warning in read(date=dates, cases=[1] * len(dates), options=options)[1]


@pytest.mark.parametrize(
    ("dates", "options"),
    [
        (MARCH[::-1], {}),
        ([*MARCH, "2020-03-19"], {"start": "2020-01-01"}),
        (["2019-01-01", *MARCH], {"start": "2020-03-01"}),
        ([*MARCH[2:], *MARCH], {"repeats": "last"}),
        ([0.5, 1.5, 2.5, 100], {}),
    ],
)
def test_ordinary_times(dates, options):
    assert not read(date=dates, cases=[1] * len(dates), options=options)[1]


def test_a_sum_that_lacks_a_row():
    values, warnings = read(day=[1, 1, 2], cases=[10, 100, 12], options={"repeats": "sum"})
    assert values == [110, 12]
    assert "adds 2 rows for 1, but 1 for 2" in warnings


@pytest.mark.parametrize(("last", "warned"), [(230, True), (231, True), (150, False)])
def test_a_sum_that_holds_its_total(last, warned):
    options, regions = {"repeats": "sum"}, ["A", "B", "Land"]
    down = read(day=[1, 1, 1, 2, 2, 2], r=regions * 2, cases=[10, 100, 110, 30, 200, last], options=options)
    across = read(r=regions, of=["cases"] * 3, options=options, **{MARCH[0]: [10, 100, 110], MARCH[1]: [30, 200, last]})
    for values, warnings in (down, across):
        assert values == [220, 230 + last]
        assert ("(Land" in warnings and "twice" in warnings) == warned


def test_the_total_in_the_austrian_file(real_files):
    spec = {"file": real_files / "austria_CovidFaelle_Timeline.csv", "repeats": "sum"}
    (warning,) = read_series(spec, ["AnzahlFaelle"]).warnings
    assert "Österreich" in warning
    states = read_series(spec | {"where": {"BundeslandID": list(range(1, 10))}}, ["AnzahlFaelle"])
    assert (states.values["AnzahlFaelle"][-1], states.warnings) == (3478, ())


@pytest.mark.parametrize(
    ("regions", "warned"), [(["A", None, "B"], True), (["B", None, "A"], False), ([None, "A", None], False)]
)
def test_a_label_written_only_once(regions, warned):
    _, warnings = read(r=regions, day=[1, 2, 3], cases=[4, 5, 6], options={"where": {"r": "A"}})
    assert ("`r` is empty" in warnings) == warned


def test_merged_cells(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "cases.xlsx"
    body = [[region, day, 10 * day] for region in "AB" for day in (1, 2, 3)]
    for row in [["Cases"], [], ["region", "day", "cases"], [], *body]:
        book.active.append(row)
    for cells in ("A1:C2", "A3:A4", "B3:B4", "C3:C4", "A5:A7", "A8:A10"):
        book.active.merge_cells(cells)
    book.save(path)
    series = read_series({"file": path, "where": {"region": "B"}}, ["cases"])
    assert (series.values["cases"].tolist(), series.warnings) == ([10, 20, 30], ())
    book.active.merge_cells("C9:C10")
    book.save(path)
    assert "merged over C9:C10" in read_series({"file": path, "where": {"region": "B"}}, ["cases"]).warnings[0]


@pytest.mark.parametrize(("name", "warned"), [("Spain", True), ("Italy", False), ("confirmed", False)])
def test_a_series_named_after_a_row_that_is_left_out(name, warned):
    counts = {MARCH[0]: [1, 10], MARCH[1]: [2, 20]}
    values, warnings = read(name, {"where": {"country": "Italy"}}, country=["Italy", "Spain"], **counts)
    assert (values, "not from row 2" in warnings) == ([1, 2], warned)


@pytest.mark.parametrize(
    ("label", "last", "warned"),
    [
        ("Land", [17 * day + (8 if day == 9 else 0) for day in range(1, 14)], True),  # one day is off
        ("ALL", [20 * day for day in range(1, 14)], True),  # it has cases of no region
        ("Capital", [17 * day if day in (2, 5) else 20 * day for day in range(1, 14)], False),
        ("Allgäu", [20 * day for day in range(1, 14)], False),
    ],
)
def test_a_total_that_is_not_quite_the_sum(label, last, warned):
    days, cases = range(1, 14), [*range(10, 140, 10), *range(7, 98, 7), *last]
    regions = [region for region in ("North", "South", label) for _ in days]
    _, warnings = read(day=[*days] * 3, region=regions, sex=["Total"] * 39, cases=cases, options={"repeats": "sum"})
    assert f"({label}): this looks like the total" in warnings if warned else not warnings


def test_two_rows_that_are_often_alike_are_no_total():
    cases = [100, 100, 200, 201, 30, 35]
    assert not read(day=[1, 1, 2, 2, 3, 3], sex=[*"FM"] * 3, cases=cases, options={"repeats": "sum"})[1]
