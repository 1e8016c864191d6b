"""Every fault is refused, with its place and its mend."""

import os

import pytest

from epistock import data
from epistock.data.tabular import limits
from epistock.data.tabular.sources import USUAL
from epistock.model.errors import InputError
from epistock.model.medical.scenarios import Scenarios


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("", "the cell is empty"),
        ("-5", "'-5' is negative"),
        ("inf", "'inf' is too large"),
        ("1e999", "'1e999' is too large"),
        *(
            (text, f"'{text}' is not a number")
            for text in (
                "n/a",
                "nan",
                "#DIV/0!",
                "1_000",
                "1,23,4",
                "12 34",
                "5%",
                "1/2",
                "10²",
                "-",
                "1e",
                "1.2.3",
            )
        ),
    ],
)
def test_bad_cells(editable, text, fault):
    editable.set("patients", 3, 5, text)
    assert f"patients.csv, row 3, column 'D4': {fault}" in editable.error()


def test_all_faults_are_listed_at_once(editable):
    editable.set("hospitals", 2, 3, "far")
    editable.set("supplies", 3, 2, "reuseable")
    editable.set("patients", 2, 2, "")
    editable.set("patients", 8, 15, "x")
    editable.set("penalties", 4, 1, "H33")
    editable.path("prices").unlink()
    message = editable.error()
    for part in (
        "6 problems",
        "hospitals.csv, row 2, column 'distance_km'",
        "supplies.csv, row 3, column 'kind': unknown kind 'reuseable'. Did you mean 'reusable'?",
        "patients.csv, row 2, column 'D1'",
        "patients.csv, row 8, column 'D14'",
        "penalties.csv, row 4, column 'hospital': unknown hospital 'H33'. Did you mean 'H3'?",
        "'prices.csv' is missing",
    ):
        assert part in message


def test_a_flood_in_one_file_hides_no_other(editable):
    header, *rows = editable.rows("patients")
    editable.save("patients", [header, *([row[0], *"?" * 14] for row in rows)])
    editable.set("prices", 2, 2, "?")
    assert "patients.csv: and 68 more" in editable.error()
    assert "prices.csv, row 2" in editable.error()


def test_rows_are_numbered_as_in_a_spreadsheet(editable):
    editable.set("prices", 2, 2, "?")
    editable.save("prices", [["Prices"], [], *editable.rows("prices")])
    assert "prices.csv, row 4, column 'D1'" in editable.error()


@pytest.mark.parametrize("table", USUAL)
def test_duplicate_rows(editable, table):
    rows = editable.rows(table)
    editable.save(table, [*rows, [rows[1][0].swapcase(), *rows[1][1:]]])
    assert f"{table}.csv, row 9" in editable.error()
    assert "appears twice, first in row 2" in editable.error()


@pytest.mark.parametrize("table", USUAL)
def test_duplicate_columns(editable, table):
    editable.save(table, [[*row, row[2]] for row in editable.rows(table)])
    assert "appears twice, first in column 3" in editable.error()


def test_a_totals_row_in_every_table_is_no_hospital(editable):
    editable.rename({"H7": "Total"})
    assert "hospitals.csv, row 8, column 'hospital': 'Total' looks like a total" in editable.error()


def test_a_totals_column_is_no_day(editable):
    editable.set("patients", 1, 15, "Sum")
    assert "patients.csv, row 1, column 15: 'Sum' looks like a total" in editable.error()


def test_a_day_missing_from_every_table(editable):
    for table in ("patients", "prices"):
        editable.save(table, [row[:5] + row[6:] for row in editable.rows(table)])
    assert "days are missing between 'D4' and 'D6'" in editable.error()


@pytest.mark.parametrize(
    ("table", "fault"), [("prices", "there is nothing for day 'D14'"), ("patients", "unknown day 'D14'")]
)
def test_a_day_missing_from_one_table(editable, table, fault):
    editable.save(table, [row[:-1] for row in editable.rows(table)])
    assert fault in editable.error()


@pytest.mark.parametrize(("name", "fault"), [("later", "'later' is not a day"), ("2020-02-23", "same way")])
def test_days_without_a_certain_order(editable, name, fault):
    editable.rename({"D14": name})
    assert fault in editable.error()


@pytest.mark.parametrize(
    "name",
    [
        "penalty_weight.csv",
        "penality weights.csv",
        "weights.csv",
        "penalty_weights.numbers",
        "penalty_weights.csv.csv",
    ],
)
def test_a_misspelt_optional_table(editable, name):
    (editable.folder / name).write_bytes(editable.path("prices").read_bytes())
    assert f"'{name}' looks like the table penalty_weights" in editable.error()


def test_other_tables_are_mentioned(editable, caplog):
    for name in ("prices_old.csv", "scenarios.csv", "~$prices.xlsx"):
        (editable.folder / name).write_text("x")
    editable.load()
    assert len(caplog.messages) == 1
    assert "'prices_old.csv' is not one of a case's tables" in caplog.text


def test_a_table_in_two_files(editable):
    (editable.folder / "prices.tsv").write_text("x")
    assert "both 'prices.csv' and 'prices.tsv'" in editable.error()


def test_a_misspelt_optional_column(editable):
    editable.set("hospitals", 1, 2, "nmae")
    assert "row 1, column 2: unknown column 'nmae'. Did you mean 'name'?" in editable.error()


def test_a_missing_column(editable):
    editable.save("supplies", [row[:-1] for row in editable.rows("supplies")])
    assert "nothing for column 'donation_limit'" in editable.error()


def test_an_unreadable_optional_table_is_one_fault(editable):
    editable.save("supplies", [row[:-1] for row in editable.rows("supplies")])
    editable.path("donation_limits").write_bytes(b"%PDF")
    assert editable.error().startswith(f"{editable.path('donation_limits')}: this is not a text table")


def test_mixed_decimal_marks(editable):
    editable.set("supplies", 2, 3, "2,5")
    assert "row 2, column 'demand_per_patient': '2,5' does not fit the decimal mark '.'" in editable.error()


def test_mixed_currencies(editable):
    editable.set("prices", 2, 2, "¥5")
    editable.set("prices", 3, 2, "$5")
    assert "row 3, column 'D1': '$5' is not in ¥" in editable.error()


@pytest.mark.parametrize("last_header", ["", ",", ",notes"])
def test_an_unquoted_thousands_comma_does_not_shift_the_row(editable, last_header):
    path = editable.path("patients")
    path.write_text(path.read_text().replace("D14", "D14" + last_header).replace("H2,1040", "H2,1,040"))
    assert "row 3, column 16: '937'" in editable.error()


@pytest.mark.parametrize(
    ("content", "fault"),
    [
        (b"", "the table is empty"),
        (b"supply,D1\n", "no rows under the header"),
        (b"supply D1\ndrugs 5\n", "separated by commas"),
        (b'supply,D1\n"drugs,5\ntests,6\n', "row 2: a cell cannot be read"),
        (b"PK\x03\x04", "not a text table"),
        (b"\xff\xfes\x00u", "not valid utf-16"),
    ],
)
def test_files_that_hold_no_table(editable, content, fault):
    editable.path("prices").write_bytes(content)
    assert fault in editable.error()


def test_labels_that_fit_rows_and_columns_alike(editable, original):
    editable.rename(
        {old: str(n) for each in (original.hospitals, original.supplies) for n, old in enumerate(each)}
    )
    assert (editable.load().reserve_prices == original.reserve_prices).all()
    editable.set("reserve_prices", 1, 1, "")
    assert "fit both the rows and the columns" in editable.error()


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_refused_without_waiting(tmp_path, original):
    os.mkfifo(tmp_path / "pipe.csv")
    with pytest.raises(InputError, match="not a file"):
        data.read_scenarios(tmp_path / "pipe.csv", original)


def test_a_file_above_the_size_limit(editable):
    os.truncate(editable.path("prices"), limits.MAX_BYTES + 10**6)
    assert "holds 501 MB, and the limit is 500 MB" in editable.error()


def test_a_small_file_that_spans_too_many_cells(editable):
    editable.path("prices").write_text("supply,D1" + "," * 10_000 + "\n" * 10_000)
    assert "the limit is 30,000,000" in editable.error()


def test_more_scenarios_than_memory(original):
    with pytest.raises(InputError, match="GB of memory"):
        Scenarios.sample(original, 10**9)


@pytest.mark.parametrize(
    "option", [{"encoding": "klingon"}, {"encoding": "hex"}, {"decimal": ";"}, {"date_order": "x"}]
)
def test_bad_options(option):
    with pytest.raises(InputError, match=repr(*option.values())):
        data.ReadOptions(**option)
