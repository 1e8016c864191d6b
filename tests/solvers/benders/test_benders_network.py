"""The network subsolver and the interior-point master, held to HiGHS."""

from collections import Counter

import numpy as np
import pyomo.environ as pyo
import pytest

import epistock
from epistock.benchmarks.generator import epidemic
from epistock.solvers.benders.master import Master
from epistock.solvers.core.batch import Accuracy, Batch
from epistock.solvers.core.deadline import Deadline
from epistock.solvers.core.run import Run
from epistock.solvers.highs.scenarios import HighsSubsolver
from epistock.solvers.network import subproblems
from support import assert_certified, random_problem, solve


def limit_arcs(m):
    for n, at in enumerate(m.cells):
        m.purchased[at].setub(5 * (n % 4))
        m.from_stock[at].setub(None if n % 3 else 8)


def force_stock(m):
    """Every day must draw on the stock, so a small plan is infeasible."""
    for at in m.cells:
        m.from_stock[at].setlb(0.01)


def budget(limit):
    return lambda m: m.add_component("budget", pyo.Constraint(expr=m.storage_cost <= limit))


def waves(scenarios=30, **arguments):
    case, drawn = epidemic(3, 3, 5, scenarios)
    return epistock.problem(case, scenarios=drawn, **arguments)


def optimum(problem):
    return solve(problem, solver="highs", gap=1e-9).objective


@pytest.mark.parametrize("are_numbers_kept", [True, False])
def test_each_scenario_gets_the_cost_of_highs_and_a_cut_that_touches_it(are_numbers_kept, monkeypatch):
    # The problems have random prices, piecewise penalties, ties, zeros and units from 1e-3 to 1e4.
    if not are_numbers_kept:
        monkeypatch.setattr(subproblems, "_MOST_KEPT_NUMBERS", 0)
    seen, never = Counter(), Deadline()
    for seed in range(18 * are_numbers_kept, 18 + 18 * are_numbers_kept):
        problem = random_problem(seed, customize=[None, limit_arcs, force_stock][seed % 3])
        rng = np.random.default_rng(seed)
        for stage in problem.second_stages:
            form = stage.block.form
            network = Batch(problem, stage, slice(None), True, Run())
            plans = 10 ** rng.uniform(-3, 4, (4, 1)) * rng.integers(0, 4, (4, form.plan_size))
            truths = [HighsSubsolver(form).solve(plan, 0.0, never).cost for plan in plans]
            for plan, truth in zip(plans, truths, strict=True):
                found = network.solve(plan, Accuracy(1e-9, 0.0), never)
                assert found.highs_count == 0
                assert found.cost == pytest.approx(truth, rel=1e-8, abs=1e-9), seed
                is_feasible = np.isfinite(truth)
                seen.update(is_feasible.tolist())
                at_plan = found.intercept + found.slope @ plan
                assert at_plan[is_feasible] == pytest.approx(truth[is_feasible], rel=1e-8, abs=1e-6), seed
                assert (at_plan[~is_feasible] > 0).all()
                for other, cost in zip(plans, truths, strict=True):
                    limit = np.where(is_feasible | np.isinf(cost), cost, 0)
                    assert (found.intercept + found.slope @ other <= limit * (1 + 1e-8) + 1e-6).all(), seed
    assert min(seen[True], seen[False]) > 20


@pytest.mark.parametrize("seed", range(15))
def test_random_problems_are_solved_without_highs_subproblems(seed):
    problem = random_problem(100 + seed, customize=[limit_arcs, force_stock, budget(50)][seed % 3])
    truth = solve(problem, solver="highs", gap=1e-9)
    result = solve(problem, solver="benders", options={"subsolver": "network"})
    assert result.status == truth.status
    if truth.status == "optimal":
        assert_certified(result, truth.objective)
        assert result.history["highs_subproblems"].iloc[-1] == 0


@pytest.mark.parametrize("penalty", ["linear", "quadratic"])
def test_each_subsolver_does_what_it_names(penalty):
    problem = waves(4, penalty=penalty)
    truth = optimum(problem)
    for subsolver, share in (("network", 0), ("highs", 1)):
        result = solve(problem, solver="benders", options={"subsolver": subsolver})
        assert_certified(result, truth)
        last = result.history.iloc[-1]
        assert last["highs_subproblems"] == share * last["subproblems"]


def test_a_part_that_is_no_network_is_refused_or_left_to_highs():
    def lossy(m):
        i, j = m.hospitals.first(), m.supplies.first()
        m.loss = pyo.Constraint(
            expr=sum(m.purchased[i, j, t] + 2 * m.donated[i, j, t] for t in m.days) <= 900
        )

    problem = waves(4, customize=lossy)
    with pytest.raises(epistock.CannotSolveError, match=r"more than two constraints.*subsolver=auto"):
        solve(problem, solver="benders", options={"subsolver": "network"})
    result = solve(problem, solver="benders")
    assert_certified(result, optimum(problem))
    assert 0 < result.history["highs_subproblems"].iloc[-1] < result.history["subproblems"].iloc[-1]


@pytest.fixture(scope="module")
def tied():
    """Three supplies under a budget that binds."""
    problem = waves(customize=budget(0.7 * solve(waves(), solver="highs").costs["storage"]))
    return problem, optimum(problem)


def test_the_parts_of_one_master_have_their_own_cuts(tied):
    states = []
    result = solve(tied[0], solver="benders", watch=lambda row, step: states.append(step.state))
    assert_certified(result, tied[1])
    assert {(cut["block"], cut["part"]) for cut in states[0]["cuts"]} == {(0, 0), (0, 1), (0, 2)}
    for cut in states[0]["cuts"]:
        assert not np.delete(cut["slope"].reshape(3, 3), cut["part"], axis=1).any()


def test_a_checkpoint_keeps_the_cuts_of_each_part(tied, tmp_path):
    options = {"checkpoint": tmp_path / "run.npz"}
    first = solve(tied[0], solver="benders", options={**options, "max_iterations": 3})
    second = solve(tied[0], solver="benders", options=options)
    assert_certified(second, tied[1])
    assert second.history["lower_bound"].iloc[0] >= first.lower_bound


def test_a_part_whose_plan_stays_the_same_is_not_solved_again():
    def one_supply_fixed(m):
        budget(1e12)(m)
        for i in m.hospitals:
            m.storage[i, m.supplies.first()].setub(0)

    solved = solve(waves(customize=one_supply_fixed), solver="benders").history["subproblems"]
    assert solved.iloc[0] == 3 * 30
    assert 0 < solved.diff().max() <= 2 * 30


def test_warehouses_that_open_or_not_on_the_network():
    def openings(m):
        m.open = pyo.Var(m.hospitals, within=pyo.Binary)
        m.room = pyo.Constraint(
            m.hospitals, m.supplies, rule=lambda m, i, j: m.storage[i, j] <= 1e6 * m.open[i]
        )
        m.few = pyo.Constraint(expr=sum(m.open.values()) <= 2)
        m.total_cost.expr += 1e5 * sum(m.open.values())
        m.first_stage.append(m.open)

    problem = waves(160, customize=openings)
    result = solve(problem, solver="benders", options={"subsolver": "network", "groups": 10})
    assert_certified(result, optimum(problem))
    assert result.history["highs_subproblems"].iloc[-1] == 0


def test_the_interior_point_master_agrees_with_highs(tied, monkeypatch):
    original, errors = Master.solve_roughly, []

    def compared(master, region, error):
        found, exact = original(master, region, error), master.solve()
        least = master.estimate(exact.plan)
        assert found.bound <= least * (1 + 1e-12)
        assert master.first.is_feasible(found.plan)
        errors.append(max(least - found.bound, master.estimate(found.plan) - least) / least)
        return found

    monkeypatch.setattr(Master, "solve_roughly", compared)
    for problem in (tied[0], waves()):
        solve(problem, solver="benders")
    assert len(errors) > 6
    assert max(errors) < 1e-6
