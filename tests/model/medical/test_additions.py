"""Each addition to the paper's model on a case that is solved by hand, and all of them against a second formulation."""

import numpy as np
import pytest
from planner_model import arguments_of, optimum, random_combination

import epistock
from support import SCENARIOS_20, assert_certified, small_case, solve

EXACT = ("highs", "benders")
LATE_PEAK = {
    "days": 3,
    "patients": [[0, 0, 300]],
    "purchase_limits": 100,
    "storage_limit": 0,
    "penalties": 50,
}
# Either of two hospitals gets 100 patients, and nothing can be bought later. A mask costs 2 at a hospital.
SITE = {
    "hospitals": 2,
    "purchase_limits": 0,
    "transport_per_km": 0.1,
    "warehouses": ["W"],
    "opening_costs": 50,
    "warehouse_capacities": np.inf,
    "warehouse_prices": 1,
    "warehouse_distances": 5,
}
EITHER = [[[100], [0]], [[0], [100]]]

# name: (changes to the small case, patients by scenario, other arguments, optimum, storage)
BY_HAND = {
    "stock on hand is free": ({"stock_on_hand": 4}, None, {}, 6 * 2, [6]),
    "stock on hand takes room": ({"stock_on_hand": 4, "capacities": 7}, None, {}, 3 * 2 + 3 * 5, [3]),
    "stock on hand above capacity": ({"stock_on_hand": 8, "capacities": 7}, None, {}, 2 * 5, [0]),
    "a consumable does not keep": (LATE_PEAK, None, {}, 100 * 5 + 200 * 50, [0]),
    "a storable is ordered ahead": ({**LATE_PEAK, "kinds": ["storable"]}, None, {}, 300 * 5, [0]),
    "a storable's lost demand counts once": (
        {**LATE_PEAK, "kinds": ["storable"], "patients": [[300, 0, 0]]},
        None,
        {},
        100 * 5 + 200 * 50,
        [0],
    ),
    "an order has the price of its own day": (
        {"days": 3, "lead_days": 1, "storage_limit": 0, "prices": [[3, 4, 9]]},
        None,
        {},
        10 * 20 + 10 * 3 + 10 * 4,
        [0],
    ),
    "an order has the limit of its own day": (
        {"days": 2, "lead_days": 1, "storage_limit": 0, "purchase_limits": [[6, 99]]},
        None,
        {},
        10 * 20 + 6 * 5 + 4 * 20,
        [0],
    ),
    "packs round up": ({"pack_size": 6}, None, {}, 12 * 2, [12]),
    "packs round down": ({"pack_size": 9}, None, {}, 9 * 2 + 1 * 5, [9]),
    "a budget binds": ({}, None, {"budget": 8}, 4 * 2 + 6 * 5, [4]),
    "a rare peak is not worth stock": ({}, [[[0]]] * 3 + [[[10]]], {}, 10 * 5 / 4, [0]),
    "risk makes it so": ({}, [[[0]]] * 3 + [[[10]]], {"risk": "cvar:0.75:0.5"}, 10 * 2, [10]),
    "a warehouse pools stock": (SITE, EITHER, {}, 50 + 100 * 1.5, [0, 0, 100]),
    "a dear warehouse stays shut": ({**SITE, "opening_costs": 251}, EITHER, {}, 200 * 2, [100, 100, 0]),
    "volume fills a warehouse": (
        {**SITE, "warehouse_capacities": 120, "volume": 2},
        EITHER,
        {},
        50 + 60 * 1.5 + 80 * 2,
        [40, 40, 60],
    ),
    "no route, no shipment": (
        {**SITE, "opening_costs": 10, "warehouse_distances": [[5, np.inf]]},
        EITHER,
        {},
        10 + 100 * 1.25 + 100 * 2,
        [0, 100, 100],
    ),
    "the budget pays for opening too": (SITE, EITHER, {"budget": 130}, 130 + 80 * 0.5 + 20 * 20, [0, 0, 80]),
    "the storage limit counts warehouses": (
        {**SITE, "storage_limit": 70},
        EITHER,
        {},
        50 + 70 * 1.5 + 30 * 20,
        [0, 0, 70],
    ),
}


@pytest.mark.parametrize("solver", EXACT)
@pytest.mark.parametrize("name", BY_HAND)
def test_by_hand(name, solver):
    changes, patients, arguments, cost, storage = BY_HAND[name]
    case = small_case(**changes)
    scenarios = epistock.Scenarios.of(case, np.array(patients or [case.patients], float))
    result = solve(case, scenarios=scenarios, solver=solver, gap=1e-9, **arguments)
    assert_certified(result, cost)
    assert result.storage["masks"].tolist() == pytest.approx(storage, abs=1e-4)


@pytest.mark.parametrize("solver", EXACT)
@pytest.mark.parametrize("seed", range(16))
def test_random_combinations_agree_with_the_second_formulation(seed, solver):
    case, scenarios, arguments = random_combination(seed)
    options = {"subsolver": "network"} if solver == "benders" else {}
    result = solve(
        case,
        scenarios=scenarios,
        solver=solver,
        fair=seed % 2 == 0,
        options=options,
        **arguments_of(**arguments),
    )
    assert_certified(result, optimum(case, scenarios, **arguments))


@pytest.mark.parametrize("seed", [0, 2, 3, 41])
def test_benders_own_tree_agrees_too(seed, monkeypatch):
    monkeypatch.setattr("epistock.solvers.benders.branching._SMALL_MASTER", 0)
    case, scenarios, arguments = random_combination(seed)
    result = solve(case, scenarios=scenarios, solver="benders", **arguments_of(**arguments))
    assert_certified(result, optimum(case, scenarios, **arguments))


@pytest.mark.parametrize("seed", [2, 3, 4])
def test_nonlinear_penalties_combine_with_them(seed):
    case, scenarios, arguments = random_combination(seed)
    arguments = arguments_of(**arguments) | {"penalty": "quadratic"}
    first, second = (solve(case, scenarios=scenarios, solver=each, gap=1e-5, **arguments) for each in EXACT)
    assert first.status == second.status == "optimal"
    assert first.objective == pytest.approx(second.objective, rel=2e-5)


@pytest.mark.parametrize(
    ("changes", "arguments"),
    [
        ({}, {"risk": "cvar:0.9:0"}),
        ({}, {"budget": 1e12}),
        (
            {
                "warehouses": ["dear"],
                "opening_costs": 1e10,
                "warehouse_capacities": np.inf,
                "warehouse_prices": 1,
                "warehouse_distances": 1,
            },
            {},
        ),
    ],
    ids=["weight 0", "slack budget", "unopened warehouse"],
)
@pytest.mark.parametrize("solver", EXACT)
def test_an_idle_addition_leaves_the_plain_optimum(changes, arguments, solver):
    case = epistock.load("wuhan-ample").replace(**changes)
    assert_certified(solve(case, scenarios=SCENARIOS_20, solver=solver, **arguments), 591_682_913.6)
