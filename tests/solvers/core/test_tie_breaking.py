"""Deliveries draw only what is needed, and no earlier than they must."""

import numpy as np
import pytest

import epistock
from epistock.solvers.core import evaluation
from support import random_problem, small_case, solve

INSTALLED = [name for name, backend in epistock.backends().items() if backend.is_installed]
every_way = pytest.mark.parametrize("fair", [False, True])


@pytest.mark.parametrize(
    ("solver", "fair"), [*((name, False) for name in INSTALLED), ("highs", True), ("schur", True)]
)
def test_stock_that_nobody_needs_stays_on_the_shelf(solver, fair):
    case = small_case(days=2, purchase_limits=0, reserve_prices=1)
    scenarios = epistock.Scenarios.of(case, [[[0, 0]], [[10, 10]], [[100, 100]]], [0.5, 0.3, 0.2])
    result = solve(case, scenarios=scenarios, solver=solver, fair=fair)
    assert result.deliveries["from_stock"].tolist() == pytest.approx([0, 0, 10, 10, 100, 100], abs=1e-3)
    assert result.left_over.loc["H1", "masks"] == pytest.approx(200 - 0.3 * 20 - 0.2 * 200, abs=1e-2)
    assert result.to_dict()["left_over"] == result.left_over.to_dict("index")


@every_way
@pytest.mark.parametrize("on_network", [False, True])
@pytest.mark.parametrize("penalty", ["linear", "quadratic"])
@pytest.mark.parametrize(
    ("prices", "stock", "arrivals"),
    [([5, 5, 5], 0, [1, 2, 3]), ([5, 5, 5], 9, [1, 2, 3]), ([5, 4, 6], 0, [1, 5, 0])],
)
def test_a_reusable_unit_arrives_as_late_as_its_cost_allows(
    prices, stock, arrivals, penalty, on_network, fair, monkeypatch
):
    monkeypatch.setattr(evaluation, "suits_kernel", lambda problem: on_network)
    case = small_case(days=3, kinds=["reusable"], patients=[[1, 3, 6]], prices=[prices], penalties=1e5)
    result = epistock.evaluate(case, [[stock]], scenarios="nominal", penalty=penalty, fair=fair)
    delivered = result.deliveries[["purchased", "from_stock"]].sum(axis=1)
    assert delivered.tolist() == pytest.approx(arrivals, abs=1e-2)


@pytest.mark.parametrize("seed", range(24))
def test_no_stock_is_drawn_into_a_surplus(seed):
    problem = random_problem(seed)
    result = solve(problem, solver=["highs", "schur", "benders", "phm"][seed % 4], fair=seed % 8 > 3)
    arrays = result.delivery_arrays
    for j, rule in enumerate(problem.instance.rules):
        demand, delivered = problem.demand(j), sum(each[:, :, j] for each in arrays.arrays)
        surplus = rule.cover(delivered) - rule.need(demand)
        assert np.minimum(surplus, arrays.from_stock[:, :, j]).max() <= 1e-6 * (1 + demand.max())
