import datetime
import zipfile

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal

from ensemble.errors import InputError
from ensemble.files.tables import rows
from ensemble.files.tables.matrix import read_matrix
from ensemble.files.tables.series import read_series
from ensemble.files.tables.table import read_columns


@pytest.fixture
def saved(tmp_path):
    def saved(content):
        path = tmp_path / "table.csv"
        path.write_text(content, encoding="utf-8")
        return path

    return saved


@pytest.fixture
def workbook(tmp_path):
    def workbook(**sheets):
        book = openpyxl.Workbook()
        for name, content in sheets.items():
            sheet = book.create_sheet(name)
            for row in content:
                sheet.append(row)
        book.save(tmp_path / "table.xlsx")
        return tmp_path / "table.xlsx"

    return workbook


@pytest.mark.parametrize(
    "content", ["β,N\n0.5,1000\n0.25,2e3", ",β,N\n0,0.5,1000\n1,.25,2000", "Draws\n\nβ;N\n0,5;1.000\n0,25;2.000\n"]
)
def test_columns(saved, content):
    columns = read_columns(saved(content), "draws")
    assert {name: values.tolist() for name, values in columns.items()} == {"β": [0.5, 0.25], "N": [1000, 2000]}


def test_long_tables_keep_every_digit(tmp_path):
    draws = np.random.default_rng(0).lognormal(size=(12_345, 2))
    np.savetxt(tmp_path / "draws.csv", draws, delimiter=",", header="a,b", comments="")
    assert_array_equal(np.column_stack(list(read_columns(tmp_path / "draws.csv", "draws").values())), draws)


def test_where_columns_are_not_draws(saved):
    columns = read_columns({"file": saved("phase,a\nwarmup,1\nkept,2"), "where": {"phase": "kept"}}, "draws")
    assert {name: values.tolist() for name, values in columns.items()} == {"a": [2]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0.5,1\n0.2,2", "names the columns"),
        ("a,b\n1,2\n3,", "row 3, column `b`: the cell is empty"),
        ("a,b\n1,nan", "'nan' is not a number"),
        ("a,a\n1,2", "2 columns are named `a`"),
        ("beta\n0,5\n0,6", "`separator`"),
    ],
)
def test_bad_columns(saved, content, message):
    with pytest.raises(InputError, match=message):
        read_columns(saved(content), "draws")


@pytest.mark.parametrize(
    ("content", "row_labels", "column_labels"),
    [
        ("2.5,1\n4,3", None, None),
        ("2,5;1\n4;3", None, None),
        (" 2.5  1\n 4    3 \n", None, None),
        ("a,b\n2.5,1\n4,3", None, ("a", "b")),
        ("a,2.5,1\nb,4,3", ("a", "b"), None),
        ("Contacts\n\n,a,b,\na,2.5,1,\nb,4,3,", ("a", "b"), ("a", "b")),
        ("from,b,a\na,1,2.5\nb,3,4", ("a", "b"), ("a", "b")),
        ("age,0,65\n0,2.5,1\n65,4,3", ("0", "65"), ("0", "65")),
        ('"","V1","V2"\n"1",2.5,1\n"2",4,3', ("1", "2"), ("V1", "V2")),
    ],
)
def test_matrix(saved, content, row_labels, column_labels):
    matrix = read_matrix(saved(content), "contacts")
    assert matrix.values.tolist() == [[2.5, 1], [4, 3]]
    assert (matrix.row_labels, matrix.column_labels) == (row_labels, column_labels)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,2,3\n4,5,6", "square"),
        (",2\n3,4", "square"),
        ("a,b,c\n1,2,3\n4,5,6", "square"),
        (",a,b\na,1,2\nb,3,4\nTotal,4,6", "no totals"),
        ("1,2\n3,x", "row 2, entry 2: 'x'"),
        ("1,2\n3", "row 1 has 2 cells, but row 2 has 1"),
        ("a,1,2\na,3,4", "repeated"),
    ],
)
def test_bad_matrix(saved, content, message):
    with pytest.raises(InputError, match=message):
        read_matrix(saved(content), "contacts")


def test_workbook(workbook):
    days = [[datetime.datetime(2020, 2, 1, 18), 1.234], [], [datetime.date(2020, 2, 3)]]
    series = read_series(workbook(About=[["Notes"]], Cases=[["Report"], [], ["date", "cases"], *days]), ["cases"])
    assert series.labels == ("2020-02-01", "2020-02-03")
    assert_array_equal(series.values["cases"], [1.234, np.nan])


def test_several_sheets_need_a_choice(workbook):
    path = workbook(Home=[[1]], Work=[[2]])
    with pytest.raises(InputError, match=r"Home, Work.*`sheet`"):
        read_matrix(path, "contacts")
    assert read_matrix({"file": path, "sheet": "Work"}, "contacts").values.tolist() == [[2]]


def test_an_uncalculated_formula_is_not_a_gap(workbook):
    with pytest.raises(InputError, match=r"row 3.*'=B2\+1' has no saved value"):
        read_series(workbook(Cases=[["day", "cases"], [0, 1], [1, "=B2+1"]]), ["cases"])


@pytest.mark.parametrize("limit", ["MAX_FILE_BYTES", "MAX_UNZIPPED_BYTES", "MAX_SHEET_CELLS"])
def test_size_limits(workbook, monkeypatch, limit):
    monkeypatch.setattr(rows, limit, 3)
    with pytest.raises(InputError, match=r"the limit is|more than 3 cells"):
        read_matrix(workbook(Home=[[1, 2], [3, 4]]), "contacts")


@pytest.mark.parametrize("content", [[[1] * 5] * 4, [["a"] * 5, [1], [1], [1]]], ids=["dense", "sparse"])
def test_a_sheet_past_the_limit_is_refused_before_its_cells_are_parsed(workbook, monkeypatch, content):
    path = workbook(Large=content, Small=[[2]])
    monkeypatch.setattr(rows, "MAX_SHEET_CELLS", 20)
    assert len(list(rows.read_rows({"file": path, "sheet": "Large"}, "data").rows)) == 4
    monkeypatch.setattr(rows, "MAX_SHEET_CELLS", 19)
    assert read_matrix({"file": path, "sheet": "Small"}, "contacts").values.tolist() == [[2]]
    monkeypatch.delattr(rows, "_sheet_rows")
    with pytest.raises(InputError, match="more than 19 cells"):
        read_matrix({"file": path, "sheet": "Large"}, "contacts")


def test_headings_name_values_in_any_letter_case(saved):
    known = ["beta", "gamma", "I", "lambda", "Lambda", "μ"]
    columns = read_columns(saved("BETA,Gamma,i,LAMBDA,Lambda,\N{MICRO SIGN}\n1,2,3,4,5,6"), "draws", known)
    assert list(columns) == ["beta", "gamma", "i", "LAMBDA", "Lambda", "μ"]
    with pytest.raises(InputError, match="two columns are named `beta`"):
        read_columns(saved("BETA,beta\n1,2"), "draws", known)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_entities_are_refused(workbook, encoding):
    path = workbook(Home=[[1]])
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("xl/extra.xml", '<!DOCTYPE a [<!ENTITY b SYSTEM "other.txt">]><a>&b;</a>'.encode(encoding))
    with pytest.raises(InputError, match="XML entities"):
        read_matrix(path, "contacts")


def test_unreadable_files(workbook, tmp_path):
    path = workbook(Home=[[1]])
    path.write_bytes(path.read_bytes()[:200])
    for spec, message in {path: "not a readable xlsx", tmp_path: "not a file", tmp_path / "no": "cannot be"}.items():
        with pytest.raises(InputError, match=message):
            read_columns(spec, "draws")
