"""One command with the same flags and folder each day."""

import json
from pathlib import Path

import pandas as pd
import pytest

import epistock
from epistock.cli import main
from support import small_case

COUNT = ["--stock", "desk/stock.csv", "--on-order", "desk/on_order.csv"]


@pytest.fixture(autouse=True)
def desk(tmp_path, monkeypatch):
    """Two hospitals that use 10 masks a day, and can order 10 a day between them, which take two days."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("epistock.report.today_page._forecast_panels", lambda _: [])  # they take a second
    case = small_case(2, 3, kinds=["storable"], lead_days=2, purchase_limits=10, penalties=[[30], [20]])
    epistock.data.write_case(case, "case")
    Path("desk").mkdir()
    Path("desk/stock.csv").write_text("hospital,masks\nH1,20\nH2,100\n")


def run(day, flags=COUNT):
    days = range(1, day + 1)
    rows = "".join(f"D{t},{hospital},10\n" for t in days for hospital in ("H1", "H2"))
    Path("seen.csv").write_text(f"day,hospital,patients\n{rows}")
    common = [
        "--observed",
        "seen.csv",
        "--scenarios",
        "nominal",
        "--horizon",
        "5",
        "--workers",
        "1",
        "--quiet",
    ]
    return main(["today", "case", *common, *flags, "--out", "desk"])


def files(pattern="*.*"):
    return {path: path.read_bytes() for path in Path("desk").rglob(pattern)}


def stock():
    return pd.read_csv("desk/stock.csv")["masks"].tolist()


def on_order():
    return pd.read_csv("desk/on_order.csv")[["arrives", "units"]].to_numpy().tolist()


def test_each_day_starts_from_the_files_of_the_day_before():
    assert [run(day) for day in (1, 2, 3)] == [0, 0, 0]
    assert (stock(), on_order()) == ([0, 70], [["D4", 10], ["D5", 10]])
    assert Path("desk/history/D1/replaced_stock.csv").read_text() == "hospital,masks\nH1,20\nH2,100\n"
    assert pd.read_csv("desk/history/D2/stock.csv")["masks"].tolist() == [0, 80]
    assert json.loads(Path("desk/today.json").read_text())["day"] == "D3"


@pytest.mark.parametrize("last", [1, 3])
def test_a_repeated_day_is_not_applied_twice(last, caplog):
    for day in range(1, last + 1):
        run(day)
    before = files("*.csv")
    assert run(last) == run(last) == 0
    assert files("*.csv") == before
    assert "has been run before" in caplog.text


def test_a_record_of_deliveries_is_carried_and_repeated_too():
    Path("plan.csv").write_text("hospital,masks\nH1,20\nH2,100\n")
    flags = ["--plan", "plan.csv", "--delivered", "desk/deliveries.csv"]
    assert run(1, flags[:2]) == run(1, flags) == run(2, flags) == 0
    before = files("*.csv")
    assert run(2, flags) == 0
    assert files("*.csv") == before
    assert (stock(), on_order()) == ([0, 80], [["D3", 10], ["D4", 10]])


def test_a_correction_for_tomorrow_is_never_taken_for_today(capsys):
    run(1)
    Path("desk/stock.csv").write_text("hospital,masks\nH1,10\nH2,85\n")
    before = files()
    assert run(1) == 2
    assert "for the morning of D2, but the observed patients end with D1" in capsys.readouterr().err
    assert files() == before
    assert run(2) == 0
    assert stock() == [0, 75]


def test_a_day_is_run_again_from_a_corrected_morning():
    run(1)
    Path("desk/history/D1/morning_stock.csv").write_text("hospital,masks\nH1,20\nH2,50\n")
    assert run(1) == 0
    assert stock() == [10, 40]


def test_an_earlier_day_is_not_run_on_later_files():
    run(1)
    run(2)
    before = files()
    assert run(1) == 2
    assert files() == before


@pytest.mark.parametrize(
    ("count", "expected", "orders"),
    [
        (None, [0, 60], [["D6", 10]]),
        ("H1,10\nH2,55", [0, 45], [["D6", 10]]),
        ("H1,12\nH2,55", [2, 45], [["D3", 10]]),
    ],
    ids=["not counted", "one hospital counted", "all counted"],
)
def test_a_missed_weekend(count, expected, orders, caplog):
    run(1)
    if count:
        Path("desk/stock.csv").write_text(f"hospital,masks\n{count}\n")
    assert run(4) == 0
    assert (stock(), on_order()[:1]) == (expected, orders)
    assert ("no record of D2 to D3" in caplog.text) == (expected[0] == 0)


def test_a_run_that_fails_loses_nothing(monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    run(1)
    before = files()
    assert run(2, [*COUNT, "--policy", "none"]) == 2
    monkeypatch.setattr("epistock.report.today_page.page_of", full_disk)
    assert run(2) == 2
    assert files() == before


def test_a_workbook_is_read_back():
    observed = pd.DataFrame({"hospital": ["H1", "H2"], "D1": 10, "D2": 10})
    arguments = {"scenarios": "nominal", "horizon": 5, "progress": False}
    epistock.save(
        epistock.today("case", observed=observed.iloc[:, :2], stock="desk/stock.csv", **arguments), "D1.xlsx"
    )
    second = epistock.today("case", observed=observed, stock="D1.xlsx", on_order="D1.xlsx", **arguments)
    assert second.stock["masks"].tolist() == [0, 80]
    assert second.on_order["arrives"].tolist() == ["D3", "D4"]


def test_decimal_commas_are_for_the_users_own_files():
    flags = [*COUNT, "--decimal", "comma"]
    Path("desk/stock.csv").write_text("hospital;masks\nH1;20\nH2;100,125\n")
    assert run(1, flags) == run(2, flags) == run(2, flags) == 0
    assert stock() == [0, 80.125]
    Path("desk/stock.csv").write_text("hospital;masks\nH1;0\nH2;1.234\n")
    assert run(3, flags) == 0
    assert stock()[1] == 1224


def test_no_other_input_is_replaced():
    Path("desk/orders.csv").write_text("hospital,supply,arrives,units\nH1,masks,D2,5\n")
    before = files()
    assert run(1, [*COUNT[:3], "desk/orders.csv"]) == 2
    assert files() == before
