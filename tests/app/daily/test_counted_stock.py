"""`today` from a count of the stock: its inputs, dates, cover and forecast."""

import numpy as np
import pandas as pd
import pytest
from days import QUIET, SITES, counted, table
from planner_model import random_combination

import epistock
from epistock import InputError, Scenarios
from epistock.data.medical.scenario_files import scenario_table
from support import small_case, solve

ORDERS = "hospital,supply,arrives,units"
MARCH = ["2026-03-01", "2026-03-02", "2026-03-03", "2026-03-04"]


def shelves(hospitals=1, **changes):
    """Masks that keep, take three days to come, and are not for sale."""
    data = {"kinds": ["storable"], "lead_days": 3, "purchase_limits": 0} | changes
    return small_case(hospitals, 4, **data).replace(days=MARCH)


@pytest.mark.parametrize("seed", [0, 3, 5, 12])
def test_each_days_files_lead_to_what_simulate_does(seed, tmp_path):
    case, believed, _ = random_combination(seed)
    plan = solve(case, scenarios=believed, solver="highs", gap=1e-2)
    arguments = {"scenarios": believed, "penalty": "piecewise:1,2,4:0.1,0.3", **QUIET}
    actual = Scenarios.of(case, 1.3 * believed.by_class(case)[:1], prices=believed.prices[-1:])
    simulated = epistock.simulate(case, plan, actual, **arguments).result.deliveries
    observed = scenario_table(actual, case)
    stock = plan.storage.reindex(case.places).fillna(0) + np.vstack(
        [case.stock_on_hand, case.warehouse_stock_on_hand]
    )
    files = {"stock": stock}
    for t, label in enumerate(case.days):
        so_far = observed.drop(columns=list(case.days[t + 1 :]))
        horizon = int((len(case.days) - 1 - t) * case.period_days)
        found = epistock.today(case, observed=so_far, horizon=horizon, **files, **arguments)
        files = {name: tmp_path / f"{name}.csv" for name in ("stock", "on_order")}
        epistock.data.write_table(found.stock, files["stock"])
        epistock.data.write_table(found.on_order, files["on_order"], index=False)
        # A count does not tell the shelf from the rest of a hospital's stock, so from_stock may differ.
        for name in {"purchased", "donated", "from_warehouse", "shortage"} & set(simulated):
            ours, theirs = (
                each.loc[each["day"] == label, name].tolist() for each in (found.deliveries, simulated)
            )
            assert ours == pytest.approx(theirs, abs=1e-5), (label, name)


@pytest.mark.parametrize("seed", range(3))
def test_whatever_is_corrected_no_unit_appears_or_vanishes(seed):
    rng = np.random.default_rng(seed)
    case = small_case(
        3,
        4,
        supplies=["gowns", "pumps", "doses", "meals"],
        kinds=["storable", "reusable", "backlog", "consumable"],
        lead_days=[2, 3, 1, 0],
        pack_size=[10, 1, 0, 0],
        purchase_limits=40,
        donation_limits=2,
        transport_per_km=0.01,
        transfer_distances=5,
        warehouses=["W"],
        warehouse_distances=2,
        **SITES,
    )
    stock = pd.DataFrame(rng.integers(0, 30, (4, 4)), pd.Index(case.places, name="hospital"), case.supplies)
    on_order = table(ORDERS)
    for day in range(1, 6):
        observed = pd.DataFrame({"hospital": case.hospitals, f"D{day}": rng.integers(0, 25, 3)})
        stock = stock + rng.integers(-5, 6, stock.shape).clip(min=-stock.clip(lower=0).to_numpy())
        slipped = [f"D{int(text[1:]) + rng.integers(-2, 3)}" for text in on_order["arrives"]]
        surprise = [
            rng.choice(case.places),
            rng.choice(case.supplies[:3]),
            f"D{day + rng.integers(-1, 90) % 9 - 1}",
            77,
        ]
        on_order = pd.DataFrame(
            [*on_order.assign(arrives=slipped).to_numpy(), surprise], columns=on_order.columns
        )
        found = epistock.today(
            case, observed=observed, stock=stock, on_order=on_order, horizon=6, scenarios=3, **QUIET
        )

        def by_supply(rows, column):
            return rows.groupby("supply")[column].sum().reindex(case.supplies, fill_value=0).to_numpy(float)

        before = stock.sum().to_numpy() + by_supply(on_order, "units")
        gained = by_supply(found.orders, "amount") + by_supply(found.deliveries, "donated")
        met = (found.cover["demand"] - found.cover["shortage"]).to_numpy()
        # Pumps are not used up, and a backlog's count is less all that was asked for.
        gone = [met[0], 0, found.cover.loc["doses", "demand"], met[3]]
        after = found.stock.sum().to_numpy() + by_supply(found.on_order, "units")
        assert after == pytest.approx(before + gained - gone, abs=1e-5)
        assert not (by_supply(found.orders, "amount")[:2] % [10, 1]).any()
        stock = found.stock
        on_order = found.on_order


def test_a_count_by_lot_in_packs_leaves_out_what_has_expired_by_today():
    case = shelves(pack_size=50, warehouses=["W"], warehouse_distances=1, transport_per_km=1, **SITES)
    lots = "place,supply,lot,packs,expiry_date H1,masks,a,2,2026-04-30 H1,masks,b,1,2027-01 W,masks,c,3,"
    found = counted(case, "hospital,2026-05-01 H1,10", lots)
    assert found.stock["masks"].tolist() == pytest.approx([40, 150])
    assert any("left out the lots that expire before 2026-05-01" in each for each in found.notices)


def test_a_dated_count_is_brought_up_to_today():
    count = "hospital,date,masks H1,2026-03-01,100 H2,2026-03-03,100"
    observed = "hospital,2026-03-01,2026-03-02,2026-03-03 H1,10,20,30 H2,10,20,30"
    found = counted(shelves(2), observed, count, f"{ORDERS} H1,masks,2026-03-02,5 H2,masks,2026-03-02,7")
    assert found.stock["masks"].tolist() == pytest.approx([45, 70])
    assert found.on_order["units"].tolist() == [7]


def test_an_overdue_order_stays_on_order_and_covers_nothing():
    orders = f"{ORDERS} H1,masks,2026-03-01,200 H1,masks,2026-03-02,5 H1,masks,2027-01-01,9"
    found = counted(shelves(), "hospital,2026-03-02 H1,10", "hospital,masks H1,20", orders)
    assert found.on_order[["arrives", "units"]].to_numpy().tolist() == [
        ["2026-03-01", 200],
        ["2027-01-01", 9],
    ]
    assert found.hospital_cover.to_numpy().tolist() == [["H1", "masks", 15, 209, 1.5]]
    assert any("Overdue since 2026-03-01: 200 masks at H1" in each for each in found.notices)


def test_a_warning_names_where_stock_is_gone_before_an_order_could_arrive():
    observed = "hospital,2026-03-01 H1,10 H2,10 H3,10 H4,10"
    orders = f"{ORDERS} H3,masks,2026-03-03,50 H4,masks,2026-03-04,50"
    found = counted(shelves(4), observed, "hospital,masks H1,25 H2,30 H3,20 H4,20", orders)
    assert found.hospital_cover["days_of_cover"].tolist() == pytest.approx([1.5, 2, 6, 1])
    (warning,) = found.warnings
    assert "the stock of H4 (1 day) and H1 (1.5 days) will be gone" in warning
    assert "It takes 15 more to last until 2026-03-04" in warning
    assert warning in repr(found)


def test_machines_that_idle_elsewhere_are_no_cover_until_they_are_lent():
    case = small_case(2, 3, kinds=["reusable"], purchase_limits=0, patients=[[0, 0, 0], [9.5, 9.5, 9.5]])
    tables = "hospital,D2 H1,0 H2,9.5", "hospital,masks H1,12 H2,0"
    alone = counted(case, *tables)
    assert alone.hospital_cover["days_of_cover"][1] == alone.cover.loc["masks", "days_of_cover"] == 0
    assert not alone.cover.loc["masks", "lasts_to_the_end"]
    lending = counted(case.replace(transfer_distances=1, transport_per_km=1), *tables)
    assert lending.transfers.to_numpy().tolist() == [["masks", "H1", "H2", 10]]
    assert not lending.warnings


@pytest.mark.parametrize(
    ("days", "period", "today", "due", "arrives"),
    [
        (["D1", "D2", "D3"], 1, "D9", "Day10", "D11"),
        (["-3", "-2", "-1"], 1, "-1", "0", "1"),
        (["28/02/2024", "29/02/2024", "01/03/2024"], 1, "01/03/2024", "02/03/2024", "2024-03-03"),
        (["29-Dec", "30-Dec", "31-Dec"], 1, "31-Dec", "1-Jan", "2 Jan"),
        (MARCH[:3], 1, "2025-12-31", "2026-01-01", "2026-01-02"),
        (["D1", "D2", "D3"], 1, "2026-02-28", "2026-03-01", "2026-03-02"),
        (["2026-01-03", "2026-01-10", "2026-01-17"], 7, "2026-01-24", "2026-01-27", "2026-02-07"),
        (["W1", "W2", "W3"], 7, "W3", "W4", "W5"),
    ],
)
def test_the_days_go_on_beyond_the_case(days, period, today, due, arrives):
    case = small_case(days=3, lead_days=2 * period, period_days=period).replace(days=days)
    found = counted(
        case,
        f"hospital,{today} H1,10",
        "hospital,masks H1,10",
        f"{ORDERS} H1,masks,{due},10",
        horizon=3 * period,
    )
    assert (found.day, found.orders["arrives"].tolist()) == (today, [arrives])
    assert found.hospital_cover["days_of_cover"].tolist() == pytest.approx([2 * period])


def test_the_nearest_days_prices_hold():
    case = small_case(days=4, prices=[[1, 2, 3, 4]]).replace(days=MARCH)
    days = "2026-01-01", "2026-03-02", "2026-06-01"
    costs = [counted(case, f"hospital,{day} H1,10", "hospital,masks H1,0").orders["cost"][0] for day in days]
    assert costs == pytest.approx([10, 20, 40])


def test_a_published_table_is_read_by_the_cases_settings():
    case = shelves(settings={"column": ("hospital=site", "day=when", "patients=beds"), "where": ("age=all",)})
    observed = "when,site,age,beds,staff 2026-04-01,H1,all,8,3 2026-04-02,H1,all,9,3 2026-04-02,H1,old,4,3"
    assert counted(case, observed, "hospital,masks H1,20").stock.loc["H1", "masks"] == 11


def test_four_weeks_from_a_hub_are_enough():
    rows = [
        f"H1,2026-03-07,{end},wk_inc_flu_hosp,sample,{sample},70"
        for end in ("2026-03-14", "2026-03-21", "2026-03-28", "2026-04-04")
        for sample in (1, 2)
    ]
    hub = table(
        " ".join(["location,reference_date,target_end_date,target,output_type,output_type_id,value", *rows])
    )
    found = counted(shelves(), "hospital,2026-03-07 H1,30", "hospital,masks H1,500", scenarios=hub, stay=7)
    # 70 admissions a week who stay a week fill 70 beds, which is reached in the middle of the first week.
    assert found.forecast["mean"][:5].tolist() == pytest.approx([40, 50, 60, 70, 70])
    assert found.forecast["mean"].iloc[-1] == pytest.approx(70)
    assert found.cover.loc["masks", "demand"] == 30
    assert any("ends with 2026-04-04, so it is extended" in each for each in found.notices)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"budget": 1}, "--budget has no effect"),
        ({"risk": "cvar:0.5:0.5"}, "--risk has no effect"),
        ({"plan": [[3]]}, "--plan has no effect"),
        ({"horizon": 2}, "No order of masks could arrive within the horizon"),
    ],
)
def test_what_has_no_effect_says_so(arguments, words, caplog):
    counted(shelves(), "hospital,2026-03-01 H1,10", "hospital,masks H1,20", **arguments)
    assert words in caplog.text


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"stock": None}, "--stock FILE"),
        ({"stock": "hospital,masks H1,-1"}, "Only a backlog supply"),
        ({"stock": "hospital,masks H1,"}, "row 1, column 'masks'"),
        ({"stock": "hospital,masks H1,1 H9,1"}, "H9"),
        ({"stock": "hospital,date,masks H1,2026-03-02,1"}, "later day than today"),
        ({"on_order": "hospital,supply,units H1,masks,1"}, "needs hospital, supply, arrives and units"),
        ({"on_order": f"{ORDERS} H1,masks,,1"}, "row 1, column 'arrives': the day is empty"),
        ({"on_order": f"{ORDERS} H1,masks,D3,1"}, "'D3' is not a day like those of the patients"),
        ({"on_order": f"{ORDERS} H1,masks,03/04/2026,1"}, "--date-order"),
        ({"on_order": f"{ORDERS} H1,masks,2062-03-04,1"}, "too far from today"),
        ({"on_order": f"{ORDERS} H1,masks,2026-03-04,-1"}, "row 1, column 'units'"),
        ({"on_order": f"{ORDERS} H1,gloves,2026-03-04,1"}, "gloves"),
        ({"observed": "hospital,2026-03-01,2026-03-08 H1,1,1"}, "nothing for|7 days apart|missing"),
        ({"scenarios": table("scenario,hospital,2026-02-28 a,H1,1")}, "days after today"),
        ({"horizon": -1}, "horizon"),
        ({"horizon": 10**6}, "at most 1,000"),
    ],
)
def test_bad_input(changes, message):
    arguments = {"observed": "hospital,2026-03-01 H1,10", "stock": "hospital,masks H1,20"} | changes
    with pytest.raises(InputError, match=message):
        counted(shelves(), **arguments)
