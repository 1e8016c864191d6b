"""The tables of lending, service levels, salvage, stock in a warehouse and uncertain supply, as people write them."""

import numpy as np
import pytest

import epistock
from epistock import data

NO = np.inf
SUPPLIES = "supply,kind,transport_per_km,storage_limit,demand_per_patient,reserve_price,capacity"
SUPPLIES += ",price,purchase_limit,donation_limit"
TABLES = {
    "hospitals": "hospital,distance_km\nA,1\nB,1\nC,1",
    "supplies": f"{SUPPLIES},penalty\nmasks,storable,0.1,inf,1,2,inf,5,9,0,20",
    "patients": "hospital,D1,D2\nA,1,2\nB,3,4\nC,5,6",
}
WAREHOUSES = {
    "warehouses": "warehouse,opening_cost,capacity\nV,1,inf\nW,1,inf",
    "warehouse_prices": "supply,price\nmasks,1",
    "warehouse_distances": "warehouse,A,B,C\nV,1,1,1\nW,1,1,1",
}


@pytest.fixture
def load(tmp_path):
    def case_with(**tables):
        for name, text in (TABLES | tables).items():
            (tmp_path / f"{name}.csv").write_text(text + "\n", "utf-8")
        return epistock.load(tmp_path)

    return case_with


@pytest.mark.parametrize(
    "text",
    [
        "hospital,A,B,C\nA,0,7,inf\nB,8,0,inf\nC,inf,inf,0",
        "from,A,B,C\nA,,7,inf\nB,8,-,inf\nC,inf,inf,inf",
        ";C;B;A\nA;inf;7;0\nB;inf;0;8\nC;0;inf;inf",
        "to,A,B,C\nA,0,8,inf\nB,7,0,inf\nC,inf,inf,0",
        "from,to,km\nA,B,7\nB,A,8",
        "To,From,Distance (km)\nB,A,7\nA,B,8\nC,A,inf",
    ],
)
def test_routes_in_any_layout(text, load):
    assert load(transfer_distances=text).transfer_distances.tolist() == [[NO, 7, NO], [8, NO, NO], [NO] * 3]


def test_a_route_without_its_way_back_gets_a_notice(load, caplog):
    load(transfer_distances="from,to,km\nA,B,7")
    assert "way back is not listed for 'A to B'" in caplog.text


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (
            {"transfer_distances": "hospital,A,B,C\nA,0,7,1\nB,,0,1\nC,1,1,0"},
            "row 3.*empty.*inf for no route",
        ),
        ({"transfer_distances": "from,to,km\nA,X,7"}, "row 2.*unknown hospital 'X'"),
        ({"transfer_distances": "from,to,km\nA,B,7\nA,B,8"}, "row 3.*twice"),
        ({"transfer_distances": "hospital,A,B\nA,0,7\nB,7,0"}, "nothing for hospital 'C'"),
        (
            {"supplies": f"{SUPPLIES},service_level\nmasks,storable,0,inf,1,2,inf,5,9,0,98"},
            "row 2.*service_level.*above 1",
        ),
        (
            {"supplies": f"{SUPPLIES},penalty,salvage_value\nmasks,storable,0,inf,1,2,inf,5,9,0,20,3"},
            "row 2.*salvage_value.*at most 2",
        ),
    ],
)
def test_bad_input_names_its_cell(tables, message, load):
    with pytest.raises(epistock.InputError, match=message):
        load(**tables)


@pytest.mark.parametrize("level", ["0.98", "98%"])
def test_a_service_level_stands_in_for_the_penalty(level, load):
    case = load(supplies=f"{SUPPLIES},service_level\nmasks,storable,0.1,inf,1,2,inf,5,9,0,{level}")
    assert (case.service_level.tolist(), case.penalties.max()) == ([0.98], 0)


@pytest.mark.parametrize(
    ("text", "own"),
    [
        ("hospital,masks\nA,1\nW,40\nB,2\nC,3", [1, 2, 3]),
        ("hospital,masks\nW,40", [0, 0, 0]),
        ("hospital,supply,lot,units\nW,masks,a,10\nW,masks,b,30\nB,masks,c,2", [0, 2, 0]),
    ],
)
def test_a_warehouse_has_a_row_of_stock_on_hand(text, own, load):
    case = load(**WAREHOUSES, stock_on_hand=text)
    assert case.table("stock_on_hand")["masks"].to_dict() == dict(zip("ABCVW", [*own, 0, 40], strict=True))


SCENARIOS = "scenario,hospital,supply,quantity,D1,D2\n" + "".join(
    f"{k},{name},,,1,2\n" for k in "12" for name in "ABC"
)


def test_a_quantity_says_what_a_supply_row_holds(load, tmp_path):
    rows = "1,,masks,,6,7\n2,,masks,price,8,9\n1,,masks,purchase_limit,inf,3\n2,,masks,Purchase limit,4,5\n"
    case = load()
    (tmp_path / "scenarios.csv").write_text(SCENARIOS + rows, "utf-8")
    scenarios = data.read_scenarios(tmp_path / "scenarios.csv", case)
    assert scenarios.prices.ravel().tolist() == [6, 7, 8, 9]
    assert scenarios.purchase_limits.ravel().tolist() == [NO, 3, 4, 5]
    assert scenarios.donation_limits is None


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1,,masks,limit,6,7\n", "row 8.*unknown quantity 'limit'"),
        ("1,,masks,donation_limit,6,7\n", "nothing for scenario '2'"),
        ("1,,masks,price,inf,7\n2,,masks,price,1,7\n", "row 8.*Only limits"),
    ],
)
def test_a_bad_quantity_is_named(rows, message, load, tmp_path):
    case = load()
    (tmp_path / "scenarios.csv").write_text(SCENARIOS + rows, "utf-8")
    with pytest.raises(epistock.InputError, match=message):
        data.read_scenarios(tmp_path / "scenarios.csv", case)
