"""The model for one scenario, in Pyomo. This is the single statement of the problem.

Equation numbers are those of Li, Zhang, Ding and Lv (2021). `additions.py` has what goes beyond their model.
"""

import math
from collections.abc import Sequence
from itertools import product
from typing import Any

import pyomo.environ as pyo

from epistock.model.medical.instance import Instance
from epistock.model.penalties.penalty import Penalty
from epistock.model.penalties.term import SMOOTHING_REACH


def build_scenario_model(case: Instance, penalties: Sequence[Penalty], mu: float) -> pyo.ConcreteModel:
    """The model with its random data, patients and prices, still to be set. mu = 0 is the exact one."""
    m = pyo.ConcreteModel(case.name)
    rule = dict(zip(case.supplies, case.rules, strict=True))
    pieces = {j: penalty.pieces for j, penalty in zip(case.supplies, penalties, strict=True)}
    yesterday = dict(zip(case.days[1:], case.days, strict=False))

    a, c = case.by_label("reserve_prices"), case.by_label("penalties")
    b = case.by_label("transport_prices", "hospital", "supply")
    d, weight = case.by_label("demand_per_patient"), case.by_label("penalty_weights")
    capacity, x_max = case.by_label("capacities"), case.by_label("storage_limit")
    y_max, z_max = case.by_label("purchase_limits"), case.by_label("donation_limits")

    m.hospitals = pyo.Set(initialize=case.hospitals)
    m.supplies = pyo.Set(initialize=case.supplies)
    m.days = pyo.Set(initialize=case.days)
    m.cells = pyo.Set(dimen=3, initialize=list(product(case.hospitals, case.supplies, case.days)))
    # A penalty has one term for each piece h: a linear penalty has one, and (29) has three.
    m.terms = pyo.Set(
        dimen=4, initialize=[(i, j, t, h) for i, j, t in m.cells for h in range(len(pieces[j]))]
    )

    m.classes = pyo.Set(initialize=case.classes)
    usage = {} if case.usage is None else case.by_label("usage")

    m.patients = pyo.Param(m.hospitals, m.days, mutable=True, within=pyo.NonNegativeReals, doc="xi_it")
    m.class_patients = pyo.Param(m.classes, m.hospitals, m.days, mutable=True, within=pyo.NonNegativeReals)
    m.price = pyo.Param(m.supplies, m.days, mutable=True, within=pyo.NonNegativeReals, doc="p_jt")

    m.storage = pyo.Var(
        m.hospitals, m.supplies, bounds=lambda m, i, j: (0, capacity[i, j]), doc="x: (5), (9)"
    )
    m.purchased = pyo.Var(m.cells, within=pyo.NonNegativeReals, doc="y: (10)")
    m.donated = pyo.Var(m.cells, within=pyo.NonNegativeReals, doc="z: (10)")
    m.from_stock = pyo.Var(m.cells, within=pyo.NonNegativeReals, doc="s: (10)")
    m.unmet = pyo.Var(m.terms, bounds=(-SMOOTHING_REACH * mu, None), doc="theta: (30)")
    m.unmet_slack = pyo.Var(m.terms, within=pyo.NonNegativeReals, doc="the slack of (30): a surplus")
    x, y, z, s = m.storage, m.purchased, m.donated, m.from_stock

    def at_most(total: Any, limit: float) -> Any:
        return total <= limit if math.isfinite(limit) else pyo.Constraint.Skip

    @m.Constraint(m.supplies, doc="(4)")
    def storage_limit(m: Any, j: str) -> Any:
        return at_most(sum(x[i, j] for i in case.hospitals), x_max[j])

    @m.Constraint(m.supplies, m.days, doc="(6)")
    def purchase_limit(m: Any, j: str, t: str) -> Any:
        return at_most(sum(y[i, j, t] for i in case.hospitals), y_max[j, t])

    @m.Constraint(m.supplies, m.days, doc="(7)")
    def donation_limit(m: Any, j: str, t: str) -> Any:
        return at_most(sum(z[i, j, t] for i in case.hospitals), z_max[j, t])

    @m.Constraint(m.hospitals, m.supplies, doc="(8)")
    def stock_limit(m: Any, i: str, j: str) -> Any:
        return sum(s[i, j, t] for t in case.days) <= x[i, j]

    @m.Expression(m.cells, doc="d_ijt")
    def demand(m: Any, i: str, j: str, t: str) -> Any:
        if case.classes:
            return sum(usage[j, k] * m.class_patients[k, i, t] for k in case.classes)
        return d[j] * m.patients[i, t]

    shortages: dict[Any, Any] = {}
    for i, j in x:
        cells = [(i, j, t) for t in case.days]
        demands, deliveries = [m.demand[at] for at in cells], [y[at] + z[at] + s[at] for at in cells]
        shortages.update(zip(cells, rule[j].shortages(demands, deliveries), strict=True))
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
        return pieces[j][h].expression(m.unmet[i, j, t, h], m.demand[i, j, t], mu)

    m.storage_cost = pyo.Expression(expr=sum(a[i, j] * x[i, j] for i, j in x))
    m.transport_cost = pyo.Expression(expr=sum(b[i, j] * (y[i, j, t] + z[i, j, t]) for i, j, t in y))
    m.purchase_cost = pyo.Expression(expr=sum(m.price[j, t] * y[i, j, t] for i, j, t in y))
    m.penalty_cost = pyo.Expression(
        expr=sum(c[i, j] * weight[j, t] * m.penalty[i, j, t, h] for i, j, t, h in m.terms)
    )
    m.total_cost = pyo.Objective(
        expr=m.storage_cost + m.transport_cost + m.purchase_cost + m.penalty_cost, doc="(2), (3), (19)"
    )
    m.first_stage = [m.storage]
    return m
