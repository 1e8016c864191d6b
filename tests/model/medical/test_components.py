"""A new flow and a new cost, as one small component each. Everything else follows with no other edit."""

import random
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from planner_model import arguments_of, random_combination

import epistock
from epistock.model.medical import components
from epistock.model.medical.accounts import Cost, Delivered, Flow, Stock
from epistock.model.medical.state import Movements
from epistock.model.medical.terms import Component
from epistock.model.two_stage.labelling import set_over
from epistock.model.two_stage.layout import BEFORE, UNDATED
from epistock.report.result_page import report_of
from epistock.studies import shadow_prices
from support import assert_certified, small_case, solve

INSTALLED = [name for name, backend in epistock.backends().items() if backend.is_installed]


class Courier(Component):
    """For 1 a unit, it brings H2 what H1 has in stock."""

    def is_used(self, given):
        return True

    def contribute(self, m, given, terms):
        m.trips = set_over([("H1", "H2")], "sender", "hospital")
        m.couriered = pyo.Var(m.trips, m.supplies, m.days, within=pyo.NonNegativeReals)
        arriving = Delivered("by_courier", "the courier")
        terms.add_flow(Flow("couriered", leaves=Stock("sender"), joins=arriving, table="trips"))
        terms.add_cost(Cost("courier", "The courier's fares"), sum(m.couriered.values()))


class Fee(Component):
    """Each purchase costs 10 more."""

    def is_used(self, given):
        return True

    def contribute(self, m, given, terms):
        terms.add_cost(Cost("fee", "Fees on purchases"), 10 * sum(m.purchased.values()))


@pytest.fixture
def add(monkeypatch):
    return lambda component: monkeypatch.setattr(
        components, "COMPONENTS", [*components.COMPONENTS, component]
    )


def lopsided():
    """Both hospitals need 10 masks on each of two days. H1 has 45, and no more can be had."""
    return small_case(2, 2, stock_on_hand=[[45], [0]], storage_limit=0, purchase_limits=0)


def short_market():
    """Of the 10 masks needed, 2 are on hand and 4 for sale, at 5. A missing one costs 20."""
    return small_case(stock_on_hand=2, storage_limit=0, purchase_limits=4)


@pytest.mark.parametrize("solver", [*INSTALLED, "auto"])
@pytest.mark.parametrize(
    ("component", "case", "optimum"), [(Courier(), lopsided(), 20), (Fee(), short_market(), 4 * 15 + 4 * 20)]
)
def test_every_backend_honours_it_or_refuses(solver, component, case, optimum, add):
    add(component)
    if solver == "phm":
        with pytest.raises(epistock.CannotSolveError, match="highs"):
            solve(case, scenarios="nominal", solver=solver)
    else:
        assert_certified(solve(case, scenarios=2, band=0, solver=solver, gap=1e-5), optimum, 1e-5)


def test_the_tables_follow_a_new_flow(add, tmp_path):
    add(Courier())
    result = solve(lopsided(), scenarios="nominal", fair=True)
    assert result.costs["courier"] == pytest.approx(20)
    assert result.deliveries["from_stock"].tolist() == pytest.approx([10, 10, 0, 0])
    assert result.deliveries["by_courier"].tolist() == pytest.approx([0, 0, 10, 10])
    assert result.deliveries["shortage"].tolist() == pytest.approx([0] * 4)
    assert result.left_over["masks"].tolist() == pytest.approx([5, 0])

    fairness = epistock.fairness(result)
    assert fairness.by_hospital["cost_per_patient"].tolist() == pytest.approx([0, 1])
    assert fairness.per_patient["masks"].tolist() == pytest.approx([1, 1])
    # A free mask at H2 would save the courier's fare.
    assert epistock.shadow_prices(result).donation_limits.loc["masks"].tolist() == pytest.approx([1, 1])

    epistock.save(result, tmp_path)
    assert (
        (tmp_path / "trips.csv")
        .read_text("utf-8-sig")
        .splitlines()[1]
        .startswith("nominal,H1,H2,masks,D1,10")
    )
    page = (tmp_path / "report.html").read_text("utf-8")
    for words in ("courier&#39;s fares", "by courier", "met in full from the courier"):
        assert words in page


@pytest.mark.parametrize("solver", ["highs", "schur"])
@pytest.mark.parametrize("exact", [False, True])
def test_the_prices_follow_a_new_flow(solver, exact, add, monkeypatch):
    monkeypatch.setattr(shadow_prices, "_INSTANT_UP_TO", 0)  # after `schur`, the kernels give the multipliers
    add(Courier())
    # Only H1 has room, and H2 has the dearer penalty. A mask stored for 2 goes there for 1, and saves 30.
    case = small_case(2, 2, penalties=[[20], [30]], capacities=[[5], [0]], purchase_limits=0)
    study = epistock.shadow_prices(solve(case, scenarios="nominal", solver=solver), exact)
    assert study.capacities["masks"].tolist() == pytest.approx([30 - 2 - 1, 30 - 2], abs=1e-4)
    assert study.purchase_limits.loc["masks"].tolist() == pytest.approx([30 - 5] * 2, abs=1e-4)
    assert "limits" not in study.tables


def test_the_tables_follow_a_new_cost(add):
    add(Fee())
    result = solve(short_market(), scenarios="nominal")
    assert result.costs == pytest.approx(
        {"storage": 0, "transport": 0, "purchase": 20, "fee": 40, "penalty": 80}
    )
    assert epistock.fairness(result).by_hospital["cost_per_patient"].item() == pytest.approx(14)
    assert "Fees on purchases" in report_of(result)
    # One more mask for sale costs 5 + 10, and saves a penalty of 20.
    assert epistock.shadow_prices(result).purchase_limits.iloc[0, 0] == pytest.approx(5)


def test_simulate_honours_a_new_cost(add):
    add(Fee())
    # With the fee a mask costs more than it saves.
    case = short_market().replace(penalties=12)
    run = epistock.simulate(case, {"masks": 0}, epistock.Scenarios.nominal(case), progress=False)
    assert run.cost == pytest.approx(8 * 12)


def test_simulate_refuses_a_new_flow_by_its_name(add):
    add(Courier())
    case = lopsided()
    with pytest.raises(epistock.InputError, match="couriered"):
        epistock.simulate(case, {"masks": 0}, epistock.Scenarios.nominal(case), progress=False)


def test_deliveries_that_no_flow_describes_are_shown_too():
    def lend(m):
        m.lent = pyo.Var(m.days, within=pyo.NonNegativeReals)
        m.total_cost.expr += sum(m.lent.values())
        for t in m.days:
            m.shortage["H1", "masks", t].expr += m.lent[t]
            m.shortage["H2", "masks", t].expr -= m.lent[t]

    result = solve(lopsided(), scenarios="nominal", customize=lend)
    assert_certified(result, 20)
    assert result.deliveries["other"].tolist() == pytest.approx([-10, -10, 10, 10])


@pytest.mark.parametrize("seed", range(4))
def test_the_order_of_the_components_does_not_matter(seed, monkeypatch):
    case, scenarios, arguments = random_combination(seed)
    listed = [*components.COMPONENTS, Fee()]
    optima = []
    for order in (listed, random.Random(seed).sample(listed, len(listed)), listed[::-1]):
        monkeypatch.setattr(components, "COMPONENTS", order)
        optima.append(solve(case, scenarios=scenarios, solver="highs", **arguments_of(**arguments)).objective)
    assert optima == pytest.approx([optima[0]] * 3, rel=2e-6)


def test_the_layout_says_when_each_column_is_decided():
    def add_a_reserve(m):
        m.reserve = pyo.Var(bounds=(0, 1))
        m.total_cost.expr += m.reserve

    case = small_case(2, 3, lead_days=1)
    form = epistock.problem(case, scenarios=2, customize=add_a_reserve).form
    columns = form.layout.columns
    days = form.layout.days
    assert days[columns.find("storage")].tolist() == [BEFORE] * 2
    assert days[columns.grid("donated", case.axes("hospital", "day"))].tolist() == [[0, 1, 2]] * 2
    assert days[columns.grid("purchased", case.axes("hospital", "day"))].tolist() == [[BEFORE, 0, 1]] * 2
    assert days[columns.find("reserve")].tolist() == [UNDATED]


@pytest.mark.parametrize("seed", range(12))
def test_the_rest_of_a_best_course_is_best_from_the_state_that_it_reaches(seed):
    """Bellman's principle ties the rule for the next state to the model that starts from one."""
    case, _, _ = random_combination(seed)
    case = case.replace(warehouses=(), pack_size=0, storage_limit=0, prices=5, penalty_weights=1)
    whole = solve(case, scenarios="nominal", solver="highs", gap=1e-9)
    table = whole.deliveries
    y, z, s, demand, short = (
        table[name].to_numpy().reshape(case.shape)
        for name in ("purchased", "donated", "from_stock", "demand", "shortage")
    )
    ordered = y[:, np.arange(len(case.supplies)), case.lead_periods]
    served = demand[..., 0] - short[..., 0]
    first_day = Movements(-s[..., 0], z[..., 0] + s[..., 0], demand[..., 0], served, ordered)
    spent = 5 * ordered.sum() + np.vdot(case.transport_prices, ordered + z[..., 0])
    spent += np.vdot(case.penalties, short[..., 0])

    # The same days again, but nothing can be had or is needed on the last one.
    later = {
        name: np.roll(getattr(case, name), -1, axis=-1) * (np.arange(len(case.days)) < len(case.days) - 1)
        for name in ("class_patients" if case.classes else "patients", "penalty_weights")
    }
    later |= {
        name: np.roll(getattr(case, name), -1, axis=1) for name in ("purchase_limits", "donation_limits")
    }
    rest = epistock.problem(case.replace(**later), scenarios="nominal")
    rest = replace(rest, first_morning=whole.problem.start.after(case, first_day))
    assert_certified(solve(rest, solver="highs", gap=1e-9), whole.objective - spent)
