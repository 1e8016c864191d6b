"""What people add to their tables, and the ways in which they count time."""

import datetime
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from epistock import data
from epistock.model.errors import InputError


def with_totals(rows, label="Total"):
    return [*rows, [label, *np.array([row[1:] for row in rows[1:]], int).sum(axis=0)]]


def turned(rows):
    return [list(row) for row in zip(*rows, strict=True)]


def long(rows):
    return [[row[0], day, cell] for row in rows[1:] for day, cell in zip(rows[0][1:], row[1:], strict=True)]


ADDITIONS = {
    "totals row": with_totals,
    "totals in another language": lambda rows: with_totals(rows, "Kaikki sairaalat"),
    "totals both ways": lambda rows: turned(with_totals(turned(with_totals(rows)), "Somme")),
    "totals in a long table": lambda rows: [["hospital", "day", "n"], *long(with_totals(rows, "Wuhan"))],
    "totals not yet computed": lambda rows: [*rows, ["Totale"]],
    "footnote": lambda rows: [*rows, ["Die letzten beiden Tage sind vorläufig."]],
    "footnotes set apart": lambda rows: [*rows, [], ["暂定"], ["Fonte", "ministero"]],
    "own columns": lambda rows: (
        [[*rows[0][:1], "beds", *rows[0][1:], "district"]]
        + [[row[0], 900, *row[1:], "North"] for row in rows[1:]]
    ),
    "own columns in a long table": lambda rows: (
        [["hospital", "day", "patients", "beds", "by"]] + [[*row, 900, "Li"] for row in long(rows)]
    ),
}


@pytest.mark.parametrize("addition", ADDITIONS)
def test_additions_are_skipped_with_a_notice(editable, original, assert_same_case, caplog, addition):
    editable.save("patients", ADDITIONS[addition](editable.rows("patients")))
    assert_same_case(editable.load(), original)
    assert "skipped" in caplog.text


def test_own_columns_and_totals_in_the_list_of_hospitals(editable, original, assert_same_case, caplog):
    header, *rows = editable.rows("hospitals")
    editable.save("hospitals", [[*header, "beds"], *([*row, 900] for row in rows), ["Gesamt", "", 350, ""]])
    assert_same_case(editable.load(), original)
    assert "skipped 'beds'" in caplog.text


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (lambda rows: [*rows, ["Total", *[1] * 14]], "'Total' looks like a total"),
        (lambda rows: [*rows, ["H8"]], "unknown hospital 'H8'"),
        (lambda rows: [rows[0], ["unit", *["persons"] * 14], *rows[1:]], "unknown hospital 'unit'"),
        (
            lambda rows: [*rows[:-1], ["H7"]],
            "row 8, column 'D1': the cell is empty.* 13 more cells of this row",
        ),
        (lambda rows: [rows[0], *([*row[:-1], "?"] for row in rows[1:])], "6 more cells of this column"),
        (lambda rows: [["hospital", *"abcdefghijklmn"], *rows[1:]], "'a' is not a day, nor are 'b'"),
    ],
)
def test_one_cause_gives_one_message(editable, change, fault):
    editable.save("patients", change(editable.rows("patients")))
    with pytest.raises(InputError, match=fault) as caught:
        editable.load()
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("form", "step"),
    [
        ("%Y-%m-%dT18:00:00", 1),
        ("%Y-%m-%d %H:%M:%S.250+01:00", 1),
        ("%m/%d/%Y 6:30 PM", 1),
        ("%Y-%m-%d", 7),
        ("%d/%m/%Y", 7),
        ("%G-W%V", 7),
        ("%d.%m.%Y", 14),
    ],
)
def test_times_of_day_and_longer_periods(editable, original, form, step):
    dates = [datetime.datetime(2020, 12, 7, 9) + datetime.timedelta(step * t) for t in range(14)]
    header, *rows = editable.rows("patients")
    editable.save(
        "patients", [row[::-1] for row in [[header[0], *(f"{date:{form}}" for date in dates)], *rows]]
    )
    editable.save("prices", [["supply", *(date.date() for date in dates)], *editable.rows("prices")[1:]])
    case = editable.load()
    assert case.period_days == step
    assert (case.patients == original.patients).all()
    assert (case.prices == original.prices).all()


def test_a_missing_week_is_a_gap(editable):
    editable.rename(
        {f"D{t}": datetime.date(2020, 1, 1) + datetime.timedelta(7 * (t + t // 14)) for t in range(1, 15)}
    )
    assert "days are missing between '2020-04-01' and '2020-04-15'" in editable.error()


def test_months_in_another_language(editable):
    editable.rename(
        {f"D{t}": f"{t + 24}. März 2020" if t < 8 else f"{t - 7} avril 2020" for t in range(1, 15)}
    )
    assert editable.load().days[6:8] == ("31. März 2020", "1 avril 2020")


def test_merged_cells_as_pandas_writes_them(tmp_path, original):
    tables = {("mild", 0.75): original.table("patients"), ("severe", 0.25): 2 * original.table("patients")}
    pd.concat(tables, names=["scenario", "probability"]).to_excel(tmp_path / "s.xlsx")
    assert openpyxl.load_workbook(tmp_path / "s.xlsx").active.merged_cells.ranges
    found = data.read_scenarios(tmp_path / "s.xlsx", original)
    assert (found.names, found.probability.tolist()) == (("mild", "severe"), [0.75, 0.25])
    assert (found.patients[1] == 2 * original.patients).all()


def test_an_open_document_workbook(editable, original, assert_same_case, tmp_path):
    def cell(text):
        kind = f'"float" office:value="{text}"' if text[0].isdigit() else '"string"'
        return f"<table:table-cell office:value-type={kind}><text:p>{text}</text:p></table:table-cell>"

    def sheet(name):
        rows = (
            f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in editable.rows(name)
        )
        return f'<table:table table:name="{name}">{"".join(rows)}</table:table>'

    sheets = "".join(sheet(file.stem) for file in editable.folder.glob("*.csv"))
    with zipfile.ZipFile(tmp_path / "case.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f"<office:spreadsheet>{sheets}</office:spreadsheet>")
    assert_same_case(data.load_case(tmp_path / "case.ods"), original)


def test_an_old_excel_workbook():
    case = data.load_case(Path(__file__).with_name("smallest.xls"))
    assert case.days == ("2020-02-28", "2020-02-29")
    assert (case.patients.tolist(), case.demand_per_patient.tolist()) == ([[10, 20]], [1.5])


def test_a_stray_cell_far_from_the_table(tmp_path, original):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(tmp_path / "plan.xlsx")
    with pytest.raises(InputError, match="stray cells"):
        data.read_plan(tmp_path / "plan.xlsx", original)
