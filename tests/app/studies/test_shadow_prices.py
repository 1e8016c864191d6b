import json
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from planner_model import arguments_of, optimum, random_season

import epistock
from epistock.model.medical import scenario_model
from epistock.studies.shadow_prices import quick_prices
from support import small_case, solve, with_warehouse

LIMITS = "storage_limit", "capacities", "purchase_limits", "donation_limits"


@pytest.fixture
def kernels_after_schur(monkeypatch):
    """Even a tiny problem that `schur` has solved then gets its multipliers from the kernels."""
    monkeypatch.setattr(sys.modules[quick_prices.__module__], "_INSTANT_UP_TO", 0)


def prices_of(study):
    tables = {**study.tables, "storage_limit": study.by_supply["storage_limit"]}
    return {name: tables[name].to_numpy() for name in LIMITS}


def differences(case, step, **arguments):
    """The saving per unit from raising each limit by `step`, each by a solve of its own."""

    def cost(**changes):
        return solve(case.replace(**changes), solver="highs", gap=1e-10, **arguments).objective

    base, found = cost(), {}
    for name in LIMITS:
        limits = getattr(case, name)
        raised = limits + step * np.eye(limits.size).reshape(-1, *limits.shape)
        found[name] = np.reshape([(base - cost(**{name: each})) / step for each in raised], limits.shape)
    return found


def scarce(kind="consumable"):
    return small_case(
        2,
        2,
        kinds=[kind],
        patients=[[10, 13], [7, 12]],
        prices=[[5, 8]],
        reserve_prices=[[2], [3]],
        penalties=[[20], [31]],
        distance_km=[1, 2],
        transport_per_km=0.5,
        storage_limit=3.3,
        capacities=2.1,
        purchase_limits=6.2 if kind == "reusable" else 15.2,
        donation_limits=0.7,
    )


@pytest.mark.parametrize("kind", ["consumable", "reusable", "backlog"])
def test_against_finite_differences(kind, kernels_after_schur):
    case = scarce(kind)
    slopes, whole = (differences(case, step, scenarios=3) for step in (1e-4, 1))
    for solver in ("highs", "schur", "benders"):
        result = solve(case, scenarios=3, solver=solver, gap=1e-9)
        rates, exact = (prices_of(epistock.shadow_prices(result, exact)) for exact in (False, True))
        for name in LIMITS:
            assert rates[name] == pytest.approx(slopes[name], abs=1e-2), (solver, name)
            assert exact[name] == pytest.approx(whole[name], abs=1e-6), (solver, name)
            assert slopes[name].any()


@pytest.mark.parametrize("solver", ["highs", "schur"])
def test_a_curved_penalty(solver):
    # Four are short, and a fifth of a unit less would save at the rate 2 x 20 x 4. A whole one saves 20 (16 - 9).
    case = small_case(storage_limit=0, purchase_limits=6)
    result = solve(case, scenarios="nominal", penalty="quadratic", solver=solver)
    assert epistock.shadow_prices(result).purchase_limits.iloc[0, 0] == pytest.approx(160 - 5, rel=1e-3)
    assert epistock.shadow_prices(result, exact=True).purchase_limits.iloc[0, 0] == pytest.approx(140 - 5)


@pytest.mark.parametrize("solver", ["highs", "schur"])
def test_limits_of_zero_get_the_price_of_their_first_unit(solver, kernels_after_schur):
    result = solve(
        small_case(storage_limit=0, capacities=5, purchase_limits=6), scenarios="nominal", solver=solver
    )
    found = {name: table.item() for name, table in prices_of(epistock.shadow_prices(result)).items()}
    expected = {"storage_limit": 18, "capacities": 0, "purchase_limits": 15, "donation_limits": 20}
    assert found == pytest.approx(expected, abs=1e-3)


def test_two_limits_that_bind_together_are_worth_nothing_alone():
    result = solve(small_case(storage_limit=4, capacities=4), scenarios="nominal")
    found = prices_of(epistock.shadow_prices(result))
    assert (found["storage_limit"].item(), found["capacities"].item()) == (0, 0)


@pytest.mark.parametrize("solver", ["highs", "schur"])
def test_at_a_kink_the_rate_is_an_upper_bound_and_exact_is_right(solver, kernels_after_schur):
    # Exactly the demand can be bought. One less would cost 15 more, and one more saves nothing.
    result = solve(small_case(storage_limit=0, purchase_limits=10), scenarios="nominal", solver=solver)
    most = 0 if solver == "highs" else 15 + 1e-6
    assert 0 <= epistock.shadow_prices(result).purchase_limits.iloc[0, 0] <= most
    assert epistock.shadow_prices(result, exact=True).purchase_limits.iloc[0, 0] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("exact", [False, True])
def test_a_given_plan_is_held_fixed(exact):
    plan = pd.DataFrame({"masks": [1.0]}, ["H1"])
    result = epistock.evaluate(small_case(purchase_limits=6, storage_limit=1), plan, scenarios="nominal")
    study = epistock.shadow_prices(result, exact)
    assert (study.stock.iloc[0, 0], study.purchase_limits.iloc[0, 0]) == pytest.approx((18, 15), abs=1e-3)
    assert "storage_limit" not in study.by_supply


@pytest.mark.parametrize("exact", [False, True])
def test_a_constraint_of_ones_own(exact):
    def spend_little(m):
        m.spending = pyo.Constraint(expr=m.storage_cost <= 8)

    result = solve(small_case(), scenarios="nominal", customize=spend_little)
    assert epistock.shadow_prices(result, exact).limits["gain"]["spending"] == pytest.approx((5 - 2) / 2)


def test_the_farmers_land(cli):
    # One more acre grows wheat to sell: 2.5 tons at 170, less 150 to plant.
    status, out, _ = cli("explain", "farmer", "--exact", "--json")
    assert status == 0
    assert json.loads(out)["tables"]["limits"][0] == {
        "limit": "land",
        "kind": "constraint",
        "gain": pytest.approx(275),
    }


def test_an_integer_second_stage_has_none():
    def whole_units(m):
        m.purchased["H1", "masks", "D1"].domain = pyo.NonNegativeIntegers

    result = solve(small_case(), scenarios=2, customize=whole_units)
    assert quick_prices(result) is None
    with pytest.raises(epistock.InputError, match="integer variables"):
        epistock.shadow_prices(result)


def test_an_integer_plan_is_held():
    def whole_units(m):
        m.storage["H1", "masks"].domain = pyo.NonNegativeIntegers

    case = small_case(storage_limit=2.5, purchase_limits=6)
    study = quick_prices(solve(case, scenarios="nominal", customize=whole_units))
    expected = {"donation_limit[masks,D1]": 20, "stock_limit[H1,masks]": 20, "purchase_limit[masks,D1]": 15}
    assert study.limits["gain"].to_dict() == expected
    assert "held at the plan" in repr(study)


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize(
    ("capacity", "budget", "room", "money"),
    [(12, 100, (5 - 1.5) / 2, 0), (100, 7, 0, 5 - 1.5), (12, 9, 0, 0), (100, 100, 0, 0)],
)
def test_money_and_room_in_a_warehouse(exact, capacity, budget, room, money):
    # A unit costs 1 and takes a volume of 2 there. It is shipped for 0.5, in place of a purchase at 5.
    result = solve(with_warehouse(warehouse_capacities=capacity), scenarios="nominal", budget=budget)
    study = epistock.shadow_prices(result, exact)
    assert (study.warehouse_capacities["capacity"]["W"], study.money) == pytest.approx((room, money))
    assert "which warehouses are open" in repr(study)


def test_a_unit_more_in_a_given_warehouse():
    result = epistock.evaluate(with_warehouse(), [[0], [4]], scenarios="nominal", fair=False)
    for exact in (False, True):
        assert epistock.shadow_prices(result, exact).warehouse_stock["masks"]["W"] == pytest.approx(5 - 1.5)


def test_scenarios_that_tie_share_the_tail():
    # Either hospital may get the patients, and only the worse case counts. A unit more is split between them.
    case = small_case(2, storage_limit=8)
    scenarios = epistock.Scenarios.of(case, [[[10.0], [0]], [[0], [10]]])
    study = epistock.shadow_prices(solve(case, scenarios=scenarios, risk="cvar:0.5:1"))
    assert study.by_supply["storage_limit"]["masks"] == pytest.approx(5 / 2 - 2)


def with_zeros(case, rng):
    """`case` with a third of its limits at zero, where any multiplier is optimal if it is high enough."""
    limits = {name: getattr(case, name) for name in (*LIMITS, "stock_on_hand")}
    return case.replace(
        **{name: np.where(rng.random(old.shape) < 1 / 3, 0, old) for name, old in limits.items()}
    )


@pytest.mark.parametrize("seed", range(8))
def test_any_combination_against_finite_differences(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    case, scenarios, settings = random_season(seed)
    case = with_zeros(case, rng) if seed % 2 else case
    result = solve(case, scenarios=scenarios, gap=1e-9, **arguments_of(**settings))
    studies = [epistock.shadow_prices(result)]
    if "alpha" not in settings:  # the kernels' prices under risk say that they are approximate
        monkeypatch.setattr(sys.modules[quick_prices.__module__], "suits_kernel", lambda problem: True)
        studies.append(epistock.shadow_prices(result))
    base = optimum(case, scenarios, **settings)
    step = 1e-3

    def check(prices, case, scenarios=scenarios, **changes):
        saving = (base - optimum(case, scenarios, **settings | changes)) / step
        assert prices == pytest.approx([saving] * len(prices), abs=0.01)

    for name in LIMITS:
        tables = [prices_of(study)[name] for study in studies]
        for cell in {tables[0].argmax(), tables[-1].argmax(), rng.integers(tables[0].size)}:
            more = step * (np.arange(tables[0].size) == cell).reshape(tables[0].shape)
            prices = [table.flat[cell] for table in tables]
            if name in scenarios.supply_data:
                check(prices, case, replace(scenarios, **{name: getattr(scenarios, name) + more}))
            else:
                check(prices, case.replace(**{name: getattr(case, name) + more}))
    if "budget" in settings:
        check([study.money for study in studies], case, budget=settings["budget"] + step)
    for site in result.open_warehouses:
        raised = case.warehouse_capacities + step * np.equal(case.warehouses, site)
        prices = [study.warehouse_capacities["capacity"][site] for study in studies]
        check(prices, case.replace(warehouse_capacities=raised))


def charge_a_fee(m):
    m.total_cost.expr += 10 * sum(m.purchased.values())


@pytest.mark.parametrize("on_hand", [0, 2])
def test_a_fee_by_customize_or_by_an_edit_of_the_model(on_hand, monkeypatch):
    # One more mask for sale costs 5 + 10, and saves a penalty of 20.
    case = small_case(stock_on_hand=on_hand, storage_limit=0, purchase_limits=4)
    changed = epistock.shadow_prices(solve(case, scenarios="nominal", customize=charge_a_fee))
    assert changed.limits["gain"]["purchase_limit[masks,D1]"] == pytest.approx(5)
    assert changed.limits["gain"]["storage_limit[masks]"] == pytest.approx(18)

    build = scenario_model.build_scenario_model

    def edited(given):
        m = build(given)
        charge_a_fee(m)
        m.rationing = pyo.Constraint(expr=m.donated["H1", "masks", "D1"] <= 1)
        return m

    monkeypatch.setattr(scenario_model, "build_scenario_model", edited)
    study = epistock.shadow_prices(solve(case.replace(donation_limits=3), scenarios="nominal"))
    assert study.purchase_limits.iloc[0, 0] == pytest.approx(5)
    assert study.limits["gain"].to_dict() == pytest.approx({"rationing": 20})


@pytest.mark.parametrize("solver", ["highs", "schur", "benders"])
def test_a_small_problem_gets_the_rate_beyond_its_kink_whichever_solver_ran(solver):
    # Exactly the demand can be bought, so a gift only saves a purchase.
    result = solve(small_case(storage_limit=0, purchase_limits=10), scenarios="nominal", solver=solver)
    found = {name: table.item() for name, table in prices_of(epistock.shadow_prices(result)).items()}
    expected = {"storage_limit": 5 - 2, "capacities": 0, "purchase_limits": 0, "donation_limits": 5}
    assert found == pytest.approx(expected)


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize(("risk", "in_kernel"), [(None, False), (None, True), ("cvar:0.5:0.5", False)])
def test_under_a_service_level(risk, in_kernel, exact, monkeypatch):
    # On average 9 of 10 must be served. Beyond the 4 for sale at 5, that takes stock at 8.
    case = small_case(service_level=0.9, penalties=0, purchase_limits=4, reserve_prices=8)
    result = solve(case, scenarios=2, band=0, risk=risk)
    monkeypatch.setattr(sys.modules[quick_prices.__module__], "suits_kernel", lambda problem: in_kernel)
    study = epistock.shadow_prices(result, exact)
    found = study.purchase_limits.iloc[0, 0], study.donation_limits.iloc[0, 0]
    assert found == pytest.approx((8 - 5, 8), abs=1e-3)


def test_a_plan_that_misses_its_service_level_has_no_prices():
    case = small_case(service_level=0.9, purchase_limits=4)
    result = epistock.evaluate(case, [[0]], scenarios="nominal", fair=False, progress=False)
    with pytest.raises(epistock.SolverError, match="breaks a constraint"):
        epistock.shadow_prices(result)


def test_a_given_plan_that_just_suffices_gains_nothing_from_more():
    result = epistock.evaluate(small_case(), [[10]], scenarios="nominal", fair=False)
    assert epistock.shadow_prices(result).stock.iloc[0, 0] == pytest.approx(-2)


def test_the_farmers_land_under_risk():
    # Only the worst harvest counts, in which an acre of corn costs 230 and saves buying 2.4 tons at 210.
    study = epistock.shadow_prices(solve("farmer", risk="cvar:0.7:1"))
    assert study.limits["gain"]["land"] == pytest.approx(2.4 * 210 - 230)
    assert "excess" not in repr(study)
