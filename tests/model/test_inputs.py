import datetime

import pytest

from ensemble import InputError
from ensemble.model import inputs
from ensemble.model.expressions.tree import Name, Number, evaluate
from ensemble.model.inputs import Input, dated_from, read_inputs

DOSES = "date;first;second\n30.12.2020;1,5;\n31.12.2020;2;\n01.01.2021;4;1\n"


def read(spec, start=None):
    (found,) = read_inputs(dated_from({"x": spec}, start), ["low"], ["S"])
    return found


@pytest.fixture
def file(tmp_path):
    def file(text):
        (path := tmp_path / "table.csv").write_text(text)
        return str(path)

    return file


def test_lists_give_a_value_that_can_be_a_key():
    found = read({"times": [0, "365/2", 2000], "values": [1, "1/4", "low"]})
    assert {found} == {Input("x", (0, 182.5, 2000), (Number(1), Number(0.25), Name("low")), "linear")}


def test_a_column_of_a_file(file):
    found = read({"file": file(DOSES), "time": "date", "start": "2021-01-01", "column": "first", "between": "step"})
    assert found == Input("x", (-2, -1, 0), (Number(1.5), Number(2), Number(4)), "step")
    assert (found.start, found.warnings) == (datetime.date(2021, 1, 1), ())


def test_dates_count_from_their_own_start_or_the_studys_or_the_first():
    spec, start = {"times": ["2020-03-01", "2020-03-31"], "values": [1, "low"]}, datetime.date(2020, 2, 29)
    assert read(spec).times == (0, 30)
    assert read(spec, start=start).times == (1, 31)
    assert read(spec | {"start": "2020-03-02"}, start=start).times == (-1, 29)
    assert read({"times": [3], "values": [1]}, start=start).times == (3,)
    with pytest.raises(InputError, match="a on 2020-03-01, b on 2020-04-01"):
        read_inputs({"a": spec, "b": {"times": ["2020-04-01"], "values": [1]}}, ["low"])


def test_ten_years_of_days_newest_first(file):
    days = [datetime.date(2010, 1, 1) + datetime.timedelta(day) for day in range(3653)]
    found = read(file("date,x\n" + "".join(f"{day:%d/%m/%Y},{day.month}\n" for day in reversed(days))))
    assert found.times == tuple(range(3653))
    assert [evaluate(value, {}) for value in found.values] == [day.month for day in days]


@pytest.mark.parametrize(
    ("days", "warned"), [([1, 2, 3, 4, 5, 8], True), ([1, 2, 3, 4, 5], False), ([1, 2, 9, 30], False)]
)
def test_a_hole_in_regular_dates(file, days, warned):
    found = read(file("date,x\n" + "".join(f"2020-03-{day:02},1\n" for day in days)))
    assert ["missing after 2020-03-05" in warning for warning in found.warnings] == [True] * warned


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({"times": [0, 2, 1], "values": [1, 2, 3]}, "times: 1 follows 2.*Sort"),
        ({"times": [0, 1, 1], "values": [1, 2, 3]}, "times: 1 follows 1.*between: step"),
        ({"times": ["2020-03-02", "2020-03-01"], "values": [1, 2]}, "2020-03-01 follows 2020-03-02"),
        ({"times": ["2020-03-02", "2020-03-02"], "values": [1, 2]}, "2020-03-02 follows 2020-03-02"),
        ({"times": [0, 1], "values": [1]}, "2 times and 1 values"),
        ({"times": [], "values": []}, "0 times"),
        ({"times": [0, 1], "values": [1, None]}, r"values\.1: is empty"),
        ({"times": [0, "low"], "values": [1, 2]}, r"times\.1: unknown name"),
        ({"times": [0], "values": ["S"]}, r"values\.0: unknown name `S`"),
        ({"times": [0], "values": ["1/0"]}, "finite"),
        ({"times": [0], "values": [1], "between": "cubic"}, "linear, step"),
        ({"times": range(6), "values": range(6)}, "limit of 5"),
        ({"values": [1]}, "times must be given"),
        ({"file": "x.csv", "times": [0]}, "unknown key `times`"),
        ([1, 2], "pairs"),
        ("day,x\n0,1\n1,\n2,3", "no value for 1. Fill in"),
        ("day,x\n0,1\n2,2\n1,3\n3,4", "row 4.*1 follows 2"),
        ("day,x\n0,1\n0,2", "both for 0"),
        ("day,y\n0,1", "unknown column `x`"),
        ("day,x\n" + "1,1\n" * 6, "limit of 5 rows"),
    ],
)
def test_bad_input(spec, message, file, monkeypatch):
    monkeypatch.setattr(inputs, "MAX_ROWS", 5)
    with pytest.raises(InputError, match=rf"^inputs\.x.*{message}"):
        read(file(spec) if isinstance(spec, str) else spec)


@pytest.mark.parametrize("name", ["t", "low", "S"])
def test_a_name_that_is_taken(name):
    with pytest.raises(InputError, match="already has that name"):
        read_inputs({name: {"times": [0], "values": [1]}}, ["low"], ["S"])
