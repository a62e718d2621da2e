import csv
import datetime
import io
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from ensemble.errors import InputError
from ensemble.files.tables.series import read_series

REAL = Path(__file__).parents[4] / "shared" / "data"
needs_real_files = pytest.mark.skipif(not REAL.is_dir(), reason="the published case files are not in ../shared/data")
WIDE = "Province,Country,Lat,1/31/20,2/1/20\nHubei,China,30.9,5,7\nAnhui,China,31.8,1,2\n,Italy,43.0,0,3\n"


@pytest.fixture
def read(tmp_path):
    def read(content, columns=("cases",), **options):
        path = tmp_path / "cases.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_series({"file": str(path), **options}, columns)

    return read


def inline(times, cases=None, **options):
    return read_series({"values": {"date": times, "cases": cases or [1] * len(times)}, **options}, ["cases"])


@pytest.mark.parametrize(
    "content",
    [
        "date,cases\n2020-03-12,3\n2020-03-14,1234.5",
        "date,cases\r2020-03-14,1234.5\r2020-03-12,3\r",
        'Cases, by day\nYear,2020\n\nCases , Date,\n3, 2020-03-12,\n,,\n"1,234.5",2020-03-14,\n',
        "sep=;\r\ndate;cases\r\n12.03.2020;3\r\n14.03.2020;1.234,5\r\n",
        "When|What|What\ndate|cases|deaths\n3/12/20|3|\n3/14/20|1\u00a0234,5|x\n",
        "date,cases,note\n2020-03-12,3,late; revised\n2020-03-14,1234.5,a; b\n",
        "Cases, by day\nFinal, revised\ndate;cases\nThu 12/03/2020;3,0\nSat 14/03/2020;1234,5\n",
        "date,2020-03-12,2020-03-14\ncases,3,1234.5\ndeaths,0,1\n",
        "date,cases\n#date,#affected +infected\n2020-03-12,3\n2020-03-14,1234.5\n",
        "date;cases\n12/03/2020 14.00;3\n14/03/2020 9.30.15;1234,5\n",
        "date,cases\n12 mars 2020 14h00,3\n14.03.2020 14.00 Uhr,1234.5\n",
        '"","Country","X3.12.20","X3.14.20"\n"1","Italy",3,1234.5\n',
        "what,X2020.03.12,X2020.03.14\ncases,3,1234.5\n",
        "date cases\n20200312   3\n20200314   1.2345e3\n",
        "date\tcases\n2020-03-12\t3\n2020-03-14\t1'234.5\n".encode("utf-16"),
        "date\tcases\n2020-03-12\t3\n2020-03-14\t1234.5\n".encode("utf-16-be"),
    ],
)
def test_layouts(read, content):
    series = read(content)
    assert series.start == datetime.date(2020, 3, 12)
    assert series.times.tolist() == [0, 2]
    assert series.values["cases"].tolist() == [3, 1234.5]
    assert series.warnings == ()


@pytest.mark.parametrize(
    "spelling",
    [
        datetime.date(2020, 3, 5),
        20200305,
        "2020/3/5",
        "2020-03-05T23:30:00-05:00",
        "2020-03-05 6:00 PM",
        "2020年3月5日",
        "2020-W10-4",
        "2020 Mar 05",
        "05-Mar-20",
        "05MAR2020",
        "Thursday, March 5th, 2020",
        "5. März 2020",
        "5 Maret 2020",
        "5 de marzo de 2020",
        "Thu 5 Mar 20",
        "Mar 5 2020",
        "Donnerstag, 5. März 2020",
        "Kamis, 5 Maret 2020",
        "quinta-feira, 5 de março de 2020",
        "Do. 2020-03-05",
        "2020-03-05 10:00 CET",
        "05MAR2020:00:00:00",
    ],
)
def test_date_spellings(spelling):
    assert inline([spelling]).labels == ("2020-03-05",)


@pytest.mark.parametrize(
    ("times", "message", "remedy", "first"),
    [
        (["01/02/2020", "02/02/2020"], "row 1.*'01/02/2020'.*`dayfirst`", {"dayfirst": False}, "2020-01-02"),
        (["20-03-11", "20-03-12"], "'20-03-11'.*`date_format`", {"date_format": "%y-%m-%d"}, "2020-03-11"),
        (["20-Mar-01", "20-Mar-02"], '"%y-%b-%d" for 1 March 2020', {"date_format": "%y-%b-%d"}, "2020-03-01"),
        ([202010, 202011], '"%Y%m" for 1 October 2020, or "%G%V"', {"date_format": "%G%V"}, "2020-03-02"),
        ([200316, 200317], '"%y%m%d" for 16 March 2020', {"date_format": "%y%m%d"}, "2020-03-16"),
        ([1032020, 16032020], '"%d%m%Y" for 1 March 2020', {"date_format": "%d%m%Y"}, "2020-03-01"),
        (["2020-12", "2020-13"], '"%G-%V" for 16 March 2020', {"date_format": "%G-%V"}, "2020-03-16"),
        (["30.3", "31.3", "1.4"], "a day and a month", {"date_format": "days"}, "1.4"),
        ([43901, 43902], "'43901'.*`excel`", {"date_format": "excel"}, "2020-03-11"),
        (["22.01", "23.01"], "a day and a month", {"date_format": "days"}, "22.01"),
        ([1, 1], "rows 1 and 2 are both for 1.*`repeats`", {"repeats": "last"}, "1"),
    ],
)
def test_doubtful_times_name_the_key_that_settles_them(times, message, remedy, first):
    with pytest.raises(InputError, match=message):
        inline(times)
    assert inline(times, **remedy).labels[0] == first


@pytest.mark.parametrize(("cell", "point", "comma"), [("1.234", 1.234, 1234), ("1,234", 1234, 1.234)])
def test_doubtful_numbers_need_a_key_or_evidence(cell, point, comma):
    with pytest.raises(InputError, match=f"row 2, column `cases`: '{cell}'.*`decimal`"):
        inline([0, 1], ["7", cell])
    for mark, value in {".": point, ",": comma}.items():
        assert inline([0], [cell], decimal=mark).values["cases"][0] == value
        assert inline([0, 1], [cell, f"0{mark}5"]).values["cases"][0] == value


def test_start_and_until():
    stamps = ["2020-03-27T18:00", "2020-03-29T17:00", "2020-03-30T17:00", "2020-03-31T17:00"]
    series = inline(stamps, [1, None, 3, "bad"], start=datetime.date(2020, 3, 28), until="30 March 2020")
    assert series.times.tolist() == [-1, 1, 2]
    assert_array_equal(series.values["cases"], [1, np.nan, 3])


def test_day_numbers():
    series = inline([1, 2.5, 9], start="2", until=3)
    assert (series.times.tolist(), series.labels, series.start) == ([-1, 0.5], ("1", "2.5"), None)
    assert inline([1, 2, 9], start="2020-01-01", until="2020-01-03").times.tolist() == [1, 2]


@pytest.mark.parametrize(("repeats", "expected"), [("sum", [3, np.nan]), ("first", [1, 4]), ("last", [2, np.nan])])
def test_repeats(repeats, expected):
    stamps = ["2020-03-01 18:00", "2020-03-01 09:00", "2020-03-02", "2020-03-02"]
    assert_array_equal(inline(stamps, [2, 1, 4, None], repeats=repeats).values["cases"], expected)


@pytest.mark.parametrize(
    ("region", "page"), [("Kärnten", "cp1252"), ("Łódź", "cp1250"), ("Омск", "cp1251"), ("湖北", "gbk")]
)
def test_code_page_is_the_one_that_spells_the_names(read, region, page):
    series = read(f"day;region;cases\n0;{region};3\n0;Wien;4\n".encode(page), where={"region": region})
    assert series.values["cases"].tolist() == [3]
    assert "`encoding`" in series.warnings[0]


def test_mixed_encodings_do_not_lose_rows(read):
    with pytest.raises(InputError, match="row 3: this is not utf-8"):
        read("day,r,cases\n0,Kärnten,1\n".encode() + "1,Kärnten,2\n".encode("cp1252"), where={"r": "Kärnten"})


def test_totals_are_left_out_with_a_warning(read):
    series = read("day,cases\n0,1\n1,2\nTotal,3\nSource: WHO 2020\n")
    assert series.values["cases"].tolist() == [1, 2]
    assert "row 4: 'Total 3'" in " ".join(series.warnings)


@pytest.mark.parametrize(
    "note", ["Data as of 3 March 2020,", "* COVID-19 cases are provisional,", "Data as of March 3, 2020"]
)
def test_notes_may_have_digits(read, note):
    series = read(f"date,cases\n2020-03-01,1\n2020-03-02,2\n{note}\n")
    assert series.values["cases"].tolist() == [1, 2]
    assert "row 4" in series.warnings[0]


@pytest.mark.parametrize(
    ("times", "options", "labels"),
    [
        (["12/31/68", "1/1/69"], {}, ("1968-12-31", "1969-01-01")),
        (["9/28/18", "9/29/18"], {"start": "1918-09-27", "until": "9/28/18"}, ("1918-09-28",)),
        (["28-Sep-18"], {"start": "1918-09-27"}, ("1918-09-28",)),
        (["180928"], {"start": "1918-09-27", "date_format": "%y%m%d"}, ("1918-09-28",)),
        (["2020-10", "2020-11"], {"date_format": "%Y-%W"}, ("2020-03-09", "2020-03-16")),
        (["2019-52", "2020-01"], {"date_format": "%Y-%U"}, ("2019-12-29", "2020-01-05")),
        (["2020-01"], {"date_format": "%Y-%V"}, ("2019-12-30",)),
        (["2019-12", "2020-01"], {}, ("2019-12-01", "2020-01-01")),
    ],
)
def test_dates_without_a_century_or_a_day(times, options, labels):
    series = inline(times, **options)
    assert (series.labels, series.warnings) == (labels, ())


@pytest.mark.parametrize("start", ["01/03/2020", "2020-03-01", "1 March 2020"])
def test_start_may_follow_the_date_format(start):
    assert inline(["13/03/2020"], start=start, date_format="%d/%m/%Y").times.tolist() == [12]


def test_a_column_for_each_date(read):
    assert read(WIDE, time="date", where={"Province": None}).values["cases"].tolist() == [0, 3]
    series = read(WIDE, ["China", "Italy"], repeats="sum")
    assert series.labels == ("2020-01-31", "2020-02-01")
    assert {name: values.tolist() for name, values in series.values.items()} == {"China": [6, 9], "Italy": [0, 3]}


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("day,case\n0,1", {}, "unknown column `cases`.*Known: day, case"),
        ("day,cases,cases\n0,1,2", {}, "2 columns are named `cases`"),
        ("day,cases\n\n0,1\n1,<5", {}, "row 4, column `cases`: '<5' is not a number"),
        ("day,cases\n0,inf", {}, "'inf' is not a number"),
        ("day;cases\n0;0.5\n1;1,5", {}, "row 3.*'1,5'.*`decimal`"),
        ("day,cases\n0,1\n1,1,234", {}, "row 3: 3 cells under a header of 2"),
        ('day,cases,note\n0,1,"open\n1,2,x', {}, "row 2.*quotation marks"),
        ("day,cases\n0,\n1,NA", {}, "`cases` has no numbers"),
        ("day,cases\n0,1\n,2\n2,3", {}, "row 3, column `day`: the cell is empty"),
        ("date,cases\n30/04/20,1\n31/04/20,2", {}, "row 3.*'31/04/20'"),
        ("date,cases\n13/01/2020,1\n01/14/2020,2", {}, "row 3.*order of the other dates"),
        ("date,cases\nMarch 2020,1", {}, "'March 2020' is not a date"),
        ("date,cases\n1/3,1", {"date_format": "%d/%m"}, "with a year"),
        ("onset,report,cases\n2020-01-01,2020-01-02,1", {}, "set `time`"),
        ("date,cases\n2020-01-01,1", {"start": 3}, "data.start: the table has dates"),
        ("date,cases\n2020-01-01,1", {"start": "2021-01-01"}, "runs from 2020-01-01"),
        ("day,r,cases\n0,Wien,1", {"where": {"r": ["Wien", "Wein"]}}, "`Wein`. Did you mean `Wien`"),
        ("day,r,cases\n0,Wien,1\n0,Tirol,1", {}, "such as {r: Wien}"),
        ("day,cases\n0,1", {"untill": 3}, "Did you mean `until`"),
        ("day,cases\n0,1", {"repeats": "mean"}, "data.repeats: expected"),
        ("day,cases\n0,1", {"encoding": "klingon"}, "`encoding`"),
        ("day,cases\n0,10", {"encoding": "utf-16"}, "`encoding`"),
        ("day,cases\n", {}, "no rows"),
        ("", {}, "is empty"),
        (WIDE, {"repeats": "sum"}, "unknown row `cases`"),
        (WIDE, {"where": {"Country": "China"}}, "rows 2 and 3 both give `cases`"),
        ("region,1,2,3\ncases,4,5,9", {}, "`date_format: days`"),
        ("date,cases\n2020-03-01,1\n2020-04,2", {}, "row 3.*'2020-04' is not a date"),
        ("date,cases\n1 March 2020,1\n2 Marhc 2020,2", {}, "row 3.*'2 Marhc 2020' is not a date"),
        ("r,1/30/20,1/31/20,1/32/20\nx,1,2,3", {}, "'1/32/20' is not a date"),
    ],
)
def test_bad_input(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


@settings(derandomize=True, max_examples=100, deadline=None, database=None)
@given(
    counts=st.dictionaries(
        st.dates(datetime.date(2019, 1, 1), datetime.date(2021, 1, 1)), st.integers(0, 10**7), min_size=1, max_size=6
    ),
    pattern=st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%y %H:%M", "%b %d, %Y"]),
    thousands=st.sampled_from(["", ",", ".", " "]),
    separator=st.sampled_from(",;\t"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_a_file_is_read_rightly_or_asks(tmp_path_factory, counts, pattern, thousands, separator, encoding):
    content = io.StringIO()
    rows = [(day.strftime(pattern), f"{count:,}".replace(",", thousands)) for day, count in counts.items()]
    csv.writer(content, delimiter=separator).writerows([("date", "cases"), *rows])
    path = tmp_path_factory.getbasetemp() / "generated.csv"
    path.write_bytes(content.getvalue().encode(encoding))
    try:
        series = read_series(path, ["cases"])
    except InputError as error:
        assert "could be" in str(error)
    else:
        expected = [(day.isoformat(), count) for day, count in sorted(counts.items())]
        assert list(zip(series.labels, series.values["cases"], strict=True)) == expected


@needs_real_files
@pytest.mark.parametrize(
    ("file", "column", "where", "rows", "date", "value"),
    [
        ("flu1978_outbreaks", "in_bed", {}, 14, "1978-01-27", 298),
        ("surabaya_2020", "pos_total", {}, 137, "2020-08-01", 8756),
        ("gresik_2020", "odr", {}, 137, "2020-03-21", 553),
        ("dpc-covid19-ita-andamento-nazionale", "totale_casi", {}, 1781, "2025-01-08", 26964654),
        ("austria_CovidFaelle_Timeline", "SiebenTageInzidenzFaelle", {"BundeslandID": 10}, 277, "2020-11-28", 349.183),
        ("austria_CovidFaelle_Timeline", "AnzahlFaelle", {"Bundesland": "Österreich"}, 277, "2020-11-28", 3478),
        ("jhu_confirmed_global", "cases", {"Country/Region": "Korea, South"}, None, "2020-02-01", 12),
        ("jhu_confirmed_global", "Hubei", {}, None, "2020-01-24", 549),
    ],
)
def test_published_files(file, column, where, rows, date, value):
    series = read_series({"file": REAL / f"{file}.csv", "where": where}, [column])
    assert_array_equal(series.times, np.arange(rows or len(series.times)))
    assert series.values[column][series.labels.index(date)] == value
    assert series.warnings == ()


@pytest.mark.parametrize(
    ("content", "is_split"),
    [
        ("date,cases,notes\n2020-03-12,950,\n2020-03-13,1,200,\n", True),
        ("date,cases,\n2020-03-12,950,\n2020-03-13,1,200\n", True),
        ("date,cases,tests\n2020-03-12,2,950,\n2020-03-13,1,200,\n", False),
        ('date,cases,notes\n2020-03-12,950,\n2020-03-13,"1,200",,\n', False),
    ],
)
def test_a_thousands_comma_that_spills_into_an_empty_column_is_named(read, content, is_split):
    warnings = " ".join(read(content, decimal=".").warnings)
    assert ("row 3: `1,200` is read as two cells" in warnings) == is_split
