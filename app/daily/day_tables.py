"""Today's decision as tables: what to order and move, and what to expect tomorrow."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from epistock.daily.cover import Cover
from epistock.daily.day import Day
from epistock.daily.instructions import Instructions
from epistock.daily.morning import Morning, count_of
from epistock.daily.season import Season, named_cells
from epistock.data.medical.delivery_record import warehouse_columns
from epistock.data.tabular.faults import notice
from epistock.model.arrays import Array, long_table, nonzero_rows
from epistock.model.medical.decision import TOLERANCE, Decision
from epistock.model.medical.entries import Entries
from epistock.model.medical.instance import Instance
from epistock.model.medical.orders import Orders
from epistock.model.medical.scenarios import Scenarios


def instructions_for(
    season: Season, morning: Morning, day: Day, decision: Decision, forecast: Scenarios, policy: str
) -> Instructions:
    """The tables that follow from today's decision. Its notices and the basis of its forecast are left empty."""
    case = season.case
    state = day.state
    movements = day.movements(decision)
    shortage = state.shortage(case, movements)
    shortage = np.where(shortage > TOLERANCE * (1 + movements.demand), shortage, 0)
    so_far = morning.so_far(case)
    today = so_far + Entries.decided(case, decision, movements.demand, shortage)
    _say_what_is_lost(case, today)

    tomorrow = count_of(case, state.after(case, movements))
    placed = Orders.placed(decision.ordered, case.lead_periods)
    coming = morning.orders + placed
    coming = coming.select(coming.due != 0)
    later = [forecast.demand(day.case, j)[..., day.index + 1 :] for j in range(len(case.supplies))]
    mean = np.tensordot(forecast.probability, np.stack(later, axis=2), 1)
    cover = Cover(season, tomorrow, coming, today.demand, shortage, mean)

    sources = np.array([today.purchased, today.donated, today.from_stock, *today.shipped]).T
    names = "purchase", "donation", "own stock", *case.warehouses
    transfers = nonzero_rows(decision.transferred.transpose(2, 0, 1), **case.axes("supply", "from", "to"))
    return Instructions(
        case=case,
        day=season.timeline.label(0),
        policy=policy,
        orders=_order_table(season, decision.ordered, day.prices[:, -1]),
        send=nonzero_rows(sources, **case.axes("supply", "hospital"), source=names),
        cover=cover.by_supply(),
        deliveries=_deliveries(season, [*morning.past, today], coming),
        transfers=transfers,
        hospital_cover=cover.by_hospital(),
        forecast=_forecast_table(day, forecast),
        stock=_stock_table(case, tomorrow),
        on_order=_on_order_table(season, coming),
        warnings=cover.warnings(),
        notices=(),
        _season=season,
        _paths=forecast,
        _basis="",
        _moves=_moves(case, decision, so_far, transfers),
        _at_risk=cover.at_risk(),
        _morning={
            "stock": _stock_table(case, _count_with_facts(case, morning)),
            "on_order": _on_order_table(season, morning.orders),
            **({} if morning.record is None else {"deliveries": morning.record}),
        },
    )


def _say_what_is_lost(case: Instance, today: Entries) -> None:
    keeps = np.array([rule.keeps for rule in case.rules])
    surplus = (today.delivered - today.demand) * ~keeps
    is_lost = surplus > TOLERANCE * (1 + today.demand)
    if is_lost.any():
        notice(
            f"What arrives of a consumable beyond the day's need is lost: {named_cells(case, surplus * is_lost)}. "
            "If it keeps, give it the kind storable."
        )


def _count_with_facts(case: Instance, morning: Morning) -> Array:
    """This morning's count, with what has happened today apart from the orders that arrive."""
    done = replace(morning.done, purchased=np.zeros(case.shape[:2]))
    change = np.pad(done.delivered - done.demand, ((0, len(case.warehouses)), (0, 0))) - done.drawn
    return count_of(case, morning.state.with_stock(change))


def _order_table(season: Season, ordered: Array, prices: Array) -> pd.DataFrame:
    case = season.case
    table = nonzero_rows(ordered.T, **case.axes("supply", "hospital"))
    supply = np.nonzero(ordered.T)[0]
    arrives = np.array(list(map(season.timeline.label, case.lead_periods.tolist())), object)
    return table.assign(cost=table["amount"] * prices[supply], arrives=arrives[supply])


def _moves(
    case: Instance, decision: Decision, so_far: Entries, transfers: pd.DataFrame
) -> dict[str, pd.DataFrame]:
    by_hospital = case.axes("hospital", "supply")
    routes = {"from": case.warehouses, "to": case.hospitals, "supply": case.supplies}
    tables = {
        "Dispatch from the warehouses": nonzero_rows(decision.shipped, **routes),
        "Transfer between hospitals": transfers,
        "Accept as donations": nonzero_rows(decision.donated, **by_hospital),
        "Earlier orders that are due today": nonzero_rows(so_far.purchased, **by_hospital),
        "Taken from each hospital's own stock": nonzero_rows(decision.from_stock, **by_hospital),
    }
    return {heading: table for heading, table in tables.items() if len(table)}


def _stock_table(case: Instance, units: Array) -> pd.DataFrame:
    return pd.DataFrame(units, pd.Index(case.places, name="hospital"), list(case.supplies))


def _on_order_table(season: Season, orders: Orders) -> pd.DataFrame:
    case = season.case
    orders = orders.select(np.lexsort((orders.place, orders.supply, orders.due)))
    columns = {
        "hospital": np.array(case.places, object)[orders.place],
        "supply": np.array(case.supplies, object)[orders.supply],
        "arrives": np.array(list(map(season.timeline.label, orders.due.tolist())), object),
        "units": orders.units,
    }
    return pd.DataFrame(columns)


def _forecast_table(day: Day, forecast: Scenarios) -> pd.DataFrame:
    later = forecast.patients[..., day.index + 1 :]
    columns = {
        "low": later.min(axis=0),
        "mean": np.tensordot(forecast.probability, later, 1),
        "high": later.max(axis=0),
    }
    return long_table(columns, {"hospital": day.case.hospitals, "day": day.case.days[day.index + 1 :]})


def _deliveries(season: Season, days: Sequence[Entries], coming: Orders) -> pd.DataFrame:
    """The days up to today, and the later ones on which an order arrives."""
    case = season.case
    ahead = int(coming.due.max(initial=0))

    def daily(name: str, later: float = 0) -> Array:
        so_far = np.stack([getattr(entries, name) for entries in days], axis=-1)
        return np.concatenate([so_far, np.full((*so_far.shape[:-1], ahead), later)], axis=-1)

    columns = {"demand": daily("demand", np.nan)}
    columns |= {name: daily(name) for name in ("purchased", "donated", "from_stock")}
    arriving = coming.by_day((len(case.places), len(case.supplies)), ahead + 1)
    columns["purchased"][..., len(days) :] = arriving[: len(case.hospitals), :, 1:]
    if case.warehouses:
        shipped = daily("shipped")
        columns["from_warehouse"] = shipped.sum(axis=0)
        columns |= {
            name: sent for name, sent in zip(warehouse_columns(case), shipped, strict=True) if sent.any()
        }
    if case.has_lending or daily("lent").any():
        columns |= {name: daily(name) for name in ("borrowed", "lent")}
    columns["shortage"] = daily("shortage", np.nan)
    axes = {**case.axes("hospital", "supply"), "day": season.timeline.labels(1 - len(days), ahead)}
    table = long_table(columns, axes)
    return table[table["demand"].notna() | (table["purchased"] > 0)].reset_index(drop=True)
