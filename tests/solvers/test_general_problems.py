"""Problems solved by hand, under every backend that takes general ones."""

import json

import pyomo.environ as pyo
import pytest

import epistock
from epistock import Feature
from support import assert_certified, solve, solvers_for

pytestmark = pytest.mark.parametrize("solver", solvers_for(Feature.GENERAL))


@pytest.fixture(autouse=True)
def _installed(solver):
    if not epistock.backends()[solver].is_installed:
        pytest.skip(f"{solver} is not installed")


def newsvendor(change=None, demand=(10, 20, 30), probability=(0.25, 0.5, 0.25)):
    """Two products that cost 2 now or 5 later. Each is best stocked at 20, for 40 + 5 x 10 / 4 = 52.5."""

    def creator(name):
        k = int(name)
        m = pyo.ConcreteModel()
        m.x = pyo.Var([0, 1], within=pyo.NonNegativeReals)
        m.y = pyo.Var([0, 1], within=pyo.NonNegativeReals)
        m.meet = pyo.Constraint([0, 1], rule=lambda m, i: m.x[i] + m.y[i] >= demand[k])
        m.cost = pyo.Objective(expr=2 * sum(m.x.values()) + 5 * sum(m.y.values()))
        m.first_stage, m._mpisppy_probability = [m.x], probability[k]
        if change:
            change(m, k)
        return m

    return epistock.problem(creator, scenarios=[str(k) for k in range(len(demand))])


def fix_one(m, k):
    m.x[0].fix(5)


def fix_all(m, k):
    m.x.fix(30)


def add_constant(m, k):
    m.cost.expr += 1000 * k


def maximise(m, k):
    m.cost.expr, m.cost.sense = 200 - m.cost.expr, pyo.maximize


def limit_recourse(m, k):
    m.y[0].setub(2)


def limit_both_recourses(m, k):
    m.together = pyo.Constraint(expr=m.y[0] + 2 * m.y[1] <= 10)


def vary_first_stage_cost(m, k):
    """x[0] costs -4, 2 or 16, so 4 on average. Alone, the first scenario is unbounded."""
    m.cost.expr += (-6, 0, 14)[k] * m.x[0]


def add_unused_variable(m, k):
    m.idle = pyo.Var(bounds=(1, 3))
    m.first_stage.append(m.idle)


def change_shape(m, k):
    if k == 2:
        m.gift = pyo.Var(bounds=(0, 4))
        m.meet[0] = m.x[0] + m.y[0] + m.gift >= 30


def drop_first_stage(m, k):
    m.first_stage = []


@pytest.mark.parametrize(
    ("change", "optimum", "plan"),
    [
        (None, 105, [20, 20]),
        (fix_one, 10 + 5 * 15 + 52.5, [5, 20]),
        (fix_all, 120, [30, 30]),
        (add_constant, 1105, [20, 20]),
        (maximise, 95, [20, 20]),
        (limit_recourse, 56 + 2.5 + 52.5, [28, 20]),
        (limit_both_recourses, 52.5 + 60, [20, 30]),
        (vary_first_stage_cost, 40 + 5 * 10 + 52.5, [10, 20]),
        (add_unused_variable, 105, [20, 20]),
        (change_shape, 40 + 5 * 6 / 4 + 52.5, [20, 20]),
        (drop_first_stage, 80, []),
    ],
)
def test_hand_solved(solver, change, optimum, plan):
    if solver == "mpisppy" and change is vary_first_stage_cost:
        pytest.skip("mpi-sppy needs each scenario to be bounded")
    result = solve(newsvendor(change), solver=solver)
    assert_certified(result, optimum)
    assert result.first_stage.tolist()[:2] == pytest.approx(plan, abs=1e-2)


def test_farmer(solver):
    result = solve("farmer", solver=solver)
    assert_certified(result, -108_390)
    acres = {"acres[wheat]": 170, "acres[corn]": 80, "acres[beets]": 250}
    assert result.first_stage.to_dict() == pytest.approx(acres, abs=0.05)


@pytest.mark.parametrize("extreme", [1e12, float("nan")])
def test_scenario_of_probability_zero_constrains_nothing(solver, extreme):
    problem = newsvendor(limit_recourse, (extreme, 10, 20, 30), (0, 0.25, 0.5, 0.25))
    assert_certified(solve(problem, solver=solver), 111)


def one_scenario_infeasible(m, k):
    if k == 1:
        m.impossible = pyo.Constraint(expr=m.x[0] + m.y[0] <= 5)


def scenarios_disagree(m, k):
    """Each can be met, but the first needs x[0] <= 15 and the last x[0] >= 28."""
    limit_recourse(m, k)
    if k == 0:
        m.room = pyo.Constraint(expr=m.x[0] + m.y[0] <= 15)


def fixed_differently(m, k):
    m.x[0].fix(k)


def plan_unbounded(m, k):
    m.cost.expr -= 3 * m.x[0]


def recourse_unbounded(m, k):
    m.cost.expr -= 6 * (k == 1) * m.y[0]


def unbounded_and_infeasible(m, k):
    m.cost.expr -= 6 * m.y[1]
    scenarios_disagree(m, k)


@pytest.mark.parametrize(
    ("change", "status"),
    [
        (one_scenario_infeasible, "infeasible"),
        (scenarios_disagree, "infeasible"),
        (fixed_differently, "infeasible"),
        (unbounded_and_infeasible, "infeasible"),
        (plan_unbounded, "unbounded"),
        (recourse_unbounded, "unbounded"),
    ],
)
def test_no_solution(solver, change, status):
    if solver == "mpisppy" and change is unbounded_and_infeasible:
        pytest.skip("mpi-sppy needs each scenario to be bounded")
    result = solve(newsvendor(change), solver=solver)
    assert (result.status, result.objective, result.gap) == (status, None, None)


def test_plan_saved_after_three_iterations_reprices_to_its_objective(solver, cli, tmp_path):
    case = "farmer", "--scenarios", 7, "--json"
    status, out, _ = cli(
        "solve", *case, "--solver", solver, "--option", "max_iterations=3", "--out", tmp_path
    )
    reported = json.loads(out)
    assert reported["iterations"] <= 3
    assert (status, reported["status"]) == (
        (0, "optimal") if reported["gap"] <= 1e-6 else (1, "iteration_limit")
    )
    _, out, _ = cli("evaluate", *case, "--plan", tmp_path / "first_stage.csv")
    # An optimal result's own recourse may be dearer than the best, by no more than its gap.
    assert json.loads(out)["objective"] == pytest.approx(reported["objective"], rel=1e-9 if status else 1e-6)
