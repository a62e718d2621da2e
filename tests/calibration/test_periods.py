"""Counts that are labelled with a week, a month or another period, and tables with a row for each case."""

import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import ensemble
from ensemble import InputError, load_model
from ensemble.calibration.observations import Observations
from ensemble.files.tables.periods import week_start
from ensemble.files.tables.series import read_series
from ensemble.model.scenario import Scenario

SIR = Scenario.of(load_model("sir"))
WEEKS = [[0, 7], [7, 14], [14, 21]]


def read(columns, kind="incidence", entry=None, **options):
    rows = len(next(iter(columns.values())))
    data = {"values": {**columns, "cases": range(1, rows + 1)}, "time": [*columns], **options}
    spec = {"model": "I" if kind == "level" else "infection", "kind": kind, **(entry or {})}
    observations = Observations.read(data, {"cases": spec}, SIR)
    column = observations.entries[0].column
    times = column.times if kind == "level" else np.c_[column.since, column.times]
    return times.tolist(), " ".join(observations.warnings)


@pytest.mark.parametrize(
    ("columns", "options", "intervals"),
    [
        ({"week": ["2020-W10", "2020-W11", "2020-W12"]}, {"start": "2020-03-02"}, WEEKS),
        ({"week": ["2020w9", "2020w10", "2020w12"]}, {}, [[0, 7], [7, 14], [21, 28]]),
        ({"week": ["2020-W09", "2020-W10", "2020-W11"]}, {"start": "2020-W10"}, WEEKS[:2]),
        ({"week": [202010, 202011, 202012]}, {"date_format": "%G%V"}, WEEKS),
        ({"week": [201452, 201453, 201501]}, {"weeks": "cdc", "start": "2014-12-21"}, WEEKS),
        ({"week": ["52/2014", "53/2014", "1/2015"]}, {"weeks": "cdc", "start": "2014-W52"}, WEEKS),
        ({"week": [10, 11, 12]}, {"date_format": "weeks"}, WEEKS),
        ({"YEAR": [2020, 2020, 2021], "WEEK": [52, 53, 1]}, {}, WEEKS),
        ({"YEAR": ["2022.0"] * 3, "WEEK": ["1.0", "2E+00", "３"]}, {}, WEEKS),
        ({"week": ["201452.0", "201 453", "2.01501E+05"]}, {"weeks": "mmwr"}, WEEKS),
        ({"week_start": ["2020-03-02", "2020-03-09", "2020-03-16"]}, {"dated_by": "start"}, WEEKS),
        ({"month": ["2020-01", "2020-02", "2020-04"]}, {}, [[0, 31], [31, 60], [91, 121]]),
        ({"when": ["Dec 2020", "Jan 2021"]}, {"date_format": "%b %Y"}, [[0, 31], [31, 62]]),
        ({"year": [2021, 2021], "month": ["January", "February"]}, {}, [[0, 31], [31, 59]]),
        ({"date": ["2021-01-01", "2021-02-01"]}, {"dated_by": "start"}, [[0, 31], [31, 59]]),
        ({"when": ["2020-Q4", "Q1 2021"]}, {}, [[0, 92], [92, 182]]),
        ({"year": [2020, 2021]}, {"date_format": "%Y"}, [[0, 366], [366, 731]]),
        ({"y": [2020] * 2, "m": [2, 3], "d": [29, 1]}, {"start": "2020-02-28"}, [[0, 1], [1, 2]]),
        ({"week_ending": ["2020-03-08", "2020-03-15", "2020-03-22"]}, {"start": "2020-03-01"}, WEEKS),
    ],
)
def test_a_count_covers_its_period(columns, options, intervals):
    assert read(columns, **options) == (intervals, "")


def test_a_running_total_is_reached_at_the_end_of_its_week_and_a_level_is_read_at_the_start():
    weeks = {"YEAR": [2022] * 4, "WEEK": [1, 2, 3, 4]}
    assert read(weeks, "cumulative") == ([[7, 14], [14, 21], [21, 28]], "")
    assert read(weeks, "level") == ([0, 7, 14, 21], "")


def test_a_week_that_begins_before_the_start_is_left_out():
    intervals, warnings = read({"week": ["2020-W10", "2020-W11"]}, start="2020-03-04")
    assert (intervals, "left out 2020-03-02" in warnings) == ([[5, 12]], True)


def test_weekly_counts_give_the_day_of_a_lockdown():
    def rates(t, y):
        infection = 0.3 * (0.4 if t >= 42 else 1) * y[0] * y[1] / 1e6
        return [-infection, infection - 0.1 * y[1]]

    course = solve_ivp(rates, (0, 84), [1e6 - 20, 20], "DOP853", np.arange(0, 85, 7), rtol=1e-11, atol=1e-9)
    counts = {"week": [f"2020-W{week}" for week in range(10, 22)], "cases": (-np.diff(course.y[0])).round().tolist()}
    result = ensemble.simulate(
        "sir",
        params={"beta": 0.3, "gamma": 0.1, "N": 1e6},
        initial={"I": 20},
        interventions=[{"param": "beta", "start": 42, "factor": 0.4}],
        data={"values": counts},
        observe={"cases": {"model": "infection", "kind": "incidence"}},
    )
    assert result.summary["errors"]["cases"]["points"] == 12
    assert result.summary["errors"]["cases"]["mae"] < 0.5


@pytest.mark.parametrize(
    ("columns", "kind", "options", "warning", "remedy"),
    [
        ({"WEEK": [1, 2, 3]}, "level", {}, "time: [YEAR, WEEK]", {"date_format": "days"}),
        ({"Month": [1, 2, 3]}, "level", {}, "a month lasts one unit", {"date_format": "days"}),
        ({"WeekStarting": ["2020-03-02", "2020-03-09"]}, "cumulative", {}, "dated_by=start", {"dated_by": "end"}),
        ({"date": ["2020-03-01", "2020-04-01"]}, "cumulative", {}, "dated_by=start", {"dated_by": "start"}),
        ({"YEAR": [2022] * 2, "WEEK": [1, 2]}, "level", {"start": "2022-01-01"}, "ISO weeks", {"weeks": "iso"}),
        ({"YEAR": [2014, 2015], "WEEK": [52, 2]}, "level", {}, "ISO weeks", {"weeks": "cdc"}),
        ({"d": [0, 7, 21]}, "incidence", {"dated_by": "start"}, "until the next", {"entry": {"period": 7}}),
    ],
)
def test_doubtful_times_are_warned_of_until_a_key_settles_them(columns, kind, options, warning, remedy):
    assert warning in read(columns, kind, **options)[1]
    assert not read(columns, kind, **options, **remedy)[1]


@pytest.mark.parametrize(
    ("columns", "kind"),
    [
        ({"week_start": ["2020-03-02", "2020-03-09"]}, "level"),
        ({"date": ["2020-03-02", "2020-03-09"]}, "cumulative"),
        ({"symptom_start": ["2020-03-02", "2020-03-03"]}, "cumulative"),
        ({"day_of_year": [1, 2]}, "level"),
    ],
)
def test_plain_times_stay_quiet(columns, kind):
    assert not read(columns, kind)[1]


def test_a_faulty_week_is_named():
    with pytest.raises(InputError, match=r"row 2, column `YEAR \+ WEEK`: '2022-W54' is not a week"):
        read({"YEAR": [2022] * 3, "WEEK": [1, 54, 3]})


def test_cdc_weeks():
    data = {"values": {"epiweek": [201451, 201452, 201453, 201501, 201502], "cases": [1] * 5}, "time": "epiweek"}
    for options in ({}, {"date_format": "%G%V"}, {"weeks": "iso"}):
        with pytest.raises(InputError, match="`weeks` to `cdc`"):
            read_series(data | options, ["cases"])
    series = read_series(data | {"weeks": "cdc"}, ["cases"])
    assert (series.start, series.times.tolist()) == (datetime.date(2014, 12, 14), [0, 7, 14, 21, 28])


@given(st.dates(datetime.date(1900, 1, 8), datetime.date(2090, 1, 1)))
def test_weeks_agree_with_the_calendar(day):
    year, week, weekday = day.isocalendar()
    assert week_start(year, week, "iso").date() == day - datetime.timedelta(weekday - 1)
    wednesday = day + datetime.timedelta(3 - weekday)  # a CDC week belongs to the year of its Wednesday
    number = (wednesday.timetuple().tm_yday + 6) // 7
    assert week_start(wednesday.year, number, "cdc").date() == wednesday - datetime.timedelta(3)


@pytest.mark.parametrize(
    ("onsets", "counted"),
    [
        (["2020-03-14", "2020-03-17", "2020-03-15", "2020-03-14"], [[0, 1, 2], [1, 2, 1], [2, 3, 0], [3, 4, 1]]),
        (["2020-W10", "2020-W12", "2020-W10"], [[0, 7, 2], [7, 14, 0], [14, 21, 1]]),
        ([0.5, 1, 2.25], [[0, 1, 2], [1, 2, 0], [2, 3, 1]]),
    ],
)
def test_a_line_list_is_counted(onsets, counted):
    data = {"values": {"id": range(len(onsets) + 1), "day": [*onsets, "NA"]}, "repeats": "count"}
    observations = Observations.read(data, {"cases": {"model": "infection", "kind": "incidence"}}, SIR)
    column = observations.entries[0].column
    assert np.c_[column.since, column.times, column.values].tolist() == counted
    assert len(observations.warnings) == 1
    assert "1 row(s) have no `day`" in observations.warnings[0]


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({}, "incidence", "If each row is one case, set `repeats: count`"),
        ({"repeats": "count"}, "level", "Set `kind: incidence`"),
        ({"time": ["id", "onset"]}, "level", r"cannot make a date of id, onset. Give \[YEAR, WEEK\]"),
        ({"weeks": "who"}, "level", "`iso` or `cdc`"),
    ],
)
def test_bad_keys(options, kind, message):
    data = {"values": {"id": [1, 2], "onset": ["2020-03-14"] * 2}, **options}
    with pytest.raises(InputError, match=message):
        Observations.read(data, {"cases": {"model": "infection", "kind": kind}}, SIR)
