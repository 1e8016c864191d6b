"""The Pyomo model is the only statement of the problem: every backend honours a change to it, or refuses."""

import numpy as np
import pyomo.environ as pyo
import pytest

import epistock
from epistock.model.medical import scenario_model
from support import assert_certified, small_case, solve

INSTALLED = [name for name, backend in epistock.backends().items() if backend.is_installed]


def budget(m):
    """Five of the twenty masks are stored, at 2, and the others bought, at 5."""
    m.budget = pyo.Constraint(expr=m.storage_cost <= 10)


def smaller_shelf(m):
    m.storage["H1", "masks"].setub(5)


def tighter_limit(m):
    m.stock_limit["H1", "masks"] = 4 * sum(m.from_stock.values()) <= m.storage["H1", "masks"]


def dearer_stock(m):
    m.storage_cost.expr = 3 * m.storage["H1", "masks"]


def drawn_slowly(m):
    m.pace = pyo.Constraint(m.days, rule=lambda m, t: m.from_stock["H1", "masks", t] <= 4)


def one_van(m):
    """Not a network: a purchase takes up twice the room of a stored mask. So 6 + 6 come from stock."""
    m.van = pyo.Constraint(
        m.days, rule=lambda m, t: 2 * m.purchased["H1", "masks", t] + m.from_stock["H1", "masks", t] <= 6
    )


def extra_patient(m):
    m.demand["H1", "masks", "D1"] = m.patients["H1", "D1"] + 1


CHANGES = {
    budget: 10 + 75,
    smaller_shelf: 10 + 75,
    tighter_limit: 100,
    dearer_stock: 60,
    drawn_slowly: 16 + 60,
    one_van: 24 + 8 * 20,
    extra_patient: 42,
}


@pytest.fixture
def edit_model(monkeypatch):
    """Acts like an edit of scenario_model.py, which no `customize` announces."""

    def edit(change):
        build = scenario_model.build_scenario_model

        def edited(*arguments):
            change(model := build(*arguments))
            return model

        monkeypatch.setattr(scenario_model, "build_scenario_model", edited)

    return edit


@pytest.mark.parametrize("solver", [*INSTALLED, "auto"])
@pytest.mark.parametrize("change", CHANGES)
def test_an_edit_is_honoured_or_refused(solver, change, edit_model):
    edit_model(change)
    problem = epistock.problem(small_case(days=2), scenarios=2, band=0)
    if solver == "phm" or (solver == "schur" and change is one_van):
        with pytest.raises(epistock.CannotSolveError, match=r"(paper's model|not a flow network).*: highs"):
            solve(problem, solver=solver)
    else:
        assert_certified(solve(problem, solver=solver, fair=True, gap=1e-5), CHANGES[change], 1e-5)


def test_the_svi_refuses_an_edited_model(edit_model):
    edit_model(budget)
    with pytest.raises(epistock.InputError, match="not those of the paper's model"):
        epistock.SVI(epistock.problem(small_case(), smoothing=1))


def test_a_large_problem_keeps_to_an_added_budget(edit_model):
    edit_model(lambda m: m.add_component("budget", pyo.Constraint(expr=m.storage_cost <= 5e6)))
    results = [solve("wuhan", scenarios=40, solver=solver) for solver in ("auto", "schur")]
    for result in results:
        assert result.status == "optimal"
        assert (
            result.costs["storage"] == pytest.approx(5e6, rel=1e-3) and result.costs["storage"] <= 5e6 + 1e-2
        )
    assert results[0].objective == pytest.approx(results[1].objective, rel=2e-6)


@pytest.mark.parametrize("solver", ["highs", "benders", "schur"])
@pytest.mark.parametrize("fair", [False, True])
def test_tables_follow_a_rewritten_shortage(solver, fair):
    def arrive_a_day_late(m):
        m.shortage["H1", "masks", "D1"] = m.demand["H1", "masks", "D1"]
        m.shortage["H1", "masks", "D2"] = m.demand["H1", "masks", "D2"] - m.purchased["H1", "masks", "D1"]

    case = small_case(days=2, storage_limit=0, purchase_limits=100)
    result = solve(case, scenarios="nominal", customize=arrive_a_day_late, solver=solver, fair=fair)
    assert result.deliveries["shortage"].tolist() == pytest.approx([10, 0], abs=1e-5)
    assert result.costs == pytest.approx(
        {"storage": 0, "transport": 0, "purchase": 50, "penalty": 200, "other": 0}, abs=1e-4
    )


@pytest.mark.parametrize("kind", ["consumable", "reusable", "backlog"])
def test_the_matrix_is_linear_in_the_days(kind):
    def entries(days):
        problem = epistock.problem(
            small_case(2, days, kinds=[kind]), scenarios=1, penalty="piecewise:1,2:0.1"
        )
        return len(problem.form.entry_rows)

    assert np.diff([entries(10), entries(20), entries(30)], 2) == 0


FIRST, LAST = ("H1", "masks", "D1", 0), ("H1", "masks", "D3", 0)


def forgive_the_first_day(m):
    m.unmet_covers_shortage[FIRST].deactivate()


def forgive_the_last_day(m):
    m.unmet_covers_shortage[LAST].deactivate()


def forgive_two(m):
    m.unmet_covers_shortage[FIRST] = m.unmet[FIRST] >= m.shortage[FIRST[:3]] - 2


def restate_all(m):
    m.del_component("unmet_covers_shortage")
    m.mine = pyo.Constraint(m.terms, rule=lambda m, *term: m.unmet[term] >= m.shortage[term[:3]])


@pytest.mark.parametrize(
    ("kind", "penalty", "change", "optimum"),
    [
        ("reusable", "linear", forgive_the_first_day, 20 * 20),
        ("backlog", "linear", forgive_the_first_day, 20 * 50),
        ("reusable", "linear", forgive_two, 20 * 28),
        ("consumable", "linear", forgive_two, 20 * 28),
        ("backlog", "quadratic", forgive_the_last_day, 20 * (100 + 400)),
        ("backlog", "quadratic", restate_all, 20 * (100 + 400 + 900)),
    ],
)
def test_a_changed_shortage_row_leaves_the_other_days_and_the_tables_alone(kind, penalty, change, optimum):
    case = small_case(days=3, kinds=[kind], storage_limit=0, purchase_limits=0)
    result = solve(case, scenarios="nominal", penalty=penalty, customize=change, fair=True)
    assert_certified(result, optimum)
    assert result.deliveries["shortage"].tolist() == pytest.approx(
        [10, 20, 30] if kind == "backlog" else [10] * 3
    )


def test_the_tables_do_not_depend_on_what_else_is_decided_first():
    def order_ahead(m):
        m.fee = pyo.Var(bounds=(7, 7))
        m.first_stage = [m.fee, m.purchased[FIRST[:3]], m.storage]

    result = solve(
        small_case(days=3, storage_limit=6, purchase_limits=8), scenarios="nominal", customize=order_ahead
    )
    assert_certified(result, 2 * 6 + 5 * 24)
    assert result.storage.to_numpy().item() == pytest.approx(6)
    assert result.deliveries["purchased"].tolist() == pytest.approx([8] * 3)


@pytest.mark.parametrize("solver", ["highs", "benders", "schur"])
@pytest.mark.parametrize("penalty", ["linear", "quadratic"])
def test_a_plan_may_take_stock_away_and_have_a_part_of_its_own(solver, penalty):
    def sell(m):
        m.sold, m.fee = pyo.Var(bounds=(-1000, 0)), pyo.Var(bounds=(0, None))
        m.first_stage += [m.sold, m.fee]
        m.total_cost.expr += 3 * m.sold + m.fee
        m.stock_limit["H1", "masks"] = sum(m.from_stock.values()) <= m.storage["H1", "masks"] + m.sold

    result = solve(small_case(days=3), scenarios="nominal", penalty=penalty, customize=sell, solver=solver)
    # Each day's last 0.05 is not worth 2 under the quadratic penalty, which saves 0.05.
    assert_certified(result, 2 * 1030 - 3000 - 0.15 * (penalty == "quadratic"))
