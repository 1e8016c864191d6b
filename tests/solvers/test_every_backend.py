"""What every backend promises, on cases that can be solved by hand and on random ones."""

import math
import os
import signal

import numpy as np
import pytest

import epistock
from epistock import Feature, Scenarios
from support import assert_certified, random_problem, small_case, solve, solvers_for

every_solver = pytest.mark.parametrize("solver", solvers_for())
nonlinear_solvers = pytest.mark.parametrize("solver", solvers_for(Feature.NONLINEAR))


def newsvendor(case, patients=(10, 20, 30), probability=(0.5, 0.3, 0.2), **keywords):
    return Scenarios.of(case, np.reshape(patients, (-1, 1, 1)), probability, **keywords)


@every_solver
@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_one_hospital_and_day_at_any_scale_of_cost(solver, scale):
    # A mask is worth storing while it is needed with probability above 2/5: twenty are.
    case = small_case(reserve_prices=2 * scale, prices=5 * scale, penalties=20 * scale)
    result = solve(case, scenarios=newsvendor(case), solver=solver)
    assert_certified(result, scale * (2 * 20 + 0.2 * 10 * 5))
    assert result.storage.loc["H1", "masks"] == pytest.approx(20, abs=0.01)
    assert result.solver == solver


@pytest.mark.parametrize("solver", ["highs", "schur"])
@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_wuhan_at_another_scale_of_cost(solver, scale):
    case = epistock.load("wuhan")
    costs = {
        name: scale * getattr(case, name)
        for name in ("reserve_prices", "penalties", "prices", "transport_per_km")
    }
    assert_certified(solve(case.replace(**costs), scenarios="nominal", solver=solver), scale * 3_643_515_149)


@every_solver
def test_a_scenario_of_probability_zero_changes_nothing_but_gets_deliveries(solver):
    case = small_case(purchase_limits=100)
    result = solve(case, scenarios=newsvendor(case, (10, 1e9, 20, 30), (0.5, 0, 0.3, 0.2)), solver=solver)
    assert_certified(result, 50)
    extreme = result.deliveries.set_index("scenario").loc["2"]
    assert (extreme["purchased"], extreme["from_stock"]) == pytest.approx((100, 20), abs=0.01)


@every_solver
def test_a_supply_that_cannot_be_stored(solver):
    case = small_case(
        storage_limit=0, purchase_limits=6, donation_limits=1, distance_km=2, transport_per_km=0.5
    )
    result = solve(case, scenarios="nominal", solver=solver)
    assert result.costs == pytest.approx(
        {"storage": 0, "transport": 7, "purchase": 30, "penalty": 60}, abs=1e-3
    )
    assert result.unmet.loc["masks"].tolist() == pytest.approx([10, 3, 0.3], abs=1e-3)


@every_solver
def test_prices_that_differ_by_scenario(solver):
    case = small_case()
    scenarios = newsvendor(case, (10, 20), (0.5, 0.5), prices=[[[9]], [[3]]])
    assert_certified(solve(case, scenarios=scenarios, solver=solver), 2 * 10 + 0.5 * 10 * 3)


@every_solver
@pytest.mark.parametrize(
    ("kind", "optimum"), [("consumable", 60 + 80 + 40), ("reusable", 50 + 80), ("backlog", 60 + 80 + 80)]
)
def test_shortage_rules_and_time_weights(solver, kind, optimum):
    # Six a day can be bought against a demand of ten. The second day's shortage counts half.
    case = small_case(1, 2, kinds=[kind], storage_limit=0, purchase_limits=6, penalty_weights=[[1, 0.5]])
    assert_certified(solve(case, scenarios="nominal", solver=solver), optimum)


@nonlinear_solvers
@pytest.mark.parametrize(
    ("model", "optimum"),
    [
        ({"penalty": "quadratic"}, 5 * (10 - 1 / 8) + 20 / 64),  # buy until 40 x shortage = 5
        ({"smoothing": 2}, 5 * (10 + 2 * math.log(3)) + 40 * math.log(4 / 3)),  # until the slope is 1/4
        ({"penalty": lambda s, d: s**2 / d + np.maximum(s - 0.1 * d, 0)}, 5 * 9 + 2),  # up to the kink
    ],
    ids=["quadratic", "smoothed", "own"],
)
def test_nonlinear_penalties_by_hand(solver, model, optimum):
    assert_certified(solve(small_case(storage_limit=0), scenarios="nominal", solver=solver, **model), optimum)


@pytest.mark.parametrize(
    "penalty",
    [
        "cubic",
        lambda s, d: s + d * np.expm1(3 * s / d),
        {"drugs": "quadratic", "vehicles": "piecewise:1,5:0.05"},
    ],
    ids=["cubic", "own", "by-supply"],
)
def test_agreement_with_highs_on_wuhan(penalty):
    problem = epistock.problem("wuhan", scenarios=2, penalty=penalty)
    optimum = solve(problem, solver="highs", gap=1e-8).objective
    for solver in ("ipopt", "schur", "phm"):
        assert_certified(solve(problem, solver=solver), optimum)


def assert_consistent(result, exact):
    slack = 1e-9 * max(1, abs(exact.objective))
    assert result.lower_bound is None or result.lower_bound <= exact.objective + slack
    assert result.objective >= exact.lower_bound - slack


@pytest.mark.parametrize("first", range(0, 75, 25))
def test_random_instances(first):
    for seed in range(first, first + 25):
        problem = random_problem(seed)
        exact = solve(problem, solver="highs", gap=1e-9)
        assert_certified(solve(problem, solver="schur"), exact.objective)
        # The others take turns. Wherever they are stopped, their bounds must hold.
        solver = ("benders", "phm", "ipopt", "ph")[seed % 4]
        options = {"max_iterations": 1 + seed % (5 if solver == "ph" else 41)}
        assert_consistent(solve(problem, solver=solver, options=options), exact)


@pytest.mark.parametrize("seed", range(8))
def test_random_nonlinear_instances(seed):
    model = [
        {"penalty": "quadratic"},
        {"smoothing": 1e-3},
        {"penalty": "cubic"},
        {"penalty": "quadratic", "smoothing": 1},
    ]
    problem = random_problem(seed, **model[seed % 4])
    exact = solve(problem, solver="highs")
    for solver in ("ipopt", "schur", "phm"):
        result = solve(problem, solver=solver)
        assert result.status == "optimal", solver
        assert_consistent(result, exact)


@every_solver
def test_the_objective_is_the_cost_of_feasible_deliveries(solver):
    case = epistock.load("wuhan")
    result = solve(case, scenarios=2, solver=solver, options={"max_iterations": 2}, fair=True, workers=2)
    table = result.deliveries.set_index(["scenario", "hospital", "supply", "day"])
    demand, y, z, s, _ = (table[name].to_numpy().reshape(2, 7, 7, 14) for name in table)
    x, close = result.storage.to_numpy(), 1 + 1e-12
    assert min(x.min(), y.min(), z.min(), s.min()) >= 0
    assert (x <= case.capacities).all()
    assert (x.sum(0) <= case.storage_limit * close).all()
    assert (y.sum(1) <= case.purchase_limits * close).all()
    assert (z.sum(1) <= case.donation_limits * close).all()
    assert (s.sum(3) <= x * close).all()
    cover = y + z + s
    cover[:, :, 4:] = cover[:, :, 4:].cumsum(3)
    second = 50 * case.transport_per_km[:, None] * (y + z) + case.prices * y
    second += case.penalties[:, :, None] * np.maximum(demand - cover, 0)
    assert result.objective == pytest.approx((case.reserve_prices * x).sum() + second.sum() / 2, rel=1e-12)


@every_solver
def test_a_run_out_of_time_returns_a_priced_plan(solver):
    problem = epistock.problem("wuhan-ample", scenarios=2)
    solve(small_case(), scenarios=2, solver=solver)  # its libraries must not be loaded against the clock
    result = solve(problem, solver=solver, time_limit=0, workers=2)
    assert result.status == "time_limit"
    assert epistock.evaluate(problem, result, fair=False).objective == pytest.approx(
        result.objective, rel=1e-8
    )


@pytest.mark.parametrize("solver", ["highs", "schur", "phm"])
def test_ctrl_c_returns_the_best_plan_so_far(solver):
    def press(row, step):
        os.kill(os.getpid(), signal.SIGINT)

    handler = signal.getsignal(signal.SIGINT)
    result = solve("wuhan", scenarios=2, penalty="quadratic", solver=solver, watch=press, workers=2)
    assert (result.status, len(result.history)) == ("interrupted", 1)
    assert result.objective > 7e11
    assert signal.getsignal(signal.SIGINT) is handler


@pytest.mark.parametrize(
    "penalty",
    [lambda s, d: np.maximum(s, 5 * s * s / d), lambda s: s + np.maximum(s - 20, 0) ** 2],
    ids=["kink", "none"],
)
def test_a_penalty_that_is_straight_and_then_bends(penalty):
    problem = epistock.problem("wuhan-ample", scenarios=2, penalty=penalty)
    optimum = solve(problem, solver="highs", gap=1e-8).objective
    for solver in ("schur", "phm"):
        assert_certified(solve(problem, solver=solver), optimum)


@pytest.mark.parametrize("solver", ["highs", "schur", "phm"])
def test_no_patients_cost_nothing_but_a_constant_penalty(solver):
    case = small_case(2, 2, patients=0)
    assert_certified(solve(case, scenarios=2, solver=solver), 0)
    assert_certified(solve(case, scenarios=2, solver=solver, penalty=lambda shortage: 5.0), 4 * 20 * 5)


@pytest.mark.parametrize("solver", ["highs", "ipopt", "schur"])
def test_a_gap_of_zero_ends(solver):
    result = solve(random_problem(3), solver=solver, gap=0)
    assert result.status in ("optimal", "residual_test")
    assert result.gap < 1e-8


def test_a_plan_that_was_rounded_up_is_still_certified():
    result = epistock.evaluate(small_case(capacities=4), [[4.000003]], scenarios="nominal", fair=False)
    assert (result.status, result.objective) == ("optimal", pytest.approx(38, abs=1e-9))
