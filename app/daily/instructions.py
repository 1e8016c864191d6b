"""`today`: one step of a policy, as what to order and what to send where."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epistock import cases
from epistock.daily.day import MARKET, Day
from epistock.daily.policies import Policy, as_policy, forecast_of
from epistock.daily.simulation import posed, running
from epistock.data.medical.course import read_delivered, read_paths
from epistock.data.tabular.faults import notice
from epistock.model.arrays import Array, long_table, nonzero_rows
from epistock.model.errors import InputError
from epistock.model.medical.decision import TOLERANCE, Decision
from epistock.model.medical.instance import Instance
from epistock.model.medical.scenarios import Scenarios
from epistock.model.medical.state import State
from epistock.solvers.summary import Summarised, Summary

FILES = "orders.csv", "send.csv", "cover.csv", "deliveries.csv"


@dataclass(frozen=True, eq=False, repr=False)
class Instructions(Summarised):
    """What to do today."""

    case: Instance
    day: str
    policy: str
    orders: pd.DataFrame
    """supply, hospital, amount, cost, and the day on which it arrives."""
    send: pd.DataFrame
    """supply, hospital, source and amount: all that reaches a hospital's wards today."""
    cover: pd.DataFrame
    """By supply: today's demand and shortage, the stock and orders that remain, and the days that those last."""
    deliveries: pd.DataFrame
    """All days so far and the orders on their way. Corrected, it is tomorrow's `delivered`."""

    def tables(self) -> dict[str, pd.DataFrame]:
        """What `--out` writes."""
        return {Path(name).stem: getattr(self, Path(name).stem) for name in FILES}

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        lists = {"orders": self.orders.to_dict("records"), "send": self.send.to_dict("records")}
        return {"day": self.day, "policy": self.policy, **lists, "cover": self.cover.to_dict("index")}

    def _summary(self) -> Summary:
        case, supplies = self.case, list(self.case.supplies)

        def by_supply(table: pd.DataFrame, *rows: str) -> pd.DataFrame:
            table = table.assign(hospital=pd.Categorical(table["hospital"], case.hospitals))
            wide = table.pivot_table("amount", list(rows), "supply", "sum", observed=True)
            wide = wide.reindex(columns=supplies).set_axis(case.supplies_with_units, axis=1)
            return wide.map("{:,.1f}".format).replace("nan", "")

        tables = {}
        if len(self.orders):
            tables["Order today"] = by_supply(self.orders, "hospital").rename_axis(None)
            arrivals = self.orders.groupby("supply")["arrives"].first().reindex(supplies, fill_value="")
            tables["Order today"].loc["arrives"] = arrivals.to_numpy()
        if len(self.send):
            tables["Send today"] = by_supply(self.send, "hospital", "source")
        cover = self.cover.drop(columns=["days_of_cover", "lasts_to_the_end"]).map("{:,.1f}".format)
        cover["days_of_cover"] = [
            f"{days:.1f}{'+' * lasts}" for days, lasts in self.cover.iloc[:, -2:].to_numpy()
        ]
        heading = "Cover after today, without further orders or donations (+ means to the last day)"
        cover.columns = cover.columns.str.replace("_", " ")
        tables[heading] = cover.set_axis(case.supplies_with_units)
        money = f"{self.orders['cost'].sum():,.2f} {case.settings.get('currency', '')}".rstrip()
        verdict = (
            f"Today's orders cost {money}, without transport." if len(self.orders) else "Order nothing today."
        )
        position = f"{case.days.index(self.day) + 1} of {len(case.days)}"
        return Summary(f"{case.name}: {self.day} ({position}), policy {self.policy}", "", tables, [verdict])


def today(
    case: cases.Case,
    plan: Any,
    observed: Any,
    delivered: Any = None,
    *,
    policy: str | Policy = "lookahead",
    workers: int | None = None,
    progress: bool = True,
    **model: Any,
) -> Instructions:
    """What to order and to send on the last day of `observed`. The other arguments are those of `simulate`.

    Args:
        observed: The patients from the first day up to today, as a file or DataFrame.
        delivered: What was really delivered, as a table like `deliveries`. Without it, the policy is taken to
            have been followed on every day.
        **model: The arguments of `problem`. A file of `scenarios` may be a fresh forecast, without past days.
    """
    (name, policy), reading, given = as_policy(policy), model.get("reading"), model.get("scenarios")
    is_file = isinstance(given, str | os.PathLike) and Path(given).is_file()
    if is_table := is_file or isinstance(given, pd.DataFrame):
        model["scenarios"] = "nominal"  # until the table is read, below
    problem, first_stage, published = posed(case, plan, model, today)
    instance = problem.instance
    seen, days = read_paths(observed, instance, reading, **published)
    if days.start or len(seen) > 1:
        raise InputError(
            f"observed has {len(seen)} scenario{'s' * (len(seen) > 1)} from {instance.days[days.start]} on. "
            f"Give one path of patients, from {instance.days[0]} up to today."
        )
    patients = seen.by_class(instance)[0]
    prices = instance.prices[:, days] if seen.prices is None else seen.prices[0]
    if is_table:
        believed, forecast_days = read_paths(given, instance, reading, stay=published["stay"])
        if len(forecast_days) < len(instance.days):
            believed = _after(patients, prices, believed, forecast_days, instance, delivered is not None)
        problem = replace(problem, scenarios=believed)
    record = None if delivered is None else read_delivered(delivered, instance, reading)
    if record:
        _notice_gaps(record, patients, instance)

    market = {field: getattr(instance, field) for field in MARKET} | {"prices": prices}
    state = problem.start.with_stock(problem.plans.stock(first_stage))
    decisions, demands, shortages = [], [], []
    with running(problem, workers, progress) as setting:
        for t in days:
            day = Day.of(setting, state, patients[..., : t + 1], market)
            is_recorded = record and t < days[-1]
            decision = (
                _recorded(record, day).checked(instance) if record and is_recorded else day.decide(policy)
            )
            movements = day.movements(decision)
            decisions.append(decision)
            demands.append(movements.demand)
            shortages.append(state.shortage(instance, movements))
            state = state.after(instance, movements)
        forecast = forecast_of(policy, day)
    return _instructions(day, decisions, demands, shortages, state, forecast, name)


def _after(
    patients: Array, prices: Array, forecast: Scenarios, days: range, case: Instance, knows_past: bool
) -> Scenarios:
    """A forecast of the remaining days, with the days before it as they were observed."""
    if days.start > patients.shape[-1] or days.stop < len(case.days):
        raise InputError(
            f"The scenarios run from {case.days[days.start]} to {case.days[days[-1]]}. "
            f"They must cover all days after today, up to {case.days[-1]}."
        )
    if not knows_past and patients.shape[-1] > 1:
        raise InputError("A fresh forecast does not tell what was decided before it. Give --delivered too.")

    def joined(past: Array, later: Array) -> Array:
        return np.array([np.concatenate([past[..., : days.start], each], axis=-1) for each in later])

    all_prices = None if forecast.prices is None else joined(prices, forecast.prices)
    return Scenarios.of(case, joined(patients, forecast.by_class(case)), forecast.probability, all_prices)


def _notice_gaps(record: dict[str, Array], patients: Array, case: Instance) -> None:
    """Say what is assumed where the record is silent. An older file lists only orders for the latest days."""
    listed = sum(record[name] for name in record if name not in ("purchased", "shipped"))
    listed = listed + record["shipped"].sum(axis=0) + record["purchased"] * (case.lead_periods == 0)[:, None]
    past = patients.shape[-1] - 1
    is_blank = patients[..., :past].any(axis=(0, 1)) & ~listed[..., :past].any(axis=(0, 1))
    if is_blank.any():
        notice(
            f"delivered lists no deliveries for {case.days[is_blank.argmax()]}, though there were patients. "
            "What is not listed counts as 0. Check that the file is the latest."
        )
    if (record["from_warehouse"] > (1 + TOLERANCE) * record["shipped"].sum(axis=0) + TOLERANCE).any():
        notice("Where delivered does not name the warehouse, it is taken to be the nearest one with stock.")


def _recorded(record: dict[str, Array], day: Day) -> Decision:
    """What was done on a past day. More may have come than the case's limits allow."""
    case, t, stock = day.case, day.index, day.stock.to_numpy()
    amounts = {name: table[..., t] for name, table in record.items()}
    for i, j in np.argwhere((amounts["purchased"] > 0) & (t < case.lead_periods)):
        raise InputError(
            f"delivered has a purchase of {case.supplies[j]} that reaches {case.hospitals[i]} on {case.days[t]}, "
            "sooner than its lead time allows. Enter it as donated."
        )
    arrival = t + case.lead_periods
    is_in_time = arrival < len(case.days)
    ordered = record["purchased"][:, np.arange(len(arrival)), arrival % len(case.days)] * is_in_time
    shipped, own = amounts["shipped"].copy(), amounts["from_stock"]
    unnamed = amounts["from_warehouse"] - shipped.sum(axis=0)
    for i, j in np.argwhere(unnamed > TOLERANCE * (1 + amounts["from_warehouse"])):
        for w in np.argsort(case.warehouse_distances[:, i], kind="stable") if case.warehouses else ():
            left = stock[len(case.hospitals) + w, j] - shipped[w, :, j].sum()
            taken = min(unnamed[i, j], max(left, 0)) * np.isfinite(case.warehouse_distances[w, i])
            shipped[w, i, j], unnamed[i, j] = shipped[w, i, j] + taken, unnamed[i, j] - taken
        if unnamed[i, j] > TOLERANCE * (1 + amounts["from_warehouse"][i, j]):
            raise InputError(
                f"delivered has {unnamed[i, j]:,.6g} more of {case.supplies[j]} for {case.hospitals[i]} on "
                f"{case.days[t]} than the warehouses within its reach had left. Correct it, or the plan."
            )
    drawn = np.vstack([own, shipped.sum(axis=1)])
    for i, j in np.argwhere(drawn - stock > TOLERANCE * (1 + drawn)):
        raise InputError(
            f"delivered takes {drawn[i, j]:,.10g} of {case.supplies[j]} from the stock of {case.places[i]} on "
            f"{case.days[t]}, but only {stock[i, j]:,.10g} were left. Correct it, or the plan."
        )
    used = np.maximum(day.demand.to_numpy() - amounts["shortage"], 0)
    return Decision(ordered, amounts["donated"], own, shipped, used)


def _instructions(
    day: Day,
    decisions: list[Decision],
    demands: list[Array],
    shortages: list[Array],
    tomorrow: State,
    forecast: Scenarios,
    policy: str,
) -> Instructions:
    case, t, decision = day.case, day.index, decisions[-1]

    def daily(tables: list[Array], later: float = 0.0) -> Array:
        return np.stack([*tables, *[np.full(tables[0].shape, later)] * (len(case.days) - t - 1)], axis=-1)

    ordered = daily([each.ordered for each in decisions])
    purchased = np.stack([np.roll(ordered[:, j], n, 1) for j, n in enumerate(case.lead_periods)], axis=1)
    shortages = [np.where(s > 1e-9 * (1 + d), s, 0) for s, d in zip(shortages, demands, strict=True)]

    orders = nonzero_rows(decision.ordered.T, **case.axes("supply", "hospital"))
    supply = np.nonzero(decision.ordered.T)[0]
    orders["cost"] = orders["amount"] * day.prices[supply, t]
    orders["arrives"] = np.array(case.days, object)[t + case.lead_periods[supply]]
    sources = np.array([purchased[..., t], decision.donated, decision.from_stock, *decision.shipped]).T
    names = "purchase", "donation", "own stock", *case.warehouses
    send = nonzero_rows(sources, **case.axes("supply", "hospital"), source=names)

    is_reused = np.array([rule.is_reused for rule in case.rules])
    idle = np.maximum(tomorrow.shelf - is_reused * demands[-1], 0) + np.maximum(-tomorrow.backlog, 0)
    cover = {
        "demand": demands[-1].sum(axis=0),
        "shortage": shortages[-1].sum(axis=0),
        "in_stock": np.maximum(tomorrow.stock, 0).sum(axis=0) + idle.sum(axis=0),
        "on_order": tomorrow.on_order.sum(axis=(0, 2)),
    }
    totals = [forecast.demand(case, j).sum(axis=1) for j in range(len(case.supplies))]
    later = (forecast.probability @ np.array(totals))[:, t + 1 :]
    table = pd.DataFrame(cover, pd.Index(case.supplies, name="supply"))
    periods = np.array(list(map(_periods_of_cover, case.kinds, table.to_numpy(), later)))
    table = table.assign(days_of_cover=periods * case.period_days, lasts_to_the_end=periods == later.shape[1])

    columns = {"demand": daily(demands, np.nan), "purchased": purchased}
    columns |= {
        name: daily([getattr(each, name) for each in decisions]) for name in ("donated", "from_stock")
    }
    if case.warehouses:
        shipped = daily([each.shipped for each in decisions])
        columns["from_warehouse"] = shipped.sum(axis=0)
        columns |= {f"from_{name}": shipped[w] for w, name in enumerate(case.warehouses) if shipped[w].any()}
    columns["shortage"] = daily(shortages, np.nan)
    deliveries = long_table(columns, case.axes("hospital", "supply", "day"))
    deliveries = deliveries[((np.arange(len(case.days)) <= t) | (purchased > 0)).ravel()]
    return Instructions(case, case.days[t], policy, orders, send, table, deliveries.reset_index(drop=True))


def _periods_of_cover(kind: str, row: Array, later: Array) -> float:
    """How long the stock and the orders, pooled over all hospitals, meet the `later` demand."""
    demand, shortage, held, on_order = row
    there = (held + on_order) * (1 + TOLERANCE) + 1e-9
    if kind == "reusable":
        return float(np.argmax(np.append(later > there + demand - shortage, True)))
    need = np.cumsum([shortage * (kind == "backlog"), *later])
    return float(len(later) if need[-1] <= there else np.interp(held + on_order, need, np.arange(len(need))))
