"""Lending, salvage, stock in a warehouse and uncertain supply: by hand, and against a second formulation."""

import json

import numpy as np
import pandas as pd
import pytest
from planner_model import arguments_of, optimum, random_season

import epistock
from epistock import data
from support import assert_certified, small_case, solve, with_warehouse

EXACT = ("highs", "benders")
# Nothing can be bought, and a transfer costs 1. H1 has 10 masks, and a missing one costs 20 there and 50 at H2.
PAIR = {
    "hospitals": 2,
    "days": 2,
    "stock_on_hand": [[10], [0]],
    "storage_limit": 0,
    "purchase_limits": 0,
    "penalties": [[20], [50]],
    "transport_per_km": 0.5,
    "transfer_distances": 2,
    "patients": [[10, 0], [0, 10]],
}
# The 10 masks are a gift on the first day instead, and only H1 is near enough to fetch them.
GIFT = PAIR | {"stock_on_hand": 0, "donation_limits": [[10, 0]], "distance_km": [0, 1000]}
# There are 10 or 20 patients, a mask costs 2 now and 3 later, and one that is left fetches 1.5.
UNSURE = [[[10]], [[20]]]
RESALE = {"prices": 3, "salvage_value": 1.5}
SURPLUS = {"storage_limit": 0, "donation_limits": 25, "salvage_value": 1.5}
SITE = {"capacities": 0, "transport_per_km": 0.5, "warehouses": ["W"], "opening_costs": 3}
SITE |= {"warehouse_capacities": np.inf, "warehouse_prices": 1, "warehouse_distances": 1}

# name: (changes to the small case, patients by scenario, optimum)
BY_HAND = {
    "a consumable goes where it is missed most": (PAIR, None, 10 * 20 + 10),
    "no route, no loan": (PAIR | {"transfer_distances": [[0, np.inf], [2, 0]]}, None, 10 * 50),
    "nobody lends what they do not have": (PAIR | {"stock_on_hand": 0}, None, 10 * 20 + 10 * 50),
    "a machine serves here and then there": (PAIR | {"kinds": ["reusable"]}, None, 10),
    "a machine serves one place at a time": (PAIR | {"kinds": ["reusable"], "patients": 10}, None, 10 + 400),
    "yesterday's consumable is gone": (GIFT | {"transfer_distances": [[0, 2], [2, 0]]}, None, 10 * 50),
    "a shelf can be lent": (GIFT | {"kinds": ["storable"]}, None, 10 * 20 + 10),
    "what has cleared a backlog cannot be lent": (GIFT | {"kinds": ["backlog"]}, None, 2 * 10 * 20 + 10),
    "salvage makes more stock pay": (RESALE, UNSURE, 20 * 2 - 10 * 1.5 / 2),
    "stock on hand is salvaged too": (RESALE | {"stock_on_hand": 14}, None, -4 * 1.5),
    "every machine is salvaged": (RESALE | {"kinds": ["reusable"]}, None, 10 * 0.5),
    "a consumable's surplus is lost": (SURPLUS, None, 0),
    "a shelf is salvaged": (SURPLUS | {"kinds": ["storable"]}, None, -15 * 1.5),
    "a backlog's surplus is salvaged": (SURPLUS | {"kinds": ["backlog"]}, None, -15 * 1.5),
    "salvage above the penalty is bounded": (
        SURPLUS | {"kinds": ["backlog"], "penalties": 1},
        None,
        10 - 37.5,
    ),
    "salvage at the price is allowed": ({"salvage_value": 2}, UNSURE, 15 * 2),
    "a warehouse's stock is free": (SITE | {"stock_on_hand": {"W": 4}}, None, 3 + 6 + 10 * 0.5),
    "it takes up room": (
        SITE | {"stock_on_hand": {"W": 4}, "warehouse_capacities": 7},
        None,
        3 + 3 + 3.5 + 15,
    ),
    "its warehouse is open": (SITE | {"stock_on_hand": {"W": 1}, "opening_costs": 99}, None, 99 + 9 + 5),
}


@pytest.mark.parametrize("solver", EXACT)
@pytest.mark.parametrize("name", BY_HAND)
def test_by_hand(name, solver):
    changes, patients, cost = BY_HAND[name]
    case = small_case(**changes)
    scenarios = epistock.Scenarios.of(case, np.array(patients or [case.patients], float))
    assert_certified(solve(case, scenarios=scenarios, solver=solver, gap=1e-9), cost)


@pytest.mark.parametrize("solver", [*EXACT, "schur", "ph"])
def test_uncertain_supply_by_hand(solver):
    """With even chances, 2 or any number can be bought at 5. So 8 are stocked at 6, rather than missed at 20."""
    case = small_case(reserve_prices=6)
    scenarios = epistock.Scenarios.of(case, [[[10]]] * 2, purchase_limits=[[[2]], [[np.inf]]])
    assert_certified(solve(case, scenarios=scenarios, solver=solver), 8 * 6 + 2 * 5)


@pytest.mark.parametrize("solver", EXACT)
@pytest.mark.parametrize("seed", range(20))
def test_random_combinations_agree_with_the_second_formulation(seed, solver):
    case, scenarios, arguments = random_season(seed)
    options = {"subsolver": "network"} if solver == "benders" else {}
    settings = {"solver": solver, "fair": seed % 2 == 0, "options": options}
    result = solve(case, scenarios=scenarios, **settings, **arguments_of(**arguments))
    assert_certified(result, optimum(case, scenarios, **arguments))
    assert result.is_fair == settings["fair"]
    if case.has_lending:
        assert result.deliveries["lent"].sum() == pytest.approx(result.transfers["amount"].sum(), abs=1e-4)


@pytest.mark.parametrize("seed", [1, 2, 3, 4])
def test_nonlinear_penalties_keep_the_network(seed):
    case, scenarios, _ = random_season(seed)
    case = case.replace(warehouses=(), pack_size=0, transfer_distances=1)
    results = [
        solve(case, scenarios=scenarios, penalty="quadratic", solver=solver, gap=1e-5, options=options)
        for solver, options in (("highs", {}), ("schur", {}), ("benders", {"subsolver": "network"}))
    ]
    assert [result.status for result in results] == ["optimal"] * 3
    assert [result.objective for result in results] == pytest.approx([results[0].objective] * 3, rel=2e-5)


@pytest.mark.parametrize("changes", [{"transfer_distances": 1}, {"salvage_value": 1}])
def test_phm_refuses_them(changes):
    with pytest.raises(epistock.CannotSolveError, match="highs"):
        solve(small_case(2, **changes), scenarios=2, solver="phm")


def test_the_tables_of_a_loan(tmp_path):
    result = solve(small_case(**PAIR), scenarios="nominal", fair=True)
    table = result.deliveries.set_index(["hospital", "day"])
    assert table.loc["H1", "D2"][["from_stock", "lent", "shortage"]].tolist() == pytest.approx(
        [10, 10, 0], abs=1e-6
    )
    assert table.loc["H2", "D2"][["borrowed", "shortage"]].tolist() == pytest.approx([10, 0], abs=1e-6)
    assert epistock.fairness(result).by_hospital["cost_per_patient"].tolist() == pytest.approx([20, 1])
    epistock.save(result, tmp_path)
    (row,) = pd.read_csv(tmp_path / "transfers.csv").to_dict("records")
    assert row == {
        "scenario": "nominal",
        "from": "H1",
        "to": "H2",
        "supply": "masks",
        "day": "D2",
        "amount": pytest.approx(10),
    }


def test_nothing_is_lent_or_set_aside_without_a_reason():
    case = small_case(3, 2, kinds=["backlog"], stock_on_hand=30, transfer_distances=0, salvage_value=1)
    result = solve(case, scenarios="nominal", solver="schur", fair=True)
    assert result.transfers.empty
    assert result.left_over["masks"].tolist() == pytest.approx([10] * 3)
    assert result.costs["salvage"] == pytest.approx(-30)


@pytest.mark.parametrize(
    ("changes", "way"),
    [
        ({"salvage_value": 2.5}, "stock at a hospital"),
        ({"salvage_value": 1.5, "prices": 1, "kinds": ["storable"]}, "buy and bring"),
        ({"salvage_value": 1.5, "donation_limits": np.inf, "kinds": ["reusable"]}, "donation"),
        (SITE | {"salvage_value": 1.5}, "in a warehouse"),
    ],
)
def test_salvage_that_makes_buying_profitable_is_refused(changes, way):
    with pytest.raises(epistock.InputError, match=f"salvage_value, supply 'masks'.*{way}"):
        epistock.problem(small_case(**changes))


def test_a_plan_that_buys_nothing_keeps_a_stocked_warehouse_open():
    case = with_warehouse().replace(stock_on_hand={"W": 10})
    result = epistock.evaluate(case, {"masks": 0}, scenarios="nominal", progress=False)
    assert (result.objective, result.open_warehouses) == (pytest.approx(3 + 5), ["W"])


def test_a_squeeze_shrinks_the_market_of_large_waves_only():
    case = small_case(days=3, purchase_limits=100)
    calm = "timing=0,local=0,noise=0"
    waves = epistock.Scenarios.sample(case, 30, uncertainty=f"wave:{calm},squeeze=0.5")
    size = waves.patients[:, 0, 0] / 10
    assert waves.purchase_limits[:, 0, 2] == pytest.approx(100 / np.sqrt(np.maximum(size, 1)))
    assert (waves.patients == epistock.Scenarios.sample(case, 30, uncertainty=f"wave:{calm}").patients).all()


@pytest.mark.parametrize("seed", [0, 4, 7])
def test_cases_scenarios_and_results_are_stored_whole(seed, tmp_path):
    case, scenarios, _ = random_season(seed)
    data.write_case(case, tmp_path / "case")
    data.write_scenarios(scenarios, case, tmp_path / "scenarios.csv")
    result = solve(case, scenarios=scenarios)
    assert_certified(solve(tmp_path / "case", scenarios=tmp_path / "scenarios.csv"), result.objective, 2e-6)
    epistock.save(result, tmp_path / "out")
    assert json.loads((tmp_path / "out" / "result.json").read_text("utf-8"))["format_version"] == 3
    assert epistock.rerun(tmp_path / "out", progress=False).objective == pytest.approx(result.objective)


def test_a_sweep_changes_limits_that_the_scenarios_hold():
    """Of the 10 masks needed, those that cannot be bought at 5 are missed at 20."""
    case = small_case(storage_limit=0, purchase_limits=8)
    given = epistock.Scenarios.of(case, [[[10]]], purchase_limits=[[[8]]])
    drawn = {"scenarios": 1, "uncertainty": "wave:size=0,local=0,noise=0,squeeze=1"}
    for model in ({"scenarios": given}, drawn):
        study = epistock.sweep(case, "purchase_limits", ["1x", "0.5x"], progress=False, **model)
        assert study.summary["objective"].tolist() == pytest.approx([8 * 5 + 2 * 20, 4 * 5 + 6 * 20])


def test_a_multiple_of_the_distances_opens_no_route():
    case = small_case(**PAIR | {"transfer_distances": [[0, np.inf], [2, 0]]})
    study = epistock.sweep(case, "transfer_distances", ["0x"], scenarios="nominal", progress=False)
    assert study.summary["objective"].item() == pytest.approx(10 * 50)
