"""What planners need beyond the paper's model. Each function changes the Pyomo model of `scenario_model.py`.

With all of them a supply's second stage is still a flow network, and no solver knows about any of them.
"""

import math
from itertools import product
from typing import Any

import numpy as np
import pyomo.environ as pyo

from epistock.model.arrays import Array
from epistock.model.medical.instance import Instance


def extend(m: Any, case: Instance, budget: float | None, most_useful: Array) -> None:
    """Add whatever the case uses. `most_useful` bounds each warehouse's stock of each supply."""
    if case.stock_on_hand.any():
        _add_stock_on_hand(m, case)
    if "storable" in case.kinds:
        _add_shelves(m, case)
    if case.lead_days.any():
        _add_lead_times(m, case)
    if case.warehouses:
        _add_warehouses(m, case, most_useful)
    if case.pack_size.any():
        _add_packs(m, case)
    if budget is not None:
        m.money_limit = pyo.Constraint(expr=m.storage_cost + getattr(m, "opening_cost", 0) <= budget)


def _add_stock_on_hand(m: Any, case: Instance) -> None:
    """h_ij is free, and takes up room."""
    for (i, j), on_hand in case.by_label("stock_on_hand").items():
        m.storage[i, j].setub(max(0, m.storage[i, j].upper - on_hand) if m.storage[i, j].has_ub() else None)
        drawn = sum(m.from_stock[i, j, t] for t in case.days)
        m.stock_limit[i, j] = drawn - m.storage[i, j] <= on_hand


def _add_shelves(m: Any, case: Instance) -> None:
    """Deliveries of a storable supply go onto the hospital's shelf, and each day's demand is served from there."""
    kept = [j for j, kind in zip(case.supplies, case.kinds, strict=True) if kind == "storable"]
    cells = list(product(case.hospitals, kept, case.days))
    yesterday = dict(zip(case.days[1:], case.days, strict=False))
    m.from_shelf = pyo.Var(cells, within=pyo.NonNegativeReals, doc="what is used on the day")
    m.on_shelf = pyo.Var(cells, within=pyo.NonNegativeReals, doc="what is left in the evening")

    @m.Constraint(cells)
    def shelf_balance(m: Any, i: str, j: str, t: str) -> Any:
        left = m.on_shelf[i, j, yesterday[t]] if t in yesterday else 0
        delivered = m.purchased[i, j, t] + m.donated[i, j, t] + m.from_stock[i, j, t]
        return m.on_shelf[i, j, t] + m.from_shelf[i, j, t] - left - delivered == 0

    for cell in cells:
        m.shortage[cell] = m.demand[cell] - m.from_shelf[cell]


def _add_lead_times(m: Any, case: Instance) -> None:
    """y_ijt arrives on day t. Its price and its limit are those of the day on which it is ordered."""
    limit, costs = case.by_label("purchase_limits"), []
    for j, lead in zip(case.supplies, case.lead_periods.tolist(), strict=True):
        for i, too_early in product(case.hospitals, case.days[:lead]):
            m.purchased[i, j, too_early].setub(0)
        arrival = dict(zip(case.days, case.days[lead:], strict=False))
        for t in case.days:
            ordered = [m.purchased[i, j, arrival[t]] for i in case.hospitals if t in arrival]
            costs += [m.price[j, t] * amount for amount in ordered]
            if math.isfinite(limit[j, t]):
                m.purchase_limit[j, t] = sum(ordered) <= limit[j, t] if ordered else pyo.Constraint.Skip
    m.purchase_cost.set_value(sum(costs))


def _add_warehouses(m: Any, case: Instance, most_useful: Array) -> None:
    """A warehouse is opened and stocked before the epidemic, and ships to any hospital that it has a route to.

    A shipment takes no time and costs the same on all days. So one variable holds the sum over the days, and
    joins the stock that the hospital draws on. The tables date it by the day on which it is drawn.
    """
    price, distance = case.by_label("warehouse_prices"), case.by_label("warehouse_distances")
    opening_cost, capacity = case.by_label("opening_costs"), case.by_label("warehouse_capacities")
    volume, per_km = case.by_label("volume"), case.by_label("transport_per_km")
    most = dict(zip(price, most_useful.ravel().tolist(), strict=True))
    routes = [(w, i) for (w, i), km in distance.items() if math.isfinite(km)]

    m.warehouses = pyo.Set(initialize=case.warehouses)
    m.warehouse_stock = v = pyo.Var(m.warehouses, m.supplies, within=pyo.NonNegativeReals, doc="v_wj")
    m.is_open = o = pyo.Var(m.warehouses, within=pyo.Binary, doc="o_w")
    m.from_warehouse = r = pyo.Var(routes, m.supplies, within=pyo.NonNegativeReals, doc="the sum of r_wijt")
    m.first_stage += [v, o]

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
        shipped = [r[w, i, j] for i in case.hospitals if (w, i, j) in r]
        return sum(shipped) <= v[w, j] if shipped else pyo.Constraint.Skip

    for (i, j), on_hand in case.by_label("stock_on_hand").items():
        drawn = sum(m.from_stock[i, j, t] for t in case.days)
        received = sum(r[w, i, j] for w in case.warehouses if (w, i, j) in r)
        m.stock_limit[i, j] = drawn - m.storage[i, j] - received <= on_hand
    for j, row in list(m.storage_limit.items()):
        row.set_value(row.body + sum(v[w, j] for w in case.warehouses) <= row.upper)

    m.opening_cost = pyo.Expression(expr=sum(opening_cost[w] * o[w] for w in case.warehouses))
    m.storage_cost.expr += sum(price[w, j] * v[w, j] for w, j in v)
    m.transport_cost.expr += sum(distance[w, i] * per_km[j] * r[w, i, j] for w, i, j in r)
    m.total_cost.expr += m.opening_cost


def _add_packs(m: Any, case: Instance) -> None:
    """Every stock that is bought now is a whole number of packs."""
    size = case.by_label("pack_size")
    stocks = {**dict(m.storage.items()), **dict(getattr(m, "warehouse_stock", {}).items())}
    packed = [(place, j) for place, j in stocks if size[j]]

    def most_packs(m: Any, place: str, j: str) -> tuple[int, float | None]:
        room = stocks[place, j].ub
        return 0, None if room is None else float(np.floor(room / size[j] * (1 + 1e-12)))

    m.pack_count = pyo.Var(packed, within=pyo.Integers, bounds=most_packs)
    m.whole_packs = pyo.Constraint(packed, rule=lambda m, i, j: stocks[i, j] == size[j] * m.pack_count[i, j])
    m.first_stage.append(m.pack_count)
