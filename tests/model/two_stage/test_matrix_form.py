import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, strategies as st

import epistock
from epistock.model.medical import scenario_model
from epistock.model.medical.deliveries import Deliveries
from epistock.solvers.highs.lp import Lp
from epistock.solvers.phm import paper_model
from support import assert_certified, random_problem, small_case, solve


def test_the_size_is_that_of_table_6():
    count, theta, capacities = 3, 7 * 7 * 14, 49
    program = epistock.problem("wuhan", scenarios=count).form.extensive()
    rows, columns = program.matrix.shape
    assert columns - 2 * theta * count == 49 + 2058 * count
    assert rows - theta * count + capacities == 56 + 245 * count  # (5) are bounds here
    assert (program.lower == 0).all()
    assert np.isfinite(program.upper).sum() == capacities


def test_one_pyomo_model_serves_all_scenarios(monkeypatch):
    built, build = [], scenario_model.build_scenario_model
    monkeypatch.setattr(scenario_model, "build_scenario_model", lambda *a: built.append(a) or build(*a))
    assert (
        len(epistock.problem(small_case(), scenarios=500, customize=lambda m: None).form.probability) == 500
    )
    assert len(built) == 1


def money_budget(model):
    model.budget = pyo.Constraint(expr=model.storage_cost <= 5e6)


def test_supplies_are_blocks_until_a_constraint_joins_them():
    assert len(epistock.problem("wuhan", scenarios=2).form.blocks()) == 7
    assert len(epistock.problem("wuhan", scenarios=2, customize=money_budget).form.blocks()) == 1


def test_a_budget_across_supplies_is_respected():
    # Ten of each are needed. Masks save 3 for an outlay of 2, gowns 1 for 4, so 28 buys ten masks and two gowns.
    case = small_case(supplies=["masks", "gowns"], kinds=["consumable"] * 2, reserve_prices=[[2, 4]])

    def budget(model):
        model.budget = pyo.Constraint(expr=model.storage_cost <= 28)

    result = solve(case, scenarios="nominal", customize=budget)
    assert_certified(result, 28 + 8 * 5)
    assert result.storage.loc["H1"].tolist() == pytest.approx([10, 2])


@pytest.mark.parametrize("read", [lambda patients: patients, pyo.value])
def test_a_change_may_depend_on_the_scenario(read):
    def buy_a_fifth(model):
        bought = model.purchased["H1", "masks", "D1"]
        model.contract = pyo.Constraint(expr=bought >= 0.2 * read(model.patients["H1", "D1"]))

    case = small_case()
    result = solve(case, scenarios=epistock.Scenarios.of(case, [[[10]], [[20]]]), customize=buy_a_fifth)
    assert_certified(result, 2 * 16 + 5 * (2 + 4) / 2)


def test_integer_warehouses_can_be_added():
    def warehouses(model):
        model.open = pyo.Var(model.hospitals, within=pyo.Binary)
        model.first_stage.append(model.open)
        model.room = pyo.Constraint(
            model.hospitals, rule=lambda m, i: m.storage[i, "masks"] <= 99 * m.open[i]
        )
        model.total_cost.expr += 40 * sum(model.open.values())

    # Stock saves 3 a mask, which pays for a warehouse at 20 patients but not at 10.
    result = solve(small_case(2, patients=[[10], [20]]), scenarios="nominal", customize=warehouses)
    assert_certified(result, 50 + 40 + 40)
    assert result.first_stage[["open[H1]", "open[H2]"]].tolist() == [0, 1]
    assert result.costs["other"] == pytest.approx(40)


def test_a_nonlinear_change_is_refused_rather_than_ignored():
    def square(model):
        model.rule = pyo.Constraint(expr=model.storage["H1", "masks"] ** 2 <= 4)

    def rewrite(model):
        model.penalty["H1", "masks", "D1", 0] = model.unmet["H1", "masks", "D1", 0] ** 4

    for change in (square, rewrite):
        with pytest.raises(epistock.InputError, match="is not linear"):
            solve(small_case(), scenarios="nominal", penalty="quadratic", customize=change)


@given(seed=st.integers(0, 10**6), penalty=st.sampled_from(["linear", "quadratic", "piecewise:1,3:0.2"]))
def test_the_matrix_form_and_the_definitions_give_one_cost(seed, penalty):
    problem, rng = random_problem(seed, penalty, smoothing=[None, 0.7][seed % 2]), np.random.default_rng(seed)
    storage = rng.random(problem.instance.capacities.shape)
    deliveries = Deliveries(*9 * rng.random((3, len(problem.scenarios), *problem.instance.shape)))
    point = np.append(storage, problem.recourse_of(storage.ravel(), deliveries))
    defined = problem.probability @ paper_model.cost(problem, storage, deliveries)
    assert problem.form.extensive().value(point) == pytest.approx(defined, rel=1e-10)
    assert sum(problem.costs(storage, deliveries).values()) == pytest.approx(defined, rel=1e-10)
    assert paper_model.difference_from_paper(problem) is None


@given(seed=st.integers(0, 10**6), noise=st.sampled_from([1e-6, 1e-2, 1]))
def test_any_multipliers_give_a_valid_bound(seed, noise):
    program = random_problem(seed, ["linear", "quadratic"][seed % 2]).form.extensive()
    best = Lp(program).solve_to(1e-7)
    duals = best.duals * (1 + noise * np.random.default_rng(seed).normal(size=len(best.duals)))
    assert program.dual_bound(duals, best.point) <= best.cost + 1e-9 * abs(best.cost)


def test_a_variable_that_is_integer_in_some_scenarios_only_is_refused():
    def whole_if_busy(model):
        if pyo.value(model.patients["H1", "D1"]) > 15:
            model.purchased["H1", "masks", "D1"].domain = pyo.NonNegativeIntegers

    scenarios = epistock.Scenarios.of(small_case(), [[[10]], [[20]]])
    with pytest.raises(epistock.InputError, match="integer in some scenarios only"):
        solve(small_case(), scenarios=scenarios, customize=whole_if_busy)
