"""`today` repeats `simulate`, and both commands read and write their files."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from planner_model import random_combination

import epistock
from epistock import InputError, Scenarios
from epistock.cli import main
from epistock.data.medical.scenario_files import scenario_table
from support import small_case, solve

QUIET = {"workers": 1, "progress": False}
SITES = {"opening_costs": 0, "warehouse_capacities": 99, "warehouse_prices": 1}


def table(text):
    header, *rows = (line.split(",") for line in text.split())
    return pd.DataFrame(rows, columns=header)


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
    observed, delivered = scenario_table(actual, case), None
    for t in range(len(case.days)):
        so_far = observed.drop(columns=list(case.days[t + 1 :]))
        delivered = epistock.today(case, plan, so_far, delivered, **arguments).deliveries
    replayed = epistock.today(case, plan, observed, **arguments).deliveries
    for name in simulated.columns[4:]:
        assert delivered[name].tolist() == pytest.approx(simulated[name].tolist(), abs=1e-6)
        assert replayed[name].tolist() == pytest.approx(simulated[name].tolist(), abs=1e-6)


def test_what_was_really_delivered_changes_the_order():
    case = small_case(days=4, kinds=["storable"], lead_days=1, prices=[[6, 5, 4, 3]])
    followed = today(case, [[10]], "hospital,D1,D2,D3,D4 H1,10,10,,")
    assert followed.orders.to_numpy().tolist() == [
        ["masks", "H1", pytest.approx(10), pytest.approx(50), "D3"]
    ]
    # A gift that the case did not expect is on the shelf.
    record = "hospital,supply,day,purchased,donated,from_stock H1,masks,D1,0,4,10 H1,masks,D2,10,0,0"
    assert today(case, [[10]], "hospital,D1,D2 H1,10,10", record).orders["amount"].tolist() == pytest.approx(
        [6]
    )


@pytest.mark.parametrize(
    ("kind", "stock", "days"),
    [("consumable", 45, 1.5), ("storable", 45, 1.5), ("backlog", 999, 3), ("reusable", 35, 2)],
)
def test_days_of_cover(kind, stock, days):
    case = small_case(days=4, kinds=[kind], patients=[[10, 20, 30, 40]])
    cover = today(case, [[stock]], "hospital,D1 H1,10", policy="myopic").cover.loc["masks"]
    assert (cover["in_stock"], cover["days_of_cover"]) == pytest.approx((stock - 10, days))
    assert cover["lasts_to_the_end"] == (days == 3)


def test_a_fresh_forecast_needs_no_past_days():
    case, fresh = small_case(days=3, lead_days=1), table("scenario,hospital,D3 a,H1,70 b,H1,90")
    arguments = case, [[0]], "hospital,D1,D2 H1,10,10"
    found = today(*arguments, "hospital,supply,day,purchased H1,masks,D2,10", scenarios=fresh)
    assert found.orders["amount"].tolist() == pytest.approx([90])
    with pytest.raises(InputError, match="Give --delivered too"):
        today(*arguments, scenarios=fresh)
    with pytest.raises(InputError, match="must cover all days after today"):
        today(case, [[0]], "hospital,D1 H1,10", scenarios=fresh)


def test_a_record_that_ends_too_early_gets_a_notice(caplog):
    case, observed = small_case(days=4, lead_days=1), "hospital,D1,D2,D3 H1,10,10,10"
    record = "hospital,supply,day,purchased,from_stock H1,masks,D1,0,10 H1,masks,D2,10,"
    today(case, [[20]], observed, record + "1")
    assert "lists no deliveries" not in caplog.text
    today(case, [[20]], observed, record + "0")
    assert "lists no deliveries for D2" in caplog.text


@pytest.mark.parametrize(("column", "source"), [("from_warehouse", "far"), ("from_far", "near")])
def test_a_shipment_comes_from_the_named_warehouse_or_else_the_nearest(column, source):
    case = small_case(days=2, warehouses=["far", "near"], warehouse_distances=[[3], [1]], **SITES)
    record = f"hospital,supply,day,{column} H1,masks,D1,10"
    send = today(case, [[0], [10], [10]], "hospital,D1,D2 H1,10,10", record).send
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
        (None, "hospital,supply,day,purchased H1,masks,D1,1", "sooner than its lead time"),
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
