import pyomo.environ as pyo
import pytest

import epistock
from support import random_problem, small_case, solve, solvers_for


@pytest.mark.parametrize("solver", solvers_for())
def test_no_hospital_goes_without_drugs(solver):
    result = solve("wuhan", scenarios="nominal", solver=solver, fair=True)
    drugs = result.deliveries.query("supply == 'drugs'")
    assert (drugs["shortage"] / drugs["demand"]).max() <= 0.172
    assert result.objective == pytest.approx(3_643_515_149, rel=1e-6)
    assert result.is_fair
    assert result.seconds["fair"] > 0


def short_of_masks(**changes):
    return small_case(2, **{"patients": [[10], [30]], "storage_limit": 0, "purchase_limits": 20, **changes})


def shortages(case, **arguments):
    return solve(case, scenarios="nominal", fair=True, **arguments).deliveries["shortage"].tolist()


def test_a_shortage_is_shared_in_proportion_to_demand():
    assert shortages(short_of_masks()) == pytest.approx([5, 15], abs=1e-3)


def test_cost_comes_before_fairness():
    assert shortages(short_of_masks(penalties=[[20.01], [20]])) == pytest.approx([0, 20], abs=1e-3)


def test_it_can_be_switched_off():
    result = solve(short_of_masks(), scenarios="nominal", fair=False)
    assert not result.is_fair
    assert "fair" not in result.seconds
    assert result.deliveries["shortage"].tolist() in ([0, 20], [10, 10])


@pytest.mark.parametrize(("least", "expected"), [(1, [5, 15]), (10, [0, 20])])
def test_a_users_constraint_is_never_broken(least, expected):
    def promise(model):
        model.promise = pyo.Constraint(expr=model.purchased["H1", "masks", "D1"] >= least)

    result = solve(short_of_masks(), scenarios="nominal", customize=promise, fair=True)
    assert result.deliveries["shortage"].tolist() == pytest.approx(expected, abs=1e-3)
    assert result.is_fair


@pytest.mark.parametrize("seed", range(30))
def test_fair_deliveries_cost_the_same_and_are_no_less_fair(seed):
    problem = random_problem(seed)
    plain = solve(problem, solver="highs")
    fair = epistock.evaluate(problem, plain)

    def unfairness(result):
        table = result.deliveries.query("demand > 0")
        return (table["shortage"] ** 2 / table["demand"]).sum(), table["demand"].sum()

    assert fair.is_fair
    assert fair.objective == pytest.approx(plain.objective, rel=2e-9, abs=1e-8)
    if (plain.deliveries["demand"] > 0).all():
        assert unfairness(fair)[0] <= unfairness(plain)[0] * (1 + 1e-4) + 1e-6 * unfairness(plain)[1]
