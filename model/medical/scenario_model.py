"""The model for one scenario, in Pyomo. This is the single statement of the problem.

Equation numbers are those of Li, Zhang, Ding and Lv (2021). The `components` go beyond their model, and reach it
only through `more`. In the paper's model nothing joins or leaves, nothing is owed, and there is no lead time.
"""

import math
from itertools import product
from typing import Any

import pyomo.environ as pyo

from epistock.model.medical.accounts import PENALTY, PURCHASE, STORAGE, TRANSPORT
from epistock.model.medical.components import components_of
from epistock.model.medical.scenarios import RANDOM_DATA
from epistock.model.medical.shelves import add_shelves
from epistock.model.medical.terms import Given, Terms
from epistock.model.penalties.term import SMOOTHING_REACH
from epistock.model.two_stage.labelling import set_over


def build_scenario_model(given: Given) -> pyo.ConcreteModel:
    """The model, with its random data still to be set."""
    m = pyo.ConcreteModel(given.case.name)
    _add_sets_and_data(m, given)
    _add_decisions(m, given)
    m.contributed = more = Terms(m)
    components = components_of(given)
    for component in components:
        component.contribute(m, given, more)
    _add_limits(m, given, more)
    _add_shortages(m, given, more)
    _add_costs(m, given, more)
    for component in components:
        component.complete(m, given, more)
    m.total_cost = pyo.Objective(expr=more.total("now", "later", "never"), doc="(2), (3), (19)")
    return m


def _add_sets_and_data(m: Any, given: Given) -> None:
    case = given.case
    pieces = {j: len(penalty.pieces) for j, penalty in zip(case.supplies, given.penalties, strict=True)}
    m.hospitals = set_over(case.hospitals, "hospital")
    m.supplies = set_over(case.supplies, "supply")
    m.days = set_over(case.days, "day")
    m.classes = set_over(case.classes, "class")
    m.cells = set_over(product(case.hospitals, case.supplies, case.days), "hospital", "supply", "day")
    # A penalty has one term for each piece h: a linear penalty has one, and (29) has three.
    terms = ((i, j, t, h) for i, j, t in m.cells for h in range(pieces[j]))
    m.terms = set_over(terms, "hospital", "supply", "day", "piece")

    set_of = {"hospital": m.hospitals, "supply": m.supplies, "day": m.days, "class": m.classes}
    for data in RANDOM_DATA.values():  # m.patients is xi_it, and m.price is p_jt
        sets = (set_of[axis] for axis in data.axes)
        m.add_component(data.parameter, pyo.Param(*sets, mutable=True, within=pyo.NonNegativeReals))

    d = case.by_label("demand_per_patient")
    usage = case.by_label("usage") if case.classes else {}

    @m.Expression(m.cells, doc="d_ijt")
    def demand(m: Any, i: str, j: str, t: str) -> Any:
        if case.classes:
            return sum(usage[j, k] * m.class_patients[k, i, t] for k in case.classes)
        return d[j] * m.patients[i, t]


def _add_decisions(m: Any, given: Given) -> None:
    room = given.case.by_label("capacities")
    m.storage = pyo.Var(m.hospitals, m.supplies, bounds=lambda m, i, j: (0, room[i, j]), doc="x: (5), (9)")
    m.purchased = pyo.Var(m.cells, within=pyo.NonNegativeReals, doc="y: (10)")
    m.donated = pyo.Var(m.cells, within=pyo.NonNegativeReals, doc="z: (10)")
    m.from_stock = pyo.Var(m.cells, within=pyo.NonNegativeReals, doc="s: (10)")
    m.unmet = pyo.Var(m.terms, bounds=(-SMOOTHING_REACH * given.mu, None), doc="theta: (30)")
    m.unmet_slack = pyo.Var(m.terms, within=pyo.NonNegativeReals, doc="the slack of (30): a surplus")
    m.first_stage = [m.storage]


def _add_limits(m: Any, given: Given, more: Terms) -> None:
    case = given.case
    x_max = case.by_label("storage_limit")
    y_max = _daily_limits(m, given, "purchase_limits")
    z_max = _daily_limits(m, given, "donation_limits")
    arrival = _arrival_days(given, more)

    def at_most(total: Any, limit: Any) -> Any:
        return pyo.Constraint.Skip if isinstance(limit, float) and math.isinf(limit) else total <= limit

    @m.Constraint(m.supplies, doc="(4)")
    def storage_limit(m: Any, j: str) -> Any:
        return at_most(sum(m.storage[i, j] for i in case.hospitals) + more.stored(j), x_max[j])

    @m.Constraint(m.supplies, m.days, doc="(6)")
    def purchase_limit(m: Any, j: str, t: str) -> Any:
        if (j, t) not in arrival:
            return pyo.Constraint.Skip
        return at_most(sum(m.purchased[i, j, arrival[j, t]] for i in case.hospitals), y_max[j, t])

    @m.Constraint(m.supplies, m.days, doc="(7)")
    def donation_limit(m: Any, j: str, t: str) -> Any:
        return at_most(sum(m.donated[i, j, t] for i in case.hospitals), z_max[j, t])

    @m.Constraint(m.hospitals, m.supplies, doc="(8)")
    def stock_limit(m: Any, i: str, j: str) -> Any:
        drawn = sum(m.from_stock[i, j, t] for t in case.days)
        return drawn + more.leaving(i, j) <= m.storage[i, j] + more.joining(i, j)


def _add_shortages(m: Any, given: Given, more: Terms) -> None:
    case = given.case
    pieces = {j: penalty.pieces for j, penalty in zip(case.supplies, given.penalties, strict=True)}
    yesterday = dict(zip(case.days[1:], case.days, strict=False))
    more.delivered = {
        at: m.purchased[at] + m.donated[at] + m.from_stock[at] + more.joining(*at) - more.leaving(*at)
        for at in m.cells
    }
    served, rule = add_shelves(m, given, more)

    shortages: dict[Any, Any] = {}
    for i, j in m.storage:
        cells = [(i, j, t) for t in case.days]
        demands = [m.demand[at] for at in cells]
        demands[0] = demands[0] + more.owed[i, j]
        shortages.update(zip(cells, rule[j].shortages(demands, [served[at] for at in cells]), strict=True))
    m.shortage = pyo.Expression(m.cells, initialize=shortages, doc="M: (1), (31)")

    # (30) is  theta - slack = M - threshold.
    covered = {term: m.unmet[term] - m.unmet_slack[term] for term in m.terms}
    excess = {
        (i, j, t, h): m.shortage[i, j, t] - pieces[j][h].threshold(m.demand[i, j, t])
        for i, j, t, h in m.terms
    }

    @m.Constraint(m.terms, doc="(30)")
    def unmet_covers_shortage(m: Any, i: str, j: str, t: str, h: int) -> Any:
        # Subtracting the equation before cancels the running sums in M, and leaves a daily balance.
        # So the matrix is linear in the days, and the second stage is a flow network.
        if h:
            before = i, j, t, h - 1
        elif rule[j].deliveries_accumulate and t in yesterday:
            before = i, j, yesterday[t], len(pieces[j]) - 1
        else:
            return covered[i, j, t, h] == excess[i, j, t, h]
        return covered[i, j, t, h] - covered[before] == excess[i, j, t, h] - excess[before]

    @m.Expression(m.terms, doc="R of (29), or its softplus (14)")
    def penalty(m: Any, i: str, j: str, t: str, h: int) -> Any:
        return pieces[j][h].expression(m.unmet[i, j, t, h], m.demand[i, j, t], given.mu)


def _add_costs(m: Any, given: Given, more: Terms) -> None:
    case = given.case
    a = case.by_label("reserve_prices")
    b = case.by_label("transport_prices", "hospital", "supply")
    c = case.by_label("penalties")
    weight = case.by_label("penalty_weights")
    orders = product(case.hospitals, _arrival_days(given, more).items())

    more.add_cost(STORAGE, sum(a[i, j] * m.storage[i, j] for i, j in m.storage))
    more.add_cost(TRANSPORT, sum(b[at[:2]] * (m.purchased[at] + m.donated[at]) for at in m.cells))
    more.add_cost(
        PURCHASE, sum(m.price[j, t] * m.purchased[i, j, arrives] for i, ((j, t), arrives) in orders)
    )
    more.add_cost(PENALTY, sum(c[i, j] * weight[j, t] * m.penalty[i, j, t, h] for i, j, t, h in m.terms))


def _daily_limits(m: Any, given: Given, field: str) -> Any:
    """A limit by supply and day: a parameter if it is random, and otherwise numbers."""
    if field in given.random_limits:
        return m.component(RANDOM_DATA[field].parameter)
    return given.case.by_label(field)


def _arrival_days(given: Given, more: Terms) -> dict[tuple[str, str], str]:
    """When a supply that is ordered on a day arrives, if that is in time. In the paper it is the same day."""
    days = given.case.days
    return {
        (j, ordered): arrives
        for j in given.case.supplies
        for ordered, arrives in zip(days, days[more.lead[j] :], strict=False)
    }
