"""A table means the same in every form that people save it in."""

import datetime

import pytest

from epistock.data.tabular.sources import USUAL


def long(rows, second):
    cells = [
        [row[0], name, cell] for row in rows[1:] for name, cell in zip(rows[0][1:], row[1:], strict=True)
    ]
    return [[rows[0][0], second, "value"], *cells]


FORMS = {
    "title": lambda rows: [["Hospital, supply and day"], ["Exported:", "2020-02-01"], [], *rows],
    "margins": lambda rows: [[], *(["", row[0], "", *row[1:], ""] for row in rows), ["", ""], []],
    "empty rows": lambda rows: [each for row in rows for each in (row, [" "])],
    "spaces": lambda rows: [[f" {cell}\u00a0" for cell in row] for row in rows],
    "reversed": lambda rows: [row[::-1] for row in [rows[0], *rows[:0:-1]]],
    "transposed": lambda rows: list(zip(*rows, strict=True)),
    "empty corner": lambda rows: [["", *rows[0][1:]], *rows[1:]],
    "export details": lambda rows: [["Hospital:", "all"], ["Date", "today"], *rows],
    "other corner": lambda rows: [["Title"], ["Label", *rows[0][1:]], *rows[1:]],
    "row numbers": lambda rows: [["", *rows[0]], *([n, *row] for n, row in enumerate(rows[1:]))],
    "notes": lambda rows: [[*rows[0], "Notes"], *([*row, "checked"] for row in rows[1:]), ["Source: us"]],
    "repeated header": lambda rows: [*rows[:3], rows[0], *rows[3:]],
}


@pytest.mark.parametrize("form", FORMS)
def test_shapes(editable, original, assert_same_case, form):
    for table in USUAL:
        editable.save(table, FORMS[form](editable.rows(table)))
    assert_same_case(editable.load(), original)


def test_long_format(editable, original, assert_same_case):
    seconds = ["variable", "variable", "supply", "supply", "supply", "day", "day"]
    for table, second in zip(USUAL, seconds, strict=True):
        header, *rows = long(editable.rows(table), second)
        editable.save(table, [header, *sorted(rows, key=lambda row: row[1])])
    assert_same_case(editable.load(), original)


def test_letter_case_and_words(editable, original, assert_same_case):
    for table in USUAL[2:]:
        rows = editable.rows(table)
        editable.save(table, [[cell.swapcase().replace("_", " ") for cell in row] for row in rows])
    editable.save("patients", [["HOSPITAL", *original.days], *editable.rows("patients")[1:]])
    editable.set("hospitals", 1, 3, "Distance (km)")
    editable.set("supplies", 2, 2, "Consumable")
    editable.path("reserve_prices").rename(editable.folder / "Reserve Prices.CSV")
    assert_same_case(editable.load(), original)


@pytest.mark.parametrize("separator", ";\t|")
def test_separators_with_decimal_commas(editable, original, assert_same_case, separator):
    for table in USUAL:
        rows = [[cell.replace(".", ",") for cell in row] for row in editable.rows(table)]
        editable.save(table, [["Wuhan, 2020"], *rows], separator)
    assert_same_case(editable.load(), original)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace("\n", "\r"),
        lambda text: text.replace("\n", "\r\n") + "\x1a",
        lambda text: "sep=;\n" + text.replace(",", ";"),
        lambda text: text.replace("H1,", '"H1" , '),
    ],
)
def test_line_ends_and_quotes(editable, original, assert_same_case, change):
    path = editable.path("patients")
    path.write_bytes(change(path.read_text()).encode())
    assert_same_case(editable.load(), original)


@pytest.mark.parametrize(
    ("encoding", "label"),
    [
        *(
            (name, "金银潭 Hôpital")
            for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        ("cp1252", "Hôpital Saint-Éloi"),
        ("cp1252", "Größe \u2013 Süd"),
        ("gb18030", "武汉市金银潭医院"),
        ("gb18030", "医院"),  # These bytes are also valid UTF-8.
        ("utf-8", "Больница"),
    ],
)
def test_encodings(editable, encoding, label):
    editable.rename({"H1": label}, encoding=encoding)
    assert editable.load().hospitals[0] == label


def test_a_guessed_code_page_is_announced(editable, caplog):
    editable.rename({"Union": "Hôpital"}, encoding="cp1252")
    editable.load()
    assert "hospitals.csv is not UTF-8 and was read as cp1252" in caplog.text


def test_another_code_page_needs_the_option(editable):
    editable.rename({"Union": "Больница"}, encoding="cp1251")
    assert "hospitals.csv, row 4" in editable.error()
    assert "--encoding" in editable.error()
    assert editable.load(encoding="cp1251").hospital_names[2] == "Больница"


def test_accents_match_in_either_unicode_form(editable):
    editable.rename({"H1": "Cr\u00e9teil"})
    editable.set("patients", 2, 1, "Cre\u0301teil")
    assert editable.load().patients[0, 0] == 831


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1,234.5", 1234.5),
        ("1.234,5", 1234.5),
        ("1\u202f234,5", 1234.5),
        ("1'234.5", 1234.5),
        ("1,234,567", 1234567),
        ("1.234.567", 1234567),
        ("12,34,567", 1234567),
        ("0,125", 0.125),
        ("1234,567", 1234.567),
        ("1.234E+03", 1234),
        ("\uff11\uff12", 12),
        ("¥ 12", 12),
    ],
)
def test_numbers(editable, text, value):
    editable.set("prices", 2, 2, text)
    assert editable.load().prices[0, 0] == value


@pytest.mark.parametrize(
    ("text", "separator", "with_point", "with_comma"),
    [
        ("1,234", ",", 1234, 1.234),
        ("1,234", ";", 1234, 1.234),
        ("1.234", ";", 1.234, 1234),
        ("1.040", ",", 1.04, 1040),
    ],
)
def test_ambiguous_numbers_need_the_option(editable, text, separator, with_point, with_comma):
    rows = editable.rows("capacities")
    rows[2][1] = text
    editable.save("capacities", rows, separator)
    assert f"capacities.csv, row 3, column 'drugs': '{text}' is ambiguous" in editable.error()
    assert "--decimal" in editable.error()
    assert editable.load(decimal="point").capacities[1, 0] == with_point
    with_option = editable.load(decimal="comma")
    assert with_option.capacities[1, 0] == with_comma
    assert with_option.demand_per_patient[4] == 0.02  # A file that is clear by itself stays so.


@pytest.mark.parametrize(("witness", "value"), [("0,5", 1.234), ("0.5", 1234), ("1,000,000", 1234)])
def test_other_numbers_settle_the_decimal_mark(editable, witness, value):
    editable.set("capacities", 2, 2, "1,234")
    editable.set("capacities", 8, 8, witness)
    assert editable.load().capacities[0, 0] == value


def test_three_decimals_in_a_plain_csv_file(editable):
    editable.set("prices", 3, 2, "20.125")
    assert editable.load().prices[1, 0] == 20.125


def dates(start, form):
    first = datetime.date.fromisoformat(start)
    return {f"D{t + 1}": (first + datetime.timedelta(t)).strftime(form) for t in range(14)}


@pytest.mark.parametrize(
    "days",
    [
        {f"D{t}": f"Day {t}" for t in range(1, 15)},
        {f"D{t}": f"第{t}天" for t in range(1, 15)},
        {f"D{t}": str(t - 1) for t in range(1, 15)},
        *(
            {f"D{t}": form.format(t - last) for t in range(1, 15)}
            for form in ("{}", "D{}", "day {}", "day_{}", "T{:+}", "Day ({})", "第{}天")
            for last in (4, 14)
        ),
        {f"D{t}": f"day {t - 20}" for t in range(1, 15)},
        *(
            {f"D{t}": f"{t - 20}".replace("-", minus) for t in range(1, 15)}
            for minus in ("D\u2212", "\u2013")
        ),
        *({f"D{t}": form.format(t) for t in range(1, 15)} for form in ("day-{}", "D-{}", "Day - {}", "D_{}")),
        *(
            dates("2020-02-24", form)
            for form in ("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.", "%Y%m%d", "%d-%b", "%a, %B %d, %Y")
        ),
        dates("2020-02-24", "%Y-%m-%d 00:00:00"),
        dates("2019-12-25", "%d-%b"),
        dates("2021-02-24", "%m/%d"),
    ],
    ids=lambda days: days["D1"],
)
def test_days_are_ordered_by_their_meaning(editable, original, days):
    editable.rename(days)
    label, *columns = zip(*editable.rows("patients"), strict=True)
    editable.save("patients", zip(label, *sorted(columns, reverse=True), strict=True))
    case = editable.load()
    assert case.days == tuple(days.values())
    assert (case.patients == original.patients).all()
    assert (case.prices == original.prices).all()


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y", "%d-%b"])
def test_tables_may_spell_their_dates_differently(editable, original, form):
    editable.rename(dates("2020-02-01", "%Y-%m-%d"))
    editable.save("prices", [["supply", *dates("2020-02-01", form).values()], *editable.rows("prices")[1:]])
    assert (editable.load().prices == original.prices).all()


def test_dates_that_lost_their_format(editable, original):
    editable.rename(dates("2020-02-01", "%Y-%m-%d"))
    editable.save("prices", [["supply", *range(43862, 43876)], *editable.rows("prices")[1:]])
    assert (editable.load().prices == original.prices).all()


def test_day_against_month(editable):
    for table in ("patients", "prices"):
        editable.save(table, [row[:3] for row in editable.rows(table)])
    editable.rename({"D1": "01/02/2020", "D2": "02/01/2020"})
    assert "--date-order" in editable.error()
    assert "missing between '02/01/2020' and '01/02/2020'" in editable.error(date_order="dmy")
    assert "missing between '01/02/2020' and '02/01/2020'" in editable.error(date_order="mdy")


def test_optional_tables_may_list_some_supplies(editable, caplog):
    editable.save("purchase_limits", [editable.rows("prices")[0], ["tests", *range(14)]])
    limits = editable.load().purchase_limits
    assert list(limits[1]) == list(range(14))
    assert (limits[0] == 10000).all()
    assert "has no row for 'drugs'" in caplog.text
    assert "replaces the purchase_limit of 'tests'" in caplog.text


def test_a_countdown_is_read_as_one_and_announced(editable, original, caplog):
    editable.rename({f"D{t}": f"D{t - 15}" for t in range(1, 15)})
    editable.save("prices", [["supply", *range(-14, 0)], *editable.rows("prices")[1:]])
    case = editable.load()
    assert (case.patients == original.patients).all()
    assert (case.prices == original.prices).all()
    assert "The days run from 'D-14' to 'D-1'" in caplog.text
