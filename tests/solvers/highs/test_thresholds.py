"""Numbers that fall through the tolerances of HiGHS, and the limits of a run inside HiGHS and Ipopt."""

import os
import random
import signal
import threading

import numpy as np
import pyomo.environ as pyo
import pytest

import epistock
from epistock.solvers.core.deadline import Deadline
from epistock.solvers.highs import lp, refinement, session
from support import assert_certified, small_case, solve


def tiny_coefficient(name):
    """A plant costs 2e9 and earns 1e10, and there is money for five. HiGHS would drop the entry 1 / 2e9."""
    m = pyo.ConcreteModel()
    m.money, m.plants = pyo.Var(bounds=(0, 1e10)), pyo.Var(within=pyo.Integers, bounds=(0, 9))
    m.budget = pyo.Constraint(expr=m.plants <= m.money / 2e9)
    m.profit = pyo.Objective(expr=1e10 * m.plants - m.money, sense=pyo.maximize)
    m.first_stage = [m.money]
    return m


def tinier_coefficient(name):
    """The entry is below any threshold that HiGHS can be given. 1e16 grains make 100 sacks."""
    m = pyo.ConcreteModel()
    m.grains, m.sacks = pyo.Var(bounds=(0, 1e16)), pyo.Var(bounds=(0, 500))
    m.filling = pyo.Constraint(expr=m.sacks <= 1e-14 * m.grains)
    m.profit = pyo.Objective(expr=3 * m.sacks, sense=pyo.maximize)
    m.first_stage = [m.grains]
    return m


def tiny_cost(name):
    """Beside costs of 1e8, a gain of 1e-6 a unit looks like none. But there are 1e9 units."""
    m = pyo.ConcreteModel()
    m.now, m.later = pyo.Var(bounds=(0, 10)), pyo.Var(within=pyo.NonNegativeReals)
    m.sold, m.made = pyo.Var(), pyo.Var()
    m.rows = pyo.ConstraintList(rule=[m.sold == m.made, m.made + m.now <= 1e9, m.sold >= 0, m.later >= m.now])
    m.cost = pyo.Objective(expr=1e8 * (m.now + m.later) - 1e-6 * m.sold)
    m.first_stage = [m.now]
    return m


def big_m(name):
    """Open for 100 and stock 100 at 2. A depot that is 1e-7 open would hold as much."""
    m = pyo.ConcreteModel()
    m.open = pyo.Var(within=pyo.Binary)
    m.stock, m.short = pyo.Var(within=pyo.NonNegativeReals), pyo.Var(within=pyo.NonNegativeReals)
    m.rows = pyo.ConstraintList(rule=[m.stock + m.short >= float(name), m.stock <= 1e9 * m.open])
    m.cost = pyo.Objective(expr=100 * m.open + 2 * m.stock + 50 * m.short)
    m.first_stage = [m.open, m.stock]
    return m


@pytest.mark.parametrize("solver", ["highs", "benders", "ph"])
@pytest.mark.parametrize(
    ("creator", "optimum"),
    [(tiny_coefficient, 4e10), (tinier_coefficient, 300), (tiny_cost, -1000), (big_m, 300)],
)
def test_nothing_is_lost_to_a_threshold(creator, optimum, solver):
    if solver == "benders" and creator is tiny_coefficient:
        pytest.skip("the second stage is integer")
    assert_certified(solve(creator, scenarios=["20", "50", "100"], solver=solver), optimum)


def test_a_plan_beyond_the_infinity_of_highs_is_evaluated():
    def creator(name):
        m = pyo.ConcreteModel()
        m.x, m.y = pyo.Var(), pyo.Var()
        m.link = pyo.Constraint(expr=m.y >= 1e-10 * m.x)
        m.cost = pyo.Objective(expr=m.y)
        m.first_stage = [m.x]
        return m

    program = epistock.problem(creator, scenarios=1).form.extensive(np.array([1e22]))
    assert lp.Lp(program).solve_to(1e-9).cost == pytest.approx(1e12)


def test_a_medical_case_with_a_fat_tail_is_not_unbounded():
    """Nothing is charged for a shortage, so doing nothing is best."""
    limits = {
        "storage_limit": 1,
        "capacities": 1,
        "purchase_limits": 1,
        "donation_limits": [[100, 1e12, 0.1]],
    }
    costs = {"reserve_prices": 1, "penalties": 0, "prices": [[0.1, 1e8, 1]], "transport_per_km": 1e-3}
    case = small_case(1, 3, kinds=["backlog"], distance_km=10, **limits, **costs)
    scenarios = epistock.Scenarios.of(case, [[[10, 1e-5, 1e3]], [[1e10, 1e3, 1e6]]], [1 - 1e-5, 1e-5])
    assert_certified(solve(case, scenarios=scenarios, solver="highs"), 0)


@pytest.mark.parametrize("solver", ["ph", "mpisppy"])
def test_a_plan_just_outside_the_feasible_ones_is_not_accepted(solver):
    """Hedging comes close to x = 2 from above, where a plan would be cheaper than the optimum."""

    def creator(name):
        m = pyo.ConcreteModel()
        m.x, m.y = pyo.Var(bounds=(0, 7)), pyo.Var(bounds=(0, 7))
        m.balance = pyo.Constraint(expr=m.x + m.y == float(name))
        m.cost = pyo.Objective(expr=1000 * (2 - m.x) + 1)
        m.first_stage = [m.x]
        return m

    result = solve(creator, scenarios=["2", "5", "6"], solver=solver, options={"max_iterations": 40})
    assert result.lower_bound <= 1 + 1e-9
    assert result.objective == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("claim", ["kInfeasible", "kUnbounded", "kSolveError"])
@pytest.mark.parametrize("solver", ["highs", "ph"])
def test_a_verdict_of_highs_without_proof_claims_nothing(claim, solver, monkeypatch):
    for module in lp, refinement:
        monkeypatch.setattr(module, "run_highs", lambda *_: session.Answer(getattr(session.Status, claim)))
    result = solve("farmer", solver=solver, options={"max_iterations": 2})
    assert result.status in ("residual_test", "iteration_limit")
    assert (result.objective, result.lower_bound) == (None, None)


def knapsacks(name):
    """Good loads are found at once, and a proof takes minutes."""
    draw, m = random.Random(name), pyo.ConcreteModel()
    weights = np.array([[draw.randint(1, 999) for _ in range(200)] for _ in range(12)])
    m.room, m.take = pyo.Var(bounds=(0, 500)), pyo.Var(range(200), within=pyo.Binary)

    def total(values):
        return sum(value * x for value, x in zip(values.tolist(), m.take.values(), strict=True))

    m.fits = pyo.ConstraintList(rule=[total(row) <= 25_000 + m.room for row in weights])
    worth = weights.mean(axis=0) + [draw.randint(1, 500) for _ in range(200)]
    m.profit = pyo.Objective(expr=total(worth) - m.room, sense=pyo.maximize)
    m.first_stage = [m.room]
    return m


@pytest.mark.parametrize("solver", ["highs", "ph", "mpisppy"])
def test_ctrl_c_and_a_wide_gap_end_a_hard_integer_program(solver):
    problem = epistock.problem(knapsacks, scenarios=2)
    assert solve(problem, solver=solver, gap=0.5).status == "optimal"
    threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
    assert solve(problem, solver=solver, gap=0).status == "interrupted"


def test_a_deadline_inside_branch_and_bound_keeps_the_best_point():
    program = epistock.problem(knapsacks, scenarios=1).form.extensive()
    outcome = lp.Lp(program, Deadline(1)).solve_to(0)
    assert outcome.stop == "time_limit"
    assert program.is_feasible(outcome.point)
    assert outcome.bound <= outcome.cost < 0


@pytest.mark.parametrize(("options", "threads"), [({}, 1), ({"split": False}, 3)])
def test_workers_bound_the_threads_of_highs(options, threads, monkeypatch):
    seen, original = set(), lp.run_highs

    def watched(highs, deadline):
        answer = original(highs, deadline)
        seen.add(highs.getThreadSchedulerNumThreads())
        return answer

    monkeypatch.setattr(lp, "run_highs", watched)
    solve("farmer", solver="highs", workers=3, options=options)
    assert seen == {threads}


@pytest.mark.parametrize("is_network", [True, False])
def test_presolve_is_left_out_only_for_a_network(is_network, monkeypatch):
    seen, original = [], lp.run_highs

    def creator(name):
        m = pyo.ConcreteModel()
        m.stock, m.bought = pyo.Var(bounds=(0, 9)), pyo.Var(bounds=(0, 9))
        m.rows = pyo.ConstraintList(rule=[m.stock + m.bought >= 4])
        if not is_network:  # an arc has only two ends
            m.rows.add(2 * m.stock + m.bought >= 5)
            m.rows.add(3 * m.stock + m.bought >= 6)
        m.cost = pyo.Objective(expr=m.stock + 2 * m.bought)
        m.first_stage = [m.stock]
        return m

    def watched(highs, deadline):
        seen.append(highs.getOptionValue("presolve")[1])
        return original(highs, deadline)

    monkeypatch.setattr(lp, "run_highs", watched)
    assert_certified(solve(creator, scenarios=["a", "b"], solver="highs"), 4)
    assert (seen[0] == "off") == is_network
