"""A spreadsheet's errors are never read as empty cells."""

import zipfile

import openpyxl
import pytest

import epistock
from epistock.data.tabular.workbook_reading import Workbook
from epistock.model.errors import InputError
from support import small_case


def with_lead_time(path, cell):
    epistock.init(path)
    book = openpyxl.load_workbook(path)
    column = book["supplies"].max_column + 1
    book["supplies"].cell(1, column, "lead_days")
    book["supplies"].cell(3, column, cell)
    book.save(path)
    return path


@pytest.mark.parametrize(
    ("cell", "fault"), [("#REF!", "#REF!"), ("#N/A", "#N/A.*error"), ("=1+2", "has no value")]
)
def test_an_error_in_an_optional_column_is_refused(tmp_path, cell, fault):
    with pytest.raises(InputError, match=f"sheet 'supplies', row 3, column 'lead_days': .*{fault}"):
        epistock.load(with_lead_time(tmp_path / "case.xlsx", cell))


def test_a_label_may_read_like_an_error(tmp_path):
    case = small_case(hospitals=1).replace(hospitals=["#N/A"])
    for name in ("case", "case.xlsx"):
        epistock.data.write_case(case, tmp_path / name)
        assert epistock.load(tmp_path / name).hospitals == ("#N/A",)


def test_a_formula_that_gave_the_empty_text_is_empty(tmp_path):
    unsaved = with_lead_time(tmp_path / "unsaved.xlsx", '=""')
    with zipfile.ZipFile(unsaved) as source, zipfile.ZipFile(tmp_path / "saved.xlsx", "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(b"><f>", b' t="str"><f>'))
    assert not epistock.load(tmp_path / "saved.xlsx").lead_days.any()


def test_an_error_in_an_open_document(tmp_path):
    content = (
        '<office:document-content><office:body><office:spreadsheet><table:table table:name="a"><table:table-row>'
        '<table:table-cell office:value-type="float" office:value="1"/>'
        '<table:table-cell table:formula="of:=1/0" office:value-type="string" office:string-value="" '
        'calcext:value-type="error"><text:p>#DIV/0!</text:p></table:table-cell>'
        "</table:table-row></table:table></office:spreadsheet></office:body></office:document-content>"
    )
    with zipfile.ZipFile(tmp_path / "a.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", content)
    assert Workbook(tmp_path / "a.ods").sheet("a").cells.tolist() == [[1, "#DIV/0!"]]
