"""`Recourse`, held to hand-solved cases and to whole solves."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import epistock
from epistock.solvers.highs.lp import Lp
from epistock.solvers.network import simplex
from support import random_problem, small_case, solve

SUBSOLVERS = ["highs", "network"]


def newsvendor(**arguments):
    """10 or 30 masks are needed. 5 can be bought at 5 each, and the rest costs 20 each."""
    case = small_case(purchase_limits=5)
    scenarios = epistock.Scenarios.of(case, [[[10]], [[30]]], [0.75, 0.25])
    return epistock.problem(case, scenarios=scenarios, **arguments)


def no_shortage(m):
    for variable in m.unmet.values():
        variable.setub(0)


@pytest.mark.parametrize("subsolver", SUBSOLVERS)
def test_costs_subgradients_and_decisions_by_hand(subsolver):
    recourse = epistock.Recourse(newsvendor(), subsolver=subsolver)
    assert recourse.variables.loc["storage[H1,masks]", "cost"] == 2
    found = recourse.evaluate({"storage[H1,masks]": 8})
    assert found.is_feasible
    assert found.costs.tolist() == pytest.approx([2 * 5, 5 * 5 + 17 * 20])
    assert found.objective == pytest.approx(16 + 0.75 * 10 + 0.25 * 365)
    assert found.cuts.slope["storage[H1,masks]"].tolist() == pytest.approx([-5, -20])
    assert found.cuts.intercept.tolist() == pytest.approx([50, 525])
    assert found.feasibility_cuts.slope.shape == (0, 1)
    recourse.evaluate([0])  # the decisions are worked out later, and must still be the first plan's
    assert found.decisions["purchased[H1,masks,D1]"].tolist() == pytest.approx([2, 5])


@pytest.mark.parametrize("subsolver", SUBSOLVERS)
def test_an_infeasible_scenario_gives_a_feasibility_cut(subsolver):
    found = epistock.Recourse(newsvendor(customize=no_shortage), subsolver=subsolver).evaluate([8])
    assert not found.is_feasible
    assert found.objective == found.costs.iloc[1] == np.inf
    intercept, slope = found.feasibility_cuts
    assert (intercept.item(), slope.to_numpy().item()) == pytest.approx((25, -1))
    assert list(intercept.index) == [found.costs.index[1]]
    assert list(found.cuts.slope.index) == [found.costs.index[0]]
    assert found.decisions.isna().all(axis=1).tolist() == [False, True]


@pytest.mark.parametrize("subsolver", SUBSOLVERS)
@pytest.mark.parametrize(("seed", "penalty"), [(0, None), (1, None), (2, None), (4, "quadratic")])
def test_cuts_touch_the_cost_and_lie_below_it_elsewhere(seed, penalty, subsolver):
    problem = random_problem(seed, penalty)
    best = solve(problem, solver="highs", gap=1e-8)
    recourse = epistock.Recourse(problem, subsolver=subsolver, workers=2)
    at_best = recourse.evaluate(best)
    assert at_best.objective == pytest.approx(best.objective, rel=1e-7, abs=1e-7)
    other = recourse.evaluate(np.random.default_rng(seed).uniform(0, 50, len(at_best.plan)))
    slack = 1e-7 * (1 + other.costs + at_best.costs)
    assert (abs(other.cuts.intercept + other.cuts.slope @ other.plan - other.costs) <= slack).all()
    assert (other.cuts.intercept + other.cuts.slope @ at_best.plan <= at_best.costs + slack).all()


@pytest.mark.parametrize("subsolver", SUBSOLVERS)
def test_other_costs_by_hand_and_back(subsolver):
    recourse = epistock.Recourse(newsvendor(), subsolver=subsolver)
    recourse.evaluate([8])
    recourse.reprice({"unmet[H1,masks,D1,0]": 3})  # now cheaper than buying
    assert recourse.evaluate([8]).costs.tolist() == pytest.approx([2 * 3, 22 * 3])
    recourse.reprice(pd.DataFrame({"purchased[H1,masks,D1]": [1.0]}, recourse.probability.index[1:]))
    assert recourse.evaluate([8]).costs.tolist() == pytest.approx([10, 5 + 17 * 20])
    recourse.reprice()
    assert recourse.evaluate([8]).costs.tolist() == pytest.approx([10, 365])


@pytest.mark.parametrize("subsolver", SUBSOLVERS)
@pytest.mark.parametrize("penalty", ["linear", "quadratic"])
def test_other_costs_agree_with_a_model_that_has_them(subsolver, penalty):
    def dearer(m):
        m.total_cost.expr += 7 * sum(m.purchased.values())

    recourse = epistock.Recourse(random_problem(4, penalty), subsolver=subsolver)
    plan = np.ones(len(recourse.variables))
    before = recourse.evaluate(plan)
    recourse.reprice(recourse.unit_costs.filter(like="purchased") + 7)
    truth = epistock.Recourse(random_problem(4, penalty, customize=dearer), subsolver="highs").evaluate(plan)
    assert truth.objective > before.objective
    assert recourse.evaluate(plan).costs.tolist() == pytest.approx(truth.costs.tolist(), rel=1e-7)


def test_other_costs_keep_the_warm_starts(monkeypatch):
    bases = []
    trees = []
    start_from = Lp.start_from
    solve_trees = simplex.solve
    both = [epistock.Recourse(newsvendor(), subsolver=each, workers=1) for each in SUBSOLVERS]
    for recourse in both:
        recourse.evaluate([8])
        recourse.reprice({"unmet[H1,masks,D1,0]": 21})
    monkeypatch.setattr(Lp, "start_from", lambda *given: bases.append(start_from(*given)))
    monkeypatch.setattr(simplex, "solve", lambda *given: trees.append(given[3].copy()) or solve_trees(*given))
    for recourse in both:
        recourse.evaluate([8])
    assert len(bases) == 2
    assert [(each[:, :-1] >= 0).all() for each in trees] == [True]


def test_a_profit_is_a_negative_cost_and_integers_give_no_cuts():
    def trucks(name):
        m = pyo.ConcreteModel()
        m.load_, m.trips = pyo.Var(bounds=(0, 100)), pyo.Var(within=pyo.NonNegativeIntegers, bounds=(0, 3))
        m.fits = pyo.Constraint(expr=m.load_ <= 10 * m.trips)
        m.profit = pyo.Objective(expr=2 * m.load_ - 7 * m.trips, sense=pyo.maximize)
        m.first_stage = [m.load_]
        return m

    recourse = epistock.Recourse(epistock.problem(trucks, scenarios=2))
    found = recourse.evaluate([11])
    assert (found.objective, found.decisions["trips"].tolist()) == (-22 + 14, [2, 2])
    assert not recourse.evaluate([31]).is_feasible
    with pytest.raises(epistock.CannotSolveError, match="no cuts"):
        _ = found.cuts


def test_the_constraints_of_the_first_stage():
    intercept, slope = epistock.Recourse(epistock.problem("farmer")).constraints
    assert (intercept.tolist(), slope.to_numpy().tolist()) == ([-500], [[1, 1, 1]])


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda recourse: recourse.evaluate([1, 2]), "1 numbers"),
        (lambda recourse: recourse.evaluate("plan.csv"), "values by variable"),
        (lambda recourse: recourse.evaluate([np.nan]), "no finite value for storage"),
        (lambda recourse: recourse.evaluate({"stock": 1}), "stock"),
        (lambda recourse: recourse.reprice({"short": 1}), "short"),
        (lambda recourse: recourse.reprice({"unmet[H1,masks,D1,0]": np.inf}), "no finite value for unmet"),
        (lambda recourse: recourse.reprice(3), "unit_costs"),
        (lambda recourse: epistock.Recourse("farmer"), "epistock.problem"),
        (lambda recourse: epistock.Recourse(newsvendor(), subsolver="net"), "network"),
    ],
)
def test_bad_input_is_named(use, message):
    with pytest.raises(epistock.InputError, match=message):
        use(epistock.Recourse(newsvendor()))
