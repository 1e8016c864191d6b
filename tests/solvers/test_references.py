"""The reference optima of the Wuhan case, which come from separate implementations."""

import itertools

import numpy as np
import pytest
from scipy import optimize, sparse, special

import epistock
from epistock.solvers.phm import paper_model
from support import LINEAR, NONLINEAR, REFERENCES, SCENARIOS_20, assert_certified, reference, solve


@pytest.mark.parametrize("name", LINEAR)
def test_highs_meets_the_linear_optima(name):
    problem, optimum = reference(name)
    assert_certified(solve(problem, solver="highs", gap=1e-7, workers=2), optimum, 1e-7)


@pytest.mark.parametrize(
    ("case", "optimum"),
    [("wuhan", 3_643_515_149), ("wuhan-case2", 3_643_515_464), ("wuhan-case3", 3_644_823_944)],
)
def test_the_nominal_optima(case, optimum):
    assert_certified(solve(case, scenarios="nominal", gap=1e-7), optimum, 1e-7)


@pytest.mark.parametrize("options", [{"split": False}, {"method": "ipm"}, {"split": False, "method": "ipm"}])
def test_highs_as_one_lp_and_by_interior_point(options):
    assert_certified(solve("wuhan", scenarios="nominal", solver="highs", options=options), 3_643_515_149)


@pytest.mark.parametrize(
    ("solver", "name"),
    [
        *itertools.product(["highs"], NONLINEAR),
        *itertools.product(["ipopt"], ["quadratic", "smoothing-0.625"]),
        *itertools.product(["schur", "phm"], REFERENCES),
    ],
)
def test_the_other_optima(solver, name):
    problem, optimum = reference(name)
    assert_certified(solve(problem, solver=solver), optimum)


@pytest.mark.parametrize("solver", ["schur", "phm"])
def test_the_cubic_optimum_that_highs_and_ipopt_agree_on(solver):
    result = solve("wuhan", scenarios=SCENARIOS_20, penalty="cubic", solver=solver, workers=2)
    assert_certified(result, 238_950_469_407_000)


@pytest.mark.parametrize("solver", ["highs", "ipopt", "schur"])
def test_less_smoothing_approaches_the_lp(solver):
    excess = [
        solve("wuhan", scenarios="nominal", smoothing=mu, solver=solver, gap=1e-7).unsmoothed_objective
        / 3_643_515_149
        - 1
        for mu in (20, 1, 0.05, 1e-3)
    ]
    assert excess == sorted(excess, reverse=True)
    assert excess[0] > 1e-2
    assert -1e-9 < excess[-1] < 1e-6


def test_the_smoothing_20_optimum_by_a_separate_lp():
    """One tangent for each cell, in an LP built here by hand, bounds the optimum from below."""
    problem, optimum = reference("smoothing-20")
    case, (count, hospitals, days) = problem.instance, problem.scenarios.patients.shape
    cells, eye, kron, ones = count * hospitals * days, sparse.eye, sparse.kron, np.ones
    # Tangents anywhere give a valid bound. Near the optimum they give a close one.
    near, bound = solve(problem, solver="schur", gap=1e-9).delivery_arrays, 0
    for j, kind in enumerate(case.kinds):
        demand = case.demand_per_patient[j] * problem.scenarios.patients.ravel()
        cover = kron(eye(count * hospitals), np.tril(ones((days, days))) if kind == "reusable" else eye(days))
        daily = kron(eye(count), kron(ones((1, hospitals)), eye(days)))
        at = paper_model.shortage(problem, j, near).ravel()
        slope, value = special.expit(at / 20), 20 * np.logaddexp(0, at / 20)
        relief = -case.penalties[0, j] * (slope @ cover)
        transport = 50 * case.transport_per_km[j]
        purchase = np.tile(case.prices[j], count * hospitals)
        cost = [count * case.reserve_prices[:, j], relief + transport + purchase, relief + transport, relief]
        rows = [
            [ones((1, hospitals)), None, None, None],
            [None, daily, None, None],
            [None, None, daily, None],
            [
                -kron(ones((count, 1)), eye(hospitals)),
                None,
                None,
                kron(eye(count * hospitals), ones((1, days))),
            ],
        ]
        limits = [
            case.storage_limit[[j]],
            *(np.tile(a[j], count) for a in (case.purchase_limits, case.donation_limits)),
        ]
        lp = optimize.linprog(
            np.concatenate(cost),
            sparse.bmat(rows),
            np.concatenate([*limits, np.zeros(count * hospitals)]),
            bounds=[(0, limit) for limit in case.capacities[:, j]] + [(0, None)] * (3 * cells),
        )
        bound += (lp.fun + case.penalties[0, j] * (value + slope * (demand - at)).sum()) / count
    assert 4_085_383_863 < optimum * (1 - 1e-6) < bound <= optimum * (1 + 1e-8)


def test_a_published_plan_is_priced():
    plan = [[400, 0, 400, 300, 3, 15, 15], [202, 0, 220, 263, 3, 12, 19], [198, 0, 153, 174, 2, 10, 13]]
    plan += [
        [0, 0, 0, 0, 3, 0, 13],
        [200, 0, 227, 263, 3, 12, 18],
        [0, 0, 0, 0, 0, 0, 2],
        [0, 0, 0, 0, 0, 0, 0],
    ]
    result = epistock.evaluate("wuhan", np.array(plan), scenarios=SCENARIOS_20, fair=False)
    assert result.status == "optimal"
    assert 1e-5 < result.objective / LINEAR["wuhan"][-1] - 1 < 1e-4  # Table 11, cut to the limits
