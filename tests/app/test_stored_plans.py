"""A run with warehouses, a budget or risk, carried through files: evaluated, repeated, resumed and exported."""

from dataclasses import replace

import highspy
import pyomo.environ as pyo
import pytest
from planner_model import arguments_of, optimum, random_combination

import epistock
from epistock.record import record_of, to_json
from support import assert_certified, solve, with_warehouse

QUIET = {"fair": False, "progress": False}


@pytest.fixture(scope="module", params=[0, 12])
def posed(request):
    """A problem with a warehouse to open, a budget that binds and CVaR, and its optimum."""
    case, scenarios, settings = random_combination(request.param)
    problem = epistock.problem(case, scenarios=scenarios, **arguments_of(**settings))
    return problem, optimum(case, scenarios, **settings)


def stored(result, path):
    path.write_text(to_json(record_of(result)))
    return path


def test_every_form_of_a_plan_and_every_rerun_cost_the_same(posed, tmp_path):
    problem, best = posed
    result = solve(problem)
    assert result.open_warehouses
    result.storage.to_csv(tmp_path / "storage.csv")
    for plan in (result, tmp_path / "storage.csv", stored(result, tmp_path / "solved.json")):
        priced = epistock.evaluate(problem, plan, **QUIET)
        assert (priced.objective, priced.cvar) == pytest.approx((best, result.cvar), rel=2e-6)
    for record in (tmp_path / "solved.json", stored(priced, tmp_path / "priced.json")):
        assert epistock.rerun(record).objective == pytest.approx(best, rel=2e-6)
    assert epistock.rerun(tmp_path / "solved.json", risk="none").objective < best


def test_more_in_a_warehouse_than_can_be_used_is_priced():
    result = epistock.evaluate(
        with_warehouse(), {"H1": {"masks": 0}, "W": {"masks": 99}}, scenarios="nominal"
    )
    assert (result.objective, result.left_over["masks"]["W"]) == pytest.approx((3 + 99 + 5, 89))


@pytest.mark.parametrize(("text", "message"), [("{", "as JSON"), ('{"storage": null}', "has no storage")])
def test_a_json_file_without_a_plan(tmp_path, text, message):
    (tmp_path / "plan.json").write_text(text)
    with pytest.raises(epistock.InputError, match=message):
        epistock.evaluate(with_warehouse(), tmp_path / "plan.json")


def test_benders_resumes_from_a_checkpoint(posed, tmp_path):
    problem, best = posed
    options = {"checkpoint": tmp_path / "run.npz"}
    stopped = solve(problem, solver="benders", options={**options, "max_iterations": 2})
    resumed, again = (solve(problem, solver="benders", options=options) for _ in range(2))
    assert (stopped.status, resumed.status, again.status) == ("iteration_limit", "optimal", "optimal")
    assert (resumed.objective, again.objective) == pytest.approx((best, best), rel=2e-6)
    assert len(again.history) < len(stopped.history) + len(resumed.history)
    # The cuts are about each scenario's cost, so they hold under any risk measure.
    other = solve(problem, risk="cvar:0.6:0.1", solver="benders", options=options)
    assert_certified(other, solve(problem, risk="cvar:0.6:0.1", solver="highs", gap=1e-9).objective)
    with pytest.raises(epistock.InputError, match="another problem"):
        solve(replace(problem, budget=problem.budget / 2), solver="benders", options=options)


def exported_optima(problem, folder):
    for name in ("model.mps", "model.lp"):
        epistock.export(problem, folder / name)
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("mip_rel_gap", 1e-9)
        highs.readModel(str(folder / name))
        highs.run()
        yield highs.getObjectiveValue()
    epistock.export(problem, folder / "model.smps")
    yield solve(folder / "model.smps").objective


def test_exported_files_have_the_same_optimum(posed, tmp_path):
    assert list(exported_optima(posed[0], tmp_path)) == pytest.approx([posed[1]] * 3, rel=2e-6)


def test_an_exported_maximisation_keeps_its_tail(tmp_path):
    def seller(name):
        m = pyo.ConcreteModel()
        m.order, m.sold = pyo.Var(bounds=(2, 9)), pyo.Var(bounds=(0, int(name)))
        m.stock = pyo.Constraint(expr=m.sold <= m.order)
        m.profit = pyo.Objective(expr=3 * m.sold - m.order + 10 * int(name), sense=pyo.maximize)
        m.first_stage = [m.order]
        return m

    # With 2 ordered the profits are 11 and 54.
    problem = epistock.problem(seller, scenarios=["1", "5"], risk="cvar:0.5:0.5")
    assert list(exported_optima(problem, tmp_path)) == pytest.approx([0.75 * 11 + 0.25 * 54] * 3)


def test_a_measure_of_ones_own_cannot_be_exported(tmp_path):
    class Mine(epistock.CVaR):
        pass

    with pytest.raises(epistock.InputError, match="Python code"):
        epistock.export(with_warehouse(), tmp_path / "model.mps", risk=Mine(0.5))
    assert not list(tmp_path.iterdir())
