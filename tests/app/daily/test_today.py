"""`today` from a plan and a record of deliveries, and the files that it and `simulate` read and write."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from days import QUIET, SITES, table
from planner_model import random_combination

import epistock
from epistock import InputError, Scenarios
from epistock.cli import main
from epistock.data.medical.scenario_files import scenario_table
from support import small_case, solve


def today(case, plan, observed, delivered=None, **arguments):
    delivered = delivered and table(delivered)
    return epistock.today(
        case, plan, table(observed), delivered, **{"scenarios": "nominal", **QUIET, **arguments}
    )


@pytest.mark.parametrize("seed", [0, 3, 5, 12])
def test_today_on_each_day_repeats_simulate(seed):
    case, believed, _ = random_combination(seed)
    plan = solve(case, scenarios=believed, solver="highs", gap=1e-2)
    arguments = {"scenarios": believed, "penalty": "piecewise:1,2,4:0.1,0.3", **QUIET}
    actual = Scenarios.of(case, 1.3 * believed.by_class(case)[:1], prices=believed.prices[-1:])
    simulated = epistock.simulate(case, plan, actual, **arguments).result.deliveries
    observed = scenario_table(actual, case)
    delivered = None
    for t in range(len(case.days)):
        so_far = observed.drop(columns=list(case.days[t + 1 :]))
        horizon = int((len(case.days) - 1 - t) * case.period_days)
        delivered = epistock.today(case, plan, so_far, delivered, horizon=horizon, **arguments).deliveries
    for name in simulated.columns[4:]:
        assert delivered[name].tolist() == pytest.approx(simulated[name].tolist(), abs=1e-6)


def test_without_a_record_the_policy_is_taken_to_have_been_followed():
    case = small_case(days=2, kinds=["storable"], lead_days=1, purchase_limits=12)
    first = today(case, [[15]], "hospital,D1 H1,10")
    second = epistock.today(
        case, [[15]], table("hospital,D1,D2 H1,10,14"), first.deliveries, scenarios="nominal", **QUIET
    )
    replayed = today(case, [[15]], "hospital,D1,D2 H1,10,14")
    assert len(first.orders)
    pd.testing.assert_frame_equal(replayed.deliveries, second.deliveries)


def test_what_was_really_delivered_changes_the_order():
    case = small_case(days=4, kinds=["storable"], lead_days=1, prices=[[6, 5, 4, 3]])
    followed = today(case, [[10]], "hospital,D1,D2,D3,D4 H1,10,10,,", horizon=2)
    assert followed.orders.to_numpy().tolist() == [
        ["masks", "H1", pytest.approx(10), pytest.approx(50), "D3"]
    ]
    # A gift that the case did not expect is on the shelf.
    record = "hospital,supply,day,purchased,donated,from_stock H1,masks,D1,0,4,10 H1,masks,D2,10,0,0"
    assert today(case, [[10]], "hospital,D1,D2 H1,10,10", record, horizon=2).orders[
        "amount"
    ].tolist() == pytest.approx([6])


@pytest.mark.parametrize(
    ("kind", "stock", "days"),
    [("consumable", 45, 1.5), ("storable", 45, 1.5), ("backlog", 999, 3), ("reusable", 35, 2)],
)
def test_days_of_cover(kind, stock, days):
    case = small_case(days=4, kinds=[kind], patients=[[10, 20, 30, 40]])
    cover = today(case, [[stock]], "hospital,D1 H1,10", policy="myopic", horizon=3).cover.loc["masks"]
    assert (cover["in_stock"], cover["days_of_cover"]) == pytest.approx((stock - 10, days))
    assert cover["lasts_to_the_end"] == (days == 3)


def test_a_fresh_forecast_needs_no_past_days():
    case, fresh = small_case(days=3, lead_days=1), table("scenario,hospital,D3 a,H1,70 b,H1,90")
    arguments = case, [[0]], "hospital,D1,D2 H1,10,10"
    found = today(*arguments, "hospital,supply,day,purchased H1,masks,D2,10", scenarios=fresh)
    assert found.orders["amount"].tolist() == pytest.approx([90])
    with pytest.raises(InputError, match="Give --delivered too"):
        today(*arguments, scenarios=fresh)


def test_days_without_a_record_used_what_their_patients_needed(caplog):
    case = small_case(days=4, kinds=["storable"], lead_days=1, purchase_limits=0)
    observed = "hospital,D1,D2,D3,D4 H1,10,10,10,10"
    # Friday's record, with the row of an order that was to come on Saturday.
    record = (
        "hospital,supply,day,demand,purchased,from_stock,shortage H1,masks,D1,10,0,10,0 H1,masks,D2,,4,0,"
    )
    assert today(case, [[60]], observed, record).stock.loc["H1", "masks"] == 60 + 4 - 40
    assert "lists no deliveries for D2, D3" in caplog.text


@pytest.mark.parametrize(("column", "source"), [("from_warehouse", "far"), ("from_far", "near")])
def test_a_shipment_comes_from_the_named_warehouse_or_else_the_nearest(column, source):
    case = small_case(days=2, warehouses=["far", "near"], warehouse_distances=[[3], [1]], **SITES)
    record = f"hospital,supply,day,{column} H1,masks,D1,10"
    send = today(case, [[0], [10], [10]], "hospital,D1,D2 H1,10,10", record, horizon=0).send
    assert send.to_numpy().tolist() == [["masks", "H1", source, pytest.approx(10)]]


@pytest.mark.parametrize(
    ("observed", "delivered", "message"),
    [
        ("hospital,D2 H1,10", None, "from D1 up to today"),
        ("scenario,hospital,D1 a,H1,1 b,H1,2", None, "2 scenarios"),
        ("hospital,D1,D3 H1,1,2", None, "nothing for day 'D2'"),
        ("hospital,D1 H1,many", None, "column 'D1'"),
        (None, "hospital,supply,day,from_stock H1,masks,D1,11", "only 10 were left"),
        (None, "hospital,supply,day,from_warehouse H1,masks,D1,1", "than the warehouses"),
        (None, "hospital,supply,day,purchased H1,masks,D0,1", "row 1, column 'day': this is before D1"),
        (None, "hospital,supply,day,purchased H1,masks,soon,1", "'soon' is not a day"),
        (None, "hospital,supply,day,lent,borrowed H1,masks,D1,2,1", "lent 2 of masks and borrowed 1"),
        (None, "hospital,supply,day,donatd,purchased H1,masks,D1,1,0", "donated"),
        (None, "hospital,supply,day,donated H1,masks,D1,1 H1,masks,D1,2", "appears twice"),
        (None, "hospital,supply,day,donated H9,masks,D1,1", "H9"),
        (None, "hospital,day,donated H1,D1,1", "needs hospital, supply and day"),
        (None, "scenario,hospital,supply,day,donated a,H1,masks,D1,1 b,H1,masks,D1,1", "second scenario"),
    ],
)
def test_bad_input(observed, delivered, message):
    with pytest.raises(InputError, match=message):
        today(small_case(days=3, lead_days=1), [[10]], observed or "hospital,D1,D2 H1,10,10", delivered)


@pytest.mark.parametrize(
    ("row", "in_stock", "on_order"),
    [
        ("H1,masks,D4,,20,,,", 40, 20),  # it comes a day late
        ("H1,masks,D2,,25,,,", 65, 0),  # it beats the lead time and the limit
        ("H1,masks,D2,,,500,,", 540, 0),  # a gift of today
        ("H1,masks,D2,35,,,,", 15, 0),  # today has used more than its patients need
    ],
)
def test_facts_win(row, in_stock, on_order):
    case = small_case(days=4, kinds=["storable"], lead_days=2, purchase_limits=0)
    record = f"hospital,supply,day,demand,purchased,donated,from_stock,shortage H1,masks,D1,10,0,0,10,0 {row}"
    cover = today(case, [[60]], "hospital,D1,D2 H1,10,10", record).cover.loc["masks"]
    assert (cover["in_stock"], cover["on_order"]) == pytest.approx((in_stock, on_order))


@pytest.mark.parametrize("from_stock", [30, 10], ids=["drawn", "only the demand is corrected"])
def test_a_use_above_the_need_is_gone(from_stock, caplog):
    case = small_case(days=4, kinds=["storable"], purchase_limits=0)
    record = f"hospital,supply,day,demand,from_stock,shortage H1,masks,D1,30,{from_stock},0"
    assert today(case, [[60]], "hospital,D1,D2 H1,10,10", record).stock.loc["H1", "masks"] == 20
    assert "taken as the real use" in caplog.text


def test_a_loan_is_a_fact_even_without_a_route():
    case = small_case(2, 3, kinds=["storable"], purchase_limits=0)
    record = "hospital,supply,day,lent,borrowed H1,masks,D1,25,0 H2,masks,D1,0,25"
    assert today(case, [[60], [0]], "hospital,D1,D2 H1,10,10 H2,10,10", record).stock["masks"].tolist() == [
        15,
        5,
    ]


def test_a_record_of_today_is_not_ordered_or_given_twice():
    case = small_case(days=4, kinds=["storable"], lead_days=1, purchase_limits=5, donation_limits=2)
    first = today(case, [[10]], "hospital,D1 H1,10")
    again = epistock.today(
        case, [[10]], table("hospital,D1 H1,10"), first.deliveries, scenarios="nominal", **QUIET
    )
    assert first.orders["amount"].tolist() == pytest.approx([5])
    pd.testing.assert_frame_equal(again.deliveries, first.deliveries)


@pytest.mark.parametrize("amounts", ["0,7", "7,0"])
def test_a_correction_of_one_of_two_columns_is_named(amounts):
    case = small_case(days=2, warehouses=["W"], warehouse_distances=1, **SITES)
    record = f"hospital,supply,day,from_warehouse,from_W H1,masks,D1,{amounts}"
    with pytest.raises(
        InputError, match=f"row 1: from_warehouse is {amounts[0]}, but from_W is {amounts[2]}"
    ):
        today(case, [[3], [40]], "hospital,D1,D2 H1,10,10", record)


@pytest.mark.parametrize("name", ["stock", "Warehouse"])
def test_a_warehouse_may_be_named_like_a_column(name):
    case = small_case(
        days=2, warehouses=[name], warehouse_distances=1, purchase_limits=0, transport_per_km=1, **SITES
    )
    first = today(case, [[3], [40]], "hospital,D1 H1,10", policy="myopic").deliveries
    assert first.loc[0, ["from_stock", "from_warehouse"]].tolist() == pytest.approx([3, 7])
    second = epistock.today(
        case, [[3], [40]], table("hospital,D1,D2 H1,10,10"), first, scenarios="nominal", **QUIET
    )
    assert second.stock["masks"].tolist() == pytest.approx([0, 23])


def test_a_plan_outlasts_its_case():
    case = small_case(days=2, kinds=["storable"], purchase_limits=0).replace(
        days=["2025-01-06", "2025-01-07"]
    )
    found = today(case, [[20]], "date,hospital,patients 2025-01-06,H1,10 2025-01-07,H1,10 2025-01-08,H1,90")
    assert (found.day, found.cover.loc["masks", "shortage"]) == ("2025-01-08", 90)


@pytest.mark.parametrize("recorded", ["2026-03-02", "2025-01-06"], ids=["real dates", "as once written"])
def test_last_years_case_runs_under_this_years_dates(recorded):
    case = small_case(days=2, lead_days=1).replace(days=["2025-01-06", "2025-01-07"])
    record = f"hospital,supply,day,from_stock H1,masks,{recorded},4"
    found = today(case, [[15]], "hospital,2026-03-02,2026-03-03 H1,10,10", record)
    assert found.orders["arrives"].tolist() == ["2026-03-04"]
    assert found.stock.loc["H1", "masks"] == pytest.approx(1)


def test_a_stored_result_is_a_plan(tmp_path):
    case = small_case(days=2)
    epistock.save(result := solve(case, scenarios="nominal"), tmp_path)
    plan, patients = tmp_path / "result.json", "hospital,D1,D2 H1,10,10"
    assert result.storage.to_numpy().tolist() == [[pytest.approx(20)]]
    assert today(case, plan, "hospital,D1 H1,10").cover["in_stock"].tolist() == pytest.approx([10])
    run = epistock.simulate(case, plan, table(patients), scenarios="nominal", **QUIET)
    assert run.cost == pytest.approx(result.objective)


def test_the_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    epistock.data.write_case(small_case(days=2, purchase_limits=np.array([[10, 0]])), "case")
    Path("plan.csv").write_text("hospital,masks\nH1,10\n")
    Path("seen.csv").write_text("day,hospital,patients\nD1,H1,10\nD2,H1,10\n")
    common = ["case", "--plan", "plan.csv", "--scenarios", "nominal", "--quiet"]

    assert (
        main(["simulate", *common, "--actual", "seen.csv", "--policy", "myopic", "--json", "--out", "run"])
        == 0
    )
    for record in map(json.loads, (capsys.readouterr().out, Path("run/result.json").read_text())):
        assert (record["cost"], record["foresight_cost"]) == pytest.approx((220, 70))
    report = Path("run/report.html").read_text(encoding="utf-8")
    assert "“myopic”" in report
    assert "What was believed" in report
    assert pd.read_csv("run/deliveries.csv")["shortage"].tolist() == pytest.approx([0, 10])

    step = ["today", *common, "--observed", "seen.csv"]
    assert main([*step, "--delivered", "run/deliveries.csv", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["cover"]["masks"]["shortage"] == pytest.approx(10)
    assert main([*step, "--out", "D2"]) == main([*step, "--out", "D2.xlsx"]) == 0
    assert "own stock" in capsys.readouterr().out
    assert pd.read_csv("D2/send.csv").to_numpy().tolist() == [["masks", "H1", "own stock", 10]]
    assert main([*step, "--delivered", "run/deliveries.csv", "--out", "run"]) == 2
    assert main([*step, "--out", "run"]) == 2
    assert not Path("run/send.csv").exists()
    assert main(["simulate", "farmer", "--plan", "plan.csv", "--actual", "seen.csv"]) == 2
