"""Long tables of stock: lots, packs and expiry dates."""

import io

import pandas as pd
import pytest

from epistock import data
from epistock.model.errors import InputError

TABLES = {
    "hospitals": "hospital,distance_km\nEast,0\nWest,0",
    "supplies": "supply,kind,demand_per_patient,transport_per_km,storage_limit,purchase_limit,donation_limit,"
    "reserve_price,price,penalty,capacity,pack_size\n"
    "gloves,storable,1,0,inf,0,0,1,2,9,inf,20\ngowns,storable,1,0,inf,0,0,1,2,9,inf,",
    "patients": "hospital,2030-06-10,2030-06-11,2030-06-12\nEast,1,2,3\nWest,4,5,6",
}


def stock(columns, *rows, options=None, **others):
    texts = {**TABLES, **others, "stock_on_hand": "\n".join([f"hospital,supply,{columns}", *rows])}
    tables = {name: pd.read_csv(io.StringIO(text), dtype=str) for name, text in texts.items()}
    return data.case_from_tables(tables, options).stock_on_hand.tolist()


def test_lots_are_added_up(caplog):
    rows = "East,gloves,701,30", "East,gloves,702,12", "West,gowns,701,5", "Total,,,47"
    assert stock("Lot no.,count", *rows) == [[42, 0], [0, 5]]
    assert "added up" in caplog.text
    assert stock("units", "East,gloves,3", "East,gloves,4") == [[7, 0], [0, 0]]
    assert "no row for 'West'" in caplog.text


def test_packs_become_units():
    assert stock("packs", "East,gloves,3", "West,gloves,0.5") == [[60, 0], [10, 0]]
    assert stock("packs,units", "East,gloves,3,", "East,gloves,,7", "West,gloves,1,20") == [[67, 0], [20, 0]]
    assert stock("packs,pack_size", "East,gloves,3,", "West,gowns,2,6") == [[60, 0], [0, 12]]


def test_expired_lots_are_left_out(caplog):
    dates = {"2030-06-09": 1, "2030-06-10": 2, "05/2030": 4, "2030-06": 8, "": 16, "31.12.2029": 32}
    rows = [f"East,gloves,{date},{units}" for date, units in dates.items()]
    assert stock("expiry_date,quantity", *rows) == [[2 + 8 + 16, 0], [0, 0]]
    assert "expire before 2030-06-10: 'row 1: 1 gloves at East'" in caplog.text
    assert "Use them first: 'row 2: 2 gloves at East'" in caplog.text
    american = data.ReadOptions(date_order="mdy")
    assert stock("expiry_date,quantity", "East,gloves,09/01/2030,5", options=american)[0][0] == 5


def test_expiry_dates_need_dated_days(caplog):
    numbered = "hospital,D1,D2\nEast,1,2\nWest,3,4"
    assert stock("expiry_date,quantity", "East,gloves,2001-01-01,5", patients=numbered)[0][0] == 5
    assert "the expiry dates are not used" in caplog.text


@pytest.mark.parametrize(
    ("table", "fault"),
    [
        (["packs", "East,gowns,2"], "row 1, column 'packs': .* no pack_size"),
        (["packs,units", "East,gloves,2,7"], "these packs hold 40 units"),
        (["expiry_date,units", "East,gloves,soon,7"], "column 'expiry_date': 'soon' is not a date"),
        (["expiry_date,units", "East,gloves,09/01/2030,7"], "--date-order"),
        (["date,units", "East,gloves,2030-06-01,7", "East,gloves,2030-06-02,6"], "several days"),
        (["lot,units", "Eest,gloves,a,7"], "unknown hospital 'Eest'"),
        (["lot,units", "East,gloves,a,"], "the cell is empty"),
    ],
)
def test_faults_are_named(table, fault):
    with pytest.raises(InputError, match=fault) as caught:
        stock(*table)
    assert "\n" not in str(caught.value)
