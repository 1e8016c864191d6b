import json

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import epistock
from support import small_case, solve

LIMITS = "storage_limit", "capacities", "purchase_limits", "donation_limits"


def prices_of(study):
    tables = {**study.tables, "storage_limit": study.by_supply["storage_limit"]}
    return {name: tables[name].to_numpy() for name in LIMITS}


def differences(case, step, **arguments):
    """The saving per unit from raising each limit by `step`, each by a solve of its own."""

    def optimum(**changes):
        return solve(case.replace(**changes), solver="highs", gap=1e-10, **arguments).objective

    base, found = optimum(), {}
    for name in LIMITS:
        limits = getattr(case, name)
        raised = limits + step * np.eye(limits.size).reshape(-1, *limits.shape)
        found[name] = np.reshape([(base - optimum(**{name: each})) / step for each in raised], limits.shape)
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
def test_against_finite_differences(kind):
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
def test_limits_of_zero_get_the_price_of_their_first_unit(solver):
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
def test_at_a_kink_the_rate_is_an_upper_bound_and_exact_is_right(solver):
    # Exactly the demand can be bought. One less would cost 15 more, and one more saves nothing.
    result = solve(small_case(storage_limit=0, purchase_limits=10), scenarios="nominal", solver=solver)
    assert 0 <= epistock.shadow_prices(result).purchase_limits.iloc[0, 0] <= 15 + 1e-6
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


def test_integer_problems_have_none():
    def whole_units(m):
        m.storage["H1", "masks"].domain = pyo.NonNegativeIntegers

    with pytest.raises(epistock.InputError, match="integer variables"):
        epistock.shadow_prices(solve(small_case(), scenarios=2, customize=whole_units))
