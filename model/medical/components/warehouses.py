"""Warehouses."""

import math
from itertools import product
from typing import Any

import pyomo.environ as pyo

from epistock.model.medical.accounts import SHIPPED, STORAGE, TRANSPORT, Cost
from epistock.model.medical.terms import Component, Given, Terms
from epistock.model.two_stage.labelling import set_over

OPENING = Cost("opening", "Opening warehouses", "now")


class Warehouses(Component):
    """A warehouse is opened and stocked before the epidemic, and ships to any hospital that it has a route to.

    A shipment takes no time and costs the same on all days. So one variable holds the sum over the days, and
    joins the stock that the hospital draws on.
    """

    def is_used(self, given: Given) -> bool:
        return bool(given.case.warehouses)

    def contribute(self, m: Any, given: Given, terms: Terms) -> None:
        case = given.case
        price = case.by_label("warehouse_prices")
        opening_cost = case.by_label("opening_costs")
        distance = case.by_label("warehouse_distances")
        per_km = case.by_label("transport_per_km")

        m.warehouses = set_over(case.warehouses, "warehouse")
        m.routes = set_over(
            (route for route in distance if distance[route] < math.inf), "warehouse", "hospital"
        )
        m.warehouse_stock = v = pyo.Var(m.warehouses, m.supplies, within=pyo.NonNegativeReals, doc="v_wj")
        m.is_open = o = pyo.Var(m.warehouses, within=pyo.Binary, doc="o_w")
        m.from_warehouse = r = pyo.Var(m.routes, m.supplies, within=pyo.NonNegativeReals, doc="r_wij")
        m.first_stage += [v, o]
        for w, is_in_use in zip(case.warehouses, given.start.warehouses_in_use(case), strict=True):
            if is_in_use:
                o[w].setlb(1)

        terms.stocks.append(v)
        terms.add_flow(SHIPPED)
        terms.add_cost(STORAGE, sum(price[w, j] * v[w, j] for w, j in v))
        terms.add_cost(OPENING, sum(opening_cost[w] * o[w] for w in o))
        terms.add_cost(TRANSPORT, sum(distance[w, i] * per_km[j] * r[w, i, j] for w, i, j in r))

    def complete(self, m: Any, given: Given, terms: Terms) -> None:
        case = given.case
        capacity = dict(zip(case.warehouses, given.start.warehouse_room(case).tolist(), strict=True))
        volume = case.by_label("volume")
        stocks = product(case.warehouses, case.supplies)
        most = dict(zip(stocks, given.most_useful.ravel().tolist(), strict=True))
        v = m.warehouse_stock
        o = m.is_open

        @m.Constraint(m.warehouses)
        def warehouse_capacity(m: Any, w: str) -> Any:
            if sum(volume[j] * most[w, j] for j in case.supplies) <= capacity[w]:
                return pyo.Constraint.Skip  # it cannot bind, and would only be a big M
            return sum(volume[j] * v[w, j] for j in case.supplies) <= capacity[w] * o[w]

        @m.Constraint(m.warehouses, m.supplies)
        def only_if_open(m: Any, w: str, j: str) -> Any:
            return v[w, j] <= most[w, j] * o[w]

        @m.Constraint(m.warehouses, m.supplies)
        def warehouse_stock_limit(m: Any, w: str, j: str) -> Any:
            shipped = terms.leaving(w, j)
            if pyo.is_constant(shipped):
                return pyo.Constraint.Skip
            return shipped <= v[w, j] + terms.joining(w, j)
