"""The model for one scenario, in Pyomo. This is the single statement of the problem.

Equation numbers are those of Li, Zhang, Ding and Lv (2021).
"""

import math
from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo

from epistock.model.arrays import Array
from epistock.model.medical.instance import Instance
from epistock.model.penalties.penalty import Penalty
from epistock.model.penalties.term import SMOOTHING_REACH


def build_scenario_model(case: Instance, penalties: Sequence[Penalty], mu: float) -> pyo.ConcreteModel:
    """The model with its random data, `patients` and `price`, still to be set. mu = 0 is the exact one."""
    m = pyo.ConcreteModel(case.name)
    rule = dict(zip(case.supplies, case.rules, strict=True))
    pieces = {j: penalty.pieces for j, penalty in zip(case.supplies, penalties, strict=True)}
    so_far = {t: case.days[: n + 1] for n, t in enumerate(case.days)}

    def known(values: Array, *axes: str) -> dict[Any, float]:
        table = case.labelled(values, *axes)
        return (table if len(axes) == 1 else table.stack()).to_dict()

    a = known(case.reserve_prices, "hospital", "supply")
    b = known(case.transport_prices, "hospital", "supply")
    c = known(case.penalties, "hospital", "supply")
    d = known(case.demand_per_patient, "supply")
    weight = known(case.penalty_weights, "supply", "day")
    capacity = known(case.capacities, "hospital", "supply")
    x_max = known(case.storage_limit, "supply")
    y_max = known(case.purchase_limits, "supply", "day")
    z_max = known(case.donation_limits, "supply", "day")

    m.hospitals = pyo.Set(initialize=case.hospitals)
    m.supplies = pyo.Set(initialize=case.supplies)
    m.days = pyo.Set(initialize=case.days)
    m.cells = m.hospitals * m.supplies * m.days
    m.terms = pyo.Set(
        dimen=4, initialize=[(i, j, t, h) for i, j, t in m.cells for h in range(len(pieces[j]))]
    )

    m.patients = pyo.Param(m.hospitals, m.days, mutable=True, within=pyo.NonNegativeReals, doc="xi_it")
    m.price = pyo.Param(m.supplies, m.days, mutable=True, within=pyo.NonNegativeReals, doc="p_jt")

    m.storage = pyo.Var(
        m.hospitals, m.supplies, bounds=lambda m, i, j: (0, capacity[i, j]), doc="x: (5), (9)"
    )
    m.purchased = pyo.Var(m.cells, within=pyo.NonNegativeReals, doc="y: (10)")
    m.donated = pyo.Var(m.cells, within=pyo.NonNegativeReals, doc="z: (10)")
    m.from_stock = pyo.Var(m.cells, within=pyo.NonNegativeReals, doc="s: (10)")

    def at_most(total: Any, limit: float) -> Any:
        return total <= limit if math.isfinite(limit) else pyo.Constraint.Skip

    @m.Constraint(m.supplies, doc="(4)")
    def storage_limit(m: Any, j: str) -> Any:
        return at_most(sum(m.storage[i, j] for i in m.hospitals), x_max[j])

    @m.Constraint(m.supplies, m.days, doc="(6)")
    def purchase_limit(m: Any, j: str, t: str) -> Any:
        return at_most(sum(m.purchased[i, j, t] for i in m.hospitals), y_max[j, t])

    @m.Constraint(m.supplies, m.days, doc="(7)")
    def donation_limit(m: Any, j: str, t: str) -> Any:
        return at_most(sum(m.donated[i, j, t] for i in m.hospitals), z_max[j, t])

    @m.Constraint(m.hospitals, m.supplies, doc="(8)")
    def stock_limit(m: Any, i: str, j: str) -> Any:
        return sum(m.from_stock[i, j, t] for t in m.days) <= m.storage[i, j]

    @m.Expression(m.cells, doc="d_ijt")
    def demand(m: Any, i: str, j: str, t: str) -> Any:
        return d[j] * m.patients[i, t]

    def need(i: str, j: str, t: str) -> Any:
        return sum(d[j] * m.patients[i, o] for o in (so_far[t] if rule[j].demand_accumulates else [t]))

    @m.Expression(m.cells, doc="M: (1), (31)")
    def shortage(m: Any, i: str, j: str, t: str) -> Any:
        days = so_far[t] if rule[j].deliveries_accumulate else [t]
        return need(i, j, t) - sum(
            m.purchased[i, j, o] + m.donated[i, j, o] + m.from_stock[i, j, o] for o in days
        )

    def unmet_bounds(m: Any, i: str, j: str, t: str, h: int) -> Any:
        if pieces[j][h].curve is None and not mu:
            return 0, None
        # This box changes no optimum. It keeps a nonlinear term finite, and gives tangents a range.
        return -SMOOTHING_REACH * mu, need(i, j, t) + 1

    # One variable for each piece h of the penalty: a linear penalty has one, and (29) has three.
    m.unmet = pyo.Var(m.terms, bounds=unmet_bounds, doc="theta: (30)")

    @m.Constraint(m.terms, doc="(30)")
    def unmet_covers_shortage(m: Any, i: str, j: str, t: str, h: int) -> Any:
        return m.unmet[i, j, t, h] >= m.shortage[i, j, t] - pieces[j][h].threshold(m.demand[i, j, t])

    @m.Expression(m.terms, doc="R of (29), or its softplus (14)")
    def penalty(m: Any, i: str, j: str, t: str, h: int) -> Any:
        return pieces[j][h].expression(m.unmet[i, j, t, h], m.demand[i, j, t], mu)

    m.storage_cost = pyo.Expression(expr=sum(a[i, j] * m.storage[i, j] for i, j in m.storage))
    m.transport_cost = pyo.Expression(
        expr=sum(b[i, j] * (m.purchased[i, j, t] + m.donated[i, j, t]) for i, j, t in m.cells)
    )
    m.purchase_cost = pyo.Expression(expr=sum(m.price[j, t] * m.purchased[i, j, t] for i, j, t in m.cells))
    m.penalty_cost = pyo.Expression(
        expr=sum(c[i, j] * weight[j, t] * m.penalty[i, j, t, h] for i, j, t, h in m.terms)
    )
    m.total_cost = pyo.Objective(
        expr=m.storage_cost + m.transport_cost + m.purchase_cost + m.penalty_cost, doc="(2), (3), (19)"
    )
    m.first_stage = [m.storage]
    return m
