"""Workbooks and DataFrames, in and out."""

import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from epistock import data
from epistock.data.tabular import limits, workbook_writing
from epistock.model.errors import InputError


@pytest.fixture
def book(editable):
    """The Wuhan case as a spreadsheet user would type it."""
    book = openpyxl.Workbook()
    for file in editable.folder.glob("*.csv"):
        sheet = book.create_sheet(file.stem.replace("_", " ").title())
        sheet.append([f"Table of {file.stem}"])
        for row in editable.rows(file.stem):
            sheet.append([float(cell) if cell[0].isdigit() else cell for cell in row])
    return book


@pytest.fixture
def load(book, tmp_path):
    def save_and_load():
        book.save(tmp_path / "case.xlsx")
        return data.load_case(tmp_path / "case.xlsx")

    return save_and_load


def test_a_typed_workbook(load, original, assert_same_case):
    assert_same_case(load(), original)


def test_cells_keep_their_types(book, load):
    for title in ("Patients", "Prices"):
        for t in range(14):
            book[title].cell(2, t + 2, datetime.datetime(2020, 2, 10 + t))
    for title in ("Hospitals", "Patients", "Reserve Prices", "Penalties", "Capacities"):
        book[title]["A3"] = 7
        book[title]["A3"].number_format = "000"
    book["Patients"]["B3"] = 1.234
    book["Patients"]["C3"] = " 12,5 "
    case = load()
    assert (case.days[0], case.hospitals[0]) == ("2020-02-10", "007")
    assert list(case.patients[0, :2]) == [1.234, 12.5]


@pytest.mark.parametrize(
    ("value", "fault"),
    [
        ("=1+1", "a formula counts only once"),
        (True, "'TRUE' is not"),
        (datetime.date(2020, 5, 1), "'2020-05-01' is not"),
    ],
)
def test_cells_that_are_no_numbers(book, load, value, fault):
    book["Prices"]["B3"] = value
    with pytest.raises(InputError, match=f"sheet 'Prices', row 3, column 'D1': .*{fault}"):
        load()


def test_a_misspelt_sheet(book, load):
    book.copy_worksheet(book["Prices"]).title = "purchase limit"
    with pytest.raises(InputError, match="'purchase limit' looks like the table purchase_limits"):
        load()


def test_a_wrong_recorded_size_does_not_cut_the_table(tmp_path, original):
    original.table("capacities").to_excel(tmp_path / "a.xlsx")
    with zipfile.ZipFile(tmp_path / "a.xlsx") as source, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as target:
        assert b'ref="A1:H8"' in source.read("xl/worksheets/sheet1.xml")
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(b'ref="A1:H8"', b'ref="A1:B2"'))
    assert (data.read_plan(tmp_path / "b.xlsx", original) == original.capacities).all()


def test_damaged_and_oversized_workbooks(load, tmp_path, monkeypatch):
    load()
    path = tmp_path / "case.xlsx"
    monkeypatch.setattr(limits, "MAX_BYTES", path.stat().st_size)
    with pytest.raises(InputError, match="unpacked"):
        data.load_case(path)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(InputError, match=r"not a readable \.xlsx workbook"):
        data.load_case(path)


def test_long_tables_go_on_in_further_sheets(tmp_path, monkeypatch):
    monkeypatch.setattr(workbook_writing, "EXCEL_ROWS", 4)
    data.write_workbook({"deliveries": pd.DataFrame({"x": range(7)})}, tmp_path / "r.xlsx")
    sheets = pd.read_excel(tmp_path / "r.xlsx", sheet_name=None)
    assert {title: list(sheet.x) for title, sheet in sheets.items()} == {
        "deliveries": [0, 1, 2],
        "deliveries 2": [3, 4, 5],
        "deliveries 3": [6],
    }


def test_text_that_a_workbook_cannot_hold(tmp_path):
    with pytest.raises(InputError, match="control character"):
        data.write_workbook({"t": pd.DataFrame({"x": ["fine", "bell\a"]})}, tmp_path / "r.xlsx")
    assert not list(tmp_path.iterdir())


def test_dataframes_as_pandas_reads_them(editable, original, assert_same_case):
    for index in (None, 0):
        tables = {file.stem: pd.read_csv(file, index_col=index) for file in editable.folder.glob("*.csv")}
        assert_same_case(data.case_from_tables(tables), original)


def test_dataframes_get_the_same_checks(original):
    tables = data.case_to_tables(original)
    tables["patients"].loc["H2", "D3"] = np.nan
    tables["penalty_weight"] = tables["prices"]
    tables["penalties"] = original.penalties
    with pytest.raises(InputError) as caught:
        data.case_from_tables(tables)
    assert "patients, row 2, column 'D3': the cell is empty" in str(caught.value)
    assert "looks like the table penalty_weights" in str(caught.value)
    assert "penalties: give a pandas DataFrame" in str(caught.value)
