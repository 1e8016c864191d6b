"""Stock on hand, lead times, packs, warehouses, a budget and a risk measure, as tables."""

import io

import numpy as np
import pandas as pd
import pytest
from planner_model import random_combination

import epistock
from epistock import data
from epistock.data.medical.case_reading import same_data
from epistock.model.errors import InputError

TABLES = {
    "hospitals": "hospital,distance_km\nA,0\nB,0\n",
    "supplies": "supply,kind,demand_per_patient,transport_per_km,storage_limit,purchase_limit,donation_limit,"
    "reserve_price,penalty,capacity,price,lead_days,pack_size,volume,stock_on_hand\n"
    "masks,Storable,1,0.01,inf,0,0,2,20,inf,5,1,,0.5,\ngowns,consumable,2,0.01,inf,0,0,3,30,40,6,,4,,7\n",
    "patients": "hospital,D1,D2\nA,10,20\nB,1,2\n",
    "stock_on_hand": "hospital,masks\nB,3\nA,5\n",
    "warehouses": "warehouse,name,opening_cost,capacity\nNorth,Old barracks,10,inf\nSouth,,20,50\n",
    "warehouse_prices": "warehouse,gowns,masks\nNorth,2,1\nSouth,4,3\n",
    "warehouse_distances": "warehouse,A,B\nSouth,30,inf\nNorth,10,20\n",
    "settings": "setting,value\nbudget,900\nrisk,cvar:0.9:0.5\n",
}


@pytest.fixture
def folder(tmp_path):
    def write(**tables):
        (tmp_path / "case").mkdir(exist_ok=True)
        for name, text in (TABLES | tables).items():
            (tmp_path / "case" / f"{name}.csv").unlink(missing_ok=True)
            if text is not None:
                (tmp_path / "case" / f"{name}.csv").write_text(text, encoding="utf-8")
        return tmp_path / "case"

    return write


def test_every_addition_is_read(folder):
    case = data.load_case(folder())
    assert case.kinds == ("storable", "consumable")
    assert case.settings == {"budget": 900, "risk": "cvar:0.9:0.5"}
    assert {name: np.array(value).tolist() for name, value in case.additions.items()} == {
        "warehouses": ["North", "South"],
        "stock_on_hand": [[5, 7], [3, 7]],
        "lead_days": [1, 0],
        "pack_size": [0, 4],
        "volume": [0.5, 1],
        "opening_costs": [10, 20],
        "warehouse_capacities": [np.inf, 50],
        "warehouse_prices": [[1, 2], [3, 4]],
        "warehouse_distances": [[10, 20], [30, np.inf]],
    }
    problem = epistock.problem(case, scenarios=2)
    assert (problem.budget, problem.risk.alpha, problem.risk.weight) == (900, 0.9, 0.5)


@pytest.mark.parametrize("name", ["stock_on_hand", "warehouses", "warehouse_prices", "warehouse_distances"])
def test_transposed_and_long_tables(folder, name):
    expected, wide = data.load_case(folder()), pd.read_csv(io.StringIO(TABLES[name]), index_col=0)
    wide.columns.name = {"warehouses": "column", "warehouse_distances": "hospital"}.get(name, "supply")
    long = wide.drop(columns="name", errors="ignore").stack().rename("value")
    for form in (wide.T, wide.T.rename_axis(None), long):
        assert same_data(data.load_case(folder(**{name: form.to_csv()})), expected)


def test_one_price_for_all_warehouses(folder):
    case = data.load_case(folder(warehouse_prices="supply,price\ngowns,2\nmasks,1\n"))
    assert case.warehouse_prices.tolist() == [[1, 2], [1, 2]]


@pytest.mark.parametrize("seed", range(12))
def test_written_cases_read_back(seed, tmp_path):
    case = random_combination(seed)[0].replace(settings={"budget": 1.234, "risk": "none"} if seed % 2 else {})
    path = tmp_path / ("case" if seed % 3 else "case.xlsx")
    data.write_case(case, path)
    copy = data.load_case(path)
    assert (copy.kinds, copy.settings) == (case.kinds, case.settings)
    np.testing.assert_equal(copy.additions, case.additions)


def test_a_case_without_additions_is_written_without_them(original):
    assert not {"stock_on_hand", "warehouses"} & set(tables := data.case_to_tables(original))
    assert not {"stock_on_hand", "lead_days", "pack_size", "volume"} & set(tables["supplies"])
    assert not same_data(original, original.replace(lead_days=1))


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        ('setting,value\nbudget,"250,000"\n', {"budget": 250_000}),
        ("setting,value\nBudget,1,500,000\n", {"budget": 1.5e6}),
        ('setting,value\nbudget,"$1,500,000.00"\n', {"budget": 1.5e6}),
        ("setting;value\nbudget;1.500.000 €\nrisk;CVaR:0,9:1\n", {"budget": 1.5e6, "risk": "cvar:0.9:1"}),
        ("setting,value\nbudget,no limit\nrisk,None\n", {"risk": "none"}),
    ],
)
def test_settings_as_people_type_them(folder, text, settings):
    assert data.load_case(folder(settings=text)).settings == settings


@pytest.mark.parametrize(
    ("table", "old", "new", "fault"),
    [
        ("warehouses", "South", "b", "warehouses.csv, row 3, column 'warehouse': 'b' is also a hospital"),
        ("warehouses", "20,50", "20,", "row 3, column 'capacity': the cell is empty"),
        ("warehouses", "10,inf", "inf,inf", "row 2, column 'opening_cost': 'inf' is too large"),
        ("warehouses", "South,,20,50\n", "South,,20,50\nsouth,,1,1\n", "row 4.*appears twice"),
        ("warehouse_distances", "A,B", "A,C", "row 1, column 3: unknown hospital 'C'"),
        (
            "warehouse_distances",
            "South",
            "Suoth",
            "row 2, column 'warehouse': unknown .* Did you mean 'South'",
        ),
        ("warehouse_distances", "inf", "", "row 2, column 'B': the cell is empty.* inf for no route"),
        ("warehouse_prices", "South,4,3\n", "", "nothing for warehouse 'South'"),
        (
            "warehouse_prices",
            TABLES["warehouse_prices"],
            "supply,price\nmasks,1\n",
            "nothing for supply 'gowns'",
        ),
        ("supplies", "5,1,", "5,0.5,", "row 2, column 'lead_days': .* not a whole number"),
        ("supplies", "5,1,", "5,2,", "row 2, column 'lead_days': .* beyond the horizon.* at most 1,"),
        ("supplies", "5,1,", "5,-0.5,", "row 2, column 'lead_days': '-0.5' is negative"),
        ("supplies", "lead_days", "lead_day", "Did you mean 'lead_days'"),
        ("stock_on_hand", "B,3", "B,", "stock_on_hand.csv, row 2, column 'masks': the cell is empty"),
        ("settings", "0.9", "90", "settings.csv, row 3: risk: alpha must lie strictly between 0 and 1"),
        ("settings", "900", "250.000", "row 2, column 'value': '250.000' is ambiguous"),
        ("settings", "900", "2 million", "row 2, column 'value': '2 million' is not a number"),
        ("warehouse_prices", None, None, "there is no file 'warehouse_prices.csv'"),
        ("warehouses", None, None, "there is no file 'warehouses.csv'"),
    ],
)
def test_one_fault_gets_one_message(folder, table, old, new, fault):
    with pytest.raises(InputError, match=fault) as caught:
        data.load_case(folder(**{table: old and TABLES[table].replace(old, new)}))
    assert "\n" not in str(caught.value)


def test_lead_times_count_days_where_periods_are_weeks(folder):
    weekly = {"patients": TABLES["patients"].replace("D1,D2", "2024-01-06,2024-01-13")}
    case = data.load_case(folder(**weekly, supplies=TABLES["supplies"].replace("5,1,", "5,7,")))
    assert case.lead_periods.tolist() == [1, 0]
    with pytest.raises(InputError, match="at most 7,"):
        data.load_case(folder(**weekly, supplies=TABLES["supplies"].replace("5,1,", "5,8,")))


def test_a_warehouse_without_routes_gets_a_notice(folder, caplog):
    data.load_case(folder(warehouse_distances=TABLES["warehouse_distances"].replace("30", "inf")))
    assert "no route from 'South' to any hospital" in caplog.text


def test_only_a_near_miss_is_taken_for_an_added_table(editable):
    for name in ("stock", "distances", "warehouse costs", "warehouse notes", "old stock on hand 2019"):
        editable.save(name, [["a", "b"], [1, 2]])
    assert not editable.load().additions
    for name, meant in (("stock in hand", "stock_on_hand"), ("warehouse_price", "warehouse_prices")):
        editable.save(name, [["a", "b"], [1, 2]])
        assert f"'{name}.csv' looks like the table {meant}." in editable.error()


def test_warehouses_that_a_plan_leaves_out_hold_nothing(folder):
    case, rows = data.load_case(folder()), {"South": [5, 8], "B": [3, 4], "A": [1, 0]}
    wide = pd.DataFrame.from_dict(rows, "index", columns=case.supplies)
    wide, expected = wide.rename_axis(index="hospital", columns="supply"), [[1, 0], [3, 4], [0, 0], [5, 8]]
    for plan in (wide, wide.T, wide.stack(), wide.to_dict(), wide.to_dict("index"), rows, expected):
        assert data.read_plan(plan, case).tolist() == expected
    for plan in (wide.drop("South"), expected[:2]):
        assert data.read_plan(plan, case).tolist() == [*expected[:3], [0, 0]]
    with pytest.raises(InputError, match="nothing for hospital 'B'"):
        data.read_plan(wide.drop("B"), case)
    with pytest.raises(InputError, match="'South', supply 'gowns'"):
        data.read_plan(wide.stack().drop(("South", "gowns")), case)


def test_a_written_plan_costs_the_same(folder, tmp_path):
    case, settings = folder(), {"scenarios": 2, "progress": False}
    result = epistock.solve(case, solver="highs", **settings)
    data.write_table(result.storage, tmp_path / "storage.csv")
    assert result.storage.loc["North"].sum() > 0
    assert epistock.evaluate(case, tmp_path / "storage.csv", **settings).objective == pytest.approx(
        result.objective
    )


def test_published_patients_keep_the_additions(folder, tmp_path):
    case = data.load_case(folder())
    patients = pd.DataFrame({"hospital": list("BBCCAA"), "day": [1, 2] * 3, "patients": range(1, 7)})
    epistock.init(tmp_path / "new", folder(), patients=patients)
    assert same_data(data.load_case(tmp_path / "new"), case.replace(patients=[[5, 6], [1, 2]]))


def test_scenarios_of_a_case_with_warehouses_are_reduced(folder, caplog):
    assert len(epistock.scenarios(folder(), scenarios=4, reduce=2, solver="highs", progress=False)) == 2
    assert "On all 4 scenarios, the plan for these 2 costs" in caplog.text
